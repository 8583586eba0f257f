"""A chain's rates and yields: the user's, else the file's, else those that parity implies."""

from typing import Any

import numpy as np

from jaxjd._core.alerts import warn
from jaxjd._core.records import as_real
from jaxjd._core.types import Floats
from jaxjd.calibration import parity, plausibility
from jaxjd.calibration.chain import Chain
from jaxjd.market.curve import Curve
from jaxjd.market.dividends import Dividends
from jaxjd.market.market import Market


def warn_of_percentage(name: str, rate: Floats | Curve) -> None:
    """Warns when a rate or yield is too large to be a likely decimal."""
    largest = np.max(abs(rate.rates if isinstance(rate, Curve) else as_real(rate, name)))
    if largest > 0.25:
        warn(
            f"{name} = {largest:g} looks like a percentage. If it means {largest:g}%, give {largest / 100:g}."
        )


def find_market(
    chain: Chain,
    spot: float,
    rate: float | Curve | None,
    dividend: float | Curve | None,
    in_coin: bool,
    cash: Dividends | None = None,
    american: bool = False,
) -> Market:
    """The market, with curves that have a point at each expiry.

    For American quotes, what parity gives is only a first guess, and is not remarked on.
    """
    times = np.unique(chain["maturity"])
    if len(times) > 2000:
        raise ValueError(f"{chain.name} has {len(times)} different maturities. Keep one quote date")
    rates, yields = _listed_rates(chain, times, rate), _given(chain, times, "dividend", dividend)
    if rates is None and american:
        rates = np.zeros(len(times))
    escrowed = Market(
        spot, Curve(times, np.zeros(len(times)) if rates is None else rates), cash_dividends=cash
    )
    for limit in escrowed.limits(as_real(times, "maturity")):
        limit.require("Market")
    carry = None
    if "forward" in chain and dividend is None:
        carry = (
            np.log(
                _by_expiry(chain, times, "forward", positive=True) / escrowed.flattened(times).spot
            )
            / times
        )
    elif in_coin:
        raise ValueError(
            f"{chain.name} has prices in coin, which need its forward column and no dividend="
        )
    pairs = {} if in_coin else pairs_by_expiry(chain, times)

    if rates is None and in_coin and carry is not None:
        rates = parity.smooth_rates(times, carry, 1e-3 / times)
        chain.notes.append("Prices in coin are converted at each expiry's discounted forward.")
    elif rates is None:
        rates = _parity_rates(chain, times, pairs)
    if carry is not None:
        yields = rates - carry
    elif dividend is None:
        moving = escrowed.replace(rate=Curve(times, rates)).flattened(times).spot
        spots = np.broadcast_to(moving, len(times))
        if yields is None:
            yields = _parity_yields(chain, times, pairs, spots, rates, american)
        elif not american:
            listed = spots * np.exp((rates - yields) * times)
            plausibility.yields(chain, times, listed, _parity_forwards(times, pairs, rates))
    assert yields is not None
    return Market(spot, _simplest(rate, times, rates), _simplest(dividend, times, yields), cash)


def find_futures(chain: Chain, index: float, rate: float | Curve | None) -> Market:
    """A market whose forwards are the futures. The column `has_future` says where those are known."""
    times, expiry = np.unique(chain["maturity"], return_inverse=True)
    pairs, rates = pairs_by_expiry(chain, times), _listed_rates(chain, times, rate)
    rates = _parity_rates(chain, times, pairs) if rates is None else rates
    if "forward" in chain:
        futures = dict(enumerate(_by_expiry(chain, times, "forward", positive=True)))
    elif futures := _parity_forwards(times, pairs, rates):
        chain.notes.append("The futures are from put-call parity.")
    if lacking := len(times) - len(futures):
        chain.notes.append(
            f"Neither a column nor a put-call pair shows the future at {lacking} of the {len(times)}"
            " expiries, so those quotes are prices alone, with no volatility."
        )
    chain["has_future"] = np.isin(expiry, list(futures))
    if not index > 0:  # No price depends on it.
        index = next(iter(futures.values()), np.median(chain["strike"]))
        chain.notes.append(f"The file has no level of the index, so {index:.4g} stands in for it.")
    levels = np.interp(times, [0, *times[list(futures)]], [index, *futures.values()])
    yields = rates - np.log(levels / index) / times
    return Market(index, _simplest(rate, times, rates), _simplest(None, times, yields))


def _simplest(given: object, times: np.ndarray, values: np.ndarray) -> float | Curve:
    if isinstance(given, Curve):
        return given
    return float(values[0]) if np.ptp(values) == 0 else Curve(times, values)


