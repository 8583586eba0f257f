"""Options that several commands take, and the models that they name."""

import re
from collections.abc import Iterable
from pathlib import Path
from typing import Annotated, Any

import numpy as np
import typer

from jaxjd._core.alerts import warn
from jaxjd._core.records import declarations
from jaxjd.calibration.reach import Reach
from jaxjd.contracts.base import Contract
from jaxjd.contracts.book import is_share
from jaxjd.io.fits import load_fit, read_json
from jaxjd.io.tables.frames import parse_json
from jaxjd.market.dividends import Dividends
from jaxjd.models.base import Model
from jaxjd.models.composed import Sum, TimeChanged
from jaxjd.models.local_vol import LocalVol, StochasticLocalVol
from jaxjd.models.piecewise_jumps import PiecewiseJumpDiffusion
from jaxjd.models.serialise import MODELS, from_dict

_CLASSES = {cls.__name__.lower(): cls for cls in MODELS}
_CLASSES |= {
    "bs": _CLASSES["blackscholes"],
    "vg": _CLASSES["variancegamma"],
    "gh": _CLASSES["generalizedhyperbolic"],
    "pjd": _CLASSES["piecewisejumpdiffusion"],
    "lv": _CLASSES["localvol"],
    "slv": _CLASSES["stochasticlocalvol"],
}


def option(help: str, *flags: str, hidden: bool = False) -> Any:
    return typer.Option(*flags, help=help, show_default=True, hidden=hidden)


Json = Annotated[bool, option("Print JSON alone on standard output.", "--json")]
Out = Annotated[
    Path | None, option("Also write the table to this CSV file, or to a .xlsx or .json one.")
]
Plot = Annotated[Path | None, option("Write a picture to this file, such as fit.png.")]
Spot = Annotated[float | None, option("Price of the underlying.")]
Rate = Annotated[float | None, option("Interest rate, continuously compounded: 0.05 is 5%.")]
Dividend = Annotated[float | None, option("Dividend yield, continuously compounded.")]
CashDividends = Annotated[list[str] | None, option("YEARS=AMOUNT for each cash dividend.")]
Columns = Annotated[
    list[str] | None, option("MEANING=HEADER, for a header that is not recognised.", "--column")
]
DayFirst = Annotated[
    bool | None, option("The order in dates such as 03/04/2026.", "--day-first/--month-first")
]
Decimal = Annotated[str | None, option("The decimal mark, if the file does not show it.")]
Encoding = Annotated[str | None, option("The file's text encoding, if it is not detected.")]
Sheet = Annotated[str | None, option("The sheet to read from a workbook, or the file from a zip.")]
Cells = Annotated[str | None, option("The range that holds the table, such as B3:H200.")]


def plain_name(name: str) -> str:
    return re.sub(r"[-_ ]", "", name.lower())


def is_model_name(word: str) -> bool:
    return plain_name(word) in _CLASSES


def model_from(text: str) -> Any:
    """A model's class by name, or an instance from JSON: inline, in a file, or in a saved fit."""
    if is_model_name(text):
        return _CLASSES[plain_name(text)]
    if text.lstrip().startswith("{"):
        spec = parse_json("--model", text.encode())
    elif text.endswith(".json"):
        spec = read_json(text)
    else:
        raise ValueError(
            f"There is no model {text!r}. Use a .json file, or one of {', '.join(_CLASSES)}"
        )
    return from_dict(spec.get("model", spec) if isinstance(spec, dict) else spec)


def warn_of_dynamics(model: Model, contracts: Iterable[Contract], fit: Path | None) -> None:
    """Beside any price that rests on more than the smiles which a fit saw."""
    on_path = [
        one for one in contracts if not (one.vanilla() or one.has_transform or is_share(one))
    ]
    if on_path and isinstance(model, PiecewiseJumpDiffusion):
        warn(
            f"A fit of PiecewiseJumpDiffusion pins down today's smiles, but not how they will move."
            f" The price of {type(on_path[0]).__name__} depends on that: compare it with a fit of"
            " StochasticLocalVol."
        )
    if on_path and fit and "reach" in (saved := load_fit(fit)).record:
        reach = Reach(*(np.array(saved.record["reach"][name]) for name in Reach._fields))
        reach.warn_of(on_path, float(saved.market.spot))


def pairs(words: list[str] | None, flag: str) -> dict[str, str]:
    """The NAME=VALUE words given to a flag."""
    for word in words or ():
        if "=" not in word:
            raise ValueError(f"{flag} takes NAME=VALUE, not {word!r}")
    return dict(word.split("=", 1) for word in words or ())


def numbers(text: str, name: str) -> list[float]:
    """The numbers in a list such as 1,2.5."""
    try:
        return [float(part) for part in text.split(",") if part]
    except ValueError:
        raise ValueError(f"{name} must be a number, not {text!r}") from None


def rows_of_numbers(text: str, name: str) -> list[list[float]]:
    """The rows of a matrix such as 1,2/3,4."""
    return [numbers(row, name) for row in text.split("/")]


def one_number(text: str, name: str) -> float:
    if len(found := numbers(text, name)) != 1:
        raise ValueError(f"{name} must be one number, not {text!r}")
    return found[0]


def dividends(words: list[str] | None) -> Dividends | None:
    """From words such as 0.25=1.5 or 0.25:1.5, which may be joined by commas."""
    given = [part.replace(":", "=").split("=") for word in words or () for part in word.split(",")]
    if any(len(pair) != 2 for pair in given):
        raise ValueError(
            "--cash-dividends takes YEARS=AMOUNT for each dividend, as in 0.25=1.5 0.5=1.5"
        )
    values = [[one_number(x, "--cash-dividends") for x in pair] for pair in given]
    return Dividends(*zip(*values, strict=True)) if values else None


def check_targets(targets: list[Path | None], sources: list[Any]) -> None:
    """Refuses, before any work, an output that cannot be written or would replace an input."""
    for target in filter(None, targets):
        if target.is_dir() or not target.resolve().parent.is_dir():
            raise ValueError(f"Cannot write {target}: give a file name in a folder that exists")
        if target.resolve() in [Path(source).resolve() for source in sources if source]:
            raise ValueError(f"{target} is also an input. Write to another file")


def parameter_help() -> str:
    """Each model's parameters, from their declarations."""
    blocks = ["Models and their parameters. Give one that holds other models as JSON, or by a fit."]
    for cls in MODELS:
        if cls not in (Sum, TimeChanged, LocalVol, StochasticLocalVol):
            lines = [
                f"  {name:14} {spec.doc} ({spec.domain})"
                for name, spec in declarations(cls).items()
            ]
            blocks.append("\n".join(["\b", cls.__name__.lower(), *lines]))
    return "\n\n".join(blocks)
