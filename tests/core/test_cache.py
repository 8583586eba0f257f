"""The folder of compiled programs."""

import shutil
import sys
from unittest import mock

import jax
import numpy as np
import optax
import pytest

import jaxjd as jd
from jaxjd._core.programs import cache as program_cache
from jaxjd._core.programs import memory_maps
from jaxjd._core.programs.compiling import cached_jit
from jaxjd._core.pytree import is_built_in
from jaxjd.calibration.search import Strategy
from tests.support import close, run_python

COMMAND = [
    "-m",
    "jaxjd",
    "price",
    "--model=bs",
    "--set=sigma=0.2",
    "--spot=100",
    "--strike=100",
    "--maturity=1",
]


def test_the_cache_is_reused_and_survives_damage(tmp_path):
    first = run_python(*COMMAND, JAXJD_CACHE=str(tmp_path))
    program = min((tmp_path / "programs").iterdir())
    written = program.stat().st_mtime_ns
    assert run_python(*COMMAND, JAXJD_CACHE=str(tmp_path)) == first
    assert program.stat().st_mtime_ns == written
    program.write_bytes(program.read_bytes()[:-9])
    assert run_python(*COMMAND, JAXJD_CACHE=str(tmp_path)) == first and "7.965567455" in first


def test_only_its_own_files_are_pruned(tmp_path, monkeypatch):
    others = [tmp_path / name for name in ("thesis.tex", "0" * 64)]
    for path in others:
        path.write_text("mine")
    monkeypatch.setattr(program_cache, "_MOST_PROGRAMS", 1)
    monkeypatch.setattr(program_cache, "_folder", tmp_path)
    for size in (1, 2, 3):
        assert cached_jit(lambda x: x.sum())(np.ones(size)) == size
    assert len(list(tmp_path.iterdir())) == 3 and all(path.exists() for path in others)


def test_the_key_holds_jaxs_settings_and_the_processor(monkeypatch):
    keys = {program_cache.fingerprint(abs, (1.0,))}
    with jax.default_matmul_precision("bfloat16"):
        keys.add(program_cache.fingerprint(abs, (1.0,)))
    monkeypatch.setattr(program_cache, "_build", program_cache._build.__wrapped__)
    monkeypatch.setattr(program_cache, "_processor", lambda: "sse2")
    assert len(keys | {program_cache.fingerprint(abs, (1.0,))}) == 3


def test_the_key_holds_the_kind_of_card_and_its_driver(monkeypatch):
    keys = set()
    for kind, driver in (("H100", "12.4"), ("A100", "12.4"), ("H100", "13.0")):
        card = mock.Mock(
            id=0, platform="gpu", device_kind=kind, **{"client.platform_version": driver}
        )
        monkeypatch.setattr(program_cache, "default_device", lambda card=card: card)
        keys.add(program_cache.fingerprint(abs, (1.0,)))
    assert len(keys) == 3


def test_it_is_reused_when_jaxs_own_has_the_program_too(tmp_path):
    settings = {
        "JAXJD_CACHE": str(tmp_path / "ours"),
        "JAX_COMPILATION_CACHE_DIR": str(tmp_path / "theirs"),
        "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0",
        "XLA_FLAGS": "",  # The older code generator hides the fault.
    }
    run_python(*COMMAND, **settings)
    shutil.rmtree(tmp_path / "ours")
    written = set()
    for _ in range(2):
        assert "7.965567455" in run_python(*COMMAND, **settings)
        written |= {path.stat().st_mtime_ns for path in (tmp_path / "ours" / "programs").iterdir()}
    assert len(written) == 2  # One for each stage.


OWN = """
class Own(jd.BlackScholes):
    def exponent(self, s):
        return factor * self.sigma**2 * s**2 / 2
"""


def test_a_class_made_by_exec_is_not_taken_for_ours(tmp_path):
    jd.enable_cache(tmp_path)
    for factor in (1, 4):
        exec(OWN, names := {"jd": jd, "factor": factor})
        exponent = cached_jit(lambda model: model.exponent(1.0))(names["Own"](0.2))
        close(exponent, 0.02 * factor, 1e-15)
    assert not list(tmp_path.iterdir())


def test_a_function_in_a_fixed_field_is_not_plain_data():
    assert not is_built_in(jax.tree.structure(Strategy(1.0, optax.sgd(0.1))))
    assert is_built_in(jax.tree.structure(Strategy(1.0, None)))


@pytest.mark.skipif(sys.platform != "linux", reason="Only Linux limits memory maps")
def test_a_crowded_process_lets_its_programs_go(monkeypatch):
    store = mock.Mock()
    monkeypatch.setattr(memory_maps, "_stores", [store])
    monkeypatch.setattr(memory_maps, "_MOST_SHARE", 1)
    cached_jit(lambda x: x + 1)(np.ones(1))
    store.cache_clear.assert_not_called()
    monkeypatch.setattr(memory_maps, "_MOST_SHARE", 0)
    cached_jit(lambda x: x + 2)(np.ones(1))
    store.cache_clear.assert_called_once()
