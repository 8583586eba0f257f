"""`prepare`: learns a short rule for some options, from a sample of models and markets."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxjd._core.alerts import AccuracyWarning, require_float64, warn
from jaxjd._core.devices import on_inputs_device
from jaxjd._core.programs.compiling import cached_jit, outside_transformations
from jaxjd._core.progress import progress_bar
from jaxjd._core.promotion import standard_promotion
from jaxjd._core.pytree import is_traced
from jaxjd._core.records import refuse_batch
from jaxjd.contracts.base import Contract
from jaxjd.engines.base import Method, result_shape, terms_of
from jaxjd.engines.contour import few_nodes
from jaxjd.engines.contour.expiries import by_expiry, markets
from jaxjd.engines.contour.few_nodes import CANDIDATES, FEWEST_TO_LEARN_FROM, Lesson, Sample
from jaxjd.engines.contour.method import Contour
from jaxjd.engines.contour.model_batch import ModelBatch
from jaxjd.engines.contour.payoffs import PAYOFFS
from jaxjd.engines.contour.prepared import Learnt, Listed, Prepared, moments
from jaxjd.engines.contour.surface import each_alone
from jaxjd.engines.contour.tiles import Options
from jaxjd.engines.scenario_axis import as_batch
from jaxjd.engines.valuation import require_types
from jaxjd.market.market import Market
from jaxjd.models.base import Model

_SIZE = 2048  # Scenarios that a rule is learnt from.
_MOST_NODES = 72
_MOSTLY = 0.95  # A rule that serves a smaller share of its own sample gets a warning.
_BEYOND = 0.25  # Blends of two scenarios reach this share of their distance past either.
_JITTER = 2e-3  # The relative move of every input, which makes the rule right in its slopes too.


@on_inputs_device
@standard_promotion
def prepare(models: Model, contract: Contract, market: Market, *, tol: float = 1e-10) -> Method:
    """A method for these options that is many times quicker under `jit`, `vmap` and `grad`.

    It is learnt from a sample, and serves the models and markets among and near it. Each price has
    its own error estimate, and one that may miss `tol` is not `ok`. Outside transformations such a
    price is worked out in full. Other options are an error, or NaN under tracing.

    Args:
        models: The sample, with a scenario axis as for `scenarios`. A few dozen that span the
            range are enough.
        contract: Europeans or digitals.
        market: It may have the scenario axis too. Give it the spots and rates that you will use.
        tol: The error allowed, as for `Contour`.

    Returns:
        A `Method`, for `price`, `evaluate`, `greeks`, `scenarios` and `calibrate`.

    Example:
        >>> calls, market = jd.European([90, 100], 1.0), jd.Market(100)
        >>> method = jd.prepare(jd.BlackScholes([0.15, 0.2, 0.25]), calls, market)
        >>> price = jax.jit(lambda model: jd.price(model, calls, market, method))
        >>> print(price(jd.BlackScholes(0.2)).round(4))
        [13.5891  7.9656]
    """
    require_types(models, contract, market, None)
    require_float64("prepare")
    if contract.vanilla() is None or not models.has_transform:
        raise TypeError(
            f"prepare is for Europeans and digitals under a model with a transform, and not for"
            f" {type(contract).__name__} under {type(models).__name__}. Use the default method"
        )
    if is_traced((models, contract, market, tol)):
        raise TypeError("prepare needs concrete input. Call it once, outside jit, vmap and grad")
    refuse_batch(full := Contour(tol))
    with outside_transformations():
        return _prepared(models, contract, market, full)


class _Scenarios(NamedTuple):
    models: ModelBatch
    maturity: Float[np.ndarray, "scenarios rows"]
    log_forward: Float[np.ndarray, "scenarios rows"]
    """Over each row's common forward."""


def _prepared(models: Model, contract: Contract, market: Market, full: Contour) -> Prepared:
    batch, terms = as_batch(models, market, contract), terms_of(contract)
    shape = result_shape(contract, batch.blank_market)
    if not len(batch) or 0 in shape:
        raise ValueError("prepare needs at least one option, and one model in its sample")
    options = by_expiry(batch, contract, None)
    if not options or shape != result_shape(contract, Market(1.0)):
        raise ValueError(
            "prepare needs one forward for each expiry in each scenario. Give the market one spot,"
            " rate and yield for each, or a Curve"
        )
    rows, (members, row, column) = options.rows, options.places
    # What has expired is paid its payoff. The rule prices it at a year, as every engine does.
    maturity, rng = np.where(rows.maturity > 0, rows.maturity, 1.0), np.random.default_rng(0)
    sample = options.batch.take(np.resize(rng.permutation(len(batch)), _SIZE))
    carried = markets(sample, maturity)  # type: ignore[arg-type]
    if not carried.valid.all():
        for record in batch.joined():
            record.check()
        raise ValueError("A scenario's cash dividends are worth more than its spot. Leave it out")
    common = np.median(carried.forward, 0)
    k, log_forward = np.log(rows.strike / common[:, None]), np.log(carried.forward / common)
    whole = ModelBatch.of(sample).broadcast(_SIZE)
    scenarios = _spread_out(whole, maturity, log_forward, rng)

    tol = float(full.suited_to(models).tol)
    lessons = []
    with progress_bar("Expiries", len(k), shown=None) as advance:
        for n in range(len(k)):
            lessons.append(_lesson(scenarios, n, k[n], terms.pays, tol))
            advance(1)
    passing = np.array([lesson.passing for lesson in lessons])
    if (poor := (passing < _MOSTLY) & (rows.maturity > 0)).any():
        times = ", ".join(f"{time:.3g}" for time in np.unique(maturity[poor]))
        warn(
            f"At the maturities {times}, the prepared rule meets tol = {tol:g} on as few as"
            f" {passing[poor].min():.0%} of models like these. Under a transformation the others are"
            " not ok. Narrow the sample, raise tol, or price those options by the default method",
            AccuracyWarning,
        )
    rules = jax.tree.map(lambda *x: np.stack(x), *(lesson.rule for lesson in lessons))
    padded = ("heights", "of_real", "of_imag")
    rules = rules._replace(**{n: getattr(rules, n)[:, : rules.nodes_used.max()] for n in padded})
    listed = (
        np.broadcast_to(x, shape).ravel() for x in (contract.maturity, terms.strike, terms.kind)
    )
    is_used = np.arange(rules.nodes_used.max()) < rules.nodes_used[:, None]
    nodes = rules.heights[is_used], np.nonzero(is_used)[0], is_used.cumsum().reshape(len(k), -1) - 1
    learnt = Learnt._make((rules, *nodes, k[row, column], members[:, 0], row, column))
    return Prepared(full.replace(tol=tol), Listed._make(listed), learnt, terms.pays)


