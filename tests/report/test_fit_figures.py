import io
import shlex
import subprocess
import sys
import warnings
from dataclasses import replace
from pathlib import Path

import jax.numpy as jnp
import matplotlib
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxtag as jt
from jaxtag.models.registry import KINDS, model_class
from jaxtag.report.figures.drawing.fonts import family_with
from jaxtag.report.figures.drawing.scales import limits_of, placed
from jaxtag.report.figures.shrinkage import priors_of_others
from tests.report.drawn import band, bars, legend, points, texts, title


def rows(fit, parameter):
    return fit.estimates[fit.estimates["parameter"] == parameter]


def test_estimates_and_intervals_stand_at_their_years_with_units(trout):
    figure = jt.plot(trout)
    (F,) = figure.axes
    assert_allclose(points(F), rows(trout, "F")[["year", "estimate"]].astype(float))
    assert_allclose(bars(F), rows(trout, "F")[["lower", "upper"]])
    assert (F.get_xlabel(), F.get_ylabel()) == ("year", "Fishing mortality\nF (per year)")
    assert F.get_ylim()[0] == 0 and F.get_ylim()[1] > rows(trout, "F")["upper"].max()
    # M is one point, so it is written and not drawn.
    M = rows(trout, "M").iloc[0]
    assert f"{M['estimate']:.3f} (0 to {M['upper']:.3f})" in texts(figure)
    assert "95% Wald" in texts(figure) and "assumes reporting = 0.18" in texts(figure)


def test_every_cod_experiment_is_drawn_by_date_and_division(cod):
    figure = jt.plot(cod, "estimates", parameters="F", where={"M": 0.2})
    panels = {title(ax): ax for ax in figure.axes}
    assert sum(len(points(ax)) for ax in figure.axes) == 125
    assert len({ax.get_ylim() for ax in figure.axes}) == 1
    # Experiment 9005 has an infinite F, and 6410 is alone in its division.
    ((date, height),) = points(panels["division: 3L"], "infinite")
    assert int(date) == 1990 and height < panels["division: 3L"].get_ylim()[1]
    alone = rows(cod, "F").query("M == 0.2 and experiment == '6410'")["estimate"].item()
    ((date, height),) = points(panels["division: 2G"])
    assert (int(date), height) == (1964, alone)
    assert set(legend(figure)) == {"infinite (on a bound)", "the interval goes on"}
    high = panels["division: 3L"].get_ylim()[1]
    beyond = rows(cod, "F").query(f"M == 0.2 and estimate < {high} < upper")
    assert sum(len(points(ax, "goes_on")) for ax in figure.axes) == len(beyond) > 0


def test_one_assumption_is_drawn_against_another(cod):
    (ax,) = jt.plot(cod, parameters="theta").axes
    theta = rows(cod, "theta").pivot(index="experiment", columns="M", values="estimate")
    on_bound = (theta == 1).any(axis=1)
    assert on_bound.sum() > 10
    assert_allclose(points(ax), theta[~on_bound])
    assert_allclose(points(ax, "boundary"), theta[on_bound])
    assert "M = 0.2" in ax.get_xlabel() and "M = 0.5" in ax.get_ylabel()


def test_residuals_are_circles_by_cohort_and_year(trout):
    more, fewer = jt.plot(trout, "residuals").axes[0].collections
    cells = trout.cells
    scales = []
    for circles, own in (
        (more, cells["deviance_residual"] >= 0),
        (fewer, cells["deviance_residual"] < 0),
    ):
        assert_allclose(circles.get_offsets(), cells.loc[own, ["year", "cohort"]])
        size = cells.loc[own, "deviance_residual"].abs().to_numpy()
        scales += list((circles.get_sizes() / size)[size > 0.02])
    assert len(scales) >= 3 and np.ptp(scales) < 1e-9


def test_other_residuals_and_counts_lose_no_cell(cod):
    drawn = np.concatenate([points(ax)[:, 1] for ax in jt.plot(cod, "residuals").axes])
    assert_allclose(np.sort(drawn), np.sort(cod.cells["deviance_residual"]))
    (ax,) = jt.plot(cod, "expected", where={"M": 0.5}).axes
    assert_allclose(points(ax), cod.cells.query("M == 0.5")[["expected", "observed"]])


