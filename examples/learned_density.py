"""Learns a Lévy density from the bundled quotes with a small network, and draws it beside Kou's."""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import optax

import jaxjd as jd

jax.config.update("jax_enable_x64", True)

SIZES = np.outer([-1, 1], np.geomspace(0.04, 0.8, 8)).ravel()  # The mean log jump of each bump.


class LearnedJumps(jd.LevyModel):
    """A diffusion, and gamma bumps of shape 2 whose rates a network gives from their sizes.

    The rates are positive whatever the weights, so every model in the search is free of arbitrage.
    """

    regular = True

    sigma: float = jd.parameter(jd.NonNegative, "Diffusion volatility", typical=0.3)
    network: dict = jd.parameter(jd.Real, "Weights and biases", typical=0.5, tree=True)

    def rates(self) -> jax.Array:
        features = np.column_stack([np.sign(SIZES), np.log(abs(SIZES) / 0.2)])
        hidden = jnp.tanh(features @ self.network["inner"] + self.network["bias"])
        return jnp.exp(hidden @ self.network["outer"] + self.network["level"])

    def exponent(self, s: jax.Array) -> jax.Array:
        bumps = (1 - s[..., None] * SIZES / 2) ** -2 - 1
        return self.sigma**2 * s**2 / 2 + (self.rates() * bumps).sum(-1)

    def strip(self, maturity: float) -> tuple[float, float]:
        return 2 / SIZES.min(), 2 / SIZES.max()

    def levy_density(self, x: np.ndarray) -> jax.Array:
        ratio = jnp.maximum(2 * jnp.asarray(x)[..., None] / SIZES, 0)
        return (ratio * jnp.exp(-ratio) * 2 / abs(SIZES)) @ self.rates()


random, quotes = np.random.default_rng(0), jd.example_quotes()
network = {
    "inner": random.normal(size=(2, 6)),
    "bias": random.normal(size=6),
    "outer": 0.1 * random.normal(size=6),
    "level": -2.0,
}
start = LearnedJumps(0.5, network)
# The prior is a weight decay: 42 quotes cannot settle 26 numbers.
learned = jd.calibrate(
    start, quotes, optimizer=optax.lbfgs(), prior=start, prior_weight=1e-5, max_steps=300
)
kou = jd.calibrate(jd.Kou, quotes)

x = np.linspace(-3, 1, 500)
for name, fit in {"Learned": learned, "Kou": kou}.items():
    label = f"{name}: RMSE {fit.rmse:.2%}, diffusion {fit.model.sigma:.0%}"
    print(label)
    plt.semilogy(x, fit.model.levy_density(x), label=label)
plt.gca().set(xlabel="Log jump", ylabel="Jumps a year, for each unit of size", ylim=(1e-4, 10))
plt.legend()
plt.savefig("learned_density.png")
