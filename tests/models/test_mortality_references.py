"""The benchmarks' NumPy likelihoods and jaxtag find the same estimates, errors and maxima."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxtag as jt
from benchmarks.reference import brownie, optimise, rates, single_release
from tests.models.fishery import Fishery


def assert_agree(likelihood, estimates, loglik, names):
    """`names` are the parameters in the reference's order. A block of years counts once."""
    ours = estimates[estimates["parameter"].isin(names)].drop_duplicates(["parameter", "estimate"])
    x, se = ours["estimate"].to_numpy(), ours["se"].to_numpy()
    assert likelihood.loglik(x) == pytest.approx(loglik, rel=1e-12)
    found = optimise.fit(likelihood)
    assert -1e-9 < loglik - found.loglik < 1e-4
    assert (np.abs(found.x - x) < 0.01 * se).all()
    assert_allclose(found.se, se, rtol=0.01)


def assert_fit_agrees(likelihood, model, table, names):
    fit = jt.fit(model, table)
    assert_agree(likelihood, fit.estimates, fit.statistics["loglik"].item(), names)


def test_single_release():
    cod = jt.example("cod")
    fit = jt.fit(jt.SingleRelease(), cod)
    # Two tag types, one, year 0 left out, and years cut short by the moratorium.
    regular = fit.statistics.query("experiment in ['5401', '6410', '8211', '8904']")
    assert len(regular) == 4
    for name, loglik in zip(regular["experiment"], regular["loglik"], strict=True):
        likelihood = single_release.likelihood(cod[cod["experiment"] == name])
        estimates = fit.estimates[fit.estimates["experiment"] == name]
        assert_agree(likelihood, estimates, loglik, ["theta", "u"])


def test_rates_with_known_reporting():
    table = jt.example("lake-trout-3-years")
    assert_fit_agrees(rates.likelihood(table, 0.18), jt.Rates(reporting=0.18), table, ["F", "M"])


@pytest.mark.slow
def test_rates_with_high_rewards():
    table, _ = Fishery(kinds=({"reward": "standard"}, {"reward": "high"})).simulate(1000)
    assert_fit_agrees(rates.likelihood(table), jt.Rates(), table, ["F", "M", "reporting"])


def test_rates_over_ten_years():
    table = jt.example("lake-trout")
    found = optimise.fit(rates.likelihood(table))
    assert found.loglik == pytest.approx(-3725.34987, abs=1e-4)
    assert_allclose([found.x[-2:], found.se[-2:]], [[0.1575, 0.1948], [0.1459, 0.0635]], atol=1e-3)


@pytest.mark.slow
def test_striped_bass(peer_data):
    table = pd.concat(
        pd.read_csv(peer_data / "striped-bass" / f"{fate}.csv").assign(fate=fate)
        for fate in ("harvested", "released")
    )
    model = jt.Rates(reporting=0.43, hooking_mortality=0.09, M="blocks:1991,2000")
    assert_fit_agrees(rates.catch_and_release(table), model, table, ["F", "FA", "M"])


def test_brownie():
    table = jt.example("lake-trout").iloc[:4, :6]
    assert_fit_agrees(brownie.likelihood(table), jt.Brownie(), table, ["S", "f"])
