"""Posteriors, against closed forms, quadrature, Stan's results and simulation-based calibration."""

import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import jaxtag as jt
from jaxtag.engine import nuts
from jaxtag.engine.backend.compiler import precise
from jaxtag.engine.convergence import diagnose, effective_draws
from jaxtag.inference.posteriors import chains
from tests.inference.small_models import PONDS, Product, RandomShare, Share, row

N, R = PONDS.released.sum(), PONDS.returns.sum()
EVEN = PONDS.assign(returns=[12, 23, 15, 27, 20, 21, 8, 24, 31, 17])
PRIOR = {"p": "beta(0.5, 3)"}


def assert_mean(draws, mean, error=0.0):
    """Within four Monte Carlo errors, of which the reference may have its own."""
    draws = np.reshape(draws, (1, 4, -1)) * 1.0
    own = draws.var() / effective_draws(draws)[0]
    assert draws.mean() == pytest.approx(mean, abs=4 * np.sqrt(own + error**2))


@pytest.fixture(scope="module")
def posterior():
    return jt.sample(Share(), EVEN, priors=PRIOR, draws=2000)


def test_a_beta_prior_gives_a_beta_posterior(posterior):
    exact = stats.beta(R + 0.5, N - R + 3)
    assert posterior.statistics.loc[0, ["status", "note"]].tolist() == ["ok", ""]
    assert posterior.warnings() == []
    for share in (0.025, 0.5, 0.975):
        assert_mean(posterior.draws["p"] < exact.ppf(share), share)
    found = row(posterior, "p")[["estimate", "se", "lower", "upper", "mean"]].astype(float)
    wanted = [exact.median(), exact.std(), *exact.interval(0.95), exact.mean()]
    assert_allclose(found, wanted, atol=0.15 * exact.std())
    assert list(posterior.draws) == ["chain", "draw", "p", "odds"]
    assert_allclose(posterior.draws["odds"], posterior.draws.eval("p / (1 - p)"))
    new = stats.betabinom(EVEN.released, *exact.args)
    assert_allclose(posterior.cells[["lower", "upper"]].T, new.interval(0.95), atol=1)


def test_one_return_shows_the_jacobian():
    few = PONDS.assign(released=1, returns=[1] + [0] * 9)
    assert_mean(jt.sample(Share(), few, priors=PRIOR).draws["p"], 1.5 / 13.5)


def test_the_same_seed_gives_the_same_draws_whatever_the_threads_and_neighbours():
    both = pd.concat(
        [EVEN.assign(lake="a"), PONDS.assign(lake="b", returns=0), PONDS.assign(lake="c")]
    )

    def sampled(table, **options):
        return jt.sample(Share(), table, priors=PRIOR, by="lake", draws=50, **options)

    together = sampled(both, threads=1)
    alone = sampled(both[both["lake"] == "c"], threads=2).draws["p"]
    assert together.draws.query("lake == 'c'")["p"].tolist() == alone.tolist()
    assert not set(alone) & set(sampled(both, seed=1).draws["p"])
    assert together.statistics["status"].tolist() == ["not_converged", "no_data", "not_converged"]
    assert "effective draws, and should have 400" in together.statistics["note"][0]


def test_the_predictive_check_sees_overdispersion(posterior):
    wide = jt.sample(Share(), PONDS, priors=PRIOR)
    assert wide.statistics["p_value"][0] < 0.01 < 0.2 < posterior.statistics["p_value"][0]
    assert "fails its posterior predictive check" in wide.warnings()[0]


def test_it_says_when_the_prior_decides_or_disagrees():
    tight = jt.sample(Share(), EVEN, priors={"p": "normal(0.25, 0.003)"})
    assert row(tight, "p")["flag"] == "prior"
    assert "little more than its prior" in tight.summary()
    assert "far in a tail" in jt.sample(Share(), EVEN, priors={"p": "beta(60, 40)"}).summary()


