"""Joint fits, which estimate reporting, tag loss and tagging mortality beside u or N0."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import xlogy
from scipy.stats import binom

import jaxtag as jt
from benchmarks.reference import stock_size, tag_loss
from tests.models.oracles import covariance, rows, statistic, values

RETURNS, CATCH, REWARDS, DOUBLES = (
    jt.example(f"placentia-{name}") for name in ("returns", "catch", "rewards", "double-tags")
)
# Enough is lost in this pen to keep every estimate off its bounds.
PEN = pd.DataFrame({"held": [200], "died": [12], "shed": [5]})
RATES = ["reporting", "shedding", "retention", "tagging_mortality"]
TIMES = CATCH["time"].to_numpy()


def further_loglik(shedding, retention, mortality):
    fates = [mortality, (1 - mortality) * (1 - retention), (1 - mortality) * retention]
    return (
        tag_loss.likelihood(DOUBLES).loglik([retention, shedding])
        + xlogy([12, 5, 183], fates).sum()
    )


def exploitation_by_pulse(N0):
    u, N = [], N0
    for interval, catch in zip(np.diff(TIMES, prepend=0), CATCH["catch"], strict=True):
        N *= np.exp(-0.2 * interval)
        u.append(catch / N)
        N -= catch
    return np.array(u)


def stock_loglik(x):
    millions, reporting, shedding, retention, mortality = x
    start = (1 - mortality) * retention
    table = RETURNS.assign(reporting=reporting)
    standard = stock_size.likelihood(table, CATCH, 0.2, shedding, 1 - start).loglik([millions])
    at_liberty = TIMES - RETURNS.groupby("experiment")["release_time"].first().to_numpy()[:, None]
    u = exploitation_by_pulse(millions * 1e6) * (at_liberty >= 0)
    uncaught = np.cumprod(1 - u, axis=1) / (1 - u)
    caught = (start * np.exp(-(0.2 + shedding) * at_liberty) * uncaught * u).sum(axis=1)
    high = binom.logpmf(
        REWARDS["high_reward_returned"][:5], REWARDS["high_reward_released"][:5], caught
    )
    # Experiment 9708 has no pulses, so only the split of its 16 returns counts.
    split = binom.logpmf(12, 16, reporting * 362 / (reporting * 362 + 79))
    return standard + high.sum() + split + further_loglik(*x[2:])


def exploitation_loglik(x):
    u, (reporting, shedding, retention, mortality) = x[:6], x[6:]
    kept = np.exp(-(0.2 + shedding) * REWARDS["days_at_liberty"].to_numpy() / 365.25)
    caught = u * (1 - mortality) * retention * kept
    return further_loglik(*x[7:]) + sum(
        binom.logpmf(REWARDS[f"{kind}_returned"], REWARDS[f"{kind}_released"], rate * caught).sum()
        for kind, rate in (("standard", reporting), ("high_reward", 1))
    )


def assert_agrees_with_numpy(fit, name, loglik, unit=1):
    """The estimates are at the top of `loglik`, and their errors come from its curvature."""
    found = pd.concat(rows(fit, n) for n in (name, *RATES))
    units = np.where(found["parameter"] == name, unit, 1)
    x, se = (found[column].to_numpy() / units for column in ("estimate", "se"))
    assert statistic(fit, "loglik") == pytest.approx(loglik(x))
    slopes = [(loglik(x + step) - loglik(x - step)) / 2e-3 for step in np.diag(1e-3 * se)]
    assert_allclose(slopes, 0, atol=1e-5)
    assert_allclose(se, np.sqrt(np.diag(covariance(loglik, x))), rtol=1e-3)


@pytest.fixture(scope="module")
def joint():
    return jt.StockSize(catch=CATCH, rewards=REWARDS, double_tags=DOUBLES, holding=PEN)


@pytest.mark.slow
def test_joint_stock_size_agrees_with_numpy(joint):
    fit = jt.fit(joint, RETURNS, c_hat=1)
    assert_agrees_with_numpy(fit, "N0", stock_loglik, unit=1e6)


def test_only_the_returns_estimate_the_overdispersion(joint):
    fit = jt.fit(joint, RETURNS)
    residuals = fit.cells.query("counts == 'returns'")["deviance_residual"]
    assert statistic(fit, "c_hat") == pytest.approx((residuals**2).sum() / 13)
    losses = {name: values(fit, name).item() for name in RATES[1:]}
    table = RETURNS.assign(reporting=values(fit, "reporting").item())
    known = jt.fit(jt.StockSize(catch=CATCH, **losses), table)
    assert values(fit, "N0", "se") / values(fit, "N0") > 1.3 * values(known, "N0", "se") / values(
        known, "N0"
    )


@pytest.mark.slow
def test_joint_exploitation_agrees_with_numpy():
    fit = jt.fit(jt.Exploitation(double_tags=DOUBLES, holding=PEN), REWARDS)
    assert_agrees_with_numpy(fit, "u", exploitation_loglik)


def single_fish(stream, N0, reporting, shedding, retention, mortality):
    """The four tables of a programme like the paper's, by following each tagged fish."""
    u = exploitation_by_pulse(N0)

    def caught_in(released, release_time):
        in_play = stream.random(released) < (1 - mortality) * retention
        end = release_time + stream.exponential(1 / (0.2 + shedding), (released, 1))
        met = (release_time <= TIMES) & (end > TIMES) & (stream.random((released, 3)) < u)
        return (met & (met.cumsum(axis=1) == 1))[in_play].sum(axis=0)

    experiments = RETURNS.groupby("experiment").first()
    rewards, standard = REWARDS[:5].copy(), []
    for line, own in zip(rewards.index, experiments.itertuples(), strict=True):
        standard.append(stream.binomial(caught_in(own.released, own.release_time), reporting))
        high = caught_in(rewards.loc[line, "high_reward_released"], own.release_time)
        rewards.loc[line, ["standard_returned", "high_reward_returned"]] = (
            standard[-1].sum(),
            high.sum(),
        )
    returns = RETURNS.assign(returns=np.delete(standard, 12))  # 9706 came after the first pulse

    # Fish are drawn until each month has its number of returns with a tag on.
    returned, two = (DOUBLES["one_tag"] + DOUBLES["two_tags"]).to_numpy(), []
    for time, n in zip(DOUBLES["time"], returned, strict=True):
        tags = stream.binomial(2, retention * np.exp(-shedding * time), 200)
        two.append(np.sum(tags[tags > 0][:n] == 2))
    died = stream.binomial(200, mortality)
    pen = PEN.assign(died=died, shed=stream.binomial(200 - died, 1 - retention))
    doubles = DOUBLES.assign(two_tags=two, one_tag=returned - two)
    return returns, {"rewards": rewards, "double_tags": doubles, "holding": pen}


