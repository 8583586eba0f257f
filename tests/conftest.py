import os

# Compiling takes most of the time here, and the programs run only briefly.
os.environ.setdefault("XLA_FLAGS", "--xla_backend_optimization_level=0")
os.environ["JAXJD_CACHE"] = ""

import jax
import pytest
from hypothesis import settings

jax.config.update("jax_enable_x64", True)
settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """Keeps tests that share compiled programs in one process: by family, or else by file."""
    for item in items:
        family = getattr(item, "callspec", None) and item.callspec.params.get("family")
        item.add_marker(pytest.mark.xdist_group(family or item.path.stem))
