"""Work runs on the device of its inputs, or on the default one, and a stored program is for one code."""

import shutil

import pytest

from tests.support import ROOT, run_python

ON_SECOND = """
import functools, sys, jax, numpy as np, jaxjd as jd
from jaxjd._core.programs.threads import on_every_core
jax.config.update("jax_enable_x64", True)
first, second = jax.devices()
model, call, market = jd.BlackScholes(0.2), jd.European(100.0, 1.0), jd.Market(100.0)
used = []
def spied(run):
    def spy(job):
        found = run(job)
        used.extend(d for x in jax.tree.leaves(found) for d in x.devices())
        return found
    return spy
from jaxjd._core.programs import cache as program_cache
program_cache.run = spied(program_cache.run)
jd.enable_cache(sys.argv[1])

def check(work, device):
    used.clear()
    found = work()
    assert found.devices() == {device} and set(used) <= {device}, (found.devices(), used)
    assert abs(np.ravel(found)[0] - 7.9655674554) < 1e-8

check(lambda: jd.price(model, call, market), first)
for _ in range(2):
    with jax.default_device(second):
        check(lambda: jd.price(model, call, market), second)
        assert used
        tasks = (functools.partial(lambda: jax.numpy.ones(1).device.id) for _ in range(3))
        assert [*on_every_core(tasks)] == [1, 1, 1]
    jax.clear_caches()  # The second turn loads the stored programs.
spot = jax.device_put(np.full(300, 100.0), second)
check(lambda: jd.price(jax.device_put(model, second), call, market), second)
check(lambda: jd.greeks(model, call, jd.Market(spot[0])).price, second)
check(lambda: jd.scenarios(model, call, jd.Market(spot)), second)
check(lambda: jd.price(model, call, market), first)
print("right")
"""


@pytest.mark.slow
def test_a_second_device_is_used_when_it_is_asked_for(tmp_path):
    assert run_python("-c", ON_SECOND, str(tmp_path), JAX_NUM_CPU_DEVICES="2") == "right\n"


EDITED = """
import pathlib, sys
sys.path.insert(0, sys.argv[1])
import jax, jaxjd as jd
from jaxjd._core.programs.compiling import cached_jit
jax.config.update("jax_enable_x64", True)
source = pathlib.Path(jd.__file__).parent / "models" / "jump_diffusion.py"
source.write_text(source.read_text().replace("sigma**2 / 2 * s**2\\n", "sigma * s**2\\n"))
jd.enable_cache(sys.argv[1] + "/programs")
print(round(float(cached_jit(jd.BlackScholes.exponent)(jd.BlackScholes(0.2), jax.numpy.ones(()))), 6))
"""


def test_a_source_that_changes_after_import_leaves_no_stale_program(tmp_path):
    shutil.copytree(ROOT / "jaxjd", tmp_path / "jaxjd")
    assert [run_python("-c", EDITED, str(tmp_path)) for _ in range(2)] == ["0.02\n", "0.2\n"]
    assert list((tmp_path / "programs").iterdir())


WITHOUT_PEERS = """
import runpy, sys
sys.modules.update(dict.fromkeys(["QuantLib", "pyfeng", "statsmodels"]))
sys.argv = "benchmarks devices --scenarios 8200 --runs 1".split()
runpy.run_module("benchmarks", run_name="__main__")

import jax, jaxjd as jd
compiled, heston = [], jd.Heston(0.04, 1.5, 0.05, 0.6, -0.7)
jax.monitoring.register_event_duration_secs_listener(lambda event, *_, **__: compiled.append(event))
jd.greeks(heston, jd.European([[90.0], [95.0], [99.0]], [0.3, 0.7]), jd.Market(100.0))
assert not compiled, "A new shape compiles nothing"
"""


@pytest.mark.slow
def test_the_accelerators_route_gives_the_cpus_results():
    """The benchmark fails if a result is off. Its stored ones came by the CPU's own route."""
    table = run_python("-c", WITHOUT_PEERS, JAXJD_ACCELERATOR="1", XLA_FLAGS="")
    assert "by an accelerator's route" in table and "| An account |" in table
