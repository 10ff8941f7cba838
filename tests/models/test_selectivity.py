"""Gear selectivity, against statsmodels, R and plain NumPy.

Most tables have two experiments and six classes, so that they share compiled code.
"""

import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.stats import binom, chi2, chi2_contingency

import jaxtag as jt
from benchmarks.reference import selectivity as numpy_selectivity
from scripts.selectivity_example import tables as drawn_examples
from tests.models import placentia
from tests.models.oracles import covariance, maximise, rows, statistic, values
from tests.models.placentia import experiments_glm, indicators, selectivity_glm

LENGTHS = np.arange(40, 70, 5)
RETURNS = [[4, 15, 33, 52, 41, 30], [3, 6, 19, 24, 27, 12]]


def table_of(returns=RETURNS, released=300):
    cells = pd.MultiIndex.from_product([["a", "b"], LENGTHS], names=["experiment", "length"])
    return cells.to_frame(index=False).assign(released=released, returns=np.ravel(returns))


def named_test(fit, name):
    return fit.tests.set_index("test").loc[name]


@pytest.mark.slow
def test_137_experiments_agree_with_statsmodels():
    table = placentia.longline()
    fit = jt.fit(jt.Selectivity(), table)
    glm, selectivity, se = selectivity_glm(table)
    assert table["experiment"].nunique() == 137
    assert statistic(fit, "status") == "ok"
    assert_allclose(values(fit, "selectivity"), selectivity, atol=1e-7)
    assert_allclose(values(fit, "selectivity", "se"), se, rtol=0.01)
    assert statistic(fit, "deviance") == pytest.approx(glm.deviance, abs=1e-6)
    assert statistic(fit, "loglik") == pytest.approx(glm.llf, abs=1e-6)
    assert statistic(fit, "df") == glm.df_resid
    assert statistic(fit, "c_hat") == pytest.approx(glm.pearson_chi2 / glm.df_resid)
    assert_allclose(fit.cells["deviance_residual"], glm.resid_deviance, atol=1e-5)
    assert_allclose(fit.cells["pearson_residual"], glm.resid_pearson, atol=1e-5)


def test_pike_agree_with_r(peer_data):
    fit = jt.fit(jt.Selectivity(experiment_effects=True), placentia.pike(peer_data))
    estimate, se = placentia.pike_terms(fit)
    assert_allclose(estimate, placentia.pike_in_r(peer_data)["estimate"], atol=1e-5)
    assert_allclose(se, placentia.pike_in_r(peer_data)["se"], rtol=0.01)
    assert statistic(fit, "deviance") == pytest.approx(5.933224, abs=1e-5)
    assert statistic(fit, "loglik") == pytest.approx(-25.165897, abs=1e-5)
    assert statistic(fit, "df") == 5


def test_the_largest_selectivity_is_1_and_has_no_error():
    top = rows(jt.fit(jt.Selectivity(), table_of()), "selectivity").set_index("length").loc[55]
    assert (top["estimate"], top["flag"]) == (1, "fixed")
    assert np.isnan(top["se"])


def test_profile_limits_are_where_the_numpy_deviance_crosses():
    found = rows(jt.fit(jt.Selectivity(), table_of(), intervals="profile"), "selectivity")
    likelihood = numpy_selectivity.likelihood(table_of())
    for position in (0, 1):
        for limit in found[["lower", "upper"]].iloc[position]:
            deviance = placentia.fall(likelihood, position, limit)
            assert deviance == pytest.approx(placentia.RISE_95, abs=2e-3)
    assert found["upper"].max() == 1


def test_a_class_without_returns_is_on_the_boundary():
    table = table_of([[0, 15, 33, 52, 41, 30], [0, 6, 19, 24, 27, 12]])
    fit = jt.fit(jt.Selectivity(), table, intervals="profile")
    empty = fit.estimates.iloc[0]
    assert statistic(fit, "status") == empty["flag"] == "boundary"
    assert empty["estimate"] == empty["lower"] == 0 < empty["upper"] < 0.05
    assert_allclose(values(fit, "selectivity")[1:], selectivity_glm(table.query("length > 40"))[1])


def test_bootstrap_limits_are_near_wald_limits_where_returns_are_many():
    table = table_of(np.multiply(RETURNS, 30), 9000)
    wald, drawn = (jt.fit(jt.Selectivity(), table, intervals=i) for i in ("wald", "bootstrap"))
    limits = ["lower", "upper"]
    assert_allclose(drawn.estimates[limits], wald.estimates[limits], rtol=0.02)


