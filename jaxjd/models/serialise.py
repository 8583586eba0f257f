"""Models as plain dictionaries, ready for JSON."""

import dataclasses
from collections.abc import Iterator, Mapping
from typing import Any

import jax
import numpy as np

from jaxjd._core.records import Record, as_real, declarations
from jaxjd.market.curve import Curve
from jaxjd.market.dividends import Dividends
from jaxjd.market.market import Market
from jaxjd.models.base import Model, Scaled
from jaxjd.models.cev import CEV
from jaxjd.models.composed import CIR, Sum, Tilted, TimeChanged
from jaxjd.models.events import EventJumps
from jaxjd.models.hyperbolic import GeneralizedHyperbolic
from jaxjd.models.jump_diffusion import BlackScholes, HyperExponential, Kou, Merton
from jaxjd.models.local_vol import LocalVol, StochasticLocalVol
from jaxjd.models.meixner import Meixner
from jaxjd.models.piecewise_heston import PiecewiseHeston
from jaxjd.models.piecewise_jumps import PiecewiseJumpDiffusion
from jaxjd.models.rough_heston import RoughHeston
from jaxjd.models.sabr import SABR
from jaxjd.models.schobel_zhu import SchobelZhu
from jaxjd.models.stochastic_volatility import SVSJ, Bates, Heston
from jaxjd.models.subordinated import NIG, VarianceGamma
from jaxjd.models.tempered_stable import CGMY, TemperedStable

MODELS: tuple[type[Model], ...] = (
    *(BlackScholes, Merton, Kou, HyperExponential),
    *(VarianceGamma, NIG, CGMY, TemperedStable, Meixner, GeneralizedHyperbolic),
    *(Heston, Bates, SVSJ, RoughHeston, PiecewiseHeston, SchobelZhu, CEV, Sum, TimeChanged),
    *(PiecewiseJumpDiffusion, EventJumps, LocalVol, StochasticLocalVol, SABR),
)
_PARTS = (CIR, Scaled, Tilted, Market, Curve, Dividends)
_IN_FIELD = {"market": Market, "rate": Curve, "dividend": Curve, "cash_dividends": Dividends}
"""What these fields hold, so that a dictionary in one may leave its type out."""
_CONTAINERS: dict[str, Any] = {"dict": dict, "list": list, "tuple": tuple}


def to_dict(model: Record) -> dict[str, Any]:
    """A model as plain data, ready for JSON.

    Args:
        model: Any model, composed ones too.

    Returns:
        Its class's name under "type", and its parameters as numbers, lists and dictionaries.

    Example:
        >>> jd.to_dict(jd.BlackScholes(0.2))
        {'type': 'BlackScholes', 'sigma': 0.2}
    """

    def plain(value: object) -> object:
        if isinstance(value, Record):
            return to_dict(value)
        if isinstance(value, tuple):
            return [plain(part) for part in value]
        return np.asarray(value).tolist()

    trees = {name for name, spec in declarations(type(model)).items() if spec.tree}
    fields = {
        f.name: (_plain_tree if f.name in trees else plain)(getattr(model, f.name))
        for f in dataclasses.fields(model)
    }
    return {"type": type(model).__name__, **fields}


def _plain_tree(tree: Any) -> object:
    """A container is marked with its type, so that a list of arrays is told from an array."""
    if tree is None or isinstance(tree, np.ndarray | jax.Array):
        return None if tree is None else tree.tolist()
    if type(tree) is dict and all(isinstance(key, str) for key in tree):
        return {"type": "dict", "items": {key: _plain_tree(x) for key, x in tree.items()}}
    if type(tree) in (list, tuple):
        return {"type": type(tree).__name__, "items": [*map(_plain_tree, tree)]}
    raise TypeError(
        f"A parameter that holds a {type(tree).__name__} cannot be written as plain data. Keep its"
        " arrays in lists, tuples, or dictionaries whose keys are text"
    )


def _revived_tree(plain: Any) -> object:
    if not isinstance(plain, Mapping):
        return None if plain is None else as_real(plain, "An array of a tree")
    if plain["type"] == "dict":
        return {key: _revived_tree(x) for key, x in plain["items"].items()}
    return _CONTAINERS[plain["type"]](map(_revived_tree, plain["items"]))


def from_dict(spec: Mapping[str, Any]) -> Any:
    """The model that `to_dict` wrote. A user's own class must have been imported.

    Args:
        spec: A dictionary with a "type" and each parameter.

    Returns:
        The model, checked like a new one.

    Example:
        >>> jd.from_dict({"type": "BlackScholes", "sigma": 0.2})
        BlackScholes(sigma=0.2)
    """
    classes: tuple[type, ...] = (*_own_models(Model), *MODELS, *_PARTS)
    known = {cls.__name__: cls for cls in classes}
    name = spec.get("type") if isinstance(spec, Mapping) else None
    if not isinstance(name, str) or name not in known:
        raise ValueError(f'A model needs a "type" among {", ".join(known)}, but it has {name!r}')
    fields = dataclasses.fields(known[name])
    given = {key: _revive(value, key) for key, value in spec.items() if key != "type"}
    missing = [f.name for f in fields if f.name not in given and f.default is dataclasses.MISSING]
    unknown = [key for key in given if key not in {f.name for f in fields}]
    if missing or unknown:
        faults = [f"lacks {key}" for key in missing] + [f"has no {key!r}" for key in unknown]
        takes = ", ".join(f.name for f in fields)
        raise ValueError(f"{name} {' and '.join(faults)}. Its parameters are {takes}")
    return known[name](**given)


def _revive(value: object, field: str = "") -> object:
    if isinstance(value, Mapping):
        value = {"type": _IN_FIELD[field].__name__, **value} if field in _IN_FIELD else value
        is_tree = value.keys() == {"type", "items"} and value["type"] in tuple(_CONTAINERS)
        return _revived_tree(value) if is_tree else from_dict(value)
    return [_revive(part) for part in value] if isinstance(value, list | tuple) else value


def _own_models(cls: type[object]) -> Iterator[type]:
    for subclass in cls.__subclasses__():
        if not subclass.__module__.startswith("jaxjd."):
            yield subclass
        yield from _own_models(subclass)
