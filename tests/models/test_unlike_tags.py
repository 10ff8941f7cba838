"""Unlike tags, permanent marks and falling rates of loss, against single fish and NumPy."""

import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import xlogy
from scipy.stats import binom

import jaxtag as jt
from tests.models import placentia
from tests.models.oracles import covariance, maximise, means, statistic, values

TIMES = np.array([0.1, 0.25, 0.5, 1, 2, 3, 5])
COUNTS = ["first_only", "second_only", "two_tags"]


def lifetimes(stream, fish, retention, shedding, decline=0.0):
    """When each tag comes off. With a decline, each tag has a rate of its own."""
    rates = stream.gamma(shedding / decline, decline, fish) if decline else shedding
    with np.errstate(divide="ignore", over="ignore"):
        return (stream.random(fish) < retention) * np.minimum(
            stream.exponential(size=fish) / rates, 1e9
        )


def caught(stream, fish, first, second):
    """A row for each time, from fish that are caught then and seen if they have a tag."""
    time = stream.choice(TIMES, fish)
    a, b = (lifetimes(stream, fish, *tag) > time for tag in (first, second))
    records = pd.DataFrame(dict(zip(COUNTS, (a & ~b, b & ~a, a & b), strict=True)))
    return records.assign(time=time).groupby("time", as_index=False).sum()


def as_alike(table):
    return table.eval("one_tag = first_only + second_only").drop(columns=COUNTS[:2])


def pair_loglik(table, Q1, Q2):
    chances = np.array([Q1 * (1 - Q2), Q2 * (1 - Q1), Q1 * Q2])
    return xlogy(table[COUNTS].to_numpy().T, chances / chances.sum(axis=0)).sum()


def assert_is_the_maximum(fit, loglik, truth):
    best, height = maximise(
        loglik, truth, [(0.6 * x, min(1.5 * x, 9 if x > 1 else 0.999)) for x in truth]
    )
    assert_allclose(fit.estimates["estimate"], best, rtol=2e-4)
    assert_allclose(fit.estimates["se"], np.sqrt(np.diag(covariance(loglik, best))), rtol=3e-3)
    assert statistic(fit, "loglik") == pytest.approx(height, abs=1e-6)
    assert (np.abs(best - truth) < 3.5 * fit.estimates["se"]).all()


@pytest.fixture(scope="module")
def unlike():
    table = caught(np.random.default_rng(1), 20_000, (0.95, 0.1), (0.85, 0.4))
    return table.assign(first_tag_type="anchor", second_tag_type="dart")


def test_unlike_tags_each_get_their_own_rates(unlike):
    def loglik(x):
        return pair_loglik(unlike, *(x[i] * np.exp(-x[i + 2] * TIMES) for i in (0, 1)))

    fit = jt.fit(jt.TagLoss(), unlike, intervals="wald")
    assert fit.estimates["tag"].tolist() == ["anchor", "dart"] * 2
    assert_is_the_maximum(fit, loglik, np.array([0.95, 0.85, 0.1, 0.4]))
    assert statistic(fit, "df") == 2 * len(TIMES) - 4
    assert fit.warnings() == []
    drawn = fit.simulate(1, seed=1).table(1)
    assert drawn[COUNTS].sum(axis=1).tolist() == unlike[COUNTS].sum(axis=1).tolist()
    assert not drawn[COUNTS].equals(unlike[COUNTS].astype(float))


@pytest.mark.slow
def test_like_and_unlike_pairs_share_their_types_rates(unlike):
    darts = caught(np.random.default_rng(2), 9000, (0.85, 0.4), (0.85, 0.4))
    alike = as_alike(darts).assign(first_tag_type="dart", second_tag_type="dart")

    def loglik(x):
        anchor, dart = (x[i] * np.exp(-x[i + 2] * TIMES) for i in (0, 1))
        either = alike["one_tag"].sum() * np.log(2)
        return pair_loglik(unlike, anchor, dart) + pair_loglik(darts, dart, dart) + either

    fit = jt.fit(jt.TagLoss(), pd.concat([unlike, alike]), intervals="wald")
    assert_is_the_maximum(fit, loglik, np.array([0.95, 0.85, 0.1, 0.4]))


