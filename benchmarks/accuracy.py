"""Errors at each library's default settings, on the random models of tests/reference/sweep.json."""

import json
import warnings
from argparse import Namespace
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import QuantLib as ql

import jaxjd as jd
from benchmarks import peers
from benchmarks.peers import Scene
from benchmarks.timing import table

_SWEEP = Path(__file__).parent.parent / "tests" / "reference" / "sweep.json"
_ENGINES = {
    "Heston": ql.AnalyticHestonEngine,
    "Bates": ql.BatesEngine,
    "VarianceGamma": ql.VarianceGammaEngine,
}


def _peers(name: str) -> Iterator[tuple[str, Callable[..., Any]]]:
    if name in _ENGINES:
        yield (
            "QuantLib",
            lambda *terms: peers.quantlib(name, lambda m, _: _ENGINES[name](m), 0, *terms),
        )
    if name in peers.PYFENG:
        yield "PyFENG COS", lambda *terms: peers.feng(name, None, 0, "", *terms)
    if name in peers.FOURENG:
        for method in ("cos_improved", "contour"):
            yield (
                f"fourier-option-pricer {method}",
                lambda *t, m=method: peers.foureng(name, m, None, *t),
            )


def _peer_calls(build: Callable[..., Any], row: dict[str, Any], in_days: bool) -> np.ndarray:
    """NaN where the peer refuses. QuantLib takes whole days, so its clock is rescaled to fit."""
    (name, *parameters), market = row["model"].values(), jd.Market(**row["market"])
    days, speed = 365 * row["contract"]["maturity"], 1.0
    if in_days:
        days, speed = np.ceil(days), days / np.ceil(days)
        powers = (0.5, 1, -1) if name == "VarianceGamma" else (1, 1, 1, 1, 0, 1, 0, 0)
        parameters = [x * speed**power for x, power in zip(parameters, powers, strict=False)]
    scene = Scene(
        parameters, *map(float, (market.spot, speed * market.rate, speed * market.dividend))
    )
    try:
        with warnings.catch_warnings(action="ignore"):
            return build(np.array([days]), np.array([row["contract"]["strike"]]))(scene)[0]
    except (RuntimeError, ValueError, ArithmeticError):
        return np.array(np.nan)


def _summary(
    name: str, label: str, rows: list[dict[str, Any]], calls: Callable[..., Any]
) -> list[Any]:
    errors = []
    for row in rows:
        market, terms = jd.Market(**row["market"]), row["contract"]
        strike, t = np.array(terms["strike"]), terms["maturity"]
        is_put = jd.European(strike, t, terms["kind"]).kind < 0
        expected = np.array(row["price"]) + is_put * market.discount(t) * (
            market.forward(t) - strike
        )
        errors.append(
            np.max(abs(calls(row) - np.asarray(expected)) / np.maximum(market.spot, strike))
        )
    errors = np.array(errors)
    spread = float(np.nanmedian(errors)), float(np.nanmax(errors))
    return [name, label, *spread, f"{(errors > 1e-6).sum()} of {len(rows)}", np.isnan(errors).sum()]


def _ours(row: dict[str, Any]) -> np.ndarray:
    contract = jd.European(row["contract"]["strike"], row["contract"]["maturity"])
    return np.asarray(jd.price(jd.from_dict(row["model"]), contract, jd.Market(**row["market"])))


def run(options: Namespace) -> None:
    sweep, lines = json.loads(_SWEEP.read_text()), []
    for name in ("Heston", "Bates", "Kou", "VarianceGamma", "NIG", "CGMY"):
        rows = [row for row in sweep if row["name"] == name]
        lines.append(_summary(name, "jaxjd", rows, _ours))
        for label, build in _peers(name):
            calls = partial(_peer_calls, build, in_days=label == "QuantLib")
            lines.append(_summary("", label, rows, calls))
    lines.append(_summary("Every family", "jaxjd", sweep, _ours))
    header = ["Model", "Pricer", "Median", "Worst", "Over 1e-6", "Refused or NaN"]
    table("Errors over max(spot, strike), at default settings", header, lines)
