"""Scenarios of calls, puts and digitals outside transformations: the host's loop over chunks.

Each expiry of each chunk is one task for `chunks.value_chunk`, and tasks run on every core.
"""

import itertools
import math
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxjd._core.devices import on_accelerator
from jaxjd._core.programs.compiling import cached_jit
from jaxjd._core.programs.threads import on_every_core
from jaxjd._core.records import refuse_batch
from jaxjd.contracts.base import Contract
from jaxjd.engines.base import terms_of
from jaxjd.engines.batch import FEWEST_SCENARIOS, Batch, Block, Blocks, Workers
from jaxjd.engines.contour import few_nodes
from jaxjd.engines.contour.batch import ACCEPTED, BatchIntegral, BatchRow
from jaxjd.engines.contour.chunks import Task, alike_together, value_chunk
from jaxjd.engines.contour.expiries import ByExpiry, Carried, by_expiry, markets
from jaxjd.engines.contour.few_nodes import ShortRule
from jaxjd.engines.contour.model_batch import ModelBatch
from jaxjd.engines.contour.payoffs import PAYOFFS, paid_at_expiry
from jaxjd.engines.contour.rows import ContourRows
from jaxjd.engines.contour.surface import each_alone
from jaxjd.engines.contour.tiles import Options
from jaxjd.engines.results import Valuation

_SMALL, _USUAL = 128, 1024  # Scenarios in a chunk. Each size has programs of its own.
_FEWEST_TO_LEARN = 8192  # Scenarios. Fewer do not repay learning a short rule.
_CACHED = 2**16  # Numbers in an array that a core's cache holds several of.
_FAR = 0.5 + 200j


def blocks(
    batch: Batch, contract: Contract, quantity: Array | None, method: ContourRows, workers: Workers
) -> Blocks | None:
    """As in `Method.own_scenarios`."""
    are_few = len(batch) < FEWEST_SCENARIOS
    if not (are_few or method.can_share(batch.constant[0])):
        return None
    if on_accelerator() and len(batch) >= _FEWEST_TO_LEARN:  # One program beats the host's many.
        return None
    refuse_batch(method)
    method.check()
    if not (options := by_expiry(batch, contract, quantity)):
        return None
    work = _Work(options, terms_of(contract).pays, quantity is not None, method, workers)
    is_shared = min(len(batch), workers.chunk or math.inf) >= FEWEST_SCENARIOS
    return work.in_chunks() if is_shared else work.one_by_one()


class _Chunk(NamedTuple):
    scenarios: np.ndarray
    """Their indices. The arrays below repeat them, to a standard length."""
    models: ModelBatch
    market: Carried
    """Each field has shape (scenarios, rows)."""


