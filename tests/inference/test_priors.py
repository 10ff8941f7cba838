"""Penalised fits, against closed forms and SciPy's densities."""

import json

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, special, stats

import jaxtag as jt
from jaxtag.engine.distributions import parse_prior
from tests.inference.small_models import PONDS, Product, RandomShare, Share, row

N, R = PONDS.released.sum(), PONDS.returns.sum()
TROUT = "example:lake-trout-3-years"


@pytest.mark.parametrize(
    ("text", "theirs"),
    [
        ("normal(0.2, 0.3)", stats.norm(0.2, 0.3)),
        ("lognormal(0.2,0.3)", stats.lognorm(0.3, scale=0.2)),
        ("halfnormal(2)", stats.halfnorm(scale=2)),
        ("beta(4.2, 2.8)", stats.beta(4.2, 2.8)),
        ("gamma(3, 5e0)", stats.gamma(3, scale=0.2)),
        ("uniform(0.05, 0.95)", stats.uniform(0.05, 0.9)),
    ],
)
def test_each_distribution_is_scipys(text, theirs):
    prior, at = parse_prior(text), np.array([0.1, 0.4, 0.9])
    assert_allclose(prior.log_density.at(np, at), theirs.logpdf(at))
    assert_allclose(prior.cdf(at), theirs.cdf(at))
    assert prior.support == theirs.support() or text.startswith("uniform")


def test_a_prior_that_the_data_contradict_is_named():
    def warned(centre):
        fit = jt.fit(Share(), PONDS, priors={"p": f"normal({centre}, {0.2 * R / N})"})
        return "disagree with the prior p" in fit.summary().replace("\n", " ")

    assert warned(min(4 * R / N, 1)) and not warned(1.2 * R / N)


def test_a_beta_prior_acts_as_further_tags():
    fit = jt.fit(Share(), PONDS, priors={"p": "beta(31, 21)"})
    p = (R + 30) / (N + 50)
    assert row(fit, "p")["estimate"] == pytest.approx(p)
    assert row(fit, "p")["se"] == pytest.approx(np.sqrt(p * (1 - p) / (N + 50)))
    found = fit.statistics.iloc[0]
    assert found["loglik"] == pytest.approx(
        stats.binom.logpmf(PONDS.returns, PONDS.released, p).sum()
    )
    assert found["log_prior"] == pytest.approx(stats.beta.logpdf(p, 31, 21))
    assert "penalised" in fit.summary()
    assert "log_prior" not in jt.fit(Share(), PONDS).statistics


def test_a_uniform_prior_is_a_bound():
    found = row(jt.fit(Share(), PONDS, priors={"p": "uniform(0.4, 0.6)"}, intervals="wald"), "p")
    assert (found["estimate"], found["flag"]) == (0.4, "boundary")


def test_an_outside_estimate_brings_its_uncertainty():
    fit = jt.fit(Product(), PONDS, priors={"reporting": "normal(0.5, 0.04)"}, intervals="wald")
    rate = row(fit, "rate")
    assert fit.statistics["status"][0] == "ok"
    assert rate["estimate"] == pytest.approx(R / N / 0.5)
    assert rate["se"] / rate["estimate"] == pytest.approx(np.sqrt(1 / R + 0.08**2))


def test_compare_needs_the_same_priors():
    fits = [jt.fit(Share(), PONDS, priors=own) for own in ({"p": "beta(2, 2)"}, None)]
    with pytest.raises(jt.InputError, match="different priors"):
        jt.compare(fits)


@pytest.mark.parametrize(
    ("options", "priors", "message"),
    [
        ({}, {"M": "cauchy(0, 1)"}, "unknown distribution"),
        ({}, {"M": "__import__('os').getcwd()"}, "is not a distribution"),
        ({}, {"M": "normal(1 + 1, 1)"}, r"plain numbers: normal\(mean, sd\)"),
        ({}, {"M": "lognormal(-1.6, 0.3)"}, "the median itself"),
        ({}, {"M": "normal(0.2, inf)"}, "finite sd"),
        ({}, {"M": 0.2}, "is not a distribution"),
        ({}, ["M"], "must pair names"),
        ({}, {"M": "normal(-1, 0.1)"}, "outside the range of M"),
        ({}, {"reporting": "lognormal(18, 0.1)"}, "outside the range of reporting, 0 to 1"),
        ({}, {"reporting": "uniform(0, 2)"}, "outside the range"),
        ({}, {"reporting": "beta(0.5, 0.5)"}, "no maximum"),
        ({}, {"m": "gamma(2, 9)"}, "Did you mean 'M'"),
        ({}, {"Z": "gamma(2, 9)"}, "Z is derived"),
        ({}, {"F[1999]": "gamma(2, 9)"}, "no such row"),
        ({"M": 0.2}, {"M": "gamma(2, 9)"}, "it is fixed"),
        ({"F": "~ Year"}, {"F[1960]": "gamma(2, 9)"}, r"Give priors to F, beta_F\[Year\]"),
        ({"F": "~ Year"}, {"F": "uniform(0, 1)"}, "cannot be held within limits"),
        ({"F": "blocks:1960,1962"}, {"F[1960]": "gamma(2, 9)", "F[1961]": "gamma(3, 9)"}, "as one"),
    ],
)
def test_refusals(options, priors, message):
    with pytest.raises(jt.InputError, match=message):
        jt.fit(jt.Rates(**options), TROUT, priors=priors)


