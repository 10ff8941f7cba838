"""The overdispersed families, against SciPy's distributions, statsmodels and TMB's results."""

import jax
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import optimize, special, stats

import jaxtag as jt
from jaxtag.engine.backend.compiler import precise
from jaxtag.engine.families import Multinomial
from jaxtag.engine.overdispersed import DirichletMultinomial, NegativeBinomial, log_rising
from tests.inference.small_models import PONDS, Product, Share, row

DM, NB = "dirichlet-multinomial", "negative-binomial"


def test_the_rising_factorial_and_its_derivatives_hold_down_to_no_dispersion():
    n, t = (a.ravel() for a in np.meshgrid([0, 1, 2, 7, 300, 9000], [0, 1e-12, 3e-6, 0.01, 2, 1e6]))
    slope = jax.grad(log_rising, 1)
    each = jax.vmap(lambda n, t: (log_rising(n, t), slope(n, t), jax.grad(slope, 1)(n, t)))
    with precise():
        found = np.transpose(jax.jit(each)(n * 1.0, t))
    for count, theta, own in zip(n, t, found, strict=True):
        i = np.arange(count)
        share = i / (1 + i * theta)
        assert_allclose(own, [np.log1p(i * theta).sum(), share.sum(), -share @ share], 1e-7, 1e-7)


def test_the_dirichlet_multinomial_is_scipys_without_the_multinomial_constant():
    p, counts = np.array([[0.2, 0.1, 0.0], [0.3, 0.3, 0.1]]), np.array([[5, 9, 0], [np.nan, 2, 4]])
    with precise():
        found = jax.jit(DirichletMultinomial(Multinomial(np.array([40, 9]), p), 1 / 7).kernel)(
            counts
        )
    wanted = 0.0
    for seen, chances in [([5, 9, 26], [0.2, 0.1, 0.7]), ([2, 4, 3], [0.3, 0.1, 0.6])]:
        constant = special.gammaln(sum(seen) + 1) - special.gammaln(np.add(seen, 1)).sum()
        wanted += stats.dirichlet_multinomial.logpmf(seen, 7 * np.array(chances), sum(seen))
        wanted -= constant
    assert float(found) == pytest.approx(wanted, abs=1e-8)


def test_draws_have_the_familys_variance():
    stream, counts = np.random.default_rng(1), np.zeros((1, 2, 2))
    cohorts = Multinomial(np.array([[200.0, 1.0]]), np.full((1, 2, 2), 0.2))
    block = DirichletMultinomial(cohorts, np.array([1 / 50])).block(counts)
    variance = np.array([200 * 250 / 51, 1.0])[:, None] * 0.16
    assert_allclose(block.draw(40_000, stream, 1.0).var(axis=0), variance + counts[0], rtol=0.04)
    block = NegativeBinomial(counts + 30, counts + np.array([0.0, 1 / 5])).block(counts)
    assert_allclose(block.draw(40_000, stream, 1.0).var(axis=0), [[30, 210]] * 2, rtol=0.04)


def test_later_draws_of_a_cohort_are_given_its_earlier_returns():
    cohort = Multinomial(np.array([[100.0]]), np.array([[[0.6, 0.2]]]))
    block = DirichletMultinomial(cohort, np.array([1 / 10])).block(np.zeros((1, 1, 2)))
    drawn = block.given(np.array([[[50, np.nan]]])).draw(40_000, np.random.default_rng(2), 1.0)
    assert drawn[:, 0, 1].var() == pytest.approx(stats.betabinom(50, 2, 2).var(), rel=0.03)


@pytest.fixture(scope="module")
def beta_binomial():
    return jt.fit(Share(), PONDS, family=DM, intervals="wald")


def test_a_users_binomial_becomes_a_beta_binomial(beta_binomial):
    def loss(v):
        p, alpha0 = special.expit(v[0]), np.exp(v[1])
        return -stats.betabinom.logpmf(
            PONDS.returns, PONDS.released, alpha0 * p, alpha0 * (1 - p)
        ).sum()

    best = optimize.minimize(loss, [-1, 3], method="Nelder-Mead", tol=1e-10)
    p, alpha0 = special.expit(best.x[0]), np.exp(best.x[1])
    assert list(beta_binomial.estimates["parameter"]) == ["p", "odds", "alpha0"]
    assert_allclose(beta_binomial.estimates["estimate"][[0, 2]], [p, alpha0], rtol=1e-5)
    assert beta_binomial.statistics["loglik"][0] == pytest.approx(-best.fun)
    spread = stats.betabinom(PONDS.released, alpha0 * p, alpha0 * (1 - p))
    pearson = (PONDS.returns - spread.mean()) / spread.std()
    assert_allclose(beta_binomial.cells["pearson_residual"], pearson, rtol=1e-4)
    for name in ("chi_square", "pooled_chi_square"):
        assert beta_binomial.goodness[name][0] == pytest.approx(pearson @ pearson, rel=1e-4)


