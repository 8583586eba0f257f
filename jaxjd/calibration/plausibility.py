"""Checks a reading against itself, since an unknown vendor's units can look like anything."""

import numpy as np

from jaxjd.calibration.chain import Chain

_UNITS = "pass scale={'strike': 0.001} or the like, or the right spot="


def strikes_against_spot(chain: Chain, spot: float, described: bool) -> None:
    """Strikes lie around the spot. OptionMetrics and the OCC give them in thousandths."""
    strike = chain["strike"]
    thousandths = not described and 300 < np.median(strike) / spot < 3000
    if thousandths and "price" in chain:
        thousandths = np.mean(chain["price"] < np.maximum(spot, strike / 1000)) > 0.95
    if thousandths:
        chain["strike"] = strike / 1000
        chain.assume(
            "The strikes are about 1,000 times the spot, so they are read as thousandths."
            " If they are not, pass scale={'strike': 1}."
        )


def prices_against_strikes(chain: Chain) -> None:
    """Calls fall with the strike, and puts rise."""
    if "price" not in chain:
        return
    order = np.lexsort([chain[name] for name in ("strike", "kind", "maturity")])
    strike, kind, maturity, price = (
        chain[n][order] for n in ("strike", "kind", "maturity", "price")
    )
    neighbours = (np.diff(kind) == 0) & (np.diff(maturity) == 0) & (np.diff(strike) > 0)
    moves = (kind[1:] * np.diff(price))[neighbours]
    if (moves > 0).sum() > max(2, 0.6 * np.count_nonzero(moves)):
        chain.assume(
            "Calls mostly rise with the strike here, or puts fall. The kinds may be swapped: pass"
            " kinds={'call': 'K', 'put': 'S'} or kind=. If the quotes are volatilities, name them"
            " in columns={'bid_vol': 'Bid', 'ask_vol': 'Ask'}."
        )
    elif (moves > 0).sum() > max(2, 0.4 * np.count_nonzero(moves)):
        chain.assume(
            "Prices do not move one way with the strike. If the quotes are volatilities, name them in"
            " columns={'bid_vol': 'Bid', 'ask_vol': 'Ask'}. If several series are mixed, pass underlying=."
        )


def parity_rates(chain: Chain, rates: np.ndarray) -> None:
    worst = rates[abs(rates).argmax()]
    text = (
        f"Put-call parity in {chain.name} gives an interest rate of {worst:,.0%}. Prices and strikes may be"
        " in different units, or the maturities not in years: pass scale={'price': 100} or the like,"
        " name the maturity in columns=, or pass rate="
    )
    if abs(worst) > 1:
        raise ValueError(text)
    if abs(worst) > 0.25:
        chain.assume(text + ".")


def yields(chain: Chain, times: np.ndarray, listed: np.ndarray, implied: dict[int, float]) -> None:
    """The forwards from the file's own yields are those that parity shows, by each expiry's index."""
    for n, forward in implied.items():
        if abs(np.log(listed[n] / forward)) > 0.002 + 0.01 * times[n]:
            chain.assume(
                f"The dividend column gives a forward of {listed[n]:.6g} at {times[n]:.3g} years, but"
                f" put-call parity gives {forward:.6g}. If it is not a yield, remove it or pass dividend=."
            )
            return


def forwards(chain: Chain, spot: float, forward: np.ndarray) -> None:
    """The forward lies near the spot, and among the strikes."""
    excess = abs(np.log(forward / spot)) - 0.3 * chain["maturity"]
    if not chain.on_futures and (np.median(excess) > 0.04 or excess.max() > 0.3):
        n = excess.argmax()
        unit = 10.0 ** -np.round(np.log10(forward[n] / spot))
        rescale = (
            " If strikes and prices are in other units, pass"
            f" scale={{'strike': {unit:g}, 'price': {unit:g}}}."
        )
        chain.assume(
            f"The forward at {chain['maturity'][n]:.3g} years is {forward[n]:.6g}, far from the spot of"
            f" {spot:.6g}. Pass the right spot=, or check the units of the maturities, rate= and dividend=."
            + rescale
            * bool(unit != 1)
        )
    distance = abs(np.log(chain["strike"] / forward))
    n = distance.argmin()
    text = f"The nearest strike to the forward of {forward[n]:.6g} is {chain['strike'][n]:.6g}"
    if distance[n] > np.log(8):
        raise ValueError(f"{chain.name}: {text}. If their units differ, {_UNITS}")
    if distance[n] > np.log(1.5):
        chain.assume(f"{text}. If their units differ, {_UNITS}.")


def bounds(chain: Chain) -> None:
    outside = int((~chain["in_bounds"]).sum())
    text = (
        f"{outside} of {len(chain)} quotes in {chain.name} are outside their no-arbitrage bounds. Check"
        " spot= and kind=, or if prices are in other units than strikes, pass"
        " scale={'price': 0.01} or in_coin="
    )
    if outside == len(chain):
        raise ValueError(text)
    if outside > 0.4 * len(chain):
        chain.assume(text + ".")


def volatilities(vols: np.ndarray) -> str | None:
    """A warning, if the typical volatility is not that of any market."""
    if not len(vols) or 0.015 < (typical := np.median(vols)) < 3:
        return None
    return (
        f"The typical implied volatility is {typical:.2%}. The maturities may be days or years in place"
        " of the other, or the quotes in other units: name the column in columns=, or pass scale=."
    )
