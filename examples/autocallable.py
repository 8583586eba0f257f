"""An autocallable on a fitted model: its price, its delta against the spot, and its risk in the quotes."""

import jax
import matplotlib.pyplot as plt
import numpy as np

import jaxjd as jd

jax.config.update("jax_enable_x64", True)

quotes = jd.example_quotes()
fit, market = jd.calibrate(jd.Heston, quotes), quotes.market
# Monthly for four months, which is about as long as the quotes reach.
note = jd.Autocallable(
    maturity=1 / 3,
    dates=4,
    reference=market.spot,
    coupon=0.025,
    coupon_level=0.8,
    protection=0.6,
    memory=True,
)
levels = np.linspace(0.5, 1.3, 31)
greeks = jd.greeks(fit.model, note, market.replace(spot=market.spot * levels))
risk = jd.quote_risk(fit, note, quotes)
print(f"The note is worth {jd.price(fit.model, note, market):.2%} of its notional.")
print(f"A rise of one point in every quoted volatility changes that by {risk.sum():.2f}%.")

figure, (left, right) = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
left.plot(levels, greeks.delta * market.spot)
left.set(xlabel="Spot over the reference", ylabel="Delta x reference", title="Delta")
strikes, maturities = np.broadcast_arrays(quotes.contract.strike, quotes.contract.maturity)
for maturity in np.unique(maturities):
    shown = maturities == maturity
    right.plot(
        strikes[shown], 100 * np.asarray(risk)[shown], ".", label=f"{365 * maturity:.0f} days"
    )
right.set(
    xlabel="Strike", ylabel="Basis points for a point of volatility", title="Risk in each quote"
)
right.legend(frameon=False)
figure.savefig("autocallable.png")
