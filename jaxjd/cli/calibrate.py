"""`jaxjd calibrate`."""

from pathlib import Path
from typing import Annotated, Any

import jax
import numpy as np
import typer

from jaxjd._core.atomic import write_atomically
from jaxjd.calibration import calibrate as calibration
from jaxjd.calibration.coordinates import by_name
from jaxjd.calibration.fit import Fit
from jaxjd.calibration.quotes import Quotes, as_arrays
from jaxjd.cli import books, options, output
from jaxjd.cli.options import option
from jaxjd.contracts.vanilla import European
from jaxjd.io.books import read_book
from jaxjd.io.chains.quotes import EXAMPLE, read_quotes
from jaxjd.io.fits import fit_record, load_fit, to_json
from jaxjd.risk.greeks import greeks


def calibrate(
    files: Annotated[
        list[Path] | None, typer.Argument(help="Option chains: text, JSON, Parquet or a workbook.")
    ] = None,
    example: Annotated[
        bool, option("Use the bundled SEB quotes of 15 May 2009.", "--example")
    ] = False,
    model: Annotated[
        list[str] | None, option("Models to fit and compare, by name or as JSON. [default: heston]")
    ] = None,
    loss: Annotated[str, option("What is squared: vol, price or relative.")] = "vol",
    weights: Annotated[str | None, option("spread, to trust tight quotes more.")] = None,
    fix: Annotated[list[str] | None, option("NAME=VALUE, to hold a parameter.")] = None,
    bound: Annotated[list[str] | None, option("NAME=LOW,HIGH, to bound a parameter.")] = None,
    starts: Annotated[int | None, option("How many starting points to try.")] = None,
    prior: Annotated[Path | None, option("A saved fit to stay near.")] = None,
    prior_weight: Annotated[float, option("How strongly to stay near it.")] = 1e-4,
    feller: Annotated[
        float | None, option("Weight of a penalty for breaking Feller's condition.")
    ] = None,
    spot: options.Spot = None,
    date: Annotated[str | None, option("The quote date, as in 2026-03-14.")] = None,
    rate: options.Rate = None,
    dividend: options.Dividend = None,
    expiry: Annotated[str | None, option("The expiry date, for a file without one.")] = None,
    kind: Annotated[str | None, option("call or put, for a file that does not say.")] = None,
    underlying: Annotated[str | None, option("Which underlying, for a file with several.")] = None,
    min_maturity: Annotated[
        float | None, option("In years. For bids and asks, a week by default.")
    ] = None,
    max_maturity: Annotated[float | None, option("In years.")] = None,
    max_moneyness: Annotated[
        float | None, option("Most |log(K/F)| / sqrt(T). For bids and asks, 1 by default.")
    ] = None,
    keep_twins: Annotated[
        bool, option("Keep in-the-money options that have a twin.", "--keep-twins")
    ] = False,
    column: options.Columns = None,
    dayfirst: options.DayFirst = None,
    decimal: options.Decimal = None,
    encoding: options.Encoding = None,
    sheet: options.Sheet = None,
    cells: options.Cells = None,
    scale: Annotated[list[str] | None, option("MEANING=FACTOR, as in strike=0.001.")] = None,
    kinds: Annotated[list[str] | None, option("call=WORD put=WORD, for unusual words.")] = None,
    in_coin: Annotated[
        bool | None, option("Whether prices are in units of the underlying.", "--in-coin/--in-cash")
    ] = None,
    american: Annotated[
        bool | None, option("The quotes' exercise style.", "--american/--european")
    ] = None,
    cash_dividends: options.CashDividends = None,
    book: Annotated[
        Path | None, option("A table of positions, for its risk in each quoted volatility.")
    ] = None,
    multiplier: books.Multiplier = None,
    as_json: options.Json = False,
    out: Annotated[Path | None, option("Save the best fit to this file, for --fit.")] = None,
    plot: options.Plot = None,
) -> None:
    """Fits models to option quotes, and prints parameters, errors by expiry and Greeks."""
    if bool(files) == example:
        raise ValueError("Give either a file of quotes or --example")
    options.check_targets([out, plot], [*(files or ()), EXAMPLE, book])
    if plot:
        from jaxjd import plot as pictures
    models = [options.model_from(text) for text in model or ["heston"]]
    quotes = read_quotes(
        files or EXAMPLE,
        spot=spot,
        date=date,
        rate=rate,
        dividend=dividend,
        expiry=expiry,
        kind=kind,
        underlying=underlying,
        min_maturity="auto" if min_maturity is None else min_maturity,
        max_maturity=max_maturity,
        max_moneyness="auto" if max_moneyness is None else max_moneyness,
        keep_twins=keep_twins,
        columns=options.pairs(column, "--column"),
        dayfirst=dayfirst,
        decimal=decimal,
        encoding=encoding,
        sheet=sheet,
        cells=cells,
        scale={
            name: options.one_number(x, name) for name, x in options.pairs(scale, "--scale").items()
        },
        kinds=options.pairs(kinds, "--kinds"),
        in_coin=in_coin,
        exercise=books.style(american),
        cash_dividends=options.dividends(cash_dividends),
    )
    settings: dict[str, Any] = {
        "fixed": {
            name: options.one_number(x, name) for name, x in options.pairs(fix, "--fix").items()
        },
        "bounds": {
            name: options.numbers(x, name) for name, x in options.pairs(bound, "--bound").items()
        },
        "prior": load_fit(prior).model if prior else None,
        "prior_weight": prior_weight,
        "loss": loss,
        "weights": weights,
        "starts": starts,
        "feller": feller,
    }
    held = (
        read_book(book, date=date, exercise=books.style(american), multiplier=multiplier)
        if book
        else None
    )
    fits = []
    for one in models:
        name = getattr(one, "__name__", type(one).__name__)
        with output.working(f"Fitting {name} to {len(quotes)} quotes"):
            fits.append(calibration.calibrate(one, quotes, **settings))
    fits.sort(key=lambda fit: np.nan_to_num(fit.rmse, nan=np.inf))
    if np.isnan(fits[0].rmse):
        raise ValueError(" ".join(fits[0].report()))
    record = fit_record(fits[0], quotes)
    if len(fits) > 1:
        record["comparison"] = [_summary(fit, quotes) for fit in fits]
    if out:
        write_atomically(out, to_json(record).encode())
    if held is not None:
        record["quote_risk"] = books.risk_in_quotes(
            fits[0].model, held, quotes, quotes.market, **settings
        )
    if plot:
        output.write_figure(plot, pictures.smiles(fits, quotes))
    if as_json:
        print(to_json(record), end="")
    else:
        _show(fits[0], quotes, record)


