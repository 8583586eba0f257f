"""`calibrate`: checks its arguments, and turns them into a problem to solve."""

import operator
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from jaxjd._core.alerts import note_precision
from jaxjd._core.promotion import standard_promotion
from jaxjd._core.pytree import is_traced, namespace, same_layout
from jaxjd._core.records import as_real, one_of, refuse_batch
from jaxjd._core.types import Numeric
from jaxjd.calibration import coordinates as chart
from jaxjd.calibration.fit import Fit
from jaxjd.calibration.objective import Objective, Penalties
from jaxjd.calibration.quotes import Quotes, as_arrays
from jaxjd.calibration.search import Problem, Strategy, solve
from jaxjd.engines.base import Method
from jaxjd.engines.contour.method import Contour
from jaxjd.engines.table import choose_method
from jaxjd.models.base import Model, SmileSummary, require_martingale

_METHOD = Contour(max_nodes=2048)  # A wild trial point is not worth more.
_JUDGE = Contour()  # The end of the search is.
_PRIOR_WEIGHT = 1e-4


class Settings(NamedTuple):
    """The keyword arguments of `calibrate`."""

    loss: str = "vol"
    weights: Numeric | str | None = None
    fixed: Collection[str] | Mapping[str, float] = ()
    bounds: chart.Bounds | None = None
    optimizer: Any = None
    starts: int | Sequence[Model] | None = None
    prior: Model | Fit | None = None
    prior_weight: Numeric = _PRIOR_WEIGHT
    feller: Numeric | None = None
    max_steps: int | None = None
    method: Method = _METHOD


@standard_promotion
def calibrate(
    model: Model | type[Model],
    quotes: Quotes,
    *,
    loss: str = "vol",
    weights: Numeric | str | None = None,
    fixed: Collection[str] | Mapping[str, float] = (),
    bounds: chart.Bounds | None = None,
    optimizer: Any = None,
    starts: int | Sequence[Model] | None = None,
    prior: Model | Fit | None = None,
    prior_weight: Numeric = _PRIOR_WEIGHT,
    feller: Numeric | None = None,
    max_steps: int | None = None,
    method: Method = _METHOD,
) -> Fit:
    """Fits a model to quotes by least squares, keeping each parameter in its domain.

    The fit is differentiable in the quotes, and runs under `jit` and `vmap`.

    Args:
        model: An instance to start from, or a class, which takes its starts from the quotes.
        quotes: As `read_quotes` gives them.
        loss: What is squared: misses in `"vol"`, in `"price"`, or `"relative"` to the price.
        weights: A weight for each squared miss, or `"spread"` for one over the spread squared.
        fixed: Names of parameters to hold at the instance's values, or a mapping to values.
        bounds: `{"kappa": (0.5, 10)}`. `None` leaves an end open. A start is moved inside them.
        optimizer: Any optax optimizer. The default is Levenberg-Marquardt.
        starts: More models to start from, or a total number, made up by seeded random draws.
        prior: An earlier fit or model to stay near.
        prior_weight: The cost of moving one parameter from the prior by a factor of about e.
        feller: The weight of the penalty max(xi² - 2 kappa theta, 0)².
        max_steps: For each start. The default is 300, or 2000 with an optimizer.
        method: The pricing method.

    Returns:
        The `Fit`.

    Example:
        >>> fit = jd.calibrate(jd.Heston, jd.example_quotes())
        >>> print(fit.converged, round(float(fit.rmse), 3))
        True 0.011
    """
    settings = Settings(
        *(loss, weights, fixed, bounds, optimizer, starts),
        *(prior, prior_weight, feller, max_steps, method),
    )
    return solve(pose(model, quotes, settings)).fit


def pose(model: Model | type[Model], quotes: Quotes, settings: Settings) -> Problem:
    """Checks the arguments of `calibrate`."""
    loss, fixed, optimizer, method = (
        settings.loss,
        settings.fixed,
        settings.optimizer,
        settings.method,
    )
    if not isinstance(quotes, Quotes):
        raise TypeError(f"quotes must be Quotes, as read_quotes gives, not {type(quotes).__name__}")
    if not len(quotes):
        raise ValueError(f"There are no quotes to fit. Dropped: {quotes.dropped}")
    one_of("loss", loss, ("vol", "price", "relative"))
    if optimizer is not None and not hasattr(optimizer, "update"):
        raise TypeError(f"optimizer must be one such as optax.lbfgs(), not {optimizer!r}")
    note_precision()
    # Only the forward to each expiry matters, unless the model's law depends on those before it.
    keeps_curves = not getattr(model, "has_transform", True)
    quotes = quotes.unchecked_replace(
        market=quotes.market if keeps_curves else as_arrays(quotes.market, quotes.contract.maturity)
    )
    candidates = starting_models(model, fixed, lambda: _summary(quotes))
    usual = method is _METHOD and not candidates[0].has_transform
    method = choose_method(candidates[0], quotes.contract, quotes.market, None if usual else method)
    box = chart.coordinates(
        candidates[0], [fixed] if isinstance(fixed, str) else fixed, settings.bounds or {}
    )
    prior = settings.prior.model if isinstance(settings.prior, Fit) else settings.prior
    penalties = Penalties(
        None if prior is None else box.encode(_like(prior, candidates[0], "prior")),
        _non_negative(settings.prior_weight, "prior_weight"),
        None if settings.feller is None else _non_negative(settings.feller, "feller"),
    )
    terms = quotes.contract, quotes.market, quotes.implied_vol
    weights = _weights(settings.weights, quotes, loss)
    objective = Objective(box, *terms, weights, method, penalties, loss)
    usual_steps = 300 if optimizer is None else 2000
    steps = np.asarray(usual_steps if settings.max_steps is None else settings.max_steps)
    points = _starting_points(box, candidates, settings.starts)
    judge = _JUDGE if method is _METHOD else method
    return Problem(objective, points, Strategy(steps, optimizer), judge)


