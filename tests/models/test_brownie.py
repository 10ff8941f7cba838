"""Brownie and Seber models, against their closed forms."""

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxtag as jt
from jaxtag.models.brownie.fast import FastBrownieEquations
from tests.models.fishery import Fishery
from tests.models.oracles import matrix, rows, statistic, values


def totals(table):
    """Releases N, row totals R, column totals C and block totals T (Brownie and others 1985)."""
    N, returns = matrix(table)
    returns = np.nan_to_num(returns)
    T = np.array([returns[: i + 1, i:].sum() for i in range(returns.shape[1])])
    return N, returns.sum(1), returns.sum(0), T


def model_1(table):
    N, R, C, T = totals(table)
    k = len(N)
    f = R / N * C[:k] / T[:k]
    S = (R / N * (1 - C[:k] / T[:k]))[:-1] / (R / N)[1:]
    f_se = f * np.sqrt(1 / R - 1 / N + 1 / C[:k] - 1 / T[:k])
    shares = 1 / R - 1 / N
    S_se = S * np.sqrt(shares[:-1] + shares[1:] + 1 / (T - C)[: k - 1] - 1 / T[: k - 1])
    return {"S": (S, S_se), "f": (f, f_se), "Sf": (R[-1] / N[-1] * C[k:] / T[k - 1], None)}


def assert_model_1(fit, table):
    for name, (estimate, se) in model_1(table).items():
        assert_allclose(values(fit, name), estimate, rtol=1e-7)
        if se is not None:
            assert_allclose(values(fit, name, "se"), se, rtol=1e-6)


@pytest.fixture(scope="module")
def trout():
    return jt.example("lake-trout")


@pytest.fixture(scope="module")
def mallards(peer_data):
    return pd.read_csv(peer_data / "mallard" / "recoveries.csv")


def test_year_specific_rates_equal_their_closed_form(trout):
    table = trout.iloc[:4, :6]
    fit = jt.fit(jt.Brownie(), table)
    assert (statistic(fit, "status"), statistic(fit, "k")) == ("ok", 7)
    assert_model_1(fit, table)
    assert_allclose(values(fit, "Z"), -np.log(values(fit, "S")))


def test_a_cohort_that_all_came_back_is_named_and_spares_its_neighbours(trout):
    table = trout.iloc[:4, :6]
    spent = table.assign(released=[np.nansum(table.iloc[0, 2:]), *table["released"][1:]])
    both = pd.concat([table.assign(lake="a"), spent.assign(lake="b")])
    found = jt.fit(jt.Brownie(), both, by="lake", intervals="wald").statistics
    assert found["status"].tolist() == ["ok", "boundary"]
    assert found["note"][0] == "" and "Every tag of cohort 1960 came back" in found["note"][1]


def test_late_years_report_products(trout):
    fit = jt.fit(jt.Brownie(), trout.iloc[:3, :7])
    assert (statistic(fit, "status"), statistic(fit, "k")) == ("ok", 7)
    assert values(fit, "Sf", "year").tolist() == [1963, 1964]
    assert_model_1(fit, trout.iloc[:3, :7])
    closed = {name: estimate for name, (estimate, _) in model_1(trout.iloc[:3, :7]).items()}
    with jax.enable_x64(True):
        loglik = jax.jit(jt.Brownie.loglik)(closed, jt.Brownie().arrays(trout.iloc[:3, :7]))
    assert float(loglik) == pytest.approx(statistic(fit, "loglik"), rel=1e-12)


@pytest.mark.slow
def test_groups_with_their_own_last_release(trout):
    early, late = trout.iloc[:3, :7], trout.iloc[:4, :7]
    table = pd.concat([early.assign(group="early"), late.assign(group="late")])
    fit = jt.fit(jt.Brownie(S="~ group * year", f="~ group * year"), table)
    assert statistic(fit, "status") == "ok"
    assert_model_1(fit.estimates.query("group == 'early'"), early)
    assert_model_1(fit.estimates.query("group == 'late'"), late)


@pytest.mark.slow
def test_a_single_year_gives_the_share_recovered(trout):
    fit = jt.fit(jt.Brownie(), trout.iloc[:1, :3])
    assert fit.estimates["parameter"].tolist() == ["f"]
    assert values(fit, "f") == pytest.approx(72 / 1048)


