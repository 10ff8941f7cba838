"""Single releases that estimate each tag type's relative theta and shedding."""

import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import root
from scipy.stats import poisson

import jaxtag as jt
from tests.models.oracles import covariance, maximise, means, rows, values
from tests.models.test_single_release import expected_returns, only

BOTH = {"relative_theta": "estimate", "shedding": "estimate"}
YEARS = [f"y{year}" for year in range(6)]


@pytest.fixture(scope="module")
def cod():
    return jt.example("cod")


def of_tags(fit):
    return fit.estimates[fit.estimates["parameter"].isin(BOTH)]


@pytest.mark.slow
def test_two_experiments_agree_with_numpy(cod):
    table = only(cod, "5401", "5404")

    def loglik(x):
        plastic = table["tag"] == "plastic"
        own = table.assign(relative_theta=np.where(plastic, x[4], 1), shedding=plastic * x[5])
        cells = (
            expected_returns(part, x[i], x[2 + i])
            for i, (_, part) in enumerate(own.groupby("experiment"))
        )
        return sum(np.nansum(poisson.logpmf(counts, mean)) for mean, counts in cells)

    fit = jt.fit(jt.SingleRelease(**BOTH), table, intervals="wald")
    best, height = maximise(
        loglik, [0.4, 0.4, 0.3, 0.5, 1.5, 0.1], [(0.01, 0.9)] * 4 + [(1, 2), (-1, 1)]
    )
    joint = fit.estimates.head(6)
    assert_allclose(joint["estimate"], best, atol=2e-5)
    assert_allclose(joint["se"], np.sqrt(np.diag(covariance(loglik, best))), rtol=1e-3)
    assert fit.statistics["loglik"][0] == pytest.approx(height)
    assert (
        of_tags(fit)[["tag", "reference_tag"]].to_numpy().tolist() == [["plastic", "internal"]] * 2
    )


@pytest.mark.slow
def test_an_experiment_without_an_estimated_type_is_fitted_as_before(cod):
    fit = jt.fit(jt.SingleRelease(**BOTH), only(cod, "5401", "5404", "6201"), intervals="wald")
    assert fit.statistics["experiments"].tolist() == ["5401 and 1 more", "6201"]
    alone = jt.fit(jt.SingleRelease(), only(cod, "6201"), intervals="wald")
    assert values(fit, "F")[-1] == pytest.approx(values(alone, "F").item())


@pytest.mark.slow
def test_the_cod_are_near_the_papers_separate_analysis(cli):
    options = "--relative-theta estimate --shedding estimate --format json".split()
    found = pd.DataFrame(
        json.loads(cli("fit", "single-release", "example:cod", *options).out)["estimates"]
    )
    for name, printed in (("relative_theta", 1.49), ("shedding", 0.09)):
        assert values(found, name, "lower") < printed < values(found, name, "upper")
    assert len(rows(found, "F")) == 126


@pytest.mark.slow
def test_the_other_reference_gives_the_reciprocal(cod):
    table = only(cod, "5401", "5404")
    first, second = (
        jt.fit(jt.SingleRelease(relative_theta="estimate", reference_tag=tag), table)
        for tag in ("internal", "plastic")
    )
    assert values(first, "relative_theta") * values(second, "relative_theta") == pytest.approx(1)
    assert_allclose(values(first, "F"), values(second, "F"), rtol=1e-6)
    known = jt.fit(jt.SingleRelease(), table)
    assert jt.compare(known, first).tests["df"].item() == 1


@pytest.mark.slow
def test_the_log_linear_check_is_a_poisson_regression(cod):
    table = only(cod, "5401")
    fit = jt.fit(jt.SingleRelease(log_linear=True, **BOTH), table)
    # Each type then has a line of its own, whose slope solves one score equation.
    since = np.arange(5)
    slopes = [
        root(
            lambda b, y=y: np.average(since, weights=np.exp(-b * since)) - y @ since / y.sum(), 0.5
        ).x[0]
        for y in table[YEARS[1:]].to_numpy(float)
    ]
    assert values(fit, "shedding") == pytest.approx(slopes[1] - slopes[0], abs=1e-6)
    assert values(fit, "F") == pytest.approx(slopes[0] - 0.2, abs=1e-6)


