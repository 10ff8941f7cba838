"""c_hat="auto", the degrees of freedom, and the warnings that lead to it."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxtag as jt
from tests.models.oracles import continuous_loglik, maximise, rows, statistic, values

CASES = Path(__file__).parent / "cases"


def test_auto_refers_intervals_and_tests_to_t_and_f(trout, fit, fit_trout):
    c_hat, scaled = fit.goodness["chi_square"].item() / 2, fit_trout(c_hat="auto", intervals="wald")
    assert statistic(scaled, "c_hat") == pytest.approx(c_hat)
    F = rows(fit, "F")
    half = stats.t.ppf(0.975, 2) * F["se"] * c_hat**0.5
    assert_allclose(values(scaled, "F", "upper"), F["estimate"] * np.exp(half / F["estimate"]))

    upper = values(fit_trout(c_hat="auto"), "M", "upper").item()
    held = maximise(lambda F: continuous_loglik(trout, F, upper, 0.18), [0.5] * 3, [(0.01, 9)] * 3)
    rise = 2 * (statistic(fit, "loglik") - held[1])
    assert rise == pytest.approx(c_hat * stats.f.ppf(0.95, 1, 2), rel=1e-4)

    constant = fit_trout(model={"F": "constant"})
    ratio = (statistic(fit, "loglik") - statistic(constant, "loglik")) / c_hat
    tests = jt.compare(fit, constant, c_hat="auto").tests
    assert tests["p_value"].item() == pytest.approx(stats.f.sf(ratio, 2, 2))


def test_a_c_hat_below_1_never_narrows_an_interval(trout, fit, fit_trout):
    exact = trout.copy()
    for cell in fit.cells.itertuples():
        exact.loc[exact["release_year"] == cell.cohort, str(cell.year)] = round(cell.expected)
    plain, auto = fit_trout(exact), fit_trout(exact, c_hat="auto")
    assert auto.goodness["c_hat_auto"].item() < 0.05
    pd.testing.assert_frame_equal(auto.estimates, plain.estimates)


def test_cells_that_expect_0_are_no_degrees_of_freedom():
    """With no survival, each year's two groups are a test of equal proportions."""
    table = pd.read_csv(CASES / "survival-at-zero.csv")
    found = jt.fit(jt.Brownie(), table, intervals="wald").goodness.iloc[0]
    returns = table.iloc[:, 3:].sum(axis=1).to_numpy().reshape(2, 4).T
    tests = [stats.chi2_contingency([pair, 200 - pair], correction=False) for pair in returns]
    p_value = stats.chi2.sf(sum(test.statistic for test in tests), 4)
    assert (found["df"], found["pooled_df"]) == (4, 4)
    assert_allclose(found[["p_value", "pooled_p_value"]].astype(float), p_value)


@pytest.mark.slow
def test_a_sparse_table_warns_against_pearson_and_auto_finds_its_overdispersion():
    def fit(**settings):
        table = CASES / "long-overdispersed.csv"  # drawn with a dispersion of 2.5
        return jt.fit(jt.Rates(reporting=0.4), table, intervals="wald", **settings)

    def warned(result):
        return [text for text in result.warnings() if "--c-hat auto" in text]

    pearson, auto = fit(c_hat="pearson"), fit(c_hat="auto")
    assert pearson.goodness["c_hat_pearson"].item() == pytest.approx(0.90, abs=0.005)
    assert statistic(auto, "c_hat") == pytest.approx(2.3, abs=0.06)
    assert "sparse table" in warned(pearson)[0] and "fails its pooled" in warned(fit())[0]
    assert not warned(auto) and not warned(fit(c_hat=2.5))


def test_few_degrees_of_freedom_get_a_warning(fit_trout):
    assert "fewer than 10 degrees of freedom" in fit_trout(c_hat="deviance").warnings()[-1]


def test_a_batch_gets_one_line_with_the_count_and_chance_failures_get_none(fit, fit_trout):
    cod = jt.fit(jt.SingleRelease(), jt.example("cod"), intervals="wald")
    failed = (cod.goodness["pooled_p_value"] < 0.01).sum()
    tested = cod.goodness["pooled_p_value"].notna().sum()
    (line,) = [text for text in cod.warnings() if "--c-hat auto" in text]
    assert line.startswith(f"In {failed} of {tested} fits")
    draws = fit_trout(fit.simulate(1000), intervals="wald")
    assert (draws.goodness["pooled_p_value"] < 0.01).any()
    assert not [text for text in draws.warnings() if "--c-hat auto" in text]


def test_sparse_binomial_rows_are_pooled_for_c_hat():
    """A row for each fish has no scatter of its own, until neighbours are added up."""
    lost = np.repeat([0, 1, 0, 1] * 5, 20)  # in runs: far more scatter than chance gives
    table = pd.DataFrame({"time": 1 + np.arange(400) / 1e4, "two_tags": 1 - lost, "one_tag": lost})
    found = jt.fit(jt.TagLoss(retention=1), table, intervals="wald").goodness.iloc[0]
    assert found["c_hat_pearson"] == pytest.approx(1, abs=0.02) and found["c_hat_auto"] > 5
