"""From a chain as it was listed to quotes that can be fitted."""

from collections.abc import Callable, Collection
from typing import Any, Literal, NamedTuple

import numpy as np

from jaxjd.calibration import deltas, early_exercise, plausibility
from jaxjd.calibration.chain import Chain
from jaxjd.calibration.conversion import as_arrays
from jaxjd.calibration.forwards import find_futures, find_market
from jaxjd.calibration.quotes import OUT_OF_BOUNDS, Quotes
from jaxjd.contracts.base import Contract
from jaxjd.contracts.fields import as_sign
from jaxjd.contracts.vanilla import European
from jaxjd.contracts.variance import VixOption
from jaxjd.market.curve import Curve
from jaxjd.market.dividends import Dividends
from jaxjd.market.market import Market

Cutoff = float | Literal["auto"] | None
_LOOKS_AMERICAN = (
    "These quotes look American: puts deep in the money sit at their exercise value. Read as European,"
    " they give too low a rate. Pass exercise='american', or exercise='european' if they are not."
)
_WEEK = 7 / 365
_AMERICAN = (
    "Quotes are treated as European. For American ones that overstates the volatility of puts,"
    " and of calls before a dividend."
)


class Known(NamedTuple):
    """What the user or the file's titles say of the market. None leaves it to the quotes."""

    spot: float
    rate: float | Curve | None
    dividend: float | Curve | None
    in_coin: bool | None
    scaled: Collection[str]
    """The columns whose units the user gave."""
    exercise: str | None
    cash_dividends: Dividends | None


class Filters(NamedTuple):
    """Which quotes are wanted, as in the arguments of `read_quotes`."""

    kind: str | None
    keep_twins: bool
    min_maturity: Cutoff
    max_maturity: float | None
    max_moneyness: Cutoff


def as_quotes(chain: Chain, known: Known, filters: Filters) -> Quotes:
    """Finds the forwards, and leaves out what cannot be fitted, with a count of each reason."""
    (spot, rate, dividend, in_coin, scaled, exercise, cash), kind, keep_twins = (
        known,
        filters.kind,
        filters.keep_twins,
    )
    _set_kind(chain, kind)
    _drop_unquoted(chain, scaled)
    plausibility.strikes_against_spot(chain, spot, "strike" in scaled)
    plausibility.prices_against_strikes(chain)
    in_coin = _is_in_coin(chain) if in_coin is None else in_coin
    with np.errstate(all="ignore"):
        american = exercise == "american" and "price" in chain
        if american and in_coin:
            raise ValueError(
                f"{chain.name} has prices in coin, whose options are European. Leave out exercise="
            )
        market = find_market(chain, spot, rate, dividend, in_coin, cash, american)
        if american:
            market = _american_market(chain, market, known)
        elif exercise is None and not in_coin and early_exercise.looks_american(chain, spot):
            chain.assume(_LOOKS_AMERICAN)
        if kind is not None:  # Only now, as parity needs both.
            chain.drop(chain["kind"] != as_sign(kind, "kind"), "the other kind")
            keep_twins = True
        _drop_unpriceable(chain, market, in_coin, keep_twins)
    _filter(chain, filters.min_maturity, filters.max_maturity, filters.max_moneyness)

    if american:
        early_exercise.take_premiums_out(chain, market)
    elif "bid" in chain and not in_coin and exercise is None:
        chain.notes.append(_AMERICAN)
    return _listed(chain, European(chain["strike"], chain["maturity"], chain["kind"]), market)


def _listed(chain: Chain, contract: Contract, market: Market, prices_alone: bool = False) -> Quotes:
    values: dict[str, Any] = {
        meaning: chain[meaning]
        for meaning in ("price", "implied_vol", "bid", "ask")
        if meaning in chain
    } | ({"premium": chain[early_exercise.PREMIUM]} if early_exercise.PREMIUM in chain else {})
    quotes = Quotes(contract, market, **values, dropped=chain.dropped, prices_alone=prices_alone)
    if "bid_vol" in chain:
        bid, ask = (quotes.prices_at(chain[side]) for side in ("bid_vol", "ask_vol"))
        quotes = quotes.unchecked_replace(bid=bid, ask=ask)
    vols = np.asarray(quotes.implied_vol)
    if doubt := plausibility.volatilities(vols[vols > 0]):
        chain.assume(doubt)
    return quotes.unchecked_replace(notes=tuple(chain.notes))