def follow(stream, released, theta, shedding, u):
    """The returns of fish tagged at the end of 1 January, and fished at each mid-year."""
    lasts = stream.exponential(1 / (0.2 + shedding), released) * (stream.random(released) < theta)
    year = stream.geometric(u, released) - 1
    return np.bincount(year[lasts > year + 0.5 - 1 / 365], minlength=6)[:6]


@pytest.mark.slow
def test_intervals_cover_on_single_fish_with_a_chain_of_three_types():
    stream, sets = np.random.default_rng(1), 400
    types = {"a": (1.0, 0.0), "b": (1.5, 0.1), "c": (0.8, 0.25)}
    experiments = {"1": ("ab", 0.3, 0.3), "2": ("bc", 0.4, 0.4), "3": ("c", 0.35, 0.25)}
    table = pd.DataFrame(
        [
            (i, name, tag, *follow(stream, 1000, theta * types[tag][0], types[tag][1], u))
            for i in range(sets)
            for name, (tags, theta, u) in experiments.items()
            for tag in tags
        ],
        columns=["set", "experiment", "tag", *YEARS],
    ).assign(date="2001-01-01", released=1000, a=0)
    found = jt.fit(jt.SingleRelease(**BOTH), table, by="set", intervals="profile").estimates
    found = found[found["parameter"].isin(["u", *BOTH])]
    truth = [0.3, 0.4, 0.25, 1.5, 0.8, 0.1, 0.25]
    estimate, lower, upper = (
        found[n].to_numpy().reshape(sets, -1) for n in ("estimate", "lower", "upper")
    )
    coverage = ((lower <= truth) & (truth <= upper)).mean(axis=0)
    print(coverage)
    assert_allclose(np.median(estimate, axis=0), truth, atol=0.03)
    # Fish are multinomial, so Poisson intervals err on the wide side.
    assert (coverage > 0.92).all()


@pytest.mark.slow
def test_a_study_designs_several_experiments_with_two_types():
    study = jt.Study(
        model=jt.SingleRelease(**BOTH),
        design={"tag": ["internal", "plastic"], "released": [40_000, 50_000], "experiments": 2},
        truth={"theta": 0.4, "F": [0.3, 0.5], "relative_theta": 1.5, "shedding": 0.09},
        parameters=["F", *BOTH],
        intervals="wald",
        replicates=200,
    )
    assert_allclose(means(jt.simulate(study)), [1.5, 0.09, 0.3, 0.5], rtol=0.02)


def test_only_an_estimated_type_may_have_blanks(cod):
    table = only(cod, "5401", "5404")
    blanked = table.assign(**{n: table[n].where(table["tag"] != "plastic") for n in BOTH})
    given, blank = (jt.fit(jt.SingleRelease(**BOTH), t, intervals="wald") for t in (table, blanked))
    pd.testing.assert_frame_equal(given.estimates, blank.estimates)
    with pytest.raises(jt.InputError, match="only for a type that was used beside its reference"):
        jt.fit(jt.SingleRelease(**BOTH, reference_tag="plastic"), blanked)


def test_a_shared_theta_needs_relative_thetas_on_one_base(cod):
    def notes(**options):
        return jt.SingleRelease(**BOTH, theta="area", **options).table(cod).notes

    assert "choose a reference_tag whose value in the table is 1" in notes()[0]
    assert notes(reference_tag="plastic") == ()


@pytest.mark.parametrize(
    ("options", "experiments", "message"),
    [
        (BOTH, ["5403", "6201"], "needs an experiment with two tag types"),
        (BOTH | {"reference_tag": "disc"}, ["5401", "6201"], "never used beside another"),
        (BOTH | {"reference_tag": "internal,plastic"}, ["5401"], "Choose one"),
        ({"reference_tag": "internal"}, ["5401"], "applies only if"),
    ],
)
def test_nonsense_is_refused_with_its_cause(cod, options, experiments, message):
    with pytest.raises(jt.InputError, match=message):
        jt.fit(jt.SingleRelease(**options), only(cod, *experiments))
