"""The standard surface, and the models priced on it."""

import numpy as np

import jaxjd as jd

DAYS = np.array([7, 14, 30, 61, 91, 182, 273, 365, 548, 730])
MATURITIES = DAYS[:, None] / 365
STRIKES = 100 * np.exp(np.linspace(-0.5, 0.4, 20) * np.sqrt(MATURITIES))
CALLS, MARKET = jd.European(STRIKES, MATURITIES), jd.Market(100.0)
MODELS = {
    "Heston": np.array([0.04, 1.5, 0.05, 0.6, -0.7]),
    "Bates": np.array([0.04, 1.5, 0.05, 0.6, -0.7, 0.3, -0.1, 0.15]),
    "Kou": np.array([0.16, 1.0, 0.4, 10.0, 5.0]),
    "VarianceGamma": np.array([0.2, -0.15, 0.2]),
    "CGMY": np.array([0.5, 5.0, 10.0, 0.7]),
}


def draw_scenarios(name: str, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Parameters within 10% of the model's, a row for each scenario, and spots within 5%."""
    rng = np.random.default_rng(0)
    factors = rng.uniform(0.9, 1.1, (count, len(MODELS[name])))
    return MODELS[name] * factors, rng.uniform(95, 105, count)


def prepared_rule() -> jd.Method:
    """For the standard surface, from a sample of Heston models that no benchmark prices."""
    factors = np.random.default_rng(99).uniform(0.9, 1.1, (256, 5))
    return jd.prepare(jd.Heston(*(MODELS["Heston"] * factors).T), CALLS, MARKET)
