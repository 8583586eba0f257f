"""The standard surface: one call, and 10,000 scenarios."""

import functools
import warnings
from argparse import Namespace
from typing import Any, NamedTuple

import numpy as np

import jaxjd as jd
from benchmarks import peers, truth
from benchmarks.peers import Pricer, Scene
from benchmarks.standard import CALLS, DAYS, MARKET, MATURITIES, MODELS, STRIKES, draw_scenarios
from benchmarks.timing import Work, duration, nudge, race, ratio, table, timed

TOLERANCE = 1e-8
_LIBRARIES = ("QuantLib", "PyFENG", "fourier-option-pricer")
_SCENARIOS, _PEER_SCENARIOS = 10_000, 100


class Trial(NamedTuple):
    """One peer at one setting."""

    label: str
    price: Pricer
    seconds: float
    error: float


def _error(name: str, prices: Any, parameters: np.ndarray, spot: float = 100.0) -> float:
    expected = truth.calls(name, parameters, spot, STRIKES, MATURITIES)
    return float(abs(np.asarray(prices) - expected).max())


@functools.cache
def _trials(name: str) -> list[Trial]:
    """Climbs each ladder until the tolerance is met, or a surface takes a second."""
    expected, found = truth.calls(name, MODELS[name], 100.0, STRIKES, MATURITIES), []
    for ladder in peers.ladders(name):
        for label, build in ladder:
            price = build(DAYS, STRIKES)
            work = _work(name, price)
            try:
                with warnings.catch_warnings(action="ignore"):
                    seconds, prices = timed(work)
                    seconds = min(
                        seconds, *(timed(work)[0] for _ in range(1 + 3 * (seconds < 0.03)))
                    )
            except (RuntimeError, ValueError, ArithmeticError):
                continue  # The peer refuses this setting.
            error = float(np.nan_to_num(abs(prices - expected).max(), nan=np.inf))
            found.append(Trial(label.strip(), price, seconds, error))
            if error < TOLERANCE or seconds > 1:
                break
    return found


@functools.cache
def _finalists(name: str) -> list[Trial]:
    """Each library's fastest setting within the tolerance, or else its most accurate. Best first."""

    def rank(trial: Trial) -> tuple[float, float]:
        return max(trial.error, TOLERANCE), trial.seconds

    ranked, short = sorted(_trials(name), key=rank), []
    for library in _LIBRARIES:
        own = [trial for trial in ranked if trial.label.startswith(library)]
        short += [trial for trial in own[:3] if trial.error < TOLERANCE] or own[:1]
    # One timing is too noisy to choose by.
    times = race({trial.label: _work(name, trial.price) for trial in short}, 3)
    ranked = sorted((t._replace(seconds=times[t.label]) for t in short), key=rank, reverse=True)
    return sorted({trial.label.split()[0]: trial for trial in ranked}.values(), key=rank)


def _ratio(peer: Trial, theirs: float, ours: float) -> str:
    return ratio(theirs, ours) if peer.error < TOLERANCE else "Misses 1e-8"


def _work(name: str, price: Pricer) -> Work:
    return lambda repeat: price(Scene(MODELS[name] * nudge(repeat)))


def _ours(name: str, repeat: int, method: Any = None) -> Any:
    return jd.price(getattr(jd, name)(*MODELS[name] * nudge(repeat)), CALLS, MARKET, method)


def prices(options: Namespace) -> None:
    rows = []
    for name in options.models:
        first, result = timed(functools.partial(_ours, name))
        entries = {trial.label: _work(name, trial.price) for trial in _finalists(name)}
        times = race({"jaxjd": functools.partial(_ours, name), **entries}, 21)
        ours = times["jaxjd"]
        error = _error(name, result, MODELS[name])
        rows.append([name, f"jaxjd (first call {duration(first)})", duration(ours), error, ""])
        rows += [
            ["", t.label, duration(times[t.label]), t.error, _ratio(t, times[t.label], ours)]
            for t in _finalists(name)
        ]
    table("The standard surface", ["Model", "Pricer", "Time", "Error", "Ratio"], rows)
    if options.plot:
        _draw(options.plot)


def _draw(path: Any) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(11, 3.8), layout="constrained")
    names = ("Heston", "Kou", "VarianceGamma")
    for panel, name in zip(figure.subplots(1, 3, sharey=True), names, strict=True):
        works = {
            f"{tol}": functools.partial(_ours, name, method=jd.Contour(tol))
            for tol in 10.0 ** -np.arange(3, 13)
        }
        errors = [_error(name, work(0), MODELS[name]) for work in works.values()]
        panel.loglog(race(works, 3).values(), errors, "o-", ms=4, label="jaxjd")
        for library in _LIBRARIES:
            own = [(t.seconds, t.error) for t in _trials(name) if t.label.startswith(library)]
            panel.loglog(*np.reshape(own, (-1, 2)).T, ".", ms=4, label=library)
        panel.axhline(TOLERANCE, color="0.5", lw=0.8, ls="--")
        panel.set(title=name, xlabel="Seconds for 200 prices", ylim=(1e-14, 1))
    figure.axes[0].set_ylabel("Largest error, spot 100")
    figure.legend(*panel.get_legend_handles_labels(), loc="outside lower center", ncols=4)
    figure.savefig(path, dpi=100)


def _scenario_row(name: str) -> list[Any]:
    (parameters, spots), peer = draw_scenarios(name, _SCENARIOS), _finalists(name)[0]
    sample = _PEER_SCENARIOS if peer.seconds < 0.03 else 10
    scenes = [Scene(*pair) for pair in zip(parameters[:sample], spots, strict=False)]

    def ours(repeat: int) -> Any:
        return jd.scenarios(
            getattr(jd, name)(*parameters.T * nudge(repeat)), CALLS, jd.Market(spots)
        )

    def worst(results: Any) -> float:
        return max(
            _error(name, x, *scene[:2]) for x, scene in zip(results, scenes[:10], strict=False)
        )

    first, result = timed(ours)
    times = race({"ours": ours, "peer": lambda _: [peer.price(scene) for scene in scenes]}, 5)
    theirs = times["peer"] * _SCENARIOS / sample
    return [
        *(name, duration(first), duration(times["ours"]), worst(np.asarray(result))),
        *(
            peer.label,
            duration(theirs),
            worst(map(peer.price, scenes)),
            _ratio(peer, theirs, times["ours"]),
        ),
    ]


def scenarios(options: Namespace) -> None:
    table(
        "The surface under 10,000 scenarios (the peer's time is scaled up from the first 100, or 10)",
        ["Model", "First call", "jaxjd", "Error", "Fastest peer", "Time", "Error", "Ratio"],
        [_scenario_row(name) for name in options.models],
    )
