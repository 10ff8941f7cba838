"""Studies of every kind of model, of a user's own, and of several at once."""

import json
from dataclasses import replace
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jaxtag as jt
from jaxtag.models.registry import KINDS
from jaxtag.studies.analyse.plan import plans_of
from jaxtag.studies.execute.checkpoint import Checkpoint
from jaxtag.studies.simulate import _as_begun

SIMS = Path(__file__).parents[2] / "sims"
MOVES = [{"from": "north", "to": "south"}, {"from": "south", "to": "north"}]
STUDIES = {
    "single-release": ({}, {"released": 5000}, {"F": 0.5, "theta": 0.4}),
    "rates": (
        {},
        {"released": [9000] * 3, "high_reward": 900},
        {"F": 0.3, "M": 0.2, "reporting": 0.3},
    ),
    "brownie": ({}, {"released": [5000] * 3, "years": 4}, {"S": 0.6, "f": 0.1}),
    "selectivity": (
        {},
        {"length": [40, 50, 60], "released": 2000, "experiments": 2},
        {"selectivity": [0.3, 1, 0.6], "f": 0.2},
    ),
    "reporting": (
        {},
        {"released": [4000, 4000], "high_reward": 2000},
        {"reporting": 0.6, "f": 0.2},
    ),
    "tag-loss": ({}, {"time": [0.1, 1, 2], "returns": 2000}, {"retention": 0.9, "shedding": 0.3}),
    "holding": ({}, {"held": 2000}, {"tagging_mortality": 0.2, "retention": 0.9}),
    "exploitation": (
        {"holding": pd.DataFrame({"held": [2000], "died": [0]})},
        {"released": [4000, 4000], "high_reward": 2000, "days_at_liberty": 100},
        {"u": [0.2, 0.3], "reporting": 0.6, "tagging_mortality": 0.1},
    ),
    "stock-size": (
        {"catch": "example:placentia-catch", "reporting": 0.7},
        {"released": [9000, 9000]},
        {"N0": 2.5e7},
    ),
    "migration": (
        {"moves": MOVES, "reporting": 0.7, "seasons": 1, "u": "region"},
        {"regions": ["north", "south"], "released": 5000, "cohorts": 2, "years": 3},
        {"u": [0.2, 0.1], "movement": 0.2},
    ),
}
TAGS = {
    "single-release": 5000,
    "rates": 29_700,
    "brownie": 15_000,
    "selectivity": 12_000,
    "reporting": 12_000,
    "tag-loss": 6000,
    "holding": 2000,
    "exploitation": 12_000,
    "stock-size": 18_000,
    "migration": 20_000,
}
HERE = Path(__file__).parent
PINNED = json.loads((HERE / "pinned/identities.json").read_text())
QUICK = ("single-release", "rates", "holding")


class Decline(jt.Equations):
    def expected(self, p, data):
        return {"returns": jt.Poisson(p["first"] * jnp.exp(-p["Z"] * data["time"]))}


class ReturnCurve(jt.Model):
    schema = jt.Schema([jt.Column("time"), jt.Column("returns", "count")])

    def problem(self, rows):
        return jt.Problem(
            Decline(),
            parameters=[jt.Parameter("first", start=50), jt.Parameter("Z")],
            data={"time": rows["time"]},
            counts={"returns": rows.counts("returns", keys=["time"])},
        )


def identity_of(study):
    """What a folder knows a study's first scenario by: its fingerprint, and its pieces' rows."""
    study = _as_begun(study, HERE / "format-1/run")  # as if resuming a folder of release 1.0.0
    folder = Checkpoint.open(Path("absent"), plans_of(study._expand()[:1]), [1])
    return f"{folder.fingerprints[0][:16]} {folder.contents[0][:16]}"


def kind_of_study(kind, **settings):
    options, design, truth = STUDIES[kind]
    return jt.Study(model={"kind": kind, **options}, design=design, truth=truth, **settings)


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=[pytest.mark.slow] * (name not in QUICK)) for name in PINNED]
)
def test_a_study_keeps_its_identity(name):
    """Never change the stored values: a release that needs to would strand users' folders."""
    study = kind_of_study(name) if name in STUDIES else jt.Study.load(HERE / "pinned" / name)
    assert identity_of(study) == PINNED[name]


def test_every_kind_has_a_study_here():
    assert set(STUDIES) == set(KINDS) <= set(PINNED)


