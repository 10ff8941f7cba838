"""Profile limits: what they are, and how much work they take."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxtag as jt
from jaxtag.engine.batch import stack
from jaxtag.engine.solver.objective import Objective
from jaxtag.engine.solver.profiles import profile, venzon_moolgavkar
from jaxtag.engine.solver.solve import solve
from tests.engine.toys import drawn_decays

BANDS = pd.DataFrame(
    {
        "release_year": [1, 2, 3],
        "released": [900, 900, 900],
        "1": [70, None, None],
        "2": [38, 80, None],
        "3": [27, 58, 66],
    }
)


@pytest.fixture
def evaluations(monkeypatch):
    """How many points each call of the objective took."""
    sizes, derivatives = [], Objective.derivatives

    def counted(self, used, *rest):
        sizes.append(used)
        return derivatives(self, used, *rest)

    monkeypatch.setattr(Objective, "derivatives", counted)
    return sizes


def test_a_coefficient_is_unlimited_where_its_level_may_reach_1(evaluations):
    fit = jt.fit(jt.Brownie(S="~ year", f="~ year"), BANDS, intervals="profile")
    S = fit.estimates.query("parameter == 'S'")
    first, second = (row for _, row in fit.coefficients.query("parameter == 'S'").iterrows())
    assert S["estimate"].max() < 1 and S["upper"].iloc[0] < S["upper"].iloc[1] == 1
    assert second["upper"] == np.inf and -np.inf < second["lower"] < second["estimate"]
    for limit in ("lower", "upper"):
        assert 1 / (1 + np.exp(-first[limit])) == pytest.approx(S[limit].iloc[0], rel=1e-5)
    assert len(evaluations) < 600


def decay_limits(rows=slice(None), threads=1):
    batch = stack(drawn_decays(3, 150)).take(rows)
    solution = solve(batch)
    wanted = np.ones(solution.values.shape, dtype=bool)
    return np.array(profile.limits(batch, solution, wanted, np.array(3.84), threads))


def test_direct_limits_equal_those_from_following_the_profile(monkeypatch):
    direct = decay_limits()
    monkeypatch.setattr(venzon_moolgavkar, "TOLERANCE", -1.0)
    monkeypatch.setattr(profile, "NEGLIGIBLE_SHIFT", 0.0)
    followed = decay_limits()
    assert np.isfinite(followed).mean() > 0.7 and (followed == 0).any() and (followed == 1).any()
    known = ~np.isnan(followed)
    assert_allclose(direct[known], followed[known], rtol=2e-5, atol=1e-8)


def test_a_limit_depends_on_no_other_data_set():
    rows = np.arange(149, 0, -7)
    assert_array_equal(decay_limits(rows, threads=3), decay_limits()[:, rows])


def test_a_well_determined_limit_takes_a_few_evaluations(evaluations):
    fit = jt.fit(jt.Brownie(S="~ year", f="~ year"), BANDS, intervals="profile")
    evaluations.clear()
    assert fit.estimates[["lower", "upper"]].notna().all(axis=None)
    assert sum(evaluations) < 5 * 2 * (5 + 5)


def test_a_share_that_nearly_rounds_to_1_gets_its_limits_from_its_logit(evaluations):
    returns = {"length": np.arange(10, 80, 10), "released": 400, "returned": [1, 40] + [80] * 5}
    table = pd.DataFrame(returns).assign(experiment="a")
    fit = jt.fit(jt.Selectivity(curve="logistic"), table, intervals="profile")
    longest = fit.estimates.query("parameter == 'selectivity'").iloc[-1]
    assert longest["lower"] < longest["estimate"] <= longest["upper"] <= 1
    assert longest["estimate"] > 1 - 1e-8 and len(evaluations) < 1000
