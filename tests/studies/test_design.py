"""The approximation and the search, against closed forms and against trying every design."""

import json
from dataclasses import replace
from itertools import product

import numpy as np
import pytest

import jaxtag as jt

COSTS = {"tag": 5, "high_reward_tag": 7, "reward": 2, "high_reward": 100, "fixed": 1000}
F = np.array([0.5119, 0.6121, 0.3504])


def chances(x):
    """Each cohort's chance of capture in each year, for (F1, F2, F3, M)."""
    Z = x[:3] + x[3]
    lasted = np.exp(np.concatenate([[0], -np.cumsum(Z)[:2]]))
    return np.triu(lasted / lasted[:, None] * x[:3] / Z * (1 - np.exp(-Z)))


def information(high):
    """The expected information in one tag a year, from numerical slopes of the cell chances."""

    def cells(x):
        p = chances(x) * (1 if high else x[4])
        return np.concatenate([p[np.triu_indices(3)], 1 - p.sum(axis=1)])

    x = np.array([*F, 0.1575, 0.1948])
    slopes = np.array([(cells(x + h) - cells(x - h)) / 2e-6 for h in 1e-6 * np.eye(5)])
    return slopes / cells(x) @ slopes.T


def by_hand(standard, high):
    """The cost and the CV of M, for arrays of designs."""
    standard, high = np.asarray(standard), np.asarray(high)
    total = np.multiply.outer(standard, information(False)) + np.multiply.outer(
        high, information(True)
    )
    caught = chances(np.array([*F, 0.1575])).sum()
    cost = 1000 + standard * (15 + 2 * 0.1948 * caught) + high * (21 + 100 * caught)
    return cost, np.sqrt(np.linalg.inv(total)[..., 3, 3]) / 0.1575


@pytest.fixture(scope="module")
def priced(trout):
    def study(**search):
        ranges = {"design.released": [100, 8000], "design.high_reward": [10, 1000]}
        return jt.Study(
            model=jt.Rates(),
            design={"cohorts": 3, "released": 1000, "high_reward": 50},
            truth=trout().truth,
            costs=COSTS,
            search=search and ranges | {"parameter": "M"} | search,
        )

    return study


def test_the_approximation_is_the_inverse_expected_information(priced, pick):
    result = jt.design(priced())
    cost, cv = by_hand(1000, 50)
    assert pick(result.approximation, parameter="M")["cv"] == pytest.approx(cv, rel=1e-5)
    assert result.scenarios["cost"][0] == pytest.approx(cost)
    assert list(result.frames()) == ["approximation", "scenarios"]
    with pytest.raises(jt.InputError, match="no design was chosen"):
        _ = result.best


@pytest.mark.parametrize(
    "goal", [{"cv": 0.25}, pytest.param({"budget": 60_000}, marks=pytest.mark.slow)]
)
def test_the_search_finds_the_best_mix_of_tags(priced, goal):
    result = jt.design(priced(**goal))
    best = result.best.iloc[0]
    costs, cvs = by_hand(*np.array(list(product(range(100, 8000, 10), range(10, 1000, 5)))).T)
    if "cv" in goal:
        assert best["approximate"] <= 0.25 and best["cost"] < 1.002 * costs[cvs <= 0.25].min()
    else:
        assert best["cost"] <= 60_000 and best["approximate"] < 1.001 * cvs[costs <= 60_000].min()
    own = by_hand(best["design.released"], best["design.high_reward"])
    assert (best["cost"], best["approximate"]) == pytest.approx(own, rel=1e-5)
    assert best["reached"] and abs(best["simulated"] - best["approximate"]) < 3.5 * best["mcse"]
    frontier = result.frontier
    assert frontier["cost"].is_monotonic_increasing and frontier["chosen"].sum() == 1
    assert frontier["approximate"].is_monotonic_decreasing
    assert "simulated" in repr(result) and "measures" in result.frames()


@pytest.mark.parametrize(
    ("goal", "message", "design"),
    [({"cv": 0.01}, "reaches a CV of 0.01", (8000, 1000)), ({"budget": 10}, "budget", (100, 10))],
)
def test_it_says_when_no_design_will_do(priced, goal, message, design):
    result = jt.design(priced(**goal), replicates=50)
    best = result.best.iloc[0]
    assert not best["reached"] and (best["design.released"], best["design.high_reward"]) == design
    assert "No design in range" in result.warnings()[0] and message in result.summary()