def test_a_fit_without_an_answer_is_marked_and_labels_stay_text(stocks, awkward_labels):
    figure = jt.plot(stocks)
    assert points(figure.axes[0], "failed")[:, 1].tolist() == [figure.axes[0].get_ylim()[0]] * 3
    assert set(legend(figure)) == {"no answer", *(f"stock: {name}" for name in awkward_labels)}
    assert "2 ok, 1 no_data" in texts(figure)
    # As mathtext or as TeX, the first label would raise.
    with matplotlib.rc_context({"text.usetex": True, "text.parse_math": True}):
        jt.plot(stocks, x="stock").savefig(io.BytesIO(), format="png", dpi=40)


def test_a_wild_estimate_goes_to_the_edge_and_says_so():
    values = np.array([*np.linspace(0.2, 0.6, 20), 500.0, np.nan])
    limits = limits_of(values)
    y, marks = placed(values, [""] * 21 + ["not_identified"], limits)
    assert 0.6 < y[20] < limits[1] < 1 and list(marks[19:]) == ["", "above", "not_identified"]
    assert_allclose(y[:20], values[:20])


def test_a_profile_shows_its_interval_and_the_limit(trout):
    curve = trout.profile("F[1961]", points=9)
    (ax,) = jt.plot(curve).axes
    assert_allclose(points(ax, "profile"), curve[["value", "deviance"]])
    assert points(ax, "critical")[0, 1] == pytest.approx(3.8415, abs=1e-4)
    (span,) = ax.patches
    ends = span.get_x(), span.get_x() + span.get_width()
    assert_allclose(ends, curve[["lower", "upper"]].iloc[0])
    assert title(ax).startswith("year = 1961") and "F (per year)" in ax.get_xlabel()


def test_a_comparison_shows_its_average_with_the_candidates_behind(trout, constant):
    comparison = jt.compare({"yearly": trout, "constant": constant})
    averages = comparison.averages.query("parameter == 'F'")["estimate"]
    (ax,) = jt.plot(comparison).axes
    assert_allclose(points(ax)[:, 1], averages)
    assert_allclose(points(ax, "_model_0")[:, 1], rows(trout, "F")["estimate"])
    assert_allclose(points(ax, "_model_1")[:, 1], rows(constant, "F")["estimate"].item())

    models = ["yearly", "constant", "weighted average"]
    figure = jt.plot(comparison, parameters="F", where={"model": models})
    expected = [
        *rows(trout, "F")["estimate"],
        *[rows(constant, "F")["estimate"].item()] * 3,
        *averages,
    ]
    assert_allclose(points(figure.axes[0])[:, 1], expected)
    assert points(figure.axes[0])[:, 0].round().tolist() == [1960, 1961, 1962] * 3
    assert legend(figure) == ["model: yearly", "model: constant", "model: weighted average"]
    widths = [bar.get_width() for bar in jt.plot(comparison, "weights").axes[0].patches]
    assert_allclose(widths, comparison.models["weight"])


def test_a_fit_of_draws_is_summarised(trout):
    draws = jt.fit(trout.model, trout.simulate(300))
    M = rows(draws, "M")
    (ax,) = jt.plot(draws, parameters="M").axes
    heights, edges, _ = ax.patches[0].get_data()
    counts = np.histogram(M["estimate"], edges)[0]
    assert counts.sum() > 295
    assert_allclose(heights / heights.max(), counts / counts.max())
    share = (draws.statistics["status"] == "boundary").mean()
    assert ax.get_yticklabels()[0].get_text() == f"({share:.1%} on a bound)"
    (ax,) = jt.plot(draws, "estimates", parameters="F").axes
    first = rows(draws, "F").query("year == 1960")["estimate"]
    assert_allclose(bars(ax)[0], np.quantile(first, [0.025, 0.975], method="nearest"))


