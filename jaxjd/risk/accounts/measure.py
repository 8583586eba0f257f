"""`account_risk`."""

from collections.abc import Mapping, Sequence

import numpy as np

from jaxjd._core.alerts import require_float64, warn
from jaxjd._core.programs.compiling import outside_transformations
from jaxjd._core.progress import progress_bar
from jaxjd._core.pytree import is_traced
from jaxjd._core.records import as_real
from jaxjd._core.types import Numeric
from jaxjd._core.wording import listed
from jaxjd.market.curve import Curve
from jaxjd.market.market import Market
from jaxjd.models.base import Model
from jaxjd.risk.accounts import history as past
from jaxjd.risk.accounts import inputs, remarks, valuers
from jaxjd.risk.accounts.account import Account
from jaxjd.risk.accounts.history import Histories
from jaxjd.risk.accounts.inputs import Payout
from jaxjd.risk.accounts.options import Slopes, Valuer
from jaxjd.risk.accounts.report import AccountRisk, PerUnit
from jaxjd.risk.accounts.spots import with_every_spot
from jaxjd.risk.horizon import as_horizon, income
from jaxjd.risk.shocks import SPOT_SHOCKS, VOL_SHOCKS, window_for
from jaxjd.risk.tail import check_level


def account_risk(
    account: Account,
    rate: float | Curve,
    *,
    models: Mapping[str, Model] | None = None,
    dividends: Mapping[str, Payout] | None = None,
    spot_shocks: Numeric = SPOT_SHOCKS,
    vol_shocks: Numeric = VOL_SHOCKS,
    history: "Histories | None" = None,
    horizon: float = 0,
    window: int | None = None,
    level: float = 0.99,
    progress: bool = False,
    leave_out_unpriced: bool = False,
) -> AccountRisk:
    """Value, Greeks and profit under shocks, for each underlying and in total.

    Each option takes the Black-Scholes volatility that gives back its mark. One whose mark has none
    is named in a warning, and moves as its exercise value does.

    Args:
        account: As `read_account` gives it.
        rate: The interest rate, continuously compounded, or a `Curve`.
        models: A model or a fit for some underlyings. Their options move under it, from their marks.
        dividends: A yield, a `Curve` of yields or cash `Dividends`, for some underlyings.
        spot_shocks: The grid's relative changes in every spot: -0.2 is a fall of 20%.
        vol_shocks: The amounts that it adds to every volatility: 0.05 is five points.
        history: Each underlying's prices by date, as `read_prices` gives them, in a mapping or as the
            columns of a DataFrame. It adds value at risk and expected shortfall. Its last prices stand
            in for the spots that the account lacks.
        horizon: The years that pass in each scenario, as for `scenarios`.
        window: The rows of the history in each return. By default the horizon's trading days, or 1.
        level: The confidence level of the tail.
        progress: Whether to show a bar on standard error.
        leave_out_unpriced: Whether to leave out the underlyings that have no spot, which are else an error.

    Returns:
        An `AccountRisk`. For derivatives in the quantities, see its `with_units`.

    Example:
        >>> import io
        >>> text = "symbol,quantity,price\\nXYZ,100,187.4\\nXYZ260417C200,-1,2.99"
        >>> account = jd.read_account(io.StringIO(text), date="2026-03-02")
        >>> round(float(jd.account_risk(account, rate=0.04).underlyings["XYZ"].delta), 1)
        71.8
    """
    require_float64("account_risk")
    if not isinstance(account, Account):
        raise TypeError(f"account must come from read_account, not be a {type(account).__name__}")
    if is_traced((rate, models, dividends, spot_shocks, vol_shocks, horizon)):
        raise TypeError(
            "account_risk takes concrete input. For derivatives in the quantities, use its result's"
            " with_units. For others, use scenarios on account.books"
        )
    check_level(level)
    years = 0.0 if as_horizon(horizon) is None else float(horizon)
    for argument, given in (("dividends", dividends), ("models", models)):
        inputs.require_held(
            argument, given or {}, [*dict.fromkeys(account.positions["underlying"])]
        )
    account = with_every_spot(account, history, leave_out_unpriced)
    markets = inputs.markets(account, rate, dividends or {})
    names, axes = tuple(markets), inputs.axes(spot_shocks, vol_shocks)
    fitted, options = inputs.models(models or {}), inputs.options(account, names)
    rows = window_for(years) if window is None else window
    returns = None if history is None else past.joined(history, names, rows, years, level)
    moves = np.zeros((0, len(names))) if returns is None else returns.moves

    each, notes = _of_shares(account, markets, axes, moves, years), []
    with outside_transformations(), progress_bar("Options", len(options.row), progress) as advance:
        for valuer, note in valuers.choose(account, options, markets, fitted):
            _add_options(each, valuer, axes, moves, years)
            notes += [note] if note else []
            advance(len(valuer.options.row))
    has_model = (
        np.array([names[n] in fitted for n in options.underlying], bool) & ~options.is_last_day
    )
    doubts = remarks.on_marks(account, options.take(~has_model), each.vol, axes[1])
    doubts += remarks.on_dividends(options, markets, axes[0], returns, years)
    for doubt in doubts:
        warn(doubt)
    notes += doubts
    if (options.is_american & ~has_model).any() and any(x.has_curve for x in markets.values()):
        notes.append(
            "An American with no model takes each curve's zero rate to its expiry as flat."
        )
    notes += [] if returns is None else returns.notes
    if unpaid := [
        names[n] for n in np.unique(options.underlying) if names[n] not in (dividends or {})
    ]:
        notes.append(f"No dividends are given for {listed(unpaid)}, so none are assumed.")
    units = as_real(account.positions["units"].to_numpy(), "units")
    dates, span = (None, "") if returns is None else (returns.dates, returns.span)
    return AccountRisk(
        account, units, *axes, tuple(dict.fromkeys(notes)), names, each, level, dates, span
    )


def _of_shares(
    account: Account,
    markets: Mapping[str, Market],
    axes: Sequence[np.ndarray],
    moves: np.ndarray,
    years: float,
) -> PerUnit:
    """The figures of every position as if it were a share, which earns its dividends, or a future."""
    place = inputs.places(account, tuple(markets))
    spot = np.array([market.spot for market in markets.values()], float)[place]
    earned = np.zeros(len(place))
    if years:
        paid = np.array([float(income(market, years)) for market in markets.values()])
        earned = np.where(account.positions["kind"] == "share", paid[place], 0)
    grid = (axes[0][:, None, None] * spot + earned).repeat(len(axes[1]), 1)
    history = moves[:, place]
    history *= spot
    history += earned
    slopes = Slopes(np.ones(len(place)), *np.zeros((3, len(place))))
    return PerUnit(place, np.full(len(place), np.nan), slopes, grid, history)


def _add_options(
    each: PerUnit, valuer: Valuer, axes: Sequence[np.ndarray], moves: np.ndarray, years: float
) -> None:
    """Writes their figures over those in `each`."""
    # Today's value is found beside the grid's spots, so that an engine's errors cancel in a profit.
    row, ladder = valuer.options.row, np.append(0, axes[0])[:, None]
    unshocked = valuer.values(ladder)
    today = unshocked[0]
    each.vol[row] = valuer.vols
    for figures, found in zip(each.slopes, valuer.slopes(), strict=True):
        figures[row] = found
    for n, shock in enumerate(axes[1]):
        values = valuer.values(ladder, float(shock), years) if shock or years else unshocked
        each.grid[:, n, row] = values[1:] - today
    if len(moves):
        each.history[:, row] = valuer.values(moves[:, valuer.options.underlying], 0, years) - today
