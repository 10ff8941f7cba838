"""Brownie and others (1985), as Hoenig and others (1998) give it in equations 1 to 3.

Counts are stratum by cohort by outcome by year. Cohort i is released at the start of year i.
Rates are stratum by cohort by year, with size 1 on the axes where they do not vary.
"""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxtag.engine.families import Family, Multinomial, observed, xlog, xlog1m
from jaxtag.engine.problem import Arrays, Equations

Rate = Float[Array, "#stratum #cohort #year"]


class Fates(NamedTuple):
    """The chances of a tag, by year."""

    S: Rate  # to last the year
    f: Float[Array, "#stratum #cohort outcome #year"]  # to be recovered in it, with each outcome
    phi: Float[Array, "#stratum #cohort"]  # to survive tagging at all


class Uncapped(Multinomial):
    """A cohort whose tags all came back may have chances that add up to more than 1."""

    def kernel(self, counts: Array) -> Float[Array, ""]:
        (released, p), returns = self.over(counts), observed(counts, counts)
        never_seen = released - returns.sum(axis=(2, 3))
        ever_recovered = jnp.where(never_seen > 0, p.sum(axis=(2, 3)), 0.0)
        return xlog(returns, p).sum() + xlog1m(never_seen, ever_recovered).sum()


def _at_liberty(cohorts: int, years: int) -> Any:
    return np.arange(years) >= np.arange(cohorts)[:, None]


def summed_to(weights: Array, shape: tuple[int, ...]) -> Array:
    """Add up over the axes on which `shape` has size 1."""
    return weights.sum([axis for axis, size in enumerate(shape) if size == 1], keepdims=True)


@dataclass(frozen=True)
class RecoveryEquations(Equations):
    pads = True
    #: Whether no rate varies by cohort, and every gap in the table is a whole year.
    by_year_only: bool
    #: Whether survival may exceed 1. Capping the chances would then bound what the user freed.
    uncapped: bool = field(default=False, kw_only=True)

    def fates(self, p: Arrays, data: Arrays) -> Fates:
        raise NotImplementedError

    def expected(self, p: Arrays, data: Arrays) -> dict[str, Family]:
        strata, cohorts, _, years = data["returns"].shape
        S, f, phi = self.fates(p, data)
        S = jnp.where(_at_liberty(cohorts, years), S, 1.0)

        def survive(alive: Array, S: Array) -> tuple[Array, Array]:
            return alive * S, alive

        first = jnp.broadcast_to(phi, (strata, cohorts))
        alive = jnp.moveaxis(lax.scan(survive, first, jnp.moveaxis(S, -1, 0))[1], 0, -1)
        family = Uncapped if self.uncapped else Multinomial
        return {"returns": family(data["released"], alive[:, :, None, :] * f)}

    def summarise(self, p: Arrays, data: Arrays) -> Arrays | None:
        """Row totals, column totals, and the tags known to have lasted each year."""
        if not self.by_year_only:
            return None
        S, f, phi = self.fates(p, data)
        returns = observed(data["returns"], data["returns"])
        by_cohort, by_year = returns.sum(axis=(2, 3)), returns.sum(axis=1, keepdims=True)
        unreleased = jnp.pad(by_cohort, ((0, 0), (0, returns.shape[3] - returns.shape[1])))
        lasted = running_total(unreleased - by_year.sum(axis=(1, 2)))[:, None, :]
        return {name: value for name, value in data.items() if name != "returns"} | {
            "by_cohort": summed_to(by_cohort, phi.shape),
            "by_year": summed_to(by_year, f.shape),
            "lasted": summed_to(lasted, S.shape),
            "never_seen": data["released"] - by_cohort,
            "watched": observed(data["returns"], 1.0).sum(axis=1) > 0,
        }

    def fast_loglik(self, p: Arrays, statistics: Arrays) -> Any:
        s = statistics
        S, f, phi = self.fates(p, s)
        recovered = jnp.where(s["watched"], f[:, 0], 0.0).sum(axis=1)

        def look_back(later: Array, year: tuple[Array, Array]) -> tuple[Array, Array]:
            ever = year[0] + year[1] * later
            return ever, ever

        lasts = jnp.broadcast_to(S[:, 0], (len(S), recovered.shape[1]))
        ever = lax.scan(look_back, jnp.zeros(len(recovered)), (recovered.T, lasts.T), reverse=True)
        ever_recovered = phi * ever[1].T[:, : s["released"].shape[1]]
        seen = xlog(s["by_year"], f).sum() + xlog(s["lasted"], S).sum()
        seen += xlog(s["by_cohort"], phi).sum()
        counted = s["never_seen" if self.uncapped else "released"] > 0
        return seen + xlog1m(s["never_seen"], jnp.where(counted, ever_recovered, 0)).sum()


def running_total(values: Array) -> Array:
    """The cumulative sum along the last axis."""
    sums = lax.scan(lambda total, v: (total + v,) * 2, jnp.zeros(values.shape[:-1]), values.T)
    return sums[1].T


def moments(data: Arrays) -> tuple[Array, Rate, Rate]:
    """A rough survival rate, and each cell's returns and tags at risk, to start from."""
    _, cohorts, _, years = data["returns"].shape
    returns = observed(data["returns"], data["returns"]).sum(axis=2)
    watched = observed(data["returns"], 1.0).sum(axis=2) > 0
    following = jnp.where(watched[..., :-1], returns[..., 1:], 0.0).sum()
    leading = jnp.where(watched[..., 1:], returns[..., :-1], 0.0).sum()
    S = jnp.clip((following + 1) / (leading + 2), 0.05, 0.9)
    since_release = np.maximum(np.arange(years) - np.arange(cohorts)[:, None], 0)
    at_risk = data["released"][..., None] * jnp.exp(jnp.log(S) * since_release)
    return S, returns, jnp.where(watched, at_risk, 0.0)
