"""Tag loss from double tags and losses in pens, against the paper, peers and closed forms."""

import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import xlogy
from scipy.stats import binom, chi2_contingency

import jaxtag as jt
from benchmarks.reference import optimise, tag_loss
from tests.models import placentia
from tests.models.oracles import statistic, values


@pytest.fixture(scope="module")
def doubles():
    return jt.example("placentia-double-tags")


def assert_agrees_with_numpy(fit, table):
    expected = optimise.fit(tag_loss.likelihood(table))
    assert_allclose(fit.estimates["estimate"], expected.x, rtol=1e-3)
    assert_allclose(fit.estimates["se"], expected.se, rtol=2e-3)
    assert statistic(fit, "loglik") == pytest.approx(expected.loglik, abs=1e-6)


def test_placentia_cod_shed_0_454_a_year_with_retention_at_1(cli, doubles):
    done = cli("fit", "tag-loss", "example:placentia-double-tags", "--format", "json")
    frames = {name: pd.DataFrame(rows) for name, rows in json.loads(done.out).items()}
    assert_allclose(frames["estimates"]["estimate"], [1, 0.454], atol=5e-4)
    assert frames["estimates"]["flag"].tolist() == ["boundary", ""]
    seen = doubles.eval("returned = one_tag + two_tags").query("returned > 0")
    Q = np.exp(-frames["estimates"]["estimate"][1] * seen["time"])
    mean, variance = binom.stats(seen["returned"], Q / (2 - Q))
    assert_allclose(frames["cells"]["pearson_residual"], (seen["two_tags"] - mean) / variance**0.5)


def test_the_papers_regression_is_a_log_link_glm_through_the_origin(doubles):
    fit = jt.fit(jt.TagLoss(method="regression"), doubles)
    seen = doubles.eval("returned = one_tag + two_tags").query("returned > 0")
    glm = placentia.log_binomial(seen["two_tags"], seen["returned"], seen["time"])
    assert values(fit, "shedding") == pytest.approx(-glm.params[0])
    assert values(fit, "shedding") == pytest.approx(0.870, abs=5e-4)
    assert statistic(fit, "deviance") == pytest.approx(glm.deviance)
    assert "twice the rate for one tag" in statistic(fit, "note")


def test_an_interior_maximum_agrees_with_numpy(doubles):
    table = doubles.assign(one_tag=[5, 12, 9, 4, 1, 3, 1, 0, 2])
    fit = jt.fit(jt.TagLoss(), table)
    assert statistic(fit, "status") == "ok"
    assert_agrees_with_numpy(fit, table)


def test_profile_limits_are_where_the_numpy_deviance_crosses(doubles):
    found = jt.fit(jt.TagLoss(), doubles, intervals="profile").estimates
    likelihood = tag_loss.likelihood(doubles)
    assert found["upper"][0] == 1
    for position, side in [(0, "lower"), (1, "lower"), (1, "upper")]:
        deviance = placentia.fall(likelihood, position, found[side][position])
        assert deviance == pytest.approx(placentia.RISE_95, abs=2e-3)


def test_bootstrap_limits_are_near_wald_limits_where_returns_are_many(doubles):
    table = doubles.assign(one_tag=np.arange(3, 12) * 200, two_tags=8000)
    wald, drawn = (jt.fit(jt.TagLoss(), table, intervals=i) for i in ("wald", "bootstrap"))
    limits = ["lower", "upper"]
    assert_allclose(drawn.estimates[limits], wald.estimates[limits], rtol=0.02)


def test_no_point_on_a_grid_beats_the_fit_of_sparse_tables():
    # With few tags lost, both edges can be maxima.
    stream, shape = np.random.default_rng(1), (300, 9)

    def each(*choices):
        return stream.choice(choices, (shape[0], 1))

    time = np.sort(stream.uniform(size=shape)) * each(0.5, 3, 8)
    returned = stream.poisson(each(1, 3, 20), shape)
    Q = each(1, 0.97, 0.8) * np.exp(-each(0, 0.02, 0.3) * time)
    two = stream.binomial(returned, Q / (2 - Q))
    columns = {
        "set": np.indices(shape)[0],
        "time": time,
        "one_tag": returned - two,
        "two_tags": two,
    }
    table = pd.DataFrame({name: cells.ravel() for name, cells in columns.items()})
    loglik = jt.fit(jt.TagLoss(), table, by="set").statistics["loglik"]
    steps = np.r_[0, np.geomspace(1e-3, 5, 50)]
    for t, n, k, found in zip(time, returned, two, loglik, strict=True):
        Q = np.exp(-steps[:, None, None] - steps[:, None] * t)
        assert binom.logpmf(k, n, Q / (2 - Q)).sum(axis=2).max() <= found + 1e-7


def test_pike_retention():
    found = jt.fit(jt.TagLoss(shedding=0), placentia.PIKE_DOUBLE_TAGS).estimates
    assert_allclose(found[["estimate", "se"]].iloc[0], [0.980519, 0.007951], atol=1e-6)


def test_carp_records_agree_with_numpy(peer_data):
    fish = placentia.carp(peer_data)
    fit = jt.fit(jt.TagLoss(), fish)
    assert_agrees_with_numpy(fit, placentia.counted(fish))
    assert any("397 of 803 rows" in warning for warning in fit.warnings())


