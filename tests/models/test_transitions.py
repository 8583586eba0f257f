"""Two transitions in a row make the law, which the reference prices test."""

import jax.numpy as jnp

from tests.support import TYPICAL, close, families


@families(quick=["Kou", "SVSJ", "StochasticIntensity"])
def test_transitions_chain_into_the_law(family):
    model, s = TYPICAL[family], jnp.array([0.5 + 3j, -0.5 + 20j, 1.5 - 0.2j])
    state = model.initial_state()
    late, loadings = model.transition(s, tuple(0 * s for _ in state), 0.4, 1.5)
    early, loadings = model.transition(s, loadings, 0.0, 0.4)
    chained = early + late + sum(b * v for b, v in zip(loadings, state, strict=True))
    close(chained, model.log_mgf(s, 1.5), 1e-12, 1e-12)
