"""A folder of compiled programs, which `enable_cache` and the command line turn on.

JAX's own cache finds a program by its lowered text, so a hit still pays for tracing and lowering,
which take longer than importing JAX. This one finds it by the types of the arguments.
"""

import contextlib
import functools
import hashlib
import os
import pickle
import platform
import sys
import threading
from collections.abc import Callable, Hashable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxjd._core import LOADED_SOURCE, source_digest
from jaxjd._core.atomic import write_atomically
from jaxjd._core.devices import default_device
from jaxjd._core.programs.memory_maps import make_room, program_store
from jaxjd._core.pytree import is_built_in

_MOST_PROGRAMS = 200
_SUFFIX = ".jaxjd-program"  # The folder may hold other people's files.
_folder: Path | None = None
_loaded = program_store()  # By their fingerprints.
_started = program_store()  # By their jobs' keys: a `Future`, or None once it is done with.
_has_run = program_store()
_tracing = threading.RLock()  # So that threads which need one new program make it once.


class Job(NamedTuple):
    """`jitted()(*inputs)`, which computes `function(*args)`."""

    function: Callable[..., object]
    args: tuple[object, ...]
    key: Hashable
    """It tells programs apart, by their function, shapes and device."""
    jitted: Callable[..., Any]
    """It takes an optional suffix for the program's name."""
    inputs: tuple[object, ...]

    @property
    def is_kept(self) -> bool:
        return _folder is not None and is_built_in(jax.tree.structure(self.args))


def enable_cache(folder: str | os.PathLike[str] | None = None) -> Path:
    """Keeps compiled programs between runs of a script, as the command line does.

    It serves calls made outside `jit`, `vmap` and `grad`. Programs for your own models, contracts
    and methods are never kept, since jaxjd cannot see when their code changes. The folder holds
    executable code, so do not share it with other users.

    Args:
        folder: By default `JAXJD_CACHE`, or else `jaxjd/programs` in the user's cache folder.

    Returns:
        The folder.

    Example:
        >>> jd.enable_cache("programs").name
        'programs'
    """
    chosen = Path(folder).expanduser().resolve() if folder else usual_folder()
    if chosen.exists() and not chosen.is_dir():
        raise ValueError(f"{chosen} is a file, but the cache needs a folder. Name another")
    keep_programs_in(chosen)
    return chosen


def usual_folder() -> Path:
    if own := os.environ.get("JAXJD_CACHE"):
        return Path(own).resolve() / "programs"
    usual = "~/Library/Caches" if sys.platform == "darwin" else "~/.cache"
    root = (
        os.environ.get("XDG_CACHE_HOME")
        or os.environ.get("LOCALAPPDATA")
        or os.path.expanduser(usual)
    )
    return Path(root) / "jaxjd" / "programs"


def keep_programs_in(folder: Path | None) -> None:
    """Turns the cache on, or off."""
    global _folder
    if folder != _folder:
        _loaded.clear()
    _folder = folder


def run(job: Job) -> Any:
    """The job's result, by a program that was stored or started if there is one."""
    if job.key in _has_run:
        return _run(job)
    with _tracing:
        result, _has_run[job.key] = _run(job), True
    return result


def _run(job: Job) -> Any:
    compiled = None
    if (started := _started.get(job.key)) is not None:
        _started[job.key] = None
        compiled = started.result()  # JAX remembers it, so the jitted function compiles no more.
    if _folder is None or not job.is_kept:
        return job.jitted()(*job.inputs)
    key = fingerprint(job.function, job.args)
    if key not in _loaded and compiled is None:
        make_room()
        # Whatever is wrong with a stored program, compiling mends it. Some faults show only in a run.
        with contextlib.suppress(Exception):
            program = _decode((_folder / (key + _SUFFIX)).read_bytes())
            result = jax.block_until_ready(program(*job.inputs))
            _loaded[key] = program
            return result
    if key not in _loaded:
        _loaded[key] = compiled or _lowered(job).compile()
        _store(_folder / (key + _SUFFIX), _loaded[key])
    return _loaded[key](*job.inputs)


