"""The single-release model on the cod of Myers, Barrowman and Hoenig (1995)."""

import gc

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import brentq
from scipy.stats import binom, poisson

import jaxtag as jt
from tests.models.oracles import covariance, maximise, reference, rows, statistic, values


def expected_returns(experiment, theta, u, a=None, M=0.2, years=5):
    """Equations 2 to 5 by tag type and year, and the counts, with NaN where unobserved."""
    a = experiment["before"].sum() / experiment[["before", "after"]].sum().sum() if a is None else a
    h = (
        brentq(lambda h: h / (h + (1 - u * h) * (1 - h)) - a, 0, 1 - 1e-12, xtol=1e-15)
        if a < 1
        else 1
    )
    means, counts = [], []
    for row in experiment.to_dict("records"):
        date = pd.Timestamp(row["date"])
        t, Z = 1 - date.day_of_year / (365 + date.is_leap_year), M + row["shedding"]
        tags = row["released"] * row["relative_theta"] * theta
        own = [tags * u * (1 - h) * np.exp(-Z * max(t - 0.5, 0))]
        tags *= (1 - u * (1 - h)) * np.exp(-Z * (t + 0.5))
        means.append(own + [tags * ((1 - u) * np.exp(-Z)) ** y * u for y in range(years)])
        seen = (date.year + y <= row["last_year"] and (y > 0 or a < 1) for y in range(years + 1))
        counts.append([row[f"y{y}"] if is_seen else np.nan for y, is_seen in enumerate(seen)])
    return np.array(means), np.array(counts)


def loglik(experiment, *parameters, **settings):
    means, counts = expected_returns(experiment, *parameters, **settings)
    return np.nansum(poisson.logpmf(counts, means))


def only(table, *experiments):
    return table[table["experiment"].isin(experiments)]


@pytest.fixture(scope="module")
def cod():
    return jt.example("cod")


@pytest.fixture(scope="module")
def fit(cod):
    return jt.fit(jt.SingleRelease(M=0.2), cod)


def test_all_cod_match_the_reference(fit):
    expected = reference("cod-scipy-estimates")
    assert fit.statistics["experiment"].tolist() == expected["experiment"].tolist()
    assert_allclose(fit.statistics["loglik"], expected["loglik"], rtol=0, atol=1e-5)
    interior = expected["experiment"] != "9005"
    for name in ("F", "theta"):
        assert_allclose(values(fit, name), expected[name], rtol=0, atol=1e-5)
        assert_allclose(
            values(fit, name, "se")[interior], expected[f"{name}_se"][interior], rtol=1e-3
        )
    assert fit.statistics["status"].tolist() == np.where(interior, "ok", "boundary").tolist()
    assert rows(fit, "F").query("flag == 'boundary'")["experiment"].tolist() == ["9005"]


def test_agreement_with_the_printed_estimates(fit):
    printed = reference("cod-printed-estimates")
    valued = printed["F"].notna()
    for name, within in (("F", 105), ("theta", 118)):
        gap = (values(fit, name) - printed[name]).abs()
        assert (gap <= printed[f"{name}_se"])[valued].sum() == within


@pytest.mark.slow
def test_both_solvers_agree(fit, cod):
    second = jt.fit(jt.SingleRelease(), cod, solver="bfgs")
    assert second.statistics["status"].tolist() == fit.statistics["status"].tolist()
    assert_allclose(second.statistics["loglik"], fit.statistics["loglik"], rtol=0, atol=1e-6)
    assert_allclose(second.estimates["estimate"], fit.estimates["estimate"], rtol=0, atol=1e-5)


