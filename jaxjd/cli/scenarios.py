"""`jaxjd scenarios`."""

import sys
import warnings
from pathlib import Path
from typing import Annotated, Any

import numpy as np

from jaxjd._core.alerts import warn
from jaxjd.cli import books, contracts, options, output, setting
from jaxjd.cli import scenario_sources as sources
from jaxjd.cli.options import option
from jaxjd.contracts.book import Book
from jaxjd.engines.base import Method
from jaxjd.io.books.read import read_book
from jaxjd.io.chains.quotes import read_quotes
from jaxjd.io.fits import to_json
from jaxjd.market.curve import Curve
from jaxjd.market.market import Market
from jaxjd.pricing import price
from jaxjd.risk import scenarios as risk
from jaxjd.risk.causes import explain
from jaxjd.risk.shocks import SPOT_SHOCKS, VOL_SHOCKS, typical_maturity, window_for
from jaxjd.risk.tail import expected_shortfall, tail_weights, value_at_risk

_SHOWN = 25


def scenarios(
    book: Annotated[
        Path, option("A table of positions: symbols, or strike, maturity and kind; and quantity.")
    ],
    fit: setting.Fit = None,
    model_name: setting.ModelName = None,
    parameters: setting.Values = None,
    spot: options.Spot = None,
    rate: options.Rate = None,
    dividend: options.Dividend = None,
    cash_dividends: options.CashDividends = None,
    shocks: Annotated[
        Path | None,
        option(
            "A scenario a row: name, spot as a relative change, and amounts to add to vol,"
            " rate, dividend or any parameter."
        ),
    ] = None,
    grid: Annotated[bool, option("Take a grid of spot against volatility.", "--grid")] = False,
    spot_shocks: books.SpotShocks = None,
    vol_shocks: books.VolShocks = None,
    vol_maturity: Annotated[
        float | None, option("Where a change in volatility is exact. [default: the book's median]")
    ] = None,
    history: Annotated[
        Path | None, option("Take the overlapping returns of this price series.")
    ] = None,
    window: books.Window = None,
    horizon: books.Horizon = 0.0,
    level: books.Level = 0.99,
    causes: Annotated[
        bool, option("Split the worst profits by Greek, and the shortfall by position.")
    ] = True,
    quotes: Annotated[
        Path | None, option("The fit's chain, for the risk in each quoted volatility.")
    ] = None,
    date: Annotated[
        str | None, option("Today, for a book with expiry dates, as in 2026-03-14.")
    ] = None,
    american: books.Exercise = None,
    multiplier: books.Multiplier = None,
    column: options.Columns = None,
    dayfirst: options.DayFirst = None,
    decimal: options.Decimal = None,
    encoding: options.Encoding = None,
    sheet: options.Sheet = None,
    cells: options.Cells = None,
    as_json: options.Json = False,
    out: options.Out = None,
    plot: options.Plot = None,
    extended: Annotated[
        bool, option("Split the worst profits by vega, vanna, volga and charm too.", "--extended")
    ] = False,
    method: contracts.MethodName = None,
    paths: contracts.Paths = 100_000,
    seed: contracts.Seed = 0,
) -> None:
    """Revalues a book under scenarios: profit and loss, its tail, and its causes."""
    grid = grid or bool(spot_shocks or vol_shocks)
    if [shocks is not None, grid, history is not None].count(True) != 1:
        raise ValueError("Give one of --shocks FILE, --grid and --history FILE")
    if extended and not causes:
        raise ValueError("--extended adds to the causes, so leave out --no-causes")
    if not 0 < level < 1:
        raise ValueError(f"--level is {level:g}, but it must be between 0 and 1, as in 0.99")
    options.check_targets([out, plot], [fit, model_name, book, shocks, history, quotes])
    if plot:
        from jaxjd import plot as pictures
    model, market = setting.model_and_market(
        fit, model_name, parameters, cash_dividends, spot=spot, rate=rate, dividend=dividend
    )
    engine = contracts.method(method, paths, seed)
    held = read_book(
        book,
        date=date,
        exercise=books.style(american),
        multiplier=multiplier,
        columns=options.pairs(column, "--column"),
        dayfirst=dayfirst,
        decimal=decimal,
        encoding=encoding,
        sheet=sheet,
        cells=cells,
    )
    _check_strikes(held, market, book.name)
    options.warn_of_dynamics(model, held.contracts, fit)
    maturity = vol_maturity or typical_maturity(held)
    axes = list(spot_shocks or SPOT_SHOCKS), list(vol_shocks or VOL_SHOCKS)
    if shocks:
        made = sources.from_table(shocks, model, market, maturity)
    elif history:
        made = sources.from_history(
            history,
            window_for(horizon) if window is None else window,
            horizon,
            level,
            model,
            market,
        )
    else:
        made = sources.from_grid(*axes, model, market, maturity)

    with output.working("Pricing"):
        today = np.asarray(price(model, held, market, engine, by_position=True))
    values = _values(made, held, horizon, engine, progress=sys.stderr.isatty())
    profits = values - today.sum()
    valid = _valid(profits, made.names)
    summary = {"value": today.sum(), "level": level}
    summary |= {
        "value_at_risk": value_at_risk(profits[valid], level),
        "expected_shortfall": expected_shortfall(profits[valid], level),
    }
    record: dict[str, Any] = {
        **summary,
        "invalid": len(profits) - len(valid),
        "scenarios": made.names,
        "pnl": profits,
        "horizon": horizon,
    }
    table = {"scenario": np.array(made.names), "value": values, "pnl": profits}
    order = valid[np.argsort(profits[valid], kind="stable")[:_SHOWN]]
    worst = {name: x[order] for name, x in table.items()}
    if causes:
        with output.working("Greeks"):
            bad = made.take(order)
            found = explain(
                profits[order],
                model,
                held,
                market,
                spot=bad.market.spot,
                shocked=bad.model,
                horizon=horizon,
                extended=extended,
                method=engine,
            )
        worst |= {name: np.asarray(x) for name, x in found._asdict().items()}
        weights = np.asarray(tail_weights(profits[valid], level))
        in_tail = (
            _values(made.take(valid[weights != 0]), held, horizon, engine, by_position=True) - today
        )
        record["causes"] = worst
        record["positions"] = {
            "position": np.array(held.names),
            "value": today,
            "shortfall": weights[weights != 0] @ in_tail,
        }
    if quotes:
        chain = read_quotes(
            quotes,
            exercise=books.style(american),
            cash_dividends=market.cash_dividends,
            rate=market.rate if isinstance(market.rate, Curve) else float(market.rate),
        )
        record["quote_risk"] = books.risk_in_quotes(model, held, chain, market, method=engine)
    if out:
        output.write_table(out, table, record)
    if plot:
        output.write_figure(
            plot,
            pictures.scenario_grid(profits, *axes)
            if grid
            else pictures.profits(profits[valid], level),
        )
    if as_json:
        print(to_json(record), end="")
    else:
        _show(worst, summary, record)


