"""Spends a budget on the puts that leave an account with the least expected shortfall over a week.

The account, the offers and the price history are made up. Use your own.
"""

import dataclasses
import io
from pathlib import Path

import jax
import jax.numpy as jnp
import optax
import pandas as pd

import jaxjd as jd

jax.config.update("jax_enable_x64", True)
HERE, WEEK, BUDGET, STEPS = Path(__file__).parent, 5 / 252, 2000.0, 600
OFFERS = """symbol,quantity,price
XYZ260417P140,1,4.00
XYZ260417P130,1,1.25
ABC260417P55,1,1.55
QRS260417P300,1,4.55
JKL260417P22,1,0.75
"""

account = jd.read_account(HERE / "account.csv", spots={"ABC": 58.3})
offers = jd.read_account(io.StringIO(OFFERS), date=account.date).positions
history = pd.read_csv(HERE / "account_prices.csv", index_col="date", parse_dates=True)

# The offers join the account with no units, so that everything is priced once.
positions = pd.concat([account.positions, offers.assign(units=0.0)], ignore_index=True)
risk = jd.account_risk(
    dataclasses.replace(account, positions=positions), 0.04, history=history, horizon=WEEK
)
held, prices = account.positions["units"].to_numpy(), offers["mark"].to_numpy()


def bought(scores: jax.Array) -> jax.Array:
    """The units of each put. Any scores spend the whole budget, and sell nothing."""
    return BUDGET * jax.nn.softmax(scores) / prices


def shortfall(scores: jax.Array) -> jax.Array:
    return risk.with_units(jnp.append(held, bought(scores))).tail.expected_shortfall


optimiser = optax.adam(optax.cosine_decay_schedule(0.2, STEPS))


@jax.jit
def step(scores: jax.Array, state: optax.OptState) -> tuple[jax.Array, optax.OptState]:
    change, state = optimiser.update(jax.grad(shortfall)(scores), state)
    return scores + change, state


scores = jnp.zeros(len(offers))
state = optimiser.init(scores)
for _ in range(STEPS):
    scores, state = step(scores, state)

print(
    f"Expected shortfall {risk.tail.expected_shortfall:,.0f}, and hedged {shortfall(scores):,.0f}"
)
for name, units in zip(offers["name"], bought(scores), strict=True):
    print(f"  {name}: {units / 100:.1f} contracts")
