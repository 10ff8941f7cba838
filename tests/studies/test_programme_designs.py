"""Studies of a whole programme: its design numbers, costs, draws and measures."""

import numpy as np
import pytest

import jaxtag as jt
from tests.models.programme import Fleet, Programme, crossed

MODEL = {"kind": "rates", "fleets": "gear", "F": "constant", "reporting": {"line": 0.4, "net": 0.8}}
DESIGN = {"released": 200, "cohorts": 3, "fleets": ["line", "net"], "double_fraction": 0.5}
TRUTH = {"F": {"line": 0.1, "net": 0.3}, "M": 0.2, "retention": 0.9, "shedding": 0.15}


def test_a_design_has_every_combination_of_its_classes():
    classes = {"groups": ["f", "m"], "ages": [2, 3], "lengths": [40], "release_times": [0, 0.5]}
    table = jt.Rates(fleets="gear").design_table(**DESIGN, **classes, high_reward=10, planted=5)
    releases = table.query("gear == 'net' and tags_returned == 1 and source != 'planted'")
    by_kind = releases.groupby(["reward", "tags"])["released"].sum().to_dict()
    assert by_kind == {("high", 1): 240, ("standard", 1): 2400, ("standard", 2): 2400}
    model = jt.Rates(fleets="gear", selectivity="age")
    (problem,) = model.problems(model.table(table))
    assert problem.released == 5040 + 2 * 3 * 5


@pytest.mark.parametrize(
    ("model", "design", "message"),
    [
        (jt.Rates(), DESIGN, "needs a rates model with fleets"),
        (jt.Rates(fleets="gear"), {"released": 9}, "design.fleets is missing"),
        (jt.Rates(), {"released": 9, "release_times": [0.5, 0.5]}, "each once"),
        (jt.Rates(), {"released": 9, "double_fraction": 30}, "write 0.3"),
    ],
)
def test_a_faulty_design_is_refused(model, design, message):
    with pytest.raises(jt.InputError, match=message):
        model.design_table(**design)


@pytest.mark.slow
def test_a_design_costs_each_release_once_and_expects_the_returns_of_single_fish():
    study = jt.Study(
        model=MODEL | {"selectivity": "length"},
        design=DESIGN | {"lengths": [40, 50], "release_times": [0.25]},
        truth=TRUTH | {"selectivity": [0.5, 1]},
        costs={"tag": 2, "reward": 10},
    )
    programme = Programme(
        {"line": Fleet((0.1,) * 3, reporting=0.4), "net": Fleet((0.3,) * 3, reporting=0.8)},
        crossed(tags=[1, 2], length=[40, 50], release_time=[0.25]),
        years=3,
        selectivity=lambda fish, age, gear: 0.5 if fish["length"] == 40 else 1,
        retention=0.9,
        shedding=0.15,
    )
    returns = 100 * sum(programme.chances(f, c).sum() for f in programme.kinds for c in range(3))
    design = jt.design(study)
    assert design.scenarios["cost"].item() == pytest.approx(2 * 1200 + 10 * returns)
    estimates = design.approximation.dropna(subset="truth")
    np.testing.assert_allclose(estimates["estimate"], estimates["truth"], rtol=1e-6)


@pytest.mark.slow
def test_a_study_draws_the_harvests_error_and_the_pens():
    harvest = [{"year": 2, "harvest": 5000, "harvest_se": 1000}]
    study = jt.Study(
        model=MODEL | {"harvest": harvest, "holding": [{"held": 200, "died": 0, "shed": 0}]},
        design=DESIGN | {"released": 1000},
        truth=TRUTH | {"tagging_mortality": 0.1},
        parameters=["N", "F", "M", "shedding", "tagging_mortality"],
    )
    measures = jt.simulate(study, replicates=1000).measures
    assert measures.query("measure == 'coverage'")["value"].between(0.925, 0.975).all()
    N = measures.query("parameter == 'N'").set_index("measure")["value"]
    truth = 5000 / (0.4 / 0.6 * (1 - np.exp(-0.6)))
    assert N["truth"] == pytest.approx(truth) and N["empirical_se"] > 0.19 * truth
    approximate = jt.design(study).approximation.query("parameter == 'N'")["se"].item()
    assert approximate == pytest.approx(N["empirical_se"], rel=0.1)


@pytest.mark.slow
def test_a_dome_by_length_is_recovered_and_its_last_class_is_not_measured():
    study = jt.Study(
        model=jt.Rates(F="constant", reporting=0.8, selectivity="length", curve="dome"),
        design={"released": 150, "cohorts": 3, "lengths": [30, 40, 50, 60, 70]},
        truth={"F": 0.2, "M": 0.2, "peak": 52, "spread": 15},
        parameters=["F", "M", "peak", "spread", "selectivity"],
    )
    result = jt.simulate(study, replicates=400)
    coverage = result.measures.query("measure == 'coverage'")
    assert coverage["length"].dropna().tolist() == [30, 40, 50, 60]
    assert coverage["value"].between(0.91, 0.985).all()
    assert result.outcomes.query("status == 'ok'")["count"].item() == 400
