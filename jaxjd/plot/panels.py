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


def term(maturity: float) -> str:
    return f"{maturity * 365:.0f} days" if maturity < 1 else f"{maturity:.2f} years"


def percent() -> PercentFormatter:
    return PercentFormatter(1)