def test_a_design_that_cannot_identify_a_value_says_what_would_help(trout):
    # With one F throughout, standard tags give only Z and the recovery rate.
    study = trout(
        truth={"F": 0.4},
        vary={"design.high_reward_fraction": [0.0, 0.05]},
        parameters=["M"],
        replicates=50,
    )
    expected = (
        "At the true values, the design of scenario 1 cannot determine M. "
        "High-reward tags, planted tags or port sampling would help, or fix reporting."
    )
    for result in (jt.design(study), jt.simulate(study)):
        assert [text for text in result.warnings() if "determine" in text] == [expected]
        assert expected in " ".join(result.summary().split())


@pytest.mark.parametrize("goal", [{"cv": 0.2}, {"budget": 20_000}])
def test_no_design_is_the_best_if_none_has_a_cv(priced, goal):
    study = replace(
        priced(),
        design={"cohorts": 3},
        truth={"F": 0.4, "M": 0.2, "reporting": 0.3},
        search={"parameter": "M", "design.released": [100, 8000]} | goal,
    )
    best = jt.design(study, replicates=20).best.iloc[0]
    assert not best["reached"] and best["note"].endswith("so none is the best.")


def test_a_truth_on_a_bound_is_left_to_simulation(pens):
    (warning,) = jt.design(pens(mortality=0.0)).warnings()
    assert "no answer for tagging_mortality" in warning and warning.endswith("bound, simulate.")


def test_one_range_gives_the_textbook_sample_size(pens):
    search = {"design.held": [10, 5000], "parameter": "tagging_mortality"}
    best = jt.design(pens(costs={"tag": 1}, search=search, vary={"search.cv": [0.1, 0.05]})).best
    assert best["design.held"].tolist() == [np.ceil(0.7 / 0.3 / cv**2) for cv in (0.1, 0.05)]


def test_a_search_for_power_is_confirmed_or_corrected(pens):
    tests = {"low": {"parameter": "tagging_mortality", "null": 0.4, "side": "less"}}
    search = {"design.held": [10, 5000], "test": "low", "power": 0.8}
    best = jt.design(pens(costs={"tag": 1}, tests=tests, search=search)).best.iloc[0]
    effect = np.log(0.4 / 0.6) - np.log(0.3 / 0.7)
    assert best["design.held"] == np.ceil((1.644854 + 0.841621) ** 2 / effect**2 / 0.21)
    assert abs(best["simulated"] - 0.8) < 0.06

    # A plain Wald test cannot reject where nothing died, which the approximation does not see.
    search["power"] = 0.6
    rare = pens(mortality=0.01, intervals="wald", costs={"tag": 1}, tests=tests, search=search)
    result = jt.design(rare)
    best = result.best.iloc[0]
    # So its power is the chance of at least one death.
    assert best["reached"] and 1 - 0.99 ** best["design.held"] == pytest.approx(0.6, abs=0.05)
    assert "too hopeful" in result.warnings()[0]
    short = jt.design(replace(rare, search=search | {"design.held": [10, 70]}))
    assert not short.best["reached"][0] and short.best["design.held"][0] == 70
    assert "found no design in range that meets it" in short.warnings()[0]


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"test": "low", "budget": 5}, "but not both"),
        ({"power": 0.8}, "goes with"),
        ({"budjet": 5}, "Did you mean 'budget'"),
        ({"cv": 0.2, "parameter": "m"}, "Did you mean 'M'"),
        ({"cv": 0.2, "design.released": [9, 1]}, "least value first"),
        ({"cv.M": 0.2}, "needs a budget, or a cv for M"),
    ],
)
def test_a_bad_search_is_refused(priced, changes, message):
    with pytest.raises(jt.InputError, match=message):
        jt.design(priced(**changes))


def test_the_command_prints_the_approximation(cli):
    done = cli("design", "example:high-reward", "--format", "json")
    frames = json.loads(done.out)
    assert done.code == 0 and len(frames["approximation"]) == 20
    assert [row["high_reward_tags"] for row in frames["scenarios"]] == [28, 58, 143, 288]
    header = cli("design", "example:high-reward", "--format", "csv").out.partition("\n")[0]
    assert header.endswith("fraction,parameter,year,truth,estimate,se,cv,power,flag")


def test_a_fraction_is_searched_between_whole_ends(trout):
    def best(ends):
        search = {"parameter": "M", "budget": 30_000, "design.high_reward_fraction": ends}
        study = trout(costs={"tag": 4, "high_reward": 100}, search=search, replicates=5)
        return jt.design(study).best["design.high_reward_fraction"].item()

    assert 0.05 < best([0, 1]) == best([0.0, 1.0]) < 0.5
