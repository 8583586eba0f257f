"""The expected sum of squared log returns."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxjd._numerics import adjoint
from jaxjd._numerics.quadrature import tanh_sinh
from jaxjd.contracts.base import Contract
from jaxjd.market.market import Market, log_growth
from jaxjd.models.base import Model

_ROOTS = np.exp(1j * np.pi * (np.arange(16) + 0.5) / 16)


def expected(model: Model, contract: Contract, market: Market) -> tuple[Array, Array]:
    """With its error. Cumulants come from Cauchy's formula, on a circle well inside the strip."""
    schedule, maturity = contract.schedule(), contract.maturity
    lower, upper = lax.stop_gradient(model).strip(lax.stop_gradient(maturity))
    radius = jnp.minimum(jnp.minimum(-lower, upper) / 5, 0.5)

    def log_mgf(start: Array, end: Array) -> Array:
        """Of the return between two times."""
        s, state = radius * _ROOTS, model.initial_state()
        late, loadings = model.transition(s, (0 * s,) * len(state), start, end)
        early, loadings = model.transition(0 * s, loadings, jnp.zeros(()), start)
        return early + late + sum(w * v for w, v in zip(loadings, state, strict=True))

    def cumulants(values: Array) -> tuple[Array, Array, Array]:
        """The first two, and the last coefficient of the series, which bounds their error."""
        mean, half_variance, last = (values @ _ROOTS[:, None] ** -np.array([1, 2, 24])).real / len(
            _ROOTS
        )
        return mean / radius, 2 * half_variance / radius**2, 2 * abs(last) / radius**2

    if schedule is not None:

        def add(n: Array, sums: tuple[Array, Array]) -> tuple[Array, Array]:
            start, end = schedule.time(n - 1), schedule.time(n)
            mean, variance, error = cumulants(log_mgf(start, end))
            mean += log_growth(market, end) - log_growth(market, start)
            return sums[0] + variance + mean**2, sums[1] + error

        return adjoint.loop(0, schedule.count, add, (jnp.zeros_like(market.spot), jnp.zeros(())))

    def rate(time: Array) -> tuple[Array, Array]:
        return cumulants(jax.jvp(lambda end: log_mgf(time, end), (time,), (jnp.ones(()),))[1])[1:]

    # A rate can settle quickly after a switch of parameters, so the rule crowds the ends.
    edges = jnp.minimum(
        jnp.concatenate([jnp.zeros(1), model.switch_times, maturity[None]]), maturity
    )
    x, _, weights = tanh_sinh(91, 3.0)
    lengths = jnp.diff(edges)[:, None]
    rates, errors = jax.vmap(jax.vmap(rate))(edges[:-1, None] + lengths * x)
    terms = (lengths * rates * weights).sum(0)
    return terms.sum(), (lengths * errors * weights).sum() + abs(
        terms @ (-1.0) ** np.arange(len(x))
    )
