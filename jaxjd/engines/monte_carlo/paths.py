"""Shows a contract a chunk of paths, from one of its dates to the next."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax, random

from jaxjd._core.pytree import depth, is_own_class
from jaxjd._core.types import Floats
from jaxjd._numerics import adjoint, draws
from jaxjd._numerics.elementary import root
from jaxjd._numerics.fusion import materialize
from jaxjd.contracts.base import Contract, dates_of
from jaxjd.contracts.observations import Memory, Step, to_a_date
from jaxjd.contracts.schedule import Schedule
from jaxjd.engines.backward import leverage
from jaxjd.engines.monte_carlo.skeleton import Skeleton
from jaxjd.engines.monte_carlo.smoothing import Payer
from jaxjd.engines.monte_carlo.walking import Clock, Noise, Stretch, Walk, Walker, Watcher, switches
from jaxjd.market.market import Market, log_growth
from jaxjd.models.base import Model
from jaxjd.models.steps import Move

ANY_TIME = 64.0  # Dates that stand in for exercise at any time.


class Inputs(NamedTuple):
    """A row of options that share their dates. The spot has an entry for each."""

    model: Model
    contract: Contract
    market: Market

    @property
    def schedule(self) -> Schedule:
        """The times at which every path stops. The last period ends at maturity."""
        contract = self.contract
        if contract.is_exercisable and contract.schedule() is None:
            return Schedule(jnp.asarray(ANY_TIME), contract.maturity)
        return dates_of(contract)

    def solved(self) -> "Inputs":
        """With a model that has a `step`."""
        return self._replace(model=leverage.solved(self.model, self.contract.maturity))

    def per_option(self) -> list[Array]:
        """The fields that have an entry for each option."""
        fields = (*self.contract.numbers(), *self.market.numbers())
        return [x for _, x, spec in fields if x.ndim and not spec.vector]

    def with_options(self, change: Callable[[Array], Array]) -> "Inputs":
        """With `change` made to each of those."""

        def changed(record: Any) -> Any:
            own = {n: change(x) for n, x, spec in record.numbers() if x.ndim and not spec.vector}
            return record.unchecked_replace(**own)

        return Inputs(self.model, changed(self.contract), changed(self.market))


class Steps(NamedTuple):
    """How many steps each period takes. It stays put when an input is moved for a Greek."""

    schedule: Schedule
    a_year: Array
    """Of the `clock`."""
    clock: Clock

    @property
    def periods(self) -> Array:
        return self.schedule.before_maturity + 1

    def in_period(self, n: Array) -> Array:
        years = self.clock.span(self.schedule.time(n - 1), self.schedule.time(n))
        return jnp.maximum(jnp.ceil(years * self.a_year - 1e-9), 1).astype(int)

    @property
    def total(self) -> Array:
        return lax.fori_loop(0, self.periods, lambda n, total: total + self.in_period(n), 0)


class Chunk(NamedTuple):
    """So many paths as are in memory at once."""

    inputs: Inputs
    steps: Steps
    skeleton: Skeleton
    key: Array
    least_jumps: float
    """As in `Tick`. With 0, every path has the same weight."""
    payer: Payer | None = None
    """What is shown the paths, if not the contract itself."""

    @property
    def size(self) -> int:
        return self.skeleton.sums.shape[-1]

    @property
    def _walker(self) -> Walker:
        model, contract, market = self.inputs
        horizon = self.steps.schedule.maturity
        return Walker(model, market, contract.maturity, horizon, self.size, self.least_jumps)

    def begin(self, memory: Memory) -> Walk:
        shape = self.size, len(self.inputs.market.spot)
        memory = jax.tree.map(lambda x: jnp.broadcast_to(x, shape), memory)
        return self._walker.begin(jnp.zeros_like(self.skeleton.sums[0]), memory)

    def price(self, time: Array, x: Array) -> Array:
        """With a row for each path and a column for each option."""
        return self.inputs.market.price_at(time, self.inputs.contract.maturity, x[:, None])

    def through(self, n: Array, walk: Walk, remembers: bool) -> Walk:
        """To the end of period n. If the contract `remembers`, it is shown what it watches."""
        (model, contract, market), schedule = self.inputs, self.inputs.schedule
        start, end, count = schedule.time(n - 1), schedule.time(n), self.steps.in_period(n)
        is_date = (n < schedule.count) & (contract.schedule() is not None)
        watches = contract.between_dates != "nothing"
        # The package's own contracts are known to skip the steps between their dates.
        sees_steps = remembers and (watches or not contract.keeps_payoff)
        # The bridge between two steps needs one drift, so a step is cut where a curve bends, a
        # dividend is paid, or the model switches.
        knots = jnp.append(switches(model), market.events if watches else jnp.zeros(0))
        knots = knots[:0] if model.has_exact_steps and not watches else knots

        def noise(_: Array, walk: Walk) -> Noise:
            first, second = random.split(random.fold_in(self.key, walk.taken))
            return Noise(second, *self.skeleton.draw(first, walk.taken, walk.rest))

        def remember(memory: Memory, stretch: Stretch) -> Memory:
            return self._shown(memory, stretch, is_date & stretch.is_last) if sees_steps else memory

        later = self._walker.across(walk, start, end, count, noise, Watcher(knots, remember))
        if sees_steps or not remembers:
            return later
        move = Move(later.x - walk.x, jnp.zeros(self.size), jnp.zeros(self.size))
        whole = Stretch(start, end, walk.x, move, jnp.asarray(False), jnp.asarray(True), self.key)
        return later._replace(memory=self._shown(walk.memory, whole, is_date))

    def _shown(self, memory: Memory, stretch: Stretch, on_date: Array) -> Memory:
        (_, contract, market), (now, then, start_x, move, jumps_first, _, key) = (
            self.inputs,
            stretch,
        )
        continuous, variance, jump, skew = (
            jnp.broadcast_to(x, self.size)[:, None] for x in materialize(move[:4])
        )
        x, variation = start_x[:, None] + continuous + jump, variance + jump**2
        previous, price = self.price(now, start_x), self.price(then, x[:, 0])
        if market.cash_dividends is None:  # In units of the spot, the logs are known already.
            unit, start = market.spot, start_x[:, None] + log_growth(market, now)
            end = last = x + log_growth(market, then)
        else:  # Only part of the price moves, and a dividend is a jump.
            unit, before = jnp.ones(()), market.price_at(then, contract.maturity, x, ex=False)
            moving = 1 - market.escrow(then, contract.maturity) / before
            variance, skew = variance * moving**2, skew * moving**3
            start, end, last = jnp.log(previous), jnp.log(before), jnp.log(price)

        def farthest(side: Floats) -> Array:
            """A draw from the Brownian bridge over the step's continuous part.

            The variance changes on the way to the extreme, and the bridge takes its mean along that
            way. This is Baldi's (1995) correction, without which the bias goes as the step.
            """
            a, b = side * (start + jumps_first * jump), side * (end - ~jumps_first * jump)
            up, down = materialize(draws.exponentials(key, (2, self.size, 1)))
            depth = jnp.where(side > 0, up, down) / 2
            lean = side * depth * skew / (4 * variance + 1e-100)
            beyond = lean + root(lean**2 + (b - a) ** 2 / 4 + depth * variance)
            furthest = jnp.maximum(jnp.maximum(a, b), jnp.maximum(side * end, side * last))
            return unit * materialize(jnp.exp(side * jnp.maximum((a + b) / 2 + beyond, furthest)))

        discounts = market.discount(then), market.discount((now + then) / 2)
        seen = Step(
            market.spot,
            price,
            previous,
            jnp.exp(jump),
            *discounts,
            on_date,
            farthest,
            then,
            variation,
        )
        return jax.tree.map(
            lambda new, old: jnp.broadcast_to(new, old.shape),
            (self.payer or contract).remember(memory, seen),
            memory,
        )


def memory_today(contract: Contract, spot: Array) -> Memory:
    """After the dates that are due, which see the spot. The package's own contracts count those."""
    memory, schedule = contract.first_memory(spot), contract.schedule()
    own = is_own_class(type(contract).__mro__[depth(type(contract), "first_memory")])
    if own or schedule is None or schedule.unmoved is None:
        return memory
    step = to_a_date(spot, spot[None], spot[None], 0.0, jnp.ones(()))

    def as_paths(memory: Memory) -> Memory:
        return jax.tree.map(lambda x: jnp.broadcast_to(x, (1, len(spot))), memory)

    return adjoint.loop(
        0, schedule.due, lambda _, x: as_paths(contract.remember(x, step)), as_paths(memory)
    )
