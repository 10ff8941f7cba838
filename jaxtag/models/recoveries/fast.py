"""Sufficient statistics and moment estimates for multi-year recoveries.

Where rates vary by year and not by cohort, the log-likelihood of `equations.py` regroups as

    sum_j C_j log f_j + sum_j L_j log S_j + sum_i R_i log phi_i + sum_i (N_i - R_i) log(1 - rho_i)

R_i is a cohort's returns, C_j a year's, and L_j the tags that were released by year j and came
back after it. rho_i = phi_i e_i is the probability of ever being recovered, where
e_j = f_j + S_j e_(j+1). The cost then grows with the years, and not with the cells.
"""

from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from jaxtag.engine.families import observed, xlog, xlog1m
from jaxtag.engine.problem import Arrays
from jaxtag.models.recoveries.equations import Rate, RecoveryEquations


@dataclass(frozen=True, kw_only=True)
class FastRecoveryEquations(RecoveryEquations):
    #: Whether no rate varies by cohort, and every gap in the table is a whole year.
    by_year_only: bool

    def summarise(self, p: Arrays, data: Arrays) -> Arrays | None:
        """R (`by_cohort`), C (`by_year`) and L (`lasted`), summed over strata that share a rate."""
        if not self.by_year_only:
            return None
        S, f, phi = self.fates(p, data)
        returns = observed(data["returns"], data["returns"])
        by_cohort, by_year = returns.sum(axis=(2, 3)), returns.sum(axis=1, keepdims=True)
        by_release_year = jnp.pad(by_cohort, ((0, 0), (0, returns.shape[3] - returns.shape[1])))
        lasted = _running_total(by_release_year - by_year.sum(axis=(1, 2)))[:, None, :]
        return {name: value for name, value in data.items() if name != "returns"} | {
            "by_cohort": _summed_to(by_cohort, phi.shape),
            "by_year": _summed_to(by_year, f.shape),
            "lasted": _summed_to(lasted, S.shape),
            "never_seen": data["released"] - by_cohort,
            "watched": observed(data["returns"], 1.0).sum(axis=1) > 0,
        }

    def fast_loglik(self, p: Arrays, statistics: Arrays) -> Array:
        s = statistics
        S, f, phi = self.fates(p, s)
        recovered = jnp.where(s["watched"], f[:, 0], 0.0).sum(axis=1)

        def year_earlier(later: Array, year: tuple[Array, Array]) -> tuple[Array, Array]:
            ever = year[0] + year[1] * later
            return ever, ever

        lasts = jnp.broadcast_to(S[:, 0], (len(S), recovered.shape[1]))
        ever = lax.scan(
            year_earlier, jnp.zeros(len(recovered)), (recovered.T, lasts.T), reverse=True
        )
        ever_recovered = phi * ever[1].T[:, : s["released"].shape[1]]
        seen = xlog(s["by_year"], f).sum() + xlog(s["lasted"], S).sum()
        seen += xlog(s["by_cohort"], phi).sum()
        counted = s["never_seen" if self.uncapped else "released"] > 0
        return seen + xlog1m(s["never_seen"], jnp.where(counted, ever_recovered, 0)).sum()


def _summed_to(weights: Array, shape: tuple[int, ...]) -> Array:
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
