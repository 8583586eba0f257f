"""Saved fits: a JSON file with the model, the market it was fitted in, and how well it fitted."""

import json
import math
import os
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from jaxjd._core.atomic import write_atomically
from jaxjd.calibration.coordinates import by_name
from jaxjd.calibration.fit import Fit
from jaxjd.calibration.quotes import Quotes
from jaxjd.io.tables.frames import parse_json
from jaxjd.io.tables.sources import read_limited
from jaxjd.market.curve import Curve
from jaxjd.market.dividends import Dividends
from jaxjd.market.market import Market
from jaxjd.models.base import Model
from jaxjd.models.serialise import from_dict, to_dict

FORMAT = 2
"""Format 2 adds cash dividends. A fit without them is written as format 1, which any release reads."""


class SavedFit(NamedTuple):
    """A fit read from a file. `record` is the whole file, as plain data.

    Example:
        >>> fit = jd.calibrate(jd.Heston, quotes := jd.example_quotes())
        >>> jd.save_fit("fit.json", fit, quotes)
        >>> model, market, record = jd.load_fit("fit.json")
        >>> print(market.spot, record["converged"])
        33.6 True
    """

    model: Model
    market: Market
    record: dict[str, Any]


def to_json(data: object) -> str:
    """Strict JSON, with null for a number that is not finite."""

    def plain(value: object) -> object:
        value = value.tolist() if hasattr(value, "tolist") else value
        if isinstance(value, dict):
            return {name: plain(item) for name, item in value.items()}
        if isinstance(value, list | tuple):
            return [plain(item) for item in value]
        return None if isinstance(value, float) and not math.isfinite(value) else value

    return json.dumps(plain(data), indent=2, allow_nan=False) + "\n"


def fit_record(fit: Fit, quotes: Quotes) -> dict[str, Any]:
    """What a saved fit holds."""
    maturity, residuals = np.asarray(quotes.contract.maturity), np.asarray(fit.residuals)
    if residuals.shape != maturity.shape:
        raise ValueError(
            f"The fit has {residuals.size} residuals, but there are {len(quotes)} quotes"
        )
    cash = quotes.market.cash_dividends
    groups = {float(time): residuals[maturity == time] for time in np.unique(maturity)}
    return {
        "format": 1 if cash is None else FORMAT,
        "model": to_dict(fit.model),
        "market": {name: _by_maturity(name, quotes) for name in ("spot", "rate", "dividend")}
        | ({"cash_dividends": vars(cash)} if cash else {}),
        "rmse": fit.rmse,
        "quotes": len(quotes),
        "converged": bool(fit.converged),
        "steps": int(fit.steps),
        "stderr": by_name(fit.stderr),
        "expiries": [
            {
                "maturity": time,
                "quotes": len(misses),
                "rmse": np.mean(misses**2) ** 0.5,
                "worst": abs(misses).max(),
            }
            for time, misses in groups.items()
        ],
        "dropped": dict(quotes.dropped),
        "notes": [*quotes.notes, *fit.report()],
    }


def _by_maturity(name: str, quotes: Quotes) -> object:
    """A market field as a number or a curve, which can price other options than the quotes."""
    value = getattr(quotes.market, name)
    if isinstance(value, Curve):
        return {"times": value.times, "rates": value.rates}
    value = np.broadcast_to(value, len(quotes))
    if np.ptp(value) == 0:
        return value[0]
    times, first, group = np.unique(
        quotes.contract.maturity, return_index=True, return_inverse=True
    )
    if name == "spot" or (value != value[first][group]).any():
        raise ValueError(
            f"The quotes differ in {name} within one expiry or date, so no one market can be saved"
        )
    return {"times": times, "rates": value[first]}


def save_fit(path: str | os.PathLike[str], fit: Fit, quotes: Quotes) -> None:
    """Writes a fit and its quotes' market. An existing file is replaced whole or not at all.

    Args:
        path: The JSON file to write.
        fit: From `calibrate`.
        quotes: Those that it was fitted to.

    Returns:
        Nothing.

    Example:
        >>> fit = jd.calibrate(jd.Heston, quotes := jd.example_quotes())
        >>> jd.save_fit("fit.json", fit, quotes)
    """
    write_atomically(path, to_json(fit_record(fit, quotes)).encode())


def read_json(path: str | os.PathLike[str]) -> Any:
    """A JSON file's data, or a `ValueError` that says why not."""
    with open(path, "rb") as file:
        return parse_json(Path(path).name, read_limited(Path(path).name, file))


def load_fit(path: str | os.PathLike[str]) -> SavedFit:
    """Reads what `save_fit` or `jaxjd calibrate --out` wrote.

    Args:
        path: A file of any format so far.

    Returns:
        The `SavedFit`.

    Example:
        >>> fit = jd.calibrate(jd.Heston, quotes := jd.example_quotes())
        >>> jd.save_fit("fit.json", fit, quotes)
        >>> jd.load_fit("fit.json").model == fit.model
        True
    """
    name, record = Path(path).name, read_json(path)
    version = record.get("format") if isinstance(record, dict) else None
    if type(version) is not int or version < 1:
        raise ValueError(
            f'{name} is not a saved fit: it has no "format" number. Make one with jaxjd calibrate --out'
        )
    if version > FORMAT:
        raise ValueError(
            f"{name} has format {version}, but this jaxjd reads up to {FORMAT}. Upgrade jaxjd"
        )
    try:
        rate, dividend = (record["market"][name] for name in ("rate", "dividend"))
        cash = record["market"].get("cash_dividends")
        market = Market(
            record["market"]["spot"],
            _as_rate(rate),
            _as_rate(dividend),
            Dividends(**cash) if cash else None,
        )
        return SavedFit(from_dict(record["model"]), market, record)
    except KeyError as error:
        raise ValueError(f"{name} lacks {error}. Save the fit again") from None
    except (TypeError, ValueError, AttributeError) as error:
        raise ValueError(f"{name} is damaged: {error}") from None


def _as_rate(saved: float | dict[str, list[float]]) -> float | Curve:
    return Curve(**saved) if isinstance(saved, dict) else saved
