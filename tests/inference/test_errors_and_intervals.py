"""Standard errors, derived values and intervals, against NumPy and SciPy on the lake trout."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import approx_fprime
from scipy.special import expit, logit
from scipy.stats import chi2, norm

import jaxtag as jt
from tests.models.oracles import continuous_loglik, covariance, maximise, rows, statistic, values

LIMITS = ["lower", "upper"]


def estimate_of(fit):
    return np.array([*values(fit, "F"), *values(fit, "M")])


def reported(x):
    F, Z = x[:3], x[:3] + x[3]
    return np.concatenate([x, Z, np.exp(-Z), F / Z * -np.expm1(-Z)])


def delta_method(function, fit, trout):
    x = estimate_of(fit)
    slopes = np.atleast_2d(approx_fprime(x, function))
    return slopes @ covariance(lambda x: continuous_loglik(trout, x[:3], x[3], 0.18), x) @ slopes.T


def deviance(fit, trout, held, reporting=0.18):
    """The profile deviance, where `held` makes all four parameters from three free ones."""

    def loglik(free):
        x = np.array(held(*free))
        return continuous_loglik(trout, x[:3], x[3], reporting)

    return 2 * (statistic(fit, "loglik") - maximise(loglik, [0.5] * 3, [(1e-3, 3)] * 3)[1])


def test_covariances_follow_the_delta_method(fit, trout):
    expected = delta_method(reported, fit, trout)
    se, free = np.sqrt(np.diag(expected)), fit.estimates.query("flag == ''")
    assert_allclose(free["estimate"], reported(estimate_of(fit)))
    assert_allclose(free["se"], se, rtol=1e-5)
    assert_allclose(fit.covariance(), expected, atol=1e-7)
    assert_allclose(fit.correlation(), expected / np.outer(se, se), atol=1e-5)
    assert fit.covariance().index[2:5].tolist() == ["F[1962]", "M", "Z[1960]"]
    pairs = fit.correlations.set_index(["first", "second"])["correlation"]
    assert len(pairs) == 13 * 12 // 2
    assert pairs["F[1962]", "M"] == pytest.approx(fit.correlation().loc["F[1962]", "M"])


def test_one_of_several_matrices_is_chosen_by_key(fit, fit_trout):
    both = fit_trout(vary={"reporting": [0.1, 0.18]})
    assert_allclose(both.covariance(reporting=0.18), fit.covariance())
    assert both.covariance(reporting=0.1)["M"].isna().all()
    with pytest.raises(jt.InputError, match=r"2 fits match. Choose one, as in \(reporting=0.1\)"):
        both.covariance()
    with pytest.raises(jt.InputError, match=r"no key 'stock'\. There is one"):
        fit.covariance(stock="a")


@pytest.mark.parametrize("level", [0.8, 0.95])
def test_wald_limits_are_made_on_the_log_and_logit_scales(fit_trout, level):
    fit = fit_trout(level=level, intervals="wald")
    z = norm.ppf([(1 - level) / 2, (1 + level) / 2])
    (F, F_se), (S, S_se) = (rows(fit, n)[["estimate", "se"]].iloc[0] for n in ("F", "S"))
    assert_allclose(rows(fit, "F")[LIMITS].iloc[0], F * np.exp(z * F_se / F))
    assert_allclose(rows(fit, "S")[LIMITS].iloc[0], expit(logit(S) + z * S_se / (S * (1 - S))))


def test_a_users_own_values_get_errors(fit, fit_trout, trout):
    derive = {"ratio": "F[1962] / F[1960]", "share": "F / Z", "mean": lambda p: p["F"].mean()}
    found = fit_trout(derive=derive).estimates.query("parameter in @derive")

    def own(x):
        return np.array([x[2] / x[0], *x[:3] / (x[:3] + x[3]), x[:3].mean()])

    assert_allclose(found["estimate"], own(estimate_of(fit)))
    assert_allclose(found["se"] ** 2, np.diag(delta_method(own, fit, trout)), rtol=1e-4)
    assert values(found, "share", "year").tolist() == [1960, 1961, 1962]


@pytest.mark.parametrize(
    ("derive", "message"),
    [
        ({"x": "F[1999]"}, r"no F\[1999\]. Did you mean"),
        ({"x": "G + 1"}, "there is no 'G'"),
        ({"x": "M +"}, "not a complete expression"),
        ({"x": "open(M)"}, "may hold only numbers"),
        ({"x": "M.real"}, "may hold only numbers"),
        ({"x": lambda p: np.log(p["M"])}, "jax.numpy"),
        ({"x": lambda p: p["G"]}, "there is no 'G'"),
        ({"Z": "M"}, "already reports"),
    ],
)
def test_a_derived_value_that_makes_no_sense_is_refused(fit_trout, derive, message):
    with pytest.raises(jt.InputError, match=message):
        fit_trout(derive=derive)


@pytest.mark.parametrize(("level", "c_hat"), [(0.95, 1), (0.5, 1), (0.8, 2)])
def test_profile_limits_lie_where_the_deviance_is_critical(fit_trout, trout, level, c_hat):
    fit = fit_trout(intervals="profile", level=level, c_hat=c_hat)
    critical = pytest.approx(c_hat * chi2.ppf(level, 1), abs=1e-4)
    assert fit.estimates.query("flag == ''")[LIMITS].notna().all(axis=None)
    for side in LIMITS:
        F, Z = values(fit, "F", side)[1], values(fit, "Z", side)[0]
        assert deviance(fit, trout, lambda a, c, M, F=F: (a, F, c, M)) == critical
        assert deviance(fit, trout, lambda b, c, M, Z=Z: (max(Z - M, 1e-3), b, c, M)) == critical
    assert_allclose(rows(fit, "S")[LIMITS], np.exp(-rows(fit, "Z")[LIMITS[::-1]]), rtol=1e-5)


def test_a_profile_from_a_bound_is_one_sided(fit_trout, trout):
    fit = fit_trout(model={"reporting": 0.1}, intervals="profile")
    ((lower, upper),) = rows(fit, "M")[LIMITS].to_numpy()
    assert lower == 0 and np.isnan(values(fit, "M", "se"))
    assert deviance(fit, trout, lambda *F: (*F, upper), 0.1) == pytest.approx(3.841459, abs=1e-4)


def test_profiles_of_a_batch_equal_those_made_alone(fit_trout):
    both = fit_trout(vary={"reporting": [0.1, 0.18]}, intervals="profile").estimates
    alone = fit_trout(intervals="profile").estimates
    assert_allclose(both.query("reporting == 0.18")[LIMITS], alone[LIMITS], rtol=1e-6)


def test_a_limit_that_was_not_found_is_named(fit_trout, monkeypatch):
    monkeypatch.setattr("jaxtag.engine.solver.profiles.venzon_moolgavkar.MAX_ITERATIONS", 2)
    monkeypatch.setattr("jaxtag.engine.solver.profiles.penalty.ROUNDS", 0)
    assert "No profile interval for F[1960]" in statistic(fit_trout(intervals="profile"), "note")


def test_the_profile_curve_is_the_deviance(fit, trout):
    curve = fit.profile("M", points=6)
    expected = [deviance(fit, trout, lambda *F, M=M: (*F, M)) for M in curve["value"]]
    assert len(curve) == 6 and curve["value"].iloc[-1] > curve["upper"].iloc[0]
    assert_allclose(curve["deviance"], expected, atol=1e-4)
    assert set(fit.profile("F[1961]", points=3)["year"]) == {1961}


@pytest.mark.parametrize("name", ["reporting", "F[1999]", "G"])
def test_only_what_is_estimated_has_a_profile(fit, name):
    with pytest.raises(jt.InputError, match="not estimated here"):
        fit.profile(name)


@pytest.mark.parametrize("c_hat", [None, 3])
def test_bootstrap_limits_near_wald_limits_in_a_large_study(fit, fit_trout, trout, c_hat):
    expected = fit.cells.pivot(index="cohort", columns="year", values="expected")
    large = (1000 * expected).round().rename(columns=str).reset_index(drop=True)
    large = large.assign(release_year=trout["release_year"].array)
    large = large.assign(released=1000 * trout["released"].array)
    wald = fit_trout(large, c_hat=c_hat).estimates.query("flag == ''")
    drawn = fit_trout(large, c_hat=c_hat, intervals="bootstrap", replicates=4000).estimates
    # A 2.5% quantile of 4,000 normal draws has an error of 0.04 standard deviations.
    assert (
        (drawn.loc[wald.index, LIMITS] - wald[LIMITS]).abs().max(axis=1) < 0.2 * wald["se"]
    ).all()


def test_the_bootstrap_depends_on_its_seed_and_not_on_its_neighbours(fit_trout, trout):
    def limits(stocks, seed):
        table = pd.concat(trout.assign(stock=name) for name in stocks)
        fit = fit_trout(table, by="stock", intervals="bootstrap", replicates=50, seed=seed)
        return fit.estimates.query("stock == 'b' and flag == ''")[LIMITS].to_numpy()

    assert_allclose(limits("ab", 1), limits("b", 1), rtol=1e-9)
    assert not np.allclose(limits("b", 2), limits("b", 1))


def test_the_bootstrap_says_that_it_has_no_limits_at_a_bound(fit_trout):
    fit = fit_trout(model={"reporting": 0.1}, intervals="bootstrap", replicates=20)
    assert rows(fit, "M")[LIMITS].isna().all(axis=None)
    assert "No bootstrap interval for M. A profile" in statistic(fit, "note")
