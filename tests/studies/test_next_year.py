"""Designs for a running programme, against closed forms, single fish and a general optimiser."""

import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import jaxtag as jt
from tests.studies import single_fish

SIMS = Path(__file__).parents[2] / "sims"
TROUT = "example:lake-trout-3-years"


def next_year(design=None, truth=None, **changes):
    return jt.Study(
        model=jt.Rates(reporting=0.18),
        design={"observed": TROUT} | ({"released": 1000} if design is None else design),
        truth={"fit": TROUT} | (truth or {"F[1963]": 0.3}),
        parameters=["F[1963]"],
        **changes,
    )


@pytest.mark.parametrize("released", [0, 1000])
def test_tags_already_out_come_back_and_cost_nothing(released):
    result = jt.design(next_year({"released": released}, costs={"tag": 2, "reward": 10}))
    *F, M = result.truth["truth"][:5]
    p = single_fish.chances(np.array([F]), M, 0.18)[0]
    table = jt.example("lake-trout-3-years")
    left = table["released"] - table[["1960", "1961", "1962"]].sum(axis=1)
    old, new = (left * p[:3, 3] / (1 - p[:3, :3].sum(axis=1))).sum(), released * p[3, 3]
    found = result.scenarios.iloc[0]
    assert found["returns"] == pytest.approx(old + new)
    assert found["cost"] == pytest.approx(2 * released + 10 * new)


@pytest.mark.parametrize(
    "design",
    [{"released": 500, "scale": 2}, {"released": [1, 1, 1, 1000], "first_year": 1960}],
)
def test_design_numbers_apply_to_new_releases_only(design):
    table = next_year(design | {"high_reward_fraction": 0.05}).table(1)
    assert sorted(table["released"]) == [50, 844, 989, 1000, 1048]


def test_future_rates_follow_the_fitted_ones():
    rules = {"truth.future.F": ["last", "mean", "0.7 * last"]}
    result = jt.design(next_year(truth={"future": {"F": 0.1}}, vary=rules))
    F = result.truth.query("parameter == 'F'")["truth"].to_numpy().reshape(3, 4)
    np.testing.assert_allclose(F[:, 3], [F[0, 2], F[0, :3].mean(), 0.7 * F[0, 2]])
    with pytest.raises(jt.InputError, match="nothing to set"):
        jt.design(next_year(truth={"future.M": "last"}))


@pytest.mark.slow
def test_a_refitted_truth_is_named():
    study = jt.Study(model=jt.Rates(reporting=0.18), truth={"fit": TROUT, "shedding": 0.1})
    assert "refitted with truth.shedding" in " ".join(jt.design(study).warnings())


def test_a_folder_of_an_uncorrected_design_opens_as_it_was_and_says_so(tmp_path):
    stored = Path(__file__).parent / "format-1-continued"
    folder = shutil.copytree(stored / "run", tmp_path / "run")
    pieces = {path: path.read_bytes() for path in folder.glob("pieces/*/*.npz")}
    result = jt.simulate(stored / "study.toml", out=folder)
    wanted = pd.read_csv(stored / "measures.csv")
    np.testing.assert_allclose(result.measures["value"], wanted["value"], rtol=1e-9)
    assert "have been corrected" in " ".join(result.warnings())
    assert pieces and pieces == {p: p.read_bytes() for p in folder.glob("pieces/*/*.npz")}


def test_assurance_averages_power_over_the_fit(pens, pick):
    fitted = pens(held=100).table(1)
    tests = {"low": {"parameter": "tagging_mortality", "null": 0.4, "side": "less"}}
    truth = {"fit": fitted, "uncertainty": True}
    result = jt.simulate(pens(truth=truth, tests=tests, intervals="wald"))
    p = pick(result.truth, parameter="tagging_mortality")["truth"]
    drawn = stats.norm(np.log(p / (1 - p)), (100 * p * (1 - p)) ** -0.5).ppf(
        np.arange(1, 500) / 500
    )
    share = np.arange(1, 200) / 200
    z = (np.log(share / (1 - share)) - np.log(0.4 / 0.6)) * np.sqrt(200 * share * (1 - share))
    expected = stats.binom(200, 1 / (1 + np.exp(-drawn))).cdf(200 * share[z < -1.645].max()).mean()
    found = pick(result.measures, measure="assurance")
    assert abs(found["value"] - expected) < 4 * found["mcse"]


