"""The likelihood of multi-year recoveries, which the Brownie and rates models share.

Brownie and others (1985), as in Hoenig, Barrowman, Hearn and Pollock (1998). Cohort i, of N_i
tags, is released at the start of year i, and R_ij of them come back in year j.

    P_ij = phi_i S_i ... S_(j-1) f_j                   (1), where E[R_ij] = N_i P_ij
    R_i ~ Multinomial(N_i; P_ii, ..., P_iJ, P_i*)      (2)
    P_i* = 1 - sum_j P_ij                              (3), never recovered

The paper has phi inside f (its equation 4). Here it stands apart, to let it differ by cohort.
Beyond the paper, each stratum (a group, age at release or reward) has cohorts of its own, and f
is split among outcomes, such as harvested and let go, within the one multinomial.

A model supplies S, f and phi through `fates`, and so decides the keys of `p`. A rate is stratum by
cohort by year, with size 1 on the axes where it does not vary.

data
    released    (stratum, cohort)                   N
    returns     (stratum, cohort, outcome, year)    R, with NaN where unobserved

and with a harvest table
    harvest, harvest_reporting    (row,)              each perhaps with its _cv and _source
    harvest_at       (row, fleet, stratum, cohort, year)    the cells whose u the row goes with
    harvest_total    (N, row)                               the rows that each N adds up
"""

from dataclasses import dataclass, field
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxtag.engine.families import Family, Measured, Multinomial, observed, xlog, xlog1m
from jaxtag.engine.problem import Arrays, Equations

Rate = Float[Array, "#stratum #cohort #year"]
Cells = Float[Array, "#stratum cohort #outcome year"]


class Fates(NamedTuple):
    """The probabilities for a tag that is at liberty at the start of a year."""

    S: Rate  # that it survives the year
    f: Float[Array, "#stratum #cohort outcome #year"]  # that it is recovered, by outcome
    phi: Float[Array, "#stratum #cohort"]  # that it survives tagging


def over_years(fates: Fates, cohorts: int, years: int) -> Cells:
    """Equation 1: phi_i S_i ... S_(j-1) f_j, for each cohort i and year j."""
    # The product of survivals runs over all years, with 1 in those before a cohort's release.
    S = jnp.where(np.arange(years) >= np.arange(cohorts)[:, None], fates.S, 1.0)

    def survive(alive: Array, S: Array) -> tuple[Array, Array]:
        return alive * S, alive

    first = jnp.broadcast_to(fates.phi, (max(len(S), len(fates.phi)), cohorts))
    alive = jnp.moveaxis(lax.scan(survive, first, jnp.moveaxis(S, -1, 0))[1], 0, -1)
    return alive[:, :, None, :] * fates.f


def abundance(u: Float[Array, "#fleet #stratum #cohort #year"], data: Arrays) -> Float[Array, " N"]:
    """Lincoln's estimate, N = harvest / u: see `harvest.py`. Where u is 0, N is infinite."""
    by_row = jnp.where(data["harvest_at"], u[None], 0.0).sum(axis=(1, 2, 3, 4))
    rows = data["harvest"] * data.get("harvest_reporting", 1.0), by_row
    harvest, u = (jnp.where(data["harvest_total"], own[None], 0.0).sum(axis=1) for own in rows)
    return jnp.where(u > 0, harvest / jnp.where(u > 0, u, 1.0), jnp.inf)


class Uncapped(Multinomial):
    """A multinomial that does not hold the probabilities of a fully recovered cohort to a sum of 1.

    That limit would put a bound on M, which the user asked to leave free.
    """

    def kernel(self, counts: Array) -> Float[Array, ""]:
        (released, p), returns = self.over(counts), observed(counts, counts)
        never_seen = released - returns.sum(axis=(2, 3))
        ever_recovered = jnp.where(never_seen > 0, p.sum(axis=(2, 3)), 0.0)
        return xlog(returns, p).sum() + xlog1m(never_seen, ever_recovered).sum()


@dataclass(frozen=True)
class RecoveryEquations(Equations):
    pads = True
    measured = ("harvest", "harvest_reporting")
    #: Whether survival may exceed 1, as it can with a negative M. See `Uncapped`.
    uncapped: bool = field(default=False, kw_only=True)

    def fates(self, p: Arrays, data: Arrays) -> Fates:
        """S, f and phi, from the model's own parameters."""
        raise NotImplementedError

    def probabilities(self, p: Arrays, data: Arrays) -> Cells:
        """P, which a model may multiply by further terms."""
        _, cohorts, _, years = data["returns"].shape
        return over_years(self.fates(p, data), cohorts, years)

    def expected(self, p: Arrays, data: Arrays) -> dict[str, Family]:
        """Equations 1 to 3."""
        family = Uncapped if self.uncapped else Multinomial
        blocks: dict[str, Family] = {
            "returns": family(data["released"], self.probabilities(p, data))
        }
        for name in (name for name in self.measured if f"{name}_cv" in data):
            blocks[name] = Measured(data[name], data[f"{name}_cv"], data[f"{name}_source"])
        return blocks
