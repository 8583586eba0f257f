"""`read_quotes`: from a downloaded table to clean quotes."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any, Literal

import numpy as np

from jaxjd.calibration.chain import Chain
from jaxjd.calibration.forwards import find_market
from jaxjd.calibration.quotes import OUT_OF_BOUNDS, Quotes, as_arrays
from jaxjd.contracts.vanilla import European, as_sign
from jaxjd.io.chains import layouts
from jaxjd.io.chains import snapshot as context
from jaxjd.io.tables import sources as grid
from jaxjd.market.curve import Curve, Market

EXAMPLE = Path(__file__).parent.parent / "data" / "seb_2009-05-15.csv"
"""84 quotes on SEB A, from Appendix B of Nadratowska and Prochna's thesis."""

Cutoff = float | Literal["auto"] | None
_WEEK = 7 / 365
_AMERICAN = (
    "Quotes are treated as European. For American ones that overstates the volatility of puts,"
    " and of calls before a dividend."
)


def read_quotes(
    source: Any,
    *,
    spot: float | None = None,
    date: Any = None,
    rate: float | Curve | None = None,
    dividend: float | Curve | None = None,
    expiry: Any = None,
    kind: str | None = None,
    underlying: str | None = None,
    min_maturity: Cutoff = "auto",
    max_maturity: float | None = None,
    max_moneyness: Cutoff = "auto",
    keep_twins: bool = False,
    in_coin: bool | None = None,
    columns: Mapping[str, str] | None = None,
    dayfirst: bool | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
) -> Quotes:
    """Reads and cleans option quotes. `dropped` counts what was left out, and `notes` says what was assumed.

    Args:
        source: A CSV, TSV, gzip or xlsx file, a DataFrame, or a list of those.
        spot, date, rate, dividend: Used in place of the file's. `date` also picks among several.
        expiry, kind: For a file that has no such column.
        underlying: Picks among several.
        min_maturity, max_maturity: In years. For bids and asks, "auto" is a week, if any are longer.
        max_moneyness: The most |log(strike / forward)| / √maturity. For bids and asks, "auto" is 1.
        keep_twins: Keeps an in-the-money option even if its out-of-the-money twin is listed.
        in_coin: Whether prices are in units of the underlying. By default the file shows it.
        columns: Headers by meaning, as in `{"strike": "K"}`.
        dayfirst, decimal, encoding, sheet: For a file in which these are not plain.
    """
    names, parts = [], []
    for one in source if isinstance(source, list | tuple) else [source]:
        options, table = layouts.read_options(
            grid.load(one, encoding=encoding, sheet=sheet), columns, decimal, dayfirst
        )
        names.append(table.name)
        parts.append(context.from_titles(table, options))
    if not parts:
        raise ValueError("source is an empty list, but it must hold at least one file")
    name = " and ".join(names)
    chain = Chain(name, layouts.joined(parts, f"The columns of {name}"))
    if "strike" not in chain:
        raise ValueError(
            f"{name} has no strikes. Name their column, as in columns={{'strike': 'K'}}"
        )

    context.choose_underlying(chain, underlying)
    context.choose_date(chain, None if date is None else context.as_date(date, "date", dayfirst))
    context.set_maturity(
        chain, None if expiry is None else context.as_date(expiry, "expiry", dayfirst)
    )
    spot = context.find_spot(chain) if spot is None else float(Market(spot).spot)
    _set_kind(chain, kind)
    _drop_unquoted(chain)
    in_coin = _is_in_coin(chain) if in_coin is None else in_coin
    with np.errstate(all="ignore"):
        market = find_market(chain, spot, rate, dividend, in_coin)
        _drop_unpriceable(chain, market, in_coin, keep_twins)
    _filter(chain, min_maturity, max_maturity, max_moneyness)

    if "bid" in chain and not in_coin:
        chain.notes.append(_AMERICAN)
    values = {
        meaning: chain[meaning]
        for meaning in ("price", "implied_vol", "bid", "ask")
        if meaning in chain
    }
    contract = European(chain["strike"], chain["maturity"], chain["kind"])
    return Quotes(contract, market, **values, dropped=chain.dropped, notes=tuple(chain.notes))


def example_quotes(**options: Any) -> Quotes:
    """The bundled SEB quotes of 15 May 2009. It takes the options of `read_quotes`."""
    return read_quotes(EXAMPLE, **options)


def _set_kind(chain: Chain, kind: str | None) -> None:
    if kind is not None:
        if "kind" in chain:
            chain.drop(chain["kind"] == -as_sign(kind, "kind"), "the other kind")
        else:
            chain["kind"] = as_sign(kind, "kind")
    elif "kind" not in chain and "implied_vol" not in chain:
        raise ValueError(
            f"{chain.name} does not say which are calls and which puts. Pass kind='call' or kind='put'"
        )


