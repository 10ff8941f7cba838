"""A design study runs for selectivity and for each Placentia Bay model."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxtag as jt

CATCH = "example:placentia-catch"
CLASSES = {"experiments": 2, "length": [40, 45, 50, 55, 60, 65], "released": 2000}
CURVE = np.array([0.1, 0.3, 0.6, 1, 0.7, 0.5])
STUDIES = {
    "selectivity": (jt.Selectivity(), CLASSES, {"selectivity": CURVE.tolist(), "f": 0.2}),
    "reporting": (
        jt.Reporting(),
        {"released": 5000, "high_reward": 1000},
        {"reporting": 0.6, "f": 0.1},
    ),
    "tag-loss": (
        jt.TagLoss(),
        {"time": [0.1, 0.2, 0.3, 0.5, 0.7, 1, 1.5, 2, 3], "returns": 100},
        {"retention": 0.9, "shedding": 0.3},
    ),
    "holding": (
        jt.Holding(),
        {"table": jt.example("placentia-holding"), "scale": 5},
        {"tagging_mortality": [0.05, 0.25], "retention": 0.9},
    ),
    "exploitation": (
        jt.Exploitation(reporting=0.7, shedding=0.45),
        {"released": [1000] * 6, "days_at_liberty": 60},
        {"u": 0.15},
    ),
    "stock-size": (
        jt.StockSize(catch=CATCH, reporting=0.7),
        {"released": [500] * 5},
        {"N0": 25e6},
    ),
}


def measured(model, design, truth, **settings):
    """Each measure's values, for the rows that vary between replicates."""
    study = jt.Study(model=model, design=design, truth=truth, replicates=1000, seed=1, **settings)
    measures = jt.simulate(study).measures
    found = {name: own["value"].to_numpy() for name, own in measures.groupby("measure")}
    return {name: values[found["empirical_se"] > 0] for name, values in found.items()}


@pytest.mark.parametrize(
    "kind", [pytest.param(k, marks=[] if k == "stock-size" else pytest.mark.slow) for k in STUDIES]
)
def test_a_study_recovers_its_truth_and_covers_it(kind):
    found = measured(*STUDIES[kind])
    assert len(found["mean"])
    assert_allclose(found["mean"], found["truth"], rtol=0.02)
    assert_allclose(found["model_se"], found["empirical_se"], rtol=0.15)
    assert_allclose(found["coverage"], 0.95, atol=0.025)


def test_a_true_curve_must_peak_at_1():
    with pytest.raises(jt.InputError, match=r"largest true selectivity is 0\.5"):
        measured(jt.Selectivity(), CLASSES, {"selectivity": (CURVE / 2).tolist(), "f": 0.2})


@pytest.mark.slow
def test_a_study_of_a_smooth_curve():
    truth = {"L50": 48, "selection_range": 8, "f": 0.2}
    found = measured(jt.Selectivity(curve="logistic"), CLASSES, truth, intervals="profile")
    assert_allclose(found["mean"], [48, 8], rtol=0.01)
    assert_allclose(found["coverage"], 0.95, atol=0.025)


@pytest.mark.slow
def test_a_study_of_the_joint_fit_draws_the_further_tables_too():
    model = jt.StockSize(catch=CATCH, rewards="example:placentia-rewards")
    design, truth = {"table": "example:placentia-returns"}, {"N0": 25e6, "reporting": 0.6}
    joint = measured(model, design, truth, parameters=["N0"], intervals="profile")
    known = measured(jt.StockSize(catch=CATCH, reporting=0.6), design, truth, parameters=["N0"])
    assert joint["empirical_se"] > 1.4 * known["empirical_se"]
    assert 0.93 < joint["coverage"].item() < 0.985