def starting_models(
    model: Model | type[Model],
    fixed: Collection[str] | Mapping[str, float],
    level: Callable[[], SmileSummary],
) -> list[Model]:
    """The instance, or the class's starts at `level()`, with the values in `fixed` put in."""
    if isinstance(model, type) and issubclass(model, Model):
        if fixed and not isinstance(fixed, Mapping):
            raise ValueError(
                f"fixed names {fixed!r}, but a class has no values to hold. Pass an instance,"
                ' or a mapping such as fixed={"kappa": 2.0}'
            )
        candidates = model.starts(level())
    elif isinstance(model, Model):
        candidates = [model]
    else:
        raise TypeError(f"model must be a model or its class, such as Heston, not {model!r}")
    if isinstance(fixed, Mapping):
        candidates = [chart.with_values(candidate, fixed) for candidate in candidates]
    for candidate in candidates:
        refuse_batch(candidate)
        candidate.check()
        require_martingale(candidate)
    return candidates


def _summary(quotes: Quotes) -> SmileSummary:
    vol, maturity, xp = quotes.implied_vol, quotes.contract.maturity, namespace(quotes)
    k = quotes.log_moneyness()
    score = k / (vol * maturity**0.5)
    near = 1 / (0.1 + score**2) ** 2

    def variance(emphasis: Array) -> Array:
        return xp.sum(near * emphasis * vol**2) / xp.sum(near * emphasis)

    slope = xp.sum((score - score.mean()) * (vol - vol.mean()) / (1 + score**2))
    expiries = [1.0] if is_traced(maturity) else np.unique(maturity).tolist()
    skew, spot = xp.where(slope > 0, 1.0, -1.0), quotes.market.spot.mean()
    return SmileSummary(variance(maturity**-1.0), variance(maturity), skew, spot, expiries)


def _weights(weights: Numeric | str | None, quotes: Quotes, loss: str) -> Array:
    if weights is None:
        return as_real(np.ones(len(quotes)), "weights")
    if isinstance(weights, str):
        one_of("weights", weights, ("spread",))
        weights = spreads(quotes, loss) ** -2.0
        return weights / weights.mean()
    weights = _non_negative(weights, "weights")
    if weights.shape != (len(quotes),):
        raise ValueError(f"weights has shape {weights.shape}, but there are {len(quotes)} quotes")
    if not is_traced(weights) and not weights.any():
        raise ValueError("Every weight is 0, so there is nothing to fit")
    return weights


def spreads(quotes: Quotes, loss: str) -> Array:
    """Ask less bid, in the units of the loss. A locked quote counts as the tightest open one."""
    spread = None if quotes.bid is None or quotes.ask is None else quotes.ask - quotes.bid
    if spread is None or not (is_traced(spread) or spread.any()):
        raise ValueError('weights="spread" needs quotes with a bid below their ask')
    xp = namespace(quotes)
    spread = xp.where(spread > 0, spread, xp.where(spread > 0, spread, np.inf).min())
    return spread / {"price": 1.0, "relative": quotes.price, "vol": quotes.vega()}[loss]


def _non_negative(given: Numeric, name: str) -> Array:
    value = as_real(given, name)
    if not is_traced(value) and not (usable := (value >= 0) & (value < np.inf)).all():
        raise ValueError(f"{name} holds {value[~usable][0]}, but it must be at least 0")
    return value


def _like(other: Model, model: Model, name: str) -> Model:
    if not same_layout(other, model):
        raise TypeError(f"{name} must be a model like {model!r}, not {other!r}")
    return other


def _starting_points(
    box: chart.Coordinates, candidates: list[Model], starts: int | Sequence[Model] | None
) -> Array:
    if isinstance(starts, Sequence):
        candidates = candidates + [_like(start, candidates[0], "Each start") for start in starts]
    xp = namespace((box, candidates))
    points = xp.stack([box.encode(candidate) for candidate in candidates])
    if starts is None or isinstance(starts, Sequence):
        return points
    if operator.index(starts) < 1:
        raise ValueError(f"starts = {starts}, but it must be at least 1")
    spread = np.minimum(1.0, (box.upper - box.lower) / 5)
    draws = np.random.default_rng(0).normal(0, spread, (starts, len(spread)))
    draws[: len(points)] = 0
    return (points[np.arange(starts) % len(points)] + draws).clip(box.lower, box.upper)
