"""Monte Carlo pricing, in chunks of paths."""

from collections.abc import Iterator
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax, random

from jaxjd._core.domains import Domain, Real
from jaxjd._core.records import Limit, Numeric, as_real, parameter
from jaxjd._numerics import draws, elementwise, grouping
from jaxjd._numerics.undefined import without_derivative, without_second_derivative
from jaxjd.contracts.vanilla import Barrier, Contract, Digital, European, Gap, Lookback, Touch
from jaxjd.engines.base import Method, Valuation
from jaxjd.engines.monte_carlo import simulate as paths
from jaxjd.engines.monte_carlo.simulate import CHUNK
from jaxjd.market.curve import Market
from jaxjd.models.base import Model
from jaxjd.models.jump_diffusion import BlackScholes
from jaxjd.models.tempered_draws import Move


def _key_words(key: Any, name: str) -> Any:
    """The key's two words, which floats hold exactly."""
    is_words = getattr(key, "shape", ())[-1:] == (2,) and key.dtype in (np.uint32, np.float64)
    return as_real(key if is_words else random.bits(paths.as_key(key), (2,), np.uint32), name)


class MonteCarlo(Method):
    """The mean payoff over sampled paths. `error` is its standard error, without any bias from steps.

    A derivative that paths cannot give is NaN: see the methods page for which those are.
    """

    remedy: ClassVar[str] = "A path was not finite: use more steps"

    key: Numeric = parameter(Real, "A JAX random key", vector=True, convert=_key_words)
    paths: Numeric = parameter(Domain(2, 1e12, closed=True), "Number of paths", default=100_000)
    steps: Numeric = parameter(Domain(1, 1e7, closed=True), "Time steps to maturity", default=None)

    def supports(self, model: Model, contract: Contract, market: Market) -> bool:
        return paths.can_sample(model)

    def limits(self, model: Model, contract: Contract, market: Market) -> Iterator[Limit]:
        if isinstance(contract, Gap) and contract.periods is not None:
            text = "periods = {:g} differs from another option's, but MonteCarlo takes one number of them"
            yield Limit(contract.periods == contract.periods.max(), text, (contract.periods,))

    def value(self, model: Model, contract: Contract, market: Market) -> Valuation:
        smooth_model, rough = paths.split_by_smoothness(model)
        inputs = {name: x for record in (contract, market) for name, x, _ in record.numbers()}
        curves = market.unchecked_replace(**{name: None for name, _, _ in market.numbers()})
        smooth = _smooth_inputs(model, contract)
        if not isinstance(contract, European | Lookback):
            smooth_model, curves, rough = (
                *lax.stop_gradient((model, curves)),
                jax.tree.leaves((model, curves)),
            )
        local = {name: x if name in smooth else lax.stop_gradient(x) for name, x in inputs.items()}
        blank = jax.tree.map(lambda _: None, contract)

        def rows(
            shared: tuple[MonteCarlo, Model, Market], local: dict[str, Array]
        ) -> tuple[Array, Array]:
            method, model, curves = shared

            def row(maturity: Array, fields: dict[str, Array]) -> tuple[Array, Array]:
                options = blank.unchecked_replace(
                    **{n: x for n, x in fields.items() if hasattr(blank, n)}
                )
                scene = curves.unchecked_replace(
                    **{n: x for n, x in fields.items() if hasattr(curves, n)}
                )
                return method.estimate(model, options.unchecked_replace(maturity=maturity), scene)

            return grouping.by_key(row, local["maturity"], local, whole_rows=True)

        price, error = elementwise.call(
            rows, (lax.stop_gradient(self), smooth_model, curves), local
        )
        price += sum(without_derivative(x).sum() for x in rough)
        price += sum(without_second_derivative(x).sum() for x in jax.tree.leaves((model, curves)))
        price += sum(
            (without_second_derivative if n in smooth else without_derivative)(x)
            for n, x in inputs.items()
        )
        return Valuation(price, error, jnp.isfinite(error))

    def estimate(self, model: Model, contract: Contract, market: Market) -> tuple[Array, Array]:
        """The mean and its standard error, for a vector of options of one maturity."""
        key, count = random.wrap_key_data(self.key.astype(jnp.uint32)), jnp.floor(self.paths)
        steps = self._steps(model, contract)

        def add_chunk(n: Array, sums: Array) -> Array:
            payoffs = _payoffs(model, contract, market, random.fold_in(key, n), steps)
            return sums + (n * CHUNK + jnp.arange(CHUNK) < count).astype(float) @ jnp.stack(
                [payoffs, payoffs**2]
            )

        empty = jnp.zeros((2, *market.spot.shape))
        mean, square = (
            lax.fori_loop(0, jnp.ceil(count / CHUNK).astype(int), add_chunk, empty) / count
        )
        return mean, lax.stop_gradient(jnp.sqrt(jnp.maximum(square - mean**2, 0) / (count - 1)))

    def _steps(self, model: Model, contract: Contract) -> Array:
        """One where that is exact, and a whole number to each of a gap option's periods."""
        periods = contract.periods if isinstance(contract, Gap) else None
        terminal = isinstance(contract, European | Digital) or periods is not None
        if self.steps is not None:
            steps = jnp.floor(self.steps)
        elif (model.is_levy and terminal) or (
            isinstance(model, BlackScholes) and not isinstance(contract, Gap)
        ):
            steps = jnp.ones(())
        else:
            steps = 2 * jnp.ceil(jnp.maximum((32 if terminal else 64) * contract.maturity, 32))
        return lax.stop_gradient(
            steps if periods is None else periods[0] * jnp.ceil(steps / periods[0])
        )


