"""Coefficients of formulas, and the log-density of the free parameters."""

import json
from dataclasses import replace

import jax
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import stats
from scipy.special import logit

import jaxtag as jt
from tests.models.oracles import continuous_loglik, covariance, maximise, statistic, values

TROUT = jt.example("lake-trout").iloc[:5, :7]
TREND = jt.Rates(F="~ Year", reporting=0.18)
PENS = pd.DataFrame(
    {
        "site": ["a", "a", "a", "b", "b", "b", "c", "c"],
        "warmth": [8, 12, 17, 9, 13, 16, 10, 15],
        "held": [200] * 8,
        "died": [21, 35, 66, 30, 61, 75, 25, 41],
    }
)


def trend_loglik(x):
    return continuous_loglik(TROUT, np.exp(x[0] + x[1] * np.arange(5)), x[2], 0.18)


@pytest.fixture(scope="module")
def trend():
    return jt.fit(TREND, TROUT, intervals="wald", derive={"yearly": "exp(beta_F[Year])"})


def test_a_trend_equals_a_numpy_fit(trend):
    x = maximise(trend_loglik, [-0.7, 0, 0.2], [(-2, 0), (-0.3, 0.3), (0, 1)])[0]
    se = np.sqrt(np.diag(covariance(trend_loglik, x)))[:2]
    found = trend.coefficients
    assert list(found)[:7] == ["parameter", "term", "estimate", "se", "lower", "upper", "p_value"]
    assert found["term"].tolist() == ["(Intercept)", "Year"]
    assert_allclose(found[["estimate", "se"]].T, [x[:2], se], rtol=1e-4)
    assert_allclose(found["p_value"], 2 * stats.norm.sf(np.abs(x[:2]) / se), rtol=1e-2)
    assert values(trend, "yearly") == pytest.approx(np.exp(x[1]), 1e-5)
    assert "beta_F" not in set(trend.estimates["parameter"]) and "(Intercept)" in trend.summary()


@pytest.mark.slow
def test_a_slope_has_a_profile_and_a_bootstrap(trend):
    slope = jt.fit(TREND, TROUT, intervals="profile").coefficients.iloc[1]

    def rise(at):
        bounds = [(-2, 0), (at, at), (0, 1)]
        return 2 * (statistic(trend, "loglik") - maximise(trend_loglik, [-0.7, at, 0.2], bounds)[1])

    assert_allclose([rise(slope["lower"]), rise(slope["upper"])], 3.8415, rtol=1e-3)
    assert slope["p_value"] == pytest.approx(stats.chi2.sf(rise(0), 1), rel=1e-3)
    assert trend.profile("beta_F[Year]", points=3)["lower"].iloc[0] == pytest.approx(slope["lower"])
    drawn = jt.fit(TREND, TROUT, intervals="bootstrap").coefficients.iloc[1]
    assert drawn["interval"] == "bootstrap"
    for end in ("lower", "upper"):
        assert drawn[end] == pytest.approx(slope[end], abs=0.4 * slope["se"])


@pytest.mark.parametrize(
    ("formula", "terms"),
    [
        ("site", ["(Intercept)", "siteb", "sitec"]),
        (
            "site * warmth",
            ["(Intercept)", "siteb", "sitec", "warmth", "siteb:warmth", "sitec:warmth"],
        ),
    ],
)
def test_a_binomial_model_equals_statsmodels(formula, terms):
    found = jt.fit(
        jt.Holding(tagging_mortality=f"~ {formula}"), PENS, intervals="wald"
    ).coefficients
    pens = PENS.assign(lived=PENS["held"] - PENS["died"])
    glm = smf.glm(f"died + lived ~ {formula}", pens, family=sm.families.Binomial()).fit(tol=1e-13)
    assert found["term"].tolist() == terms
    expected = np.column_stack([glm.params, glm.bse, glm.conf_int(), glm.pvalues])
    assert_allclose(found[["estimate", "se", "lower", "upper", "p_value"]], expected, rtol=1e-4)


def test_an_aliased_term_is_flagged_and_changes_nothing():
    model = jt.Holding(tagging_mortality="~ site + depth")
    fit = jt.fit(model, PENS.assign(depth=[2, 2, 2, 5, 5, 5, 9, 9]), intervals="wald")
    found = fit.coefficients.set_index("term")
    assert found["flag"].tolist() == ["", "", "", "aliased"] and statistic(fit, "status") == "ok"
    assert found.loc["depth", ["estimate", "se", "p_value"]].isna().all()
    assert found.loc["sitec", "estimate"] == pytest.approx(logit(66 / 400) - logit(122 / 600))
    with pytest.raises(jt.InputError, match=r"beta_tagging_mortality\[depth\] is aliased"):
        jt.fit(model, fit._table, derive={"x": "beta_tagging_mortality[depth]"})


def test_a_level_on_its_bound_makes_only_its_own_coefficient_infinite():
    pens = PENS.assign(died=PENS["died"].where(PENS["site"] != "c", 0))
    found = jt.fit(jt.Holding(tagging_mortality="~ site"), pens).coefficients.set_index("term")
    assert (found.loc["sitec", "estimate"], found.loc["sitec", "flag"]) == (-np.inf, "boundary")
    b = found.loc["siteb"]
    assert b["estimate"] == pytest.approx(logit(166 / 600) - logit(122 / 600))
    assert b["lower"] == pytest.approx(b["estimate"] - 1.96 * b["se"], abs=0.01)


