"""Random effects in the built-in models: against TMB's values, and in their block structure."""

import json

import numpy as np
import pandas as pd
import pytest

import jaxtag as jt
from jaxtag.engine.batch import stack
from jaxtag.models.base import build_problems
from jaxtag.models.single_release.equations import SingleReleaseEquations

pytestmark = pytest.mark.slow
YEARS, PAIRED = "~ (1 | year)", "~ (1 | p | year)"
BASS = {"M": "blocks:1991,2000", "reporting": 0.43, "reporting_released": 0.43}
MODELS = {
    "mallard_f_random": jt.Brownie(S="~ 1", f=YEARS),
    "mallard_S_f_random": jt.Brownie(S=YEARS, f=YEARS),
    "mallard_S_random_f_year": jt.Brownie(S=YEARS, f="year"),
    "midcontinent_S_f_random": jt.Brownie(S=YEARS, f=YEARS),
    "midcontinent_S_f_correlated": jt.Brownie(S=PAIRED, f=PAIRED),
    "midcontinent_S_random_f_year": jt.Brownie(S=YEARS, f="year"),
    "bass_F_random": jt.Rates(F=YEARS, FA="year", **BASS),
    "bass_F_FA_random": jt.Rates(F=YEARS, FA=YEARS, **BASS),
    "bass_F_walk_FA_random": jt.Rates(F="~ walk(year)", FA=YEARS, **BASS),
}
FILES = {
    "mallard": "mallard-adults",
    "midcontinent": "midcontinent-mallard",
    "bass": "striped-bass",
}


@pytest.mark.parametrize("name", MODELS)
def test_random_years_agree_with_tmb(peer_data, name):
    folder = peer_data / "random-years"
    fit = jt.fit(MODELS[name], folder / f"{FILES[name.partition('_')[0]]}.csv", intervals="wald")
    wanted = pd.read_csv(folder / "expected.csv").query("model == @name").set_index("parameter")
    assert fit.statistics["loglik"].item() == pytest.approx(wanted.estimate["loglik"], abs=1e-3)
    assert fit.statistics["k"].item() == wanted.estimate["k"]
    for row in wanted.drop(["loglik", "k", "loglik_importance_sampled"]).itertuples():
        if row.Index.startswith("mean_"):
            own = fit.coefficients[fit.coefficients["parameter"] == row.Index.split("_")[2]]
        else:
            own = fit.estimates
            own = own[own["parameter"] == row.Index.replace("correlation", "cor_S_f")]
            own = own if np.isnan(row.year) else own[own["year"] == row.year]
        assert own["estimate"].item() == pytest.approx(row.estimate, abs=1e-3), row
        assert own["se"].item() == pytest.approx(row.se, rel=0.02), row


POOLED = "~ blocks(year, 1954, 1978) + (1 | experiment)"


def test_experiments_in_blocks_give_what_one_dense_block_does(monkeypatch):
    cod = jt.example("cod")
    some = cod[cod["experiment"].isin(cod["experiment"].unique()[::9])]
    model = jt.SingleRelease(theta=POOLED, F=POOLED)
    first = some["experiment"].iloc[0]
    options = {"intervals": "wald", "derive": {"ratio": f"F[1954, {first}] / mean(F)"}}
    fits = [jt.fit(model, some, **options), jt.fit(model, some, intervals="wald")]
    monkeypatch.setattr(SingleReleaseEquations, "separable", False)
    dense = jt.fit(model, some, **options)
    assert [f._fitted[0].batch.layout.effects.width for f in (*fits, dense)] == [2, 2, 28]
    for fit in fits:
        assert fit.statistics["loglik"].item() == pytest.approx(dense.statistics["loglik"].item())
        wanted = dense.estimates[dense.estimates["parameter"].isin(fit.estimates["parameter"])]
        numbers = ["estimate", "se"]
        np.testing.assert_allclose(fit.estimates[numbers], wanted[numbers], rtol=1e-5)


def test_experiments_that_share_an_effect_are_in_one_block():
    model = jt.SingleRelease(theta="~ (1 | area)", F="~ (1 | experiment)")
    cod = jt.example("cod")
    effects = stack(build_problems(model, model.table(cod))).layout.effects
    sizes = cod.groupby("area")["experiment"].nunique()
    assert (effects.blocks, effects.width) == (len(sizes), sizes.max() + 1)


def test_the_command_fits_random_years(cli):
    done = cli(
        "fit", "brownie", "example:lake-trout", "--S", "constant", "--f", YEARS, "--format", "json"
    )
    assert done.code == 0, done.err
    methods = {row["parameter"]: row["interval"] for row in json.loads(done.out)["estimates"]}
    assert (methods["sd_f"], methods["f"]) == ("integrated", "integrated")


def test_formulas_in_the_reporting_and_exploitation_models_give_the_named_structures():
    table, options = jt.example("placentia-rewards"), {"intervals": "wald", "c_hat": 1}
    for model, formula in [
        (jt.Reporting(reporting="constant"), jt.Reporting(reporting="~ 1")),
        (jt.Exploitation(), jt.Exploitation(u="~ experiment", reporting="~ 1")),
    ]:
        usual, written = (jt.fit(own, table, **options).cells for own in (model, formula))
        np.testing.assert_allclose(written["expected"], usual["expected"], rtol=1e-6)
