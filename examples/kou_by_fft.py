"""Kou's model by Carr and Madan's FFT: Table 1 of the paper that applies it, and the smiles.

The paper's FFT column reads the nearest grid point, so it is off by up to 0.02. A spline mends that.
"""

import jax
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import jaxjd as jd

jax.config.update("jax_enable_x64", True)

# By jump rate and intensity: the FFT column, then the closed-form one, at strikes 90, 100 and 110.
PRINTED = {
    (20, 1): ([19.9548, 14.5191, 10.3318], [19.9548, 14.5393, 10.3485]),
    (20, 3): ([20.4646, 15.1203, 10.9677], [20.4569, 15.1348, 10.9817]),
    (20, 5): ([20.9581, 15.6960, 11.5753], [20.9431, 15.7051, 11.5867]),
    (40, 1): ([19.7603, 14.2874, 10.0857], [19.7633, 14.3099, 10.1033]),
    (40, 3): ([19.8932, 14.4447, 10.2511], [19.8941, 14.4657, 10.2681]),
    (40, 5): ([20.0247, 14.6000, 10.4144], [20.0237, 14.6196, 10.4307]),
}

market, calls = jd.Market(100, 0.05), jd.European([90, 100, 110], 1.0)
damped = jd.CarrMadan(damping=2.74, points=4096, spacing=np.pi / 300)
smile, tables = jd.European(np.linspace(70, 140, 50), 1.0), []

for (eta, intensity), (printed_fft, printed_exact) in PRINTED.items():
    model = jd.Kou(0.3, intensity, 0.6, eta, eta)
    table = {"eta": eta, "intensity": intensity, "strike": calls.strike}
    table |= {"printed FFT": printed_fft, "printed closed form": printed_exact}
    for method in (damped, jd.CarrMadanTimeValue(), jd.ClosedForm()):
        table[type(method).__name__] = jd.price(model, calls, market, method)
    tables.append(pd.DataFrame(table))
    vols = jd.implied_vol(jd.price(model, smile, market, damped), smile, market)
    plt.plot(smile.strike, 100 * vols, label=f"eta {eta}, intensity {intensity}")

print(pd.concat(tables).to_string(index=False, float_format="%.4f"))
plt.gca().set(xlabel="Strike", ylabel="Implied volatility, %")
plt.legend(loc=(0.02, 0.6), ncols=2)
plt.savefig("kou_by_fft.png")
