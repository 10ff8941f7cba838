"""Every option of the rates model, against fish that are followed through the year."""

from typing import NamedTuple

import jax
import numpy as np
import pandas as pd
import pytest

import jaxtag as jt
from jaxtag.models.base import build_problems
from tests.models.fishery import FIRST, Fishery
from tests.models.oracles import statistic, values

F, FA = [0.3, 0.5, 0.2, 0.4], [0.1, 0.15, 0.25, 0.05]
USUAL = {"F": F, "M": [0.2]}
YEARS = FIRST + np.arange(4)
REWARDS = ({"reward": "standard"}, {"reward": "high"})
LENGTHS = [10 / 12, 14 / 12, 1.0, 0.9]
TEMPERATURE = np.array([4.0, 9.0, 6.0, 7.5])
# Year by quarter.
NETS = np.array([[0, 30, 10, 5], [40, 0, 20, 10], [5, 5, 5, 5], [0, 0, 15, 45]], float)
TRAWLS = np.array([[9, 0, 0, 1], [1, 2, 0, 0], [0, 6, 8, 2], [3, 0, 0, 3]], float)
MIXED = 0.004 * NETS + 0.01 * TRAWLS
Q_BLOCKS = np.array([0.005, 0.005, 0.009, 0.009])


def by_quarter(amounts, column="effort", **labels):
    year, period = np.indices(amounts.shape).reshape(2, -1)
    columns = {"year": FIRST + year, "period": period + 1, column: amounts.ravel()}
    return pd.DataFrame(columns | labels)


def quarters(amounts):
    return lambda fish, year: [(k / 4, (k + 1) / 4, amounts[year][k]) for k in range(4)]


def gears(nets=NETS):
    return pd.concat([by_quarter(nets, gear="net"), by_quarter(TRAWLS, gear="trawl")])


def age(fish, year):
    return min(int(fish.age) + year - fish.cohort, 4)


class Case(NamedTuple):
    options: dict
    fishery: Fishery
    truth: dict
    fast: bool = True


