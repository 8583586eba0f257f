"""A short rule as a `Method`: log M at a few fixed nodes, and one matrix product for each expiry.

It has no probing, loop or branch, so it compiles quickly and suits any transformation or device.
"""

import math
from collections.abc import Iterator
from typing import ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Complex, Float, Int

from jaxjd._core.devices import by_device
from jaxjd._core.programs.compiling import at_top_level
from jaxjd._core.pytree import static
from jaxjd._core.records import Limit, nested, parameter
from jaxjd._numerics import complex_math as cx
from jaxjd._numerics import elementwise
from jaxjd._numerics.fusion import materialize
from jaxjd.contracts.base import Contract
from jaxjd.engines.base import Method, result_shape, terms_of
from jaxjd.engines.contour.few_nodes import ShortRule
from jaxjd.engines.contour.method import Contour
from jaxjd.engines.contour.payoffs import PAYOFFS
from jaxjd.engines.results import Valuation
from jaxjd.engines.row_method import RowMethod
from jaxjd.market.market import Market
from jaxjd.models.base import Model

_SAME = 1e-13  # Terms that differ by less, as a share, were only rounded in another way.
_WILD = 1e-2  # A share of the scale. A value that may be off by more says nothing.
_REMEDY = "Call prepare with these options, or use the default method"


class Listed(NamedTuple):
    """The options that were prepared, in a flat list."""

    maturity: Float[Array, " options"]
    strike: Float[Array, " options"]
    kind: Float[Array, " options"] | None
    """None lets each be a call or a put."""


class Learnt(NamedTuple):
    """A rule for the calls of each expiry."""

    rules: ShortRule
    """Each field has the rows along a first axis."""
    heights: Float[Array, " all_nodes"]
    """The rules' own, end to end and with no padding."""
    node_row: Int[Array, " all_nodes"]
    node: Int[Array, "rows nodes"]
    """Where each rule's nodes are among those."""
    k: Float[Array, " options"]
    """Log strikes over the common forward of their row."""
    first: Int[Array, " rows"]
    """One option of each row."""
    row: Int[Array, " options"]
    column: Int[Array, " options"]


def _as_it_is(value: object, _: str) -> object:
    return value


