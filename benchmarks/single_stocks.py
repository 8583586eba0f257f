"""A surface fitted to American quotes: its own Americans, and how many any surface could meet."""

import warnings
from argparse import Namespace

import numpy as np
from scipy import sparse
from scipy.interpolate import BSpline
from scipy.optimize import Bounds, LinearConstraint, milp

import jaxjd as jd
from benchmarks.timing import duration, table, timed

_SPY = "cboe_spy_2025-09-25_quotedata.csv"
_SMOOTH = 8  # Quotes between two knots of a spline.


def _raw_spreads(path: object, quotes: jd.Quotes) -> tuple[np.ndarray, np.ndarray]:
    """The bids and asks as the file has them, with their premiums for early exercise."""
    settings = {"exercise": "european", "rate": 0.04, "keep_twins": True, "max_moneyness": None}
    raw = jd.read_quotes(path, **settings)
    place = {terms: n for n, terms in enumerate(zip(*vars(raw.contract).values(), strict=True))}
    chosen = [place[terms] for terms in zip(*vars(quotes.contract).values(), strict=True)]
    return raw.bid[chosen], raw.ask[chosen]


def _fewest_outside(quotes: jd.Quotes) -> float:
    """By an integer program over calls at the quoted strikes, which fall, are convex, and rise with time."""
    years = np.asarray(quotes.contract.maturity)
    forward, discount = (
        np.asarray(quotes.market.forward(years)),
        np.asarray(quotes.market.discount(years)),
    )
    k, count, scale = quotes.contract.strike / forward, len(quotes), forward.mean()
    parity = (quotes.contract.kind < 0) * (1 - k)
    bid, ask = (scale * (x / (discount * forward) + parity) for x in (quotes.bid, quotes.ask))
    unit, rows, before = np.eye(count), [], None
    for time in np.unique(years):
        own = np.flatnonzero(years == time)
        own = own[np.argsort(k[own])]
        slopes = np.diff(unit[own], axis=0) / np.diff(scale * k[own])[:, None]
        rows += [np.diff(slopes, axis=0), -slopes[-1:]]
        if before is not None:  # An earlier call lies under the later ones' chord.
            inside = before[(k[before] >= k[own[0]]) & (k[before] <= k[own[-1]])]
            chords = np.array([np.interp(k[inside], k[own], column) for column in unit[own].T]).T
            rows.append(chords - unit[inside])
        before = own
    shape, identity = sparse.csr_array(np.vstack(rows)), sparse.eye_array(count)
    constraints = [
        LinearConstraint(sparse.hstack([shape, sparse.csr_array(shape.shape)]), 0),
        LinearConstraint(sparse.hstack([identity, identity]), bid),
        LinearConstraint(sparse.hstack([identity, -identity]), ub=ask),
    ]
    is_out = np.repeat([0, 1], count)
    bounds = Bounds(
        np.append(scale * np.maximum(1 - k, 0), np.zeros(count)), np.where(is_out, 1, scale)
    )
    return milp(is_out, constraints=constraints, integrality=is_out, bounds=bounds).fun


def _inside_a_spline(quotes: jd.Quotes, prices: np.ndarray) -> float:
    """The share inside once each expiry's misses, in spreads, are smoothed away. It may admit arbitrage."""
    strikes, years, moved = quotes.contract.strike, quotes.contract.maturity, prices.copy()
    for own in (np.flatnonzero(years == time) for time in np.unique(years)):
        knots = np.quantile(strikes[own], np.linspace(0, 1, len(own) // _SMOOTH + 2))
        basis = BSpline.design_matrix(strikes[own], np.pad(knots, 3, "edge"), 3).toarray()
        spread = (quotes.ask - quotes.bid)[own] + 1e-9
        misses = (quotes.price - prices)[own]
        moved[own] += basis @ np.linalg.lstsq(basis / spread[:, None], misses / spread)[0]
    return np.mean((quotes.bid <= moved) & (moved <= quotes.ask))


def run(options: Namespace) -> None:
    quotes = jd.read_quotes(options.data / _SPY, exercise="american", rate=0.04)
    fit, converted = (
        jd.calibrate(jd.PiecewiseJumpDiffusion, x) for x in (quotes, quotes.replace(premium=None))
    )
    years = quotes.contract.maturity
    alone = [
        jd.calibrate(fit.model, quotes[years == x].replace(premium=None)) for x in np.unique(years)
    ]
    with warnings.catch_warnings(action="ignore"):
        bid, ask = _raw_spreads(options.data / _SPY, quotes)

    def americans(_: int) -> jd.Valuation:
        return jd.evaluate(fit.model, jd.American(*vars(quotes.contract).values()), quotes.market)

    timed(americans)
    seconds, found = timed(americans)
    shares = {
        "Fitted to the converted Europeans, and in their spreads": converted.inside,
        "Fitted as American, and in the file's own spreads": np.mean(
            (bid <= found.price) & (found.price <= ask)
        ),
        "Each expiry fitted alone, as Europeans": np.concatenate(
            [x.sets[0].is_inside for x in alone]
        ).mean(),
        f"Any smooth surface: with a free spline added, of a knot for each {_SMOOTH} quotes": (
            _inside_a_spline(quotes, np.array(converted.sets[0].prices))
        ),
        "The most for any surface free of arbitrage": 1 - _fewest_outside(quotes) / len(quotes),
    }
    rows = [[name, f"{share:.1%}"] for name, share in shares.items()]
    table(f"{len(quotes):,} American quotes on SPY", ["Prices", "Inside"], rows)
    print(f"\nThe Americans take {duration(seconds)} warm, and {found.ok.mean():.1%} are ok.")