CASES = {
    "season": Case(
        {"timing": "season:0.2,0.7"}, Fishery(seasons=lambda *_: [(0.2, 0.7, 1)]), USUAL
    ),
    "pulse": Case({"timing": "pulse:0.3"}, Fishery(seasons=lambda *_: [(0.3, 0.3, 1)]), USUAL),
    "effort by period": Case({"effort": by_quarter(NETS)}, Fishery(seasons=quarters(NETS)), USUAL),
    "one pattern for all years": Case(
        {"effort": pd.DataFrame({"start": [0.1, 0.6], "end": [0.3, 0.6], "effort": [2, 5]})},
        Fishery(seasons=lambda *_: [(0.1, 0.3, 2), (0.6, 0.6, 5)]),
        USUAL,
    ),
    "catch": Case({"catch": by_quarter(NETS, "catch")}, Fishery(seasons=quarters(NETS)), USUAL),
    "adjusted catch": Case(
        {"catch": by_quarter(NETS, "catch"), "adjust_catch": True},
        Fishery(seasons=quarters(NETS / np.exp(-np.add(F, 0.2))[:, None] ** (np.arange(4) / 4))),
        USUAL,
    ),
    "unequal intervals": Case(
        {"year_lengths": LENGTHS, "timing": "season:0.5,1"},
        Fishery(length=LENGTHS, seasons=lambda *_: [(0.5, 1, 1)]),
        USUAL,
    ),
    "q and reporting from one release": Case(
        {"F": "effort", "effort": by_quarter(NETS), "reporting": "constant"},
        Fishery(cohorts=(0,), F=0.02 * NETS.sum(1), seasons=quarters(NETS)),
        {"q": [0.02], "M": [0.2], "reporting": [0.4]},
    ),
    "q in blocks, unequal intervals": Case(
        {
            "F": "effort",
            "effort": pd.DataFrame({"year": YEARS, "effort": NETS.sum(1)}),
            "q": "blocks:2001,2003",
            "year_lengths": LENGTHS,
        },
        Fishery(F=Q_BLOCKS * NETS.sum(1) / LENGTHS, length=LENGTHS),
        {"q": Q_BLOCKS, "M": [0.2]},
    ),
    "two gears": Case(
        {"F": "effort", "effort": gears()},
        Fishery(F=MIXED.sum(1), seasons=quarters(MIXED)),
        {"q": [0.004, 0.01], "M": [0.2]},
    ),
    "two gears in blocks": Case(
        {"F": "effort", "effort": gears(), "q": "blocks:2001,2003"},
        Fishery(
            F=(Q_BLOCKS[:, None] * NETS + 0.01 * TRAWLS).sum(1),
            seasons=quarters(Q_BLOCKS[:, None] * NETS + 0.01 * TRAWLS),
        ),
        {"q": [*Q_BLOCKS, *[0.01] * 4], "M": [0.2]},
    ),
    "known ratio of q": Case(
        {"F": "effort", "effort": gears(), "q_ratio": "net=1,trawl=2.5"},
        Fishery(F=MIXED.sum(1), seasons=quarters(MIXED)),
        {"q": [0.004], "M": [0.2]},
    ),
    "high rewards": Case(
        {"reporting": "year"},
        Fishery(kinds=REWARDS, reporting=[0.4, 0.3, 0.6, 0.5]),
        USUAL | {"reporting": [0.4, 0.3, 0.6, 0.5]},
    ),
    "planted tags": Case(
        {"reporting": "blocks:2001,2003"},
        Fishery(planted={0: 900, 3: 700}, reporting=[0.4, 0.4, 0.6, 0.6]),
        USUAL | {"reporting": [0.4, 0.4, 0.6, 0.6]},
    ),
    "port sampling": Case(
        {"reporting": "constant", "sampled_fraction": [0.1, 0.2, 0.1, 0.3], "retention": 0.9},
        Fishery(sampled=[0.1, 0.2, 0.1, 0.3], survives_tagging=0.9),
        USUAL | {"reporting": [0.4]},
    ),
    "all three, with retention": Case(
        {"reporting": "constant", "sampled_fraction": 0.15, "retention": "constant"},
        Fishery(kinds=REWARDS, sampled=0.15, planted={1: 500}, survives_tagging=0.8),
        USUAL | {"reporting": [0.4], "retention": [0.8]},
    ),
    "retention belongs to the cohort": Case(
        {"retention": [0.9, 0.7, 1.0, 0.8], "tagging_mortality": 0.1},
        Fishery(survives_tagging=0.9 * np.array([0.9, 0.7, 1.0, 0.8])),
        USUAL,
    ),
    "catch and release": Case(
        {"reporting_released": 0.25, "hooking_mortality": 0.1, "timing": "season:0.25,0.75"},
        Fishery(FA=FA, reporting_released=0.25, seasons=lambda *_: [(0.25, 0.75, 1)]),
        USUAL | {"FA": FA},
    ),
    "incomplete mixing": Case(
        {"F_first": "year", "FA": "constant", "FA_first": "constant"},
        Fishery(
            F=lambda fish, year: F[year] * (1.6 if year == fish.cohort else 1),
            FA=lambda fish, year: 0.2 if year == fish.cohort else 0.1,
        ),
        {"F": F[1:], "F_first": 1.6 * np.array(F), "FA": [0.1], "FA_first": [0.2], "M": [0.2]},
    ),
    "rates by age": Case(
        {"F": "~ age + year", "M": "age", "max_age": 4},
        Fishery(
            kinds=({"age": 3}, {"age": 4}),
            F=lambda fish, year: F[year] * {3: 0.5, 4: 1}[age(fish, year)],
            M=lambda fish, year: {3: 0.4, 4: 0.2}[age(fish, year)],
        ),
        {"F": [*np.multiply(F, 0.5), *F], "M": [0.4, 0.2]},
        fast=False,
    ),
    "chronic shedding": Case(
        {"shedding": 0.15, "timing": "end"},
        Fishery(shedding=0.15, seasons=lambda *_: [(1, 1, 1)]),
        USUAL,
    ),
    "groups and a yearly covariate": Case(
        {
            "F": "~ group + year",
            "M": "~ temperature",
            "covariates": pd.DataFrame({"year": YEARS, "temperature": TEMPERATURE}),
        },
        Fishery(
            kinds=({"group": "east"}, {"group": "west"}),
            F=lambda fish, year: F[year] * (2 if fish.group == "west" else 1),
            M=0.1 * np.exp(0.15 * TEMPERATURE),
        ),
        {"F": [*F, *np.multiply(F, 2)], "M": 0.1 * np.exp(0.15 * TEMPERATURE)},
    ),
    "a numeric column of the releases": Case(
        {"F": "~ size"},
        Fishery(
            kinds=({"size": 40}, {"size": 50}, {"size": 70}),
            F=lambda fish, year: 0.1 * np.exp(0.02 * fish.size),
        ),
        {"F": 0.1 * np.exp(0.02 * np.array([40, 50, 70])), "M": [0.2]},
    ),
    "years without releases": Case({}, Fishery(cohorts=(0, 2)), USUAL),
    "an unobserved year": Case({}, Fishery(unobserved=((0, 1), (1, 1)), F=F), USUAL),
    "an unobserved cell": Case({}, Fishery(unobserved=((0, 2),)), USUAL, fast=False),
}
# Each structure costs a compilation, so the default run fits the one that combines the most.
QUICK = ("all three, with retention",)
# For code that runs once, optimising costs more than it saves.
UNOPTIMISED = {"xla_backend_optimization_level": 0}


