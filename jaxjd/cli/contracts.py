"""From the commands' flags to a contract and a method."""

import dataclasses
from collections.abc import Mapping
from typing import Annotated, Any

import jax
import numpy as np

from jaxjd._core.alerts import warn
from jaxjd.cli import options
from jaxjd.cli.options import option
from jaxjd.contracts.catalogue import CONTRACTS, with_optional_terms
from jaxjd.engines.base import Method
from jaxjd.engines.monte_carlo.method import MonteCarlo
from jaxjd.engines.table import METHODS

CLASSES = {cls.__name__.lower(): cls for cls in CONTRACTS}
_METHODS = {type(method).__name__.lower(): method for method in METHODS}
_TERMS = {field.name for cls in CONTRACTS for field in dataclasses.fields(cls)}

MethodName = Annotated[str | None, option(f"One of {', '.join(_METHODS)}.")]
Paths = Annotated[int, option("Monte Carlo: the number of paths.")]
Seed = Annotated[int, option("Monte Carlo: the random seed.")]


def contract(name: str, flags: Mapping[str, Any]) -> Any:
    """From the flags that are named after a contract's field. Each maturity is a row."""
    if options.plain_name(name) not in CLASSES:
        raise ValueError(f"There is no contract {name!r}. Use one of {', '.join(CLASSES)}")
    cls = CLASSES[options.plain_name(name)]
    given = {n: x for n, x in flags.items() if n in _TERMS and x is not None and x is not False}
    given |= {"maturity": np.array(given["maturity"])[:, None]}
    if "dates" in given:
        given["dates"] = _dates(given["dates"])
    given, remark = with_optional_terms(cls, given)
    fields = {field.name: field.default for field in dataclasses.fields(cls)}
    if extra := given.keys() - fields.keys():
        raise ValueError(f"--contract {name} takes no {_flag(min(extra))}")
    if missing := [n for n, x in fields.items() if x is dataclasses.MISSING and n not in given]:
        raise ValueError(f"--contract {name} needs {_flag(missing[0])}")
    if remark:
        warn(f"This {remark}")
    return cls(**given)


def _flag(field: str) -> str:
    return f"--{field.replace('_', '-')}"


def _dates(words: list[str]) -> int | list[float]:
    """12 is a number of periods, and 0.5 or 1.0 is a time."""
    if len(words) == 1 and words[0].isdigit():
        return int(words[0])
    return options.numbers(",".join(words), "--dates")


def method(name: str | None, paths: int, seed: int, steps: int | None = None) -> Method | None:
    if name is not None and options.plain_name(name) not in _METHODS:
        raise ValueError(f"There is no method {name!r}. Use one of {', '.join(_METHODS)}")
    found = _METHODS[options.plain_name(name)] if name else None
    if isinstance(found, MonteCarlo):
        return MonteCarlo(jax.random.key(seed), paths, steps)
    if steps is not None:
        raise ValueError("--steps is for --method montecarlo")
    return found
