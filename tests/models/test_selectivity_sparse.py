"""Smooth curves on returns too few to show their shape."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit
from scipy.stats import binom

import jaxtag as jt

LENGTHS = np.arange(40.0, 95, 5)
CURVES = {
    "logistic": lambda place, width: expit(np.log(9) * (LENGTHS - place) / width),
    "dome": lambda place, width: np.exp(-0.5 * ((LENGTHS - place) / width) ** 2),
}


def table(returns, released=40):
    returns = np.atleast_2d(returns)
    sets, lengths = np.meshgrid(range(len(returns)), LENGTHS, indexing="ij")
    columns = {"set": sets, "length": lengths, "returns": returns}
    return pd.DataFrame({name: own.ravel() for name, own in columns.items()}).assign(
        released=released
    )


@pytest.mark.parametrize(
    ("curve", "returns"), [("logistic", [0, 0, 0, *[4] * 8]), ("dome", [0, 0, 0, 5, *[0] * 7])]
)
@pytest.mark.slow
def test_a_knife_edge_has_no_width_to_report(curve, returns):
    fit = jt.fit(jt.Selectivity(curve=curve), table(returns), by="set")
    assert fit.statistics["status"].item() in ("not_identified", "boundary")
    assert np.isnan(fit.estimates["se"].iloc[1])
    assert "fixed" not in set(fit.estimates["flag"])
    saturated = binom.logpmf(returns, 40, np.divide(returns, 40)).sum()
    assert fit.statistics["loglik"].item() == pytest.approx(saturated, abs=1e-6)


@pytest.mark.parametrize("curve", CURVES)
def test_no_point_of_a_grid_betters_a_fit_and_no_vast_error_is_ok(curve):
    rng = np.random.default_rng(6)
    truths = [CURVES[curve](place, 12) for place in (57, 20)]
    returns = np.concatenate([rng.binomial(40, 0.1 * truth + 1e-3, (100, 11)) for truth in truths])
    fit = jt.fit(jt.Selectivity(curve=curve), table(returns), by="set", intervals="wald")
    places, widths = np.meshgrid(np.arange(38, 92, 0.7), np.geomspace(0.3, 80, 25))
    shapes = CURVES[curve](places.reshape(-1, 1), widths.reshape(-1, 1))
    for counts, loglik in zip(returns, fit.statistics["loglik"], strict=True):
        f = np.minimum(counts.sum() / (40 * shapes.sum(axis=1, keepdims=True)), 1)
        assert not binom.logpmf(counts, 40, f * shapes).sum(axis=1).max() > loglik + 0.02
    assert (fit.statistics["status"] == "not_converged").mean() < 0.02
    assert fit.estimates["se"].max() < 1e5


def test_a_domes_interval_stays_narrow_at_its_peak():
    returns = np.round(200 * CURVES["dome"](65.3, 12))
    found = jt.fit(jt.Selectivity(curve="dome"), table(returns, 2000), by="set").estimates
    top = found[found["length"] == 65].iloc[0]
    assert 0.99 < top["lower"] < top["estimate"] < top["upper"] == 1


def test_a_slope_of_exactly_nothing_is_still_an_estimate():
    fit = jt.fit(jt.Selectivity(curve="trend"), table([4] * 11), by="set")
    slope = fit.estimates.iloc[0]
    # A binomial log-linear slope, at p = 0.1 in every class.
    se = (40 * 0.1 / 0.9 * np.sum((LENGTHS - LENGTHS.mean()) ** 2)) ** -0.5
    assert [slope["estimate"], slope["se"]] == pytest.approx([0, se], abs=1e-9)
