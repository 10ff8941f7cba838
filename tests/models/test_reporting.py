"""The reporting rate, against Table 2 and equations 1 and 2 of Brattey and Cadigan (1998)."""

import io

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy.stats import binom

import jaxtag as jt
from tests.models.oracles import reference, statistic, values
from tests.models.placentia import RISE_95, indicators

COUNTS = ["standard_released", "standard_returned", "high_reward_released", "high_reward_returned"]


@pytest.fixture(scope="module")
def rewards():
    return jt.example("placentia-rewards")


def with_totals(table):
    counts = table[COUNTS].to_numpy()
    return np.vstack([counts, counts.sum(axis=0)]).T


def test_estimates_and_errors_are_equations_1_and_2(rewards):
    Ms, Rs, Mh, Rh = with_totals(rewards)
    rate = (Rs / Ms) / (Rh / Mh)
    variance = rate**2 * (1 / Rs + (rate / Rs) ** 2 * (Ms / Mh) ** 2 * Rh)
    found = jt.fit(jt.Reporting(), rewards).estimates
    assert found["experiment"].tolist() == [*rewards["experiment"], "pooled"]
    assert_allclose(found["estimate"], rate)
    assert_allclose(found["se"], np.sqrt(variance))


def test_table_2_from_the_command_line(cli):
    command = ["fit", "reporting", "example:placentia-rewards", "--format", "csv"]
    every, fewer = (
        pd.read_csv(io.StringIO(cli(*command, *more).out)) for more in ([], ["--exclude", 9701])
    )
    found, printed = pd.concat([every, fewer[-1:]]), reference("placentia-printed-reporting")
    assert_allclose(found["se"], printed["se"], atol=0.002)
    assert_allclose(found["estimate"][:6], printed["reporting"][:6], atol=0.0005)
    # The first pooled rate is printed as 0.588, which its own counts do not give.
    assert_allclose(found["estimate"][6:], [0.5816, 0.6843], atol=5e-5)


def test_profile_limits_are_those_of_the_split_between_rewards(rewards):
    found = jt.fit(jt.Reporting(), rewards, intervals="profile").estimates
    Ms, Rs, Mh, Rh = with_totals(rewards)

    def loglik(rate):
        return binom.logpmf(Rs, Rs + Rh, rate * Ms / (rate * Ms + Mh))

    lower, upper = (2 * (loglik(found["estimate"]) - loglik(found[n])) for n in ("lower", "upper"))
    reaches_1 = (found["upper"] == 1).to_numpy()
    assert reaches_1.sum() == 5
    assert_allclose([*lower, *upper[~reaches_1]], RISE_95, atol=1e-3)
    assert (upper[reaches_1] < RISE_95).all()


def test_bootstrap_limits_are_quantiles_of_equation_1(rewards):
    found = jt.fit(jt.Reporting(), rewards, intervals="bootstrap", replicates=4000).estimates
    Rs, Rh = np.random.default_rng(0).poisson([143, 45], (100_000, 2)).T
    expected = np.quantile((Rs / 2885) / (Rh / 528), [0.025, 0.975])
    assert_allclose(found[["lower", "upper"]].iloc[-1], expected, rtol=0.03)


def test_a_constant_rate_and_its_test_agree_with_a_poisson_glm(rewards):
    released, returns = (rewards[COUNTS[i::2]].to_numpy().ravel() for i in (0, 1))
    design = np.column_stack([[1, 0] * 6, indicators(rewards["experiment"]).repeat(2, axis=0)])
    glm = sm.GLM(returns, design, sm.families.Poisson(), exposure=released).fit(tol=1e-12)
    fit = jt.fit(jt.Reporting(reporting="constant"), rewards)
    rate = np.exp(glm.params[0])
    assert_allclose(fit.estimates[["estimate", "se"]], [[rate, rate * glm.bse[0]]], rtol=1e-6)
    assert_allclose(np.sort(fit.cells["deviance_residual"]), np.sort(glm.resid_deviance), atol=1e-6)
    assert_allclose(fit.tests[["statistic", "df"]].astype(float), [[glm.deviance, 5]])


def test_an_experiment_without_high_rewards_has_no_rate_and_is_not_pooled(rewards):
    earlier = pd.DataFrame([["9604", 990, 85, 0, 0]], columns=["experiment", *COUNTS])
    fit = jt.fit(jt.Reporting(), pd.concat([earlier, rewards[["experiment", *COUNTS]]]))
    first, pooled = fit.statistics.iloc[0], fit.statistics.iloc[-1]
    assert first["status"] == "not_identified"
    assert "No high-reward tags were released" in first["note"]
    assert "leaves out 9604" in pooled["note"]
    assert values(fit, "reporting")[-1] == pytest.approx(0.5816, abs=5e-5)


def test_a_ratio_above_1_stops_at_1_and_says_why(rewards):
    fit = jt.fit(jt.Reporting(), rewards[:1].assign(high_reward_returned=2))
    assert values(fit, "reporting") == 1
    assert statistic(fit, "status") == "boundary"
    assert "7.5% against 2.0%" in statistic(fit, "note")


@pytest.mark.parametrize(
    ("options", "changes", "message"),
    [
        ({"exclude": "9703"}, {}, "no experiment '9703' to exclude"),
        ({}, {"high_reward_returned": 80}, "is more than the row's high_reward_released"),
        ({}, {"experiment": "9701"}, "repeats the experiment"),
        ({}, {"experiment": [*"12345", "Pooled"]}, "Leave the row of totals out"),
    ],
)
def test_bad_input_is_named(rewards, options, changes, message):
    with pytest.raises(jt.InputError, match=message):
        jt.fit(jt.Reporting(**options), rewards.assign(**changes))
