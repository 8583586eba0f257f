"""A note and a one-touch under four models of the same quotes, and what the mixing does to them."""

import jax
import matplotlib.pyplot as plt
import numpy as np

import jaxjd as jd

jax.config.update("jax_enable_x64", True)

quotes = jd.example_quotes()
market, spot = quotes.market, quotes.market.spot
# They run for four months, which is about as long as the quotes reach.
contracts = {
    "Note": jd.Autocallable(
        1 / 3, 4, reference=spot, coupon=0.025, coupon_level=0.8, protection=0.7
    ),
    "One-touch": jd.OneTouch(1.25 * spot, 1 / 3),
}
classes = jd.Heston, jd.LocalVol, jd.StochasticLocalVol
fits = {cls.__name__: jd.calibrate(cls, quotes) for cls in classes}
# Their surface is a model too, with the same Europeans and other dynamics.
fits = {
    "PiecewiseJumpDiffusion": fits["LocalVol"].replace(model=fits["LocalVol"].model.surface),
    **fits,
}
prices = {
    name: [float(jd.price(fit.model, one, market)) for one in contracts.values()]
    for name, fit in fits.items()
}
print(f"{'Model':24}{'RMSE':>8}{'Note':>10}{'One-touch':>11}")
for name, (note, touch) in prices.items():
    print(f"{name:24}{fits[name].rmse:8.2%}{note:10.2%}{touch:11.2%}")

figure, panels = plt.subplots(1, 3, figsize=(14, 4), layout="constrained", width_ratios=[2, 2, 3])
mixings, mixed = np.linspace(0, 1, 6), fits["StochasticLocalVol"].model
for n, (title, contract) in enumerate(contracts.items()):
    line = [100 * jd.price(mixed.replace(mixing=x), contract, market) for x in mixings]
    panels[n].plot(mixings, line, "o-", color="C3", label="StochasticLocalVol")
    for colour, name in enumerate(list(fits)[:3]):
        panels[n].axhline(100 * prices[name][n], color=f"C{colour}", ls="--", label=name)
    panels[n].set(title=title, xlabel="Mixing", ylabel="Percent of the notional")
figure.legend(
    *panels[0].get_legend_handles_labels(), loc="outside lower left", ncols=4, frameon=False
)

# For a million of the note.
position = jd.Book([(contracts["Note"], 1e6)])
buckets = jd.vega_buckets(
    fits["StochasticLocalVol"], position, quotes, moneyness=np.arange(6, 15) / 10
)
jd.plot.vega_buckets(buckets, panels[2])
figure.savefig("dynamics.png")