def _listed_rates(chain: Chain, times: np.ndarray, rate: float | Curve | None) -> np.ndarray | None:
    rates = _given(chain, times, "rate", rate)
    if rates is None and "discount" in chain:
        return -np.log(_by_expiry(chain, times, "discount", positive=True)) / times
    return rates


def _given(chain: Chain, times: np.ndarray, name: str, value: Any) -> np.ndarray | None:
    if isinstance(value, Curve):
        values = np.asarray(value.integral(times)) / times
    elif value is not None:
        if np.ndim(value) or not np.isfinite(value := as_real(value, name)):
            raise ValueError(f"{name} = {value}, but it must be one finite number or a Curve")
        values = np.full(len(times), value)
    elif name in chain:
        values = _by_expiry(chain, times, name)
    else:
        return None
    warn_of_percentage(name, values)
    return values


def _by_expiry(chain: Chain, times: np.ndarray, name: str, positive: bool = False) -> np.ndarray:
    """The column's value at each expiry, where its rows must agree."""
    medians = []
    for time in times:
        values = chain[name][chain["maturity"] == time]
        values = values[values > (0 if positive else -np.inf)]
        if not values.size or np.ptp(values) > (0.01 * values.min() if positive else 1e-3):
            fault = (
                f"values from {values.min():g} to {values.max():g}" if values.size else "no value"
            )
            raise ValueError(
                f"The {name} column of {chain.name} has {fault} at maturity {time:.4g}."
                " Give each expiry one value, or remove the column"
            )
        medians.append(np.median(values))
    return np.array(medians)


def pairs_by_expiry(chain: Chain, times: np.ndarray) -> dict[int, parity.Pairs]:
    """The calls and puts with a twin, by the index of their expiry."""
    if "price" not in chain:
        return {}
    twins, calls = chain.identities("root", "maturity", "strike"), chain["kind"] > 0
    _, call, put = np.intersect1d(twins[calls], twins[~calls], return_indices=True)
    call, put = np.flatnonzero(calls)[call], np.flatnonzero(~calls)[put]
    spread = chain["ask"] - chain["bid"] if "bid" in chain else np.zeros(len(chain))
    columns = (
        chain["strike"][call],
        chain["price"][call],
        chain["price"][put],
        spread[call] + spread[put],
    )
    expiry = np.searchsorted(times, chain["maturity"][call])
    two_sided = (
        np.minimum(*(chain.columns.get("bid", chain["price"])[side] for side in (call, put))) > 0
    )
    usable = two_sided | ~np.isin(expiry, expiry[two_sided])
    return {
        n: parity.Pairs(*(column[usable & (expiry == n)] for column in columns))
        for n in np.unique(expiry)
    }


def _parity_rates(chain: Chain, times: np.ndarray, pairs: dict[int, parity.Pairs]) -> np.ndarray:
    rates, errors = parity.implied_rates(pairs, times)
    if not errors.min() < 0.1:
        chain.assume(
            "Nothing in the file shows the interest rate, so it is taken as 0. Pass rate=."
        )
        return np.zeros(len(times))
    plausibility.parity_rates(chain, rates[[errors.argmin()]])
    rates = parity.smooth_rates(times, rates, errors)
    chain.notes.append(
        f"Rates of {rates.min():.2%} to {rates.max():.2%} are from put-call parity, smoothed across"
        " expiries."
        + " Early exercise biases them low: for American quotes pass exercise='american'."
        * (not chain.on_futures)
    )
    return rates


def _parity_forwards(
    times: np.ndarray, pairs: dict[int, parity.Pairs], rates: np.ndarray
) -> dict[int, float]:
    found = {n: parity.implied_forward(x, np.exp(-rates[n] * times[n])) for n, x in pairs.items()}
    return {n: forward for n, forward in found.items() if forward > 0}


def _parity_yields(
    chain: Chain,
    times: np.ndarray,
    pairs: dict[int, parity.Pairs],
    spots: np.ndarray,
    rates: np.ndarray,
    quiet: bool,
) -> np.ndarray:
    known = list(forwards := _parity_forwards(times, pairs, rates))
    if chain.on_futures and len(known) < len(times):
        chain.assume(
            "These options are on futures, which the spot does not give, and some expiries have no"
            " put-call pair to show theirs. Their volatilities are unreliable: add a forward column."
        )
    if not known:
        chain.notes.append(
            "No put-call pairs show the forward, so the yield is taken as 0. Else pass dividend=."
        )
        return np.zeros(len(times))
    between = (
        f", and interpolated at {len(times) - len(known)} expiries"
        if len(known) < len(times)
        else ""
    )
    if not quiet:
        chain.notes.append(f"Forwards are from put-call parity{between}.")
    paid = rates[known] * times[known] - np.log([forwards[n] / spots[n] for n in known])
    return np.interp(times, np.append(0, times[known]), np.append(0, paid)) / times
