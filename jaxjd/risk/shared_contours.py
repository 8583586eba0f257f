"""Scenarios of calls, puts and digitals outside transformations, by the stages' cached programs.

Each expiry of each chunk of scenarios is one task, and tasks run on every core. A scenario that its
chunk's contours do not suit is priced again alone, by the programs that `price` has.
"""

import itertools
import math
from collections.abc import Iterator
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxjd._core.programs.compiling import cached_jit
from jaxjd._core.programs.threads import on_every_core
from jaxjd._numerics import grouping
from jaxjd.engines.base import Valuation
from jaxjd.engines.contour import tasks, tiles
from jaxjd.engines.contour.batch import FEWEST_SCENARIOS, BatchRow
from jaxjd.engines.contour.batch_rule import Expiries
from jaxjd.engines.contour.few_nodes import ShortRule
from jaxjd.engines.contour.law import VALUE
from jaxjd.engines.contour.method import Contour
from jaxjd.engines.contour.model_batch import ModelBatch
from jaxjd.engines.contour.payoffs import PAYOFFS
from jaxjd.engines.contour.surface import Places
from jaxjd.engines.contour.tasks import Priced, Task
from jaxjd.risk.batch import Batch
from jaxjd.risk.expiries import ByExpiry, Carried, carried

_CHUNKS = (128, 1024)  # Scenarios that share contours. Each size has programs of its own.
_FEWEST_TO_LEARN = 8192  # Scenarios. Fewer do not repay learning a short rule.
_FEWEST_ROWS = 16  # The market's program is compiled for multiples of this.


class Chunk(NamedTuple):
    scenarios: np.ndarray
    """Their indices. The arrays below may repeat the last, to a standard length."""
    models: ModelBatch
    market: Carried
    """Each field has shape (scenarios, rows)."""


