"""Sufficient statistics and moment estimates for multi-year recoveries.

Where rates vary by year and not by cohort, the log-likelihood of `equations.py` regroups as

    sum_j C_j log f_j + sum_j L_j log S_j + sum_i R_i log phi_i + sum_i (N_i - R_i) log(1 - rho_i)

R_i is a cohort's returns, C_j a year's, and L_j the tags that were released by year j and came
back after it. rho_i = phi_i e_i is the probability of ever being recovered, where
e_j = f_j + S_j e_(j+1). The cost then grows with the years, and not with the cells.

Where a cohort's first year has rates of its own, that year is a second stage with its own C and L,
and rho_i = phi_i (f'_i + S'_i e_(i+1)). The data then have `first_year`.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from jaxtag.engine.families import observed, xlog, xlog1m
from jaxtag.engine.problem import Arrays
from jaxtag.models.recoveries.equations import Fates, Rate, RecoveryEquations


@dataclass(frozen=True, kw_only=True)
class FastRecoveryEquations(RecoveryEquations):
    #: Whether no rate varies by cohort, and every gap in the table is a whole year.
    by_year_only: bool

    def summarise(self, p: Arrays, data: Arrays) -> Arrays | None:
        """R (`by_cohort`), C (`by_year`) and L (`lasted`), summed over strata that share a rate."""
        if not self.by_year_only:
            return None
        returns = observed(data["returns"], data["returns"])
        _, cohorts, _, years = returns.shape
        by_cohort, by_year = returns.sum(axis=(2, 3)), returns.sum(axis=1, keepdims=True)
        by_release_year = jnp.pad(by_cohort, ((0, 0), (0, years - cohorts)))
        lasted = _running_total(by_release_year - by_year.sum(axis=(1, 2)))[:, None, :]
        totals = [(by_year, lasted)]
        if "first_year" in data:
            own_year = np.eye(cohorts, years, dtype=bool)[:, None, :]
            at_once = jnp.where(own_year, returns, 0.0).sum(axis=1, keepdims=True)
            later = by_release_year[:, None, :] - at_once.sum(axis=2)
            totals = [(by_year - at_once, lasted - later), (at_once, later)]
        stages = [self.fates(p, own) for own in stages_of(data)]
        statistics = {name: value for name, value in data.items() if name != "returns"}
        for stage, (fates, (by_year, lasted)) in enumerate(zip(stages, totals, strict=True)):
            statistics[f"by_year_{stage}"] = summed_to(by_year, fates.f.shape)
            statistics[f"lasted_{stage}"] = summed_to(lasted, fates.S.shape)
        return statistics | {
            "by_cohort": summed_to(by_cohort, stages[0].phi.shape),
            "never_seen": data["released"] - by_cohort,
            "watched": observed(data["returns"], 1.0).sum(axis=1) > 0,
        }

    def fast_loglik(self, p: Arrays, statistics: Arrays) -> Array:
        s = statistics
        stages = [self.fates(p, own) for own in stages_of(s)]
        seen = xlog(s["by_cohort"], stages[0].phi).sum()
        for stage, (S, f, _) in enumerate(stages):
            seen += xlog(s[f"by_year_{stage}"], f).sum() + xlog(s[f"lasted_{stage}"], S).sum()
        counted = s["never_seen" if self.uncapped else "released"] > 0
        rho = self.ever_recovered(stages, p, s)
        return seen + xlog1m(s["never_seen"], jnp.where(counted, rho, 0)).sum()

    def ever_recovered(self, stages: Sequence[Fates], p: Arrays, statistics: Arrays) -> Array:
        """rho, by stratum and cohort."""
        S, recovered = [], []
        for fates in stages:
            recovered.append(jnp.where(statistics["watched"], fates.f[:, 0], 0.0).sum(axis=1))
            S.append(jnp.broadcast_to(fates.S[:, 0], (len(fates.S), recovered[0].shape[1])))

        def year_earlier(later: Array, year: tuple[Array, Array]) -> tuple[Array, Array]:
            ever = year[0] + year[1] * later
            return ever, ever

        last = jnp.zeros(len(recovered[0]))
        e = lax.scan(year_earlier, last, (recovered[0].T, S[0].T), reverse=True)[1].T
        if len(stages) > 1:
            e = recovered[1] + S[1] * jnp.pad(e[:, 1:], ((0, 0), (0, 1)))
        return stages[0].phi * e[:, : statistics["released"].shape[1]]


def stages_of(data: Arrays) -> list[Arrays]:
    """The data for the years after a cohort's first, and then for its first if that differs."""
    if "first_year" not in data:
        return [data]
    later = {name: value for name, value in data.items() if name != "first_year"}
    return [later, later | {"first_year": True}]


def summed_to(weights: Array, shape: tuple[int, ...]) -> Array:
    """Add up over the axes on which `shape` has size 1."""
    return weights.sum([axis for axis, size in enumerate(shape) if size == 1], keepdims=True)


def _running_total(values: Array) -> Array:
    """The cumulative sum along the last axis."""
    sums = lax.scan(lambda total, v: (total + v,) * 2, jnp.zeros(values.shape[:-1]), values.T)
    return sums[1].T


def moments(data: Arrays) -> tuple[Array, Rate, Rate]:
    """A rough survival rate, and each cell's returns and tags at risk, for starting values.

    Survival is the ratio of returns in consecutive years, pooled over the cohorts.
    """
    _, cohorts, _, years = data["returns"].shape
    returns = observed(data["returns"], data["returns"]).sum(axis=2)
    watched = observed(data["returns"], 1.0).sum(axis=2) > 0
    following = jnp.where(watched[..., :-1], returns[..., 1:], 0.0).sum()
    leading = jnp.where(watched[..., 1:], returns[..., :-1], 0.0).sum()
    S = jnp.clip((following + 1) / (leading + 2), 0.05, 0.9)
    since_release = np.maximum(np.arange(years) - np.arange(cohorts)[:, None], 0)
    at_risk = data["released"][..., None] * jnp.exp(jnp.log(S) * since_release)
    return S, returns, jnp.where(watched, at_risk, 0.0)
