"""A fit's result depends on its own data alone."""

from dataclasses import dataclass, fields, replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import jaxtag as jt
from jaxtag.engine.batch import stack
from jaxtag.engine.layout import Layout, Tiling
from jaxtag.engine.solver import maximise
from jaxtag.engine.solver.solve import solve
from jaxtag.engine.solver.status import Status
from jaxtag.engine.threads import pieces
from tests.engine.toys import drawn_decays

seeds = st.integers(0, 2**32)
few = settings(max_examples=5)


def assert_identical(first, second):
    for name, one, other in zip(first._fields, first, second, strict=True):
        assert_array_equal(one, other, err_msg=name)


def assert_same_answers(first, second):
    """Other machine code may round differently, and then take another path to the maximum."""
    for name in ("status", "flags", "k"):
        assert_array_equal(getattr(first, name), getattr(second, name), err_msg=name)
    assert_allclose(first.loglik, second.loglik, rtol=1e-12, atol=1e-11)
    finite = first.x[:, 1] < 15  # past that, b has run off along a level tail
    assert_allclose(first.values[finite], second.values[finite], rtol=1e-6, atol=1e-9)
    assert_allclose(first.se[finite], second.se[finite], rtol=1e-5)


def test_the_drawn_data_sets_cover_easy_and_hard_fits():
    statuses = solve(stack(drawn_decays(0, 300))).status
    assert {Status.ok, Status.boundary, Status.no_data} <= set(statuses)


@pytest.mark.parametrize("in_numpy_from", [0, maximise.MANY_PARAMETERS])
@few
@given(seed=seeds)
def test_neighbours_change_nothing(in_numpy_from, seed):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(maximise, "MANY_PARAMETERS", in_numpy_from)
        batch = stack(drawn_decays(seed, 260))
        order = np.random.default_rng(seed).permutation(len(batch))
        together = solve(batch)
        for rows in (order, order[:121], order[:1]):
            assert_identical(solve(batch.take(rows)), together.take(rows))


def test_an_impossible_neighbour_changes_nothing():
    problems = drawn_decays(1, 10)
    impossible = replace(problems[0], data=problems[0].data | {"size": np.nan})
    mixed = solve(stack([impossible, *problems]))
    assert mixed.status[0] == Status.not_converged and np.isnan(mixed.values[0]).all()
    assert_identical(mixed.take(slice(1, None)), solve(stack(problems)))


@few
@given(seed=seeds, threads=st.integers(2, 5), piece_bytes=st.sampled_from([2**9, 2**12, 2**23]))
def test_threads_and_pieces_change_nothing(seed, threads, piece_bytes):
    batch = stack(drawn_decays(seed, 200))
    whole = solve(batch, threads=1)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("jaxtag.engine.threads.PIECE_BYTES", piece_bytes)
        assert len(pieces(batch, threads)) > 1
        assert_identical(solve(batch, threads=threads), whole)


@dataclass(frozen=True)
class SmallTiles(Layout):
    tiling = Tiling(lanes=8, tile=24)


@few
@given(seed=seeds)
def test_the_chunk_size_changes_nothing(seed):
    batch = stack(drawn_decays(seed, 100))
    small = SmallTiles(*(getattr(batch.layout, field.name) for field in fields(Layout)))
    assert small.tiling != batch.layout.tiling
    assert_same_answers(solve(replace(batch, layout=small)), solve(batch))


@few
@given(seed=seeds)
def test_padding_changes_nothing(seed):
    problems = drawn_decays(seed, 60)
    padded = stack([*problems, *drawn_decays(seed, 1, cells=7)])
    assert padded.counts.shape[1] == 7
    assert_same_answers(solve(padded).take(slice(60)), solve(stack(problems)))


def test_a_cod_experiment_fits_alone_as_it_does_padded_among_the_others():
    cod = jt.example("cod")
    alone = jt.fit(jt.SingleRelease(), cod[cod["experiment"] == "6410"]).estimates
    among = jt.fit(jt.SingleRelease(), cod).estimates.query("experiment == '6410'")
    assert_allclose(alone[["estimate", "se"]], among[["estimate", "se"]], rtol=1e-9)
