"""`jaxjd estimate`."""

from pathlib import Path
from typing import Annotated, Any

import numpy as np
import typer

from jaxjd.calibration.coordinates import by_name
from jaxjd.cli import options, output
from jaxjd.cli.options import option
from jaxjd.estimation import estimate as estimation
from jaxjd.estimation.returns import stylized_facts
from jaxjd.io.fits import to_json
from jaxjd.io.prices import read_prices
from jaxjd.models.serialise import to_dict

_SPACINGS = {(1, 1): 252, (6, 8): 52, (28, 31): 12}  # Periods a year, by the usual gap in days.


def estimate(
    file: Annotated[
        Path, typer.Argument(help="Prices by date: text, JSON, Parquet or a workbook.")
    ],
    model: Annotated[
        list[str] | None, option("Levy models to compare. [default: blackscholes kou nig]")
    ] = None,
    method: Annotated[str, option("mle, or threshold for Kou.")] = "mle",
    threshold: Annotated[
        float, option("Standard deviations beyond which a return is a jump.")
    ] = 4.0,
    dt: Annotated[
        float | None, option("Years between prices. Found for daily, weekly and monthly ones.")
    ] = None,
    column: options.Columns = None,
    dayfirst: options.DayFirst = None,
    decimal: options.Decimal = None,
    encoding: options.Encoding = None,
    sheet: options.Sheet = None,
    cells: options.Cells = None,
    as_json: options.Json = False,
    out: options.Out = None,
    plot: options.Plot = None,
) -> None:
    """Estimates Levy models from a price history, and compares them."""
    options.check_targets([out, plot], [file])
    if plot:
        from jaxjd import plot as pictures
    prices = read_prices(
        file,
        columns=options.pairs(column, "--column"),
        dayfirst=dayfirst,
        decimal=decimal,
        encoding=encoding,
        sheet=sheet,
        cells=cells,
    )
    returns: Any = prices.apply(np.log).diff().dropna()
    facts = stylized_facts(returns)
    dt = _spacing(prices.index) if dt is None else dt
    found = {}
    for text in model or (["kou"] if method == "threshold" else ["blackscholes", "kou", "nig"]):
        with output.working(f"Estimating {text[:30]}"):
            one = estimation.estimate(
                options.model_from(text), returns, dt=dt, method=method, threshold=threshold
            )
        found[type(one.model).__name__] = one
    found = dict(sorted(found.items(), key=lambda item: item[1].aic))

    scores = ("log_likelihood", "aic", "bic", "drift")
    table: dict[str, Any] = {"model": list(found)} | {
        n: [getattr(one, n) for one in found.values()] for n in scores
    }
    rows = [
        {"model": to_dict(one.model), "stderr": by_name(one.stderr)}
        | {n: getattr(one, n) for n in (*scores, "converged", "jumps", "notes")}
        for one in found.values()
    ]
    moments = {
        name: getattr(facts, name) for name in ("mean", "variance", "skewness", "excess_kurtosis")
    }
    record = {**rows[0], "returns": len(returns), "dt": dt, "moments": moments, "comparison": rows}
    if out:
        output.write_table(out, table, record)
    if plot:
        output.write_figure(plot, pictures.estimates(found, returns, dt))
    if as_json:
        print(to_json(record), end="")
        return
    output.show(
        f"{len(returns)} log returns of {prices.name}, {1 / dt:g} a year",
        {n: [x] for n, x in moments.items()},
    )
    output.show("Models, best first", table, dict.fromkeys(scores[:3], ".2f"))
    for name, one in found.items():
        values, errors = by_name(one.model), by_name(one.stderr)
        columns: output.Columns = {
            "parameter": list(values),
            "value": list(values.values()),
            "std. error": list(errors.values()),
        }
        jumps = [] if one.jumps is None else [f"{len(one.jumps)} returns are jumps."]
        output.show(
            " ".join([f"{name}, per year.", *jumps, *one.notes]), columns, {"std. error": ".2g"}
        )


def _spacing(index: Any) -> float:
    gap = np.median(np.diff(index.to_numpy()) / np.timedelta64(1, "D"))
    for (least, most), periods in _SPACINGS.items():
        if least - 0.1 <= gap <= most + 0.1:
            trades_weekends = periods == 252 and np.mean(index.dayofweek > 4) > 0.2
            return 1 / (365 if trades_weekends else periods)
    raise ValueError(
        f"The prices are {gap * 24:.3g} hours apart. Give --dt, the years of trading between them"
    )
