"""Levenberg-Marquardt in a box, for least squares and for likelihoods.

Optimistix has no bounds, and evaluates residuals and their Jacobian apart. This takes both from one
pass, turns down a trial point that gives NaN, and learns the curvature that large residuals add.
"""

from collections.abc import Callable
from typing import Any, Generic, NamedTuple, Protocol, Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxjd._core.programs.compiling import cached_jit
from jaxjd._core.pytree import is_traced, namespace
from jaxjd._core.types import Floats
from jaxjd._numerics.fusion import row_by_row

_LONGEST_STEP = 1.5
_LONG_SEARCH = 50  # Steps.
_ROUNDING = 1e-11  # A relative change in the cost below this is within its noise.


Residuals = Callable[[Array], tuple[Array, Any]]


class Quadratic(Protocol):
    """A cost at the point z, with its gradient and a positive stand-in for its Hessian."""

    @property
    def z(self) -> Array: ...
    @property
    def cost(self) -> Array: ...
    @property
    def gradient(self) -> Array: ...
    @property
    def normal(self) -> Array: ...
    @property
    def steps(self) -> Array: ...

    def unexplained(self, old: Self) -> Array:
        """The change in the gradient since `old` that `normal` does not account for."""


At = TypeVar("At", bound=Quadratic)
State = TypeVar("State")


class Solution(NamedTuple):
    """Where a search ended."""

    z: Array
    residuals: Array
    jacobian: Array
    """Shape (parameters, residuals)."""
    details: Any
    """Whatever else the residual function returned there."""
    steps: Array

    @property
    def cost(self) -> Array:
        cost = self.residuals @ self.residuals / 2
        return namespace(cost).where(cost == cost, cost, np.inf)

    @property
    def gradient(self) -> Array:
        return self.jacobian @ self.residuals

    @property
    def normal(self) -> Array:
        jacobian = self.jacobian
        return row_by_row(jacobian, jacobian) if is_traced(jacobian) else jacobian @ jacobian.T

    def unexplained(self, old: "Solution") -> Array:
        return (self.jacobian - old.jacobian) @ self.residuals


def linearise(residuals: Residuals, z: Array, steps: Array | int = 0) -> Solution:
    """The residuals and their Jacobian at z."""
    along = lambda direction: jax.jvp(residuals, (z,), (direction,), has_aux=True)  # noqa: E731
    values, jacobian, details = jax.vmap(along, out_axes=(None, 0, None))(jnp.eye(len(z)))
    return Solution(z, values, jacobian, details, jnp.asarray(steps, int))