def _smooth_inputs(model: Model, contract: Contract) -> set[str]:
    """The fields in which each path's payoff is continuous, so that its slope is unbiased."""
    if isinstance(contract, European | Lookback):
        return {
            "spot",
            "strike",
            "extreme",
            "rate",
            "dividend",
            *["maturity"] * isinstance(model, BlackScholes),
        }
    return (
        {"spot", "strike", "floor"}
        if isinstance(contract, Gap)
        else {"strike"}
        if isinstance(contract, Barrier)
        else set()
    )


def _payoffs(model: Model, contract: Any, market: Market, key: Array, steps: Array) -> Array:
    """Discounted payoffs, with a row for each path and a column for each option."""
    dt, shape = contract.maturity / steps, (CHUNK, len(market.spot))

    def advance(n: Array, carry: tuple[Any, ...]) -> tuple[Any, ...]:
        state, x, memory = carry
        first, second = random.split(random.fold_in(key, n))
        state, move = paths.step(
            model, state, first, dt, CHUNK, lax.stop_gradient(contract.maturity), n % 2 == 1
        )
        move = Move(*(jnp.broadcast_to(part, CHUNK)[:, None] for part in move))
        drifts = [jnp.log(market.forward(t) / market.spot) for t in (n * dt, (n + 1) * dt)]
        start, end = x + drifts[0], x + move.continuous + move.jump + drifts[1]
        if isinstance(contract, Gap):
            memory = _watch_gap(contract, market, memory, end, move, n + 1, steps)
        elif not isinstance(contract, European | Digital):
            c = contract.side(market.spot)
            memory = jnp.maximum(
                memory,
                _farthest(c * start, c * end, c * move.jump, move.variance, second, n % 2 == 1),
            )
        return state, x + move.continuous + move.jump, memory

    zeros = jnp.zeros(shape)
    memory = (zeros, zeros, zeros == 0) if isinstance(contract, Gap) else zeros
    start = (paths.initial_state(model, CHUNK), jnp.zeros((CHUNK, 1)), memory)
    _, x, memory = lax.fori_loop(0, steps.astype(int), advance, start)
    if isinstance(contract, Gap):
        return memory[0]
    final, discount = (
        market.forward(contract.maturity) * jnp.exp(x),
        market.discount(contract.maturity),
    )
    if isinstance(contract, European | Digital):
        return discount * contract.payoff(final)
    extreme = market.spot * jnp.exp(contract.side(market.spot) * memory)
    if isinstance(contract, Touch):
        return (contract.side(market.spot) * (extreme - contract.barrier) >= 0) * 1.0
    return discount * contract.path_payoff(final, extreme)


def _farthest(
    start: Array, end: Array, jump: Array, variance: Array, key: Array, jumps_first: Array
) -> Array:
    """A draw of the step's highest point, from the Brownian bridge over its continuous part."""
    a, b = start + jumps_first * jump, end - ~jumps_first * jump
    spread = (b - a) ** 2 - 2 * variance * jnp.log(draws.uniform(key, CHUNK))[:, None]
    return jnp.maximum((a + b + jnp.sqrt(spread + 1e-300)) / 2, end)


def _watch_gap(
    contract: Gap,
    market: Market,
    memory: tuple[Array, ...],
    level: Array,
    move: Move,
    done: Array,
    steps: Array,
) -> tuple[Array, ...]:
    """Updates what has been paid, the level at the period's start, and whether the option lives."""
    paid, opening, alive = memory
    if contract.periods is None:  # In the limit only a jump can be a gap.
        closes, gross, when = jnp.asarray(True), jnp.exp(move.jump), done - 0.5
    else:
        closes, gross, when = (
            done % (steps / contract.periods[0]) == 0,
            jnp.exp(level - opening),
            done,
        )
    hit = closes & alive & (gross <= contract.trigger)
    amount = jnp.maximum(contract.strike - jnp.maximum(market.spot * gross, contract.floor), 0)
    paid += hit * amount * market.discount(contract.maturity * when / steps)
    return paid, jnp.where(closes, level, opening), alive & ~hit
