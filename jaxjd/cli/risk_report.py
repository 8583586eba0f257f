"""An account's risk as JSON, as tables for a file, and on the terminal."""

from typing import TYPE_CHECKING, Any

import numpy as np

from jaxjd.cli import output
from jaxjd.cli.messages import with_flags
from jaxjd.cli.scenario_sources import day_name, grid_names
from jaxjd.risk.accounts.account import LeftOut
from jaxjd.risk.accounts.report import AccountRisk, Exposure, Total

if TYPE_CHECKING:
    import pandas as pd

_SHOWN, _GRIDS = 25, 5
_FIGURES = [name for name in Exposure._fields if name != "grid"]
Table = dict[str, list[Any]]


def record(risk: AccountRisk) -> dict[str, Any]:
    """What `--json` prints."""
    account, positions = risk.account, _columns(risk.positions)
    found = {
        "date": account.date and account.date.isoformat(),
        "cash": account.cash,
        "covered": account.covered,
        "left_out": [one._asdict() for one in account.left_out],
        "notes": _notes(risk),
        "spot_shocks": risk.spot_shocks,
        "vol_shocks": risk.vol_shocks,
        "total": risk.total._asdict(),
        "underlyings": {name: one._asdict() for name, one in risk.underlyings.items()},
        "positions": [
            dict(zip(positions, x, strict=True)) for x in zip(*positions.values(), strict=True)
        ],
    }
    if (tail := risk.tail) is None:
        return found
    return found | {
        "level": tail.level,
        "value_at_risk": tail.value_at_risk,
        "expected_shortfall": tail.expected_shortfall,
        "shortfall_shares": tail.shares,
        "worst_days": _columns(risk.worst_days().reset_index()),
        "dates": [*map(day_name, tail.dates)],
        "pnl": tail.pnl,
    }


def summary(risk: AccountRisk) -> Table:
    """A row for each underlying, the total, the cash and each holding left out. A column for each shock."""
    tail, rows = risk.tail, []
    shocks = grid_names(risk.spot_shocks, risk.vol_shocks)
    losses = {**tail.shares, "Total": tail.expected_shortfall} if tail else {}
    parts: list[tuple[str, Exposure | Total]] = [*risk.underlyings.items(), ("Total", risk.total)]
    for name, one in parts:
        figures = one._asdict() | dict(zip(shocks, np.ravel(one.grid), strict=True))
        rows.append(
            figures | {"name": output.printable(name), "shortfall": losses and float(losses[name])}
        )
    rows.append({"name": "Cash", "value": risk.account.cash})
    for left in risk.account.left_out:
        why = f"line {left.line}: {left.reason}"
        rows.append({"name": output.printable(left.name), "value": left.value, "left_out": why})
    names = ["name", *_FIGURES, *["shortfall"] * bool(tail), "left_out", *shocks]
    return {name: [row.get(name) for row in rows] for name in names}


def sheets(risk: AccountRisk) -> dict[str, Table]:
    """Those that a workbook has beside the summary."""
    found = {"positions": _columns(risk.positions), "notes": {"note": _notes(risk)}}
    return found | ({"worst_days": _columns(risk.worst_days().reset_index())} if risk.tail else {})


def show(risk: AccountRisk) -> None:
    account, each, tail = risk.account, risk.underlyings, risk.tail
    largest = sorted(each, key=lambda name: -np.abs(each[name].grid).max())[:_SHOWN]
    rows = [each[name]._asdict() for name in largest] + [risk.total._asdict()]
    places = {"spot": 2, "delta": 1, "gamma": 3}
    output.show(
        "Value and Greeks"
        + (f" on {account.date}" if account.date else "")
        + f", for the largest {len(largest)} of {len(each)}" * (len(largest) < len(each))
        + ". Delta is in shares, theta for a year, and vega for 1.00",
        {"underlying": [*largest, "Total"]}
        | {
            name: [_number(row.get(name), places.get(name, 0)) for row in rows] for name in _FIGURES
        },
        to_the_right=_FIGURES,
    )
    grids = {name: each[name].grid for name in largest} if 1 < len(each) <= _GRIDS else {}
    for name, grid in (grids | {"the whole account": risk.total.grid}).items():
        headers = [f"vol {100 * vol:+g}" for vol in risk.vol_shocks]
        output.show(
            f"Profit of {name}" + ". For each underlying's, use --out" * (len(each) > _GRIDS),
            {"spot": [f"{100 * x:+g}%" for x in risk.spot_shocks]}
            | dict(zip(headers, np.transpose(grid), strict=True)),
            dict.fromkeys(headers, "z,.0f"),
            to_the_right=["spot"],
        )
    if tail:
        shares = sorted(tail.shares.items(), key=lambda share: -abs(float(share[1])))[:_SHOWN]
        output.show(
            f"Over {len(tail.pnl):,} past returns, at {100 * tail.level:g}%, value at risk is"
            f" {float(tail.value_at_risk):,.0f} and expected shortfall {float(tail.expected_shortfall):,.0f}",
            {"underlying": [name for name, _ in shares], "shortfall": [x for _, x in shares]},
            {"shortfall": "z,.0f"},
        )
        worst = _columns(risk.worst_days().reset_index())
        output.show("The worst days, and what loses most on each", worst, {"pnl": "z,.0f"})
    if account.left_out:
        _show_left_out(account.left_out)
    unknown = sum(x.value is None or x.exchange_rate is None for x in account.left_out)
    print(
        f"With cash of {account.cash:,.2f}, the report covers {float(risk.total.value) + account.cash:,.2f}."
        f" That is {account.covered:.1%} of the account"
        + f", apart from {unknown} holding{'s' * (unknown > 1)} of unknown value" * bool(unknown)
        + ".",
        *(f"- {output.printable(note)}" for note in _notes(risk)),
        sep="\n",
    )


def _show_left_out(left_out: tuple[LeftOut, ...]) -> None:
    output.show(
        "Left out",
        {
            "line": [one.line for one in left_out],
            "name": [one.name[:40] for one in left_out],
            "value": [_number(one.value, 2) or "unknown" for one in left_out],
            "reason": [one.reason for one in left_out],
        },
        {"line": "d"},
        to_the_right=["value"],
    )


def _notes(risk: AccountRisk) -> list[str]:
    return [with_flags(note) for note in (*risk.account.notes, *risk.notes)]


def _number(value: float | None, places: int) -> str:
    return "" if value is None else f"{value:z,.{places}f}"


def _columns(table: "pd.DataFrame") -> Table:
    """With dates as text, and None for what is missing."""
    dates = table.select_dtypes("datetime")
    plain = table.assign(**{str(name): dates[name].map(day_name) for name in dates}).astype(object)
    return {str(name): plain[name].where(table[name].notna(), None).tolist() for name in table}