@pytest.mark.slow
def test_a_formula_pools_the_types_and_a_column_splits_each(unlike):
    pooled = jt.fit(jt.TagLoss(retention="~ 1", shedding="~ 1"), unlike)
    alike = jt.fit(jt.TagLoss(), as_alike(unlike))
    assert_allclose(pooled.estimates["estimate"], alike.estimates["estimate"], rtol=1e-6)
    assert "fitted as alike" in statistic(alike, "note")
    own = jt.fit(jt.TagLoss(), unlike)
    assert jt.compare(pooled, own).tests["df"].item() == 2
    slower = unlike.assign(time=2 * TIMES, tagger="bo")
    split = jt.fit(jt.TagLoss(shedding="tagger"), pd.concat([unlike.assign(tagger="al"), slower]))
    expected = np.outer(values(own, "shedding"), [1, 0.5]).ravel()
    assert_allclose(values(split, "shedding"), expected, rtol=1e-5)
    known = jt.fit(jt.TagLoss(shedding="anchor=0.1"), unlike)
    assert values(known, "shedding", "flag").tolist() == ["fixed", ""]


@pytest.mark.slow
def test_beside_a_permanent_mark_the_tags_kept_are_a_binomial_glm(cli, tmp_path):
    table = caught(np.random.default_rng(3), 3000, (1, 0.3), (1, 0))
    glm = placentia.log_binomial(table["two_tags"], table[COUNTS].sum(axis=1), table["time"])
    for form in (table, as_alike(table)):
        form.to_csv(tmp_path / "marked.csv", index=False)
        options = "--permanent second --retention 1 --format json".split()
        frames = json.loads(cli("fit", "tag-loss", str(tmp_path / "marked.csv"), *options).out)
        assert frames["estimates"][0]["estimate"] == pytest.approx(-glm.params[0])
        assert frames["statistics"][0]["deviance"] == pytest.approx(glm.deviance)
        assert frames["statistics"][0]["df"] == len(TIMES) - 1


def like_loglik(table, Q):
    return binom.logpmf(table["two_tags"], table.eval("one_tag + two_tags"), Q / (2 - Q)).sum()


@pytest.mark.slow
def test_a_decline_is_a_gamma_mixture_of_steady_rates():
    tag = (0.95, 0.8, 2.0)
    table = as_alike(caught(np.random.default_rng(4), 100_000, tag, tag))

    def loglik(x):
        shape = x[1] / x[2]
        return like_loglik(table, x[0] * (shape / (shape + x[1] * TIMES)) ** shape)

    fit = jt.fit(jt.TagLoss(decline="constant"), table, intervals="wald")
    assert_is_the_maximum(fit, loglik, np.array(tag))


@pytest.mark.slow
def test_a_rate_that_rises_puts_the_decline_at_0():
    Q = 0.9 * np.exp(-0.1 * TIMES**1.3)
    two = np.round(1000 * Q / (2 - Q))
    table = pd.DataFrame({"time": TIMES, "one_tag": 1000 - two, "two_tags": two})
    steady, falling = (jt.fit(jt.TagLoss(decline=d), table) for d in (None, "constant"))
    assert values(falling, "decline", "flag") == ["boundary"]
    assert statistic(falling, "loglik") == pytest.approx(statistic(steady, "loglik"))


