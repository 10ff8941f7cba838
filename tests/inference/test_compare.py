"""Weights, tests and averages over models."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.stats import chi2

import jaxtag as jt
from tests.models.oracles import rows, statistic, values


@pytest.fixture(scope="module")
def constant(fit_trout):
    return fit_trout(model={"F": "constant"})


@pytest.fixture(scope="module")
def four(fit, constant, fit_trout):
    blocks = {F: fit_trout(model={"F": F}) for F in ("blocks:1960,1961", "blocks:1960,1962")}
    return jt.compare({"year": fit, "constant": constant} | blocks, c_hat="pearson")


def test_weights_and_averages_match_fishmethods(four):
    assert_allclose(four.models["c_hat"], 3.182, atol=5e-4)
    assert_allclose(four.models["weight"], [0.178, 0.322, 0.130, 0.370], atol=5e-4)
    assert_allclose(rows(four.averages, "M")[["estimate", "se"]], [[0.1764, 0.1438]], atol=5e-5)


def test_only_nested_pairs_are_tested(four):
    pairs = {tuple(pair) for pair in four.tests[["null", "alternative"]].to_numpy()}
    blocks = ["blocks:1960,1961", "blocks:1960,1962"]
    assert pairs == {("constant", name) for name in ("year", *blocks)} | {
        (b, "year") for b in blocks
    }


def test_a_smaller_model_need_not_be_nested(fit, fit_trout):
    other = fit_trout(model={"F": "blocks:1960,1961", "reporting": 0.3})
    assert jt.compare(fit, other).tests.empty


@pytest.mark.parametrize("c_hat", [None, 2.0])
def test_criteria_tests_and_averages_follow_their_definitions(fit, constant, c_hat):
    found, scale = jt.compare(fit, constant, c_hat=c_hat), c_hat or 1
    loglik = np.array([statistic(each, "loglik") for each in (fit, constant)]) / scale
    k = np.array([4, 2]) + (c_hat is not None)
    score = -2 * loglik + 2 * k + 2 * k * (k + 1) / (2881 - k - 1)
    weight = np.exp((score.min() - score) / 2) / np.exp((score.min() - score) / 2).sum()
    assert_allclose(found.models["qaicc" if c_hat else "aicc"], score)
    assert_allclose(found.models["weight"], weight)
    ratio = 2 * (loglik[0] - loglik[1])
    test = found.tests[["statistic", "df", "p_value"]].iloc[0].tolist()
    assert test == pytest.approx([ratio, 2, chi2.sf(ratio, 2)])
    F, se = (
        np.array([values(fit, "F", name), values(constant, "F", name).repeat(3)])
        for name in ("estimate", "se")
    )
    assert_allclose(values(found.averages, "F"), weight @ F)
    variance = weight @ (scale * se**2 + (F - weight @ F) ** 2)
    assert_allclose(values(found.averages, "F", "se") ** 2, variance)


def test_one_c_hat_serves_fits_that_each_had_their_own(fit, constant, fit_trout):
    own = [fit_trout(model={"F": F}, c_hat="pearson") for F in ("year", "constant")]
    found = jt.compare(own)
    pd.testing.assert_frame_equal(
        found.averages, jt.compare(fit, constant, c_hat="pearson").averages
    )
    (warning,) = found.warnings()
    assert "fewer than 10 degrees of freedom" in warning and list(found.fits.values()) == own


def test_each_data_set_is_compared_apart(fit, constant, fit_trout, trout):
    table = pd.concat([trout.assign(stock="b"), trout.assign(stock="a", released=1200)])
    found = jt.compare([fit_trout(table, {"F": F}, by="stock") for F in ("year", "constant")])
    alone = jt.compare(fit, constant)
    for name, column in (("models", "weight"), ("tests", "p_value"), ("averages", "se")):
        own = getattr(found, name).query("stock == 'b'")
        assert_allclose(own[column], getattr(alone, name)[column], rtol=1e-6)


def test_a_failed_fit_is_left_out_aloud(fit, fit_trout):
    found = jt.compare(fit, fit_trout(model={"reporting": 0.0}), names=["good", "bad"])
    assert found.models["status"].tolist() == ["ok", "not_converged"]
    assert_allclose(found.models["weight"], [1, np.nan])
    assert set(found.averages["note"]) == {"Leaves out bad (not_converged)."}
    assert "bad is left out of the weights and averages." in found.summary()


def test_an_average_is_flagged_only_if_it_is_on_the_bound(fit, fit_trout):
    low, lower = (fit_trout(model={"reporting": rate}) for rate in (0.12, 0.11))
    mixed = rows(jt.compare(fit, low).averages, "M").iloc[0]
    assert mixed["estimate"] > 0 and mixed["flag"] == "" and "on a bound" in mixed["note"]
    both = rows(jt.compare(low, lower).averages, "M").iloc[0]
    assert (both["estimate"], both["flag"]) == (0, "boundary") and np.isnan(both["se"])


@pytest.mark.slow
def test_what_one_model_cannot_identify_has_no_average(fit, fit_trout):
    averages = jt.compare(fit, fit_trout(model={"M": "year"})).averages
    assert values(averages, "F", "flag").tolist() == ["", "", "not_identified"]
    assert np.isnan(values(averages, "F")[2]) and np.isfinite(values(averages, "u")).all()


@pytest.mark.slow
def test_models_of_two_kinds_average_what_both_report(fit, trout):
    found = jt.compare(fit, jt.fit(jt.Brownie(), trout))
    assert set(found.averages["parameter"]) == {"Z", "S"}
    assert found.tests["df"].tolist() == [1]


@pytest.mark.parametrize(
    "change", [{"released": [844, 1048, 989]}, {"1962": [30, 8, 54]}, {"1962": [8, 30, 55]}]
)
def test_fits_of_different_data_are_refused(fit, fit_trout, trout, change):
    with pytest.raises(jt.InputError, match="different data"):
        jt.compare(fit, fit_trout(trout.assign(**change)))


def test_other_misuse_is_explained(fit, fit_trout):
    for fits, options, message in [
        ([fit], {}, "two or more"),
        ([fit, fit.estimates], {}, "two or more"),
        ([fit, fit], {"names": ["a", "a"]}, "2 different names"),
        ([fit, fit], {"c_hat": "pearsons"}, "Did you mean 'pearson'"),
        ([fit_trout(c_hat=2), fit_trout(c_hat=3)], {}, "different c_hat"),
        ([fit, fit_trout(vary={"reporting": [0.15, 0.2]})], {}, "same `vary`"),
    ]:
        with pytest.raises(jt.InputError, match=message):
            jt.compare(*fits, **options)


def test_an_average_keeps_to_the_range_that_the_models_allow():
    rewards = jt.example("placentia-rewards")
    fits = [jt.fit(jt.Reporting(reporting=form), rewards) for form in ("experiment", "constant")]
    assert jt.compare(fits).averages["upper"].max() == 1


def test_fits_of_different_cells_are_refused_with_one_of_them():
    rewards = jt.example("placentia-rewards")
    fits = {"all": jt.fit(jt.Reporting(reporting="constant"), rewards)}
    fits["some"] = jt.fit(jt.Reporting(reporting="constant", exclude="9704"), rewards)
    with pytest.raises(jt.InputError, match="Only all uses the cell of experiment 9704"):
        jt.compare(fits)
