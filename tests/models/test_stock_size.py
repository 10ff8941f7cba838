"""Exploitation and stock size with known rates, against Brattey and Cadigan (1998) and NumPy."""

import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.stats import binom

import jaxtag as jt
from benchmarks.reference import optimise, stock_size
from tests.models.oracles import reference, rows, statistic, values
from tests.models.placentia import LOSSES, RISE_95

RETURNS, CATCH, REWARDS = (jt.example(f"placentia-{n}") for n in ("returns", "catch", "rewards"))
TABLE_4 = reference("placentia-printed-exploitation")


@pytest.fixture(scope="module")
def paper():
    model = jt.StockSize(catch=CATCH, mean_weight=2.0, **LOSSES)
    return jt.fit(model, RETURNS, intervals="profile")


def test_table_4_from_the_command_line(cli):
    done = cli(
        "fit", "exploitation", "example:placentia-rewards", "--shedding", 0.876,
        "--tagging-mortality", 0.05, "--reporting", ",".join(map(str, TABLE_4["reporting"])),
        "--format", "json",
    )  # fmt: skip
    found = pd.DataFrame(json.loads(done.out)["estimates"])
    assert values(found, "u").round(3).tolist() == TABLE_4["u"].tolist()


def test_exploitation_is_equation_7_with_binomial_errors_and_intervals():
    table, model = (
        REWARDS.assign(reporting=TABLE_4["reporting"].to_numpy()),
        jt.Exploitation(**LOSSES),
    )
    M, R = table["standard_released"].to_numpy(), table["standard_returned"].to_numpy()
    share = (table["reporting"] * 0.95 * np.exp(-1.076 * table["days_at_liberty"] / 365.25)).values
    profile, drawn = (
        rows(jt.fit(model, table, intervals=i), "u") for i in ("profile", "bootstrap")
    )
    assert_allclose(profile["estimate"], R / M / share)
    assert_allclose(profile["se"], np.sqrt(R * (1 - R / M)) / M / share)
    for side, tail in (("lower", 0.025), ("upper", 0.975)):
        fall = binom.logpmf(R, M, R / M) - binom.logpmf(R, M, profile[side] * share)
        assert_allclose(2 * fall, RISE_95, atol=1e-3)
        assert_allclose(drawn[side] * share * M, binom.ppf(tail, M, R / M), atol=1.01)


def test_exploitation_above_1_stops_at_1_and_says_why():
    fit = jt.fit(jt.Exploitation(reporting=[0.05] + [0.7] * 5), REWARDS)
    assert rows(fit, "u")["flag"].tolist() == ["boundary"] + [""] * 5
    assert "In 9701, more tags came back" in statistic(fit, "note")


def test_exploitation_needs_a_reporting_rate():
    with pytest.raises(jt.InputError, match="give `reporting` as a column or a number"):
        jt.fit(jt.Exploitation(), REWARDS.drop(columns="high_reward_returned"))
    with pytest.raises(jt.InputError, match="lists 2 values, but there are 6"):
        jt.fit(jt.Exploitation(reporting=[0.4, 0.7]), REWARDS)


def test_table_7a(paper):
    N0 = rows(paper, "N0")[["estimate", "lower", "upper"]].to_numpy()[0] / 1e6
    assert N0[0] == pytest.approx(25.879, abs=5e-4)
    assert_allclose(N0[1:], [16.81, 43.28], atol=5e-3)
    assert_allclose(values(paper, "u"), [0.0429, 0.0413, 0.0229], atol=5e-5)
    assert statistic(paper, "c_hat") == pytest.approx(7.06, abs=5e-3)
    assert "scaled by c_hat = 7.06" in statistic(paper, "note")
    assert_allclose(values(paper, "N"), reference("placentia-printed-pulses")["N"], rtol=0.011)
    assert_allclose(rows(paper, "biomass")[["estimate", "lower", "upper"]], [2e6 * N0])


def test_table_7b(paper):
    printed = reference("placentia-printed-returns")
    ratio, first = paper.cells["expected"] / printed["expected"], printed["experiment"] == "9701"
    assert_allclose(ratio[~first], 1, atol=0.015)
    # The printed means of 9701 are lower than its printed inputs give.
    assert ratio[first].between(1.04, 1.07).all()
    for name in ("deviance_residual", "pearson_residual"):
        assert_allclose(paper.cells[name][~first], printed[name][~first], 0.015, 0.02)


@pytest.mark.parametrize("availability", [1.0, [0.9, 0.5, 0.7]])
def test_estimate_and_error_agree_with_numpy(availability):
    catch = CATCH.assign(availability=availability)
    fit = jt.fit(jt.StockSize(catch=catch, **LOSSES), RETURNS, c_hat=1)
    expected = optimise.fit(stock_size.likelihood(RETURNS, catch, **LOSSES))
    assert_allclose(rows(fit, "N0")[["estimate", "se"]] / 1e6, [[*expected.x, *expected.se]], 1e-4)
    assert statistic(fit, "loglik") == pytest.approx(expected.loglik)
    assert_allclose(values(fit, "u"), catch["catch"] / availability / values(fit, "N"))


