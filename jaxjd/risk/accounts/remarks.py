"""What a report must say of the options that it could not value in the usual way."""

from collections.abc import Mapping

import numpy as np

from jaxjd._core.wording import listed
from jaxjd.market.market import Market
from jaxjd.risk.accounts.account import Account
from jaxjd.risk.accounts.history import Returns
from jaxjd.risk.accounts.options import LEAST_VOL, Options
from jaxjd.risk.horizon import later_market


def on_marks(account: Account, options: Options, vols: np.ndarray, shocks: np.ndarray) -> list[str]:
    """For the options that have no model. `vols` has an entry for each of the account's positions."""

    def named(chosen: np.ndarray) -> str:
        rows = account.positions.iloc[options.row[chosen]].itertuples()
        return listed(f"{row.name} (line {row.line}, mark {row.mark:g})" for row in rows)

    found, vols, is_running = [], vols[options.row], options.maturity > 0
    if (has_time := options.is_last_day & is_running).any():
        found.append(
            f"It is the last day of {named(has_time)}, and no time is known to be left. Each mark is above"
            " the exercise value, so the day's trading is taken to remain. If the marks have a time, give"
            " it in date=."
        )
    if not is_running.all():
        found.append(
            f"It is the last day of {named(~is_running)}, with no time value left. Each moves from its"
            " mark as its exercise value does."
        )
    if (is_lost := np.isnan(vols) & is_running).any():
        found.append(
            f"No volatility gives the mark of {named(is_lost)}. It may be stale, or the spot may be"
            " wrong. Each stays at its mark, and moves as its exercise value does."
        )
    if (is_cut := vols + shocks.min() < LEAST_VOL).any():
        found.append(
            f"The shock of {shocks.min():g} is more than the volatility of {named(is_cut)}, which"
            " stops at zero."
        )
    return found


def on_dividends(
    options: Options,
    markets: Mapping[str, Market],
    shocks: np.ndarray,
    returns: Returns | None,
    years: float,
) -> list[str]:
    """Names each underlying that a scenario leaves worth less than its cash dividends."""
    found = []
    for n, (name, market) in enumerate(markets.items()):
        if market.cash_dividends is None:
            continue
        left = options.maturity[options.underlying == n].max(initial=0) - years
        owed = float((later_market(market, years) if years else market).escrow(0.0, left))
        least = owed / float(market.spot) - 1
        causes = [f"the shock of {x:g} ({100 * x:g}%)" for x in shocks[shocks <= least]]
        if returns is not None:
            causes += [
                f"the return of {x:%Y-%m-%d}" for x in returns.dates[returns.moves[:, n] <= least]
            ]
        if causes:
            found.append(
                f"Under {listed(causes, 3)}, {name} is worth less than its cash dividends of {owed:.4g}."
                " There they are taken to be paid until the share is worth 0."
            )
    return found
