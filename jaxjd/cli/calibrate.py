"""`jaxjd calibrate`."""

from pathlib import Path
from typing import Annotated, Any

import numpy as np
import typer

from jaxjd._core.atomic import write_atomically
from jaxjd.calibration import calibrate as calibration
from jaxjd.calibration.fit import Fit
from jaxjd.calibration.quotes import Quotes
from jaxjd.calibration.settings import Settings
from jaxjd.cli import books, fit_tables, options, output
from jaxjd.cli.options import option
from jaxjd.io.books.read import read_book
from jaxjd.io.chains.quotes import EXAMPLE, read_quotes
from jaxjd.io.fits import fit_record, load_fit, set_records, to_json
from jaxjd.models.serialise import to_dict

_OF_INDEX = ("spot", "forward", "dividend")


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
    robust: Annotated[
        float | None, option("A size of miss past which it counts linearly, such as 0.01.")
    ] = None,
    vix: Annotated[Path | None, option("A chain of VIX options, to fit with the index's.")] = None,
    vix_weight: Annotated[
        float, option("At 1, a point of a VIX option's price counts as one of volatility.")
    ] = 1.0,
    vix_column: Annotated[list[str] | None, option("As --column, for the VIX chain.")] = None,
    contract: Annotated[str | None, option("vix, to fit a VIX chain by itself.")] = None,
    delta: Annotated[
        str | None,
        option("For a table by delta: spot, forward, 'adjusted spot', 'adjusted forward'."),
    ] = None,
    butterfly: Annotated[str | None, option("For a table by delta: smile or broker.")] = None,
    atm: Annotated[
        str, option("For a table by delta: 'delta neutral' or forward.")
    ] = "delta neutral",
    events: Annotated[
        list[float] | None, option("Years to each earnings date or other event, for pjd.")
    ] = None,
) -> None:
    """Fits models to option quotes, and prints parameters, errors by expiry and Greeks."""
    if bool(files) == example:
        raise ValueError("Give either a file of quotes or --example")
    options.check_targets([out, plot], [*(files or ()), EXAMPLE, book, vix])
    if (vix and contract == "vix") or (book and (vix or contract == "vix")):
        raise ValueError("Give only one of --vix, --contract vix and --book")
    if plot:
        from jaxjd import plot as pictures
    models = [options.model_from(text) for text in model or ["heston"]]
    in_both: dict[str, Any] = {
        "date": date,
        "rate": rate,
        "kind": kind,
        "min_maturity": "auto" if min_maturity is None else min_maturity,
        "max_maturity": max_maturity,
        "keep_twins": keep_twins,
        "dayfirst": dayfirst,
        "decimal": decimal,
        "encoding": encoding,
        "kinds": options.pairs(kinds, "--kinds"),
    }
    columns = options.pairs(column, "--column")
    quotes = read_quotes(
        files or EXAMPLE,
        spot=spot,
        dividend=dividend,
        expiry=expiry,
        underlying=underlying,
        max_moneyness="auto" if max_moneyness is None else max_moneyness,
        columns=columns,
        sheet=sheet,
        cells=cells,
        scale={
            name: options.one_number(x, name) for name, x in options.pairs(scale, "--scale").items()
        },
        in_coin=in_coin,
        exercise=books.style(american),
        cash_dividends=options.dividends(cash_dividends),
        contract=contract or ("european" if vix else None),
        delta=delta,
        butterfly=butterfly,
        atm=atm,
        **in_both,
    )
    sets = [quotes]
    if vix:
        # In one file the headers are shared, but for those that describe the index.
        own = {m: x for m, x in columns.items() if vix in (files or ()) and m not in _OF_INDEX}
        own |= options.pairs(vix_column, "--vix-column")
        sets.append(read_quotes(vix, contract="vix", columns=own, **in_both))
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
        "weights": _weights(weights, vix_weight, sets, loss),
        "robust": robust,
        "starts": starts,
        "feller": feller,
        "events": events or None,
    }
    held = (
        read_book(book, date=date, exercise=books.style(american), multiplier=multiplier)
        if book
        else None
    )
    found = [(_fit(one, sets, settings), one) for one in models]
    found.sort(key=lambda pair: np.nan_to_num(pair[0].rmse, nan=np.inf))
    fits = [fit for fit, _ in found]
    if np.isnan(fits[0].rmse):
        raise ValueError(" ".join(fits[0].report()))
    record = fit_record(fits[0], sets)
    if len(fits) > 1:
        record["comparison"] = [*map(_summary, fits)]
    if vix:
        record["index_alone"] = _index_alone(found[0][1], sets, settings)
    if out:
        write_atomically(out, to_json(record).encode())
    if held is not None:
        record["quote_risk"] = books.risk_in_quotes(
            fits[0].model, held, quotes, quotes.market, **settings | {"weights": weights}
        )
    if plot:
        output.write_figure(plot, pictures.smiles(fits, sets))
    if as_json:
        print(to_json(record), end="")
    else:
        fit_tables.show(fits[0], record)


def _weights(weights: str | None, vix_weight: float, sets: list[Quotes], loss: str) -> list[Any]:
    if vix_weight == 1:
        return [weights] * len(sets)
    if len(sets) == 1:
        raise ValueError("--vix-weight weighs the VIX options. Give them with --vix")
    each = Settings(loss, [weights] * 2).weights_of(sets)
    return [each[0], vix_weight * each[1]]


def _fit(model: Any, sets: list[Quotes], settings: dict[str, Any]) -> Fit:
    name = getattr(model, "__name__", type(model).__name__)
    with output.working(f"Fitting {name} to {sum(map(len, sets))} quotes"):
        return calibration.calibrate(model, sets, **settings)


def _index_alone(model: Any, sets: list[Quotes], settings: dict[str, Any]) -> dict[str, Any]:
    """The fit to the first set, with its errors on both."""
    alone = _fit(model, sets[:1], settings | {"weights": settings["weights"][:1]}).model
    judged = _fit(alone, sets, settings | {"starts": None, "max_steps": 0})
    return {"model": to_dict(alone), "sets": set_records(judged, sets)}


def _summary(fit: Fit) -> dict[str, Any]:
    """With the mean of |model - market| / market, as in (5.4) of Nadratowska and Prochna."""
    ratios = np.concatenate([one.prices / one.quotes.price for one in fit.sets])
    return {
        "model": to_dict(fit.model),
        "rmse": fit.rmse,
        "inside": fit.inside,
        "converged": bool(fit.converged),
        "average_relative_error": np.mean(abs(ratios - 1)),
    }
