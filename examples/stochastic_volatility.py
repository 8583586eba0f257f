"""Kangro, Pärna and Sepp: their models by both of their formulas, and each model's smile.

The paper prints no table of prices. The Heston, Bates and SVSJ parameters here are fits to
Sepp's DAX surface of 5 July 2002.
"""

import jax
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import jaxjd as jd

jax.config.update("jax_enable_x64", True)

variance = jd.Heston(0.1415, 9.230, 0.0375, 1.0275, -0.5252)
unit_jumps = jd.Kou(sigma=0, intensity=1, p_up=0.3, eta_up=12, eta_down=4)
models = {
    "Heston": jd.Heston(0.1912, 15.562, 0.0746, 3.2952, -0.5120),
    "Bates": jd.Bates(0.1415, 9.230, 0.0375, 1.0275, -0.5252, 0.2130, -0.3049, 0.2921),
    "SVSJ": jd.SVSJ(0.1249, 9.115, 0.0054, 0.4687, -0.7674, 1.849, 0.0576, 0.0753, 0.1123, -1.094),
    "Stochastic intensity": jd.Sum([variance, jd.TimeChanged(unit_jumps, jd.CIR(1, 2, 0.5, 1))]),
}
market, calls = jd.Market(4468.17, 0.035), jd.European(np.arange(3400, 5601, 200), 0.2)

for name, model in models.items():
    table = {"strike": calls.strike}
    for method in (jd.Lewis(), jd.GilPelaez(), jd.Contour()):
        table[type(method).__name__] = jd.price(model, calls, market, method)
    print(f"\n{name}\n{pd.DataFrame(table).to_string(index=False, float_format='%.6f')}")
    plt.plot(calls.strike, 100 * jd.implied_vol(table["Contour"], calls, market), label=name)

plt.gca().set(xlabel="Strike", ylabel="Implied volatility, %", title="73 days")
plt.legend()
plt.savefig("stochastic_volatility.png")
