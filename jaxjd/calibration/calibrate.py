"""`calibrate`: checks its arguments, and turns them into a problem to solve."""

import operator
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any

import numpy as np
from jax import Array

from jaxjd._core.alerts import note_precision, warn
from jaxjd._core.devices import on_inputs_device
from jaxjd._core.promotion import standard_promotion
from jaxjd._core.pytree import is_traced, namespace, same_layout
from jaxjd._core.records import refuse_batch
from jaxjd._core.types import Numeric
from jaxjd.calibration import coordinates as chart
from jaxjd.calibration import in_parts
from jaxjd.calibration.conversion import as_arrays
from jaxjd.calibration.fit import Fit, with_errors
from jaxjd.calibration.hagan import Hagan
from jaxjd.calibration.implicit import solve
from jaxjd.calibration.objective import Misses, Objective, Penalties
from jaxjd.calibration.quotes import Quotes, as_sets
from jaxjd.calibration.search import Problem, Strategy
from jaxjd.calibration.settings import METHOD, PRIOR_WEIGHT, Settings, Weights, smile_summary
from jaxjd.calibration.spreads import problem as spreads
from jaxjd.engines.backward.method import Backward
from jaxjd.engines.base import Method
from jaxjd.engines.contour.method import Contour
from jaxjd.engines.table import choose_method
from jaxjd.market.market import Market
from jaxjd.models.base import Model, require_martingale
from jaxjd.models.sabr import SABR
from jaxjd.models.summary import SmileSummary

_MANY_PARAMETERS = 500
_QUICK_GRID = Backward(tol=1e-4)  # Its errors are mostly a tenth of that, in an eighth of the time.
_JUDGE = Contour()  # The end of the search is worth all the nodes that it needs.


@on_inputs_device
@standard_promotion
def calibrate(
    model: Model | type[Model],
    quotes: Quotes | Sequence[Quotes],
    *,
    loss: str = "vol",
    weights: Weights = None,
    fixed: Collection[str] | Mapping[str, float] = (),
    bounds: chart.Bounds | None = None,
    optimizer: Any = None,
    starts: int | Sequence[Model] | None = None,
    prior: Model | Fit | None = None,
    prior_weight: Numeric = PRIOR_WEIGHT,
    feller: Numeric | None = None,
    max_steps: int | None = None,
    method: Method = METHOD,
    robust: Numeric | None = None,
    events: Numeric | None = None,
) -> Fit:
    """Fits a model to quotes by least squares, keeping each parameter in its domain.

    The fit is differentiable in the quotes, and runs under `jit` and `vmap`.
    `PiecewiseJumpDiffusion` takes its times from the quotes, and aims between their bids and asks.
    `LocalVol` and `StochasticLocalVol` take that as their surface, and the latter a fit of `Heston` too.

    Args:
        model: An instance to start from, or a class, which takes its starts from the quotes.
        quotes: As `read_quotes` gives them, or a list of such sets, for one fit to them all.
        loss: What is squared: misses in `"vol"`, in `"price"`, or `"relative"` to the price.
            For a contract with no volatility, `"vol"` is the miss in price over the contract's size.
        weights: A weight for each squared miss, or `"spread"` for one over the spread squared.
            With a list of sets it has an entry for each, which may also be one number.
        fixed: Names of parameters to hold at the instance's values, or a mapping to values.
        bounds: `{"kappa": (0.5, 10)}`. `None` leaves an end open. A start is moved inside them.
        optimizer: Any optax optimizer. The default is Levenberg-Marquardt.
        starts: More models to start from, or a total number, made up by seeded random draws.
        prior: An earlier fit or model to stay near.
        prior_weight: The cost of moving one parameter from the prior by a factor of about e.
        feller: The weight of the penalty max(xi² - 2 kappa theta, 0)².
        max_steps: For each start. The default is 300, or 2000 with an optimizer.
        method: The pricing method, for the sets that it can price. The others take their default.
        robust: A size of miss, in the units of the loss, past which it counts linearly.
        events: For `PiecewiseJumpDiffusion`, the years to known events such as earnings. The model is
            then its `Sum` with `EventJumps`.

    Returns:
        The `Fit`.

    Example:
        >>> fit = jd.calibrate(jd.Heston, jd.example_quotes())
        >>> print(fit.converged, round(float(fit.rmse), 3))
        True 0.011
    """
    settings = Settings(
        *(loss, weights, fixed, bounds, optimizer, starts),
        *(prior, prior_weight, feller, max_steps, method, robust),
        events=events,
    )
    sets = as_sets(quotes)
    settings = settings.checked(quotes)
    note_precision()
    if in_parts.applies(model):
        return in_parts.fit(model, sets, settings, calibrate)
    if spreads.applies(model, sets, settings):
        return with_errors(*spreads.Problem.of(model, sets, settings).fit(), sets)
    smiles = [one for one in sets if one.is_european]
    if isinstance(model, type) and smiles and spreads.applies(model, smiles, Settings()):
        # Its many variances are settled by the smiles, and the general search moves them little.
        model = calibrate(model, smiles).model
    if model is SABR and len(smiles) == len(sets) and method is METHOD:
        settings, first = settings._replace(starts=None), settings._replace(method=Hagan())
        model = solve(pose(model, sets, first)).fit.model
    found = solve(pose(model, sets, settings))
    return with_errors(found.fit, found.prices, sets)


