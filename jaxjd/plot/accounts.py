"""One page of pictures of an account's risk."""

from collections.abc import Mapping

import numpy as np
from matplotlib.ticker import StrMethodFormatter

from jaxjd._core.types import Floats
from jaxjd.plot.panels import GREY, Axes, Figure, new_panels, percent
from jaxjd.plot.risk import profits, scenario_grid
from jaxjd.risk.accounts.account import coverage
from jaxjd.risk.accounts.report import AccountRisk

_MOST_BARS, _MOST_LINES = 12, 6
_MONEY = "{x:,.0f}"


def account_risk(risk: AccountRisk) -> Figure:
    """The grid, profit against the spot, and the largest deltas and vegas. A history adds the tail.

    Args:
        risk: As `jaxjd.account_risk` gives it.

    Returns:
        The matplotlib figure.

    Example:
        >>> import io
        >>> account = jd.read_account(io.StringIO("symbol,quantity,price\\nXYZ,10,200\\nXY,-5,40"))
        >>> figure = jd.plot.account_risk(jd.account_risk(account, rate=0.04))
    """
    each, tail, account = risk.underlyings, risk.tail, risk.account
    figure, panels = new_panels(6 if tail else 4, columns=2, size=(6.2, 3.3))
    scenario_grid(risk.total.grid, risk.spot_shocks.tolist(), risk.vol_shocks.tolist(), panels[0])
    panels[0].set(title="Profit when every underlying moves", ylabel="Volatility, in points")
    panels[0].tick_params(axis="x", labelsize="small")
    _against_spot(panels[1], risk)
    _bars(panels[2], "Delta, in cash", {name: x.cash_delta for name, x in each.items()})
    _bars(panels[3], "Vega, for a point", {name: x.vega / 100 for name, x in each.items()})
    if tail:
        profits(tail.pnl, tail.level, panels[4])
        title = f"Profit over {risk.span}, in {len(tail.pnl):,} past returns"
        panels[4].set(title=title, ylabel="Returns", xlabel="Profit, if volatilities stay put")
        panels[4].margins(y=0.25)
        _in_money(panels[4])
        _bars(panels[5], "Share of expected shortfall", tail.shares)
    total, worst = risk.total, risk.worst_shock
    figure.suptitle(
        f"Positions worth {total.value:,.0f} and cash of {account.cash:,.0f}"
        + (f" on {account.date}" if account.date else "")
        + f": {coverage(account)}\nDelta {total.cash_delta:z,.0f} in cash, vega {total.vega / 100:z,.0f}"
        f" for a point, theta {total.theta / 365:z,.0f} for a day, worst shock {worst.pnl:z,.0f}"
    )
    return figure


def _against_spot(panel: Axes, risk: AccountRisk) -> None:
    column, order = np.argmin(abs(risk.vol_shocks)), np.argsort(risk.spot_shocks)
    lines = {name: np.asarray(x.grid)[order, column] for name, x in risk.underlyings.items()}
    for name in sorted(lines, key=lambda name: -abs(lines[name]).max())[:_MOST_LINES]:
        panel.plot(risk.spot_shocks[order], lines[name], lw=1.2, label=_as_text(name))
    total = risk.total.grid[order, column]
    panel.plot(risk.spot_shocks[order], total, color=GREY, lw=2, ls="--", label="Total")
    shock = risk.vol_shocks[column]
    suffix = f", with volatility {100 * shock:+g}" if shock else ""
    panel.set(title=f"Profit of each underlying{suffix}", xlabel="Spot")
    panel.locator_params(axis="x", nbins=5)
    panel.xaxis.set_major_formatter(percent())
    panel.yaxis.set_major_formatter(StrMethodFormatter(_MONEY))
    panel.legend(frameon=False, fontsize="small")


def _bars(panel: Axes, title: str, figures: Mapping[str, Floats]) -> None:
    names = sorted(figures, key=lambda name: -abs(float(figures[name])))[:_MOST_BARS]
    values = [float(figures[name]) for name in names]
    bars = panel.barh(
        range(len(names)), values, 0.6, color=["C0" if x > 0 else "C3" for x in values]
    )
    panel.bar_label(bars, [f"{x:,.0f}" for x in values], padding=3, fontsize="small")
    panel.set_yticks(range(len(names)), [*map(_as_text, names)])
    panel.use_sticky_edges = False
    panel.margins(x=0.22)
    panel.invert_yaxis()
    panel.set_axisbelow(True)
    _in_money(panel)
    panel.set_title(title + f": the largest {len(names)}" * (len(names) < len(figures)))


def _in_money(panel: Axes) -> None:
    panel.locator_params(axis="x", nbins=5)
    panel.xaxis.set_major_formatter(StrMethodFormatter(_MONEY))


def _as_text(name: str) -> str:
    """Matplotlib reads what lies between dollar signs as a formula."""
    return "".join(filter(str.isprintable, name[:24])).replace("$", r"\$")
