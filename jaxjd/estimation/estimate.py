"""`estimate`: a Lévy model from a series of log returns."""

import math
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxjd._core.alerts import require_float64
from jaxjd._core.devices import on_inputs_device
from jaxjd._core.domains import Positive
from jaxjd._core.programs.compiling import cached_jit
from jaxjd._core.promotion import standard_promotion
from jaxjd._core.pytree import Pytree, is_traced, static
from jaxjd._core.records import Record, one_of, parameter, refuse_batch
from jaxjd._core.types import Numbers, Numeric
from jaxjd.calibration import coordinates as chart
from jaxjd.calibration.calibrate import starting_models
from jaxjd.estimation import likelihood as mle
from jaxjd.estimation.returns import as_returns
from jaxjd.models.base import Model
from jaxjd.models.jump_diffusion import BlackScholes, HyperExponential, Kou, Merton
from jaxjd.models.subordinated import VarianceGamma
from jaxjd.models.summary import SmileSummary
from jaxjd.models.tempered_stable import CGMY, TemperedStable


class Estimate(Pytree):
    """A real-world model, per year, in which E[S_t] = S_0 exp(drift t).

    Example:
        >>> returns = np.random.default_rng(0).normal(0, 0.01, 1000)
        >>> found = jd.estimate(jd.BlackScholes, returns, dt=1 / 252)
        >>> print(round(float(found.stderr.sigma), 4), found.converged)
        0.0035 True
    """

    model: Any
    drift: float
    log_likelihood: float
    stderr: Any
    """A pytree like the model. It is 0 for a parameter on a bound, and NaN where it is unknown."""
    drift_stderr: float
    aic: float
    bic: float
    converged: bool
    jumps: np.ndarray | None = None
    """The positions of the returns that the threshold method took for jumps."""
    notes: tuple[str, ...] = static(())


class _Settings(Record):
    dt: Numbers = parameter(Positive)
    threshold: Numbers = parameter(Positive)


@on_inputs_device
@standard_promotion
def estimate(
    model: Model | type[Model],
    returns: Numeric,
    *,
    dt: float,
    method: str = "mle",
    threshold: float = 4.0,
) -> Estimate:
    """Estimates a Lévy model from log returns that are `dt` years apart.

    Args:
        model: An instance to start from, or a class, which takes its start from the returns.
        returns: Log returns, at least ten.
        dt: The years between them, such as 1 / 252.
        method, threshold: "mle" is maximum likelihood. "threshold" is for Kou: returns beyond `threshold`
            sample standard deviations are the jumps.

    Returns:
        The `Estimate`.

    Example:
        >>> returns = np.random.default_rng(0).normal(0, 0.01, 1000)
        >>> found = jd.estimate(jd.BlackScholes, returns, dt=1 / 252)
        >>> round(float(found.model.sigma), 3)
        0.155
    """
    one_of("method", method, ("mle", "threshold"))
    require_float64("estimate")
    if is_traced((model, returns, dt)):
        raise TypeError("estimate searches on the host, so call it outside jit, vmap and grad")
    refuse_batch(_Settings(dt, threshold))
    values = as_returns(returns)
    starts = _starts(model, values, dt)
    if method == "mle":
        return _by_likelihood(starts, values, dt)
    if not isinstance(starts[0], Kou):
        raise TypeError(
            f'method="threshold" is for Kou. For {type(starts[0]).__name__} use method="mle"'
        )
    return _by_threshold(values, dt, threshold)


def _starts(model: Model | type[Model], returns: np.ndarray, dt: float) -> list[Model]:
    """A class's starts have the shape of a year's return. Here that shape should be one period's."""
    variance = returns.var()
    skew = 0.2 * np.sign(np.mean((returns - returns.mean()) ** 3))
    starts = starting_models(model, (), lambda: SmileSummary(variance, variance, skew))
    if not starts[0].is_levy:
        fault = (
            "changes with time, so its returns are not alike"
            if starts[0].has_independent_increments
            else "has stochastic volatility, so its returns are not independent"
        )
        raise TypeError(
            f"estimate needs a Lévy model, such as Kou or NIG. {type(starts[0]).__name__} {fault}:"
            " fit it to options with calibrate"
        )
    if not isinstance(model, type):
        return starts
    if not starts[0].variance_powers:
        return starts
    return [*(start.scaled(1 / dt) for start in starts), starts[0].scaled(0.5 / dt)]


def _guards(model: Model, returns: np.ndarray, dt: float, prefix: str = "") -> chart.Bounds:
    """Bounds that keep the density from piling up at one point, where the likelihood has no limit."""
    if isinstance(model, Merton | Kou | HyperExponential):
        return {f"{prefix}sigma": (0.15 * np.median(abs(returns[returns != 0])) / dt**0.5, None)}
    if isinstance(model, VarianceGamma):
        return {f"{prefix}nu": (None, 1.8 * dt)}
    if isinstance(model, CGMY | TemperedStable):
        names = ("Y",) if isinstance(model, CGMY) else ("alpha_up", "alpha_down")
        return {prefix + name: (0.05, None) for name in names}
    parts = enumerate(getattr(model, "parts", ()))
    return {
        k: v
        for n, part in parts
        for k, v in _guards(part, returns, dt, f"{prefix}parts.{n}.").items()
    }


