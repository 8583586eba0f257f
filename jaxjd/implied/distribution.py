"""The density and distribution function of X = log(S_T / F_T)."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxjd._core.alerts import AccuracyWarning, warn
from jaxjd._core.domains import Positive, Real
from jaxjd._core.promotion import standard_promotion
from jaxjd._core.pytree import is_traced
from jaxjd._core.records import Record, parameter, refuse_batch
from jaxjd._core.types import Numbers, Numeric
from jaxjd._numerics import elementwise, grouping
from jaxjd.engines.base import within_bounds
from jaxjd.engines.contour.method import Contour
from jaxjd.engines.contour.payoffs import CASH, DENSITY, Payoff
from jaxjd.models.base import Model, require_martingale

_DEFAULT = Contour()


class Point(Record):
    """Where a distribution is evaluated."""

    x: Numbers = parameter(Real, "Log of the price over the forward")
    maturity: Numbers = parameter(Positive, "Years")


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
    return _checked("densities", model, Point(x, maturity), method, DENSITY)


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
    return _checked("probabilities", model, Point(x, maturity), method, CASH)


@standard_promotion
def _checked(what: str, model: Model, point: Point, method: Contour, payoff: Payoff) -> Array:
    method.check_precision()
    value, ok = _invert(model, point, method, payoff)
    if not is_traced(value) and not np.asarray(ok).all():
        model.check()
        require_martingale(model)
        missed = (~np.asarray(ok)).sum()
        warn(
            f"{missed} of {ok.size} {what} may miss the tolerance. {method.remedy}", AccuracyWarning
        )
    return value


@jax.jit(static_argnames="payoff")
def _invert(model: Model, point: Point, method: Contour, payoff: Payoff) -> tuple[Array, Array]:
    refuse_batch(model)

    def rows(shared: tuple[Contour, Model], local: tuple[Array, Array]) -> tuple[Array, Array]:
        method, model = shared
        row = lambda t, x: tuple(method.integrate(model, t, x, -jnp.ones_like(x), payoff))  # noqa: E731
        return grouping.by_key(row, *local)

    safe = point.sanitised()
    value, error = elementwise.call(rows, (method, model.nan_if_invalid()), (safe.maturity, safe.x))
    if payoff is CASH:
        value, error = within_bounds(-value, error, 0.0, 1.0)
        scale = jnp.ones(())
    else:
        value, error = within_bounds(value, error, 0.0, jnp.inf)
        # A density is about one over the spread, where it is not peaked higher still.
        spread = jnp.sqrt(-8 * lax.stop_gradient(model).log_mgf(0.5, safe.maturity).real)
        scale = jnp.maximum(value, 100 / jnp.clip(spread, 1e-6, 1))
    known = point.valid() & jnp.isfinite(error)
    return jnp.where(known, value, jnp.nan), error <= method.tolerance(value, scale)