def _at_the_money(quotes: Quotes) -> European:
    times = np.unique(quotes.contract.maturity)
    market = as_arrays(quotes.market, times)
    return European(market.spot * np.exp(np.subtract(*market.flat_rates) * times), times)


def _summary(fit: Fit, quotes: Quotes) -> dict[str, Any]:
    """With the mean of |model - market| / market, as in (5.4) of Nadratowska and Prochna."""
    prices = quotes.prices_at(quotes.implied_vol + fit.residuals)
    kept = {
        name: value
        for name, value in fit_record(fit, quotes).items()
        if name in ("model", "rmse", "converged")
    }
    return kept | {"average_relative_error": np.mean(abs(prices / quotes.price - 1))}


def _show(fit: Fit, quotes: Quotes, record: dict[str, Any]) -> None:
    print(f"{len(quotes)} quotes. Dropped: {quotes.dropped}.\n")
    if rows := record.get("comparison"):
        table = {
            "model": [row["model"]["type"] for row in rows],
            "rmse": [row["rmse"] for row in rows],
        }
        table["average relative error"] = [row["average_relative_error"] for row in rows]
        table["converged"] = [row["converged"] for row in rows]
        output.show(
            "Models, best first",
            table,
            {"rmse": ".3%", "average relative error": ".2%", "converged": ""},
        )
    values = by_name(fit.model)
    output.show(
        f"{type(fit.model).__name__}: RMSE {fit.rmse:.3%} of implied volatility, in {fit.steps} steps",
        {
            "parameter": list(values),
            "value": list(values.values()),
            "std. error": list(record["stderr"].values()),
        },
        {"std. error": ".2g"},
    )
    expiries = {name: [row[name] for row in record["expiries"]] for name in record["expiries"][0]}
    output.show("Error by expiry", expiries, {"maturity": ".4f", "rmse": ".3%", "worst": ".3%"})

    calls = _at_the_money(quotes)
    with output.working("Greeks"):
        found = jax.device_get(greeks(fit.model, calls, quotes.market))
    at_the_money = {"maturity": calls.maturity, "strike": calls.strike} | {
        n: getattr(found, n) for n in ("price", "delta", "gamma", "theta", "rho")
    }
    output.show("Greeks of calls at the money forward", at_the_money, {"maturity": ".4f"})
    if "quote_risk" in record:
        books.show_risk_in_quotes(record["quote_risk"])
    for note in record["notes"]:
        print(output.printable(note))
