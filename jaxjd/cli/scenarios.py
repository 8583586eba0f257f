"""`jaxjd scenarios`."""

import sys
from pathlib import Path
from typing import Annotated

import numpy as np

from jaxjd._core.alerts import warn
from jaxjd.cli import options, output
from jaxjd.cli.options import option
from jaxjd.io.books import read_book, read_shocks
from jaxjd.io.fits import load_fit, to_json
from jaxjd.risk import scenarios as risk

_SHOWN = 25


def scenarios(
    fit: Annotated[Path, option("A saved fit, from jaxjd calibrate --out.")],
    book: Annotated[
        Path, option("European options: a table of strike, maturity, kind and quantity.")
    ],
    shocks: Annotated[
        Path,
        option(
            "A scenario a row: name, spot as a relative change, and amounts to add"
            " to rate, dividend or any parameter."
        ),
    ],
    level: Annotated[
        float, option("Confidence level of value at risk and expected shortfall.")
    ] = 0.99,
    as_json: options.Json = False,
    out: options.Out = None,
) -> None:
    """Revalues a book under shocks: profit and loss, value at risk and expected shortfall."""
    if not 0 < level < 1:
        raise ValueError(f"--level is {level:g}, but it must be between 0 and 1, as in 0.99")
    options.check_targets([out], [fit, book, shocks])
    saved, (contract, quantity) = load_fit(fit), read_book(book)
    names, models, markets = read_shocks(shocks, saved.model, saved.market)
    values = np.asarray(
        risk.scenarios(models, contract, markets, quantity=quantity, progress=sys.stderr.isatty())
    )
    profits = values[1:] - values[0]
    if (invalid := np.isnan(profits)).all():
        raise ValueError("Every scenario takes a parameter or the spot out of its domain")
    if invalid.any():
        warn(
            f"{invalid.sum()} scenarios, first {names[invalid.argmax()]!r}, leave the model's domain."
            " They are left out of the risk figures."
        )
    at_risk, shortfall = tail_risk(-profits[~invalid], level)
    summary = {
        "value": values[0],
        "level": level,
        "value_at_risk": at_risk,
        "expected_shortfall": shortfall,
    }
    table = {"scenario": np.array(names), "value": values[1:], "pnl": profits}
    record = {**summary, "invalid": invalid.sum(), "scenarios": names, "pnl": profits}
    if out:
        output.write_table(out, table, record)
    if as_json:
        print(to_json(record), end="")
        return
    worst = np.argsort(profits, kind="stable")[:_SHOWN]
    output.show(
        f"The worst {len(worst)} of {len(names)} scenarios",
        {name: column[worst] for name, column in table.items()},
    )
    output.show(
        "The book, with each scenario equally likely", {name: [x] for name, x in summary.items()}
    )


def tail_risk(losses: np.ndarray, level: float) -> tuple[float, float]:
    """The quantile of the losses at `level`, and the mean of their worst 1 - level."""
    at_risk = np.quantile(losses, level, method="inverted_cdf")
    return at_risk, at_risk + np.maximum(losses - at_risk, 0).mean() / (1 - level)
