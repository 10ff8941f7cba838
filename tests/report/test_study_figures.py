import re

import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxtag as jt
from jaxtag.report.catalogue import figures_of
from tests.report.drawn import band, legend, points, texts, title


def every_point(ax):
    drawn = np.concatenate([points(ax, gid) for gid in ("ok", "some_boundary", "some_failed")])
    return drawn[np.argsort(drawn[:, 0])]


def test_power_has_its_monte_carlo_band(simulation):
    (ax,) = jt.plot(simulation).axes
    power = simulation.measures.query("measure == 'power'")
    assert_allclose(every_point(ax), power[["design.released", "value"]].astype(float))
    assert ax.get_xlabel() == "tags in each release"
    p = power["value"].iloc[1]
    assert 0.1 < p < 0.9
    assert_allclose(band(ax, 2000), p + 1.96 * np.sqrt(p * (1 - p) / 100) * np.array([-1, 1]))


def test_precision_is_the_spread_of_the_estimates_and_marks_bounds(simulation):
    figure = jt.plot(simulation, "precision", parameters="M")
    M = simulation.estimates.query("parameter == 'M'")
    by_design = M.assign(bound=M["status"] == "boundary").groupby("design.released")
    assert_allclose(every_point(figure.axes[0])[:, 1], by_design["estimate"].std())
    often = by_design["bound"].mean() > 0.05
    assert often.any() and not often.all()
    assert points(figure.axes[0], "some_boundary")[:, 0].tolist() == often.index[often].tolist()
    assert "over 5% of fits on a bound" in legend(figure) and "seed 7" in texts(figure)


def test_cost_goes_along_the_axis(simulation):
    (ax,) = jt.plot(simulation, "cost", parameters="M").axes
    assert every_point(ax)[:, 0].tolist() == [5 * 3 * tags for tags in (300, 2000, 6000)]


def test_histograms_have_a_row_for_each_scenario(simulation):
    (ax,) = jt.plot(simulation, "histograms", where={"year": 2}, parameters="F").axes
    names = [label.get_text() for label in ax.get_yticklabels()]
    assert names[0].startswith("released = 300\n(") and "on a bound" in names[0]
    assert points(ax, "truth")[:, 0].tolist() == [0.5] * 6
    F = simulation.estimates.query("parameter == 'F' and year == 2")
    for ridge, (_, own) in zip(ax.patches, F.groupby("scenario"), strict=True):
        heights, edges, base = ridge.get_data()
        mean = np.average((edges[1:] + edges[:-1]) / 2, weights=(heights - base) * np.diff(edges))
        assert mean == pytest.approx(own["estimate"].mean(), abs=0.1 * own["estimate"].std())


def test_shares_of_fits_add_to_1_when_a_replicate_holds_several_data_sets(settings):
    table = jt.example("lake-trout-3-years")
    two = table.merge(table[[]].head(2).assign(stock=["a", "b"]), how="cross")
    result = jt.simulate(jt.Study(**settings | {"design": {"table": two}}, by="stock"))
    assert result.outcomes["count"].sum() == 200
    assert points(jt.plot(result, "outcomes").axes[0])[:, 1].sum() == pytest.approx(1)


def test_a_named_scenario_is_one_curve_across_the_grid(settings):
    named = [{"name": "low M", "truth.M": 0.1}, {"name": "high M", "truth.M": 0.3}]
    design = jt.design(jt.Study(**settings, scenarios=named, vary={"design.released": [500, 2000]}))
    figure = jt.plot(design, "precision", parameters="M")
    assert legend(figure) == ["low M", "high M"]
    drawn = points(figure.axes[0])
    assert drawn[:, 0].tolist() == [500, 2000] * 2
    # Four times the tags halve the error.
    assert_allclose(drawn[::2, 1] / drawn[1::2, 1], 2, rtol=1e-4)


def test_many_scenarios_are_thinned_aloud(settings):
    vary = {"design.released": [500, 600, 700, 800, 900], "truth.M": [0.1, 0.2, 0.3, 0.4, 0.5]}
    result = jt.simulate(jt.Study(**settings, vary=vary))
    figure = jt.plot(result, "histograms", parameters="M")
    assert "It shows 24 of the 25 scenarios" in texts(figure) and len(figure.axes[0].patches) == 24
    assert len(every_point(jt.plot(result, "bias", parameters="M").axes[0])) == 25


def test_a_search_shows_its_frontier_choice_and_target(settings):
    search = {"parameter": "M", "cv": 0.3, "design.released": [100, 20_000]}
    design = jt.design(jt.Study(**settings, search=search))
    (ax,) = jt.plot(design).axes
    best = design.best.iloc[0]
    assert_allclose(points(ax, "frontier"), design.frontier[["cost", "approximate"]])
    assert_allclose(points(ax, "chosen"), [[best["cost"], 0.3]], rtol=1e-3)
    assert_allclose(points(ax, "simulated"), [[best["cost"], best["simulated"]]])
    assert points(ax, "target")[0, 1] == 0.3
    assert title(ax) == f"released = {best['design.released']}"
    assert re.search(r"goal +reached +target.*\nCV of M +yes +0.3 ", design.summary())


def test_a_study_in_which_no_fit_has_an_answer_is_still_drawn(settings):
    hopeless = {"design": {"released": [1, 1, 1]}, "truth": {"F": 1e-5, "M": 0.16}}
    result = jt.simulate(jt.Study(**settings | hopeless))
    for name in ("histograms", "precision"):
        figure = jt.plot(result, name, parameters="F")
        assert (
            sum(len(points(ax, gid)) for ax in figure.axes for gid in ("failed", "some_failed"))
            == 3
        )
        assert "100 fits: 100 no_data" in figure.caption


def test_power_goes_against_cost_for_a_scenario_by_its_plain_name(settings):
    named = [{"name": "low", "truth.M": 0.1}, {"name": "high"}]
    design = jt.design(jt.Study(**settings, scenarios=named, vary={"design.released": [300, 900]}))
    (ax,) = jt.plot(design, "power", x="cost", where={"scenario": "high"}).axes
    power = design.approximation["power"].dropna()[2:]
    assert any(np.array_equal(line.get_xydata().T, [[4500, 13_500], power]) for line in ax.lines)
    with pytest.raises(jt.InputError, match="Give 'F', and choose its rows"):
        jt.plot(design, "precision", parameters="F[2]")


def test_a_single_replicate_can_be_drawn(settings):
    result = jt.simulate(jt.Study(**settings), replicates=1)
    figures = [jt.plot(result, name) for name in figures_of(result)]
    assert [figure.get_label() for figure in figures if not figure.axes] == [
        "Power of the test low_M"
    ]
