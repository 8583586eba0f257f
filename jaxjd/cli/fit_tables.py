"""The tables that `jaxjd calibrate` prints."""

from typing import Any

import jax
import numpy as np

from jaxjd.calibration.arbitrage import arbitrages, distinct, leg
from jaxjd.calibration.conversion import as_arrays, complete
from jaxjd.calibration.coordinates import by_name
from jaxjd.calibration.fit import MOST_ARBITRAGES, Fit
from jaxjd.calibration.quotes import Quotes
from jaxjd.cli import books, output
from jaxjd.contracts.vanilla import European
from jaxjd.risk.greeks import greeks
from jaxjd.risk.volatility import black_vega


def show(fit: Fit, record: dict[str, Any]) -> None:
    quotes = fit.sets[0].quotes
    for one in fit.sets:
        name = "" if one.quotes.is_european else "VIX "
        print(f"{len(one.quotes)} {name}quotes. Dropped: {one.quotes.dropped}.")
    print()
    if rows := record.get("comparison"):
        _show_comparison(rows)
    _show_parameters(fit, record)
    for one in fit.sets:
        table = one.by_expiry()._asdict()
        if one.is_inside is None:
            del table["inside"]
        if one.quotes.is_european:
            title, unit = "Error by expiry", ".3%"
        else:
            title, unit = "VIX error by expiry, in points of the index", ".3f"
            table |= {name: 100 * table[name] for name in ("rmse", "worst")}
        output.show(title, table, {"maturity": ".4f", "rmse": unit, "worst": unit, "inside": ".0%"})
    if "index_alone" in record:
        _show_markets(record["sets"], record["index_alone"]["sets"])
    if quotes.is_european:
        _show_greeks(fit, quotes)
    if "quote_risk" in record:
        books.show_risk_in_quotes(record["quote_risk"])
    in_tables = []
    for one in fit.sets:
        if doubts := one.doubts():
            _show_arbitrages(jax.tree.map(np.asarray, one.quotes))
            in_tables += doubts
    for note in record["notes"]:
        if note not in in_tables:
            print(output.printable(note))


def _show_arbitrages(quotes: Quotes) -> None:
    found = distinct(arbitrages(quotes))
    shown, basis = found[:MOST_ARBITRAGES], "prices" if quotes.bid is None else "bids and asks"
    output.show(
        f"At their {basis} some quotes admit arbitrage, so no model meets them all"
        + f". The largest {len(shown)} of {len(found)}" * (len(shown) < len(found)),
        {
            "maturity": [quotes.contract.maturity[one.sell] for one in shown],
            "sell": [leg(quotes, one.sell) for one in shown],
            "buy": [one.bought(quotes) for one in shown],
            "profit": [one.profit for one in shown],
        },
        {"maturity": ".4f", "profit": ".3g"},
    )


def _show_comparison(rows: list[dict[str, Any]]) -> None:
    table = {
        "model": [row["model"]["type"] for row in rows],
        "rmse": [row["rmse"] for row in rows],
        "average relative error": [row["average_relative_error"] for row in rows],
        "inside": [row["inside"] for row in rows],
        "converged": [row["converged"] for row in rows],
    }
    if np.isnan(table["inside"]).all():
        del table["inside"]
    formats = {"rmse": ".3%", "average relative error": ".2%", "inside": ".1%", "converged": ""}
    output.show("Models, best first", table, formats)


def _show_parameters(fit: Fit, record: dict[str, Any]) -> None:
    values, in_vol = by_name(fit.model), all(one.quotes.is_european for one in fit.sets)
    error = f"RMSE {fit.rmse:.3%} of implied volatility, " if in_vol else "fitted "
    inside = (
        "" if np.isnan(fit.inside) else f". {fit.inside:.1%} of the quotes are inside the spread"
    )
    title = f"{type(fit.model).__name__}: {error}in {fit.steps} steps{inside}"
    if len(values) > output.MOST_PARAMETERS:
        print(f"{title}\nIt has {len(values)} numbers. --out saves them, and --json prints them.\n")
        return
    table: dict[str, list[Any]] = {
        "parameter": list(values),
        "value": list(values.values()),
        "std. error": list(record["stderr"].values()),
    }
    output.show(title, table, {"std. error": ".2g"})


def _show_markets(joint: list[dict[str, Any]], alone: list[dict[str, Any]]) -> None:
    def errors(sets: list[dict[str, Any]]) -> list[float]:
        return [100 * sets[0]["rmse"], sets[1]["price_rmse"]]

    table: dict[str, list[Any]] = {
        "market": ["Index options", "VIX options"],
        "quotes": [one["quotes"] for one in joint],
        "in points of": ["volatility", "price"],
        "joint fit": errors(joint),
        "fit to the index alone": errors(alone),
    }
    output.show("RMSE by market", table, {"joint fit": ".3f", "fit to the index alone": ".3f"})


def _show_greeks(fit: Fit, quotes: Quotes) -> None:
    times = np.unique(quotes.contract.maturity)
    market = as_arrays(quotes.market, times)
    calls = European(market.spot * np.exp(np.subtract(*market.flat_rates) * times), times)
    model = getattr(fit.model, "surface", fit.model)  # A grid for each expiry would take minutes.
    with output.working("Greeks"):
        found = jax.device_get(greeks(model, calls, quotes.market, parameters=model.has_transform))
    # At the money, a move in the implied volatility is Black's own.
    vega = black_vega(complete(found.price, None, calls, market)[1], calls, market)
    table = {"maturity": times, "strike": calls.strike, "price": found.price, "delta": found.delta}
    table |= {
        "gamma": found.gamma,
        "vega": vega / 100,
        "theta": found.theta / 365,
        "rho": found.rho,
    }
    under = "" if model is fit.model else ", under the surface"
    title = f"Greeks of calls at the money forward{under}."
    title += " Vega is for a point, theta for a day, and rho for 1.00"
    output.show(title, table, {"maturity": ".4f"})
