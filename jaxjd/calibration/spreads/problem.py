"""From the arguments of `calibrate` to a `Cost`, and from its least to a `Fit` and to quote risks."""

from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array, lax

from jaxjd._core.alerts import epsilon
from jaxjd._core.programs.compiling import at_top_level
from jaxjd._core.pytree import is_traced, namespace
from jaxjd._core.types import Floats
from jaxjd._numerics import grouping, running_totals
from jaxjd.calibration.fit import Fit
from jaxjd.calibration.objective import joined
from jaxjd.calibration.quotes import Quotes
from jaxjd.calibration.settings import PRIOR_WEIGHT, Settings, loss_unit, smile_summary, spreads
from jaxjd.calibration.spreads import premiums
from jaxjd.calibration.spreads.cost import Aims, Cost
from jaxjd.calibration.spreads.events import Events, is_with_events
from jaxjd.calibration.spreads.search import Found, descend, descend_traced
from jaxjd.engines.contour.method import Contour
from jaxjd.engines.contour.surface import Places
from jaxjd.engines.contour.tiles import NARROW, Options
from jaxjd.market.market import discount_of, forward_of
from jaxjd.models.base import Model
from jaxjd.models.composed import Sum
from jaxjd.models.piecewise_jumps import PiecewiseJumpDiffusion, even_variances, with_more_falls

# In units of the loss, where a quote at the edge of its spread costs 0.41. They were set on the chains
# of the benchmark: three times the pull puts 2% more of the SPX quotes of 2026 outside.
_PULL, _STIFFNESS = 1.0, 0.1
_FREE = 1e-3  # The share of the pull that is left on an event's variance.
_PRIOR_PULL = 10.0  # At the default `prior_weight`.
_NO_SPREAD = {"vol": 1e-3, "price": 2e-4, "relative": 5e-3}  # What stands in for half of one.


def applies(model: object, sets: list[Quotes], settings: Settings) -> bool:
    """Whether this search can make the fit. It frees every variance, and prices only Europeans."""
    if PiecewiseJumpDiffusion not in (model, type(model)) and not is_with_events(model):
        return False
    if any(is_traced(one.contract.maturity) for one in sets):
        raise TypeError(
            "PiecewiseJumpDiffusion takes its times from the quotes, so their maturities cannot be"
            " traced. Close over the quotes, and trace quotes.replace(price=...)"
        )
    is_free = not (settings.fixed or settings.bounds or settings.starts or settings.optimizer)
    method = settings.method
    is_usual = type(method) is Contour and method.prices_by_maturity
    return is_free and is_usual and all(one.is_european for one in sets)


