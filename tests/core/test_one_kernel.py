import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxjd as jd
from jaxjd._core.programs import one_kernel
from jaxjd._core.programs.compiling import cached_jit
from jaxjd._core.programs.tables import TableProgram
from jaxjd._numerics import grouping
from tests.support import HESTON, close

X = np.random.default_rng(0).normal(size=(8, 600))


def gram(x, unused, count):
    return x @ x.T, (x[:, None] * x).sum(-1), count + 1


@pytest.mark.parametrize(
    ("function", "is_marked"), [(gram, True), (lambda x, *_: jnp.sort(x), False)]
)
def test_only_known_operations_are_marked(function, is_marked):
    packed = one_kernel.as_inputs((X, np.ones(3), np.asarray(2)), packed=True)
    if packed is None:
        pytest.skip("One kernel is not used with this version of JAX or these devices")
    packing, values = packed
    text = one_kernel.as_one_kernel(function, packing, True).lower(*values).as_text()
    assert ("small_call" in text) == is_marked


def test_a_kernel_may_ignore_its_argument_or_have_empty_results():
    assert cached_jit(lambda x: jnp.ones(3))(X).tolist() == [1, 1, 1]
    assert cached_jit(lambda x: x[:0] @ x.T)(X).shape == (0, 8)
    assert cached_jit(lambda x: jnp.where(False, x, 2.0).sum())(X) == 2 * X.size


def test_an_argument_by_name_is_refused_and_not_dropped():
    with pytest.raises(TypeError, match="shift by position"):
        cached_jit(lambda x, shift=0: x + shift)(X, shift=1)


def test_a_users_own_class_is_never_marked():
    class Own(jd.BlackScholes):
        pass

    for model, is_marked in ((jd.BlackScholes(0.2), True), (Own(0.2), False)):
        if (packed := one_kernel.as_inputs((model,), packed=True)) is None:
            pytest.skip("One kernel is not used with this version of JAX or these devices")
        program = one_kernel.as_one_kernel(lambda model: model.sigma**2, packed[0], True)
        assert ("small_call" in program.lower(*packed[1]).as_text()) == is_marked


def test_a_kernel_takes_library_operations_and_unused_arguments():
    program, args = cached_jit(gram), (X, np.ones(3), np.asarray(2))
    for product, summed, count in (program(*args), jax.jit(lambda: program(*args))()):
        close([product, summed], [X @ X.T] * 2, 1e-11)
        assert count == 3 and count.dtype == int


@pytest.mark.parametrize(
    ("keys", "items"), [((100,), (100,)), ((1500,), (1500,)), ((300, 1), (300, 17))]
)
def test_each_element_gets_its_own_key_in_any_order(keys, items):
    rng = np.random.default_rng(0)
    key, x = rng.integers(1, 4, keys).astype(float), rng.normal(size=items)
    found = cached_jit(lambda key, x: grouping.by_key(jnp.multiply, key, x))(key, x)
    close(found, key * x, 1e-15)


def test_a_curve_does_not_cost_a_program_its_mark():
    curve = jd.Curve(np.arange(1, 33), np.full(32, 0.03))
    assert not any(one_kernel.obstacles(jax.make_jaxpr(curve.integral)(np.ones(5))))


def test_every_program_of_a_fit_keeps_its_mark(monkeypatch):
    """One unlisted operation costs the fit a quarter of its speed, and changes no result."""
    calls, call = {}, TableProgram.__call__

    def recorded(program, *args, **keywords):
        calls[program._program.__wrapped__] = args
        return call(program, *args, **keywords)

    monkeypatch.setattr(TableProgram, "__call__", recorded)
    jd.calibrate(HESTON, jd.example_quotes())
    assert len(calls) == 3
    for function, args in calls.items():
        assert not set(one_kernel.obstacles(jax.make_jaxpr(function)(*args))), function
