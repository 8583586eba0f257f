"""Maps a model's free parameters to a vector z in a box, where a unit step is a moderate one.

Each is x = anchor + scale sinh(z): logarithmic far from its domain's end and linear near it, so a
fit can cross orders of magnitude and still land on a bound.
"""

import functools
import math
from collections.abc import Collection, Iterator, Mapping
from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from jaxjd._core.packing import Packing
from jaxjd._core.pytree import Pytree, namespace, static
from jaxjd._core.records import Declaration, Record, as_real, declarations, named_leaves
from jaxjd._core.types import Floats, Numeric, Tree
from jaxjd.models.base import Model
from jaxjd.models.jump_diffusion import HyperExponential

Bounds = Mapping[str, tuple[float | None, float | None]]


class Entry(NamedTuple):
    """One number in a model."""

    name: str
    """Its path, such as `kappa`, `parts.1.eta_up` or `p_up.0`."""
    declaration: Declaration
    fitted: bool
    mixture: str | None
    """For weights that must sum to 1, the path of their model."""


def entries(record: Record, prefix: str = "") -> Iterator[Entry]:
    """The numbers in a model, in the order of its leaves."""
    for name, declaration in declarations(type(record)).items():
        value, path = getattr(record, name), prefix + name
        mixture = prefix if isinstance(record, HyperExponential) and name[0] == "p" else None
        fitted = name not in getattr(record, "never_fitted", ())
        if isinstance(value, Record):
            yield from entries(value, f"{path}.")
        elif isinstance(value, tuple) and not declaration.tree:
            for n, part in enumerate(value):
                yield from entries(part, f"{path}.{n}.")
        else:
            for label, leaf in named_leaves(value, path):
                shape = np.shape(leaf)
                own = shape if declaration.tree else shape[len(shape) - declaration.axes :]
                for index in np.ndindex(own):
                    yield Entry(".".join([label, *map(str, index)]), declaration, fitted, mixture)


def flatten(model: object) -> Array:
    """The numbers of `entries` as one vector."""
    xp = namespace(model)
    return xp.concatenate([xp.asarray(leaf).ravel() for leaf in jax.tree.leaves(model)])


def unflatten(like: Tree, values: Array | np.ndarray) -> Tree:
    """The pytree `like`, holding `values`. Axes before the last make a batch."""
    leaves, structure = jax.tree.flatten(like)
    return Packing(structure, tuple((x.shape, "d") for x in leaves)).unpack(values)


def by_name(model: Record) -> dict[str, float]:
    """Each number in a model, or in a pytree like it, by its path."""
    return {entry.name: float(x) for entry, x in zip(entries(model), flatten(model), strict=True)}


def with_values(model: Model, values: Mapping[str, Numeric]) -> Model:
    """The model with the named numbers changed."""
    listed, numbers = list(entries(model)), flatten(model)
    for name, value in values.items():
        chosen = np.isin(np.arange(len(listed)), matching(name, listed, "A value"))
        numbers = namespace((numbers, value)).where(chosen, as_real(value, name), numbers)
    return unflatten(model, numbers)


class Coordinates(Pytree):
    """The map for one model, with some parameters fixed and some bounded."""

    template: Model
    anchor: Array
    scale: Array
    lower: Array
    upper: Array
    """The box, in z."""
    free: tuple[int, ...] = static()
    mixtures: tuple[tuple[int, ...], ...] = static()

    def encode(self, model: Model) -> Array:
        values = flatten(model)[np.array(self.free)]
        return (
            namespace(model)
            .arcsinh((values - self.anchor) / self.scale)
            .clip(self.lower, self.upper)
        )

    def values(self, z: Array) -> Array:
        """All the model's numbers. Free weights are rescaled to fill what the fixed ones leave."""
        values = self._unscaled(z)
        for free, factor in self._rescalings(values):
            values = namespace(values).where(free, values * factor, values)
        return values

    def slopes(self, z: Array) -> Array:
        """The derivatives of `values`, with a row for each coordinate."""
        xp, values = namespace((self, z)), self._unscaled(z)
        slopes = (self.scale * xp.cosh(z))[:, None] * _selection(self.free, len(values))
        for free, factor in self._rescalings(values):
            shares = values * free / (values @ free)
            slopes = xp.where(free, factor * (slopes - (slopes @ free)[:, None] * shares), slopes)
        return slopes

    def _unscaled(self, z: Array) -> Array:
        return self.spread(self.anchor + self.scale * namespace(z).sinh(z), flatten(self.template))

    def _rescalings(self, values: Array) -> Iterator[tuple[np.ndarray, Array]]:
        """For each mixture, a mask of its free weights, and the factor that makes all sum to 1."""
        for mixture in self.mixtures:
            inside, free = (np.isin(np.arange(len(values)), x) for x in (mixture, self.free))
            if (inside & free).any():
                yield inside & free, (1 - values @ (inside & ~free)) / (values @ (inside & free))

    def spread(self, free: Array, others: Floats) -> Array:
        """A value for each of the model's numbers, from those of the free ones."""
        chosen = _selection(self.free, sum(leaf.size for leaf in jax.tree.leaves(self.template)))
        return namespace((free, others)).where(chosen.any(0), free[chosen.argmax(0)], others)

    def decode(self, z: Array) -> Model:
        return unflatten(self.template, self.values(z))


