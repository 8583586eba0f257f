"""What the commands that take a book or an account share."""

from typing import Annotated, Any

import numpy as np

from jaxjd.calibration.quotes import Quotes
from jaxjd.cli import output
from jaxjd.cli.options import option
from jaxjd.contracts.book import Book
from jaxjd.market.market import Market
from jaxjd.models.base import Model
from jaxjd.risk.quote_risk import quote_risk

Exercise = Annotated[
    bool | None, option("The style of options whose row does not say.", "--american/--european")
]
Multiplier = Annotated[
    float | None, option("Shares in a contract, where a row does not say. [default: 1]")
]
SpotShocks = Annotated[
    list[float] | None, option("The grid's relative changes. [default: -0.2 to 0.2]")
]
VolShocks = Annotated[
    list[float] | None, option("Its changes in volatility. [default: -0.05 to 0.1]")
]
Horizon = Annotated[float, option("Years that pass, such as 0.02 for a week.")]
Window = Annotated[
    int | None, option("Rows in each return. [default: the horizon's trading days, or 1]")
]
Level = Annotated[float, option("Confidence level of value at risk and expected shortfall.")]


def style(american: bool | None) -> str | None:
    return None if american is None else "american" if american else "european"


def risk_in_quotes(
    model: Model, book: Book, quotes: Quotes, market: Market, **settings: Any
) -> dict[str, np.ndarray]:
    with output.working("Risk in quotes"):
        risk = np.asarray(quote_risk(model, book, quotes, market, **settings)) / 100
    return {
        "maturity": np.asarray(quotes.contract.maturity),
        "strike": np.asarray(quotes.contract.strike),
        "per_point": risk,
    }


def show_risk_in_quotes(table: dict[str, np.ndarray]) -> None:
    times, expiry = np.unique(table["maturity"], return_inverse=True)
    by_expiry = {"maturity": times, "per_point": np.bincount(expiry, table["per_point"])}
    output.show(
        "Profit for a rise of one point in every quoted volatility of an expiry",
        by_expiry,
        {"maturity": ".4f"},
    )
    largest = np.sort(np.argsort(-abs(table["per_point"]))[:15])
    output.show(
        "The same for single quotes: the largest",
        {name: x[largest] for name, x in table.items()},
        {"maturity": ".4f"},
    )