class Problem(NamedTuple):
    sets: list[Quotes]
    settings: Settings
    cost: Cost
    places: Places
    times: np.ndarray
    events: Events | None
    excess: Floats = 0.0
    """What was taken off each American quote, to make it European under this model."""

    @classmethod
    def of(cls, model: Any, sets: list[Quotes], settings: Settings) -> "Problem":
        plain = cls._as_europeans(model, sets, settings)
        if all(one.premium is None for one in sets):
            return plain
        first = plain.fit()[0].model
        each = [premiums.excess(first, one) for one in sets]
        found = cls._as_europeans(first, [*map(premiums.less, sets, each)], settings)
        return found._replace(excess=joined(each))

    @classmethod
    def _as_europeans(cls, model: Any, sets: list[Quotes], settings: Settings) -> "Problem":
        """An instance lends its sizes of jump. The times are always the quotes'."""
        maturity = np.concatenate([one.contract.maturity for one in sets])
        places = Places.of(grouping.lay_out(maturity, NARROW))
        expiries, level = np.unique(maturity), smile_summary(sets)
        prior, event_times = settings.prior_model, settings.events
        if is_with_events(model):
            model, own = model.parts
            event_times = own.times if event_times is None else event_times
        prior = prior.parts[0] if isinstance(prior, Sum) and is_with_events(prior) else prior
        if prior is not None and not isinstance(prior, PiecewiseJumpDiffusion):
            raise TypeError(f"prior must be a PiecewiseJumpDiffusion, not {type(prior).__name__}")
        like: Any = prior or (model if isinstance(model, Model) else model.starts(level)[0])
        sizes = lax.stop_gradient(like.jump_size) if is_traced(like) else like.jump_size
        if isinstance(model, type) and not prior and any(one.premium is not None for one in sets):
            sizes = with_more_falls(
                sizes
            )  # Single stocks are quoted in cents, far out of the money too.

        spans: Any = np.diff(expiries, prepend=0)
        even = even_variances(level, sizes)
        shares, centre = even / even.sum(), even * np.ones((len(spans), 1))
        pull = _PULL * shares
        if prior is not None:  # Two pulls are as one, to a harmonic mean of their centres.
            added = (prior.spans(expiries) - prior.spans(expiries - spans)) @ prior.variance
            rates = added / spans[:, None] + epsilon() ** 0.5 * even
            more = _PRIOR_PULL * settings.prior_weight / PRIOR_WEIGHT * shares
            pull, centre = pull + more, (pull + more) / (pull / centre + more / rates)

        k, kind = (x[places.members] for x in joined([_terms(one)[:2] for one in sets]))
        rows = Options(maturity[places.members[:, 0]], k, kind, "difference")
        in_expiry: Any = 1.0 * (rows.maturity == expiries[:, None])
        events, stiffness = None, _STIFFNESS * shares / even**2 * np.ones((len(spans) - 1, 1))
        if event_times is not None:
            events = Events.of(event_times, expiries, sizes)
            is_free, xp = events.is_free, namespace((centre, sizes))
            pull, stiffness = (
                xp.where(is_free, _FREE * pull, pull),
                stiffness * ~(is_free[1:] | is_free[:-1]),
            )
        penalties = centre, pull, stiffness
        aims, method = _aims(sets, settings, places), settings.method
        assert isinstance(method, Contour)
        cost = Cost(rows, aims, in_expiry, spans, sizes, *penalties, method)
        return cls(sets, settings, cost, places, expiries[:-1], events)

    def search(self) -> Found:
        max_steps = np.asarray(self.settings.steps_allowed)
        if at_top_level() and not is_traced(self.cost):
            with jax.debug_nans(False):
                return descend(jax.tree.map(np.asarray, self.cost), max_steps)
        return descend_traced(self.cost, max_steps)

    def model(self, variance: Array) -> PiecewiseJumpDiffusion:
        fields = {"variance": variance, "jump_size": self.cost.sizes, "times": self.times}
        return PiecewiseJumpDiffusion([[1]], [0], []).unchecked_replace(**fields)

    def fit(self) -> tuple[Fit, Array]:
        """All but what `with_errors` adds, and the model's price of each quote."""
        found, units = self.search(), joined([_terms(one)[2] for one in self.sets])
        xp, model, slot = namespace(found), self.model(found.variance), self.places[1:]
        prices = units * found.priced.value[slot]
        ends = np.cumsum([len(one) for one in self.sets])[:-1]
        vols = joined([*map(Quotes.vols_at, self.sets, xp.split(prices, ends))])
        zeros = jax.tree.map(xp.zeros_like, model)
        none = jax.tree.map(lambda x: x != 0, zeros)
        fit = Fit(
            model=model,
            rmse=xp.zeros(()),
            # A price too small to have a volatility counts as one of 0.
            residuals=xp.nan_to_num(vols) - joined([one.implied_vol for one in self.sets]),
            converged=found.converged,
            steps=found.steps,
            stderr=zeros.unchecked_replace(variance=found.stderr),
            on_bound=none,
            unidentified=none.unchecked_replace(variance=~(found.stderr < found.variance)),
            resolved=found.priced.ok[slot] & (vols > 0),
        )
        if events := self.events:
            whole = events.split(model)
            spread = events.shares @ found.stderr @ events.diffuses
            std = vars(whole.parts[1])["std"]
            fit = fit.unchecked_replace(
                model=whole,
                stderr=events.beside(fit.stderr, xp.sqrt(std**2 + spread) - std),
                on_bound=events.beside(none, std < 1e-12),
                unidentified=events.beside(fit.unidentified, ~(spread < std**2)),
            )
        return fit, prices + self.excess

    def through_refit(self, slopes: Any) -> tuple[Array, Model]:
        """As the function of that name: dx = -H⁻¹ ∂G/∂vol, for the cost's gradient G."""
        found, cost, step = self.search(), self.cost, 3 * epsilon() ** (1 / 3)
        events, model = self.events, self.model(found.variance)
        if events and not is_with_events(slopes):
            raise ValueError(
                "events is given, but the model has none. Pass the fit that was made with them"
            )
        in_variances = (slopes.parts[0] if events else slopes).variance
        if in_variances.shape != found.variance.shape:
            raise ValueError(
                f"The model has {len(in_variances)} pieces, but a fit to these quotes has"
                f" {len(found.variance)}. Pass the quotes that it was fitted to"
            )
        if events:
            in_variances = events.slopes(found.variance, slopes)
        factors = running_totals.factor(cost.hessian(found.variance, found.priced))
        moves = cost.totals(running_totals.solve(factors, in_variances))
        along = (moves[:, None] @ found.priced.slopes)[:, 0]

        # A quote's term in G depends on its own volatility alone, so one shift of all gives every slope.
        def loss_slopes(shift: float) -> Array:
            vols = (one.implied_vol + shift for one in self.sets)
            moved = [
                one.unchecked_replace(implied_vol=vol, price=one.prices_at(vol))
                for one, vol in zip(self.sets, vols, strict=True)
            ]
            aims = _aims(moved, self.settings, self.places)
            return cost.unchecked_replace(aims=aims).loss(found.priced).slope

        risk = along * (loss_slopes(step) - loss_slopes(-step)) / (2 * step)
        return risk[self.places[1:]], events.split(model) if events else model


def _terms(quotes: Quotes) -> tuple[Array, Array, Array]:
    """log(strike / forward), the kind, and the discounted forward."""
    maturity, market = quotes.contract.maturity, quotes.market
    unit = forward_of(market, maturity) * discount_of(market, maturity)
    return quotes.log_moneyness(), quotes.contract.kind, unit


def _aims(sets: list[Quotes], settings: Settings, places: Places) -> Aims:
    def of_set(quotes: Quotes, weight: Array) -> Aims:
        ones: Any = np.ones(len(quotes))
        unit, per_loss = _terms(quotes)[2], loss_unit(quotes, settings.loss) * ones
        if (spread := spreads(quotes)) is not None:
            half = spread / 2
        else:
            size = quotes.market.spot if settings.loss == "price" else ones
            half = _NO_SPREAD[settings.loss] * size * per_loss
        knee = ones if settings.robust is None else settings.robust * per_loss / half
        return Aims(quotes.price / unit, half / unit, weight, knee)

    weights = settings.weights_of(sets, by_spread=False)
    aims = jax.tree.map(lambda x: x[places.members], joined([*map(of_set, sets, weights)]))
    is_quote = np.zeros(places.members.shape)
    is_quote[places[1:]] = 1
    return aims._replace(weight=aims.weight * is_quote)