@pytest.mark.parametrize(
    "kind", [pytest.param(kind, marks=[pytest.mark.slow] * (kind not in QUICK)) for kind in STUDIES]
)
def test_each_kind_recovers_its_truth_and_replays(kind):
    study, truth = kind_of_study(kind, replicates=600), STUDIES[kind][2]
    result = jt.simulate(study, estimates=True)
    found = dict(iter(result.measures.groupby("measure")))
    assert found["truth"]["value"].notna().all()
    for name in set(truth) & set(found["truth"]["parameter"]):
        stated = found["truth"].query("parameter == @name")["value"]
        np.testing.assert_allclose(stated, np.resize(truth[name], len(stated)), rtol=1e-9)
    assert (found["relative_bias"]["value"].abs() < 0.04).all()
    assert found["coverage"]["value"].dropna().between(0.915, 0.985).all()
    assert result.scenarios[["tags", "high_reward_tags"]].to_numpy().sum() == TAGS[kind]
    approximate = jt.design(study).approximation["se"].fillna(0)
    np.testing.assert_allclose(approximate, found["empirical_se"]["value"], rtol=0.12)

    saved, again = result.estimates.query("replicate == 7"), study.replay(7).estimates
    both = saved.merge(again, on=list(saved.columns[1 : saved.columns.get_loc("replicate")]))
    assert len(both) == len(saved)
    for column in ("estimate", "se", "upper"):
        np.testing.assert_allclose(both[f"{column}_x"], both[f"{column}_y"], rtol=1e-6)


def test_a_users_model_gets_its_information_and_its_data_sets(pick):
    table = pd.DataFrame({"site": ["a", "a", "b", "b"], "time": [0, 2, 0, 1], "returns": 0})
    truth = {"first": 400, "Z": [0.5, 1.0]}
    study = jt.Study(model=ReturnCurve(), design=table, truth=truth, by="site")
    result, approximation = jt.simulate(study), jt.design(study).approximation
    for site, time in (("a", 2), ("b", 1)):
        se = np.sqrt((1 + np.e) / 400) / time
        assert pick(approximation, site=site, parameter="Z")["se"] == pytest.approx(se, rel=1e-6)
        spread = pick(result.measures, site=site, parameter="Z", measure="empirical_se")
        assert abs(spread["value"] - se) < 3.5 * spread["mcse"]
    assert pick(result.outcomes, status="ok")["count"] == 2000
    with pytest.raises(jt.InputError, match=r"design\.table"):
        jt.simulate(replace(study, design={"released": 5}))


def test_classes_that_differ_from_the_truths_are_refused():
    _, design, truth = STUDIES["selectivity"]
    study = jt.Study(
        model=jt.Selectivity(), models={"wide": {"width": 20}}, design=design, truth=truth
    )
    with pytest.raises(jt.InputError, match="same classes"):
        jt.simulate(study)


def test_an_infinite_estimate_spoils_the_mean_and_not_the_median(pick):
    truth = {"F": 2.5, "theta": 0.4}
    result = jt.simulate(jt.Study(model=jt.SingleRelease(), design={"released": 40}, truth=truth))
    value = result.measures.query("parameter == 'F'").set_index("measure")["value"]
    assert value["mean"] == value["q975"] == value["empirical_se"] == np.inf
    assert 1.5 < value["median"] < 4
    assert any("infinite" in warning for warning in result.warnings())
    assert result.histograms.query("parameter == 'F'")["count"].sum() == 1000


def test_several_models_are_fitted_to_the_same_draws(pick):
    models = {"right": {}, "wrong": {"M": 0.4}}
    design, truth = {"released": 5000}, {"F": 0.5, "theta": 0.4, "M": 0.2}
    study = jt.Study(model=jt.SingleRelease(), models=models, design=design, truth=truth)
    result = jt.simulate(study, replicates=200, estimates=True)
    F = result.estimates.query("parameter == 'F'").pivot(index="replicate", columns="model")
    assert F["estimate"].corr().iloc[0, 1] > 0.999
    assert pick(result.measures, model="wrong", parameter="F", measure="bias")["value"] < -0.15
    refit = study.replay(3, model="wrong").estimates
    assert pick(refit, parameter="F")["estimate"] == pytest.approx(F["estimate"]["wrong"][3])

    unmoored = replace(study, models=None, truth={"F": 0.5, "theta": 0.4})
    varied = replace(unmoored, vary={"model.M": [0.1, 0.3]})
    assert "Set truth.M" in jt.design(varied).warnings()[0]


