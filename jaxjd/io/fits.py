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
from jaxjd.io.tables.sources import MAX_BYTES
from jaxjd.market.curve import Curve, Market
from jaxjd.models.base import Model
from jaxjd.models.serialise import from_dict, to_dict

FORMAT = 1


class SavedFit(NamedTuple):
    """A fit read from a file. `record` is the whole file, as plain data."""

    model: Model
    market: Market
    record: dict[str, Any]


def to_json(data: Any) -> str:
    """Strict JSON, with null for a number that is not finite."""

    def plain(value: Any) -> Any:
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
    groups = {float(time): residuals[maturity == time] for time in np.unique(maturity)}
    return {
        "format": FORMAT,
        "model": to_dict(fit.model),
        "market": {name: _by_maturity(name, quotes) for name in ("spot", "rate", "dividend")},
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


def _by_maturity(name: str, quotes: Quotes) -> Any:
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
    """Writes a fit and its quotes' market. An existing file is replaced whole or not at all."""
    write_atomically(path, to_json(fit_record(fit, quotes)).encode())


def read_json(path: str | os.PathLike[str]) -> Any:
    """A JSON file's data, or a `ValueError` that says why not."""
    with open(path, "rb") as file:
        data = file.read(MAX_BYTES)
    try:
        return json.loads(data)
    except (ValueError, RecursionError) as error:
        raise ValueError(f"{Path(path).name} is not JSON ({error})") from None


def load_fit(path: str | os.PathLike[str]) -> SavedFit:
    """Reads what `save_fit` or `jaxjd calibrate --out` wrote."""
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
        fields = {field: record["market"][field] for field in ("spot", "rate", "dividend")}
        market = Market(
            **{field: Curve(**x) if isinstance(x, dict) else x for field, x in fields.items()}
        )
        return SavedFit(from_dict(record["model"]), market, record)
    except KeyError as error:
        raise ValueError(f"{name} lacks {error}. Save the fit again") from None
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} is damaged: {error}") from None