class SharedContours(NamedTuple):
    """One contract's scenarios."""

    options: ByExpiry
    pays: str
    is_book: bool
    method: Contour
    with_errors: bool

    def run(self, most: int | None) -> Iterator[tuple[np.ndarray, Valuation]]:
        """Each chunk's scenarios, with their valuation. Errors are 0 unless they are wanted."""
        batch, rows = self.options.batch, range(len(self.options.rows.maturity))
        size = min(_CHUNKS[len(batch) > 2 * _CHUNKS[0]], most or _CHUNKS[-1])
        is_large = len(batch) >= _FEWEST_TO_LEARN and size == _CHUNKS[-1]
        order = np.random.default_rng(0).permutation(len(batch))
        sample = self._chunk(order[:size], size)
        rules: list[ShortRule | None] = [None for _ in rows]

        def task(chunk: Chunk, n: int) -> Task:
            return self._task(chunk, n, common_forward=sample.market.forward[0, n])

        def work(chunk: Chunk, n: int) -> "partial[Priced]":
            if self.options.rows.maturity[n] == 0:
                prices = chunk.market.forward[:, n], self.options.rows.strike[n]
                return partial(tasks.paid_now, task(chunk, n), *prices)
            if min(size, len(batch)) < FEWEST_SCENARIOS:
                return partial(tasks.left_for_later, task(chunk, n))
            if (rule := rules[n]) is None:
                return partial(tasks.on_shared_contours, task(chunk, n))
            return partial(tasks.on_few_nodes, task(chunk, n), rule)

        if is_large:
            # A random sample is priced first, and each expiry learns a short rule from it.
            parts, order = list(on_every_core(work(sample, n) for n in rows)), order[size:]
            yield sample.scenarios, self._assembled(sample, parts)
            lessons = (partial(tasks.short_rule, task(sample, n), parts[n]) for n in rows)
            rules = list(on_every_core(lessons))

        by_decay = is_large and any(rule is None for rule in rules)
        if is_large and not by_decay and most is None:
            size *= 2  # Short rules leave a task so little to do that queueing it would dominate.
        order = self._alike_together(np.sort(order), size, by_decay)
        chunks, queued = itertools.tee(
            self._chunk(order[start : start + size], size) for start in range(0, len(order), size)
        )
        results = on_every_core(work(chunk, n) for chunk in queued for n in rows)
        for chunk in chunks:
            yield chunk.scenarios, self._assembled(chunk, [next(results) for _ in rows])

    def _alike_together(self, index: np.ndarray, size: int, by_decay: bool) -> np.ndarray:
        """The scenarios in an order that lets each chunk have short contours.

        Their spots should be close. In a large batch, so should the rates at which their M decays.
        """
        spots, classes = self.options.batch.varying[1].spot, np.zeros(len(index), int)
        if by_decay:
            maturity, chunks = self.options.rows.maturity.mean(), -(-len(index) // size)
            padded = np.resize(index, (chunks, size))
            decay = np.ravel([tasks.decay(self._models(x), maturity, x) for x in padded])
            classes = decay[: len(index)].argsort().argsort() // (size * math.isqrt(chunks))
        within_class = index if spots is None else spots.reshape(len(spots), -1)[index, 0]
        return index[np.lexsort((within_class, classes))]

    def _models(self, index: np.ndarray) -> ModelBatch:
        batch = self.options.batch
        flags = jax.tree.leaves(batch.varying[0], is_leaf=lambda x: x is None)
        return ModelBatch(batch.take(index).joined()[0], tuple(x is not None for x in flags))

    def _chunk(self, index: np.ndarray, size: int) -> Chunk:
        padded = np.resize(index, size)
        market = _markets(self.options.batch.take(padded), self.options.rows.maturity)
        return Chunk(index, self._models(padded), market)

    def _task(self, chunk: Chunk, n: int, common_forward: Array) -> Task:
        payoff, options = PAYOFFS[self.pays], Expiries(*[x[n] for x in self.options.rows])
        forward, discount, valid = (x[:, n] for x in chunk.market)
        log_forward: Any = np.where(valid, np.log(forward / common_forward), np.nan)
        k: Any = np.log(options.strike / common_forward)
        row = BatchRow(
            chunk.models,
            options.maturity,
            log_forward,
            k,
            options.kind,
            options.quantity if self.is_book else None,
            payoff,
            self.method.tol,
        )
        return Task(row, discount * forward**payoff.shift, self.method, self.pays)

    def _assembled(self, chunk: Chunk, parts: list[Priced]) -> Valuation:
        """From the rows' results to the options', or the book's."""
        count, places = len(chunk.scenarios), self.options.places
        valid = np.asarray(chunk.market.valid[:count])
        redo = valid & ~np.stack([part.accepted[:count] for part in parts], 1)

        def joined(rows: list[Array]) -> np.ndarray:
            whole = np.concatenate([x[:count] for x in rows], 1)
            if self.is_book:
                return np.where(redo, 0, whole).sum(1)
            return whole.take(places.row * places.members.shape[1] + places.column, 1)

        price = joined([part.price for part in parts])
        error = (
            joined([part.error for part in parts]) if self.with_errors else np.zeros(price.shape)
        )
        ok: Any = valid.all(1) if self.is_book else valid[:, places.row]
        invalid = ~ok
        if redo.any():
            scenario, option = np.nonzero(redo[:, places.row])
            alone = self._alone(chunk, scenario, option)
            if self.is_book:
                quantity = self.options.rows.quantity[places.row[option], places.column[option]]
                np.add.at(price, scenario, quantity * alone.price)
                np.add.at(error, scenario, abs(quantity) * alone.error)
                np.logical_and.at(ok, scenario, alone.ok)
            else:
                price[scenario, option], error[scenario, option] = alone.price, alone.error
                ok[scenario, option] = alone.ok
        if invalid.any():
            price[invalid] = error[invalid] = np.nan
        return Valuation(price, error, ok)  # type: ignore[arg-type]

    def _alone(self, chunk: Chunk, scenario: np.ndarray, option: np.ndarray) -> Valuation:
        """Each of these options in its scenario, on contours of that scenario's own."""
        rows, in_rows = self.options.rows, self.options.places
        row, column = in_rows.row[option], in_rows.column[option]
        forward, discount = (
            chunk.market.forward[scenario, row],
            chunk.market.discount[scenario, row],
        )
        k, kind = np.log(rows.strike[row, column] / forward), rows.kind[row, column]
        places = Places.of(grouping.lay_out(scenario * len(rows.maturity) + row, tiles.NARROW))
        members, first = places.members, places.members[:, 0]
        options = tiles.Options(rows.maturity[row[first]], k[members], kind[members], self.pays)
        pricers = (
            chunk.models.take(scenario[first]).broadcast(len(first)),
            jax.tree.map(lambda x: np.full(len(first), x), self.method),
        )
        both = zip(tiles.cut(pricers), tiles.cut(options), strict=True)
        found = places.gather([tiles.value_tile(p.table, tile, VALUE) for p, tile in both])
        unit = discount * forward ** PAYOFFS[self.pays].shift
        return Valuation(unit * found.price[0], unit * found.error, found.ok)


def _markets(batch: Batch, maturity: Array) -> Carried:
    """Each scenario's forward and discount for each row. Rows are padded, to share the program."""
    rows = np.minimum(np.arange(len(maturity) + -len(maturity) % _FEWEST_ROWS), len(maturity) - 1)

    def padded(tree: Any, leading: int) -> Any:
        fields = {name: x[..., rows] for name, x, _ in tree[1].numbers() if x.ndim > leading}
        return tree[0], tree[1].unchecked_replace(**fields)

    found = _each_market(Batch(padded(batch.varying, 1), padded(batch.constant, 0)), maturity[rows])
    return jax.tree.map(lambda x: np.asarray(x)[:, : len(maturity)], found)


@cached_jit
def _each_market(batch: Batch, maturity: Array) -> Carried:
    return batch.map(lambda model, market: carried(model, market, maturity))