@functools.lru_cache(maxsize=64)
def _selection(free: tuple[int, ...], count: int) -> np.ndarray:
    """A row for each free number, which marks its place among all `count`."""
    return np.array(free)[:, None] == np.arange(count)


def coordinates(model: Model, fixed: Collection[str], bounds: Bounds) -> Coordinates:
    """Names are paths. A shorter path stands for all below it, and a bare name for every match."""
    listed = list(entries(model))
    held = {n for name in fixed for n in matching(name, listed, "fixed")}
    limits = {n: pair for name, pair in bounds.items() for n in matching(name, listed, "bounds")}
    free = tuple(n for n in range(len(listed)) if n not in held and listed[n].fitted)
    if not free:
        raise ValueError("Every parameter is fixed, so there is nothing to fit. Free at least one")
    columns = np.array([_axis(listed[n], limits.get(n, (None, None))) for n in free]).T
    owners = dict.fromkeys(entry.mixture for entry in listed if entry.mixture is not None)
    mixtures = tuple(
        tuple(n for n, e in enumerate(listed) if e.mixture == owner) for owner in owners
    )
    anchor, scale, lower, upper = columns
    return Coordinates(model, anchor, scale, lower, upper, free, mixtures)


def matching(name: str, listed: list[Entry], argument: str) -> list[int]:
    """The entries that `name` stands for."""
    path = name.replace("[", ".").replace("]", "")
    found = [n for n, entry in enumerate(listed) if f".{path}." in f".{entry.name}."]
    if not found:
        known = ", ".join(entry.name for entry in listed)
        raise ValueError(f"{argument} names {name!r}, but the model's parameters are {known}")
    return found


def _axis(entry: Entry, limits: tuple[float | None, float | None]) -> tuple[float, ...]:
    domain, typical = entry.declaration.domain, entry.declaration.start
    if math.isfinite(domain.lower) and math.isfinite(domain.upper):
        anchor, scale = (
            min(max(0.0, domain.lower), domain.upper),
            min(domain.upper - domain.lower, 1),
        )
    elif math.isfinite(domain.lower) or math.isfinite(domain.upper):
        anchor = domain.lower if math.isfinite(domain.lower) else domain.upper
        scale = 0.2 * abs(typical - anchor) or 0.2
    else:
        anchor, scale = 0.0, 2 * abs(typical) or 1.0
    # A model degenerates at the end of a domain: sigma = 0 has no slope, and rho = -1 no decay.
    margin = 1e-6 * scale
    lower, upper = domain.lower + margin, domain.upper - margin
    if not isinstance(limits, tuple | list) or len(limits) != 2:
        raise ValueError(f"bounds for {entry.name} must be a pair (lower, upper), not {limits!r}")
    if limits != (None, None):
        lower = lower if limits[0] is None else max(float(limits[0]), lower)
        upper = upper if limits[1] is None else min(float(limits[1]), upper)
        if not lower < upper:
            raise ValueError(
                f"bounds {limits} leave no room for {entry.name}, which must be {domain}."
                " To hold it at one value, name it in fixed"
            )
        if entry.mixture is not None:
            raise ValueError(
                f"{entry.name} is one of several weights, so it can be fixed but not bounded"
            )
    return anchor, scale, math.asinh((lower - anchor) / scale), math.asinh((upper - anchor) / scale)
