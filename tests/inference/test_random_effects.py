"""Random effects in a user's own Poisson model, against a plain Laplace approximation."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy import optimize, special, stats
from statsmodels.genmod.families import Poisson

import jaxtag as jt


class Catch(jt.Equations):
    def expected(self, p, data):
        return {"returns": jt.Poisson(data["released"] * p["F"])}


@dataclass(frozen=True, kw_only=True)
class Yearly(jt.Model):
    F: str = "~ (1 | year)"
    schema = jt.Schema(
        [jt.Column("year", "year"), jt.Column("released", "count"), jt.Column("returns", "count")]
    )

    def problem(self, rows):
        return jt.Problem(
            Catch(),
            parameters=[jt.Parameter("F", keys={"year": rows["year"]}, formula=self.F, start=0.1)],
            data={"released": rows["released"]},
            counts={"returns": rows.counts("returns", keys=["year"])},
        )


YEARS = np.array([2000, 2001, 2002, 2004, 2005, 2006, 2007, 2010])
VARIED = pd.DataFrame({"year": YEARS, "released": 300, "returns": [12, 31, 22, 45, 19, 27, 8, 30]})
STEADY = VARIED.assign(returns=[24, 26, 22, 25, 27, 23, 24, 25])


def laplace(table, mean, covariance):
    """The marginal log-likelihood, the modes, and their conditional covariance."""
    y, u, precision = table["returns"].to_numpy(), np.zeros(len(table)), np.linalg.inv(covariance)
    for _ in range(50):
        mu = 300 * np.exp(mean + u)
        information = np.diag(mu) + precision
        u += np.linalg.solve(information, y - mu - precision @ u)
    joint = stats.poisson.logpmf(y, mu).sum() - u @ precision @ u / 2
    return joint - np.linalg.slogdet(covariance @ information)[1] / 2, u, np.linalg.inv(information)


def independent(table, mean, sd):
    return laplace(table, mean, sd**2 * np.eye(len(table)))


def best(function, start):
    options = {"xatol": 1e-8, "fatol": 1e-12}
    found = optimize.minimize(lambda x: -function(*x), start, method="Nelder-Mead", options=options)
    return found.x, -found.fun


def rows(fit, name):
    return fit.estimates[fit.estimates["parameter"] == name]


@pytest.fixture(scope="module")
def varied():
    return jt.fit(Yearly(), VARIED)


def test_estimates_and_errors_are_those_of_a_plain_laplace_fit(varied):
    x, loglik = best(lambda *x: independent(VARIED, *x)[0], [-2.5, 0.4])
    steps = 1e-4 * np.eye(2)

    def slopes(function, x):
        return np.array([(function(x + h) - function(x - h)) / 2e-4 for h in steps])

    hessian = slopes(lambda x: slopes(lambda x: independent(VARIED, *x)[0], x), x)
    covariance, (_, u, conditional) = np.linalg.inv(-hessian), independent(VARIED, *x)
    moves = slopes(lambda x: x[0] + independent(VARIED, *x)[1], x)
    F, se = np.exp(x[0] + u), np.sqrt(np.diag(moves.T @ covariance @ moves + conditional))

    assert varied.statistics.loc[0, ["status", "k"]].tolist() == ["ok", 2]
    assert varied.statistics["loglik"].item() == pytest.approx(loglik, abs=1e-8)
    sd = rows(varied, "sd_F").iloc[0]
    assert [sd.estimate, sd.se] == pytest.approx([x[1], covariance[1, 1] ** 0.5], rel=1e-4)
    assert rows(varied, "mean_F")["estimate"].item() == pytest.approx(np.exp(x[0]), rel=1e-6)
    np.testing.assert_allclose(rows(varied, "F")[["estimate", "se"]].T, [F, F * se], rtol=1e-4)
    np.testing.assert_allclose(varied.cells["expected"], 300 * F, rtol=1e-6)
    whole = varied.covariance().filter(regex=r"^F").filter(regex=r"^F", axis=0)
    wanted = (moves.T @ covariance @ moves + conditional) * np.outer(F, F)
    np.testing.assert_allclose(whole, wanted, rtol=1e-3)


def test_the_residual_df_count_the_effects_by_the_trace_of_the_hat_matrix(varied):
    mu, sd = varied.cells["expected"].to_numpy(), rows(varied, "sd_F")["estimate"].item()
    design = np.column_stack([np.ones(8), np.eye(8)])
    information = design.T @ (mu[:, None] * design)
    used = np.trace(np.linalg.solve(information + np.diag([0, *[sd**-2] * 8]), information))
    assert varied.statistics["df"].item() == 8 - round(used) == 1


@pytest.mark.parametrize("table", [VARIED, STEADY])
def test_a_standard_deviation_has_the_limits_of_its_profile(table):
    fit = jt.fit(Yearly(), table, intervals="profile")
    sd, loglik = rows(fit, "sd_F").iloc[0], fit.statistics["loglik"].item()
    for limit in {sd.lower, sd.upper} - {0.0}:
        held = best(lambda mean, limit=limit: independent(table, mean, limit)[0], [-2.5])[1]
        assert 2 * (loglik - held) == pytest.approx(3.8415, abs=2e-3)
    assert sd.lower <= sd.estimate < sd.upper


def test_by_default_a_standard_deviations_profile_has_the_mean_integrated_out(varied):
    def restricted(sd):
        means = np.linspace(-4.5, -0.5, 81)
        return special.logsumexp([independent(VARIED, mean, sd)[0] for mean in means])

    sd = rows(varied, "sd_F").iloc[0]
    for limit in (sd.lower, sd.upper):
        assert 2 * (restricted(sd.estimate) - restricted(limit)) == pytest.approx(3.84, abs=0.05)


def test_no_variation_is_a_boundary_and_the_years_keep_a_wider_interval_than_the_mean():
    fit = jt.fit(Yearly(), STEADY)
    sd, pooled = rows(fit, "sd_F").iloc[0], STEADY["returns"].mean()
    assert fit.statistics["status"].item() == "boundary"
    assert (sd.estimate, sd.lower, sd.flag) == (0, 0, "boundary")
    constant = stats.poisson.logpmf(STEADY["returns"], pooled).sum()
    assert fit.statistics["loglik"].item() == pytest.approx(constant, abs=1e-9)
    width = fit.estimates.assign(width=lambda e: e.upper - e.lower).groupby("parameter")["width"]
    assert width.min()["F"] > 1.3 * width.max()["mean_F"]
    assert any("Wald" in line for line in jt.fit(Yearly(), STEADY, intervals="wald").warnings())


@pytest.mark.parametrize("table", [VARIED, STEADY])
@pytest.mark.slow
def test_a_yearly_interval_is_near_the_posterior_one_under_flat_priors(table):
    """The posterior by quadrature over the mean, the standard deviation and each effect."""
    means, sds = np.linspace(-4.5, -0.5, 161), np.linspace(0.01, 2.5, 126)
    log_F = np.linspace(-6, 0, 1201)
    counts = stats.poisson.pmf(table["returns"].to_numpy()[:, None], 300 * np.exp(log_F))
    prior = stats.norm.pdf(log_F, means[:, None, None], sds[:, None])
    others = (prior @ counts[1:].T).prod(axis=2)
    density = counts[0] * np.tensordot(others, prior, 2)
    wanted = np.interp([0.025, 0.975], np.cumsum(density) / density.sum(), log_F)
    found = rows(jt.fit(Yearly(), table), "F").iloc[0]
    assert found.interval == "integrated"
    assert np.log([found.lower, found.upper]) == pytest.approx(wanted, abs=0.07 * np.ptp(wanted))


def test_a_walk_starts_at_its_mean_and_its_steps_grow_with_the_gap():
    since = YEARS[1:] - YEARS[0]

    def marginal(mean, sd):
        first = stats.poisson.logpmf(VARIED["returns"][0], 300 * np.exp(mean))
        return first + laplace(VARIED[1:], mean, sd**2 * np.minimum.outer(since, since))[0]

    x, loglik = best(marginal, [-2.5, 0.4])
    fit = jt.fit(Yearly(F="~ walk(year)"), VARIED, intervals="wald")
    assert fit.statistics["loglik"].item() == pytest.approx(loglik, abs=1e-8)
    assert rows(fit, "sd_F")["estimate"].item() == pytest.approx(abs(x[1]), rel=1e-5)
    assert rows(fit, "F")["estimate"].iloc[0] == pytest.approx(np.exp(x[0]), rel=1e-5)


def test_the_covariances_of_two_terms_add():
    table, since = VARIED.assign(returns=[8, 16, 9, 30, 19, 44, 25, 80]), YEARS - YEARS[0]

    def marginal(mean, yearly, step):
        covariance = yearly**2 * np.eye(8) + step**2 * np.minimum.outer(since, since)
        return laplace(table, mean, covariance)[0]

    x, loglik = best(marginal, [-3, 0.3, 0.3])
    fit = jt.fit(Yearly(F="~ (1 | year) + walk(year)"), table, intervals="wald")
    assert fit.statistics["loglik"].item() == pytest.approx(loglik, abs=1e-8)
    found = rows(fit, "sd_F").set_index("effect")["estimate"][["year", "walk(year)"]]
    np.testing.assert_allclose(found, np.abs(x[1:]), rtol=1e-4)


def test_a_spline_is_a_natural_cubic_one():
    fit = jt.fit(Yearly(F="~ spline(Year, 3)"), VARIED, intervals="wald")
    knots = np.quantile(YEARS, [0, 1 / 3, 2 / 3, 1])
    formula = f"returns ~ 0 + cr(year, knots={knots[1:3].tolist()})"
    glm = smf.glm(formula, VARIED, family=Poisson()).fit()
    np.testing.assert_allclose(fit.cells["expected"], glm.fittedvalues, rtol=1e-7)
    assert fit.coefficients["term"].tolist()[1:] == [f"spline(Year, 3){n}" for n in (1, 2, 3)]


def test_the_test_of_a_variance_halves_its_p_value_and_fixed_years_contain_no_random_ones():
    table = VARIED.assign(returns=[17, 31, 22, 35, 19, 27, 16, 30])
    fits = {
        F: jt.fit(Yearly(F=F), table, intervals="wald") for F in ("~ 1", "~ (1 | year)", "~ year")
    }
    tests = jt.compare(fits).tests.set_index(["null", "alternative"])
    assert set(tests.index) == {("~ 1", "~ (1 | year)"), ("~ 1", "~ year")}
    assert "AIC cannot choose" in " ".join(jt.compare(fits).warnings())
    assert "AIC" not in " ".join(jt.compare([*fits.values()][:2]).warnings())
    test = tests.loc["~ 1", "~ (1 | year)"]
    assert test.statistic > 1
    assert test.p_value == pytest.approx(special.ndtr(-np.sqrt(test.statistic)))


def test_draws_have_new_effects_and_each_fits_as_it_would_alone(varied):
    draws = varied.simulate(400, seed=2)
    many = jt.fit(Yearly(), draws, intervals="wald")
    assert set(many.statistics["status"]) <= {"ok", "boundary"}
    mean, sd = (rows(varied, name)["estimate"].item() for name in ("mean_F", "sd_F"))
    counts, mu = many.cells["observed"], 300 * mean * np.exp(sd**2 / 2)
    assert counts.mean() == pytest.approx(mu, rel=0.03)
    assert counts.var() == pytest.approx(mu + mu**2 * np.expm1(sd**2), rel=0.12)
    alone = jt.fit(Yearly(), draws.table(237), intervals="wald").estimates
    together = many.estimates[many.estimates["replicate"] == 237]
    np.testing.assert_array_equal(together[["estimate", "se"]], alone[["estimate", "se"]])


def test_the_bootstrap_gives_a_year_the_spread_of_its_prediction_error(varied):
    found = rows(jt.fit(Yearly(), VARIED, intervals="bootstrap", replicates=400), "F")
    ratio = np.log(found["upper"] / found["lower"]) / (3.92 * found["se"] / found["estimate"])
    # The replicates have new effects, so they give the error of a typical year.
    assert ratio.mean() == pytest.approx(1, abs=0.15)
    assert ((found["lower"] < found["estimate"]) & (found["estimate"] < found["upper"])).all()


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"f": "~ year + (1 | year)"}, "leaves nothing for the random effects"),
        ({"f": "~ (1 | reward)"}, "reward has only one level"),
        ({"f": "~ (1 | yeer)"}, "Did you mean 'year'"),
        ({"f": "~ (Year | year)"}, r"\(1 \| name\)"),
        ({"f": "~ Year * (1 | year)"}, "to its other terms with"),
        ({"f": "~ (1 | year) + (1|year)"}, "twice"),
        ({"f": "~ (1 | p | year)"}, "once in each of two formulas"),
        ({"f": "~ (1 | p | year)", "S": "~ (1 | p | cohort)"}, "the same factor"),
        ({"f": "~ spline(Year, 10)"}, "over 10 distinct values"),
        ({"f": "~ walk(__import__('os'))"}, "cannot be read"),
    ],
)
def test_a_formula_that_cannot_work_is_refused_with_its_cause(options, cause):
    with pytest.raises(jt.InputError, match=cause):
        jt.fit(jt.Brownie(**options), "example:lake-trout")


def test_what_random_effects_cannot_do_is_refused(varied):
    many = pd.DataFrame({"year": range(1700, 2001), "released": 300, "returns": 20})
    with pytest.raises(jt.InputError, match="301 random effects"):
        jt.fit(Yearly(), many)
    with pytest.raises(jt.InputError, match="no profile"):
        varied.profile("F")
    with pytest.raises(jt.InputError, match="newton"):
        jt.fit(Yearly(), VARIED, solver="bfgs")
    with pytest.raises(jt.InputError, match="does not integrate"):
        Yearly().arrays(VARIED)
