"""Derivatives in many numbers, which take one reverse pass."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax import lax

import jaxjd as jd
from jaxjd._numerics import adjoint, elementwise
from jaxjd.calibration.coordinates import flatten
from tests.engines import random_derivatives
from tests.support import CALLS, HESTON, MARKET, close, families, slope

slow = pytest.mark.slow
SURFACE = random_derivatives.surface(np.random.default_rng(0), 1.0)
NOTE = jd.Autocallable(1.0, 4, 100.0, 0.02, 1.0, 0.8, 0.65)


def _iterated(shared, local):
    """x ← sin(a x) + b, as many times as the count says."""
    (weights, count), (x,) = shared, local
    step = lambda n, x: jnp.sin(weights[n % len(weights)] * x) + 0.3  # noqa: E731
    return adjoint.loop(0, count, step, x, slots=5), ()


def _looped(weights, x, count):
    return elementwise.call(_iterated, (weights, count), (x,))[0]


def _unrolled(weights, x, count):
    for n in range(count):
        x = jnp.sin(weights[n % len(weights)] * x) + 0.3
    return x


WEIGHTS, STARTS = np.linspace(0.9, 1.3, 40), np.array([0.2, 0.7, 1.1])


def test_a_loop_of_any_length_has_its_adjoint(compilations):
    """With five slots, the longer ones work their states out again, some more than once."""
    slopes = jax.jit(jax.grad(lambda *x: (_looped(*x) ** 2).sum(), (0, 1)))
    found = {0: slopes(WEIGHTS, STARTS, 0)}
    compilations.clear()
    found |= {count: slopes(WEIGHTS, STARTS, count) for count in (1, 4, 5, 6, 13, 60)}
    assert not compilations
    for count, (in_weights, in_starts) in found.items():
        right = jax.grad(lambda *x: (_unrolled(*x) ** 2).sum(), (0, 1))(WEIGHTS, STARTS, count)
        close(np.r_[in_weights, in_starts], np.r_[right], 1e-300, 1e-10)


@pytest.mark.parametrize(
    "transform",
    [
        jax.jacfwd,
        jax.jacrev,
        lambda f: jax.hessian(lambda w: f(w).prod()),
        lambda f: jax.jacrev(jax.jacfwd(lambda w: f(w).prod())),
        lambda f: jax.jacrev(jax.grad(lambda w: f(w).prod())),
        lambda f: lambda w: jax.vmap(jax.grad(lambda w: f(w).prod()))(jnp.stack([w, w / 2])),
        lambda f: jax.grad(lambda w: jax.vmap(f)(jnp.stack([w, w / 2])).prod()),
        lambda f: jax.jacrev(lambda w: jnp.outer(f(w), w[:5])),
    ],
)
def test_every_transformation_goes_through_it(transform):
    found, right = (
        jax.jit(transform(lambda w, f=f: f(w, STARTS, 7)))(WEIGHTS) for f in (_looped, _unrolled)
    )
    close(found, right, 1e-13)


def test_a_loop_with_no_adjoint_takes_forward_mode():
    def halved(weights, _):
        is_large = lambda x: x > 1  # noqa: E731
        return lax.while_loop(is_large, lambda x: x / 2, weights @ weights), ()

    close(jax.grad(lambda w: elementwise.call(halved, w, ())[0])(WEIGHTS), 2 * WEIGHTS / 64, 1e-15)


@families(
    random_derivatives.ENGINES, quick=["contour"], slow=["dated-barrier", "asian", "bermudan"]
)
def test_reverse_mode_agrees_with_forward_mode_and_differences(family):
    forward, differences, unexplained = random_derivatives.study(family, 5, seed=0).T
    assert forward.max() < 1e-8 and np.median(differences) < 2e-3 and unexplained.max() < 1e-6


@slow
def test_a_notes_greeks_under_a_surface():
    found = jd.greeks(SURFACE, NOTE, MARKET)
    at_spot = lambda h: jd.price(SURFACE, NOTE, MARKET.replace(spot=100 + h))  # noqa: E731
    close(found.delta, slope(at_spot, 0.1), 1e-7)
    close(found.gamma, slope(lambda h: slope(lambda g: at_spot(g + h), 0.1), 0.1), 1e-7)
    close(found.theta, slope(lambda h: jd.price(SURFACE, NOTE.aged(h), MARKET), 1e-4, True), 1e-5)
    close(found.rho, slope(lambda h: jd.price(SURFACE, NOTE, MARKET.shifted(h, 0)), 1e-3), 1e-6)
    scaled = slope(lambda h: jd.price(SURFACE.scaled(1 + h), NOTE, MARKET), 1e-2)
    close((found.model.variance * SURFACE.variance).sum(), scaled, 1e-6)

    # Each option of a list has a pass of its own, and a book has one for all.
    notes = NOTE.replace(call_level=[1.0, 1.1], maturity=[1.0, 0.0], elapsed=[0.0, 1.0])
    each = jd.greeks(SURFACE, notes, MARKET)
    close(each.model.variance, [found.model.variance, 0 * SURFACE.variance], 1e-12)


@pytest.mark.exhaustive
def test_a_books_slopes_are_the_sum_of_its_options():
    notes = NOTE.replace(call_level=[1.0, 1.1, 1.0], maturity=[1.0, 1.0, 0.5])
    total = jd.greeks(SURFACE, jd.Book([(notes, [2, -1, 3])]), MARKET)
    each = jd.greeks(SURFACE, notes, MARKET)
    for whole, parts in zip(*map(jax.tree.leaves, (total, each)), strict=True):
        close(whole, np.tensordot([2, -1, 3], parts, 1), 1e-6)


@pytest.mark.exhaustive
def test_reverse_greeks_under_heston_are_those_of_forward_mode():
    one, several = (jd.greeks(HESTON, NOTE.replace(coupon=x), MARKET) for x in (0.02, [0.02] * 3))
    close(jax.tree.leaves(one), np.array(jax.tree.leaves(several))[:, 0], 1e-10, 1e-8)


@slow
def test_a_notes_quote_risk_matches_a_refit():
    quotes = jd.example_quotes()
    fit, market = jd.calibrate(jd.PiecewiseJumpDiffusion, quotes), quotes.market
    maturity = np.asarray(quotes.contract.maturity)
    note = NOTE.replace(reference=market.spot, maturity=maturity.max())
    risk = jd.quote_risk(fit, note, quotes)

    def refitted(move):
        vols = quotes.implied_vol + move
        moved = quotes.unchecked_replace(implied_vol=vols, price=quotes.prices_at(vols))
        return jd.price(jd.calibrate(fit.model, moved).model, note, market)

    for move in (np.ones(len(quotes)), 1.0 * (maturity == maturity.max())):
        close(risk @ move, (refitted(1e-4 * move) - refitted(-1e-4 * move)) / 2e-4, rtol=0.01)


class Wide(jd.LevyModel):
    """A diffusion and normal jumps, whose rates come from a network of 10,000 weights."""

    regular = True

    network: list = jd.parameter(jd.Real, tree=True)

    def exponent(self, s):
        inner, outer = self.network
        rates = jnp.exp(jnp.tanh(inner.sum(0)) @ outer - 3)
        sizes = np.linspace(-0.3, 0.1, len(rates))
        return 0.01 * s**2 + (rates * (1 / (1 - s[..., None] * sizes) - 1)).sum(-1)

    def strip(self, maturity):
        return -1 / 0.3, 1 / 0.1


@slow
def test_a_model_with_ten_thousand_weights_trains_through_prices():
    rng, wanted = (
        np.random.default_rng(0),
        jd.price(jd.Kou(0.02**0.5, 1, 0.4, 10, 5), CALLS, MARKET),
    )
    model = Wide([rng.normal(size=(92, 100)) / 10, rng.normal(size=(100, 8)) / 30])
    loss = jax.jit(
        jax.value_and_grad(lambda x: ((jd.price(x, CALLS, MARKET) - wanted) ** 2).mean())
    )
    first, slopes = loss(model)
    step = jax.tree.map(lambda x: rng.normal(size=x.shape), model)
    along = slope(lambda h: loss(jax.tree.map(lambda x, d: x + h * d, model, step))[0], 1e-4)
    close(flatten(slopes) @ flatten(step), along, rtol=1e-6)
    optimiser = optax.adam(2e-3)
    state = optimiser.init(model)
    for _ in range(150):
        change, state = optimiser.update(loss(model)[1], state)
        model = optax.apply_updates(model, change)
    assert len(flatten(model)) == 10_000 and loss(model)[0] < first / 100