def test_a_formula_that_runs_off_toward_a_bound_flags_the_terms_that_ran():
    pens = PENS.assign(died=PENS["died"].where(PENS["site"] != "c", 0))
    model = jt.Holding(tagging_mortality="~ site + warmth")
    fit, rest = (jt.fit(model, table, intervals="wald") for table in (pens, pens[:6]))
    found = fit.coefficients.set_index("term")
    assert found["flag"].tolist() == ["", "", "boundary", ""]
    assert found.loc["sitec", ["se", "p_value"]].isna().all()
    numbers = ["estimate", "se"]
    assert_allclose(found.drop("sitec")[numbers], rest.coefficients[numbers], rtol=1e-5)
    tests = ["chi_square", "df", "c_hat_fletcher"]
    assert_allclose(
        fit.goodness[tests].astype(float), rest.goodness[tests].astype(float), rtol=1e-3
    )


def test_the_command_gives_them_in_json(cli, tmp_path):
    PENS.to_csv(tmp_path / "pens.csv", index=False)
    words = "--tagging-mortality", "~ site", "--format", "json"
    found = json.loads(cli("fit", "holding", tmp_path / "pens.csv", *words).out)["coefficients"]
    assert found[0]["estimate"] == pytest.approx(logit(122 / 600))


def test_they_serve_as_a_studys_truth_and_in_its_measures_and_tests():
    study = jt.Study(
        model=TREND,
        design={"released": [5000] * 5},
        truth={"beta_F": [-1, 0.1], "M": 0.2},
        parameters=["F", "beta_F[Year]"],
        tests={"rising": {"parameter": "beta_F[Year]", "null": 0.1}},
        intervals="wald",
    )
    found = jt.simulate(study).measures.set_index(["measure", "parameter"])["value"].sort_index()
    assert_allclose(found["truth", "F"], np.exp(-1 + 0.1 * np.arange(5)))
    assert_allclose([found["truth", "beta_F"], found["mean", "beta_F"]], 0.1, atol=0.002)
    assert_allclose(found["size", "beta_F"], 0.05, atol=0.02)

    def truths(**truth):
        return jt.design(replace(study, truth=truth | {"M": 0.2})).approximation["truth"].dropna()

    assert_allclose(truths(F=0.3, **{"beta_F[Year]": 0.1})[:5], 0.3 * np.exp(0.1 * np.arange(5)))
    assert truths(F=0.3).tolist()[5:] == [0]
    assert len(truths(F=[0.3, 0.5, 0.3, 0.5, 0.3])) == 5
    with pytest.raises(jt.InputError, match=r"needs beta_F\[\(Intercept\)\] too"):
        truths(**{"beta_F[Year]": 0.1})


def test_the_log_density_keeps_to_the_formula_and_loglik_does_not(trend):
    free, arrays = TREND.free_parameters(TROUT), TREND.arrays(TROUT)
    assert free[["parameter", "term", "link"]].to_numpy().tolist() == [
        ["F", "(Intercept)", "log"], ["F", "Year", "log"], ["M", "", "log"],
    ]  # fmt: skip
    best = np.array([*trend.coefficients["estimate"], *np.log(values(trend, "M"))])
    yearly = jt.fit(jt.Rates(reporting=0.18), TROUT, intervals="wald")
    with jax.enable_x64(True):
        density = jax.jit(jax.value_and_grad(TREND.log_density))
        value, score = density(best, arrays)
        elsewhere = density(np.array([-1, 0.1, -2]), arrays)[0]
        loose = jax.jit(TREND.loglik)({name: values(yearly, name) for name in "FM"}, arrays)
    assert float(value) == pytest.approx(statistic(trend, "loglik")) and np.abs(score).max() < 1e-4
    assert float(elsewhere) == pytest.approx(trend_loglik([-1, 0.1, np.exp(-2)]))
    assert float(loose) > statistic(trend, "loglik") + 1


def test_the_free_parameters_leave_out_what_is_shared_or_held():
    model = jt.Rates(F="blocks:1960,1963", M=0.2, reporting=0.18)
    assert model.free_parameters(TROUT)["year"].tolist() == [1960, 1963]
    table = pd.DataFrame({"length": [40, 50, 60], "released": 100, "returns": [10, 40, 20]})
    model = jt.Selectivity()
    free = model.free_parameters(table)
    assert free["length"].dropna().tolist() == [40, 60] and len(free) == 3
    with jax.enable_x64(True):
        density = jax.jit(model.log_density)
        found = density(np.array([np.log(0.25), np.log(0.5), logit(0.4)]), model.arrays(table))
        beyond = density(np.array([0.1, 0, 0]), model.arrays(table))
    assert float(found) == pytest.approx(
        stats.binom.logpmf([10, 40, 20], 100, [0.1, 0.4, 0.2]).sum()
    )
    assert float(beyond) == -np.inf
