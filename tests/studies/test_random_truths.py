"""Studies whose truth has random years."""

import numpy as np
import pytest

import jaxtag as jt

pytestmark = pytest.mark.slow
YEARS = "~ (1 | year)"


def study(**changes):
    settings = {
        "model": {"kind": "brownie", "S": "constant", "f": YEARS},
        "design": {"released": [800] * 10},
        "truth": {"S": 0.6, "mean_f": 0.08, "sd_f": 0.3},
    }
    return jt.Study(**settings | changes)


def test_measures_are_against_each_replicates_own_truth():
    both = study(models={"random": {}, "fixed": {"f": "year"}}, parameters=["f[4]", "sd_f"])
    result = jt.simulate(both, replicates=400, seed=3, estimates=True)
    measures = result.measures.set_index(["model", "parameter", "measure"])["value"]
    for name, own in result.estimates.query("parameter == 'f'").groupby("model"):
        effects = np.log(own["truth"] / (1 - own["truth"])) - np.log(0.08 / 0.92)
        assert [effects.mean(), effects.std()] == pytest.approx([0, 0.3], abs=0.04)
        rmse = np.sqrt(((own["estimate"] - own["truth"]) ** 2).mean())
        covered = own["truth"].between(own["lower"], own["upper"]).mean()
        assert measures[name, "f", "rmse"] == pytest.approx(rmse)
        assert measures[name, "f", "coverage"] == pytest.approx(covered)
        assert 0.92 < covered < 0.985
        assert rmse < own["truth"].std() / 2
    assert measures["random", "f", "rmse"] < measures["fixed", "f", "rmse"]
    again = result.study.replay(replicate=123, model="random").estimates.query(
        "parameter == 'sd_f'"
    )
    kept = result.estimates.query("parameter == 'sd_f' and replicate == 123")
    assert again["estimate"].item() == pytest.approx(kept["estimate"].item())


def test_both_tests_of_a_variance_have_a_size_only_without_variation():
    tests = {"value": {"parameter": "sd_f", "null": 0}, "model": {"null": {"f": "constant"}}}
    own = study(tests=tests, parameters=["sd_f"], vary={"truth.sd_f": [0, 0.3]})
    rates = jt.simulate(own, replicates=400).measures.dropna(subset="test")
    size, power = (rates.loc[rates["measure"] == name, "value"] for name in ("size", "power"))
    assert len(size) == 2 and size.between(0.005, 0.07).all()
    assert (power.iloc[2:] > 0.9).all()


def test_a_fitted_truth_draws_about_the_mean_and_not_about_the_years():
    fit = jt.fit(jt.Brownie(S="constant", f=YEARS), "example:lake-trout", intervals="wald")
    own = jt.Study(model=fit.model, truth={"fit": fit}, parameters=["f"], intervals="wald")
    measures = jt.simulate(own, replicates=2).measures
    mean = fit.estimates.query("parameter == 'mean_f'")["estimate"].item()
    np.testing.assert_allclose(measures.query("measure == 'truth'")["value"], mean)


def test_a_design_search_says_that_it_cannot_approximate_random_effects():
    with pytest.raises(jt.InputError, match="simulate"):
        jt.design(study())


def test_modes_are_found_where_the_likelihood_is_not_concave_without_effects():
    """With a large sd in survival, the search for a fit's modes often starts on a saddle."""
    model = {"kind": "brownie", "S": YEARS, "f": YEARS}
    truth = {"mean_S": 0.6, "mean_f": 0.08, "sd_S": 0.9, "sd_f": 0.2}
    own = study(model=model, truth=truth, intervals="wald", parameters=["f"])
    fits = jt.simulate(own, replicates=1000, estimates=True).estimates
    assert set(fits["status"]) == {"ok", "boundary"}
    assert (fits["estimate"] / fits["truth"]).between(0.5, 2).all()
