"""A contract's `on_date` along sampled paths.

The hook runs backward, from values that a path cannot know. But about an estimate of those values it
is affine, and that part can run forward, as weights on the contract's states. With no choice to make
this is exact for any estimate. A choice needs a good one, which comes from Longstaff and Schwartz's
(2001) regression on paths of its own. No rule beats the best one, so its value is then biased low.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxjd._numerics import adjoint, linear
from jaxjd._numerics.fusion import add_up
from jaxjd.contracts.base import Contract
from jaxjd.contracts.observations import Date, Occasion, Values
from jaxjd.contracts.one_path import OnDate, like
from jaxjd.engines.monte_carlo.paths import Chunk, Inputs
from jaxjd.engines.monte_carlo.skeleton import CHUNK
from jaxjd.engines.monte_carlo.walking import Walk
from jaxjd.models.steps import State

MOST_DATES = 256  # Of more dates than this, the regression sees every second or third.


def hook_of(contract: Contract) -> OnDate | None:
    """Its `on_date`, unless it also says what it remembers. Early exercise is the choice of its payoff."""

    def exercise(date: Date, held: Values) -> Array:
        now = contract.payoff(date.price)
        return now if date.is_last else jnp.where(now > 0, date.best(now, held), held)

    if _takes_its_payoff(contract):
        return exercise
    return (
        contract.on_date if contract.offers("on_date") and not contract.offers("remember") else None
    )


def _takes_its_payoff(contract: Contract) -> bool:
    """A user's subclass of a Bermudan may choose something else."""
    return contract.is_exercisable and (contract.keeps_payoff or not contract.offers("on_date"))


def has_choice(contract: Contract) -> bool:
    """Whether its hook's slope in the values held depends on them. `vmap` can tell, with no numbers."""
    if _takes_its_payoff(contract) or hook_of(contract) is None:
        return _takes_its_payoff(contract)

    def slope_for_any_held(contract: Contract) -> Values:
        date = _some_date(contract)
        price = date.price
        final = like(contract.on_date(date._replace(is_last=True), 0.0), price)

        def slope(shift: Array) -> Values:
            held = jax.tree.map(lambda x: x + shift, final)
            return jax.jvp(
                lambda held: like(contract.on_date(date, held), price), (held,), (final,)
            )[1]

        return jax.vmap(slope, out_axes=None)(jnp.zeros(2))

    try:
        jax.eval_shape(slope_for_any_held, contract)
    except ValueError:
        return True
    return False


def _some_date(contract: Contract) -> Date:
    fields = (x for _, x, spec in contract.numbers() if not spec.vector)
    price, zero = jnp.ones(jnp.broadcast_shapes(*map(jnp.shape, fields))), jnp.zeros(())
    return Occasion(zero, jnp.zeros((), int), False, zero == 0).at(price)


def compares_by_itself(contract: Contract) -> bool:
    """Whether a user's hook may jump somewhere that it does not show by `above` and `below`."""
    if contract.keeps_payoff or "path" in contract.continuous_in:
        return False
    # It needs jax.extend, which may change between releases. No built-in contract should.
    from jaxjd.engines.backward.comparisons import Declared

    def has_own_steps(contract: Contract) -> None:
        hook, date = Declared(hook_of(contract)), _some_date(contract)  # type: ignore[arg-type]
        hook(date, like(hook(date._replace(is_last=True), 0.0), date.price))
        found.append(hook.hides_a_step or hook.compares)

    found: list[bool] = []
    jax.eval_shape(has_own_steps, contract)
    return found[0]