def _spread_out(
    models: Model, maturity: np.ndarray, log_forward: np.ndarray, rng: np.random.Generator
) -> _Scenarios:
    """The sample with its gaps filled, and with every input moved a little, each on its own.

    A rule is right only along the directions in which its sample moves. Without the jitter, its
    slope in an input that the sample holds fixed would be wrong, with nothing to show it.
    """
    other, share = rng.permutation(_SIZE), rng.uniform(-_BEYOND, 1 + _BEYOND, _SIZE)

    def blended(x: np.ndarray) -> np.ndarray:
        return x + (share * (x[other] - x).T).T

    def jitter(x: np.ndarray) -> np.ndarray:
        return _JITTER * rng.uniform(-1, 1, x.shape)

    def where_valid(new: Any, old: Any) -> Any:
        is_valid = np.asarray(_are_valid(new))
        return jax.tree.map(lambda a, b: np.where(is_valid, a.T, b.T).T, new, old)

    models = where_valid(jax.tree.map(blended, models), models)
    for n in range(len(jax.tree.leaves(models))):  # One by one, since a rule may tie one down.
        leaves, structure = jax.tree.flatten(models)
        leaves[n] = leaves[n] + jitter(leaves[n]) * np.where(leaves[n] == 0, 0.1, leaves[n])
        models = where_valid(jax.tree.unflatten(structure, leaves), models)
    return _Scenarios(
        ModelBatch(models, (True,) * len(jax.tree.leaves(models))),
        maturity * (1 + jitter(log_forward)),
        blended(log_forward) + jitter(log_forward),
    )


@cached_jit
def _are_valid(models: Model) -> Array:
    return jax.vmap(lambda model: model.valid(), axis_size=_SIZE)(models)


def _lesson(scenarios: _Scenarios, n: int, k: np.ndarray, pays: str, tol: float) -> Lesson:
    """The shortest rule for row n's calls that serves all those held out, or else the best."""
    maturity, log_forward = scenarios.maturity[:, n], scenarios.log_forward[:, n]
    strikes, column = np.unique(k, return_inverse=True)
    own_k: Any = strikes - log_forward[:, None]
    scenario = np.arange(_SIZE).repeat(len(strikes))
    calls = Options(maturity[scenario], own_k.ravel(), np.ones(own_k.size), pays)
    # The sample's own errors must leave most of the tolerance to the rule.
    found = each_alone(scenarios.models, Contour(max(tol / 30, 1e-13)), scenario, calls)
    values, scale = found.price.reshape(own_k.shape), PAYOFFS[pays].scale(own_k)
    errors = (found.error.reshape(own_k.shape) / scale).max(1)
    m = np.asarray(_at_candidates(scenarios.models.models, maturity, log_forward))
    good = (errors < tol / 2) & np.isfinite(m).all(1)
    if good.sum() < FEWEST_TO_LEARN_FROM:
        raise ValueError(
            f"At maturity {maturity.mean():.3g}, whole contours meet half of tol = {tol:g} for only"
            f" {good.mean():.0%} of the sample, so no rule can be learnt. Raise tol"
        )
    forward = np.exp(log_forward)
    size = forward[:, None] ** PAYOFFS[pays].shift
    fields = m, forward, (values * size)[:, column], (scale * size)[:, column]
    sample = Sample._make((*(x[good] for x in fields), np.quantile(errors[good], 0.9)))
    # Models to come stray further than a batch does from its sample, so the estimates are doubled.
    tried = []
    for lesson in few_nodes.lessons(sample, tol / 2, _MOST_NODES):
        rule = lesson.rule._replace(typical_error=2 * lesson.rule.typical_error)
        tried.append(Lesson(rule, lesson.passing * good.mean()))
        if lesson.passing == 1:
            break
    return max(reversed(tried), key=lambda lesson: lesson.passing)


@cached_jit
def _at_candidates(models: Model, maturity: Any, log_forward: Any) -> Array:
    def one(scenario: tuple[Model, Array, Array]) -> Array:
        return moments(scenario[0], jnp.asarray(CANDIDATES), *scenario[1:])

    return jax.lax.map(one, (models, maturity, log_forward), batch_size=64)