def test_the_profile_curve_is_the_scaled_numpy_deviance(paper):
    curve, loglik = paper.profile("N0"), stock_size.likelihood(RETURNS, CATCH, **LOSSES).loglik
    fall = statistic(paper, "loglik") - np.array([loglik([N0 / 1e6]) for N0 in curve["value"]])
    assert_allclose(curve["deviance"], 2 * fall / statistic(paper, "c_hat"), atol=1e-3)
    assert curve["value"].min() < 16.81e6
    assert curve["value"].max() > 43.28e6


def test_the_bootstrap_carries_the_overdispersion(paper):
    drawn = jt.fit(paper.model, RETURNS, intervals="bootstrap", replicates=4000)
    limits = ["lower", "upper"]
    assert_allclose(rows(drawn, "N0")[limits], rows(paper, "N0")[limits], rtol=0.1)


def test_draws_go_pulse_by_pulse():
    # In a heavy fishery, many returns at first leave few tags for later.
    table = RETURNS.assign(reporting=1.0, returns=np.resize([150, 100, 40], len(RETURNS)))
    draws = jt.fit(jt.StockSize(catch=CATCH), table).simulate(300, seed=1)
    first, second = np.array([draws.table(i + 1)["returns"][:2] for i in range(300)]).T
    assert np.corrcoef(first, second)[0, 1] < -0.25


def test_a_stock_too_small_for_its_returns_is_on_the_boundary():
    fit = jt.fit(jt.StockSize(catch=CATCH), RETURNS.assign(reporting=0.01))
    assert statistic(fit, "status") == "boundary"
    assert values(fit, "u").max() == pytest.approx(1)
    assert "More tags came back than the smallest stock" in statistic(fit, "note")


def test_a_missing_row_is_unobserved_and_noted():
    fit = jt.fit(jt.StockSize(catch=CATCH), RETURNS.query("returns > 0"))
    assert len(fit.cells) == 13
    assert "count as unobserved, not as 0" in statistic(fit, "note")


def test_the_command_line_gives_the_profile_curve(cli, paper):
    done = cli(
        "fit", "stock-size", "example:placentia-returns", "--catch", "example:placentia-catch",
        "--shedding", 0.876, "--tagging-mortality", 0.05, "--mean-weight", 2, "--profile", "N0",
        "--format", "json",
    )  # fmt: skip
    frames = {name: pd.DataFrame(rows) for name, rows in json.loads(done.out).items()}
    assert_allclose(frames["estimates"]["estimate"], paper.estimates["estimate"])
    assert_allclose(frames["profile"]["deviance"], paper.profile("N0")["deviance"])


@pytest.mark.parametrize(
    ("options", "returns", "catch", "message"),
    [
        ({"N0": 1e6}, {}, {}, "greater than a stock of N0 = 1,000,000 could yield"),
        ({}, {}, {"availability": 0}, "greater than any possible stock"),
        ({}, {}, {"catch": [18, 16, 8]}, "numbers of fish, not thousands or tonnes"),
        ({}, {}, {"catch": 0}, "has no catch"),
        ({}, {"release_time": 0.45}, {}, "before the release at 0.45"),
        ({}, {}, {"time": [147, 186, 277]}, "must be in years"),
        ({}, {}, {"time": [0.5, 0.49, 0.8]}, "before the time of the previous pulse"),
        ({}, {}, {"pulse": [1, 2, 4]}, "is not a pulse of"),
        ({}, {"released": 28}, {}, "fewer than the experiment's 30 returns"),
        ({}, {"released": range(400, 414)}, {}, "differs from row 2, which holds the same exp"),
    ],
)
def test_bad_input_is_named(options, returns, catch, message):
    with pytest.raises(jt.InputError, match=message):
        jt.fit(jt.StockSize(catch=CATCH.assign(**catch), **options), RETURNS.assign(**returns))


def test_stock_size_needs_a_reporting_rate():
    with pytest.raises(jt.InputError, match="has no column 'reporting'"):
        jt.fit(jt.StockSize(catch=CATCH), RETURNS.drop(columns="reporting"))


def test_bootstrap_limits_from_too_few_replicates_say_so():
    returns = jt.example("placentia-returns").assign(returns=lambda f: 1 * (f.index == f.index[0]))
    model = jt.StockSize(catch=jt.example("placentia-catch"))
    fit = jt.fit(model, returns, intervals="bootstrap", replicates=100)
    assert "may be far too narrow" in fit.statistics["note"].item()
