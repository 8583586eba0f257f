"""Measures of the worst outcomes, among equally likely scenarios."""

import math

import numpy as np
from jax import Array

from jaxjd._core.devices import on_inputs_device
from jaxjd._core.promotion import standard_promotion
from jaxjd._core.pytree import is_traced, namespace
from jaxjd._core.records import as_real
from jaxjd._core.transfers import on_device
from jaxjd._core.types import Numeric


def check_level(level: float) -> None:
    if is_traced(level) or not 0 < level < 1:
        raise ValueError(
            f"level = {level}, but it must be a plain number between 0 and 1, as in 0.99"
        )


def _losses(pnl: Numeric, level: float) -> Array:
    check_level(level)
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
    return -profits


def _rank(count: int, level: float) -> int:
    """The place of the value at risk among the losses in rising order, from 0."""
    return math.ceil(level * count * (1 - 1e-14)) - 1  # In floats, 0.55 x 100 is above 55.


def _quantile(losses: Array, level: float) -> Array:
    xp = namespace(losses)
    ordered = xp.sort(losses, 0)
    return xp.where(xp.isnan(ordered[-1]), np.nan, ordered[_rank(len(losses), level)])


@on_inputs_device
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
    return on_device(_quantile(_losses(pnl, level), level))


@on_inputs_device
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
    beyond = namespace(losses).where(losses > at_risk, losses - at_risk, 0)
    return on_device(at_risk + beyond.mean(0) / (1 - level))


def tail_weights(pnl: Numeric, level: float) -> Array:
    """The gradient of expected shortfall in each scenario's profit. It is 0 outside the tail."""
    losses = _losses(pnl, level)
    xp, rank = namespace(losses), _rank(len(losses), level)
    is_beyond = losses > _quantile(losses, level)
    weights = is_beyond / ((1 - level) * len(losses))
    is_at_risk = xp.arange(len(losses)) == xp.argsort(losses, stable=True)[rank]
    return -(weights + is_at_risk * (1 - weights.sum()))


@on_inputs_device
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
    return on_device(tail_weights(profits.sum(1), level) @ profits)
