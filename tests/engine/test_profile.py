"""Profile limits: what they are, and how much work they take."""

import numpy as np
import pandas as pd
import pytest

import jaxtag as jt
from jaxtag.engine.solver.objective import Objective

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