def test_cells_dispersion_and_correlation_follow_the_equations(fit, cod):
    experiment, own = only(cod, "5401"), only(fit.estimates, "5401")
    x = np.array([values(own, "theta")[0], values(own, "u")[0]])
    means, counts = (array.ravel() for array in expected_returns(experiment, *x))
    cells, statistics = only(fit.cells, "5401"), only(fit.statistics, "5401").iloc[0]
    assert_allclose(cells[["observed", "expected"]].T, [counts, means])
    assert_allclose(cells["pearson_residual"], (counts - means) / np.sqrt(means))
    deviance = 2 * np.sum(poisson.logpmf(counts, counts) - poisson.logpmf(counts, means))
    assert statistics["deviance"] == pytest.approx(deviance)
    assert np.sum(cells["deviance_residual"] ** 2) == pytest.approx(deviance)
    assert statistics["c_hat"] == pytest.approx(np.sum((counts - means) ** 2 / means) / 10)
    V = covariance(lambda x: loglik(experiment, *x), x)
    found = fit.correlation(experiment=5401).loc["theta", "u"]
    assert found == pytest.approx(V[0, 1] / np.sqrt(V[0, 0] * V[1, 1]), abs=1e-5)


def test_year_0_is_left_out_where_nothing_came_after_the_date(fit):
    noted = fit.statistics[fit.statistics["note"].str.contains("Year 0 is left out")]
    assert noted["experiment"].tolist() == ["8211", "8404", "8406"]
    assert only(fit.cells, "8211")["year"].min() == 1


@pytest.mark.slow
def test_estimating_a_keeps_year_0(cod):
    fit = jt.fit(jt.SingleRelease(a="estimate"), only(cod, "8211", "8404", "8406"))
    assert values(fit, "F").round(2).tolist() == [0.94, 0.71, 0.89]
    experiment = only(cod, "8404")
    before, dated = experiment["before"], experiment["before"] + experiment["after"]
    x, best = maximise(
        lambda x: loglik(experiment, *x) + binom.logpmf(before, dated, x[2]).sum(),
        [0.3, 0.5, 0.8],
        [(0.01, 0.99)] * 3,
    )
    assert_allclose([values(fit, name)[1] for name in ("theta", "u", "a")], x, atol=1e-5)
    assert fit.statistics["loglik"][1] == pytest.approx(best)


@pytest.mark.parametrize("a", [0.0, 0.3, 1.0])
def test_a_may_be_given_as_an_option_or_a_column(cod, a):
    experiment = only(cod, "5401")
    x, best = maximise(lambda x: loglik(experiment, *x, a=a), [0.5, 0.3], [(0.01, 1), (0.01, 0.99)])
    bare = experiment.drop(columns=["before", "after"])
    for fit in (jt.fit(jt.SingleRelease(a=a), bare), jt.fit(jt.SingleRelease(), bare.assign(a=a))):
        assert values(fit, "u") == pytest.approx(x[1], abs=1e-5)
        assert statistic(fit, "loglik") == pytest.approx(best)


def test_sensitivity_to_M_comes_from_one_call(cod):
    fit = jt.fit(jt.SingleRelease(), cod, vary={"M": [0.5, 0.1, 0.2]})
    F = rows(fit, "F").pivot(index="experiment", columns="M", values="estimate").drop("9005")
    assert (F[0.1] - F[0.2]).median() == pytest.approx(0.106, abs=1e-3)
    assert (F[0.5] - F[0.2]).median() == pytest.approx(-0.299, abs=1e-3)
    assert (rows(fit, "theta").query("M == 0.5")["flag"] == "boundary").sum() == 54


def test_years_may_vary(cod):
    experiment = only(cod, "5401")
    fit = jt.fit(jt.SingleRelease(), experiment, vary={"years": [2, 4, 5]})
    for years, theta, u, found in zip(
        (2, 4, 5), values(fit, "theta"), values(fit, "u"), fit.statistics["loglik"], strict=True
    ):
        assert found == pytest.approx(loglik(experiment, theta, u, years=years))


def test_all_142_printed_experiments_get_a_truthful_status():
    table = jt.example("cod-as-printed")
    with pytest.raises(jt.InputError, match="shedding"):
        jt.fit(jt.SingleRelease(), table)
    table = table.fillna({"shedding": 0.02, "relative_theta": 1.0})
    fit = jt.fit(jt.SingleRelease(), table)
    statuses = fit.statistics.set_index("experiment")["status"]
    assert len(statuses) == 142
    # The last two were released in the last year of returns, so they have year 0 alone.
    assert statuses[statuses != "ok"].to_dict() == {
        "8004": "boundary",
        "9005": "boundary",
        "9101": "not_identified",
        "9102": "not_identified",
    }
    for name in sorted(set(statuses.index[:-2]) - set(jt.example("cod")["experiment"])):
        experiment = only(table, name)
        best = maximise(lambda x, e=experiment: loglik(e, *x), [0.3, 0.5], [(1e-3, 1 - 1e-9)] * 2)
        assert only(fit.statistics, name)["loglik"].item() == pytest.approx(best[1], abs=1e-6)


