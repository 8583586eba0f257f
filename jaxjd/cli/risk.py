"""`jaxjd risk`."""

import sys
from collections.abc import Collection
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from jaxjd.cli import books, options, output, risk_report
from jaxjd.cli.options import option
from jaxjd.io.accounts.read import read_account
from jaxjd.io.fits import load_fit, to_json
from jaxjd.io.histories import read_histories
from jaxjd.io.prices import read_prices
from jaxjd.io.spots import read_spots
from jaxjd.risk.accounts.inputs import Payout
from jaxjd.risk.accounts.measure import account_risk
from jaxjd.risk.shocks import SPOT_SHOCKS, VOL_SHOCKS

if TYPE_CHECKING:
    import pandas as pd

Words = list[str] | None


def risk(
    file: Annotated[Path, typer.Argument(help="The positions, as the broker exports them.")],
    rate: Annotated[float, option("Interest rate, continuously compounded: 0.05 is 5%.")],
    spot: Annotated[
        Words, option("NAME=PRICE, for an underlying whose price the file lacks.")
    ] = None,
    fit: Annotated[
        Words,
        option("NAME=FILE: its options move under that fit's model, in the account's market."),
    ] = None,
    dividend: Annotated[
        Words, option("NAME=YIELD, or NAME=YEARS:AMOUNT,YEARS:AMOUNT for cash dividends.")
    ] = None,
    spot_shocks: books.SpotShocks = None,
    vol_shocks: books.VolShocks = None,
    history: Annotated[
        Words,
        option(
            "Past prices: NAME=FILE, a folder with a file named for each underlying, or a table with"
            " a column for each or a column of symbols. Its last prices stand in for missing spots."
        ),
    ] = None,
    horizon: books.Horizon = 0.0,
    window: books.Window = None,
    level: books.Level = 0.99,
    date: Annotated[
        str | None, option("The day of the marks, as in 2026-03-14. [default: the file's]")
    ] = None,
    currency: Annotated[
        str | None, option("The account's. Others are left out. [default: that of most rows]")
    ] = None,
    american: books.Exercise = None,
    multiplier: Annotated[
        float | None, option("Shares in a contract, where a row does not say. [default: 100]")
    ] = None,
    column: options.Columns = None,
    kinds: Annotated[Words, option("call=WORD put=WORD, for words that are not known.")] = None,
    dayfirst: options.DayFirst = None,
    decimal: options.Decimal = None,
    encoding: options.Encoding = None,
    sheet: options.Sheet = None,
    cells: options.Cells = None,
    as_json: options.Json = False,
    out: options.Out = None,
    plot: options.Plot = None,
    spots: Annotated[
        Path | None, option("A table of symbols and prices, in place of many --spot.")
    ] = None,
    leave_out_unpriced: Annotated[
        bool, option("Leave out the underlyings that have no price.", "--leave-out-unpriced")
    ] = False,
) -> None:
    """Reports the risk of a whole account: value, Greeks, a grid of shocks, and the tail."""
    fits, sources = _by_name(fit, "--fit"), [_history_source(word) for word in history or ()]
    options.check_targets(
        [out, plot], [file, spots, *fits.values(), *(path for _, path in sources)]
    )
    if plot:
        from jaxjd import plot as pictures
    typed = {n: options.one_number(x, "--spot") for n, x in _by_name(spot, "--spot").items()}
    account = read_account(
        file,
        date=date,
        spots=(read_spots(spots) if spots else {}) | typed,
        currency=currency,
        exercise=books.style(american),
        multiplier=multiplier,
        columns=options.pairs(column, "--column"),
        kinds=options.pairs(kinds, "--kinds"),
        dayfirst=dayfirst,
        decimal=decimal,
        encoding=encoding,
        sheet=sheet,
        cells=cells,
    )
    names = set(account.positions["underlying"])
    found = account_risk(
        account,
        rate,
        models={name: load_fit(path).model for name, path in fits.items()},
        dividends={name: _payout(x) for name, x in _by_name(dividend, "--dividend").items()},
        spot_shocks=spot_shocks or SPOT_SHOCKS,
        vol_shocks=vol_shocks or VOL_SHOCKS,
        history=_histories(sources, names) if sources else None,
        horizon=horizon,
        window=window,
        level=level,
        progress=sys.stderr.isatty(),
        leave_out_unpriced=leave_out_unpriced,
    )
    record = risk_report.record(found) | {"horizon": horizon}
    if out:
        output.write_table(out, risk_report.summary(found), record, risk_report.sheets(found))
    if plot:
        output.write_figure(plot, pictures.account_risk(found))
    if as_json:
        print(to_json(record), end="")
    else:
        risk_report.show(found)


def _by_name(words: Words, flag: str) -> dict[str, str]:
    return {name.upper(): value for name, value in options.pairs(words, flag).items()}


def _payout(text: str) -> Payout:
    cash = options.dividends([text]) if ":" in text else None
    return options.one_number(text, "--dividend") if cash is None else cash


def _history_source(word: str) -> tuple[str, Path]:
    """The underlying, if the word names one, and the path."""
    name, _, path = word.partition("=")
    return (name.upper(), Path(path)) if path and not Path(word).exists() else ("", Path(word))


def _histories(sources: list[tuple[str, Path]], names: Collection[str]) -> dict[str, "pd.Series"]:
    """A later source wins. A history is long enough to show its own order of day and month."""
    found: dict[str, pd.Series] = {}
    for name, path in sources:
        found |= {name: read_prices(path)} if name else read_histories(path, names)
    return found
