"""The folder of compiled programs."""

import shutil

import jax
import numpy as np

from jaxjd._core import program_cache
from jaxjd._core.compiling import cached_jit
from tests.support import run_python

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
    (program,) = (tmp_path / "programs").iterdir()
    written = program.stat().st_mtime_ns
    assert run_python(*COMMAND, JAXJD_CACHE=str(tmp_path)) == first
    assert program.stat().st_mtime_ns == written
    program.write_bytes(program.read_bytes()[:-9])
    assert run_python(*COMMAND, JAXJD_CACHE=str(tmp_path)) == first and "7.965567455" in first


def test_it_can_be_deleted_beside_jaxs_own(tmp_path):
    settings = {
        "JAXJD_CACHE": str(tmp_path / "ours"),
        "JAX_COMPILATION_CACHE_DIR": str(tmp_path / "theirs"),
        "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0",
    }
    run_python(*COMMAND, **settings)
    shutil.rmtree(tmp_path / "ours")
    for _ in range(2):
        assert "7.965567455" in run_python(*COMMAND, **settings)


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