def test_false_rejections_are_not_power(pens):
    study = pens(
        truth={"tagging_mortality": 0.3, "retention": 0.8, "dispersion": 2.5},
        tests={"low": {"parameter": "tagging_mortality", "null": 0.4}},
        costs={"tag": 1},
        search={"design.held": [10, 5000], "power": {"low": 0.8}},
    )
    result = jt.design(study)
    assert result.best["size"][0] == pytest.approx(2 * stats.norm.sf(1.96 / 2.5**0.5), abs=0.045)
    assert not result.best["reached"][0] and "set c_hat" in " ".join(result.warnings())
    scaled = jt.design(replace(study, c_hat=2.5)).best.iloc[0]
    assert scaled["reached"] and scaled["size"] == pytest.approx(0.05, abs=0.025)


def test_the_frontier_keeps_its_mix(trout):
    search = {"design.released": [50, 50_000], "design.high_reward_fraction": [0.01, 0.5]}
    study = trout(costs={"tag": 8, "high_reward": 100}, search=search | {"cv": {"F": 0.15}})
    result = jt.design(study, replicates=20)
    assert (
        len(result.frontier) == 13 and result.frontier["design.high_reward_fraction"].nunique() == 1
    )
    # At an optimum a dollar buys the same everywhere: a CV falls as the root of the cost.
    best = result.best.iloc[0]
    slope = -best["approximate"] / (2 * best["cost"])
    np.testing.assert_allclose(result.marginal["change_per_cost"], slope, rtol=0.05)


@pytest.mark.slow
def test_six_numbers_are_shared_as_a_general_optimiser_would():
    x = np.array([0.5, 0.6, 0.35, 0.16, 0.2])
    names = [f"design.{kind}[{year}]" for kind in ("released", "high_reward") for year in (1, 2, 3)]

    def cells(x):
        return np.concatenate([single_fish.cells(x[None, :3], x[3], r) for r in (x[4], 1.0)])

    def cv(tags):
        information = single_fish.information(cells, x, np.reshape(tags, (2, 3)))
        return np.sqrt(np.linalg.inv(information)[3, 3]) / x[3]

    prices = (5 + [[0], [100]] * (1 - cells(x)[..., -1])).ravel()
    slow = optimize.minimize(
        lambda w: cv(50_000 * w**2 / (w @ w) / prices), np.ones(6), method="Powell"
    )
    study = jt.Study(
        model=jt.Rates(),
        design={"cohorts": 3},
        truth={"F": x[:3], "M": x[3], "reporting": x[4]},
        costs={"tag": 5, "high_reward": 100},
        search={"parameter": "M", "budget": 50_000} | dict.fromkeys(names, (0, 10_000)),
    )
    tags = jt.design(study, replicates=20).best[names].to_numpy(float)[0]
    assert prices @ tags <= 50_000 and cv(tags) < 1.01 * slow.fun


@pytest.mark.slow
def test_the_next_year_study_agrees_with_single_fish():
    result = jt.design(SIMS / "next-year.toml")
    best, table = result.best, pd.read_csv(SIMS / "two-sexes.csv")
    assert best["reached"].all() and best["cost"][0] <= best["budget"][0]
    new = best[["design.released[female]", "design.released[male]"]].to_numpy()[:1].T
    released = np.hstack([table["released"].to_numpy().reshape(2, 12), new])
    returns = np.zeros((2, 13, 13))
    returns[:, :12, :12] = table.iloc[:, 3:].fillna(0).to_numpy().reshape(2, 12, 12)

    def cells(x):
        return single_fish.cells(np.exp(x[:-1]).reshape(2, -1), x[-1], 0.6)

    start = np.append(np.full(24, -1.0), 0.2)
    x = single_fish.scored(cells, start, returns[:, :12, :12], released[:, :12])[0]
    F, M = np.exp(x[:-1]).reshape(2, 12), x[-1]
    F = np.hstack([F, 0.7 * F[:, -1:]])
    # A fish that has not been returned is alive, or else died unseen.
    alive = np.exp(-np.cumsum((F + M)[:, 11::-1], axis=1))[:, ::-1] / cells(x)[..., -1]
    unseen = (released[:, :12] - returns[:, :12].sum(axis=2)).astype(int)
    stream, found = np.random.default_rng(1), []
    for _ in range(300):
        fish = np.hstack([stream.binomial(unseen, alive), new])
        for at in np.ndindex(2, 13):
            returns[(*at, 12)] = single_fish.follow(stream, fish[at], F[at[0], 12:], M, 0.6)[0]
        x, V = single_fish.scored(cells, np.append(np.log(F), M), returns, released)
        z = (x[12] - x[11]) / np.sqrt(V[12, 12] + V[11, 11] - 2 * V[11, 12])
        found.append([V[12, 12] ** 0.5, V[25, 25] ** 0.5, z < -1.645])
    expected = np.mean(found, axis=0)
    np.testing.assert_allclose(best["simulated"][:2], expected[:2], rtol=0.03)
    assert best["simulated"][2] == pytest.approx(expected[2], abs=0.045)