def model_of(case):
    return jt.Rates(**{"reporting": 0.4} | case.options)


@pytest.mark.parametrize("name", CASES)
def test_both_likelihoods_equal_that_of_single_fish(name):
    case = CASES[name]
    model, (table, expected) = model_of(case), case.fishery.simulate(500)
    (problem,) = build_problems(model, model.table(table))
    data = {name: np.asarray(value) for name, value in problem.data.items()}
    data |= {name: block.values for name, block in problem.counts.items()}
    p = {q.name: q.per_level(case.truth.get(q.name, q.fixed))[q.index] for q in problem.parameters}
    equations = problem.equations

    def likelihoods(p, arrays):
        plain = model.loglik({name: np.array(v) for name, v in case.truth.items()}, arrays)
        if (statistics := equations.summarise(p, data)) is None:
            return [plain]
        constants = sum(b.factorials(data[n]) for n, b in equations.expected(p, data).items())
        return [plain, equations.fast_loglik(p, statistics) + constants]

    with jax.enable_x64(True):
        found = np.array(jax.jit(likelihoods, compiler_options=UNOPTIMISED)(p, model.arrays(table)))
    np.testing.assert_allclose(found, [expected] * (1 + case.fast), rtol=1e-11)


@pytest.mark.parametrize(
    "name", [pytest.param(n, marks=() if n in QUICK else pytest.mark.slow) for n in CASES]
)
def test_known_parameters_are_recovered(name):
    case = CASES[name]
    table, at_truth = case.fishery.simulate(60_000, seed=1)
    fit = jt.fit(model_of(case), table)
    assert statistic(fit, "status") == "ok"
    assert 0 <= 2 * (statistic(fit, "loglik") - at_truth) < 10 + 3 * statistic(fit, "k")
    for parameter, truth in case.truth.items():
        estimate, se = values(fit, parameter), values(fit, parameter, "se")
        assert estimate.shape == np.shape(truth)
        assert (np.abs(estimate - truth) < 4 * se).all()
        assert (se < 0.3 * np.array(truth)).all()


@pytest.mark.slow
def test_survival_leaves_out_shedding_and_counts_hooking_deaths():
    options = {"shedding": 0.15, "hooking_mortality": 0.3, "year_lengths": LENGTHS}
    table, _ = Fishery(FA=FA, shedding=0.15, length=LENGTHS).simulate(5000)
    fit = jt.fit(jt.Rates(reporting=0.4, **options), table)
    F, FA_, M = (values(fit, name) for name in ("F", "FA", "M"))
    np.testing.assert_allclose(values(fit, "Z"), F + 0.3 * FA_ + M)
    np.testing.assert_allclose(values(fit, "S"), np.exp(-(F + 0.3 * FA_ + M) * LENGTHS))
    untagged = Fishery(F=F, M=M + 0.3 * FA_, length=LENGTHS, reporting=1.0)
    first_year = [untagged.chances(fish)[0, fish.cohort] for _, fish in untagged.fish()]
    np.testing.assert_allclose(values(fit, "u"), first_year)