def known(job: Job) -> Callable[..., Any]:
    """The program by which the job has just run."""
    stored = _loaded.get(fingerprint(job.function, job.args)) if job.is_kept else None
    return stored or job.jitted()


def start(job: Job, meanwhile: Callable[[Any], None] | None = None) -> None:
    """Starts to compile a new program on another thread. `meanwhile` gets the shapes of its result.

    It runs under the lock, which another thread would otherwise hold while it waits for this program.
    """
    if job.key in _started:
        return
    with _tracing:
        is_stored = (
            _folder and job.is_kept and (_folder / (fingerprint(*job[:2]) + _SUFFIX)).exists()
        )
        if is_stored or job.key in _started:
            _started.setdefault(job.key, None)
            return
        lowered, worker = _lowered(job), ThreadPoolExecutor(1)
        _started[job.key] = worker.submit(lowered.compile)
        worker.shutdown(wait=False)
        if meanwhile:
            meanwhile(lowered.out_info)


def _lowered(job: Job) -> Any:
    """A program that JAX loads from its own cache cannot be stored again. A new name avoids that."""
    has_two_caches = _folder and jax.config.values["jax_compilation_cache_dir"]
    renamed = has_two_caches and job.is_kept
    return (job.jitted(f"_{os.urandom(8).hex()}") if renamed else job.jitted()).lower(*job.inputs)


def fingerprint(function: Callable[..., Any], args: tuple[Any, ...]) -> str:
    """A digest of everything that the compiled program depends on."""
    leaves, structure = jax.tree.flatten(args)
    types = [(np.shape(leaf), str(getattr(leaf, "dtype", type(leaf)))) for leaf in leaves]
    # Modules of JAX declare more settings as they load. Those can differ only by the environment.
    settings = [(name, value) for name, value in jax.config.values.items() if name in _SETTINGS]
    name = function.__module__, function.__qualname__
    key = name, structure, types, settings, _build(), _described(default_device())
    return hashlib.sha256(repr(key).encode()).hexdigest()


_SETTINGS = frozenset(name for name in jax.config.values if "cache" not in name)


@functools.cache
def _build() -> tuple[object, ...]:
    versions = jax.__version__, jax.lib.__version__, np.__version__, platform.python_version()
    environment = sorted(
        (name, value)
        for name, value in os.environ.items()
        if name.startswith(("JAX", "XLA_")) and "CACHE" not in name
    )
    return LOADED_SOURCE, versions, environment, jax.devices(), _processor()


def _described(device: Any) -> tuple[object, ...]:
    """A device's own repr names neither the kind of card nor the version of its driver."""
    return device.id, device.platform, device.device_kind, device.client.platform_version


def _processor() -> str:
    """The CPU's instruction sets. A program built for others would crash."""
    with contextlib.suppress(OSError), open("/proc/cpuinfo") as lines:
        for line in lines:
            if line.startswith(("flags", "Features")):
                return line
    features = (np.show_config(mode="dicts") or {}).get("SIMD Extensions")
    return f"{platform.node()} {platform.machine()} {platform.processor()} {features}"


def _decode(data: bytes) -> Any:
    from jax.experimental.serialize_executable import deserialize_and_load

    if hashlib.sha256(data[32:]).digest() != data[:32]:
        raise ValueError("The stored program is damaged")
    program, inputs, outputs = pickle.loads(data[32:])
    device = default_device()
    return deserialize_and_load(program, inputs, outputs, device.client, [device])


def _store(path: Path, program: Any) -> None:
    with contextlib.suppress(Exception):  # A program that cannot be stored only costs time.
        from jax.experimental.serialize_executable import serialize

        if source_digest() != LOADED_SOURCE:  # Some modules may be older than others.
            return
        path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
        data = pickle.dumps(serialize(program))
        write_atomically(path, hashlib.sha256(data).digest() + data)
        for stale in sorted(path.parent.glob("*" + _SUFFIX), key=os.path.getmtime)[
            :-_MOST_PROGRAMS
        ]:
            stale.unlink()
