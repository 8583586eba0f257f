"""The four default cases of Premia's note on gap options, and gap risk against the trigger."""

import jax
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import jaxjd as jd

jax.config.update("jax_enable_x64", True)

market = jd.Market(100, np.log(1.1))
daily = jd.Gap(strike=90, trigger=0.9, maturity=1, periods=252)
triggers, rows = np.linspace(0.75, 0.97, 45), {}

for model in (
    jd.Merton(0.2, 0.1, 0.0, 0.16),
    jd.Kou(0.3, 7, 0.6, 50, 25),
    jd.VarianceGamma(0.12, -0.33, 0.16),
    jd.NIG(0.12, -0.33, 0.16),
):
    name, greeks = type(model).__name__, jd.greeks(model, daily, market)
    rows[name] = {
        "daily": float(greeks.price),
        "delta": float(greeks.delta),
        "hourly": float(jd.price(model, daily.replace(periods=24 * 252), market)),
        "limit": float(jd.price(model, daily.replace(periods=None), market)),
    }
    struck_at_trigger = daily.replace(strike=100 * triggers, trigger=triggers)
    plt.semilogy(triggers, jd.price(model, struck_at_trigger, market), label=name)

print(pd.DataFrame(rows).T.to_string(float_format="%.7f"))
plt.gca().set(xlabel="Trigger", ylabel="Price", title="Daily periods, struck at the trigger")
plt.legend()
plt.savefig("gap_options.png")
