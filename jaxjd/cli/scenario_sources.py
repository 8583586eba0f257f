"""The scenarios of `jaxjd scenarios`: from a table, a grid or a history."""

import itertools
from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np

from jaxjd._core.alerts import warn
from jaxjd.contracts.book import Underlying
from jaxjd.engines.scenario_axis import as_batch
from jaxjd.io.prices import read_prices
from jaxjd.io.shocks import read_shocks
from jaxjd.market import history
from jaxjd.market.market import Market
from jaxjd.models.base import Model
from jaxjd.risk.shocks import check_grid, overlapping_returns, shock_vol


class Scenarios(NamedTuple):
    names: list[str]
    model: Model
    market: Market
    varying: tuple[str, ...]

    def take(self, index: np.ndarray) -> "Scenarios":
        batch = as_batch(self.model, self.market, Underlying(), self.varying).take(index)
        return Scenarios([self.names[n] for n in index], *batch.joined(), self.varying)


def grid_names(spots: Iterable[float], vols: Iterable[float]) -> list[str]:
    """One for each cell, with the volatility changing fastest."""
    return [f"spot {100 * s:+g}%, vol {100 * v:+g}" for s, v in itertools.product(spots, vols)]


def day_name(moment: object) -> str:
    return str(moment).removesuffix(" 00:00:00")


def from_table(path: Path, model: Model, market: Market, maturity: float) -> Scenarios:
    names, models, markets = read_shocks(path, model, market, maturity)
    return _described(names, models, markets, model, market)


def from_grid(
    spots: list[float], vols: list[float], model: Model, market: Market, maturity: float
) -> Scenarios:
    check_grid(spots, vols)
    spot, vol = (x.ravel() for x in np.meshgrid(spots, vols, indexing="ij"))
    names = grid_names(spots, vols)
    markets = market.replace(spot=market.spot * (1 + spot))
    return _described(names, shock_vol(model, vol, market, maturity), markets, model, market)


def from_history(
    path: Path, window: int, horizon: float, level: float, model: Model, market: Market
) -> Scenarios:
    prices = read_prices(path)
    moves = overlapping_returns(prices.to_numpy(), window)  # The reader has named any split.
    for doubt in history.doubts_of_tail(prices.index, window, horizon, level):
        warn(doubt)
    markets = market.replace(spot=market.spot * (1 + moves))
    return _described(
        [*map(day_name, prices.index[window:])],
        model,
        markets,
        model,
        market,
    )


def _described(
    names: list[str], models: Model, markets: Market, model: Model, market: Market
) -> Scenarios:
    """Names the fields that have gained an axis."""
    moved = tuple(
        name
        for record in (models, markets)
        for name, value in vars(record).items()
        if any(
            np.ndim(x) > np.ndim(y)
            for x, y in zip(
                jax.tree.leaves(value),
                jax.tree.leaves(getattr(model if record is models else market, name, 0.0)),
                strict=False,
            )
        )
    )
    return Scenarios(names, models, markets, moved)