@pytest.mark.slow
def test_the_log_linear_check_equals_a_poisson_glm(cod):
    import statsmodels.api as sm

    fit = jt.fit(jt.SingleRelease(log_linear=True), only(cod, "5401", "6410", "9001"))
    row = only(cod, "6410").iloc[0]
    counts = row[[f"y{year}" for year in range(1, 6)]].to_numpy(float)
    glm = sm.GLM(counts, sm.add_constant(np.arange(1, 6)), sm.families.Poisson()).fit(tol=1e-12)
    assert values(fit, "F")[1] == pytest.approx(-glm.params[1] - 0.2 - row["shedding"])
    assert values(fit, "F", "se")[1] == pytest.approx(glm.bse[1], rel=1e-5)
    assert_allclose(fit.statistics.loc[1, ["loglik", "deviance"]].tolist(), [glm.llf, glm.deviance])
    assert fit.statistics["status"].tolist() == ["ok", "ok", "not_identified"]


@pytest.fixture(scope="module")
def shared(cod):
    table = only(cod, "6203", "6311", "8109", "6410")
    return table, jt.fit(jt.SingleRelease(theta="area"), table)


def test_a_group_of_experiments_shares_theta(shared):
    table, fit = shared
    group = [only(table, name) for name in ("6203", "6311", "8109")]

    def joint(x):
        return sum(loglik(experiment, x[0], u) for experiment, u in zip(group, x[1:], strict=True))

    x, best = maximise(joint, [0.3] * 4, [(0.01, 0.99)] * 4)
    own = fit.estimates.query("area == '2Ha' and parameter in ['theta', 'u']")
    assert_allclose(own["estimate"], x, atol=1e-5)
    assert_allclose(own["se"], np.sqrt(np.diag(covariance(joint, x))), rtol=1e-4)
    assert fit.statistics[["area", "k"]].values.tolist() == [["2Ge", 2], ["2Ha", 4]]
    assert fit.statistics["loglik"][1] == pytest.approx(best)


def test_shared_and_separate_theta_can_be_compared(shared):
    table, fit = shared
    comparison = jt.compare(fit, jt.fit(jt.SingleRelease(), table))
    assert comparison.tests["df"].tolist() == [2]
    pairs = rows(comparison.averages, "theta")[["area", "experiment"]].values.tolist()
    assert sorted(pairs) == sorted(table[["area", "experiment"]].values.tolist())


@pytest.mark.slow
def test_eras_as_blocks_or_as_a_column_are_one_model(cod):
    blocks = jt.fit(jt.SingleRelease(theta="blocks:1954,1962,1977"), cod)
    era = np.searchsorted([1962, 1977], pd.to_datetime(cod["date"]).dt.year, side="right")
    column = jt.fit(jt.SingleRelease(theta="era"), cod.assign(era=era))
    assert statistic(blocks, "k") == 129
    assert statistic(blocks, "loglik") == pytest.approx(column.statistics["loglik"].sum())
    assert_allclose(pd.unique(values(blocks, "theta")), values(column, "theta"), rtol=1e-6)


@pytest.mark.slow
def test_theta_may_be_fixed_or_follow_a_formula(cod):
    table = only(cod, "6203", "6311", "8109", "6410")
    fixed = jt.fit(jt.SingleRelease(theta=0.3), table)
    x, _ = maximise(lambda x: loglik(only(cod, "6203"), 0.3, *x), [0.3], [(0.01, 0.99)])
    assert values(fixed, "u")[0] == pytest.approx(x[0], abs=1e-6)
    trend = rows(jt.fit(jt.SingleRelease(theta="~ Year"), table), "theta")
    slopes = np.diff(np.log(trend["estimate"] / (1 - trend["estimate"]))) / np.diff(trend["year"])
    assert_allclose(slopes, [slopes[0]] * 3)


