"""An account's risk as JSON, as tables for a file, and on the terminal."""

from typing import TYPE_CHECKING, Any

import numpy as np

from jaxjd.cli import output
from jaxjd.cli.messages import with_flags
from jaxjd.cli.scenario_sources import day_name, grid_names
from jaxjd.risk.accounts.account import LeftOut, coverage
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
    _show_summary(risk)
    largest = sorted(each, key=lambda name: -np.abs(each[name].grid).max())[:_SHOWN]
    rows = [_as_quoted(each[name]) for name in largest] + [_as_quoted(risk.total)]
    places = {"spot": 2, "delta": 1, "gamma": 3, "theta": 1, "vega": 1}
    output.show(
        "Value and Greeks"
        + f", for the largest {len(largest)} of {len(each)}" * (len(largest) < len(each))
        + ". Delta is in shares, theta for a day, and vega for a point",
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
            "Each underlying's share of the expected shortfall",
            {"underlying": [name for name, _ in shares], "shortfall": [x for _, x in shares]},
            {"shortfall": "z,.0f"},
        )
        worst = _columns(risk.worst_days().reset_index())
        output.show("The worst days, and what loses most on each", worst, {"pnl": "z,.0f"})
    if account.left_out:
        _show_left_out(account.left_out)
    for note in _notes(risk):
        print(f"- {output.printable(note)}")


def _show_summary(risk: AccountRisk) -> None:
    account, total, worst = risk.account, _as_quoted(risk.total), risk.worst_shock
    rows = [
        (
            "Value",
            total["value"] + account.cash,
            f"With cash of {account.cash:,.0f}. It is {coverage(account)}",
        ),
        ("Delta", total["cash_delta"], "In cash"),
        ("Gamma", total["cash_gamma"], "The gain in that delta for a rise of 1%"),
        ("Vega", total["vega"], "For a point of volatility"),
        ("Theta", total["theta"], "For a calendar day"),
        ("Worst shock", worst.pnl, grid_names([worst.spot], [worst.vol])[0].capitalize()),
    ]
    if tail := risk.tail:
        basis = f"At {100 * tail.level:g}% over {risk.span}, from {len(tail.pnl):,} past returns"
        rows += [
            ("Value at risk", tail.value_at_risk, f"{basis}. Volatilities stay put"),
            ("Expected shortfall", tail.expected_shortfall, "The mean loss in that tail"),
        ]
    output.show(
        "The account" + (f" on {account.date}" if account.date else ""),
        dict(zip(("figure", "amount", "meaning"), zip(*rows, strict=True), strict=True)),
        {"amount": "z,.0f"},
    )


def _as_quoted(figures: Exposure | Total) -> dict[str, Any]:
    """In a trader's units: theta for a day, and vega for a point."""
    return figures._asdict() | {"theta": figures.theta / 365, "vega": figures.vega / 100}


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
