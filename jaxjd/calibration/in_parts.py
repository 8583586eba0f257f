"""Fits a model on a surface. Its Europeans are the surface's, so that and the dynamics are fitted apart."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxjd._core.programs.compiling import cached_jit
from jaxjd._core.pytree import is_traced, namespace
from jaxjd.calibration.fit import Fit
from jaxjd.calibration.quotes import Quotes, one_market
from jaxjd.calibration.settings import Settings
from jaxjd.calibration.spreads import problem as spreads
from jaxjd.models.base import Model
from jaxjd.models.local_vol import DAY, OnSurface, StochasticLocalVol
from jaxjd.models.moments import core, deviation
from jaxjd.models.piecewise_jumps import PiecewiseJumpDiffusion
from jaxjd.models.stochastic_volatility import Heston

_FROM_A_CLASS = {"surface": PiecewiseJumpDiffusion, "dynamics": Heston}
_SPIKE = 10.0  # A week's deviation, over that of its narrowest peak.
_LESS_WEIGHT, _RETRIES = 0.1, 2

Calibrate = Callable[..., Fit]


class Part(NamedTuple):
    """A field of the model, with what `calibrate` takes for it."""

    name: str
    start: Any
    settings: Settings


def applies(model: object) -> bool:
    return issubclass(model if isinstance(model, type) else type(model), OnSurface)


def parts(model: Any, sets: list[Quotes], settings: Settings) -> list[Part]:
    """Those that are not held whole. A name with no part before it is the dynamics', if there are any."""
    cls = model if isinstance(model, type) else type(model)
    if other := next((one for one in sets if not one.is_european), None):
        raise TypeError(
            f"{cls.__name__} is fitted to Europeans, not to {type(other.contract).__name__}. Fit it to"
            " those alone, and then choose its mixing by the other prices"
        )
    names = ["surface", "dynamics"] if issubclass(cls, StochasticLocalVol) else ["surface"]
    fixed = [settings.fixed] if isinstance(settings.fixed, str) else settings.fixed
    prior = settings.prior_model

    def own(given: Any, name: str) -> Any:
        def owner(key: str) -> str:
            return next((x for x in (*names, "mixing") if key.split(".")[0] == x), names[-1])

        keys = {key.removeprefix(f"{name}."): key for key in given if owner(key) == name}
        return (
            {new: given[key] for new, key in keys.items()}
            if isinstance(given, Mapping)
            else [*keys]
        )

    def part(name: str) -> Part:
        changes = {"fixed": own(fixed, name), "bounds": own(settings.bounds or {}, name)}
        if isinstance(prior, OnSurface) or name != "surface":
            changes["prior"] = getattr(prior, name, None)
        if name != "surface":
            changes["events"] = None
        elif "dynamics" in names:
            changes |= dict.fromkeys(("optimizer", "starts", "feller"))
        start = _FROM_A_CLASS[name] if cls is model else getattr(model, name)
        return Part(name, start, settings._replace(**changes))

    return [part(name) for name in names if cls is model or name == "surface" or name not in fixed]


def smooth_enough(part: Part, sets: list[Quotes], calibrate: Calibrate) -> tuple[Part, Fit]:
    """The part's fit. A surface with a spike in its density is fitted again, with less weight on the quotes.

    Noisy quotes with no spreads can leave it almost no diffusion, and no grid follows that.
    """
    found = calibrate(part.start, sets, **part.settings._asdict())
    for _ in range(_RETRIES * spreads.applies(part.start, sets, part.settings)):
        if not is_traced(is_spiky := _is_spiky(found.model)) and not is_spiky:
            break
        factor = namespace(is_spiky).where(is_spiky, _LESS_WEIGHT, 1.0)
        weights = [factor * x for x in part.settings.weights_of(sets, by_spread=False)]
        part = part._replace(settings=part.settings._replace(weights=weights))
        found = calibrate(part.start, sets, **part.settings._asdict())
    return part, found


@cached_jit
def _is_spiky(surface: Model) -> Array:
    week = jnp.asarray(7 * DAY)
    return _SPIKE * core(surface, week) < deviation(surface, week)


def fit(model: Any, sets: list[Quotes], settings: Settings, calibrate: Calibrate) -> Fit:
    """It has the surface's residuals. Its market is that of the first set."""
    fits = {
        part.name: smooth_enough(part, sets, calibrate)[1] for part in parts(model, sets, settings)
    }
    fields = {name: one.model for name, one in fits.items()} | {"market": one_market(sets[0])}
    if isinstance(settings.fixed, Mapping) and "mixing" in settings.fixed:
        fields["mixing"] = settings.fixed["mixing"]
    whole = model(**fields) if isinstance(model, type) else model.replace(**fields, elapsed=0.0)
    xp = namespace((whole, fits))

    def like_model(field: str, dtype: type) -> Any:
        nothing = jax.tree.map(lambda x: xp.zeros(np.shape(x), dtype), whole)
        return nothing.unchecked_replace(
            **{name: getattr(one, field) for name, one in fits.items()}
        )

    return fits["surface"].unchecked_replace(
        model=whole,
        converged=xp.stack([one.converged for one in fits.values()]).all(0),
        stderr=like_model("stderr", float),
        on_bound=like_model("on_bound", bool),
        unidentified=like_model("unidentified", bool),
    )