class Policy(NamedTuple):
    """Estimates of the values held on each date, as coefficients of `_basis`."""

    coefficients: Values
    """Of shape (dates, options, terms) for each state, with those that are due first."""
    stride: Array
    scales: tuple[Array, ...]
    """The sizes of x and of each variance."""

    def held(self, turn: Array, x: Array, variances: State) -> Values:
        basis = _basis(x, variances, self.scales)
        return jax.tree.map(lambda c: basis @ c[turn // self.stride].T, self.coefficients)


def _basis(x: Array, variances: State, scales: tuple[Array, ...]) -> Array:
    y = jnp.clip(x / scales[0], -8, 8)
    columns = [y**n for n in range(5)]
    for v, scale in zip(variances, scales[1:], strict=True):
        vol = jnp.sqrt(v / scale)
        columns += [vol, vol * y, vol * y**2, vol**2]
    return jnp.stack(columns, 1)


def _dot(one: Values, other: Values) -> Array:
    return add_up(jax.tree.leaves(jax.tree.map(jnp.multiply, one, other)))


def _date(paths: Chunk, occasion: Occasion, x: Array) -> Date:
    return occasion.at(paths.price(occasion.time, x))


def _final(on_date: OnDate, paths: Chunk, x: Array) -> Values:
    date = _date(paths, paths.inputs.schedule.last_occasion, x)
    return like(on_date(date, 0.0), date.price)


def _before(paths: Chunk, n: Array, walk: Walk) -> Walk:
    """At date n. One that is due is today."""
    return lax.cond(n < 0, lambda: walk, lambda: paths.through(n, walk, remembers=False))


def learn(on_date: OnDate, paths: Chunk) -> Policy:
    (model, contract, market), schedule = paths.inputs, paths.inputs.schedule
    dates = schedule.due + schedule.before_maturity
    stride = dates // MOST_DATES + 1

    def record(
        turn: Array, found: tuple[Walk, tuple[Array, State]]
    ) -> tuple[Walk, tuple[Array, State]]:
        walk = _before(paths, turn - schedule.due, found[0])
        row = jnp.where(turn < dates, turn // stride, MOST_DATES)
        now = walk.x, model.variances(walk.state)
        return walk, jax.tree.map(lambda past, x: past.at[row].set(x, mode="drop"), found[1], now)

    first = paths.begin(())
    empty = jax.tree.map(
        lambda x: jnp.zeros((MOST_DATES, CHUNK)), (first.x, model.variances(first.state))
    )
    last, history = lax.fori_loop(0, dates + 1, record, (first, empty))
    sizes = jnp.maximum(last.x, -3).std(), *(v.mean() for v in model.variances(last.state))
    scales, rows = tuple(size + 1e-8 for size in sizes), -(-dates // stride)

    def regress(back: Array, found: tuple[Values, Values]) -> tuple[Values, Values]:
        """From what each path goes on to earn, in today's money, to the same a date sooner."""
        row = rows - 1 - back
        x, variances = jax.tree.map(lambda past: past[row], history)
        occasion = schedule.occasion(jnp.minimum((row + 1) * stride, dates) - 1 - schedule.due)
        date, basis, discount = (
            _date(paths, occasion, x),
            _basis(x, variances, scales),
            market.discount(occasion.time),
        )
        earned = jax.tree.map(lambda value: value / discount, found[0])
        counts = (
            1.0 * (contract.payoff(date.price) > 0)
            if _takes_its_payoff(contract)
            else jnp.ones_like(date.price)
        )
        normal = jnp.einsum("po,pi,pj->oij", counts, basis, basis)
        normal += 1e-8 * np.eye(basis.shape[1]) * (normal + 1)
        fitted = jax.tree.map(lambda y: linear.solve(normal, (counts * y).T @ basis), earned)
        estimate = jax.tree.map(lambda c: basis @ c.T, fitted)
        surprise = jax.tree.map(jnp.subtract, earned, estimate)
        values, slopes = jax.jvp(
            lambda held: like(on_date(date, held), date.price), (estimate,), (surprise,)
        )
        return (
            jax.tree.map(lambda value, slope: discount * (value + slope), values, slopes),
            jax.tree.map(lambda table, c: table.at[row].set(c), found[1], fitted),
        )

    final = jax.tree.map(
        lambda x: market.discount(contract.maturity) * x, _final(on_date, paths, last.x)
    )
    shape = (
        MOST_DATES,
        len(market.spot),
        _basis(first.x, model.variances(first.state), scales).shape[1],
    )
    empty = jax.tree.map(lambda _: jnp.zeros(shape), final)
    return Policy(lax.fori_loop(0, rows, regress, (final, empty))[1], stride, scales)


class Follower(NamedTuple):
    """What each path has been paid, in today's money, and how much it holds of each state."""

    paid: Array
    weights: Values

    @classmethod
    def today(cls, on_date: OnDate, paths: Chunk, policy: Policy | None) -> "Follower":
        """After the dates that are due."""
        schedule, walk = paths.inputs.schedule, paths.begin(())
        states, tree = jax.tree.flatten(_final(on_date, paths, walk.x))
        weights = jax.tree.unflatten(tree, [jnp.full_like(x, n == 0) for n, x in enumerate(states)])
        first = cls(jnp.zeros_like(states[0]), weights)
        if schedule.unmoved is None:
            return first
        due = lambda n, x: x.after(on_date, paths, policy, n, walk)  # noqa: E731
        return adjoint.loop(-schedule.due, 0, due, first, slots=3)

    def after(
        self, on_date: OnDate, paths: Chunk, policy: Policy | None, n: Array, walk: Walk
    ) -> "Follower":
        """After date n, which the paths have reached."""
        (model, _, market), schedule = paths.inputs, paths.inputs.schedule
        date = _date(paths, schedule.occasion(n), walk.x)
        estimate = jax.tree.map(jnp.zeros_like, self.weights)
        if policy is not None:
            # A derivative leaves each choice as it is. At the best one that changes nothing.
            seen = lax.stop_gradient((walk.x, model.variances(walk.state)))
            estimate = policy.held(n + schedule.due, *seen)
        values, transposed = jax.vjp(lambda held: like(on_date(date, held), date.price), estimate)
        (weights,) = transposed(self.weights)
        now = _dot(self.weights, values) - _dot(weights, estimate)
        return Follower(self.paid + market.discount(date.time) * now, weights)

    def settled(self, on_date: OnDate, paths: Chunk, walk: Walk) -> Array:
        inputs: Inputs = paths.inputs
        final = _dot(self.weights, _final(on_date, paths, walk.x))
        return self.paid + inputs.market.discount(inputs.contract.maturity) * final