@pytest.mark.slow
def test_sebers_form_is_the_same_model(trout):
    table = trout.iloc[:4, :6]
    fit, closed = jt.fit(jt.Brownie(r="year"), table), model_1(table)
    S, f = closed["S"][0], closed["f"][0]
    assert (statistic(fit, "status"), statistic(fit, "k")) == ("not_identified", 7)
    assert_allclose(values(fit, "S"), [*S, np.nan], rtol=1e-6)
    assert_allclose(values(fit, "r"), [*f[:-1] / (1 - S), np.nan], rtol=1e-6)
    assert_allclose(rows(fit, "f")[["estimate", "se"]].T, closed["f"], rtol=1e-5)


@pytest.mark.slow
def test_sebers_constant_reporting_is_recovered():
    Z = np.array([0.3, 0.9, 0.5, 0.7])
    table, at_truth = Fishery(F=Z, M=0.0, reporting=0.25).simulate(50_000)
    fit = jt.fit(jt.Brownie(r="constant"), table)
    assert 0 < statistic(fit, "loglik") - at_truth < 10
    for name, truth in (("S", np.exp(-Z)), ("r", 0.25), ("f", 0.25 * (1 - np.exp(-Z)))):
        assert (np.abs(values(fit, name) - truth) < 4 * values(fit, name, "se")).all()


@pytest.mark.slow
def test_first_year_recovery_can_differ():
    def reporting(fish, year):
        return 0.5 if year == fish.cohort else 0.3

    table, _ = Fishery(F=0.5, M=0.0, reporting=reporting).simulate(50_000)
    fit = jt.fit(jt.Brownie(S="constant", f="newly_tagged"), table)
    assert values(fit, "f", "newly_tagged").tolist() == ["no", "yes"]
    truth = (1 - np.exp(-0.5)) * np.array([0.3, 0.5])
    assert (np.abs(values(fit, "f") - truth) < 4 * values(fit, "f", "se")).all()


@pytest.mark.slow
def test_adult_mallards_match_fishmethods_and_the_closed_form(mallards):
    adults = mallards[mallards["group"] == "Adult"]
    fit = jt.fit(jt.Brownie(S="constant", f="constant"), adults)
    assert_allclose(rows(fit, "S")[["estimate", "se"]], [[0.634458, 0.014639]], atol=2e-5)
    assert values(fit, "f") == pytest.approx(0.069839, abs=1e-5)
    assert statistic(fit, "loglik") == pytest.approx(-4329.11929, abs=1e-4)
    assert_model_1(jt.fit(jt.Brownie(), adults), adults)


@pytest.mark.slow
def test_young_and_adults_equal_the_closed_form_of_model_H1(mallards):
    fit = jt.fit(jt.Brownie(S="~ age * year", f="~ age * year"), mallards)
    (N, adult), (M, young) = (matrix(table) for _, table in mallards.groupby("group"))
    direct, later = np.diag(young), np.triu(np.nan_to_num(young), 1)
    adult = np.nan_to_num(adult)
    R, C = adult.sum(1), (adult + later).sum(0)
    T = np.array([adult[: i + 1, i:].sum() + later[:i, i:].sum() for i in range(9)])
    expected = {
        ("f", "adult"): R / N * C / T,
        ("S", "adult"): (R / N * (1 - C / T))[:-1] / (R / N)[1:],
        ("f", "young"): direct / M,
        ("S", "young"): (later.sum(1) / M)[:-1] / (R / N)[1:],
    }
    assert (statistic(fit, "status"), statistic(fit, "k")) == ("ok", 34)
    for (name, age), closed in expected.items():
        assert_allclose(values(fit.estimates.query(f"age == '{age}'"), name), closed, rtol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("structure", [{}, {"S": "constant"}, {"f": "newly_tagged"}])
def test_restarts_would_gain_nothing_where_the_likelihood_is_log_concave(
    trout, structure, monkeypatch
):
    model, table = jt.Brownie(**structure), trout.iloc[:4, :7].copy()
    table.iloc[:, 1:] = table.iloc[:, 1:] // 12
    drawn = jt.fit(model, table).simulate(2000)
    once = jt.fit(model, drawn, intervals="wald").statistics
    monkeypatch.setattr(FastBrownieEquations, "log_concave", ())
    restarted = jt.fit(model, drawn, intervals="wald").statistics
    assert (once["status"] == "boundary").sum() > 20
    assert_allclose(once["loglik"], restarted["loglik"], atol=1e-6)
