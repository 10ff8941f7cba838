"""Work that is done once for many data sets or scenarios gives what it gives for each alone."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

import jaxtag as jt
from benchmarks.studies import study
from jaxtag.engine.batch import stack
from jaxtag.inference.labels import cells_of, quantity_labels
from jaxtag.models.base import build_problems
from jaxtag.studies.analyse.plan import plan_of, plans_of
from jaxtag.studies.execute.pieces import piece_size
from jaxtag.studies.generate import truth


@pytest.mark.parametrize("options", [{}, {"a": "estimate"}, {"a": 1}, {"log_linear": True}])
def test_experiments_cut_from_one_table_equal_those_built_alone(options):
    cod, model = jt.example("cod"), jt.SingleRelease(**options)
    first = cod[cod["experiment"] == cod["experiment"].iloc[0]].iloc[[0, 0, 0]]
    table = model.table(pd.concat([cod, first.assign(experiment="three", tag=["c", "a", "b"])]))
    problems = build_problems(model, table)
    for cut, (keys, rows) in zip(problems, table.groups(["experiment"]), strict=True):
        alone = model.problem(rows)
        assert (cut.keys, cut.note, cut.released) == (keys, alone.note, alone.released)
        ours, theirs = stack([cut]), stack([alone])
        assert ours.layout == theirs.layout and list(cells_of(ours, 0)) == list(cells_of(theirs, 0))
        assert_array_equal(ours.counts, theirs.counts)
        tagged = alone.data["tagged"] > 0
        for name, values in alone.data.items():
            used = tagged if np.ndim(values) == 2 else ...
            assert_array_equal(cut.data[name][used], values[used])


def test_many_problems_of_single_values_get_the_labels_that_each_has_alone():
    model = jt.SingleRelease(a="estimate")
    problems = build_problems(model, model.table(jt.example("cod")))[:5]
    together = quantity_labels(stack(problems))
    for position, problem in enumerate(problems):
        alone, own = quantity_labels(stack([problem])), together.of(position)
        assert together.names(own) == alone.names(alone.of(0))
        assert_array_equal(together.column[own], alone.column)
        assert list(together.keys.dtypes) == list(alone.keys.dtypes)


def test_a_grid_builds_each_design_once(monkeypatch):
    built, build = [], truth.design_table_of
    monkeypatch.setattr(truth, "design_table_of", lambda *given: built.append(1) or build(*given))
    vary = {"design.released": [600, 900], "truth.M": [0.1, 0.2, 0.3]}
    scenarios = replace(study("3", "5"), vary=vary)._expand()
    plans = plans_of(scenarios)
    assert len(built) == 2
    for plan, scenario in zip(plans, scenarios, strict=True):
        alone = plan_of(scenario, {}).job
        assert_array_equal(plan.job.generator.draw(0, 5), alone.generator.draw(0, 5))
        assert_array_equal(plan.job.truths, alone.truths)


def test_a_long_programmes_pieces_draw_nothing_that_they_do_not_fit():
    job = plans_of(study("20", "5")._expand())[0].job
    assert job.generator.run_length > 1 and piece_size(job) % job.generator.run_length == 0