class Decline(jt.Equations):
    def expected(self, p, data):
        return {"returns": jt.Poisson(100 * jnp.exp(-p["Z"] * data["time"]))}


class Own(jt.Model):
    schema = jt.Schema([jt.Column("time"), jt.Column("returns", "count")])

    def problem(self, rows):
        return jt.Problem(
            Decline(),
            parameters=[jt.Parameter("Z", start=0.5)],
            data={"time": rows["time"]},
            counts={"returns": rows.counts("returns", keys=["time"])},
        )

    def details(self, table):
        return {"../../outside": table.to_frame()}


def test_an_own_model_gets_no_units_of_ours_and_chooses_no_path(tmp_path):
    fit = jt.fit(Own(), pd.DataFrame({"time": range(4), "returns": [104, 48, 27, 11]}))
    assert "Z" in texts(jt.plot(fit)).split("\n") and "mortality" not in fit.summary()
    assert jt.plot(fit, "residuals").axes[0].get_xlabel() == "time"
    out = tmp_path / "a" / "b"
    jt.write_report(fit, out)
    assert [path.parent for path in tmp_path.rglob("outside*")] == [out]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"figure": "residual"}, "Did you mean 'residuals'"),
        ({"figure": "power"}, "Choose from: estimates, residuals"),
        ({"parameters": ["F", "theta"]}, "no parameter 'theta'"),
        ({"x": "yaer"}, "Did you mean 'year'"),
        ({"x": "year", "panels": "year"}, "one column of their own"),
        ({"where": {"year": 1999}}, "No row has year = 1999"),
        ({"where": {"year": []}, "parameters": "F"}, "no parameter 'F'"),
        ({"where": "year"}, "must be a dict"),
        ({"figure": "expected", "x": "year"}, "fixed layout"),
    ],
)
def test_a_bad_option_is_named(trout, options, message):
    with pytest.raises(jt.InputError, match=message):
        jt.plot(trout, **options)


def test_only_a_result_can_be_plotted(trout):
    with pytest.raises(jt.InputError, match="whole result"):
        jt.plot(trout.estimates)


def test_a_label_in_another_script_gets_an_installed_font(trout):
    if family_with("鱈") is None:
        pytest.skip("no installed font has Japanese letters")
    table = pd.concat([trout._table.to_frame().assign(stock=name) for name in ("鱈", "cod")])
    figure = jt.plot(jt.fit(trout.model, table, by="stock"))
    with warnings.catch_warnings():
        warnings.filterwarnings("error", "Glyph")
        figure.savefig(io.BytesIO(), format="png", dpi=30)


@pytest.mark.slow
def test_the_tag_loss_curve_and_its_band_follow_the_rate():
    fit = jt.fit(jt.TagLoss(retention=1), jt.example("placentia-double-tags"), intervals="wald")
    (ax,) = jt.plot(fit).axes
    shedding = rows(fit, "shedding").iloc[0]
    time, share = points(ax, "curve").T
    assert_allclose(share, np.exp(-shedding["estimate"] * time))
    ends = np.exp(-shedding[["upper", "lower"]].to_numpy(float) * time[-1])
    assert_allclose(band(ax, time[-1]), ends, rtol=1e-4)
    # The first month's fish came back 27 with both tags and 1 with one.
    (seen,) = (each for each in ax.collections if each.get_gid() == "observed")
    assert seen.get_offsets()[0, 1] == pytest.approx(54 / 55)


@pytest.mark.slow
def test_abundance_has_a_figure_of_its_own(trout):
    harvest = pd.DataFrame({"year": [1960, 1961, 1962], "harvest": [4000, 5000, 3000]})
    fit = jt.fit(replace(trout.model, harvest=harvest), trout._table.to_frame(), intervals="wald")
    (ax,) = jt.plot(fit, "abundance").axes
    assert_allclose(points(ax)[:, 1], harvest["harvest"] / rows(fit, "u")["estimate"].to_numpy())
    assert len(jt.plot(fit).axes) == 1