@pytest.mark.slow
def test_early_shedding_is_a_rate_of_its_own_for_the_first_weeks():
    stream, fish = np.random.default_rng(5), 50_000
    time = stream.choice(TIMES, fish)
    early, late = (stream.exponential(1 / rate, (2, fish)) for rate in (0.7, 0.1))
    on = (np.where(early < 0.4, early, 0.4 + late) > time) & (stream.random((2, fish)) < 0.9)
    records = pd.DataFrame({"time": time, "one_tag": on[0] ^ on[1], "two_tags": on[0] & on[1]})
    table = records.groupby("time", as_index=False).sum()

    def loglik(x):
        loss = np.where(TIMES < 0.4, x[2] * TIMES, x[2] * 0.4 + x[1] * (TIMES - 0.4))
        return like_loglik(table, x[0] * np.exp(-loss))

    fit = jt.fit(jt.TagLoss(early_shedding="constant", early_duration=0.4), table)
    assert_is_the_maximum(fit, loglik, np.array([0.9, 0.1, 0.7]))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("options", "first", "second", "truth"),
    [
        ({}, (0.95, 0.1), (0.85, 0.4), [0.95, 0.85, 0.1, 0.4]),
        ({"permanent": "second"}, (0.9, 0.3), (1, 0), [0.9, 0.3]),
        ({"permanent": "second", "decline": "constant"}, (0.95, 0.8, 2), (1, 0), [0.95, 0.8, 2]),
    ],
)
def test_profile_intervals_cover_over_all_fits_of_single_fish(options, first, second, truth):
    stream, sets = np.random.default_rng(6), 400
    table = pd.concat(caught(stream, 500, first, second).assign(set=i) for i in range(sets))
    found = jt.fit(jt.TagLoss(**options), table, by="set", intervals="profile").estimates
    lower, upper = (found[side].to_numpy().reshape(sets, -1) for side in ("lower", "upper"))
    coverage = ((lower <= truth) & (truth <= upper)).mean(axis=0)
    print(coverage)
    assert ((coverage > 0.915) & (coverage < 0.995)).all()


@pytest.mark.slow
def test_a_study_designs_unlike_tags_whose_loss_declines():
    truth = {"retention": [0.95, 0.85], "shedding": [0.3, 0.8], "decline": 1.0}
    types = {"first_tag_type": "anchor", "second_tag_type": "dart"}
    study = jt.Study(
        model=jt.TagLoss(decline="~ 1"),
        design={"time": TIMES.tolist(), "returns": 20_000, **types},
        truth=truth,
        intervals="wald",
        replicates=100,
    )
    assert_allclose(means(jt.simulate(study)), np.hstack([*truth.values()]), rtol=0.02)
    assert (study.table(1)[COUNTS].sum(axis=1) == 20_000).all()


@pytest.mark.parametrize(
    ("options", "changes", "message"),
    [
        ({"permanent": "dart"}, {}, "would have lost their permanent mark"),
        ({"permanent": "clip"}, {}, "'clip' is no tag type"),
        ({"permanent": "dart"}, {"first_tag_type": "dart"}, "a permanent mark beside another"),
        ({"shedding": "disc=0.1"}, {}, "'disc', which is no tag that can be lost"),
        ({"shedding": "dart=0", "retention": "dart=1"}, {}, "could not have been shed"),
        ({"method": "regression"}, {}, "for two like tags"),
        ({"decline": 1, "early_shedding": 1}, {}, "choose one"),
        ({"decline": 1, "shedding": 0}, {}, "fixed at 0"),
        ({"early_duration": 0.2}, {}, "applies only to early_shedding"),
        ({}, {"one_tag": 3}, r"disagrees with first_only \+ second_only"),
        ({}, {"second_only": np.nan}, "Write 0 for none"),
        ({}, {"second_tag_type": "Anchor"}, "write them alike"),
        ({}, {"second_tag_type": ""}, "name the tag's type"),
    ],
)
def test_nonsense_is_refused_with_its_cause(unlike, options, changes, message):
    with pytest.raises(jt.InputError, match=message):
        jt.fit(jt.TagLoss(**options), unlike.assign(**changes))


def test_a_model_with_one_tag_type_refuses_unlike_tags(unlike):
    with pytest.raises(jt.InputError, match="tells two unlike tags apart"):
        jt.fit(jt.Exploitation(double_tags=unlike), jt.example("placentia-rewards"))