def covered(fit, parameter, truth):
    found = rows(fit, parameter)
    return (found["lower"].to_numpy() <= truth) & (truth <= found["upper"].to_numpy())


@pytest.mark.slow
def test_joint_intervals_cover_the_stock_of_simulated_fish_and_plugged_in_rates_do_not():
    stream, N0, found = np.random.default_rng(1998), 25e6, []
    for _ in range(500):
        returns, tables = single_fish(stream, N0, 0.6, 0.45, 0.97, 0.05)
        fit = jt.fit(jt.StockSize(catch=CATCH, **tables), returns, intervals="profile")
        plugged = jt.StockSize(catch=CATCH, **{n: values(fit, n).item() for n in RATES})
        fits = fit, jt.fit(plugged, returns, intervals="profile")
        found.append([covered(each, "N0", N0).item() for each in fits])
    joint, plugged = np.mean(found, axis=0)
    print(f"coverage of N0: joint {joint:.3f}, with the rates taken as known {plugged:.3f}")
    assert 0.93 < joint < 0.985
    assert plugged < 0.85


@pytest.mark.slow
@pytest.mark.parametrize("intervals", ["wald", "profile"])
def test_joint_intervals_cover_exploitation(intervals):
    model = jt.Exploitation(double_tags=DOUBLES, holding=PEN)
    truth = jt.fit(model, REWARDS)
    refit = jt.fit(model, truth.simulate(1000, seed=1), intervals=intervals)
    coverage = covered(refit, "u", np.tile(values(truth, "u"), 1000)).reshape(-1, 6).mean(axis=0)
    print(f"{intervals} coverage of u: {coverage}")
    assert_allclose(coverage, 0.95, atol=0.025)
