"""Residuals, chi-square and overdispersion, from their definitions."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import xlogy
from scipy.stats import chi2

from jaxtag.inference.uncertainty.overdispersion import chi_square_tail
from tests.models.oracles import continuous_cells, matrix, statistic, values


def cohorts(fit, table):
    """Each cohort's observed and expected counts, ending with the tags never seen."""
    p = continuous_cells(values(fit, "F"), values(fit, "M"), 0.18)
    for i, (released, returns) in enumerate(zip(*matrix(table), strict=True)):
        yield np.array([[*n, released - n.sum()] for n in (returns[i:], released * p[i, i:])])


def pearson(observed, expected):
    return np.sum((observed - expected) ** 2 / expected)


def test_residuals(fit, trout):
    observed, expected = np.hstack([counts[:, :-1] for counts in cohorts(fit, trout)])
    squares = 2 * (xlogy(observed, observed / expected) - observed + expected)
    assert_allclose(fit.cells[["observed", "expected"]].T, [observed, expected])
    assert_allclose(fit.cells["pearson_residual"], (observed - expected) / np.sqrt(expected))
    assert_allclose(fit.cells["deviance_residual"], np.sign(observed - expected) * squares**0.5)


def test_statistics(fit, trout):
    observed, expected = np.hstack(list(cohorts(fit, trout)))
    chi_square, deviance = (
        pearson(observed, expected),
        2 * xlogy(observed, observed / expected).sum(),
    )
    # Fletcher (2012), with the mean taken over the cells that are free to vary.
    skew = np.sum((observed - expected) / expected) / 6
    aic = -2 * statistic(fit, "loglik") + 2 * 4
    found = fit.statistics[["k", "df", "deviance", "c_hat", "aic", "aicc"]].iloc[0].tolist()
    assert found == pytest.approx([4, 2, deviance, chi_square / 2, aic, aic + 40 / (2881 - 5)])
    names = ["chi_square", "p_value", "c_hat_deviance", "c_hat_fletcher"]
    assert fit.goodness[names].iloc[0].tolist() == pytest.approx(
        [chi_square, chi2.sf(chi_square, 2), deviance / 2, chi_square / 2 / (1 + skew)]
    )
    assert statistic(fit, "c_hat") == pytest.approx(3.182, abs=5e-4)


def test_empty_cells_count_and_sparse_ones_pool_leftward(fit_trout, trout):
    table = trout.assign(released=[200, 844, 989], **{"1960": [14, None, None]})
    table = table.assign(**{"1961": [9, 74, None], "1962": [0, 9, 24]})
    fit = fit_trout(table)
    first, *others = cohorts(fit, table)
    assert first[1, 2] < 2 < first[1, 1]
    pooled = np.hstack([np.add.reduceat(first, [0, 1, 3], axis=1), *others])
    found = fit.goodness[["chi_square", "df", "pooled_chi_square", "pooled_df"]].iloc[0].tolist()
    assert found == pytest.approx([pearson(*np.hstack([first, *others])), 2, pearson(*pooled), 1])


@pytest.mark.parametrize("method", ["pearson", "deviance", "fletcher", "bootstrap", 2.5])
def test_c_hat_scales_variances_and_says_so(fit, fit_trout, method):
    scaled = fit_trout(c_hat=method, replicates=200)
    c_hat = scaled.goodness[f"c_hat_{method}"].item() if isinstance(method, str) else method
    assert statistic(scaled, "c_hat") == c_hat > 2
    assert_allclose(scaled.estimates["se"], fit.estimates["se"] * np.sqrt(c_hat))
    assert_allclose(scaled.covariance(), fit.covariance() * c_hat)
    assert f"scaled by c_hat = {c_hat:.3g}" in statistic(scaled, "note")


def test_a_c_hat_below_one_narrows_nothing(fit, fit_trout):
    assert_allclose(fit_trout(c_hat=0.5).estimates["se"], fit.estimates["se"])


def test_the_bootstrap_test_of_fit_nears_the_chi_square(fit, fit_trout):
    found = fit_trout(c_hat="bootstrap", replicates=5000).goodness.iloc[0]
    deviance = statistic(fit, "deviance")
    assert found["bootstrap_p_value"] == pytest.approx(chi2.sf(deviance, 2), abs=0.015)
    assert found["c_hat_bootstrap"] == pytest.approx(deviance / 2, rel=0.1)


@pytest.mark.parametrize("df", [0, 1, 2, 3, 10, 51, 150, 5000, np.nan])
def test_chi_square_tails_equal_scipys(df):
    statistic = np.array([0, 1e-9, 0.5, 3.84, 40, 160, 900, 5000, np.inf, np.nan])
    found = chi_square_tail(statistic, np.full(len(statistic), df))
    assert_allclose(found, chi2.sf(statistic, df), rtol=1e-11, atol=1e-300)
