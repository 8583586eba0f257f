"""The likelihood of a Lévy model's returns, by Fourier inversion, and its maximum."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxjd._core.programs.compiling import cached_jit
from jaxjd._core.types import Floats
from jaxjd._numerics import grouping, normal
from jaxjd._numerics import least_squares as lsq
from jaxjd._numerics.fusion import materialize
from jaxjd.calibration.coordinates import Coordinates
from jaxjd.engines.contour.method import Contour
from jaxjd.engines.contour.payoffs import DENSITY
from jaxjd.models.base import Model
from jaxjd.models.jump_diffusion import BlackScholes

_TAIL = 4  # Returns at each end that get their own contour in one round.
_MOST_ROUNDS = 64


class Likelihood(NamedTuple):
    """Minus the log likelihood at z, with its gradient and the sum of its scores' outer products."""

    z: Array
    cost: Array
    gradient: Array
    normal: Array
    steps: Array

    def unexplained(self, old: "Likelihood") -> Array:
        return self.gradient - old.gradient - self.normal @ (self.z - old.z)


def log_density(model: Model, x: Array, dt: Floats) -> Array:
    """At increasing x, or NaN where it is not known to four digits. Forward mode only.

    Two shared contours serve the bulk. Far out a density is below their rounding error, so from
    each end inward, points get contours through their own saddles until no more need one.
    """
    if isinstance(model, BlackScholes) and model.keeps_law:
        variance = model.sigma**2 * dt
        return (
            -((x + variance / 2) ** 2) / (2 * variance)
            - jnp.log(variance) / 2
            - normal.LOG_ROOT_TWO_PI
        )

    dt = jnp.asarray(dt)

    def along(method: Contour) -> Callable[[Array, Array], tuple[Array, ...]]:
        return lambda dt, x: tuple(method.integrate(model, dt, x, jnp.ones_like(x), DENSITY))

    value, error = materialize(grouping.by_key(along(Contour(1e-11, max_nodes=2048)), dt, x))
    depth = np.minimum(np.arange(len(x)), np.arange(len(x))[::-1])

    def unfinished(state: tuple[Array, Array, Array]) -> Array:
        done, value, error = state
        rough = (depth >= done) & (depth < done + _TAIL) & (error > 1e-7 * value)
        return rough.any() & (done < _MOST_ROUNDS * _TAIL)

    def refine(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        done, value, error = state
        ends = jnp.append(done + np.arange(_TAIL), len(x) - 1 - done - np.arange(_TAIL))
        far, far_error = materialize(along(Contour(relative=True, max_nodes=2048))(dt, x[ends]))
        slot = depth - done + _TAIL * (2 * np.arange(len(x)) >= len(x))
        better = (depth >= done) & (depth < done + _TAIL) & (far_error[slot] < error)
        return (
            done + _TAIL,
            jnp.where(better, far[slot], value),
            jnp.where(better, far_error[slot], error),
        )

    _, value, error = lax.while_loop(unfinished, refine, (jnp.zeros((), int), value, error))
    return jnp.log(jnp.where(error < 1e-4 * value, value, jnp.nan))


@cached_jit
def likelihood(
    point: Floats, box: Coordinates, returns: Floats, dt: Floats, unit: Floats
) -> Likelihood:
    """At the model's coordinates followed by the drift in `unit`s, for sorted returns."""

    def terms(point: Array) -> tuple[Array, Array]:
        logs = log_density(
            materialize(box.decode(point[:-1]).nan_if_invalid()),
            -point[-1] * unit * dt + returns,
            dt,
        )
        return logs, logs.sum()

    scores, total = jax.jacfwd(terms, has_aux=True)(point)
    return Likelihood(
        jnp.asarray(point), -total, -scores.sum(0), scores.T @ scores, jnp.zeros((), int)
    )


Evaluate = Callable[[np.ndarray], Likelihood]


def maximise(
    evaluate: Evaluate, at: Likelihood, lower: np.ndarray, upper: np.ndarray
) -> tuple[Likelihood, bool]:
    """The best point from `at` on, and whether under 0.01 of log likelihood is left to gain.

    The loop runs on the host, so that the search and the Hessian share one compiled likelihood.
    """
    best = lsq.minimise(lambda z: evaluate(np.asarray(z)), at, lower, upper, 300, enough=1e-7)
    free = np.asarray(lsq.is_free(best, lower, upper))
    slope, curvature = best.gradient[free], best.normal[free][:, free]
    return best, bool(slope @ np.linalg.pinv(curvature, hermitian=True) @ slope / 2 < 0.01)


def covariance(
    evaluate: Evaluate, point: np.ndarray, at: Likelihood, lower: np.ndarray, upper: np.ndarray
) -> tuple[np.ndarray, bool]:
    """The inverse of minus the Hessian off the bounds and True, or else of the scores' outer product.

    The Hessian is from central differences of the exact gradient, along directions in which the
    scores are uncorrelated. Steps of half a standard error also span the cusps that variance
    gamma's density puts at each return.
    """
    free = (point > lower) & (point < upper)
    scale = np.sqrt(np.diag(at.normal)[free]) + 1e-12
    sizes, axes = np.linalg.eigh(at.normal[free][:, free] / np.outer(scale, scale))
    steps = np.zeros((len(sizes), len(point)))
    steps[:, free] = (axes / np.sqrt(np.maximum(sizes, 1e-300))).T / scale / 2
    steps = steps[sizes > 1e-13]  # The rest move no density, as when weights are rescaled.
    room = np.minimum(np.minimum(point - lower, upper - point), 0.02)
    steps /= np.maximum(1, (abs(steps[:, free]) / room[free]).max(1, keepdims=True))
    changes = (
        np.array(
            [evaluate(point + step).gradient - evaluate(point - step).gradient for step in steps]
        )
        / 2
    )
    hessian = (changes @ steps.T + steps @ changes.T) / 2
    usable = bool(np.isfinite(hessian).all() and np.linalg.eigvalsh(hessian)[0] > 0)
    curvature = hessian if usable else steps @ at.normal @ steps.T
    return steps.T @ np.linalg.solve(curvature, steps), usable