def test_a_column_called_year_does_not_hide_the_year_of_return(cod):
    fit = jt.fit(jt.SingleRelease(), only(cod, "5401").assign(year=1954), by="year")
    assert set(fit.cells["year"]) == {1954} and set(fit.cells["return_year"]) == set(range(6))


def test_rows_of_one_experiment_must_agree_on_its_group(cod):
    with pytest.raises(jt.InputError, match=r"column 'tag'.*differs from row 2, which holds"):
        jt.fit(jt.SingleRelease(theta="tag"), cod)


@pytest.mark.slow
def test_every_cod_profile_limit_is_found(cod):
    estimates = jt.fit(jt.SingleRelease(), cod, intervals="profile").estimates
    assert estimates.query("flag != 'fixed'")[["lower", "upper"]].notna().all(axis=None)


@pytest.mark.slow
def test_an_infinite_F_has_a_one_sided_profile(cod):
    experiment = only(cod, "9005")
    fit = jt.fit(
        jt.SingleRelease(), pd.concat([only(cod, "5401"), experiment]), intervals="profile"
    )
    best = fit.statistics["loglik"][1]

    def deviance(F):
        at = maximise(lambda x: loglik(experiment, x[0], -np.expm1(-F)), [0.2], [(0.01, 1)])
        return 2 * (best - at[1])

    assert values(fit, "F", "upper")[1] == np.inf
    assert deviance(values(fit, "F", "lower")[1]) == pytest.approx(3.841459, abs=1e-3)
    curve = only(fit.profile("F", points=4), "9005")
    assert_allclose(curve["deviance"], curve["value"].map(deviance), atol=1e-3)


def test_the_pure_loglik_works_under_jit_grad_and_vmap(fit, cod):
    model = jt.SingleRelease()
    arrays = model.arrays(cod, stack=True)
    parameters = {name: values(fit, name) for name in ("theta", "u")}
    with jax.enable_x64(True):
        found, score = jax.jit(jax.vmap(jax.value_and_grad(model.loglik)))(parameters, arrays)
    assert_allclose(found, fit.statistics["loglik"], rtol=1e-12)
    interior = (fit.statistics["status"] == "ok").to_numpy()
    assert np.abs([np.asarray(slope)[interior] for slope in score.values()]).max() < 1e-4


def test_the_pure_loglik_explains_misuse(cod):
    model = jt.SingleRelease()
    arrays = model.arrays(only(cod, "5401"))
    with pytest.raises(jt.InputError, match="jax_enable_x64"):
        model.loglik({"theta": 0.5, "u": 0.3}, arrays)
    with pytest.raises(jt.InputError, match="126 data sets"):
        model.arrays(cod)
    with jax.enable_x64(True), pytest.raises(jt.InputError, match="Give a value for 'u'"):
        model.loglik({"theta": 0.5, "F": 0.3}, arrays)


def test_years_that_count_as_unobserved_are_pointed_out():
    table, model = jt.example("cod").head(2), jt.SingleRelease()
    assert model.table(jt.example("cod")).notes == ()
    (note,) = model.table(model.table(table.drop(columns="y0"))).notes
    assert "no column y0" in note
    (note,) = model.table(table.assign(y2=np.nan, y10=np.nan)).notes
    assert "2 blank(s) before a later count" in note
    assert jt.SingleRelease(log_linear=True).table(table.drop(columns="y0")).notes == ()


@pytest.mark.parametrize("is_enabled", [True, False])
def test_a_refused_table_leaves_the_garbage_collector_as_it_was(is_enabled):
    cod = jt.example("cod")
    (gc.enable if is_enabled else gc.disable)()
    try:
        with pytest.raises(jt.InputError, match="repeats the experiment and tag"):
            jt.fit(jt.SingleRelease(), cod.iloc[[0, 1, 0]].assign(tag="a"))
        assert gc.isenabled() == is_enabled
    finally:
        gc.enable()
