"""The density and distribution function of X = log(S_T / F_T)."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxjd._core.alerts import AccuracyWarning, warn
from jaxjd._core.devices import on_inputs_device
from jaxjd._core.domains import Positive, Real
from jaxjd._core.promotion import standard_promotion
from jaxjd._core.pytree import is_traced
from jaxjd._core.records import Record, parameter, refuse_batch
from jaxjd._core.types import Numbers, Numeric
from jaxjd.engines.contour.method import Contour, can_tile
from jaxjd.engines.contour.surface import Surface
from jaxjd.models.base import Model, require_martingale

_DEFAULT = Contour()


class Point(Record):
    """Where a distribution is evaluated."""

    x: Numbers = parameter(Real, "Log of the price over the forward")
    maturity: Numbers = parameter(Positive, "Years")


@on_inputs_device
def density(model: Model, x: Numeric, maturity: Numeric, method: Contour = _DEFAULT) -> Array:
    """The density of X. An atom, as when `sigma=0`, is not part of it.

    For relative accuracy far in the tails, pass `Contour(relative=True)`.

    Args:
        model: Any with a transform.
        x: log(price / forward).
        maturity: In years. It broadcasts against `x`.
        method: The `Contour` to use.

    Returns:
        Probability for each unit of x.

    Example:
        >>> round(float(jd.density(jd.BlackScholes(0.2), -0.02, 1.0)), 4)
        1.9947
    """
    return _checked("densities", model, Point(x, maturity), method, "density")


@on_inputs_device
def cdf(model: Model, x: Numeric, maturity: Numeric, method: Contour = _DEFAULT) -> Array:
    """P(X ≤ x). For relative accuracy far in the left tail, pass `Contour(relative=True)`.

    Args:
        model: Any with a transform.
        x: log(price / forward).
        maturity: In years. It broadcasts against `x`.
        method: The `Contour` to use.

    Returns:
        Probabilities.

    Example:
        >>> round(float(jd.cdf(jd.BlackScholes(0.2), -0.02, 1.0)), 4)
        0.5
    """
    return _checked("probabilities", model, Point(x, maturity), method, "cash")


@standard_promotion
def _checked(what: str, model: Model, point: Point, method: Contour, pays: str) -> Array:
    method.check_precision()
    if can_tile(method) and point.x.size and point.maturity.size:
        point.check()
        found = Surface.of(pays, point.maturity, point.x, -1.0).prices(model, method)
        value, ok = found.price, found.ok
    else:
        value, ok = _values(model, point, method, pays)
    if not is_traced(value) and not np.asarray(ok).all():
        model.check()
        require_martingale(model)
        missed = (~np.asarray(ok)).sum()
        warn(
            f"{missed} of {ok.size} {what} may miss the tolerance. {method.remedy}", AccuracyWarning
        )
    return value


@jax.jit(static_argnames="pays")
def _values(model: Model, point: Point, method: Contour, pays: str) -> tuple[Array, Array]:
    """The values, and whether each is ok. P(X ≤ x) is the price of a digital put."""
    refuse_batch(model)
    safe, put = point.sanitised(), -jnp.ones(())
    found = method.suited_to(model).per_unit(
        pays, model.nan_if_invalid(), safe.maturity, safe.x, put
    )
    return jnp.where(point.valid() & jnp.isfinite(found.error), found.price, jnp.nan), found.ok