def test_no_overdispersion_is_a_boundary_with_a_one_sided_interval():
    even = PONDS.assign(returns=PONDS.released // 4)
    fit, plain = jt.fit(Share(), even, family=DM), jt.fit(Share(), even)
    alpha0 = row(fit, "alpha0")
    assert fit.statistics["status"][0] == alpha0["flag"] == "boundary"
    assert alpha0["estimate"] == alpha0["upper"] == np.inf
    assert 10 < alpha0["lower"] < np.inf
    assert fit.statistics["loglik"][0] == pytest.approx(plain.statistics["loglik"][0])
    assert jt.compare(plain, fit).tests["p_value"].tolist() == [1.0]


def test_the_test_of_overdispersion_allows_for_the_bound(beta_binomial):
    test = jt.compare(jt.fit(Share(), PONDS), beta_binomial).tests.iloc[0]
    assert test["p_value"] == pytest.approx(
        stats.chi2.sf(test["statistic"], 1) / 2, rel=1e-6, abs=0
    )


@pytest.mark.slow
def test_the_negative_binomial_is_statsmodels():
    fit = jt.fit(Product(known=1.0), PONDS, family=NB, intervals="wald")
    given = {"endog": PONDS.returns, "exog": np.ones((10, 1)), "exposure": PONDS.released}
    theirs = sm.NegativeBinomial(**given).fit(disp=0, gtol=1e-9)
    assert row(fit, "size")["estimate"] == pytest.approx(1 / theirs.params["alpha"], rel=1e-5)
    assert fit.statistics["aic"][0] == pytest.approx(theirs.aic)
    glm = sm.GLM(**given, family=sm.families.NegativeBinomial(alpha=theirs.params["alpha"])).fit()
    assert_allclose(fit.cells["deviance_residual"], glm.resid_deviance, rtol=1e-4)
    assert_allclose(fit.cells["pearson_residual"], glm.resid_pearson, rtol=1e-4)


@pytest.mark.parametrize(
    ("model", "options", "message"),
    [
        (Share(), {"family": NB}, "are binomial. For overdispersion, use 'dirichlet-multinomial'"),
        (Product(), {"family": DM}, "are Poisson. For overdispersion, use 'negative-binomial'"),
        (Share(), {"family": "dirichlet"}, "Did you mean 'dirichlet-multinomial'"),
        (Share(), {"family": DM, "c_hat": "auto"}, "count it twice"),
        (Share(family=DM), {"family": DM}, "in one place"),
    ],
)
def test_refusals(model, options, message):
    with pytest.raises(jt.InputError, match=message):
        jt.fit(model, PONDS, **options)


@pytest.mark.slow
def test_a_study_draws_from_the_family_and_its_intervals_cover():
    settings = {
        "model": Share(family=DM),
        "models": {"wide": {}, "plain": {"family": "multinomial"}},
        "design": pd.concat([PONDS] * 4).assign(pond=range(40)),
        "intervals": "wald",
    }
    with pytest.raises(jt.InputError, match=r"truth\.alpha0 is missing"):
        jt.simulate(jt.Study(**settings, truth={"p": 0.25}))
    found = jt.simulate(jt.Study(**settings, truth={"p": 0.25, "alpha0": 20}), replicates=2000)
    value = found.measures.set_index(["model", "parameter", "measure"])["value"]
    assert value["wide", "p", "coverage"] == pytest.approx(0.95, abs=0.02)
    assert value["plain", "p", "coverage"] < 0.7
    assert value["wide", "alpha0", "median"] == pytest.approx(20, rel=0.12)


@pytest.mark.slow
def test_design_does_not_pass_off_a_familys_errors_as_the_multinomials():
    study = jt.Study(model=Share(family=DM), design=PONDS, truth={"p": 0.25, "alpha0": 20})
    with pytest.raises(jt.InputError, match="nothing of an overdispersed family"):
        jt.design(study)


FAMILIES = {
    "multinomial": None,
    "dirichlet_multinomial": DM,
    "poisson": "poisson",
    "nb2": NB,
    "nb1": "negative-binomial-1",
}
PEERS = {
    "mallard": ("mallard-adults.csv", jt.Brownie(S="constant", f="constant")),
    "bass": ("striped-bass.csv", jt.Rates(F="constant", M="blocks:1991,2000", reporting=0.43)),
}


def peer_fit(peer_data, name):
    data, family = name.split("_", 1)
    file, model = PEERS[data]
    table = peer_data / "overdispersion" / file
    return jt.fit(model, table, family=FAMILIES[family], intervals="wald")


@pytest.mark.slow
@pytest.mark.parametrize(
    "name",
    [*(f"mallard_{family}" for family in FAMILIES), "bass_dirichlet_multinomial"],
)
def test_it_agrees_with_tmb(peer_data, name):
    fit = peer_fit(peer_data, name)
    theirs = pd.read_csv(peer_data / "overdispersion/expected.csv").query("model == @name")
    for wanted in theirs[~theirs["parameter"].str.startswith("mean_")].itertuples():
        if wanted.parameter in ("loglik", "k"):
            assert fit.statistics[wanted.parameter][0] == pytest.approx(wanted.estimate, abs=1e-3)
            continue
        own = fit.estimates[fit.estimates["parameter"] == wanted.parameter]
        own = own if np.isnan(wanted.year) else own[own["year"] == wanted.year]
        assert own["estimate"].item() == pytest.approx(wanted.estimate, rel=1e-3)
        assert own["se"].item() == pytest.approx(wanted.se, rel=0.02)


@pytest.mark.slow
def test_compare_weighs_only_likelihoods_with_the_same_constants(peer_data):
    fits = {family: peer_fit(peer_data, f"mallard_{family}") for family in FAMILIES}
    with pytest.raises(jt.InputError, match="different constants"):
        jt.compare(fits["dirichlet_multinomial"], fits["nb2"])
    tests = jt.compare({name: fits[name] for name in ("poisson", "nb2", "nb1")}).tests
    assert tests["null"].tolist() == ["poisson"] * 2
