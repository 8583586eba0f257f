"""Pictures of a local volatility, and of a leverage."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxjd._core.alerts import require_float64
from jaxjd._core.programs.compiling import cached_jit
from jaxjd._core.records import as_real
from jaxjd._core.types import Floats, Numeric
from jaxjd.engines.backward.leverage import tabulated
from jaxjd.implied.local_vol import local_vol as dupire
from jaxjd.market.market import Market
from jaxjd.models.base import Model, require_martingale
from jaxjd.models.leverage_table import Tabulated
from jaxjd.models.local_vol import LocalVol, OnSurface, StochasticLocalVol
from jaxjd.models.moments import deviation
from jaxjd.plot.panels import Axes, Figure, figure_of, new_panels, one_panel, percent, term

_DEVIATIONS = np.linspace(-3, 2.5, 120)
_JUST_BEFORE = 1e-6  # Years. At one of its switches, a surface is drawn as it was until then.


class _Curves(NamedTuple):
    """With a row for each time."""

    y: Array
    """log(strike / forward)."""
    values: Array


def local_vol(
    model: Model, maturities: Numeric, market: Market, axes: Axes | None = None
) -> Figure:
    """Dupire's volatility against the strike, with a line for each maturity.

    For a `StochasticLocalVol`, a new figure has its leverage beside that.

    Args:
        model, market: As for `jaxjd.local_vol`.
        maturities: In years.
        axes: Where to draw. By default, a new figure.

    Returns:
        The matplotlib figure.

    Example:
        >>> figure = jd.plot.local_vol(jd.CEV(2.0, 0.5), [0.25, 1.0], jd.Market(100))
    """
    times = _as_times(maturities)
    if axes is None and isinstance(model, StochasticLocalVol):
        axes, beside = new_panels(2, size=(5, 4))[1]
        leverage(model, times, beside)
    if isinstance(model, OnSurface):
        market, years = model.market, times + model.elapsed
        y, vols = _curves(LocalVol(model.surface, Market(1.0)), years)
    elif model.has_transform:
        years, (y, vols) = times, _curves(LocalVol(model, Market(1.0)), times)
    else:
        years, forward = times, market.forward(times[:, None])
        y = dupire(model, forward, times[:, None], market) * times[:, None] ** 0.5 * _DEVIATIONS
        vols = dupire(model, forward * np.exp(y), times[:, None], market)
    panel = _draw(one_panel(axes), times, market.forward(years[:, None]) * np.exp(y), vols)
    panel.set(ylabel="Local volatility", title=type(model).__name__)
    panel.yaxis.set_major_formatter(percent())
    return figure_of(panel)


def leverage(model: StochasticLocalVol, maturities: Numeric, axes: Axes | None = None) -> Figure:
    """L(t, S) against the price, with a line for each time. It is 1 where the dynamics fit the surface.

    Args:
        model: A `StochasticLocalVol`.
        maturities: In years.
        axes: Where to draw. By default, a new figure.

    Returns:
        The matplotlib figure.

    Example:
        >>> heston = jd.Heston(0.04, 1.5, 0.05, 0.6, -0.7)
        >>> figure = jd.plot.leverage(jd.StochasticLocalVol(heston, jd.Market(100), heston, 0.5), [1.0])
    """
    if not isinstance(model, StochasticLocalVol):
        raise TypeError(f"{type(model).__name__} has no leverage. Pass a StochasticLocalVol")
    times = _as_times(maturities)
    years = times + model.elapsed
    y, values = _curves(model.replace(market=Market(1.0), elapsed=0.0), years)
    panel = _draw(one_panel(axes), times, model.market.forward(years[:, None]) * np.exp(y), values)
    panel.set(ylabel="Leverage", title=f"At a mixing of {model.mixing:g}")
    return figure_of(panel)


def _as_times(maturities: Numeric) -> np.ndarray:
    require_float64("A local volatility")
    times = np.atleast_1d(as_real(maturities, "maturities"))
    if times.ndim > 1 or not (times.size and ((times > 0) & (times < np.inf)).all()):
        raise ValueError(f"maturities = {maturities}, but it must be a list of years above 0")
    return times


def _curves(model: OnSurface, times: np.ndarray) -> _Curves:
    """From the table that prices use, which costs far less than a contour for each point."""
    require_martingale(model)
    return jax.device_get(_read(tabulated(model, times.max()), times))


@cached_jit
def _read(model: Tabulated, times: Floats) -> _Curves:
    def at(time: Array) -> _Curves:
        y = deviation(model.source.surface, time) * _DEVIATIONS
        start = jnp.maximum(time - _JUST_BEFORE, 0)
        return _Curves(y, jnp.sqrt(model.mesh.at(model.integrals, y, start, time)))

    return jax.lax.map(at, times)


def _draw(panel: Axes, times: np.ndarray, strikes: Array, values: Array) -> Axes:
    for time, x, line in zip(times, strikes, values, strict=True):
        panel.plot(x, line, label=term(time))
    panel.set_xlabel("Strike")
    panel.legend(frameon=False)
    return panel
