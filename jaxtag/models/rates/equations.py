"""The instantaneous-rates model: S and f of `recoveries/equations.py`, from F and M.

Hoenig, Barrowman, Hearn and Pollock (1998). In year j, period k has the share eps_k of the fishing,
starts at time t_k and lasts dt_k. The paper's periods are equal, with t_k = (k - 1) dt.

    f_j = phi u_j lambda_j                                    (4)
    u_j = sum_k a_k b_k c_k                                   (5a)
        a_k = exp(-M_j t_k - F_j (eps_1 + ... + eps_(k-1)))        alive when period k starts
        b_k = 1 - exp(-M_j dt_k - F_j eps_k)                       dies in it
        c_k = F_j eps_k / (F_j eps_k + M_j dt_k)                   of fishing
    S_j = exp(-M_j - F_j)                                     (5b)
    eps_k = C_k / sum_h C_h                                   (6), with catch C for effort
    F_j = sum over gears of q E_j                             with effort E
    planted returns ~ Binomial(planted tags, lambda)          (A1)

Here lambda is `reporting`, and phi = retention (1 - tagging_mortality). Each extension changes one
term:

    shedding             Tags are lost at M + shedding in place of M.
    catch and release    Tags are caught at F + FA in place of F (Jiang and others 2007). u is split
                         as F to FA between the fates harvested and released. Fish die at
                         Z = F + hooking_mortality FA + M.
    incomplete mixing    F_first and FA_first replace F and FA in a cohort's first year.
    high rewards         Those strata have high_reward_reporting for lambda.
    port sampling        Solicited returns have delta = sampled_fraction for lambda, and voluntary
                         ones (1 - delta) lambda.
    unequal years        Every rate is multiplied by its year's length.

p, each (stratum, cohort, year) with size 1 where it does not vary
    Always M and reporting, and either F or q, which is (gear, year).
    If in use: F_first, FA, FA_first, shedding, reporting_released, high_reward_reporting,
    sampled_fraction, hooking_mortality, retention and tagging_mortality. The last two have size
    1 along the years.

data, beside `released` and `returns`, each only if in use
    start, width, share      (period, year)                    t, dt and eps
    effort                   (gear, year)                      E
    period_effort            (period, gear, year)              E by period, which then gives eps
    year_length              (year,)
    high_reward              (stratum,)                        true for high-reward tags
    first_year               (1, cohort, year)                 true in the year of release
    planted, planted_tags    (batch,)                          tags returned and planted
    planted_at               (batch, stratum, cohort, year)    whose reporting a batch measures
    estimates_reporting      a scalar                          always; for the starting values
"""

from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxtag.engine.families import Binomial, Family
from jaxtag.engine.problem import Arrays
from jaxtag.models.recoveries.equations import Fates, Rate, RecoveryEquations


def mean_survival(z: Array) -> Array:
    """(1 - exp(-z)) / z. Near 0 its Taylor series keeps two derivatives accurate."""
    small = jnp.abs(z) < 0.01
    safe = jnp.where(small, 1.0, z)
    series = 1 - z / 2 * (1 - z / 3 * (1 - z / 4 * (1 - z / 5 * (1 - z / 6 * (1 - z / 7)))))
    return jnp.where(small, series, (1 - jnp.exp(-safe)) / safe)


