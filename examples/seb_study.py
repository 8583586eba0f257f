"""Nadratowska and Prochna's study of options on SEB A: their Table 5.2, and two improvements."""

from importlib.resources import files

import jax
import numpy as np
import pandas as pd

import jaxjd as jd

jax.config.update("jax_enable_x64", True)

PRINTED = [22.172, 12.920, 17.585, 14.658, 20.907, 7.873]

# Every printed quote counts here, even one that has no implied volatility.
with (files("jaxjd") / "data" / "seb_2009-05-15.csv").open() as file:
    quotes = pd.read_csv(file)
options = jd.European(quotes.strike, quotes.maturity, quotes.kind)
market = jd.Market(quotes.spot, quotes.rate)

thesis = jd.Kou(sigma=0.7324, intensity=0.903229, p_up=0.571429, eta_up=99.39, eta_down=108.0)
fitted_on = jd.example_quotes(dividend=0.0, keep_twins=True)
models = {
    "thesis": thesis,
    # The thesis estimates jumps per day, and prices with them as jumps per year.
    "intensity per year": thesis.replace(intensity=252 * thesis.intensity),
    "calibrated Kou": jd.calibrate(jd.Kou, fitted_on, loss="relative").model,
}

prices = pd.DataFrame({name: jd.price(model, options, market) for name, model in models.items()})
errors = 100 * abs(prices.div(quotes.price, axis=0) - 1)
table = errors.groupby(
    [np.rint(252 * quotes.maturity).astype(int).rename("days"), quotes.kind]
).mean()
table.insert(0, "printed", PRINTED)
print("Mean of |model - market| / market, in percent")
print(table.to_string(float_format="%.3f"))
print(models["calibrated Kou"])
