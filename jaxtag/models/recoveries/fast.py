"""Sufficient statistics and moment estimates for multi-year recoveries.

Where rates vary by year and not by cohort, the log-likelihood of `equations.py` regroups as

    sum_j C_j log f_j + sum_j L_j log S_j + sum_i R_i log phi_i + sum_i (N_i - R_i) log(1 - rho_i)

R_i is a cohort's returns, C_j a year's, and L_j the tags that were released by year j and came
back after it. rho_i = phi_i e_i is the probability of ever being recovered, where
e_j = f_j + S_j e_(j+1). The cost then grows with the years, and not with the cells.

Where a cohort's first year has rates of its own, that year is a second stage with its own C and L,
and rho_i = phi_i (f'_i + S'_i e_(i+1)). The data then have `first_year`.
"""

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
        if "first_year" in data:
            own_year = np.eye(cohorts, years, dtype=bool)[:, None, :]
            at_once = jnp.where(own_year, returns, 0.0).sum(axis=1, keepdims=True)
            later = by_release_year[:, None, :] - at_once.sum(axis=2)
            by_year = jnp.concatenate([by_year - at_once, at_once], axis=1)
            lasted = jnp.concatenate([lasted - later, later], axis=1)
        S, f, phi = self.fates(p, by_stage(data))
        return {name: value for name, value in data.items() if name != "returns"} | {
            "by_cohort": summed_to(by_cohort, phi.shape),
            "by_year": summed_to(by_year, f.shape),
            "lasted": summed_to(lasted, S.shape),
            "never_seen": data["released"] - by_cohort,
            "watched": observed(data["returns"], 1.0).sum(axis=1) > 0,
        }

    def fast_loglik(self, p: Arrays, statistics: Arrays) -> Array:
        fates = self.fates(p, by_stage(statistics))
        return self.of_totals(fates, ever_recovered(fates, statistics), statistics)

    def of_totals(self, fates: Fates, rho: Array, s: Arrays) -> Array:
        seen = xlog(s["by_year"], fates.f).sum() + xlog(s["lasted"], fates.S).sum()
        seen += xlog(s["by_cohort"], fates.phi).sum()
        counted = s["never_seen" if self.uncapped else "released"] > 0
        return seen + xlog1m(s["never_seen"], jnp.where(counted, rho, 0)).sum()


def by_stage(data: Arrays) -> Arrays:
    """The data under which the cohorts' axis, which no rate needs here, holds the two stages."""
    return data | {"first_year": np.array([[[False], [True]]])} if "first_year" in data else data


def ever_recovered(fates: Fates, statistics: Arrays) -> Array:
    """rho, by stratum and cohort."""
    recovered = jnp.where(statistics["watched"][:, None], fates.f, 0.0).sum(axis=2)
    S = jnp.broadcast_to(fates.S, (*fates.S.shape[:2], recovered.shape[2]))

    def year_earlier(later: Array, year: tuple[Array, Array]) -> tuple[Array, Array]:
        ever = year[0] + year[1] * later
        return ever, ever

    last = jnp.zeros(len(recovered))
    e = lax.scan(year_earlier, last, (recovered[:, 0].T, S[:, 0].T), reverse=True)[1].T
    if "first_year" in statistics:
        e = recovered[:, -1] + S[:, -1] * jnp.pad(e[:, 1:], ((0, 0), (0, 1)))
    return fates.phi * e[:, : statistics["released"].shape[1]]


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