def _values(
    made: sources.Scenarios,
    book: Book,
    horizon: float,
    method: Method | None,
    progress: bool = False,
    by_position: bool = False,
) -> np.ndarray:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".* scenarios give NaN")  # Said by name instead.
        found = risk.scenarios(
            made.model,
            book,
            made.market,
            method=method,
            varying=made.varying,
            horizon=horizon,
            progress=progress,
            by_position=by_position,
        )
    return np.asarray(found)


def _check_strikes(book: Book, market: Market, name: str) -> None:
    terms = [group.contract.vanilla() or group.contract.exercise() for group in book.groups()]
    strikes = np.concatenate([[], *(one.strike for one in terms if one)])
    if strikes.size and abs(np.log(strikes / market.spot)).min() > np.log(2):
        warn(f"Every strike in {name} is far from the spot of {market.spot:g}.")


def _valid(profits: np.ndarray, names: list[str]) -> np.ndarray:
    if (invalid := np.isnan(profits)).all():
        raise ValueError("Every scenario takes a parameter or the spot out of its domain")
    if invalid.any():
        warn(
            f"{invalid.sum()} scenarios, first {names[invalid.argmax()]!r}, leave the model's domain."
            " They are left out of the risk figures."
        )
    return np.flatnonzero(~invalid)


def _show(worst: dict[str, np.ndarray], summary: dict[str, Any], record: dict[str, Any]) -> None:
    output.show(f"The worst {len(worst['pnl'])} of {len(record['pnl'])} scenarios", worst)
    output.show(
        "The book, with each scenario equally likely",
        {name: [float(x)] for name, x in summary.items()},
    )
    if positions := record.get("positions"):
        largest = np.argsort(-abs(positions["shortfall"]), kind="stable")[:_SHOWN]
        output.show(
            "The largest shares of expected shortfall",
            {name: x[largest] for name, x in positions.items()},
        )
    if "quote_risk" in record:
        books.show_risk_in_quotes(record["quote_risk"])