def test_probabilities_never_pass_1():
    # Unbounded, the product of the margins would be above 1 in the first experiment.
    table = table_of([[10, 20, 30, 30, 30, 30], [1, 2, 3, 20, 4, 3]], released=30)
    fit = jt.fit(jt.Selectivity(experiment_effects=True), table)
    assert statistic(fit, "status") == "boundary"
    assert (fit.cells["expected"] <= 30).all()

    def loglik(x):
        return binom.logpmf(table["returns"], 30, np.outer(x[:2], x[2:]).ravel()).sum()

    best = maximise(loglik, np.full(8, 0.6), [(1e-3, 1 - 1e-10)] * 8)[1]
    assert statistic(fit, "loglik") == pytest.approx(best, abs=1e-5)


def test_sparse_tables_reach_the_maximum_whichever_class_is_largest():
    stream = np.random.default_rng(5)
    returns = stream.binomial(40, 0.1 * stream.uniform(0.6, 1, (25, 12)))
    tables = [table_of(drawn, 40).assign(gear=f"gear {i}") for i, drawn in enumerate(returns)]
    fit = jt.fit(jt.Selectivity(), pd.concat(tables))
    for table, loglik in zip(tables, fit.statistics["loglik"], strict=True):
        assert loglik == pytest.approx(selectivity_glm(table)[0].llf, abs=1e-6)
    assert (fit.estimates.groupby("gear")["estimate"].max() == 1).all()


def test_experiments_that_share_no_length_are_not_identified():
    fit = jt.fit(jt.Selectivity(), table_of().iloc[[0, 1, 2, 9, 10, 11]])
    assert statistic(fit, "status") == "not_identified"
    assert "must overlap" in statistic(fit, "note")


def test_the_overdispersion_scale_widens_errors():
    table = table_of([[4, 35, 13, 52, 21, 30], [13, 6, 29, 24, 37, 5]])
    plain, scaled = (jt.fit(jt.Selectivity(), table, c_hat=c) for c in (None, "deviance"))
    glm = selectivity_glm(table)[0]
    scale = np.sqrt(glm.deviance / glm.df_resid)
    assert scale > 2
    assert_allclose(scaled.estimates["se"], plain.estimates["se"] * scale)


@pytest.mark.slow
def test_the_tests_of_length_and_trend_are_differences_of_deviance():
    table = table_of()
    fit, longer = jt.fit(jt.Selectivity(trend_from=50), table), table.query("length >= 50")
    line = experiments_glm(longer, longer["length"])
    expected = {
        "length effect": (experiments_glm(table), selectivity_glm(table)[0]),
        "trend from 50": (experiments_glm(longer), line),
    }
    for name, (null, full) in expected.items():
        found, df = named_test(fit, name), null.df_resid - full.df_resid
        assert found["statistic"] == pytest.approx(null.deviance - full.deviance, abs=1e-6)
        assert found["df"] == df
        assert found["p_value"] == pytest.approx(chi2.sf(found["statistic"], df))
    trend = jt.fit(jt.Selectivity(curve="trend", min_length=50), table)
    assert values(trend, "slope") == pytest.approx(line.params[0])


def test_one_experiment_a_period_gives_the_g_test_and_the_test_of_change():
    table = table_of().assign(period=np.repeat(["early", "late"], 6))
    fit = jt.fit(jt.Selectivity(), table)
    for returns, found in zip(RETURNS, named_test(fit, "length effect").itertuples(), strict=True):
        G = chi2_contingency([returns, np.subtract(300, returns)], lambda_="log-likelihood")
        assert (found.statistic, found.p_value) == pytest.approx((G.statistic, G.pvalue))
    # Apart, each period is saturated.
    change, pooled = named_test(fit, "change between periods"), selectivity_glm(table)[0]
    assert change["statistic"] == pytest.approx(pooled.deviance)
    assert change["df"] == 5


@pytest.mark.parametrize(
    ("curve", "shape"),
    [
        ("logistic", lambda L50, width: 1 / (1 + 9 ** ((L50 - LENGTHS) / width))),
        pytest.param(
            "dome",
            lambda peak, spread: np.exp(-((LENGTHS - peak) ** 2) / (2 * spread**2)),
            marks=pytest.mark.slow,
        ),
    ],
)
def test_smooth_curves_agree_with_numpy(curve, shape):
    def loglik(x):
        return binom.logpmf(RETURNS, 300, np.outer(x[2:], shape(*x[:2]))).sum()

    x, best = maximise(loglik, [50, 8, 0.1, 0.1], [(30, 80), (1, 40), (0.01, 0.9), (0.01, 0.9)])
    fit = jt.fit(jt.Selectivity(curve=curve), table_of())
    assert_allclose(fit.estimates["estimate"], [*x[:2], *shape(*x[:2])], rtol=1e-4)
    assert_allclose(fit.estimates["se"][:2], np.sqrt(np.diag(covariance(loglik, x)))[:2], rtol=1e-3)
    departure = 2 * (selectivity_glm(table_of())[0].llf - best)
    assert named_test(fit, "departure from the curve")["statistic"] == pytest.approx(departure)


