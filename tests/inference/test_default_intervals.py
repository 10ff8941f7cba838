"""intervals="auto": Wald where that can be trusted, and the profile where it cannot."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.optimize import brentq, minimize

import jaxtag as jt
from benchmarks import calibration
from tests.models.oracles import (
    brownie_cells,
    continuous_loglik,
    matrix,
    maximise,
    multinomial_loglik,
    rows,
    statistic,
    values,
)

LIMITS = ["lower", "upper"]


def test_a_bound_gives_every_row_its_profile_and_the_note_names_the_small_errors(trout):
    fit, profile = jt.fit(jt.Rates(), trout), jt.fit(jt.Rates(), trout, intervals="profile")
    assert set(fit.estimates["interval"]) == {"profile"}
    assert_allclose(fit.estimates[LIMITS], profile.estimates[LIMITS])
    assert_allclose(rows(fit, "M")[LIMITS], [[0, 0.886]], atol=1e-3)
    assert "standard errors of F[1960], F[1961], F[1962], M," in statistic(fit, "note")


def test_wald_gives_what_it_gave_with_a_warning(trout):
    fit = jt.fit(jt.Rates(), trout, intervals="wald")
    assert_allclose(rows(fit, "M")[LIMITS], [[0.498, 0.916]], atol=1e-3)
    assert values(fit, "reporting", "interval").tolist() == [""]
    assert "--intervals auto" in fit.warnings()[-1] in fit.summary()


def test_a_large_clean_table_gets_wald_intervals_and_no_warning(fit_trout):
    design = {"released": [100_000] * 3, "first_year": 1960}
    study = jt.Study(model=jt.Rates(reporting=0.18), design=design, truth={"F": 0.4, "M": 0.3})
    auto, wald = (fit_trout(study.table(1), intervals=each) for each in ("auto", "wald"))
    pd.testing.assert_frame_equal(auto.estimates, wald.estimates)
    assert set(auto.estimates["interval"]) == {"wald", ""}
    assert auto.warnings() == wald.warnings() == ["These data are simulated."]


def test_no_deaths_give_the_rule_of_three():
    pen = pd.DataFrame({"held": [50], "died": [0]})
    auto, profile = (jt.fit(jt.Holding(), pen, intervals=each) for each in ("auto", "profile"))
    assert values(auto, "tagging_mortality", "upper") == pytest.approx(1 - 0.05 ** (1 / 50))
    plain = 1 - np.exp(-stats.chi2.ppf(0.95, 1) / 100)
    assert values(profile, "tagging_mortality", "upper") == pytest.approx(plain)


def test_a_key_named_interval_is_kept(trout, fit_trout):
    table = pd.concat([trout.assign(interval="early"), trout.assign(interval="late")])
    found = fit_trout(table, by="interval").estimates
    assert set(found["interval"]) == {"early", "late"} and "profile" in set(found["interval_"])


@pytest.mark.slow
def test_an_average_gets_the_tail_area_interval(trout, fit, fit_trout):
    comparison = jt.compare(fit, fit_trout(model={"F": "constant"}))

    def below(M, size):
        def best(M=None):
            def loglik(x):
                F = np.resize(x[:size], 3)
                return continuous_loglik(trout, F, x[-1] if M is None else M, 0.18)

            return maximise(loglik, np.full(size + 1, 0.4), [(1e-3, 3)] * (size + 1))

        x, top = best()
        return stats.norm.cdf(np.sign(M - x[-1]) * np.sqrt(max(2 * (top - best(M)[1]), 0)))

    def miss(M, tail):
        return comparison.models["weight"] @ [below(M, 3), below(M, 1)] - tail

    row = comparison.averages.query("parameter == 'M'").iloc[0]
    assert row["interval"] == "profile"
    expected = [brentq(miss, 0, 0.6, args=(tail,), xtol=1e-5) for tail in (0.025, 0.975)]
    assert_allclose(row[LIMITS].astype(float), expected, atol=3e-4)


def test_an_average_of_wald_fits_stays_wald(fit_trout):
    fits = [fit_trout(model={"F": F}, intervals="wald") for F in ("year", "constant")]
    row = jt.compare(fits).averages.query("parameter == 'M'").iloc[0]
    assert row["upper"] == pytest.approx(
        row["estimate"] * np.exp(1.96 * row["se"] / row["estimate"]), 1e-4
    )


@pytest.mark.slow
def test_a_cohort_that_all_came_back_gives_the_constrained_maximum():
    table = jt.example("lake-trout").iloc[:4, :6]
    table = table.assign(released=[np.nansum(table.iloc[0, 2:]), *table["released"][1:]])
    fit = jt.fit(jt.Brownie(), table)

    def cells(x):
        return brownie_cells(x[:3], x[3:], 4)

    def best(bounds):
        def loglik(x):
            released, returns = matrix(table)
            first = returns[0] @ np.log(cells(x)[0])
            return first + multinomial_loglik(released[1:], returns[1:], cells(x)[1:])

        limit = {"type": "ineq", "fun": lambda x: 1 - cells(x)[0].sum()}
        options = {"ftol": 1e-14, "maxiter": 1000}
        found = minimize(
            lambda x: -loglik(x) / 100, [0.5] * 3 + [0.1] * 4,
            method="SLSQP", bounds=bounds, constraints=limit, options=options,
        )  # fmt: skip
        return found.x, loglik(found.x)

    bounds = [(1e-3, 1)] * 3 + [(1e-3, 0.99)] + [(1e-3, 0.3)] * 3
    x, top = best(bounds)
    assert statistic(fit, "status") == "boundary"
    assert "Every tag of cohort 1960 came back" in statistic(fit, "note")
    assert statistic(fit, "loglik") == pytest.approx(top, abs=1e-4)
    assert_allclose([*values(fit, "S"), *values(fit, "f")], x, atol=1e-4)
    assert fit.estimates[LIMITS].notna().all(axis=None)
    upper = values(fit, "S", "upper")[1]
    bounds[1] = (upper, upper)
    assert 2 * (top - best(bounds)[1]) == pytest.approx(3.841, abs=0.01)


def test_a_profile_is_followed_round_a_sharp_bend():
    """Lowering L50 makes the logistic a step, against which the profile rises almost vertically."""
    study = calibration.selectivity("logistic", 100, "L50", L50=35, selection_range=10)
    assert 30 < values(study.replay(3), "L50", "lower").item() < 30.2


@pytest.mark.slow
def test_a_profile_takes_the_higher_end_of_a_ridge():
    """With S held at its upper limit, M = 0 is a local maximum, and reporting = 1 the highest."""
    table = jt.example("lake-trout").iloc[3:9, [0, 1, *range(5, 11)]]
    fit = jt.fit(jt.Rates(), table)
    Z = -np.log(values(fit, "S", "upper")[0])

    def rise(M, reporting):
        def loglik(x):
            return continuous_loglik(table, [Z - x[0], *x[2:]], x[0], x[1])

        bounds = [(0, Z - 0.01), (0.1, 1), *[(0.01, 2)] * 5]
        return 2 * (
            statistic(fit, "loglik") - maximise(loglik, [M, reporting, *[Z - M] * 5], bounds)[1]
        )

    assert rise(0, 0.13) > 4.5 and rise(Z - 0.1, 1) == pytest.approx(3.841, abs=1e-3)


def test_a_wald_test_in_a_study_agrees_with_the_interval():
    study = calibration.holding(30)
    for intervals in ("auto", "wald"):
        result = jt.simulate(replace(study, intervals=intervals), replicates=400, estimates=True)
        own = result.estimates.query("parameter == 'tagging_mortality'")
        outside = ((own["lower"] > 0.08) | (own["upper"] < 0.08)).mean()
        found = result.measures.set_index("measure")["value"]
        assert found["size"] == outside > 0
        assert (found["untested"] > 0.02) == (intervals == "wald") == own["lower"].isna().any()


@pytest.mark.slow
@pytest.mark.parametrize(
    "name",
    [
        "rates, 5 years of 500, reporting estimated",
        "rates, 3 years of 1,000",
        "rates, 5 years of 200, c 2.5",
        "rates, 25 years of 300, c 2.5",
        "single release of 500, theta 0.95",
        "selectivity, dome near the last class, 25 a class",
        "holding 50",
    ],
)
def test_the_defaults_hold_their_level(name):
    found = calibration.calibrate(calibration.CELLS[name](), 2000, seed=2)
    assert found["coverage"] >= 0.92 and found["size"] <= 0.07 and found["width"] < 1.3


@pytest.mark.slow
def test_model_averages_cover_near_a_bound():
    table = calibration.rates(5, 300).table(1)
    truth = jt.fit(jt.Rates(F=[0.3, 0.36, 0.3, 0.25, 0.3], M=0.05, reporting=0.5), table)
    draws = truth.simulate(1000)
    fits = [jt.fit(jt.Rates(F=F, reporting=0.5), draws) for F in ("year", "constant")]
    M = jt.compare(fits).averages.query("parameter == 'M'")
    assert (fits[0].statistics["status"] == "boundary").mean() > 0.05
    assert 0.92 <= ((M["lower"] <= 0.05) & (M["upper"] >= 0.05)).mean() <= 0.975