def test_dates_days_and_years_give_the_same_fit():
    days = np.array([0, 30, 90, 200, 365, 400, 700, 900, 1200])
    tags = np.array([2, 1, 2, 2, 2, 1, 2, 1, 1])
    dates = (np.datetime64("1997-04-10") + days).astype(str)
    years = pd.DataFrame({"time": days / 365.25, "one_tag": 2 - tags, "two_tags": tags - 1})
    for times in ({"days_at_liberty": days}, {"release_date": dates[0], "recapture_date": dates}):
        fit = jt.fit(jt.TagLoss(), pd.DataFrame(times | {"tags": tags}))
        assert_agrees_with_numpy(fit, years)
        assert "a row for each fish" in statistic(fit, "note")


@pytest.mark.slow
def test_a_column_gives_each_kind_of_tag_its_own_rate(doubles):
    other = doubles.assign(time=doubles["time"] * 2, tag_type="disc")
    table = pd.concat([doubles.assign(tag_type="anchor"), other])
    fit = jt.fit(jt.TagLoss(retention=1, shedding="tag_type"), table)
    assert_allclose(values(fit, "shedding"), [0.45403, 0.45403 / 2], atol=1e-5)


def test_one_time_at_liberty_cannot_separate_the_two_losses(doubles):
    fit = jt.fit(jt.TagLoss(), doubles.assign(time=1.0))
    assert statistic(fit, "status") == "not_identified"
    assert "several times at liberty" in statistic(fit, "note")


@pytest.mark.parametrize(
    ("options", "columns", "message"),
    [
        ({}, {"tags": 1, "days_at_liberty": -3}, "before its release"),
        (
            {},
            {"tags": 1, "release_date": "1997-05-01", "recapture_date": "1997-04-01"},
            "before the release on 1997-05-01",
        ),
        ({}, {"tags": 1, "time": 365}, "name the column days_at_liberty"),
        ({}, {"tags": 3, "time": 1}, "neither 1 nor 2"),
        ({}, {"tags": 1}, "no times at liberty"),
        ({}, {"one_tag": 1, "time": 1}, "needs the columns"),
        ({"retention": 1}, {"tags": 1, "time": 0}, "impossible if retention is 1"),
    ],
)
def test_bad_double_tags_are_named(options, columns, message):
    with pytest.raises(jt.InputError, match=message):
        jt.fit(jt.TagLoss(**options), pd.DataFrame([columns]))


def test_holding_gives_binomial_shares_and_the_g_test_of_gears(cli):
    done = cli("fit", "holding", "example:placentia-holding", "--format", "json")
    frames = {name: pd.DataFrame(rows) for name, rows in json.loads(done.out).items()}
    fish = np.array([200, 102, 275])
    shares = np.array([1, 26, 274]) / fish
    assert_allclose(frames["estimates"]["estimate"], shares)
    assert_allclose(frames["estimates"]["se"], np.sqrt(shares * (1 - shares) / fish), rtol=1e-6)
    G = chi2_contingency([[1, 199], [26, 76]], correction=False, lambda_="log-likelihood")
    assert frames["tests"]["statistic"].item() == pytest.approx(G.statistic)
    assert_allclose(frames["cells"]["expected"], [1, 199 / 275, 26, 76 / 275], rtol=1e-6)


def test_holding_intervals_are_the_binomials():
    profile, drawn = (
        jt.fit(jt.Holding(), "example:placentia-holding", intervals=kind).estimates.iloc[1]
        for kind in ("profile", "bootstrap")
    )
    limits = profile[["lower", "upper"]].to_numpy(float)
    deviance = 2 * (xlogy(26, 26 / 102 / limits) + xlogy(76, 76 / 102 / (1 - limits)))
    assert_allclose(deviance, placentia.RISE_95, atol=1e-3)
    quantiles = binom.ppf([0.025, 0.975], 102, 26 / 102)
    assert_allclose(drawn[["lower", "upper"]].to_numpy(float) * 102, quantiles, atol=1.01)


def test_a_pen_without_losses_is_on_the_boundary():
    table = jt.example("placentia-holding").assign(died=0, shed=0)
    fit = jt.fit(jt.Holding(), table, intervals="profile")
    assert statistic(fit, "status") == "boundary"
    upper = -np.expm1(-placentia.RISE_95 / 2 / table["held"])
    assert_allclose(values(fit, "tagging_mortality", "upper"), upper, rtol=1e-3)


@pytest.mark.parametrize(
    ("options", "changes", "message"),
    [
        ({}, {"died": 150}, "is more than the row's held"),
        ({}, {"shed": 80}, "more than the 76 fish that survived"),
        ({"retention": 1}, {}, "impossible if retention is 1"),
    ],
)
def test_bad_holding_tables_are_named(options, changes, message):
    with pytest.raises(jt.InputError, match=message):
        jt.fit(jt.Holding(**options), jt.example("placentia-holding").assign(**changes))


def test_year_is_a_factor_and_Year_a_slope_as_in_the_other_models():
    years = [2019, 2020, 2021]
    table = pd.DataFrame({"year": years, "time": 1.0, "one_tag": [10, 40, 20], "two_tags": 100})
    for formula, k in (("~ year", 3), ("~ Year", 2)):
        fit = jt.fit(jt.TagLoss(retention=1, shedding=formula), table)
        assert fit.statistics["k"].item() == k
    assert [*map(str, fit.estimates["year"].dropna())] == ["2019", "2020", "2021"]


def test_by_takes_the_header_as_written_and_keeps_whole_numbers_whole():
    pens = pd.DataFrame({"Gear": ["trap", "line"], "Set": [112, 7], "held": 50, "died": [9, 1]})
    keys = jt.fit(jt.Holding(), pens, by=["Set", "Gear"]).statistics[["Set", "gear"]]
    assert keys.to_csv(index=False, header=False).split() == ["7,line", "112,trap"]