def _drop_unquoted(chain: Chain) -> None:
    """Drops what needs no forward to be judged, and notes which options have a listed twin."""
    terms = [chain[meaning] for meaning in ("strike", "maturity", "kind") if meaning in chain]
    chain.drop(np.isnan(terms).any(0), "incomplete")
    if (bad := (chain["strike"] <= 0) | (chain["maturity"] > 200)).any():
        raise ValueError(
            f"{chain.name}, line {chain['line'][bad][0]}, has strike {chain['strike'][bad][0]:g} and"
            f" maturity {chain['maturity'][bad][0]:g}. A strike is positive, and a maturity is in years"
        )
    chain.drop(chain["maturity"] <= 0, "expired")
    _, first = np.unique(
        chain.identities(*sorted(set(chain.columns) - {"line"})), return_index=True
    )
    chain.drop(~np.isin(np.arange(len(chain)), first), "repeated")
    if "kind" in chain:
        twins, calls = chain.identities("root", "maturity", "strike"), chain["kind"] > 0
        chain["has_twin"] = np.isin(twins, np.intersect1d(twins[calls], twins[~calls]))
    if "bid" in chain:
        chain["bid"] = np.where(chain["bid"] > 0, chain["bid"], 0)
        chain.drop(~(chain["ask"] > 0) & (chain["bid"] == 0), "no bid")
        chain.drop(~(chain["ask"] > 0), "no ask")
        chain.drop(chain["bid"] > chain["ask"], "crossed")
        chain["price"] = (chain["bid"] + chain["ask"]) / 2
    elif "price" in chain:
        chain.drop(~(chain["price"] > 0), "no price")
    else:
        chain.drop(~(chain["implied_vol"] > 0), "no volatility")
        if np.median(chain["implied_vol"]) > 4:
            chain["implied_vol"] = chain["implied_vol"] / 100
            chain.assume("The volatilities are mostly above 4, so they are read as percentages.")


def _is_in_coin(chain: Chain) -> bool:
    """Whether the currency is the underlying itself, or else the calls are all worth under one coin."""
    if "price" not in chain or "underlying" not in chain:
        return False
    if "currency" in chain:
        return bool((chain["currency"] == chain["underlying"]).all())
    return (
        chain["underlying"][0] in ("BTC", "ETH")
        and not (chain["price"][chain["kind"] > 0] > 1).any()
    )


def _drop_unpriceable(chain: Chain, market: Market, in_coin: bool, keep_twins: bool) -> None:
    if "bid" in chain:  # Kept until now, as an ask alone still says something of the forward.
        chain.drop(chain["bid"] == 0, "no bid")
    flat = as_arrays(market, chain["maturity"])
    discount = np.exp(-flat.rate * chain["maturity"])
    forward = flat.spot * np.exp((flat.rate - flat.dividend) * chain["maturity"])
    chain["k"] = np.log(chain["strike"] / forward)
    out_of_the_money = np.where(chain["k"] >= 0, 1.0, -1.0)
    if "kind" not in chain:
        chain["kind"] = out_of_the_money
    chain["in_bounds"] = np.isfinite(chain["k"])
    if "price" in chain:
        for meaning in {"price", "bid", "ask"} & set(chain.columns) if in_coin else ():
            chain[meaning] = chain[meaning] * discount * forward
        time_value = chain["price"] / discount - np.maximum(
            chain["kind"] * (forward - chain["strike"]), 0
        )
        chain["in_bounds"] = (time_value > 0) & (time_value < np.minimum(forward, chain["strike"]))
    if "has_twin" in chain and not keep_twins:
        chain.drop_unless_all(
            chain["has_twin"] & (chain["kind"] != out_of_the_money), "in-the-money twin"
        )
    chain.drop(~chain["in_bounds"], OUT_OF_BOUNDS)


def _filter(chain: Chain, shortest: Cutoff, longest: float | None, widest: Cutoff) -> None:
    """A raw chain's last days and far wings are mostly tick size, so "auto" leaves them out."""
    if longest is not None:
        chain.drop(chain["maturity"] > longest, "over max_maturity")
    chain["width"] = abs(chain["k"]) / np.sqrt(chain["maturity"])
    for limit, usual, column, sign, reason in (
        (shortest, _WEEK, "maturity", -1, "under min_maturity"),
        (widest, 1.0, "width", 1, "over max_moneyness"),
    ):
        if limit == "auto" and "bid" in chain:
            chain.drop_unless_all(sign * chain[column] > sign * usual, reason)
        elif limit not in ("auto", None):
            chain.drop(sign * chain[column] > sign * float(limit), reason)