def test_a_prior_too_tight_to_leave_is_still_named_if_the_data_contradict_it():
    se = np.sqrt(R * (N - R) / N**3)

    def warned(errors_away):
        prior = f"normal({R / N + errors_away * se:.3g}, {se / 2:.3g})"
        warnings = jt.sample(Share(), EVEN, priors={"p": prior}).warnings()
        return any(f"disagree with the prior p = {prior}" in text for text in warnings)

    assert warned(6) and not warned(2)


def test_a_divergence_or_chains_that_disagree_are_never_ok(posterior):
    own = posterior._data_sets[0]
    one = np.arange(own.sampled.divergent.size) == 7
    for fault in ({"divergent": one}, {"worst_r_hat": 1.02}, {"least_tail_ess": 300}):
        assert own._replace(sampled=own.sampled._replace(**fault)).status.name == "not_converged"


def test_a_run_that_diverges_is_given_up_and_never_reported(monkeypatch):
    runs, sample_chains = [], nuts.sample_chains
    monkeypatch.setattr(chains, "ACCEPTANCE", 0.01)
    monkeypatch.setattr(
        nuts, "sample_chains", lambda *given: runs.append(sample_chains(*given)) or runs[-1]
    )
    found = jt.sample(Share(), EVEN, priors=PRIOR)
    assert runs[0].divergent.any() and runs[0].divergent.size < 4000 == len(found.draws)
    assert found.statistics["status"][0] == "ok"


@pytest.mark.slow
def test_default_priors_are_printed_and_identify_nothing():
    vague = jt.sample(Product(), EVEN)
    assert vague.statistics["status"][0] != "ok"
    assert set(vague.estimates["flag"]) == {"not_identified"}
    assert "lognormal(0.3, 2)" in vague.summary()
    known = jt.sample(Product(), EVEN, priors={"reporting": "beta(50, 50)"})
    assert known.statistics["status"][0] == "ok"
    assert known.estimates["flag"].tolist() == ["", "prior"]


@pytest.mark.slow
def test_the_diagnostics_are_blackjaxs():
    import jax
    from blackjax import diagnostics

    noise = np.random.default_rng(0).standard_t(3, (3, 4, 600))
    for at in range(1, 600):
        noise[..., at] += np.array([[0.0], [0.8], [0.5]]) * noise[..., at - 1]
    noise[2, 0] += 0.6
    noise[2, 1, 100:140] = noise[2, 1, 99]
    functions = diagnostics.rhat, diagnostics.ess_bulk, diagnostics.ess_tail
    with precise():
        theirs = jax.jit(lambda draws: [own(draws) for own in functions])(noise.transpose(1, 2, 0))
    for ours, wanted, close in zip(diagnose(noise), theirs, (1e-6, 0.04, 0.04), strict=True):
        assert_allclose(ours, wanted, rtol=close)


def test_a_fit_imports_neither_the_sampler_nor_the_families():
    code = "import sys, jaxtag as jt; jt.fit, jt.Rates(); print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert "jaxtag.inference.fit" in loaded
    assert not {"blackjax", "jaxtag.engine.nuts", "jaxtag.engine.overdispersed"} & set(loaded)


@pytest.mark.slow
def test_random_effects_agree_with_quadrature():
    found = jt.sample(RandomShare(), PONDS, priors={"p": "beta(2, 4)"}, draws=2500)
    mean, sd = np.meshgrid(np.linspace(0.05, 0.6, 80), np.linspace(0.01, 2.5, 80))
    z = np.linspace(-6, 6, 201)[:, None]
    p = special.expit(special.logit(mean)[..., None, None] + sd[..., None, None] * z)
    each = stats.binom.pmf(PONDS.returns.to_numpy(), PONDS.released.to_numpy(), p) * stats.norm.pdf(
        z
    )
    weight = each.sum(axis=2).prod(axis=2) * stats.beta.pdf(mean, 2, 4) * stats.halfnorm.pdf(sd)
    first = (each * p).sum(axis=2)[..., 0] / each.sum(axis=2)[..., 0]
    assert found.statistics["status"][0] == "ok"
    for name, values in {"mean_p": mean, "sd_p": sd, "p[1]": first}.items():
        assert_mean(found.draws[name], np.average(values, weights=weight))