class Prepared(RowMethod):
    """What `prepare` gives."""

    remedy: ClassVar[str] = Contour.remedy

    full: Contour = nested(_as_it_is)
    listed: Listed = parameter(tree=True, convert=_as_it_is)
    learnt: Learnt = parameter(tree=True, convert=_as_it_is)
    pays: str = static()

    def __repr__(self) -> str:
        return f"Prepared({len(self.learnt.k)} options, {len(self.learnt.heights)} nodes)"

    @property
    def tol(self) -> Array:
        return self.full.tol

    def tolerance(self, value: Array, scale: Array) -> Array:
        return self.full.tolerance(value, scale)

    def row(self, model: Model, maturity: Array, k: Array, kind: Array) -> tuple[Array, Array]:
        return self.full.row(model, maturity, k, kind)

    def valid(self) -> Array:
        """The weights are no user's input, and checking them would cost as much as a price."""
        return self.full.valid()

    def supports(self, model: Model, contract: Contract, market: Market) -> bool:
        return contract.vanilla() is not None

    def shares_scenarios(self, model: Model, contract: Contract) -> bool:
        return True

    def for_either_kind(self) -> Self:
        return self.unchecked_replace(listed=self.listed._replace(kind=None))

    def in_full(self, contract: Contract) -> Method:
        """Outside transformations whole contours are compiled already, and never miss a far model."""
        if not at_top_level():
            return self
        for limit in self._same_options(contract):
            limit.require("The prepared method")
        return self.full

    def limits(self, model: Model, contract: Contract, market: Market) -> Iterator[Limit]:
        # One other option shows that the rule is being misused, so none of them gets a price.
        for limit in self._same_options(contract):
            yield Limit(jnp.all(limit.holds), f"it was prepared for other options. {_REMEDY}", ())

    def _same_options(self, contract: Contract) -> Iterator[Limit]:
        terms, shape, count = terms_of(contract), _shape_of(contract), len(self.learnt.k)
        if terms.pays != self.pays or math.prod(shape) != count:
            text = f"it is for {count} options that pay the {self.pays}, and these are"
            yield Limit(
                False, f"{text} {math.prod(shape)} that pay the {terms.pays}. {_REMEDY}", ()
            )
            return
        given = Listed(contract.maturity, terms.strike, terms.kind)
        for name, own, other in zip(Listed._fields, self.listed, given, strict=True):
            if own is not None and other is not None:
                own = own.reshape(shape)
                text = f"an option has {name} = {{:g}}, where it was prepared for {{:g}}. {_REMEDY}"
                yield Limit(abs(other - own) <= _SAME * abs(own), text, (other, own))

    def value(self, model: Model, contract: Contract, market: Market) -> Valuation:
        shape, whole = _shape_of(contract), result_shape(contract, market)
        if terms_of(contract).pays != self.pays or math.prod(shape) != len(self.learnt.k):
            return Valuation(jnp.zeros(whole), jnp.zeros(whole), jnp.zeros(whole, bool))
        if whole[len(whole) - len(shape) :] != shape:
            raise ValueError(
                f"The market stretches these options from shape {shape} to {whole}. With a prepared"
                " method, give several spots an axis in front of the options' own, or use vmap"
            )
        return super().value(model, contract, market)

    def per_unit(
        self, pays: str, model: Model, maturity: Array, k: Array, kind: Array
    ) -> Valuation:
        shape = jnp.broadcast_shapes(maturity.shape, k.shape, kind.shape)

        def calls(shared: tuple[Learnt, Model], local: tuple[Array, Array]) -> tuple[Array, Array]:
            flat = (jnp.broadcast_to(x, shape).reshape(-1, len(shared[0].k)) for x in local)
            found = jax.vmap(lambda t, k: _calls(*shared, t, k, PAYOFFS[pays].shift))(*flat)
            return found[0].reshape(shape), found[1].reshape(shape)

        # Options of one expiry share a maturity and a forward, but each has its own slopes in them.
        shared = lax.stop_gradient(self.learnt), model
        call, error = elementwise.call(calls, shared, (maturity, k), at_once=by_device(128, 32768))
        put = call - 1 + jnp.exp(k) if pays == "difference" else 1 - call
        error *= PAYOFFS[pays].scale(lax.stop_gradient(k))
        return self.judged(pays, model, maturity, k, kind, jnp.where(kind > 0, call, put), error)


def _shape_of(contract: Contract) -> tuple[int, ...]:
    return np.broadcast_shapes(*(x.shape for _, x, spec in contract.numbers() if not spec.vector))


def moments(
    model: Model, s: Complex[Array, " nodes"], maturity: Array, log_forward: Array
) -> Complex[Array, " nodes"]:
    """M(s) forward^s."""
    return materialize(cx.exp(materialize(model.log_mgf(s, maturity)) + cx.scale(s, log_forward)))


def _calls(
    learnt: Learnt,
    model: Model,
    maturity: Float[Array, " options"],
    k: Float[Array, " options"],
    shift: int,
) -> tuple[Array, Array]:
    """Undiscounted values over each option's own forward, and their errors as a share of the scale."""
    rules, moved = learnt.rules, learnt.k - k
    log_forward, own = moved[learnt.first], learnt.first[learnt.node_row]
    # All the rows' nodes go in one flat loop, which vectorises best.
    m = moments(model, 0.5 + 1j * learnt.heights, maturity[own], moved[own])[learnt.node]
    forward = jnp.exp(log_forward)[:, None]
    features = jnp.concatenate([jnp.ones_like(forward), forward, m.real, m.imag], 1)
    weights = jnp.concatenate([rules.of_poles, rules.of_real, rules.of_imag], 1)
    values, errors = rules.read(jnp.einsum("rf,rfv->vr", features, weights))

    # The estimate grows as the square of a scenario's distance, and its miss about in proportion.
    errors = jnp.where(errors * rules.typical_error < _WILD**2, errors, jnp.inf)
    shares_forward = abs(moved - log_forward[learnt.row]) < 10 * _SAME
    return (
        (values / forward.T**shift)[learnt.column, learnt.row],
        jnp.where(shares_forward, errors[learnt.row], jnp.inf),
    )
