"""`jax.jit`, with an optional folder of compiled programs that the command line turns on.

JAX's own cache finds a program by its lowered text, so a hit still pays for tracing and lowering,
which take longer than importing JAX. This one finds it by the types of the arguments.
"""

import contextlib
import functools
import hashlib
import os
import pickle
import platform
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import jax
import numpy as np

from jaxjd._core.atomic import write_atomically
from jaxjd._core.one_kernel import as_one_kernel, at_top_level, pack, tuned

Function = TypeVar("Function", bound=Callable[..., Any])

_MOST_PROGRAMS = 200
_folder: Path | None = None


def keep_programs_in(folder: Path | None) -> None:
    """Turns the cache on, or off. It suits only the package's own models, whose source it tracks."""
    global _folder
    _folder = folder


def kept(function: Function) -> Function:
    """`jax.jit(function)`, for positional arguments, tuned for calls outside transformations."""
    plain, loaded = jax.jit(function), {}

    @functools.wraps(function)
    def call(*args: Any) -> Any:
        if not at_top_level():
            return plain(*args)
        packed = pack(args)
        inputs = args if packed is None else packed[1:]

        def jitted() -> Any:
            return tuned(function) if packed is None else as_one_kernel(function, packed[0])

        if _folder is None:
            return jitted()(*inputs)
        path = _folder / _fingerprint(function, args)
        if path not in loaded:
            loaded[path] = _load(path) or _store(path, jitted().lower(*inputs).compile())
        return loaded[path](*inputs)

    return cast(Function, call)


def _fingerprint(function: Callable[..., Any], args: tuple[Any, ...]) -> str:
    leaves, structure = jax.tree.flatten(args)
    types = [(np.shape(leaf), str(getattr(leaf, "dtype", type(leaf)))) for leaf in leaves]
    key = function.__qualname__, structure, types, jax.config.read("jax_enable_x64"), _build()
    return hashlib.sha256(repr(key).encode()).hexdigest()


@functools.cache
def _build() -> Any:
    """Everything besides the arguments that a compiled program depends on."""
    sources = sorted(Path(__file__).parent.parent.rglob("*.py"))
    digest = hashlib.sha256(b"".join(path.read_bytes() for path in sources)).hexdigest()
    machine = platform.node(), platform.machine(), platform.python_version(), jax.devices()
    return digest, jax.__version__, jax.lib.__version__, machine, os.environ.get("XLA_FLAGS")


def _load(path: Path) -> Any:
    from jax.experimental import serialize_executable

    try:
        data = path.read_bytes()
        if hashlib.sha256(data[32:]).digest() != data[:32]:
            return None
        program, arguments, results = pickle.loads(data[32:])
        return serialize_executable.deserialize_and_load(
            program, arguments, results, execution_devices=jax.devices()[:1]
        )
    except Exception:  # Whatever is wrong with it, compiling again mends it.
        return None


def _store(path: Path, program: Any) -> Any:
    from jax.experimental import serialize_executable

    with contextlib.suppress(OSError):  # A cache that cannot be written only costs time.
        path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
        data = pickle.dumps(serialize_executable.serialize(program))
        write_atomically(path, hashlib.sha256(data).digest() + data)
        for stale in sorted(path.parent.iterdir(), key=os.path.getmtime)[:-_MOST_PROGRAMS]:
            stale.unlink()
    return program