@pytest.mark.slow
def test_a_dispersions_prior_is_on_its_own_scale():
    found = jt.sample(
        Share(), PONDS, family="dirichlet-multinomial", priors={"alpha0": "gamma(2, 0.05)"}
    )
    p, alpha0 = np.meshgrid(np.linspace(0.05, 0.6, 100), np.linspace(0.5, 200, 400))
    shapes = (alpha0 * p)[..., None], (alpha0 * (1 - p))[..., None]
    weight = stats.betabinom.pmf(PONDS.returns, PONDS.released, *shapes).prod(axis=2)
    weight *= stats.gamma.pdf(alpha0, 2, scale=20)
    assert_mean(found.draws["alpha0"], np.average(alpha0, weights=weight))


@pytest.mark.slow
@pytest.mark.parametrize("name", ["beta_prior", "flat_prior"])
def test_red_kites(peer_data, name):
    folder = peer_data / "bayes-red-kite"
    table = pd.read_csv(folder / "recoveries.csv").drop(columns="group").assign(age=[0, 2])
    priors = {"S[0]": "beta(4.2, 2.8)"} if name == "beta_prior" else None
    model = jt.Brownie(S="age", r="~ blocks(age, 1)", max_age=2)
    found = jt.sample(model, table, priors=priors, draws=4000)
    assert found.statistics["status"][0] == "ok"
    ours = {"S_juvenile": "S[0]", "S_subadult": "S[1]", "S_adult": "S[2]"}
    ours |= {"r_juvenile": "r[0]", "r_adult": "r[2]"}
    for theirs in pd.read_csv(folder / "expected.csv").query("model == @name").itertuples():
        draws = found.draws[ours[theirs.parameter]]
        # Stan's figures have three decimals, and the others four.
        assert_mean(
            draws, theirs.mean, theirs.mcse + 0.3 * 10.0 ** (-3 - ("computed" in theirs.source))
        )
        if "computed" in theirs.source:
            for share, limit in [(0.025, theirs.q025), (0.5, theirs.q500), (0.975, theirs.q975)]:
                assert_mean(draws < limit, share, 0.001)


@pytest.mark.slow
def test_simulation_based_calibration_of_a_rates_model():
    """A truth from the prior has a uniform rank among its posterior's draws (Talts and others)."""
    stream, sets, tables = np.random.default_rng(17), 200, []
    F, M = stream.gamma(4, 0.1, (sets, 3)), 0.2 * np.exp(0.4 * stream.normal(size=sets))
    reporting = stream.beta(8, 8, sets)
    for at in range(sets):
        Z = F[at] + M[at]
        for first in range(3):
            alive = np.cumprod([1, *np.exp(-Z[first:-1])])
            p = alive * (reporting[at] * F[at] / Z * (1 - np.exp(-Z)))[first:]
            returns = stream.multinomial(150, [*p, 1 - p.sum()])[:-1]
            tables.append([at, 2001 + first, 150, *[np.nan] * first, *returns])
    table = pd.DataFrame(
        tables, columns=["set", "release_year", "released", "2001", "2002", "2003"]
    )
    priors = {"F": "gamma(4, 10)", "M": "lognormal(0.2, 0.4)", "reporting": "beta(8, 8)"}
    draws = jt.sample(jt.Rates(), table, by="set", priors=priors, chains=1, draws=297).draws
    truths = {"M": M, "reporting": reporting, "F[2001]": F[:, 0], "F[2003]": F[:, 2]}
    for name, truth in (truths | {"Z[2002]": F[:, 1] + M}).items():
        ranks = (draws[name].to_numpy().reshape(sets, -1)[:, ::3] < truth[:, None]).sum(axis=1)
        assert stats.chisquare(np.bincount(ranks // 10, minlength=10)).pvalue > 0.002, name