@dataclass(frozen=True)
class RatesEquations(RecoveryEquations):
    additive = ("M", "shedding")
    outcomes: tuple[tuple[str, str], ...]  # (fate, source) along the counts' third axis
    #: Whether the catch's seasonal pattern is corrected for the year's survival.
    adjust_catch: bool = False

    def fates(self, p: Arrays, data: Arrays) -> Fates:
        """Equations 4 and 5: S, f and phi of a tag, for the likelihood of recoveries."""
        capture: Arrays = {
            "harvested": self.fishing_mortality(p, data),
            "released": p.get("FA", 0.0),
        }
        for fate, name in (("harvested", "F_first"), ("released", "FA_first")):
            if name in p:
                capture[fate] = jnp.where(data["first_year"], p[name], capture[fate])
        fishing = capture["harvested"] + capture["released"]
        other = p["M"] + p.get("shedding", 0.0)
        u_over_F = self.u_over_F(p, data, fishing, other, self.death_rates(p, data)[1])
        # Equation 4 without phi, for each outcome: u times lambda.
        f = [
            capture[fate] * u_over_F * self.reporting(p, data, fate, source)
            for fate, source in self.outcomes
        ]
        phi = jnp.ones((1, 1, 1)) * p.get("retention", 1.0) * (1 - p.get("tagging_mortality", 0.0))
        # Equation 5b, for a tag.
        S = jnp.exp(-(fishing + other) * data.get("year_length", 1.0))
        return Fates(S, jnp.stack(jnp.broadcast_arrays(*f), axis=2), phi[..., 0])

    def u_over_F(self, p: Arrays, data: Arrays, fishing: Rate, other: Rate, Z: Rate) -> Rate:
        """Equation 5a divided by F, which stays finite at F = 0 and serves every kind of capture.

        `fishing` is the paper's F, all the loss that follows the season. `other` is its M, all
        the loss that is even through the year. Z serves only to adjust catches.
        """
        length = data.get("year_length", 1.0)
        fishing, other = fishing * length, other * length
        if "start" not in data:
            # Continuous fishing is the case of one period that fills the year.
            return length * mean_survival(fishing + other)
        share = self.effort_shares(p, data, Z * length)
        start, width = data["start"][:, None, None], data["width"][:, None, None]
        earlier = np.tri(len(share), k=-1, dtype=bool).reshape(len(share), len(share), 1, 1, 1)
        earlier_shares = jnp.where(earlier, share[None], 0.0).sum(axis=1)
        a = jnp.exp(-other * start - fishing * earlier_shares)
        # b c / F = eps (1 - exp(-z)) / z, where z = F eps + M dt
        abc_over_F = a * share * mean_survival(fishing * share + other * width)
        return length * abc_over_F.sum(axis=0)

    def effort_shares(self, p: Arrays, data: Arrays, Z: Rate) -> Array:
        """eps: each period's share of the year's fishing, with periods on the first axis.

        It comes from q times effort, or from catches adjusted for survival (the formula after
        equation 6), or as given.
        """
        if "period_effort" in data:
            shares = jnp.sum(p["q"] * data["period_effort"], axis=1)[:, None, None]
        elif self.adjust_catch:
            shares = (data["share"][:, None, None]) * jnp.exp(Z * data["start"][:, None, None])
        else:
            return data["share"][:, None, None]
        total = shares.sum(axis=0)
        return shares / jnp.where(total > 0, total, 1.0)

    def fishing_mortality(self, p: Arrays, data: Arrays) -> Rate:
        """F, which with effort is the sum over gears of q times effort."""
        if "q" not in p:
            return p["F"]
        F = jnp.sum(p["q"] * data["effort"], axis=0)
        return (F / jnp.maximum(data.get("year_length", 1.0), 1e-9))[None, None]

    def reporting(self, p: Arrays, data: Arrays, fate: str, source: str) -> Rate | float:
        """lambda: the probability that a caught tag comes back with this source."""
        sampled = p.get("sampled_fraction", 0.0)
        if source == "solicited":
            return sampled
        own = fate == "released" and "reporting_released" in p
        rate = p["reporting_released" if own else "reporting"]
        if "high_reward" in data:
            high = p.get("high_reward_reporting", 1.0)
            rate = jnp.where(data["high_reward"][:, None, None], high, rate)
        return (1 - sampled) * rate

    def death_rates(self, p: Arrays, data: Arrays) -> tuple[Rate, Rate]:
        """The rates at which untagged fish die of fishing, and of all causes."""
        fishing = self.fishing_mortality(p, data)
        if "FA" in p:
            fishing = fishing + p["hooking_mortality"] * p["FA"]
        return fishing, fishing + p["M"]

    def planted(self, p: Arrays, data: Arrays) -> Binomial:
        """Equation A1: each batch of planted tags is binomial in its cell's reporting rate."""
        reporting = jnp.where(data["planted_at"], p["reporting"][None], 0.0).sum(axis=(1, 2, 3))
        return Binomial(data["planted_tags"], reporting)

    def expected(self, p: Arrays, data: Arrays) -> dict[str, Family]:
        blocks = super().expected(p, data)
        return blocks | {"planted": self.planted(p, data)} if "planted" in data else blocks

    def derived(self, p: Arrays, data: Arrays) -> Arrays:
        """F, Z, S and u of untagged fish, which shed no tags and are fully mixed."""
        F, (fishing, Z) = self.fishing_mortality(p, data), self.death_rates(p, data)
        u = F * self.u_over_F(p, data, fishing, p["M"], Z)
        return {"F": F, "Z": Z, "S": jnp.exp(-Z * data.get("year_length", 1.0)), "u": u}