def test_single_fish_are_binned_with_an_open_top_class():
    stream, binned = np.random.default_rng(1), table_of()
    fish = binned.loc[binned.index.repeat(300)].assign(released=1)
    fish["returns"] = (fish.groupby(level=0).cumcount() < fish["returns"]).astype(int)
    fish["length"] += stream.integers(0, np.where(fish["length"] == 65, 40, 5))
    small = pd.DataFrame({"experiment": ["a"], "length": 31, "released": 1, "returns": 1})
    fit = jt.fit(jt.Selectivity(width=5, top=65, min_length=40), pd.concat([fish, small]))
    expected = jt.fit(jt.Selectivity(), binned)
    pd.testing.assert_frame_equal(fit.estimates, expected.estimates)
    pd.testing.assert_frame_equal(fit.cells, expected.cells)


def test_the_filter_reports_what_it_drops():
    sparse = table_of([[0, 0, 9, 0, 0, 0], [0] * 6]).assign(experiment=np.repeat(["c", "d"], 6))
    fit = jt.fit(jt.Selectivity(min_classes=2), pd.concat([table_of(), sparse]))
    assert_allclose(values(fit, "selectivity"), selectivity_glm(table_of())[1])
    assert "Dropped 2 of 4 experiments" in statistic(fit, "note")
    assert fit.details["dropped"].to_numpy().tolist() == [["c", 1800, 9, 1], ["d", 1800, 0, 0]]
    assert statistic(jt.fit(jt.Selectivity(min_classes=7), table_of()), "status") == "no_data"


def test_growth_is_the_regression_of_length_at_recapture():
    fish = jt.example("selectivity-growth")
    unmeasured = pd.DataFrame({"length": [50], "recapture_length": np.nan})
    model = jt.Selectivity(growth=pd.concat([fish, unmeasured]))
    found = jt.fit(model, table_of()).details["growth"].iloc[0]
    line, variance = np.polyfit(fish["length"], fish["recapture_length"], 1, cov=True)
    assert_allclose(found[["slope", "intercept"]], line)
    assert_allclose(found[["slope_se", "intercept_se"]], np.sqrt(np.diag(variance)))
    assert found["fish"] == 300
    assert found["mean_growth"] == pytest.approx((fish["recapture_length"] - fish["length"]).mean())


@pytest.mark.parametrize(
    ("options", "changes", "message"),
    [
        ({}, {"released": 20}, "is more than the row's released, 20"),
        ({"min_length": 90}, {}, "no fish of length 90 or more"),
        ({"trend_from": 65}, {}, "leaves only one length class"),
        ({"top": 50, "min_length": 55}, {}, "min_length must be less than top"),
        ({"curve": "logistik"}, {}, "logistic"),
    ],
)
def test_bad_input_is_named(options, changes, message):
    with pytest.raises(jt.InputError, match=message):
        jt.fit(jt.Selectivity(**options), table_of().assign(**changes))


def test_the_command_line_gives_every_frame(cli, tmp_path):
    table_of().to_csv(tmp_path / "returns.csv", index=False)
    done = cli(
        "fit", "selectivity", tmp_path / "returns.csv", "--min-classes", 2, "--trend-from", 50,
        "--growth", "example:selectivity-growth", "--format", "json",
    )  # fmt: skip
    frames = json.loads(done.out)
    assert {"cells", "tests", "dropped", "growth"} <= set(frames)
    assert_allclose(
        values(pd.DataFrame(frames["estimates"]), "selectivity"), selectivity_glm(table_of())[1]
    )


def test_the_examples_are_what_their_script_draws():
    for name, drawn in drawn_examples().items():
        assert jt.example(name).attrs["simulated"]
        assert (jt.example(name).astype(str).to_numpy() == drawn.astype(str).to_numpy()).all()


@pytest.mark.slow
def test_every_gear_and_period_in_one_call_agrees_with_statsmodels():
    table = jt.example("selectivity")
    fit = jt.fit(jt.Selectivity(), table)
    assert fit.statistics["note"].str.contains("simulated").all()
    changes = named_test(fit, "change between periods").set_index("gear")
    for gear, both in table.groupby("gear"):
        apart = 0
        for period, own in both.groupby("period"):
            glm, selectivity, _ = selectivity_glm(own)
            found = fit.estimates.groupby(["gear", "period"]).get_group((gear, period))
            assert_allclose(found["estimate"], selectivity, atol=1e-6)
            apart += glm.deviance
        pooled = experiments_glm(both, indicators(both["length"])[:, 1:])
        assert changes.loc[gear, "statistic"] == pytest.approx(pooled.deviance - apart, abs=1e-5)
