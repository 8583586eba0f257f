"""The keyword arguments of `calibrate`, and what they make of each set of quotes."""

from collections.abc import Collection, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from jaxjd._core.pytree import is_traced, namespace
from jaxjd._core.records import as_real, one_of
from jaxjd._core.types import Floats, Numeric
from jaxjd.calibration.coordinates import Bounds
from jaxjd.calibration.fit import Fit
from jaxjd.calibration.objective import joined, size_of
from jaxjd.calibration.quotes import Quotes, counted
from jaxjd.engines.base import Method
from jaxjd.engines.contour.method import Contour
from jaxjd.models.base import Model
from jaxjd.models.summary import SmileSummary

METHOD = Contour(max_nodes=2048)  # A wild trial point is not worth more.
PRIOR_WEIGHT = 1e-4
_USUAL_VARIANCE = 0.04

Weights = Numeric | str | Sequence[Numeric | str | None] | None


class Settings(NamedTuple):
    loss: str = "vol"
    weights: Weights = None
    fixed: Collection[str] | Mapping[str, float] = ()
    bounds: Bounds | None = None
    optimizer: Any = None
    starts: int | Sequence[Model] | None = None
    prior: Model | Fit | None = None
    prior_weight: Any = PRIOR_WEIGHT
    feller: Any = None
    max_steps: int | None = None
    method: Method = METHOD
    robust: Any = None
    events: Any = None

    def checked(self, quotes: Quotes | Sequence[Quotes]) -> "Settings":
        """With arrays for numbers, and an entry of `weights` for each set."""
        one_of("loss", self.loss, ("vol", "price", "relative"))
        if self.optimizer is not None and not hasattr(self.optimizer, "update"):
            raise TypeError(f"optimizer must be one such as optax.lbfgs(), not {self.optimizer!r}")
        robust = None if self.robust is None else as_real(self.robust, "robust")
        if robust is not None and (robust.shape or not (is_traced(robust) or 0 < robust < np.inf)):
            raise ValueError(f"robust = {self.robust}, but it must be one size of miss, above 0")
        return self._replace(
            weights=_for_each_set(self.weights, quotes),
            prior_weight=_non_negative(self.prior_weight, "prior_weight"),
            feller=None if self.feller is None else _non_negative(self.feller, "feller"),
            robust=robust,
        )

    @property
    def prior_model(self) -> Model | None:
        return self.prior.model if isinstance(self.prior, Fit) else self.prior

    @property
    def steps_allowed(self) -> int:
        usual = 300 if self.optimizer is None else 2000
        return usual if self.max_steps is None else self.max_steps

    def weights_of(self, sets: list[Quotes], by_spread: bool = True) -> list[Array]:
        """Of each squared miss. Without `by_spread` the misses are in spreads already."""
        assert isinstance(self.weights, list)
        found: dict[int, Any] = {}
        for n, (given, quotes) in enumerate(zip(self.weights, sets, strict=True)):
            if isinstance(given, str):
                one_of("weights", given, ("spread",))
                if (spread := spreads(quotes)) is None:
                    raise ValueError('weights="spread" needs quotes with a bid below their ask')
                found[n] = (spread / loss_unit(quotes, self.loss)) ** (-2.0 * by_spread)
                found[n] = found[n] * counted(quotes)
        count = sum(counted(sets[n]).sum() for n in found)
        found = {n: x * count / joined([*found.values()]).sum() for n, x in found.items()}
        weights = [
            found[n] if n in found else _listed(given, len(quotes)) * counted(quotes)
            for n, (given, quotes) in enumerate(zip(self.weights, sets, strict=True))
        ]
        if not is_traced(weights) and not joined(weights).any():
            raise ValueError("Every weight is 0, so there is nothing to fit")
        return weights


def _for_each_set(weights: Any, quotes: Quotes | Sequence[Quotes]) -> list[Any]:
    if isinstance(quotes, Quotes):
        if weights is not None and not isinstance(weights, str):
            _require_length(as_real(weights, "weights"), len(quotes))
        return [weights]
    if weights is None or isinstance(weights, str):
        return [weights] * len(quotes)
    if not (isinstance(weights, Sequence) or np.ndim(weights)) or len(weights) != len(quotes):
        raise ValueError(
            f"weights must have an entry for each of the {len(quotes)} sets of quotes: a number,"
            ' one for each quote, "spread" or None'
        )
    return list(weights)


def _listed(given: Numeric | None, count: int) -> Array:
    weights = _non_negative(1.0 if given is None else given, "weights")
    if weights.shape:
        _require_length(weights, count)
    return weights * np.ones(count)


def _require_length(weights: Array, count: int) -> None:
    if weights.shape != (count,):
        raise ValueError(f"weights has shape {weights.shape}, but there are {count} quotes")


def _non_negative(given: Numeric, name: str) -> Array:
    value = as_real(given, name)
    if not is_traced(value) and not (usable := (value >= 0) & (value < np.inf)).all():
        raise ValueError(f"{name} holds {value[~usable][0]}, but it must be at least 0")
    return value


def spreads(quotes: Quotes) -> Array | None:
    """Ask less bid, if any is open. A locked quote counts as the tightest open one."""
    spread = None if quotes.bid is None or quotes.ask is None else quotes.ask - quotes.bid
    if spread is None or not (is_traced(spread) or spread.any()):
        return None
    xp = namespace(spread)
    return xp.where(spread > 0, spread, xp.where(spread > 0, spread, np.inf).min())


def loss_unit(quotes: Quotes, loss: str) -> Floats:
    """The change in each price that counts as a miss of 1."""
    if loss == "vol":
        in_vol = quotes.is_fitted_in_vol
        return quotes.vega() if in_vol else size_of(quotes.contract, quotes.market)
    return abs(quotes.price) if loss == "relative" else 1.0


def smile_summary(sets: list[Quotes]) -> SmileSummary:
    """Of the quotes that have volatilities. With none, a usual level stands in."""
    maturities = [one.contract.maturity for one in sets]
    spot, smiles = sets[0].market.spot.mean(), [one for one in sets if one.is_fitted_in_vol]
    expiries = [1.0] if is_traced(maturities) else np.unique(joined(maturities)).tolist()
    if not smiles:
        return SmileSummary(_USUAL_VARIANCE, _USUAL_VARIANCE, -1.0, spot, expiries)
    vol, maturity, k, counts = joined(
        [
            (one.implied_vol, one.europeans()[0].maturity, one.log_moneyness(), counted(one))
            for one in smiles
        ]
    )
    xp, score = namespace(smiles), k / (vol * maturity**0.5)
    near = counts / (0.1 + score**2) ** 2

    def variance(emphasis: Array) -> Array:
        return xp.sum(near * emphasis * vol**2) / xp.sum(near * emphasis)

    from_mean = [x - counts @ x / counts.sum() for x in (score, vol)]
    slope = xp.sum(counts * from_mean[0] * from_mean[1] / (1 + score**2))
    skew, spot = xp.where(slope > 0, 1.0, -1.0), smiles[0].market.spot.mean()
    return SmileSummary(variance(maturity**-1.0), variance(maturity), skew, spot, expiries)