def _evaluator(
    box: chart.Coordinates, returns: np.ndarray, dt: float
) -> tuple[mle.Evaluate, float]:
    """The likelihood as a function of a point, and the unit of that point's last entry, the drift."""
    ordered, unit = np.sort(returns), returns.std() / dt

    def evaluate(point: np.ndarray) -> mle.Likelihood:
        return jax.device_get(mle.likelihood(point, box, ordered, np.float64(dt), unit))

    return evaluate, unit


def _by_likelihood(starts: list[Model], returns: np.ndarray, dt: float) -> Estimate:
    box = chart.coordinates(starts[0], (), _guards(starts[0], returns, dt))
    evaluate, unit = _evaluator(box, returns, dt)
    lower, upper = np.append(box.lower, -np.inf), np.append(box.upper, np.inf)
    points = [
        np.append(box.encode(start), (returns.mean() + returns.var() / 2) / dt / unit)
        for start in starts
    ]
    scored = [at for at in map(evaluate, points) if np.isfinite(at.normal).all()]
    if not scored:
        raise ValueError(
            f"The start {starts[0]!r} gives some returns a density too small or too rough to compute."
            " Start from an instance with heavier tails and the returns' own volatility"
        )
    scored.sort(key=lambda at: float(at.cost))
    # A mixture of jumps can have several maxima. The other families have shown only one.
    tried = scored if isinstance(starts[0], Merton | Kou | HyperExponential) else scored[:1]
    found = (mle.maximise(evaluate, at, lower, upper) for at in tried)
    at, converged = min(found, key=lambda result: float(result[0].cost))
    point, value = np.asarray(at.z), -float(at.cost)

    values, slopes = jax.device_get(_values_and_slopes(box, at.z[:-1]))
    spread, from_hessian = mle.covariance(evaluate, point, at, lower, upper)
    stderr = np.sqrt(np.maximum(np.sum(slopes @ spread[:-1, :-1] * slopes, 1), 0))
    model = chart.unflatten(box.template, values)
    held = (point <= lower) | (point >= upper)
    notes = [
        f"{name} is on a bound, at {x:.4g}."
        for (name, x), on in zip(chart.by_name(model).items(), held[:-1], strict=True)
        if on
    ]
    notes += ["The gradient is not zero where the search ended."] * (not converged)
    notes += ["The Hessian is not negative definite, so standard errors are from the scores."] * (
        not from_hessian
    )
    return Estimate(
        model,
        point[-1] * unit,
        value,
        chart.unflatten(model, stderr),
        unit * spread[-1, -1] ** 0.5,
        *_criteria(value, len(point) - len(box.mixtures), len(returns)),
        converged,
        notes=tuple(notes),
    )


@cached_jit
def _values_and_slopes(box: chart.Coordinates, z: Array) -> tuple[Array, Array]:
    return box.values(z), jax.jacfwd(box.values)(z)


def _criteria(log_likelihood: float, parameters: int, size: int) -> tuple[float, float]:
    return 2 * parameters - 2 * log_likelihood, math.log(size) * parameters - 2 * log_likelihood


def _by_threshold(returns: np.ndarray, dt: float, threshold: float) -> Estimate:
    """Section 5.3 of Nadratowska and Prochna, with the intensity per year and sigma without jumps."""
    level, years = threshold * returns.std(ddof=1), len(returns) * dt
    sides, calm = (
        (returns[returns > level], -returns[returns < -level]),
        returns[abs(returns) <= level],
    )
    if len(calm) < 2 or (len(sides[0]) and sides[0].mean() >= 1):
        raise ValueError(
            f"threshold = {threshold:g} leaves no diffusion, or up jumps of mean above 1."
            " Are these log returns?"
        )
    count = len(returns) - len(calm)
    # A side with no jumps has weight 0, so its rate is idle: any valid one will do.
    rates = [1 / side.mean() if len(side) else 1 + 1 / level for side in sides]
    p_up, sigma = len(sides[0]) / count if count else 0.5, calm.std(ddof=1) / dt**0.5
    model = Kou(sigma, count / years, p_up, *rates)
    errors = [
        sigma / (2 * len(calm)) ** 0.5,
        count**0.5 / years,
        (p_up * (1 - p_up) / count) ** 0.5 if count else np.nan,
    ]
    errors += [
        rate / len(side) ** 0.5 if len(side) else np.nan
        for rate, side in zip(rates, sides, strict=True)
    ]
    drift = returns.mean() / dt - float(model.cumulants(1.0)[0])
    plain = model if count else BlackScholes(sigma)
    value = float(
        jax.jit(mle.log_density)(plain, np.sort(returns) - drift * dt, np.float64(dt)).sum()
    )
    return Estimate(
        model,
        drift,
        value,
        chart.unflatten(model, np.array(errors)),
        returns.std() / dt / len(returns) ** 0.5,
        *_criteria(value, 6, len(returns)),
        True,
        np.flatnonzero(abs(returns) > level),
        tuple(
            f"No jumps {way}, so eta_{way} is not estimated."
            for way, side in zip(("up", "down"), sides, strict=True)
            if not len(side)
        ),
    )
