"""What is drawn: its distribution, what is held fixed, and where the truth comes from."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxtag as jt
from jaxtag.engine.families import MultinomialBlock, PoissonBlock
from jaxtag.studies.analyse.plan import plans_of
from jaxtag.studies.generate.inverse_cdf import cells_to_invert, invert

F, M, REPORTING = np.array([0.5119, 0.6121, 0.3504]), 0.1575, 0.1948
U, S = F / (F + M) * (1 - np.exp(-F - M)), np.exp(-F - M)


def generator_of(study):
    return plans_of(study._expand())[0].job.generator


def drawn(study, row, column, n=20_000):
    generator = generator_of(study)
    return generator.draw(0, n)[:, generator.columns["", row, column, ""]]


def agrees(counts, distribution):
    edges = np.unique(distribution.ppf(np.linspace(0.001, 0.999, 30)))
    expected = np.diff([0, *distribution.cdf(edges), 1]) * len(counts)
    seen = np.bincount(np.searchsorted(edges, counts), minlength=len(expected))
    assert seen[expected == 0].sum() == 0
    return stats.chisquare(seen[expected > 0], expected[expected > 0]).pvalue > 1e-4


@pytest.mark.parametrize(
    ("trials", "p"),
    [(1000, [0.07, 0.3, 0.002]), (3, [0.5, 0.3, 0.19]), (10**8, [4e-6, 1e-9, 1e-7]), (480, [0.98])],
)
def test_inversion_gives_multinomial_and_poisson_counts(trials, p):
    means = trials * np.array([[p]])
    blocks = [
        MultinomialBlock(means, means, np.array([[trials]])),
        PoissonBlock(means, means),
    ]
    counts = np.zeros((2 * len(p), 100_000))
    invert(cells_to_invert(blocks), 3, 0, counts)
    for cell, chance in enumerate(p):
        assert agrees(counts[cell], stats.binom(trials, chance))
        assert agrees(counts[len(p) + cell], stats.poisson(trials * chance))
    assert agrees(counts[: len(p)].sum(axis=0), stats.binom(trials, sum(p)))
    assert agrees(counts[len(p) :].sum(axis=0), stats.poisson(trials * sum(p)))


@pytest.mark.parametrize("dispersion", [1, 3])
def test_a_replicate_is_the_same_however_it_is_reached(trout, dispersion):
    generator = generator_of(trout(truth={"dispersion": dispersion}))
    assert (generator.cells is None) == (dispersion > 1)
    whole = generator.draw(0, 5000)
    for start, stop in ((0, 1), (999, 1001), (1234, 4321), (4999, 5000)):
        np.testing.assert_array_equal(generator.draw(start, stop), whole[start:stop])


@pytest.mark.parametrize("released", [1048, 100_000])
def test_counts_follow_the_rates_equations(trout, released):
    study = trout(design={"released": [released] * 3})
    assert agrees(drawn(study, 0, "2"), stats.binom(released, S[0] * U[1] * REPORTING))
    assert agrees(drawn(study, 5, "3"), stats.binom(round(released * 0.05), U[2]))


def test_the_truth_may_differ_from_the_fitted_model(trout):
    study = trout(truth={"timing": "start", "high_reward_reporting": 0.8, "F[3]": 1.0})
    assert agrees(drawn(study, 5, "3"), stats.binom(49, 0.8 * (1 - np.exp(-1.0))))


def test_overdispersion_multiplies_the_variance(trout):
    counts, p = drawn(trout(truth={"dispersion": 2.5}), 0, "1"), U[0] * REPORTING
    assert counts.mean() == pytest.approx(1048 * p, rel=0.01)
    assert counts.var() == pytest.approx(2.5 * 1048 * p * (1 - p), rel=0.05)


def test_observed_returns_stay_and_later_ones_are_drawn_given_them(trout):
    observed = pd.DataFrame({"release_year": [1, 2], "released": [1048, 844], "1": [700, None]})
    study = trout(design={"observed": observed.assign(**{"2": [None, 5]})})
    assert set(drawn(study, 0, "1")) == {700} and set(drawn(study, 1, "2")) == {5}
    chance = S[0] * U[1] * REPORTING / (1 - U[0] * REPORTING)
    assert agrees(drawn(study, 0, "2"), stats.binom(348, chance))
    assert study.table(7)["1"][0] == 700


def test_a_design_can_be_a_scaled_table(trout):
    table = trout().table(1)
    study = replace(trout(), design={"table": table, "scale": 0.05})
    assert study.table(1)["released"].tolist() == [52, 42, 49, 3, 2, 2]
    assert agrees(drawn(study, 0, "1"), stats.binom(52, U[0] * REPORTING))


def test_the_truth_can_be_a_fit_or_a_table_to_fit(trout):
    table = trout().table(2)
    fit = jt.fit(jt.Rates(), table)
    results = [
        jt.simulate(jt.Study(model=jt.Rates(), truth=truth, replicates=20))
        for truth in (fit, {"fit": table}, {"fit": fit, "M": 0.3})
    ]
    truths = [r.measures.query("measure == 'truth'")["value"].tolist() for r in results]
    assert truths[0] == truths[1] == fit.estimates["estimate"][:5].tolist()
    assert truths[2] == [*truths[0][:3], 0.3, truths[0][4]]
    with pytest.raises(jt.InputError, match=r"no estimate of F\[1990\]"):
        jt.simulate(replace(results[0].study, design={"released": [9, 9], "first_year": 1990}))


def test_a_scenario_does_not_depend_on_the_others(trout):
    def measures(values):
        frame = jt.simulate(trout(vary={"truth.M": values})).measures
        return frame[frame["truth.M"] == 0.2].drop(columns="scenario").reset_index(drop=True)

    pd.testing.assert_frame_equal(measures([0.2]), measures([0.1, 0.3, 0.2]), check_exact=True)


def test_named_scenarios_cross_with_the_grid(trout):
    named = [{"name": "usual"}, {"name": "../high", "truth": {"M": 0.4}}]
    study = trout(scenarios=named, vary={"design.released": [500, 1000]})
    frame = jt.design(study).scenarios
    assert frame["scenario"].tolist() == ["usual 1", "usual 2", "../high 1", "../high 2"]
    assert frame["truth.M"].tolist() == [M, M, 0.4, 0.4]
    assert frame["tags"].tolist() == [1500, 3000] * 2
    assert study.table(1, scenario="usual 2")["released"][0] == 1000
    with pytest.raises(jt.InputError, match="Give the scenario"):
        study.table(1)
