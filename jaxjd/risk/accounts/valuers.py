"""Which way each of an account's options is valued, and what the report must say of that."""

from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np

from jaxjd.engines.table import DEFAULTS
from jaxjd.market.market import Market
from jaxjd.models.base import Model
from jaxjd.risk.accounts import own_volatility, under_model
from jaxjd.risk.accounts.account import Account
from jaxjd.risk.accounts.options import Options, Valuer
from jaxjd.risk.accounts.own_volatility import OwnVolatility
from jaxjd.risk.accounts.under_model import AtModelVolatility, UnderModel
from jaxjd.risk.shocks import typical_maturity

_AT_ONCE = 1024  # Options whose scenarios are in memory together.


class Choice(NamedTuple):
    valuer: Valuer
    note: str = ""


def choose(
    account: Account, options: Options, markets: Mapping[str, Market], models: Mapping[str, Model]
) -> Iterator[Choice]:
    """Each option is in one of them. They do their work as they are reached."""
    names, by_place = list(markets), list(markets.values())
    has_model = np.array([name in models for name in names], bool)[options.underlying]
    # In its last hours an option must lose what its mark holds, and not what a model gives it.
    has_model &= ~options.is_last_day
    yield from _without_model(options.take(~has_model), by_place)
    options = options.take(has_model)
    for n in np.unique(options.underlying):
        name, market = names[n], by_place[n]
        model, maturity = models[name], typical_maturity(account.books[name])
        shocked = under_model.shocked_at(model, market, maturity)
        note = (
            f"Options on {name} move under {type(model).__name__}, from their marks. A shock to its"
            f" volatility is exact at the money, at {maturity:.2f} years."
        )
        for is_american in np.unique(options.is_american[options.underlying == n]):
            some = options.take((options.underlying == n) & (options.is_american == is_american))
            contract = some.contract(is_american)
            is_priced = any(method.can_price(model, contract, market) for method in DEFAULTS)
            if is_priced or not is_american or market.cash_dividends is not None:
                yield Choice(UnderModel(some, market, shocked), note)
            else:
                yield Choice(
                    AtModelVolatility(some, by_place, shocked),
                    f"{note} It prices no Americans, so each takes Black-Scholes at the volatility"
                    " that the model gives the European.",
                )


def _without_model(options: Options, markets: list[Market]) -> Iterator[Choice]:
    rates, pays_cash = options.zero_rates(markets), np.zeros(len(options.row), bool)
    for n, market in enumerate(markets):
        if market.cash_dividends is not None:
            own = options.underlying == n
            pays_cash[own] = np.asarray(market.escrow(0.0, options.maturity[own])) > 0
    is_plain = own_volatility.suits(options, rates) & ~pays_cash
    plain = options.take(is_plain)
    for start in range(0, len(plain.row), _AT_ONCE):
        yield Choice(OwnVolatility(plain.take(slice(start, start + _AT_ONCE)), markets))
    for n in np.flatnonzero(~is_plain).tolist():
        option, market = options.take(slice(n, n + 1)), markets[options.underlying[n]]
        yield Choice(under_model.at_own_volatility(option, market, rates[:, n]))
