"""Hedges a short call along Heston's paths, paying for each trade: by the model's delta, and by a network.

The network is trained on fresh paths from `simulate`, to make the expected shortfall least.
"""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import optax

import jaxjd as jd

jax.config.update("jax_enable_x64", True)

MODEL, MARKET = jd.Heston(0.04, 1.5, 0.05, 0.6, -0.7), jd.Market(100.0)
STRIKE, MATURITY, TRADES, COST, LEVEL = 100.0, 0.25, 26, 0.003, 0.95
TIMES, STEPS = np.linspace(0, MATURITY, TRADES + 1), 400
PREMIUM = jd.price(MODEL, jd.European(STRIKE, MATURITY), MARKET)


def paths(model: jd.Heston, key: jax.Array, count: int) -> tuple[jax.Array, jax.Array]:
    return jd.simulate(model, MARKET, TIMES, count, key, states=True)


def profit(shares: jax.Array, prices: jax.Array) -> jax.Array:
    """Of each path, from the shares that are held after each trade. They are sold at the end."""
    traded = abs(jnp.diff(shares, prepend=0, append=0))
    gains = (shares * jnp.diff(prices)).sum(1) - COST * (traded * prices).sum(1)
    return PREMIUM + gains - jnp.maximum(prices[:, -1] - STRIKE, 0)


def shortfall(profits: jax.Array) -> jax.Array:
    """The mean loss of the worst paths."""
    return jax.lax.top_k(-profits, round((1 - LEVEL) * len(profits)))[0].mean()


def by_delta(prices: np.ndarray, variances: np.ndarray) -> np.ndarray:
    """The model's delta on each path, interpolated in a table of prices and variances."""
    spots, vols = np.linspace(60, 130, 141), np.linspace(0.01, 0.6, 24)
    calls = jd.European(STRIKE, MATURITY - TIMES[:-1, None])
    table = [jd.greeks(MODEL.replace(v0=vol**2), calls, jd.Market(spots)).delta for vol in vols]
    places = (
        np.interp(variances[:, :-1] ** 0.5, vols, np.arange(len(vols))),
        np.arange(TRADES) + 0 * prices[:, :-1],
        np.interp(prices[:, :-1], spots, np.arange(len(spots))),
    )
    return jax.scipy.ndimage.map_coordinates(np.array(table), places, order=1)


def by_network(weights: list[jax.Array], prices: jax.Array, variances: jax.Array) -> jax.Array:
    """It sees the moneyness, the variance, the time left and the shares that it holds."""

    def trade(held: jax.Array, seen: tuple[jax.Array, ...]) -> tuple[jax.Array, jax.Array]:
        price, variance, left = seen
        moneyness = jnp.log(price / STRIKE) / (0.2 * jnp.sqrt(left))
        ones = jnp.ones_like(held)
        layer = jnp.stack([moneyness, 10 * variance, ones * left / MATURITY, held, ones], 1)
        for matrix in weights[:-1]:
            layer = jnp.tanh(layer @ matrix)
        shares = jax.nn.sigmoid(layer @ weights[-1])
        return shares, shares

    seen = prices.T[:-1], variances.T[:-1], MATURITY - TIMES[:-1]
    return jax.lax.scan(trade, jnp.zeros(len(prices)), seen)[1].T


def risk(weights: list[jax.Array], model: jd.Heston, key: jax.Array, count: int) -> jax.Array:
    prices, variances = paths(model, key, count)
    return shortfall(profit(by_network(weights, prices, variances), prices))


optimiser = optax.adam(optax.cosine_decay_schedule(0.03, STEPS))


@jax.jit
def step(
    weights: list[jax.Array], state: optax.OptState, key: jax.Array
) -> tuple[list[jax.Array], optax.OptState]:
    change, state = optimiser.update(jax.grad(risk)(weights, MODEL, key, 1024), state)
    return optax.apply_updates(weights, change), state


random = np.random.default_rng(0)
weights = [random.normal(size=shape) / shape[0] ** 0.5 for shape in ((5, 16), (16, 16), (16,))]
state = optimiser.init(weights)
for key in jax.random.split(jax.random.key(0), STEPS):
    weights, state = step(weights, state, key)

# Paths that the training never saw.
prices, variances = map(np.asarray, paths(MODEL, unseen := jax.random.key(1), 16_384))
profits = {
    "The model's delta": profit(by_delta(prices, variances), prices),
    "The network": profit(by_network(weights, prices, variances), prices),
}
for name, found in profits.items():
    label = f"{name}: mean {found.mean():.2f}, expected shortfall {shortfall(found):.2f}"
    print(label)
    plt.hist(found, np.linspace(-8, 4, 97), density=True, histtype="step", label=label)
plt.gca().set(xlabel="Profit of the hedged short call", ylabel="Density")
plt.legend(loc="lower center", bbox_to_anchor=(0.5, 1), frameon=False)
plt.savefig("learned_hedge.png", bbox_inches="tight")

# The paths have derivatives too, so this is how the network's risk depends on the model.
slopes = jax.jit(jax.grad(risk, 1), static_argnums=3)(weights, MODEL, unseen, 16_384)
print("The slopes of its expected shortfall:", slopes)
