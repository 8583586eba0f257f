"""What every picture starts from."""

from typing import cast

try:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure
    from matplotlib.ticker import PercentFormatter
except ImportError:
    raise ImportError(
        'Plots need matplotlib. In a clone of jaxjd, run pip install ".[plot]"'
    ) from None


GREY = "0.35"


def new_panels(
    count: int, columns: int = 3, size: tuple[float, float] = (3.8, 3.0)
) -> tuple[Figure, list[Axes]]:
    columns = min(columns, count)
    rows = -(-count // columns)
    figure = Figure(figsize=(size[0] * columns, size[1] * rows), layout="constrained")
    panels = [figure.add_subplot(rows, columns, n + 1) for n in range(count)]
    for panel in panels:
        panel.spines[["top", "right"]].set_visible(False)
        panel.grid(alpha=0.25)
    return figure, panels


def one_panel(axes: Axes | None) -> Axes:
    return axes or new_panels(1, size=(7, 4))[1][0]


def figure_of(panel: Axes) -> Figure:
    return cast(Figure, panel.figure)


def legend_below(figure: Figure) -> None:
    """One for all the panels, where it covers nothing."""
    pairs = (zip(*panel.get_legend_handles_labels(), strict=True) for panel in figure.axes)
    entries = {label: handle for each in pairs for handle, label in each}
    across = min(len(figure.axes), 2) if len(figure.axes) < 3 or len(entries) > 4 else 4
    figure.legend(
        entries.values(),
        entries,
        loc="outside lower center",
        ncols=across,
        frameon=False,
        fontsize="small",
    )
    figure.set_figheight(figure.get_figheight() + 0.22 * -(-len(entries) // across))


def term(maturity: float) -> str:
    if (days := maturity * 365) < 0.95:
        return f"{24 * days:.2g} hours"
    return f"{days:.0f} day{'s' * int(days >= 1.5)}" if maturity < 1 else f"{maturity:.2f} years"


def tenor(maturity: float) -> str:
    """As a currency desk says it, such as 3M, if it is a whole number of years, months or weeks."""
    counts = {"Y": maturity, "M": 12 * maturity, "W": 365 / 7 * maturity}
    whole = (f"{x:.0f}{unit}" for unit, x in counts.items() if x > 0.5 and abs(x - round(x)) < 1e-6)
    return next(whole, term(maturity))


def percent() -> PercentFormatter:
    return PercentFormatter(1)
