"""`exercise_boundary`."""

import jax.numpy as jnp
from jax import Array, lax

from jaxjd._core.devices import on_inputs_device
from jaxjd._core.domains import NonNegative
from jaxjd._core.programs.compiling import cached_jit
from jaxjd._core.promotion import standard_promotion
from jaxjd._core.records import Record, parameter, refuse_batch
from jaxjd._core.types import Numbers, Numeric
from jaxjd.contracts.base import Contract
from jaxjd.engines.backward import exercise, leverage, stepping
from jaxjd.engines.backward.method import Backward
from jaxjd.engines.base import result_shape
from jaxjd.engines.table import choose_method
from jaxjd.market.market import Market, log_growth
from jaxjd.models.base import Model


class _Times(Record):
    times: Numbers = parameter(NonNegative)


@on_inputs_device
@standard_promotion
def exercise_boundary(model: Model, contract: Contract, market: Market, times: Numeric) -> Array:
    """The share price at which exercise becomes best: below it for a put, and above it for a call.

    Under stochastic volatility it is for today's variance. Where negative rates make two boundaries,
    it is the one nearer the strike. It is read off a grid, so it has no derivatives, and is good to
    about 0.2% of the strike, or 1% under stochastic volatility.

    Args:
        model, market: As for `price`.
        contract: One `American`, or one `Bermudan`.
        times: Years from today. For a Bermudan, use its dates.

    Returns:
        Prices with the shape of `times`. They are NaN at times when it is not exercised at any price
        within reach of the strike.

    Example:
        >>> put = jd.American(100, maturity=1.0, kind="put")
        >>> round(float(jd.exercise_boundary(jd.BlackScholes(0.2), put, jd.Market(100, 0.05), 0.0)))
        81
    """
    if contract.exercise() is None:
        raise TypeError(
            f"exercise_boundary needs an American or a Bermudan, not {type(contract).__name__}"
        )
    choose_method(model, contract, market, Backward())
    if result_shape(contract, market):
        raise ValueError("exercise_boundary takes one option and one spot. For more, use jax.vmap")
    return _boundary(model, contract, market, _Times(times).times)


@cached_jit
def _boundary(model: Model, contract: Contract, market: Market, times: Array) -> Array:
    refuse_batch(model)
    model, contract, market, times = lax.stop_gradient((model, contract, market, times))
    terms, maturity, schedule = contract.exercise(), contract.maturity, contract.schedule()
    assert terms is not None
    model = leverage.solved(model, maturity)
    problem = stepping.Problem(terms, maturity, schedule, market, model.switch_times)
    grid, steps, finer = exercise.grids(model, problem, jnp.array([-0.7, 0.7]), 1e-7)[2]
    found = stepping.solve(grid(model), problem, steps, finer, stepping.RECORDED)
    noted, log_z = found.notes.T
    growth = jnp.exp(log_growth(market, noted) - log_growth(market, maturity))
    prices = terms.strike * jnp.exp(log_z) * growth + market.escrow(
        noted, maturity, ex=schedule is not None
    )
    # Of two notes at one time the later holds, as it is from before that time's dividend.
    gaps = abs(jnp.nan_to_num(noted, nan=jnp.inf)[::-1] - times[..., None])
    nearest = len(noted) - 1 - jnp.argmax(gaps <= gaps.min(-1, keepdims=True) + 1e-12, -1)
    allowed = times <= maturity if schedule is None else gaps.min(-1) < 1e-9
    valid = model.valid() & contract.valid() & market.valid() & (found.noted <= stepping.RECORDED)
    return jnp.where(allowed & valid, prices[nearest], jnp.nan)