def test_tests_of_a_contrast_agree_with_fits_and_with_the_approximation(pens, pick):
    table = pd.DataFrame({"gear": ["hook", "trap"], "held": 300, "died": 0})
    contrast = "tagging_mortality[hook] - tagging_mortality[trap]"
    tests = {
        "wald": {"parameter": contrast, "null": 0, "side": "greater", "alpha": 0.025},
        "profile": {"parameter": contrast, "null": 0, "method": "likelihood-ratio"},
        "models": {"null": {"tagging_mortality": "constant"}},
    }
    vary = {"truth.tagging_mortality": [0.3, [0.38, 0.3]]}
    study = pens(design={"table": table}, truth={}, tests=tests, vary=vary, replicates=3000)
    result, approximation = jt.simulate(study, estimates=True), jt.design(study).approximation
    measures = result.measures
    assert set(measures.query("measure == 'size'")["scenario"]) == {1}
    assert pick(measures, scenario=2, parameter=contrast, measure="truth")[
        "value"
    ] == pytest.approx(0.08)

    own = result.estimates.query("scenario == 2 and parameter == 'tagging_mortality'")
    p = own.pivot(index="replicate", columns="gear", values="estimate").to_numpy()
    pooled = p.mean(axis=1, keepdims=True)
    G = 600 * np.sum(p * np.log(p / pooled) + (1 - p) * np.log((1 - p) / (1 - pooled)), axis=1)
    z = (p[:, 0] - p[:, 1]) / np.sqrt(np.sum(p * (1 - p), axis=1) / 300)
    by_hand = {"wald": np.mean(z > 1.959964), "models": np.mean(G > 3.841459)}
    for name in tests:
        power = pick(measures, scenario=2, test=name, measure="power")
        assert power["value"] == pytest.approx(by_hand.get(name, by_hand["models"]))
        approximate = pick(approximation, scenario=2, test=name)["power"]
        assert abs(approximate - power["value"]) < 3.5 * power["mcse"]
        alpha = tests[name].get("alpha", 0.05)
        assert pick(approximation, scenario=1, test=name)["power"] == pytest.approx(alpha, abs=1e-4)


@pytest.mark.slow
def test_c_hat_restores_coverage_under_overdispersion(trout):
    design, truth = {"released": [5000] * 6}, {"F": 0.3, "dispersion": 3}
    study = trout(design=design, truth=truth, parameters=["M"], vary={"c_hat": [1, 3, "pearson"]})
    measures = jt.simulate(study, replicates=3000).measures
    coverage = measures.query("measure == 'coverage'")["value"]
    np.testing.assert_allclose(coverage, [0.742, 0.95, 0.942], atol=0.025)


@pytest.mark.slow
def test_a_model_of_another_kind_gets_the_truth_that_it_implies(pick):
    study = jt.Study(
        model=jt.Brownie(S="constant", f="constant"),
        design={"released": [2000] * 3},
        truth={"kind": "rates", "F": 0.3, "M": 0.2, "reporting": 0.5},
    )
    truths = jt.simulate(study, replicates=10).measures.query("measure == 'truth'")
    assert pick(truths, parameter="S")["value"] == pytest.approx(np.exp(-0.5))
    assert pick(truths, parameter="f")["value"] == pytest.approx(0.3 * (1 - np.exp(-0.5)))


@pytest.mark.slow
def test_a_parameter_without_one_true_value_has_no_bias(trout, pick):
    result = jt.simulate(trout(model={"F": "constant"}, derive={"mean_F": "mean(F)"}))
    assert np.isnan(pick(result.measures, parameter="F", measure="bias")["value"])
    truth = pick(result.measures, parameter="mean_F", measure="truth")["value"]
    assert truth == pytest.approx(np.mean([0.5119, 0.6121, 0.3504]))
    assert any("no single value for F" in warning for warning in result.warnings())


@pytest.mark.slow
@pytest.mark.parametrize("file", sorted(SIMS.glob("*.toml")), ids=lambda file: file.stem)
def test_each_study_in_sims_runs(file):
    study = jt.Study.load(file)
    result = jt.design(study).simulation if study.search else jt.simulate(study, replicates=20)
    assert result.measures.query("measure == 'median'")["value"].notna().all()
