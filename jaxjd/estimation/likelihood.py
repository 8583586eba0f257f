"""The likelihood of a Lévy model's returns, by Fourier inversion, and its maximum."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxjd._core.compiling import kept
from jaxjd._core.records import Numeric
from jaxjd._numerics import grouping, normal
from jaxjd._numerics.fusion import once
from jaxjd.calibration.coordinates import Coordinates
from jaxjd.engines.contour.method import Contour
from jaxjd.engines.contour.payoffs import DENSITY
from jaxjd.models.base import Model
from jaxjd.models.jump_diffusion import BlackScholes

_TAIL = 4  # Returns at each end that get their own contour in one round.
_MOST_ROUNDS = 64


class Likelihood(NamedTuple):
    """The log likelihood at a point, its gradient, and the sum of its scores' outer products."""

    value: float
    gradient: np.ndarray
    information: np.ndarray


def log_density(model: Model, x: Array, dt: Array) -> Array:
    """At increasing x, or NaN where it is not known to four digits. Forward mode only.

    Two shared contours serve the bulk. Far out a density is below their rounding error, so from
    each end inward, points get contours through their own saddles until no more need one.
    """
    if isinstance(model, BlackScholes):
        variance = model.sigma**2 * dt
        return (
            -((x + variance / 2) ** 2) / (2 * variance)
            - jnp.log(variance) / 2
            - normal.LOG_ROOT_TWO_PI
        )

    def along(method: Contour) -> Callable[[Array, Array], tuple[Array, ...]]:
        return lambda dt, x: tuple(method.integrate(model, dt, x, jnp.ones_like(x), DENSITY))

    value, error = once(grouping.by_key(along(Contour(1e-11, max_nodes=2048)), dt, x))
    depth = np.minimum(np.arange(len(x)), np.arange(len(x))[::-1])

    def unfinished(state: tuple[Array, Array, Array]) -> Array:
        done, value, error = state
        rough = (depth >= done) & (depth < done + _TAIL) & (error > 1e-7 * value)
        return rough.any() & (done < _MOST_ROUNDS * _TAIL)

    def refine(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        done, value, error = state
        ends = jnp.append(done + np.arange(_TAIL), len(x) - 1 - done - np.arange(_TAIL))
        far, far_error = once(along(Contour(relative=True, max_nodes=2048))(dt, x[ends]))
        slot = depth - done + _TAIL * (2 * np.arange(len(x)) >= len(x))
        better = (depth >= done) & (depth < done + _TAIL) & (far_error[slot] < error)
        return (
            done + _TAIL,
            jnp.where(better, far[slot], value),
            jnp.where(better, far_error[slot], error),
        )

    _, value, error = lax.while_loop(unfinished, refine, (jnp.zeros((), int), value, error))
    return jnp.log(jnp.where(error < 1e-4 * value, value, jnp.nan))


@kept
def likelihood(
    point: Numeric, box: Coordinates, returns: Numeric, dt: Numeric, unit: Numeric
) -> tuple[Array, Array, Array]:
    """At the model's coordinates followed by the drift in `unit`s, for sorted returns."""

    def terms(point: Array) -> tuple[Array, Array]:
        logs = log_density(
            once(box.decode(point[:-1]).poisoned()), returns - point[-1] * unit * dt, dt
        )
        return logs, logs.sum()

    scores, total = jax.jacfwd(terms, has_aux=True)(point)
    return total, scores.sum(0), scores.T @ scores


Evaluate = Callable[[np.ndarray], Likelihood]


def maximise(
    evaluate: Evaluate, point: np.ndarray, at: Likelihood, lower: np.ndarray, upper: np.ndarray
) -> tuple[np.ndarray, Likelihood, bool]:
    """Damped quasi-Newton ascent in a box. The curvature starts as the scores' outer product.

    Returns the best point, its likelihood, and whether under 0.01 of log likelihood is left to gain.
    """
    curvature, damping = at.information, 1e-3
    for _ in range(300):
        free = ~(((point <= lower) & (at.gradient < 0)) | ((point >= upper) & (at.gradient > 0)))
        step, block = np.zeros_like(point), curvature[free][:, free]
        step[free] = np.linalg.solve(
            block + damping * np.diag(np.diag(block) + 1e-3), at.gradient[free]
        )
        trial = np.clip(point + step / max(1, abs(step).max()), lower, upper)
        if at.gradient @ step < 1e-6:
            break
        new = evaluate(trial)
        if not (new.value > at.value and np.isfinite(new.information).all()):
            damping = max(10 * damping, 1e-5)
            continue
        step, change = trial - point, at.gradient - new.gradient
        if new.value - at.value > 2 or step @ change <= 0:
            curvature = new.information
        else:  # Near the top, BFGS learns how the Hessian differs from the outer product.
            pull = curvature @ step
            curvature = (
                curvature
                + np.outer(change, change) / (step @ change)
                - np.outer(pull, pull) / (step @ pull)
            )
        point, at, damping = trial, new, max(damping / 10, 1e-10)
    left = (
        at.gradient[free]
        @ np.linalg.pinv(at.information[free][:, free], hermitian=True)
        @ at.gradient[free]
        / 2
    )
    return point, at, bool(left < 0.01)


def covariance(
    evaluate: Evaluate, point: np.ndarray, at: Likelihood, lower: np.ndarray, upper: np.ndarray
) -> tuple[np.ndarray, bool]:
    """The inverse of minus the Hessian off the bounds and True, or else of the scores' outer product.

    The Hessian is from central differences of the exact gradient, along directions in which the
    scores are uncorrelated. Steps of half a standard error also span the cusps that variance
    gamma's density puts at each return.
    """
    free = (point > lower) & (point < upper)
    scale = np.sqrt(np.diag(at.information)[free]) + 1e-12
    sizes, axes = np.linalg.eigh(at.information[free][:, free] / np.outer(scale, scale))
    steps = np.zeros((len(sizes), len(point)))
    steps[:, free] = (axes / np.sqrt(np.maximum(sizes, 1e-300))).T / scale / 2
    steps = steps[sizes > 1e-13]  # The rest move no density, as when weights are rescaled.
    room = np.minimum(np.minimum(point - lower, upper - point), 0.02)
    steps /= np.maximum(1, (abs(steps[:, free]) / room[free]).max(1, keepdims=True))
    changes = (
        np.array(
            [evaluate(point - step).gradient - evaluate(point + step).gradient for step in steps]
        )
        / 2
    )
    hessian = (changes @ steps.T + steps @ changes.T) / 2
    usable = bool(np.isfinite(hessian).all() and np.linalg.eigvalsh(hessian)[0] > 0)
    curvature = hessian if usable else steps @ at.information @ steps.T
    return steps.T @ np.linalg.solve(curvature, steps), usable