def as_vix_quotes(chain: Chain, known: Known, filters: Filters) -> Quotes:
    """Each expiry is on its own future. Their volatilities are high, so the wings are kept."""
    if known.dividend is not None or known.cash_dividends or known.exercise == "american":
        raise ValueError(
            "Options on VIX are European and on futures, so leave out dividend=, cash_dividends and"
            " exercise=. The futures may be a column of the file, named forward"
        )
    _set_kind(chain, filters.kind)
    _drop_unquoted(chain, known.scaled)
    plausibility.prices_against_strikes(chain)
    with np.errstate(all="ignore"):
        market = find_futures(chain, known.spot, known.rate)
        if filters.kind is not None:
            chain.drop(chain["kind"] != as_sign(filters.kind, "kind"), "the other kind")
        has_futures = bool(chain["has_future"].any())
        widest = None if filters.max_moneyness == "auto" else filters.max_moneyness
        if not chain["has_future"].all() and ("price" not in chain or widest is not None):
            raise ValueError(
                f"{chain.name} does not show every expiry's future, which volatilities and"
                " max_moneyness need. Add a column named forward, or give prices of calls and puts"
            )
        if has_futures:
            _drop_unpriceable(chain, market, False, filters.keep_twins or filters.kind is not None)
        elif "bid" in chain:
            chain.drop(chain["bid"] == 0, "no bid")
    _filter(chain, filters.min_maturity, filters.max_maturity, widest)
    contract = VixOption(chain["strike"], chain["maturity"], chain["kind"])
    quotes = _listed(chain, contract, market, prices_alone=not has_futures)
    vols = np.where(chain["has_future"], quotes.implied_vol, np.nan)
    return quotes.unchecked_replace(implied_vol=vols)


def from_deltas(
    chain: Chain,
    known: Known,
    filters: Filters,
    conventions: deltas.Conventions,
    contract: str | None,
) -> Quotes:
    """Strikes follow from the forwards, so nothing stands in for a rate that is not given."""
    if contract == "vix":
        raise ValueError(f"{chain.name} is by delta, but contract='vix' needs strikes")
    listed = chain.columns.keys()
    if known.rate is None and not {"rate", "discount"} & listed:
        raise ValueError(f"The strikes of {chain.name} depend on the domestic rate. Pass rate=")
    if known.dividend is None and not {"dividend", "forward"} & listed:
        raise ValueError(f"The strikes of {chain.name} depend on the foreign rate. Pass dividend=")
    chain.drop(np.isnan(chain["maturity"]), "incomplete")
    chain.drop(chain["maturity"] <= 0, "expired")
    chain.drop(np.isnan(chain["implied_vol"]), "no volatility")
    chain.drop(chain["vol_spread"] < 0, "crossed")
    deltas.to_decimals(chain)
    deltas.to_margins(chain)
    if (chain["structure"] == deltas.EITHER).any():
        deltas.set_sides(chain, filters.kind)
        filters = filters._replace(kind=None)  # It names the deltas' side, and picks no quotes.
    market = find_market(chain, known.spot, known.rate, known.dividend, False, known.cash_dividends)
    with np.errstate(all="ignore"):
        deltas.set_strikes(chain, market, conventions)
    quotes = as_quotes(chain, known._replace(scaled=("implied_vol", "strike")), filters)
    return quotes.unchecked_replace(delta=conventions.delta)


def _american_market(chain: Chain, first_guess: Market, known: Known) -> Market:
    listed = chain.columns.keys()
    find_rate = known.rate is None and not {"rate", "discount"} & listed
    find_yields = known.dividend is None and not {"dividend", "forward"} & listed
    if find_rate and ("forward" in listed or not chain.columns.get("has_twin", np.zeros(1)).any()):
        chain.assume(
            "These American quotes do not identify the interest rate, so it is taken as 0. Pass rate=."
        )
        find_rate = False
    return early_exercise.refine_market(chain, first_guess, find_rate, find_yields)


