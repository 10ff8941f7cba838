"""If draws and fits agree, the score at the truth has mean 0 and the information as variance."""

import numpy as np
import pytest

import jaxtag as jt
from jaxtag.engine.sampling import samplers
from jaxtag.engine.solver.objective import Objective

DRAWS = 20_000


@pytest.mark.parametrize(
    ("model", "table"),
    [
        (jt.SingleRelease(), "cod"),
        (jt.Rates(reporting=0.18), "lake-trout-3-years"),
        (jt.TagLoss(), "placentia-double-tags"),
    ],
    ids=["Poisson", "multinomial", "binomial"],
)
def test_the_mean_score_at_the_truth_is_zero(model, table):
    part = jt.fit(model, jt.example(table))._fitted[0]
    # Off the estimate, so that the truth is inside the bounds and is no maximum of anything.
    batch, truth = part.batch.take([0]), 0.9 * part.solution.x[:1]
    counts = samplers(batch, truth)[0].draw(DRAWS, np.random.default_rng(7))
    drawn = batch.with_counts(counts, np.repeat(batch.problem_of, DRAWS))

    def standardised(x):
        at = Objective(drawn).at(np.repeat(x, DRAWS, axis=0))[0]
        spread = at.gradient.std(axis=0)
        information = -np.diagonal(at.hessian.mean(axis=0))
        return at.gradient.mean(axis=0) / spread * DRAWS**0.5, spread**2 / information

    z, ratio = standardised(truth)
    assert np.abs(z).max() < 4
    assert np.abs(ratio - 1).max() < 0.05
    assert np.abs(standardised(1.02 * truth)[0]).max() > 4
