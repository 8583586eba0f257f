"""Checks what `account_risk` is given, and puts it in the form that valuing needs."""

from collections.abc import Mapping, Sequence
from typing import TypeAlias

import numpy as np

from jaxjd._core.records import as_real, refuse_batch
from jaxjd._core.types import Numeric
from jaxjd._core.wording import listed
from jaxjd.calibration.forwards import warn_of_percentage
from jaxjd.market.curve import Curve
from jaxjd.market.dividends import Dividends
from jaxjd.market.market import Market
from jaxjd.models.base import Model
from jaxjd.risk.accounts.account import OPTIONS, Account
from jaxjd.risk.accounts.options import TRADING_DAY, Options
from jaxjd.risk.shocks import check_grid

Payout: TypeAlias = float | Curve | Dividends


def markets(
    account: Account, rate: float | Curve, dividends: Mapping[str, Payout]
) -> dict[str, Market]:
    """Each underlying's, in the order of the positions."""
    names = list(dict.fromkeys(account.positions["underlying"]))
    _require_one("rate", rate)
    found = {}
    for name in names:
        market, paid = Market(account.spots[name], rate), dividends.get(name, 0.0)
        if isinstance(paid, Dividends):
            found[name] = market.replace(cash_dividends=paid)
            own = account.positions["maturity"][account.positions["underlying"] == name]
            for limit in found[name].limits(as_real(own.fillna(0).max(), "maturity")):
                limit.require(name)
        else:
            _require_one(f"dividends[{name!r}]", paid)
            found[name] = market.replace(dividend=paid)
    return found


def _require_one(name: str, rate: float | Curve) -> None:
    if isinstance(rate, Curve):
        refuse_batch(rate)
    elif as_real(rate, name).ndim or not np.isfinite(rate):
        raise ValueError(f"{name} = {rate}, but it must be one finite number or a Curve")
    warn_of_percentage(name, rate)


def require_held(argument: str, given: object, names: Sequence[str]) -> None:
    """A misspelt name would else be ignored."""
    if not isinstance(given, Mapping):
        raise TypeError(
            f"{argument} must be a mapping from underlyings, not {type(given).__name__}"
        )
    if unknown := [name for name in given if name not in names]:
        raise ValueError(
            f"{argument} names {listed(unknown)}, but the account's underlyings are {listed(names)}"
        )


def models(given: Mapping[str, Model]) -> dict[str, Model]:
    """A fit stands for its model."""
    found = {name: getattr(one, "model", one) for name, one in given.items()}
    found |= {name: one for name, one in given.items() if isinstance(one, Model)}
    for name, model in found.items():
        if not isinstance(model, Model):
            raise TypeError(
                f"models[{name!r}] must be a model or a fit, not {type(model).__name__}"
            )
        refuse_batch(model)
    return found


def axes(spot_shocks: Numeric, vol_shocks: Numeric) -> tuple[np.ndarray, np.ndarray]:
    """The grid's."""
    given = {"spot_shocks": spot_shocks, "vol_shocks": vol_shocks}
    spots, vols = (np.atleast_1d(as_real(x, name)) for name, x in given.items())
    if spots.ndim > 1 or vols.ndim > 1 or not spots.size or not vols.size:
        raise ValueError("spot_shocks and vol_shocks must each be a list of at least one number")
    check_grid(spots, vols)
    return spots, vols


def places(account: Account, names: Sequence[str]) -> np.ndarray:
    """That of each position's underlying among the names."""
    place = {name: n for n, name in enumerate(names)}
    return np.array([place[name] for name in account.positions["underlying"]], int)


def options(account: Account, names: Sequence[str]) -> Options:
    """The calls and puts. A user may have edited the positions, so they are checked."""
    table = account.positions
    is_option = table["kind"].isin(OPTIONS)
    rules = {
        "kind": (is_option | table["kind"].isin(("share", "future")), "share, call, put or future"),
        "exercise": (~is_option | table["exercise"].isin(("american", "european")), "a style"),
        "strike": (~is_option | (table["strike"] > 0), "positive"),
        "maturity": (~is_option | (table["maturity"] >= 0), "at least 0"),
        "units": (table["units"].abs() < np.inf, "finite"),
        "mark": (table["mark"].abs() < np.inf, "finite"),
    }
    for column, (is_met, rule) in rules.items():
        if not is_met.all():
            bad = table[~is_met].iloc[0]
            raise ValueError(f"{bad['name']} has {column} = {bad[column]}, but it must be {rule}")
    held = table[is_option]
    found = Options(
        row=np.flatnonzero(is_option),
        underlying=places(account, names)[is_option],
        spot=held["underlying"].map(account.spots).to_numpy(float),
        strike=held["strike"].to_numpy(float),
        maturity=held["maturity"].to_numpy(float),
        kind=np.where(held["kind"] == "call", 1.0, -1.0),
        is_american=(held["exercise"] == "american").to_numpy(bool),
        mark=held["mark"].to_numpy(float),
        is_last_day=(held["maturity"] == 0).to_numpy(bool),
    )
    # On its last day, a mark above the exercise value shows that some time is left.
    has_time = found.is_last_day & (found.mark > found.exercise_value + 1e-8 * found.spot)
    return found._replace(maturity=np.where(has_time, TRADING_DAY, found.maturity))
