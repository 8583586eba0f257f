"""Quittard-Pinon and Randrianarivony (2008): Tables 1, 2 and 5, and the smiles of Figures 1 and 2."""

import jax
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import jaxjd as jd

jax.config.update("jax_enable_x64", True)

# fmt: off
PRINTED = {
    "C1": [14.8118905, 13.2764024, 11.8139684, 10.4346054, 9.1473173, 7.9594292,
           6.8760520, 5.8997425, 5.0303905, 4.2653317, 3.5996498],
    "C2": [9.7789477, 9.3989071, 9.0253635, 8.6586420, 8.2990574, 7.9469119,
           7.6024934, 7.2660732, 6.9379047, 6.6182210, 6.3072339],
    "L1": [14.5478818, 13.0393977, 11.6145671, 10.2828945, 9.0521296, 7.9276887,
           6.9122876, 6.0058246, 5.2055082, 4.5061915, 3.9008541],
    "L2": [15.3323568, 13.8074665, 12.3414812, 10.9427522, 9.6197015, 8.3803040,
           7.2315400, 6.1788850, 5.2259009, 4.3739751, 3.6222355],
}
PRINTED_VOLS = {
    "L1": [25.549, 25.041, 24.612, 24.262, 23.989, 23.790, 23.662, 23.601, 23.604, 23.667, 23.787],
    "L2": [29.291, 28.445, 27.631, 26.856, 26.123, 25.438, 24.801, 24.215, 23.677, 23.186, 22.739],
}
# fmt: on

market, fft = jd.Market(100, 0.05), jd.GeneralizedFFT(points=4096, spacing=np.pi / 512)
series = {
    "C1": jd.European(np.arange(90, 111, 2), 0.5),
    "C2": jd.European(97 * np.exp(np.arange(11) * np.pi / 512), 0.5),  # On the FFT's grid.
}
models = {
    "Kou": jd.Kou(0.16, 1, 0.4, 10, 5),
    "L1": jd.HyperExponential(0.16, 1, [0.4], [7], [0.3, 0.2, 0.1], [5, 7, 9]),
    "L2": jd.HyperExponential(0.16, 1, [], [], [0.7, 0.2, 0.1], [5, 7, 9]),
}

for name, calls in series.items():
    exact = jd.price(models["Kou"], calls, market, jd.ClosedForm())
    error = jd.price(models["Kou"], calls, market, fft) - exact
    table = {"strike": calls.strike, "printed": PRINTED[name], "Kou's series": exact}
    table["FFT's error"] = [f"{x:.1e}" for x in error]
    print(f"\nTables 1 and 2, series {name}")
    print(pd.DataFrame(table).to_string(index=False, float_format="%.7f"))

calls = series["C1"]
for name, model in models.items():
    prices = jd.price(model, calls, market, fft)
    vols = 100 * jd.implied_vol(prices, calls, market)
    (line,) = plt.plot(calls.strike, vols, label=name)
    if name in PRINTED_VOLS:
        plt.plot(calls.strike, PRINTED_VOLS[name], "o", color=line.get_color())
        table = {"strike": calls.strike, "printed": PRINTED[name], "FFT": prices}
        table |= {"printed vol": PRINTED_VOLS[name], "vol": vols}
        print(f"\nTable 5, law {name}")
        print(pd.DataFrame(table).to_string(index=False, float_format="%.9g"))

plt.gca().set(xlabel="Strike", ylabel="Implied volatility, %", title="Dots are printed values")
plt.legend()
plt.savefig("multiple_jumps.png")
