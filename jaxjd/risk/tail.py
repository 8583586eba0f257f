"""Measures of the worst outcomes, among equally likely scenarios."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxjd._core.promotion import standard_promotion
from jaxjd._core.pytree import is_traced
from jaxjd._core.records import as_real
from jaxjd._core.types import Numeric


def _losses(pnl: Numeric, level: float) -> Array:
    if is_traced(level) or not 0 < level < 1:
        raise ValueError(
            f"level = {level}, but it must be a plain number between 0 and 1, as in 0.99"
        )
    profits = as_real(pnl, "pnl")
    if not profits.ndim or not len(profits):
        raise ValueError(
            f"pnl has shape {profits.shape}, but it needs at least one scenario along its first axis"
        )
    if (
        not is_traced(profits)
        and (missing := np.isnan(profits).reshape(len(profits), -1).any(1)).any()
    ):
        raise ValueError(
            f"pnl is NaN in {missing.sum()} scenarios, from index {missing.argmax()}. Leave them out"
        )
    return -jnp.asarray(profits)


def _quantile(losses: Array, level: float) -> Array:
    ordered = jnp.sort(losses, 0)
    rank = math.ceil(level * len(losses) * (1 - 1e-14))  # In floats, 0.55 x 100 is above 55.
    return jnp.where(jnp.isnan(ordered[-1]), jnp.nan, ordered[rank - 1])


@standard_promotion
def value_at_risk(pnl: Numeric, level: float = 0.99) -> Array:
    """The least loss that is not exceeded in a share `level` of the scenarios.

    Args:
        pnl: Profits, with the scenarios along the first axis.
        level: The confidence level.

    Returns:
        A loss, as a positive number. It is differentiable in the profits.

    Example:
        >>> float(jd.value_at_risk(-np.arange(1.0, 101), level=0.95))
        95.0
    """
    return _quantile(_losses(pnl, level), level)


@standard_promotion
def expected_shortfall(pnl: Numeric, level: float = 0.99) -> Array:
    """The mean loss in the worst 1 - `level` of the scenarios (Rockafellar and Uryasev 2002).

    Args:
        pnl, level: As for `value_at_risk`.

    Returns:
        A loss, as a positive number. It is differentiable in the profits.

    Example:
        >>> round(float(jd.expected_shortfall(-np.arange(1.0, 101), level=0.95)), 6)
        98.0
    """
    losses = _losses(pnl, level)
    at_risk = _quantile(losses, level)
    return at_risk + jnp.where(losses > at_risk, losses - at_risk, 0).mean(0) / (1 - level)


def tail_weights(pnl: Numeric, level: float) -> Array:
    """The gradient of expected shortfall in each scenario's profit. It is 0 outside the tail."""
    return jax.grad(expected_shortfall)(-_losses(pnl, level), level)


@standard_promotion
def shortfall_shares(pnl: Numeric, level: float = 0.99) -> Array:
    """Each position's part of the book's expected shortfall: its size times the gradient in its size.

    Args:
        pnl: Profits, with a row for each scenario and a column for each position.
        level: The confidence level.

    Returns:
        A loss for each position. They sum to the expected shortfall, and a hedge's is negative.

    Example:
        >>> jd.shortfall_shares([[-3.0, 1.0], [2.0, 0.0]], level=0.5).tolist()
        [3.0, -1.0]
    """
    profits = -_losses(pnl, level)
    if profits.ndim != 2:
        raise ValueError(f"pnl has shape {profits.shape}, but it needs a column for each position")
    return tail_weights(profits.sum(1), level) @ profits
