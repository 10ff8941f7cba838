"""What is compiled when, and the cache that keeps it."""

import os
from dataclasses import dataclass

import jax
import numpy as np
import pytest

import jaxtag as jt
from jaxtag.engine.backend import cache, compiler, sources
from jaxtag.engine.backend.kernels import Evaluate, Predict
from jaxtag.engine.batch import stack
from jaxtag.engine.layout import Tiling
from jaxtag.engine.solver.solve import solve
from tests.engine.toys import decay, drawn_decays

posix_only = pytest.mark.skipif(os.name != "posix", reason="needs POSIX permissions")


@pytest.fixture
def built(monkeypatch):
    """The kernels that get compiled."""
    kernels, build = [], compiler._build
    monkeypatch.setattr(compiler, "_build", lambda kernel: kernels.append(kernel) or build(kernel))
    monkeypatch.setattr(cache, "_folder", None)
    return kernels


def test_a_new_shape_compiles_once_and_another_batch_size_does_not(built):
    solve(stack(drawn_decays(0, 3, cells=9)))
    assert sum(isinstance(kernel, Evaluate) for kernel in built) == 1
    built.clear()
    batch = stack(drawn_decays(1, 50, cells=9))
    for n in (1, 41, 10_000):
        solve(batch.take(np.arange(n) % 50))
    assert built == []


def test_another_value_of_M_or_other_draws_do_not_compile(built):
    cod = jt.example("cod")
    fit = jt.fit(jt.SingleRelease(M=0.2), cod)
    fit.frames()
    built.clear()
    jt.fit(jt.SingleRelease(M=0.35), cod).frames()
    jt.fit(jt.SingleRelease(), cod, vary={"M": [0.1, 0.5]})
    jt.fit(jt.SingleRelease(), fit.simulate(50))
    assert built == []


def test_the_callers_jax_settings_are_left_alone():
    before = dict(jax.config.values)
    with jax.numpy_rank_promotion("raise"), jax.debug_nans(True), jax.enable_x64(False):
        with jax.transfer_guard("disallow"):
            solve(stack([decay([40, 10, np.nan, np.nan])]), threads=1)
        found = solve(stack([decay([40, 10, np.nan, np.nan])] * 100), threads=2)
        assert jax.numpy.ones(1).dtype == np.float32
    assert np.abs(found.loglik - (40 * np.log(40) + 10 * np.log(10) - 50)).max() < 1e-12
    assert jax.config.values == before


@dataclass(frozen=True)
class Scale(compiler.Kernel):
    factor: float
    tiling = Tiling(8, 8)
    rows = (1, 1)

    def __call__(self, values, unused):
        return self.factor * values


@pytest.fixture
def folder(tmp_path, monkeypatch, built):
    if jax.config.values["jax_compilation_cache_dir"]:
        pytest.skip("JAX's own cache is on, and takes the place of ours")
    monkeypatch.setattr(cache, "_folder", tmp_path / "cache")
    return tmp_path / "cache"


def scaled(factor):
    """Call a kernel as a new process would."""
    with compiler.precise():
        executable = cache.load_or_build(Scale(factor), compiler._build)
        return float(executable(np.int64(1), np.ones((1, 8)), np.ones((1, 8)))[0, 7])


def test_cached_code_is_reused_for_its_own_kernel_only(folder, built):
    assert [scaled(2.0), scaled(2.0), scaled(3.0), scaled(2.0)] == [2, 2, 3, 2]
    assert built == [Scale(2.0), Scale(3.0)]


@pytest.mark.parametrize("damage", [lambda b: b"", lambda b: b[:-9], lambda b: b[:99] + b[:99:-1]])
def test_a_damaged_entry_costs_one_compilation(folder, built, damage):
    scaled(2.0)
    (entry,) = folder.iterdir()
    entry.write_bytes(damage(entry.read_bytes()))
    assert [scaled(2.0), scaled(2.0)] == [2, 2] and len(built) == 2


def test_an_entry_from_other_source_code_is_not_used(folder, built, monkeypatch):
    scaled(2.0)
    monkeypatch.setattr(sources, "fingerprint", lambda: b"another release")
    monkeypatch.setattr(sources, "AT_IMPORT", b"another release")
    assert [scaled(2.0), scaled(2.0)] == [2, 2] and len(built) == 2


def test_nothing_is_kept_once_the_source_has_changed_under_a_session(folder, tmp_path, monkeypatch):
    source = tmp_path / "models" / "equations.py"
    source.parent.mkdir()
    source.write_text("old")
    monkeypatch.setattr(sources, "PACKAGE", tmp_path)
    monkeypatch.setattr(sources, "AT_IMPORT", sources.fingerprint())
    scaled(2.0)
    source.write_text("new")
    assert scaled(3.0) == 3 and len(list(folder.iterdir())) == 1


def test_code_compiled_without_optimisation_does_not_feed_later_runs(folder, built):
    jax.config.update("jax_disable_most_optimizations", True)
    try:
        scaled(2.0)
    finally:
        jax.config.update("jax_disable_most_optimizations", False)
    assert scaled(2.0) == 2 and len(built) == 2


def test_a_cache_that_cannot_be_written_costs_only_time(folder, built, monkeypatch):
    def refuse(**_):
        raise PermissionError

    monkeypatch.setattr(cache.tempfile, "mkstemp", refuse)
    assert scaled(2.0) == 2 and not list(folder.iterdir())
    folder.rmdir()
    folder.write_text("a file in the folder's place")
    assert scaled(2.0) == 2 and len(built) == 2


@posix_only
def test_the_cache_is_private_and_a_shared_one_is_not_read(folder, built):
    scaled(2.0)
    assert [path.stat().st_mode & 0o077 for path in (folder, *folder.iterdir())] == [0, 0]
    folder.chmod(0o777)
    assert scaled(2.0) == 2 and len(built) == 2


def test_the_oldest_entries_go_when_the_cache_is_full(folder, built, monkeypatch):
    scaled(2.0)
    (oldest,) = folder.iterdir()
    os.utime(oldest, (0, 0))
    monkeypatch.setattr(cache, "MAX_BYTES", 2.5 * oldest.stat().st_size)
    scaled(3.0), scaled(4.0)
    assert len(list(folder.iterdir())) == 2 and not oldest.exists()


def test_a_users_own_equations_are_never_cached(folder):
    assert cache._entry(Scale(2.0)) is not None
    assert cache._entry(Predict(stack([decay([1, 1])]).layout)) is None