class _Work(NamedTuple):
    """One contract's scenarios."""

    options: ByExpiry
    pays: str
    is_book: bool
    method: ContourRows
    workers: Workers

    def in_chunks(self) -> Blocks:
        count, rows = len(self.options.batch), range(len(self.options.rows.maturity))
        most = self.workers.chunk or math.inf
        size = int(min(_USUAL if count > 2 * _SMALL else _SMALL, most))
        is_large = count >= _FEWEST_TO_LEARN and size == _USUAL
        order = np.random.default_rng(0).permutation(count)
        sample = self._chunk(order[:size], size)
        common = sample.market.forward[0]
        rules: list[ShortRule | None] = [None for _ in rows]

        # A random sample is priced first, and each expiry learns a short rule from it.
        if is_large:
            parts = [*on_every_core(self._row(sample, n, common[n], None) for n in rows)]
            yield self._assembled(sample, common, parts)
            lessons = (partial(_learn, self._task(sample, n, common[n]), parts[n]) for n in rows)
            rules, order = [*on_every_core(lessons)], order[size:]

        by_decay = is_large and any(rule is None for rule in rules)
        if is_large:  # Short rules leave a task so little to do that queueing it would dominate.
            size = int(min(size if by_decay else 2 * size, most))
        left = np.sort(order)
        ordered = alike_together(self._likeness(left, size, by_decay), size)
        chunks, queued = itertools.tee(
            self._chunk(left[index[: len(left) - n * size]], size)
            for n, index in enumerate(ordered)
        )
        results = on_every_core(
            self._row(chunk, n, common[n], rules[n]) for chunk in queued for n in rows
        )
        for chunk in chunks:
            yield self._assembled(chunk, common, [next(results) for _ in rows])

    def one_by_one(self) -> Blocks:
        """Too few scenarios at a time to share contours."""
        rows, (_, row, column) = self.options.rows, self.options.places
        maturity, count = rows.maturity[row], len(self.options.batch)
        strike, kind, quantity = (x[row, column] for x in rows[1:])
        for start in range(0, count, _SMALL):
            chunk = self._chunk(np.arange(count)[start : start + _SMALL], _SMALL)
            forward, discount, valid = (x[: len(chunk.scenarios), row] for x in chunk.market)
            paid = paid_at_expiry(self.pays, forward, strike, kind).value
            price, error, ok = (
                np.where(valid, paid, np.nan),
                np.where(valid, 0, np.nan),
                valid.copy(),
            )
            # In this order, the options of an expiry lie together and share a row of a tile.
            by_row = np.argsort(row, stable=True)
            scenario, option = np.nonzero((valid & (maturity > 0))[:, by_row])
            if len(scenario):
                at = scenario, (option := by_row[option])
                k = np.log(strike[option] / forward[at])
                options = Options(maturity[option], k, kind[option], self.pays)
                found = each_alone(chunk.models, self.method, scenario, options)
                unit = discount[at] * forward[at] ** PAYOFFS[self.pays].shift
                price[at], error[at], ok[at] = unit * found.price, unit * found.error, found.ok
            if self.is_book:
                price, error, ok = price @ quantity, error @ abs(quantity), ok.all(1)
            yield Block(chunk.scenarios, Valuation(price, error, ok))  # type: ignore[arg-type]

    def _likeness(self, index: np.ndarray, size: int, by_decay: bool) -> Any:
        """The spots of a chunk should be close. In a large batch, so should the rates at which M decays."""
        batch, spots = self.options.batch, self.options.batch.varying[1].spot
        spot = index + 1.0 if spots is None else spots.reshape(len(spots), -1)[index, 0]
        if not by_decay:
            return spot
        maturity, chunks = self.options.rows.maturity.mean(), -(-len(index) // size)
        padded = np.resize(index, (chunks, size))
        decay = np.ravel([_decay(ModelBatch.of(batch.take(x)), maturity, x) for x in padded])
        classes = decay[: len(index)].argsort().argsort() // (size * math.isqrt(chunks))
        return classes * len(index) + spot.argsort().argsort()

    def _chunk(self, index: np.ndarray, size: int) -> _Chunk:
        padded = self.options.batch.take(np.resize(index, size))
        return _Chunk(index, ModelBatch.of(padded), markets(padded, self.options.rows.maturity))

    def _task(self, chunk: _Chunk, n: int, common_forward: Array) -> Task:
        payoff, (maturity, strike, kind, quantity) = PAYOFFS[self.pays], self.options.rows
        forward, discount, valid = (x[:, n] for x in chunk.market)
        log_forward: Any = np.where(valid, np.log(forward / common_forward), np.nan)
        k: Any = np.log(strike[n] / common_forward)
        terms = maturity[n], log_forward, k, kind[n], quantity[n] if self.is_book else None
        row = BatchRow(chunk.models, *terms, payoff, self.method.tol)
        return Task(row, self.method, self.pays, discount * forward**payoff.shift)

    def _row(
        self, chunk: _Chunk, n: int, common_forward: Array, rule: ShortRule | None
    ) -> "partial[BatchIntegral]":
        """The work that gives today's values of one expiry.

        It is laid out here, since a core whose thread waits for Python's lock stands idle.
        """
        rows, forward = self.options.rows, chunk.market.forward[:, n, None]
        if rows.maturity[n] > 0:
            wanted = chunk.market.valid[:, n] & (np.arange(len(forward)) < len(chunk.scenarios))
            return partial(value_chunk, self._task(chunk, n, common_forward), rule, wanted)
        return partial(self._expired, forward, n)

    def _expired(self, forward: Array, n: int) -> BatchIntegral:
        """The payoffs, a few scenarios at a time, so that NumPy's temporaries stay in the cache."""
        rows = self.options.rows

        def paid(forward: Any) -> Array:
            each = paid_at_expiry(self.pays, forward, rows.strike[n], rows.kind[n]).value
            return each @ rows.quantity[n, :, None] if self.is_book else each

        pieces = -(-forward.size * rows.strike[n].size // _CACHED)
        values: Any = np.concatenate([*map(paid, np.array_split(forward, pieces))])
        return BatchIntegral(values, 0 * forward[:, 0])

    def _assembled(self, chunk: _Chunk, common: Array, parts: list[BatchIntegral]) -> Block:
        """From the rows' results to the options', or the book's. Errors are 0 unless they are wanted."""
        count, places = len(chunk.scenarios), self.options.places

        def joined(rows: list[Array]) -> np.ndarray:
            whole = np.concatenate([x[:count] for x in rows], 1)
            if self.is_book:
                return whole.sum(1)
            place = places.row * places.members.shape[1] + places.column
            # A full surface is in order already, and a copy takes a tenth of the batch's time.
            in_order = np.array_equal(place, np.arange(whole.shape[1]))
            return whole if in_order else whole.take(place, 1)

        def errors(n: int) -> Array:
            task = self._task(chunk, n, common[n])
            assert task.unit is not None
            return (task.unit * parts[n].errors)[:, None] * task.row.scale()

        def of_options(of_rows: Array) -> Any:
            return of_rows[:count].all(1) if self.is_book else of_rows[:count].take(places.row, 1)

        price = joined([part.values for part in parts])
        wanted = self.workers.with_errors
        error = joined([*map(errors, range(len(parts)))]) if wanted else np.zeros(price.shape)
        valid = chunk.market.valid
        ok = of_options(valid & np.stack([part.errors <= self.method.tol for part in parts], 1))
        if not valid.all():
            price[~of_options(valid)] = error[~of_options(valid)] = np.nan
        return Block(chunk.scenarios, Valuation(price, error, ok))  # type: ignore[arg-type]


def _learn(task: Task, priced: BatchIntegral) -> ShortRule | None:
    """A rule for scenarios like this task's, which gave `priced` on whole contours."""
    row, good = task.row, priced.errors < ACCEPTED * task.row.tol
    if row.maturity == 0 or not good.any() or not (scale := row.scale()[good]).all():
        return None
    assert task.unit is not None
    forward = np.exp(row.log_forward[good])
    size = forward[:, None] ** row.payoff.shift
    values, error = priced.values[good] / task.unit[good, None], np.median(priced.errors[good])
    moments = np.asarray(_moments(row))[good]
    sample = few_nodes.Sample(moments, forward, values * size, scale * size, float(error))
    return few_nodes.learn(sample, float(row.tol))


@cached_jit
def _moments(row: BatchRow) -> Array:
    some = jnp.asarray(few_nodes.CANDIDATES).reshape(-1, 16)
    moments = jax.lax.map(lambda s: few_nodes.moments(row, s), some)
    return moments.reshape(-1, len(row.log_forward)).T


@cached_jit
def _decay(models: ModelBatch, maturity: Array, scenarios: Array) -> Array:
    """Each scenario's log |M| far up the line Re s = 1/2. The higher it is, the longer its contours."""
    return models.each(lambda model, _: model.envelope(jnp.asarray(_FAR), maturity).real, scenarios)
