"""Measures against NumPy on the saved estimates, against the binomial, and across seeds."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxtag as jt
from jaxtag.studies.analyse.plan import plans_of
from jaxtag.studies.execute import pieces
from jaxtag.studies.execute.quantile_sketch import QuantileSketch, binned

SIMS = Path(__file__).parents[2] / "sims"


@pytest.fixture(scope="module")
def sparse(trout):
    study = trout(design={"high_reward_fraction": 0.01}, quantiles=[0.025, 0.1, 0.975])
    return jt.simulate(replace(study, intervals="wald"), replicates=2000, estimates=True)


def test_the_frames_have_their_promised_columns(trout):
    result = jt.simulate(trout(vary={"truth.M": [0.1, 0.2]}))
    first = ["scenario", "truth.M"]
    assert list(result.measures) == [
        *first, "parameter", "year", "measure", "value", "mcse", "replicates"
    ]  # fmt: skip
    assert list(result.outcomes) == [*first, "status", "count"]
    assert list(result.histograms) == [*first, "parameter", "year", "lower", "upper", "count"]
    assert list(result.frames()) == ["measures", "outcomes", "scenarios", "histograms"]
    assert " ".join(result.measures["measure"].unique()) == (
        "truth mean median q025 q975 min max bias relative_bias empirical_se model_se "
        "model_se_relative_error rmse cv coverage interval_width"
    )
    assert result.outcomes.groupby("scenario")["count"].sum().tolist() == [300, 300]
    assert (result.seed, result.replicates, result.study.level) == (1, 300, 0.95)
    assert "coverage" in repr(result) and "<table>" in result._repr_html_()
    with pytest.raises(jt.InputError, match="estimates=True"):
        _ = result.estimates


def test_each_measure_equals_its_definition(sparse):
    own = sparse.estimates[sparse.estimates["parameter"] == "M"]
    x, se, truth = own["estimate"].dropna(), own["se"].dropna(), 0.1575
    limits = own.dropna(subset=["lower", "upper"])
    assert len(se) < len(x) - 100 and (own["flag"] == "boundary").sum() == (x == 0).sum()
    model_se = np.sqrt(np.mean(se**2))
    expected = {
        "mean": (x.mean(), x),
        "median": (x.median(), x),
        "q025": (0.0, x),
        "q100": (np.quantile(x, 0.1), x),
        "q975": (np.quantile(x, 0.975), x),
        "min": (x.min(), x),
        "max": (x.max(), x),
        "bias": (x.mean() - truth, x),
        "relative_bias": (x.mean() / truth - 1, x),
        "empirical_se": (x.std(), x),
        "model_se": (model_se, se),
        "model_se_relative_error": (model_se / x.std() - 1, se),
        "rmse": (np.sqrt(np.mean((x - truth) ** 2)), x),
        "cv": (x.std() / x.mean(), x),
        "coverage": (((limits["lower"] <= truth) & (truth <= limits["upper"])).mean(), limits),
        "interval_width": ((limits["upper"] - limits["lower"]).mean(), limits),
    }
    found = sparse.measures[sparse.measures["parameter"] == "M"].set_index("measure")
    for name, (value, used) in expected.items():
        assert found.loc[name, "value"] == pytest.approx(value, rel=1e-9), name
        assert found.loc[name, "replicates"] == len(used), name
    assert found.loc["bias", "mcse"] == pytest.approx(x.std() / np.sqrt(len(x)))
    assert any("have no interval" in warning for warning in sparse.warnings())


def test_a_histogram_counts_the_estimates(sparse):
    x = sparse.estimates.query("parameter == 'M'")["estimate"].dropna()
    bins = sparse.histograms.query("parameter == 'M'")
    assert bins["count"].tolist() == np.histogram(x, [0, *bins["upper"]])[0].tolist()


def test_a_replayed_replicate_is_the_one_that_was_measured(sparse):
    for replicate in (1, 1234):
        saved = sparse.estimates[sparse.estimates["replicate"] == replicate]
        table = sparse.study.table(replicate)
        for fit in (sparse.study.replay(replicate), jt.fit(jt.Rates(), table, intervals="wald")):
            for column in ("estimate", "se", "lower", "upper"):
                np.testing.assert_allclose(fit.estimates[column][:5], saved[column], rtol=1e-7)
    assert "simulated" in fit.statistics["note"][0]


def test_a_share_has_the_binomial_distribution(pens, pick):
    measures = jt.simulate(pens(), replicates=20_000).measures.query("parameter != 'retention'")
    k = np.arange(1, 200)
    logit, se = np.log(k / (200 - k)), np.sqrt(200 / (k * (200 - k)))
    covered = np.abs(logit - np.log(0.3 / 0.7)) < stats.norm.ppf(0.975) * se
    exact = {"mean": 0.3, "empirical_se": np.sqrt(0.21 / 200)}
    exact["coverage"] = stats.binom.pmf(k, 200, 0.3) @ covered
    for name, value in exact.items():
        found = pick(measures, measure=name)
        assert abs(found["value"] - value) < 3.5 * found["mcse"], name


def test_failures_are_counted_and_left_out_by_parameter(pens, pick):
    """Where both fish die, retention is not identified, and the mortality of 1 still counts."""
    tests = {"kept": {"parameter": "retention", "null": 0.01, "method": "likelihood-ratio"}}
    result = jt.simulate(pens(held=2, mortality=0.5, tests=tests), estimates=True)
    lost = (result.estimates.query("parameter == 'tagging_mortality'")["estimate"] == 1).sum()
    assert 200 < lost == pick(result.outcomes, status="not_identified")["count"]
    means = result.measures.query("measure == 'mean'").set_index("parameter")["replicates"]
    assert means.to_dict() == {"tagging_mortality": 1000, "retention": 1000 - lost}
    kept = (result.estimates.query("parameter == 'retention'")["estimate"] > 0).sum()
    power = pick(result.measures, measure="power")
    assert (power["value"], power["replicates"]) == (kept / 1000, 1000)
    assert pick(result.measures, measure="untested")["value"] == lost / 1000
    assert any("no estimate of retention" in warning for warning in result.warnings())


def test_a_profile_interval_exists_on_a_bound(pens, pick):
    study = pens(held=20, mortality=0.05, parameters=["tagging_mortality"], replicates=400)
    wald, profile = (jt.simulate(replace(study, intervals=i)) for i in ("wald", "profile"))
    assert pick(wald.measures, measure="coverage")["replicates"] < 300
    coverage, k = pick(profile.measures, measure="coverage"), np.arange(21)
    deviance = 2 * (stats.binom.logpmf(k, 20, k / 20) - stats.binom.logpmf(k, 20, 0.05))
    exact = stats.binom.pmf(k, 20, 0.05) @ (deviance < stats.chi2.ppf(0.95, 1))
    assert coverage["replicates"] == 400
    assert abs(coverage["value"] - exact) < 3.5 * np.sqrt(exact * (1 - exact) / 400)
    plain = jt.simulate(replace(study, intervals="none"))
    assert "coverage" not in set(plain.measures["measure"])


def test_a_large_design_has_nominal_coverage_and_size(trout):
    tests = {
        "wald": {"parameter": "M", "null": 0.1575},
        "logit": {"parameter": "reporting", "null": 0.1948, "side": "greater"},
        "ratio": {"parameter": "F[2]", "null": 0.6121, "method": "likelihood-ratio"},
    }
    study = trout(design={"released": [100_000] * 3}, tests=tests, replicates=10_000)
    measures = jt.simulate(study).measures
    for name, nominal, rows in (("coverage", 0.95, 5), ("size", 0.05, 3)):
        own = measures[measures["measure"] == name]
        assert len(own) == rows and (abs(own["value"] - nominal) < 3.5 * own["mcse"]).all()


@pytest.mark.slow
def test_monte_carlo_errors_are_the_spread_across_seeds(trout):
    study = trout(
        design={"high_reward_fraction": 0.02},
        parameters=["M", "reporting"],
        tests={"low": {"parameter": "reporting", "null": 0.25}},
        vary={"seed": list(range(80))},
        replicates=1000,
    )
    measures = jt.simulate(study).measures.dropna(subset="mcse")
    groups = measures.groupby(["parameter", "measure"])
    ratio = groups["value"].std() / np.sqrt(groups["mcse"].apply(lambda e: np.mean(e**2)))
    # That quantile of M is nearly always the bound, and every replicate can be tested.
    ratio = ratio.drop([("M", "q025"), ("reporting", "untested")])
    assert len(ratio) == 26 and ratio.between(0.72, 1.3).all(), ratio
    assert ratio.mean() == pytest.approx(1, abs=0.1)


def test_binned_quantiles_are_far_finer_than_their_monte_carlo_error(trout, monkeypatch):
    study = trout(design={"high_reward_fraction": 0.01}, replicates=30_000)
    exact = jt.simulate(study)
    monkeypatch.setattr(pieces, "EXACT_REPLICATES", 1)
    rough = jt.simulate(study)
    gap = (exact.measures["value"] - rough.measures["value"]).abs()
    assert gap.max() > 0 and (gap <= 0.5 * exact.measures["mcse"].fillna(0)).all()
    assert rough.histograms["count"].sum() == exact.histograms["count"].sum()


def test_bins_keep_signs_infinities_and_ties_at_the_ends():
    x = np.concatenate([np.full(500, -3.0), np.linspace(-2, 5, 9000), np.full(500, np.inf)])
    distribution = QuantileSketch(np.array([1.0]))
    for part in np.split(np.random.default_rng(0).permutation([*x, *[np.nan] * 4]), 4):
        distribution.add_bins(*binned(part[None], distribution.centres))
    ((ranks, values),) = distribution.curves(np.array([[-3.0], [np.inf], [500], [500]]))
    at = [0, 499, 600, 2000, 4357, 9000, 9500, 9999]
    np.testing.assert_allclose(np.interp(at, ranks, values), x[at], atol=1e-3)


@pytest.mark.parametrize(
    ("fraction", "M", "reporting"),
    [
        (0.01, (-0.001, 0.214, 0.423), (0.147, 0.200, 0.311)),
        (0.02, (0.056, 0.207, 0.354), (0.160, 0.198, 0.261)),
        (0.05, (0.085, 0.194, 0.303), (0.171, 0.196, 0.232)),
        (0.10, (0.095, 0.186, 0.279), (0.178, 0.197, 0.220)),
    ],
)
def test_the_papers_simulation_gives_the_recomputed_quantiles(fraction, M, reporting, pick):
    """The targets come from separate SciPy code, on 20,000 replicates of their own."""
    study = jt.Study.load(SIMS / "paper-high-reward.toml")
    measures = jt.simulate(
        replace(study, vary={"design.high_reward_fraction": [fraction]})
    ).measures
    for parameter, targets in (("M", M), ("reporting", reporting)):
        for name, target in zip(("q025", "median", "q975"), targets, strict=True):
            found = pick(measures, parameter=parameter, measure=name)
            assert abs(found["value"] - target) < 3 * np.sqrt(2) * found["mcse"] + 0.0005


@pytest.mark.slow
def test_a_test_over_several_data_sets_pools_c_hat_by_degrees_of_freedom():
    """The stocks' degrees of freedom differ, so a plain mean would differ."""
    design = pd.concat(
        jt.Rates().design_table(released=[400] * years).assign(stock=stock)
        for stock, years in (("short", 3), ("long", 6))
    )
    study = jt.Study(
        model=jt.Rates(reporting=0.5),
        design=design,
        truth={"F": 0.3, "M": 0.2, "dispersion": 3},
        tests={"constant": {"null": {"F": "constant"}, "alpha": 0.5}},
        by="stock",
        c_hat="pearson",
        intervals="wald",
    )
    job = plans_of(study._expand())[0].job
    fits = job.models[0].analysis.fit(job.generator.draw(0, 1))
    full = study.replay(1).statistics
    null = jt.fit(jt.Rates(F="constant", reporting=0.5), study.table(1), by="stock").statistics
    pearson = study.replay(1).goodness
    c_hat = pearson["chi_square"].sum() / pearson["df"].sum()
    assert c_hat > 1 and abs(c_hat / full["c_hat"].mean() - 1) > 0.01
    expected = 2 * (full["loglik"].sum() - null["loglik"].sum()) / c_hat
    assert job.models[0].tests[0].statistic(fits)[0] == pytest.approx(expected)