def test_the_bootstrap_would_leave_the_priors_out():
    with pytest.raises(jt.InputError, match="not the priors"):
        jt.fit(Share(), PONDS, priors={"p": "beta(2, 2)"}, intervals="bootstrap")


@pytest.mark.slow
def test_blocks_rows_and_formulas_on_the_command_line(cli):
    """A block gets its prior once, and a formula's goes to its mean on the link scale."""
    priors = ["S=beta(8,2)", "S[1962]=beta(30,70)", "f=beta(40,400)", "beta_f[Year]=normal(0,0.02)"]
    done = cli(
        *("fit", "brownie", "example:lake-trout", "--S", "blocks:1960,1962", "--f", "~ Year"),
        *("--intervals", "wald", "--format", "json"),
        *(word for prior in priors for word in ("--prior", prior)),
    )
    table = jt.example("lake-trout")
    returns, years = np.nan_to_num(table.iloc[:, 2:].to_numpy(float)), np.arange(10)

    def levels(v):
        return np.where(years < 2, *special.expit(v[:2])), special.expit(
            v[2] + v[3] * (years - 4.5)
        )

    def loss(v):
        S, f = levels(v)
        total = stats.beta.logpdf(
            [S[0], S[2], special.expit(v[2])], [8, 30, 40], [2, 70, 400]
        ).sum()
        for i, released in enumerate(table["released"]):
            p = f[i:] * np.cumprod([1, *S[i:-1]])
            total += returns[i, i:] @ np.log(p) + (released - returns[i].sum()) * np.log(
                1 - p.sum()
            )
        return -total - stats.norm.logpdf(v[3], 0, 0.02)

    best = optimize.minimize(loss, [0, 0, -2, 0], method="Nelder-Mead", tol=1e-10)
    S, f = levels(best.x)
    found = [r["estimate"] for r in json.loads(done.out)["estimates"] if r["parameter"] in "Sf"]
    assert_allclose(found, [*S[:-1], *f], rtol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("text", "density"),
    [("halfnormal(0.3)", stats.halfnorm(0, 0.3)), ("gamma(9, 9)", stats.gamma(9, 0, 1 / 9))],
)
def test_priors_on_the_mean_and_the_sd_of_random_effects(text, density):
    fit = jt.fit(RandomShare(), PONDS, priors={"p": "beta(20, 20)", "sd_p": text}, intervals="wald")
    n, r = PONDS.released.to_numpy(), PONDS.returns.to_numpy()

    def loss(v):
        """Laplace's approximation, pond by pond."""
        u, variance = np.zeros(len(n)), v[1] ** 2
        for _ in range(30):
            p = special.expit(v[0] + u)
            u += 0.7 * (r - n * p - u / variance) / (n * p * (1 - p) + 1 / variance)
        spread = u**2 / variance + np.log1p(variance * n * p * (1 - p))
        priors = stats.beta.logpdf(special.expit(v[0]), 20, 20) + density.logpdf(v[1])
        return (spread / 2 - stats.binom.logpmf(r, n, p)).sum() - priors

    best = optimize.minimize(loss, [-1, 0.5], method="Nelder-Mead", tol=1e-9)
    assert row(fit, "mean_p")["estimate"] == pytest.approx(special.expit(best.x[0]), rel=1e-5)
    assert row(fit, "sd_p")["estimate"] == pytest.approx(best.x[1], rel=1e-5)
    assert fit.statistics.eval("loglik + log_prior")[0] == pytest.approx(-best.fun)


def test_a_study_fits_with_the_priors_and_draws_without_them():
    model = Share(priors={"p": "beta(201, 201)"})
    study = jt.Study(model=model, design=PONDS, truth={"p": 0.25}, intervals="wald")
    mean = jt.simulate(study, replicates=400).measures.query(
        "parameter == 'p' and measure == 'mean'"
    )
    assert mean["value"].item() == pytest.approx(
        (N / 4 + 200) / (N + 400), abs=4 * mean["mcse"].item()
    )
    assert "log_prior" in study.replay(1).statistics