def solve_symmetric(matrix: Array, right: Array) -> tuple[Array, Array]:
    """matrix⁻¹ right, and whether the matrix is positive definite, by Gauss-Jordan elimination.

    At ten unknowns this beats a call to LAPACK, and spares loading it.
    """
    size = len(matrix)

    def eliminate(n: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        table, positive = state
        row = table[n] / table[n, n]
        cleared = table - table[:, n, None] * row
        return jnp.where(jnp.arange(size)[:, None] == n, row, cleared), positive & (table[n, n] > 0)

    start = jnp.column_stack([matrix, right]), jnp.asarray(True)
    table, positive = lax.fori_loop(0, size, eliminate, start)
    return table[:, size:].reshape(right.shape), positive


def is_free(at: Quadratic, lower: Floats, upper: Floats) -> Array:
    """Which coordinates are not pressed against a bound."""
    return ~(((at.z <= lower) & (at.gradient > 0)) | ((at.z >= upper) & (at.gradient < 0)))


def restricted(matrix: Array, free: Array) -> Array:
    """The matrix with the identity in the rows and columns that are not free."""
    return namespace((matrix, free)).where(free[:, None] & free, matrix, np.eye(len(free)))


def remaining_gain(at: Solution, lower: Array, upper: Array) -> Array:
    """The fall in cost that steps in single coordinates promise, at most of length 1.

    It is zero at a stationary point, whatever the scale of each coordinate.
    """
    xp, gradient = namespace((at, lower)), at.gradient
    slope, curvature = abs(gradient), xp.sum(at.jacobian**2, 1)
    room = xp.minimum(xp.where(gradient > 0, at.z - lower, upper - at.z), 1)
    step = xp.minimum(slope / xp.maximum(curvature, xp.finfo(slope.dtype).tiny), room)
    return xp.sum(step * (slope - curvature * step / 2))


class Search(NamedTuple, Generic[At]):
    """A search between two evaluations. The next is due at `trial`."""

    best: At
    trial: Array
    promised: Array  # The fall in cost at the trial, by Gauss-Newton and with the correction.
    damping: Array
    correction: Array  # An estimate of what the Hessian has beyond `normal`.
    corrected: Array  # Whether the step uses it.
    done: Array


def levenberg_marquardt(
    residuals: Residuals, start: Array, lower: Array, upper: Array, max_steps: Floats
) -> Solution:
    """Minimises |residuals(z)|² / 2 over lower ≤ z ≤ upper."""
    evaluate = jax.jit(lambda z, steps: linearise(residuals, z, steps))
    return lax.while_loop(
        lambda search: ~search.done,
        lambda search: advance(
            search, evaluate(search.trial, search.best.steps + 1), lower, upper, max_steps
        ),
        begin(evaluate.eval_shape(start, jnp.zeros((), int)), start),
    ).best


def on_host(
    evaluate: Callable[[State], Any],
    advance: Callable[[State, Any], State],
    state: State,
    is_done: Callable[[State], Any],
    ahead: bool = False,
) -> State:
    """The same loop in Python, so that `evaluate` can use programs that are compiled already.

    With `ahead`, the next turn is queued before this one's result is read, so the device never waits.
    """
    turn = lambda state: advance(state, evaluate(state))  # noqa: E731
    with jax.debug_nans(False):  # A wild trial gives NaN, and is turned down.
        state = turn(state)
        while True:
            queued = turn(state) if ahead else None
            if is_done(state):
                return state
            state = queued or turn(state)


def minimise(
    evaluate: Callable[[Array], At],
    at: At,
    lower: Floats,
    upper: Floats,
    max_steps: Floats,
    enough: float = 0.0,
) -> At:
    """`on_host`, from the evaluation `at`. It also stops once a step promises less than `enough`."""

    def at_trial(search: Search[At]) -> Any:
        new: Any = at if search.best.steps < 0 else evaluate(search.trial)
        return new._replace(steps=search.best.steps + 1)

    return on_host(
        at_trial,
        lambda search, new: jax.device_get(_advance(search, new, lower, upper, max_steps)),
        begin(at, at.z),
        lambda search: search.done or abs(search.promised).max() < enough,
    ).best


def begin(like: At, start: Floats) -> Search[At]:
    """The search before any evaluation. Only the shapes of `like` matter."""
    nothing = jax.tree.map(lambda x: np.zeros(x.shape, x.dtype), like)
    nothing = nothing._replace(steps=nothing.steps - 1)
    count, no = np.size(start), np.asarray(False)
    fields = start, np.ones(2), np.ones(()), np.zeros((count, count)), no, no
    return Search._make((nothing, *fields))


def advance(
    search: Search[At], new: At, lower: Floats, upper: Floats, max_steps: Floats
) -> Search[At]:
    """Takes in the evaluation at the trial, and picks the next trial."""
    old, first = search.best, search.best.steps < 0
    fall, promised = old.cost - new.cost, search.promised[search.corrected.astype(int)]
    within_noise = (promised < _ROUNDING * abs(old.cost)) & (fall > -_ROUNDING * abs(old.cost))
    usable = jnp.isfinite(new.cost) & jnp.isfinite(new.normal).all()
    accept = first | (usable & ((fall > 0) | within_noise))
    best = jax.tree.map(lambda a, b: jnp.where(accept, a, b), new, old)._replace(steps=new.steps)

    # Nielsen's rule for the damping, with a faster fall.
    gain = jnp.where(within_noise, 1.0, fall / promised)
    factor = jnp.where(accept, jnp.maximum(0.1, 1 - (2 * gain - 1) ** 3), 5.0)
    normal = best.normal
    damping = jnp.where(first, 1e-3 * jnp.diag(normal).max(), search.damping * factor)
    learn = accept & ~first
    correction = jnp.where(learn, _secant_update(search.correction, old, new), search.correction)
    misses = abs(search.promised - fall)
    slow = fall < 0.2 * abs(old.cost)
    # Within the noise, costs cannot say which curvature is better. The corrected one converges faster.
    corrected = (within_noise | (misses[1] < misses[0]) & slow) & ~first

    trial, corrected = _trial(best, normal, correction, corrected, damping, lower, upper)
    step = trial - best.z
    plain = -step @ (best.gradient + normal @ step / 2)
    promised = jnp.stack([plain, plain - step @ correction @ step / 2])
    # A long search creeps along directions that the data hardly determine. Their last digits are
    # not worth it, while a short search gets them in a step or two.
    negligible = jnp.where(best.steps > _LONG_SEARCH, 100 * _ROUNDING, 1e-19)
    flat = abs(promised).max() < negligible * abs(best.cost)
    resolution = jnp.sqrt(jnp.finfo(step.dtype).eps) / 10
    done = ~(abs(step).max() > resolution) | flat | (best.steps >= max_steps)
    return Search(best, trial, promised, damping, correction, corrected, done)


_advance = cached_jit(advance)


def _trial(
    at: Quadratic,
    normal: Array,
    correction: Array,
    corrected: Array,
    damping: Array,
    lower: Floats,
    upper: Floats,
) -> tuple[Array, Array]:
    """The next point, and whether the corrected curvature gave it.

    A coordinate that would leave the box is held on its wall, and the others are solved again.
    """

    def attempt(_: int, state: tuple[Array, ...]) -> tuple[Array, ...]:
        held, corrected, damping = state[1:]
        matrix = normal + jnp.where(corrected, correction, 0) + damping * jnp.eye(len(at.z))
        free = jnp.isnan(held)
        forced = jnp.where(free, 0, held - at.z)
        right = jnp.where(free, -at.gradient - matrix @ forced, forced)
        step, positive = solve_symmetric(restricted(matrix, free), right)
        step *= jnp.minimum(1, _LONGEST_STEP / abs(step).max())
        trial = jnp.clip(at.z + step, lower, upper)
        held = jnp.where(positive & free & (trial != at.z + step), trial, held)
        return trial, held, corrected & positive, damping

    held = jnp.where(is_free(at, lower, upper), jnp.nan, at.z)
    trial, _, corrected, _ = lax.fori_loop(0, 3, attempt, (at.z, held, corrected, damping))
    return trial, corrected


def _secant_update(correction: Array, old: At, new: At) -> Array:
    """The update of Dennis, Gay and Welsch (1981), with their rescaling."""
    step, change = new.z - old.z, new.gradient - old.gradient
    wanted = new.unexplained(old)
    held = abs(step @ correction @ step)
    correction *= jnp.where(held > abs(step @ wanted), abs(step @ wanted) / held, 1)
    miss, curvature = wanted - correction @ step, change @ step
    unit = change / curvature
    update = jnp.outer(miss, unit) + jnp.outer(unit, miss) - (miss @ step) * jnp.outer(unit, unit)
    return jnp.where(curvature > 0, correction + update, correction)
