"""A posterior over Heston's parameters on the bundled quotes, and an unquoted option's band.

It needs BlackJAX: pip install blackjax
"""

import blackjax
import jax
import jax.numpy as jnp
import numpy as np

import jaxjd as jd

jax.config.update("jax_enable_x64", True)

quotes = jd.example_quotes()
fit = jd.calibrate(jd.Heston, quotes)
noise = fit.rmse * quotes.vega()  # Misses in volatility as large as the fit's, in units of price.


def heston(z: jax.Array) -> jd.Heston:
    return jd.Heston(*jnp.exp(z[:4]), jnp.tanh(z[4]))


*positive, rho = jax.tree.leaves(fit.model)
start = jnp.append(jnp.log(jnp.array(positive)), jnp.arctanh(rho))

# The chain prices the same options many thousands of times, so a short rule repays learning. Its
# sample spans where the chain may go, and its tolerance is far under the noise.
reach = np.array([0.5, 2.0, 1.0, 1.0, 0.7])
sample = jax.vmap(heston)(start + reach * np.random.default_rng(0).uniform(-1, 1, (256, 5)))
rule = jd.prepare(sample, quotes.contract, quotes.market, tol=1e-6)


def evaluate(z: jax.Array) -> jd.Valuation:
    return jd.evaluate(heston(z), quotes.contract, quotes.market, rule)


def log_posterior(z: jax.Array) -> jax.Array:
    """The prior leaves each parameter free by a factor of about e."""
    misses = (evaluate(z).price - quotes.price) / noise
    prior = z - jnp.array([-1.0, 1.0, -1.0, 0.0, -0.5])
    return -(misses @ misses + prior @ prior) / 2


tuning = blackjax.window_adaptation(blackjax.nuts, log_posterior, is_mass_matrix_diagonal=False)
(state, settings), _ = tuning.run(jax.random.key(0), start, 300)
sampler = blackjax.nuts(log_posterior, **settings)


def draw(state: blackjax.mcmc.hmc.HMCState, key: jax.Array) -> tuple:
    state, _ = sampler.step(key, state)
    return state, state.position


_, draws = jax.lax.scan(draw, state, jax.random.split(jax.random.key(1), 600))
models = jax.vmap(heston)(draws)
served = jax.vmap(evaluate)(
    draws
).ok.mean()  # Nothing can warn inside the chain, so check after it.
unquoted = jd.European(strike=25, maturity=1.0, kind="put")
band = np.quantile(jd.scenarios(models, unquoted, quotes.market), [0.05, 0.5, 0.95])
best = jd.price(fit.model, unquoted, quotes.market)

print(f"The rule met its tolerance on {served:.1%} of the draws' prices")
for name, values in vars(models).items():
    print(f"{name:6}{values.mean():8.3f} ± {values.std():.3f}")
print(
    f"A one-year put at 25: {best:.3f} by the best fit, and {band[0]:.3f} to {band[2]:.3f} at 90%"
)
