"""From a chain to the tail risk of a book: fit, positions, a week's scenarios, causes and a picture.

The price history is simulated, with about the volatility that the quotes imply. Use your own.
"""

from pathlib import Path

import jax
import numpy as np

import jaxjd as jd

jax.config.update("jax_enable_x64", True)
HERE, WEEK = Path(__file__).parent, 5 / 252

quotes = jd.example_quotes()
fit, market = jd.calibrate(jd.Heston, quotes), quotes.market
book = jd.read_book(HERE / "book.csv")
spots = market.spot * (1 + jd.overlapping_returns(jd.read_prices(HERE / "history.csv"), window=5))

later = jd.scenarios(fit.model, book, market.replace(spot=spots), horizon=WEEK, by_position=True)
by_position = later - jd.price(fit.model, book, market, by_position=True)
pnl = by_position.sum(1)
shortfall, shares = jd.expected_shortfall(pnl), jd.shortfall_shares(by_position)
print(f"Value at risk {jd.value_at_risk(pnl):,.0f}, expected shortfall {shortfall:,.0f}")
for name, share in zip(book.names, shares, strict=True):
    print(f"  {name}: {share:,.0f}")

worst = np.argmin(pnl)
causes = jd.explain(pnl, fit.model, book, market, spot=spots, horizon=WEEK)
print(
    "The worst week:", ", ".join(f"{name} {x[worst]:,.0f}" for name, x in causes._asdict().items())
)
jd.plot.profits(pnl).savefig("profits.png")
