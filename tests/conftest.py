import gc
import os
from importlib.metadata import version
from pathlib import Path

# Compiling takes most of the time here, and the programs run only briefly. XLA's older code
# generator is quicker too, but later versions drop its flag and abort on seeing it.
os.environ.setdefault(
    "XLA_FLAGS",
    "--xla_backend_optimization_level=0 --xla_cpu_parallel_codegen_split_count=1"
    + (" --xla_cpu_use_fusion_emitters=false" if version("jaxlib").startswith("0.10.") else ""),
)
os.environ["JAXJD_CACHE"] = ""

import jax
import pytest
from hypothesis import settings

from jaxjd._core.programs import cache as program_cache

jax.config.update("jax_enable_x64", True)
settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """Keeps tests that share compiled programs in one process: by family, or else by file."""
    for item in items:
        family = getattr(item, "callspec", None) and item.callspec.params.get("family")
        item.add_marker(pytest.mark.xdist_group(family or item.path.stem))


@pytest.fixture(autouse=True)
def _leave_room_for_the_next_test():
    """Linux allows a process 65,530 memory maps, and each compiled program holds hundreds."""
    yield
    program_cache.keep_programs_in(None)
    maps = Path("/proc/self/maps")
    if maps.exists() and maps.read_bytes().count(b"\n") > 45_000:
        jax.clear_caches()
        gc.collect()


@pytest.fixture
def compilations():
    seen = []

    def listen(event, seconds, **_):
        if event.endswith("backend_compile_duration"):
            seen.append(event)

    jax.monitoring.register_event_duration_secs_listener(listen)
    # An earlier test may have compiled the pricer, so a new function shows that this listens.
    jax.jit(lambda x: x + 1)(0.0)
    assert seen
    yield seen
    jax.monitoring.unregister_event_duration_listener(listen)
