import jax
import numpy as np
import pytest

from jaxjd._numerics import linear
from tests.support import close


@pytest.mark.parametrize("unit", [0.0, 1j])
def test_inverse_and_its_derivative(unit):
    real, imaginary, step = np.random.default_rng(0).normal(size=(3, 4, 7, 7))
    matrix, step = 6 * np.eye(7) + real + unit * imaginary, (1 + unit) * step
    value, derivative = jax.jvp(linear.inverse, (matrix,), (step,))
    above, below = (np.linalg.inv(matrix + h * step) for h in (1e-5, -1e-5))
    close(value, np.linalg.inv(matrix), 1e-14)
    close(derivative, (above - below) / 2e-5, 1e-9)


@pytest.mark.parametrize("on_accelerator", [False, True])
def test_tridiagonal_systems(on_accelerator, monkeypatch):
    monkeypatch.setattr(linear, "on_accelerator", lambda: on_accelerator)
    rng = np.random.default_rng(1)
    (lower, middle, upper), right = rng.uniform(-1, 1, (3, 2, 9)), rng.normal(size=(2, 9, 3))
    lower[:, 0] = upper[:, -1] = 0
    dense = [
        np.diag(a[1:], -1) + np.diag(3 + b) + np.diag(c[:-1], 1)
        for a, b, c in zip(lower, middle, upper, strict=True)
    ]
    solver = linear.tridiagonal(*(x.T[..., None] for x in (lower, 3 + middle, upper)))
    close(solver(right.swapaxes(0, 1)).swapaxes(0, 1), np.linalg.solve(dense, right), 1e-14)
    (turned,) = jax.linear_transpose(solver, right.swapaxes(0, 1))(right.swapaxes(0, 1))
    close(turned.swapaxes(0, 1), np.linalg.solve(np.swapaxes(dense, 1, 2), right), 1e-14)