def pose(model: Model | type[Model], sets: list[Quotes], settings: Settings) -> Problem:
    """The general search's problem, for settings that have been checked."""
    if settings.events is not None:
        raise ValueError(
            "events needs PiecewiseJumpDiffusion and Europeans, with no fixed, bounds, starts or"
            " optimizer. For any other model, start from Sum([model, EventJumps(times, std)])"
        )
    fixed, prior = settings.fixed, settings.prior_model
    candidates = starting_models(model, fixed, lambda: smile_summary(sets))
    first = candidates[0]
    box = chart.coordinates(
        first, [fixed] if isinstance(fixed, str) else fixed, settings.bounds or {}
    )
    if len(box.free) > _MANY_PARAMETERS:
        warn(
            f"This search has {len(box.free)} free parameters, and may take many minutes. Fix some, or"
            " for PiecewiseJumpDiffusion fit Europeans alone, with no fixed, bounds, starts or optimizer."
        )
    penalties = Penalties(
        None if prior is None else box.encode(_like(prior, first, "prior")),
        settings.prior_weight,
        settings.feller,
    )
    markets = [_market(first, one) for one in sets]
    methods = _methods(first, sets, markets, settings.method)
    judges = tuple(_JUDGE if method is METHOD else method for method in methods)
    # A solver's last digit costs five times the others, and moves no optimum.
    if first.precision:
        methods = [x.replace(tol=10 * first.precision) if x is METHOD else x for x in methods]
    if isinstance(first, SABR) and settings.method is METHOD:
        methods = [
            _QUICK_GRID if one.is_european else x for one, x in zip(sets, methods, strict=True)
        ]
    each = zip(sets, markets, settings.weights_of(sets), methods, strict=True)
    objective = Objective(box, tuple(_misses(*one, settings) for one in each), penalties)
    points = _starting_points(box, candidates, settings.starts)
    strategy = Strategy(np.asarray(settings.steps_allowed), settings.optimizer)
    return Problem(objective, points, strategy, judges)


def _methods(
    model: Model, sets: list[Quotes], markets: list[Market], given: Method
) -> list[Method]:
    for one in sets:
        terms = one.contract.index()
        if terms and terms.is_discounted and model.has_transition and not model.initial_state():
            raise TypeError(
                f"{type(model).__name__} has no variance state, so its future volatility index is"
                " known today, and options on it have no time value. Fit them with a model whose"
                " variance moves, such as SVSJ, Bates or Heston"
            )
    able = [
        isinstance(given, Method) and given.can_price(model, one.contract, market)
        for one, market in zip(sets, markets, strict=True)
    ]
    # A method that serves no set is refused, with the reason.
    is_needed = given is not METHOD and not any(able)
    return [
        choose_method(
            model, one.contract, market, given if can or is_needed else None
        ).for_either_kind()
        for one, market, can in zip(sets, markets, able, strict=True)
    ]


def _market(model: Model, quotes: Quotes) -> Any:
    """Only the forward to a European's expiry matters, unless the law depends on those before it."""
    is_enough = quotes.is_european and model.has_transform
    return as_arrays(quotes.market, quotes.contract.maturity) if is_enough else quotes.market


def _misses(
    quotes: Quotes, market: Market, weights: Array, method: Method, settings: Settings
) -> Misses:
    in_vol, loss = quotes.is_fitted_in_vol, settings.loss
    if loss == "relative" and not (in_vol or is_traced(quotes.price) or quotes.price.all()):
        raise ValueError(
            f'A {type(quotes.contract).__name__} is quoted at 0, so loss="relative" cannot weigh it.'
            ' Use loss="vol" or "price"'
        )
    terms = quotes.contract, market, quotes.implied_vol if in_vol else quotes.price
    return Misses(*terms, weights, settings.robust, method, loss, in_vol)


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