@pytest.mark.slow
def test_shrunken_years_are_drawn_over_the_free_ones(trout):
    fit = jt.fit(replace(trout.model, F="~ (1 | year)"), trout._table.to_frame(), intervals="wald")
    (ax,) = jt.plot(fit, "shrinkage").axes
    assert_allclose(points(ax)[:, 1], rows(fit, "F")["estimate"])
    assert_allclose(points(ax, "_free")[:, 1], rows(trout, "F")["estimate"], rtol=1e-5)
    assert f"standard deviation of {rows(fit, 'sd_F')['estimate'].item():.3f}" in fit.summary()


def test_the_free_fit_keeps_the_priors_of_other_parameters():
    keys = ["F", "F[1960]", "beta_F[Year]", "mean_F", "sd_F", "cor_F_M", "FA", "M"]
    assert list(priors_of_others(dict.fromkeys(keys, "normal(0, 1)"), ["F"])) == ["FA", "M"]


def test_plotting_leaves_matplotlib_as_it_was(trout):
    with matplotlib.rc_context({"font.size": 30, "axes.facecolor": "black"}):
        before = dict(dict.items(matplotlib.rcParams))
        figure = jt.plot(trout)
        assert figure._repr_png_().startswith(b"\x89PNG")
        assert dict(dict.items(matplotlib.rcParams)) == before
    assert figure.axes[0].get_facecolor() == (1, 1, 1, 1) and figure.canvas.manager is None


def test_matplotlib_is_imported_only_to_draw():
    code = (
        "import sys, jaxtag as jt; jt.plot, jt.write_report; sys.exit('matplotlib' in sys.modules)"
    )
    assert (
        subprocess.run([sys.executable, "-c", code], cwd=Path(__file__).parents[2]).returncode == 0
    )


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
def test_every_kind_of_model_has_a_report(cli, tmp_path, kind):
    assert cli("fit", kind, *shlex.split(model_class(kind).example), "--out", tmp_path).code == 0
    charts = (tmp_path / "report.html").read_text("utf-8").count('<img class="wide"')
    # The reporting model fits its counts exactly, so it shows no residuals.
    assert charts >= (1 if kind == "reporting" else 3)


@pytest.mark.slow
def test_selectivity_has_a_panel_for_each_gear_and_a_curve_for_each_period():
    fit = jt.fit(jt.Selectivity(top=85), jt.example("selectivity"))
    figure = jt.plot(fit)
    for ax, (gear, own) in zip(figure.axes, fit.estimates.groupby("gear"), strict=True):
        assert title(ax) == f"gear: {gear}"
        assert_allclose(points(ax)[:, 1], own["estimate"][own["flag"] == ""])
    assert "period: 1954-1966" in legend(figure) and "simulated data" in texts(figure)
    assert "depending on the curve" in fit.summary()
    assert fit.summary().count("These data are simulated.") == 1


@pytest.mark.slow
def test_migration_shows_exploitation_by_region_and_each_move():
    model = jt.Migration(moves="example:migration-moves", reporting=0.7, shedding=0.1)
    fit = jt.fit(model, jt.example("migration"))
    figure = jt.plot(fit, parameters=["u", "movement"])
    u, movement = figure.axes
    assert len(points(u)) + len(points(u, "boundary")) == 12 and "region: 3Psc" in legend(figure)
    assert [label.get_text() for label in u.get_xticklabels()][:2] == ["1997/1", "1997/2"]
    assert_allclose(points(movement)[:, 1], rows(fit, "movement")["estimate"])


@pytest.mark.slow
def test_windows_show_the_constant_rates_by_years_of_data():
    fit = jt.fit(jt.Rates(windows="3-4"), jt.example("lake-trout"))
    M, _ = jt.plot(fit).axes
    windows = np.concatenate([points(M), points(M, "boundary")])[:, 0].round()
    assert sorted(windows) == [3] * 8 + [4] * 7


def test_cropping_as_a_notebook_does_keeps_the_heading():
    figure = jt.plot(jt.fit(jt.Rates(reporting=0.18), jt.example("lake-trout-3-years")))
    figure.draw_without_rendering()
    assert figure.get_tightbbox().y1 > figure.get_figheight() - 0.2
