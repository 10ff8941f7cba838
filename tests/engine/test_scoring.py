"""The shortcuts of a long study change neither its draws nor its fits."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from benchmarks.studies import study
from jaxtag.studies.analyse.plan import plans_of
from jaxtag.studies.generate.inverse_cdf import SHARED_FROM


@pytest.fixture(scope="module")
def job():
    return plans_of(study("10", "5")._expand())[0].job


@pytest.fixture(scope="module")
def fitted(job):
    """Ordinary replicates, and then some with a thirtieth of their returns, or none."""
    counts = job.generator.draw(0, 150)
    counts[120:] = np.floor(counts[120:] / 30)
    counts[-1] *= 0
    plain = job.models[0].analysis
    guided = plain.guided(job.generator.means)
    return lambda is_guided, rows: (guided if is_guided else plain).fit(counts[rows]).fitted[0]


def test_guided_fits_equal_plain_ones_and_need_one_hessian(fitted):
    guided, plain = (fitted(is_guided, slice(None)).solution for is_guided in (True, False))
    assert guided.iterations[:120].mean() < 1.2 and plain.iterations[:120].min() >= 3
    assert len(set(plain.status)) > 1
    for name in ("status", "flags", "restarted"):
        assert_array_equal(getattr(guided, name), getattr(plain, name))
    assert np.nanmax(np.abs(guided.values - plain.values) / plain.se) < 3e-7
    assert_allclose(guided.se, plain.se, rtol=1e-5)


def test_a_guided_fit_depends_on_no_other_replicate(fitted):
    rows = np.arange(149, 0, -11)
    assert_array_equal(fitted(True, rows).solution.x, fitted(True, slice(None)).solution.x[rows])


def test_shared_tables_give_the_same_draws(job):
    whole = job.generator.draw(0, 2 * SHARED_FROM + 1)
    for start in (1, SHARED_FROM + 1):
        piece = slice(start, start + SHARED_FROM)
        assert_array_equal(job.generator.draw(piece.start, piece.stop), whole[piece])
