"""The underlyings whose price an account lacks."""

import dataclasses

from jaxjd._core.alerts import warn
from jaxjd._core.wording import listed
from jaxjd.risk.accounts.account import Account, LeftOut
from jaxjd.risk.accounts.history import Histories, last_prices


def with_every_spot(account: Account, history: "Histories | None", leave_out: bool) -> Account:
    """A history's last price stands in. What then has none is left out, or is an error."""
    missing = [x for x in dict.fromkeys(account.positions["underlying"]) if x not in account.spots]
    if last := {} if history is None else last_prices(history, missing):
        taken = (f"{name} at {x.iloc[0]:g} on {x.index[0]:%Y-%m-%d}" for name, x in last.items())
        spots = {**account.spots, **{name: float(x.iloc[0]) for name, x in last.items()}}
        note = f"These spots are the history's last prices: {listed(taken, len(last))}."
        account = _noted(dataclasses.replace(account, spots=spots), note)
    if not (missing := [name for name in missing if name not in last]):
        return account
    names = listed(missing, len(missing))
    if not leave_out:
        raise ValueError(
            f"The account has no price for {names}. Pass spots={{'{missing[0]}': PRICE}} when you read it,"
            " or spots='FILE' for a table of symbols and prices. Or give a history that has them, or"
            " leave them out with leave_out_unpriced=True"
        )
    is_lost = account.positions["underlying"].isin(missing).to_numpy()
    values = (account.positions["units"] * account.unit_values)[is_lost]
    lost = (
        LeftOut(int(row["line"]), row["name"], value, f"there is no price for {row['underlying']}")
        for row, value in zip(account.positions[is_lost].to_dict("records"), values, strict=True)
    )
    rest = account.positions[~is_lost].reset_index(drop=True)
    account = dataclasses.replace(account, positions=rest, left_out=(*account.left_out, *lost))
    return _noted(account, f"The positions on {names} are left out, for want of a price.")


def _noted(account: Account, note: str) -> Account:
    warn(note)
    return dataclasses.replace(account, notes=(*account.notes, note))