def _set_kind(chain: Chain, kind: str | None) -> None:
    if kind is not None and "kind" not in chain:
        chain["kind"] = as_sign(kind, "kind")
    elif "kind" not in chain and "implied_vol" not in chain:
        raise ValueError(
            f"{chain.name} does not say which are calls and which puts. Name that column, as in"
            " columns={'kind': 'HEADER'}, or if all are alike pass kind='call' or kind='put'."
            " If its quotes are volatilities, name them in columns={'implied_vol': 'HEADER'}"
        )


def _drop_unquoted(chain: Chain, scaled: Collection[str]) -> None:
    """Drops what needs no forward to be judged, and notes which options have a listed twin."""
    terms = [chain[meaning] for meaning in ("strike", "maturity", "kind") if meaning in chain]
    if (incomplete := np.isnan(terms).any(0)).mean() > 0.3 and not incomplete.all():
        chain.assume(
            f"{incomplete.sum()} of {len(chain)} rows lack a strike, an expiry or a kind, and are left out."
            " If a blank cell repeats the one above it, fill it in."
        )
    chain.drop(incomplete, "incomplete")
    if (bad := (chain["strike"] <= 0) | (chain["maturity"] > 200)).any():
        raise ValueError(
            f"{chain.name}, line {chain['line'][bad][0]}, has strike {chain['strike'][bad][0]:g} and"
            f" maturity {chain['maturity'][bad][0]:g}. A strike is positive, and a maturity is in years"
        )
    chain.drop(chain["maturity"] <= 0, "expired")
    _, first = np.unique(
        chain.identities(*sorted(set(chain.columns) - {"line"})), return_index=True
    )
    chain.drop(np.bincount(first, minlength=len(chain)) == 0, "repeated")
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
        if "bid_vol" in chain:
            chain.drop(~(chain["bid_vol"] > 0), "no bid")
            chain.drop(chain["bid_vol"] > chain["ask_vol"], "crossed")
        if np.median(chain["implied_vol"]) > 4 and "implied_vol" not in scaled:
            for meaning in {"implied_vol", "bid_vol", "ask_vol"} & set(chain.columns):
                chain[meaning] = chain[meaning] / 100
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
    rate, dividend = flat.flat_rates
    discount = np.exp(-rate * chain["maturity"])
    forward = np.asarray(flat.spot) * np.exp((rate - dividend) * chain["maturity"])
    plausibility.forwards(chain, float(market.spot), forward)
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
    if "has_future" in chain:  # A future that is only interpolated bounds nothing.
        chain["in_bounds"] |= ~chain["has_future"]
    plausibility.bounds(chain)
    if "has_twin" in chain and not keep_twins:
        chain.drop_unless_all(
            chain["has_twin"] & (chain["kind"] != out_of_the_money), "in-the-money twin"
        )
    chain.drop(~chain["in_bounds"], OUT_OF_BOUNDS)


def _filter(chain: Chain, shortest: Cutoff, longest: float | None, widest: Cutoff) -> None:
    """A raw chain's last days and far wings are mostly tick size, so "auto" leaves them out."""
    if longest is not None:
        chain.drop(chain["maturity"] > longest, "over max_maturity")

    def years(limit: Cutoff) -> np.ndarray:
        """An option that expires today keeps its hours."""
        rounded = chain.columns.get("round_maturity", chain["maturity"])
        return np.where((limit == "auto") & (rounded > 0), rounded, chain["maturity"])

    def drop(limit: Cutoff, usual: float, beyond: Callable[[float], np.ndarray], why: str) -> None:
        if limit == "auto" and "bid" in chain:
            chain.drop_unless_all(beyond(usual), why)
        elif limit not in ("auto", None):
            chain.drop(beyond(float(limit)), why)

    drop(shortest, _WEEK, lambda x: years(shortest) < x, "under min_maturity")
    drop(widest, 1.0, lambda x: abs(chain["k"]) / np.sqrt(years(widest)) > x, "over max_moneyness")
