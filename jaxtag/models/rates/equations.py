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

Here lambda is `reporting`, and phi = retention (1 - tagging_mortality).

Beyond the paper, a tag has a list of outcomes, which are competing risks. Each outcome belongs to a
fleet and a fate, whose hazard is F (harvested) or FA (let go with the tag cut off, as in Jiang and
others 2007). a and b have the sum of all the hazards, each with its fleet's eps. The top of c has
the outcome's own hazard, and equation 4 its own lambda. Each further extension changes one term:

    shedding             Tags are lost at M + shedding in place of M.
    selectivity          Every hazard is multiplied by the selectivity of the fish's class.
    incomplete mixing    F_first and FA_first replace F and FA in a cohort's first year.
    time of release      A cohort's first year has only the part of each period after the release.
    high rewards         Those strata have high_reward_reporting for lambda.
    port sampling        Solicited returns have delta = sampled_fraction for lambda, and voluntary
                         ones (1 - delta) lambda.
    unequal years        Every rate is multiplied by its year's length.
    double tags          See `double_tags`.

Fish die at Z = F + hooking_mortality FA + M, summed over the fleets.

p, each with size 1 on the axes where it does not vary
    (stratum, cohort, year)         M, and if in use shedding, retention and tagging_mortality
    (fleet, stratum, cohort, year)  F, and if in use F_first, FA, FA_first, hooking_mortality,
                                    sampled_fraction, and selectivity or its curve's parameters
    (tags returned, fleet, ...)     reporting, and if in use reporting_released and
                                    high_reward_reporting
    (fleet, gear, year)             q, in place of F
    a scalar                        uncounted, where only some returns have `tags_returned`

data, beside `released` and `returns`, each only if in use
    start, width             (period, year)                    t and dt
    share                    (period, fleet, year)             eps
    effort                   (fleet, gear, year)               E
    period_effort            (period, fleet, gear, year)       E by period, which then gives eps
    from_catch               (fleet,)                          true if the catch table gives eps
    year_length              (year,)
    high_reward              (stratum,)                        true for high-reward tags
    double_tagged            (stratum,)                        true for fish with two tags
    first_year               (1, cohort, year)                 true in the year of release
    release_time             (stratum, 1, year)                of that year's release
    after_release            (period, stratum, 1, year)        the share of the period after it
    size, largest            (stratum, cohort, year), ()       age or length, for a curve
    planted, planted_tags    (batch,)                          tags returned and planted
    planted_at               (batch, axes of reporting)        whose reporting a batch measures
    estimates_reporting      a scalar                          always; for the starting values
    and those of `corrections/equations.py`
"""

from dataclasses import dataclass
from math import log
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import nn, vmap
from jaxtyping import Array, Float

from jaxtag.engine.families import Binomial, Family
from jaxtag.engine.problem import Arrays
from jaxtag.models.corrections.equations import auxiliary_blocks
from jaxtag.models.recoveries.cohorts import Outcome
from jaxtag.models.recoveries.columns import EITHER
from jaxtag.models.recoveries.equations import (
    Cells,
    Fates,
    Rate,
    RecoveryEquations,
    abundance,
    over_years,
)

FleetRate = Float[Array, "#fleet #stratum #cohort #year"]

#: By tags returned, the weights w1 and w2 of a double-tagged fish: see `double_tags`.
DOUBLE_TAG_WEIGHTS = {2: (0.0, 1.0), 1: (2.0, -2.0), EITHER: (2.0, -1.0)}


def mean_survival(z: Array) -> Array:
    """(1 - exp(-z)) / z. Near 0 its Taylor series keeps two derivatives accurate."""
    small = jnp.abs(z) < 0.01
    safe = jnp.where(small, 1.0, z)
    series = 1 - z / 2 * (1 - z / 3 * (1 - z / 4 * (1 - z / 5 * (1 - z / 6 * (1 - z / 7)))))
    return jnp.where(small, series, (1 - jnp.exp(-safe)) / safe)


def entry(values: Any, position: int) -> Any:
    """One entry along the first axis, which has size 1 if they are all the same."""
    return values[position if len(values) > 1 else 0]


def selectivity(p: Arrays, data: Arrays) -> FleetRate | float:
    """Free by class, or a curve of `selectivity/equations.py`. The last class has 1."""
    if "size" not in data:
        return p.get("selectivity", 1.0)

    def log_curve(size: Array) -> Array:
        if "peak" in p:
            return -0.5 * ((size - p["peak"]) / p["spread"]) ** 2
        half = p["A50" if "A50" in p else "L50"]
        return nn.log_sigmoid(log(9) * (size - half) / p["selection_range"])

    size, largest = data["size"][None], data["largest"]
    return jnp.exp(jnp.where(size < largest, log_curve(size) - log_curve(largest), 0.0))


def time_at_liberty(data: Arrays) -> Rate | float:
    """How much of each year a cohort is at liberty, in years."""
    length = data.get("year_length", 1.0)
    if "first_year" in data and "release_time" in data:
        return length * (1 - jnp.where(data["first_year"], data["release_time"], 0.0))
    return length


@dataclass(frozen=True)
class RatesEquations(RecoveryEquations):
    additive = ("M", "shedding")
    skewing = ("selection_range", "spread")
    outcomes: tuple[Outcome, ...]  # along the counts' third axis
    #: Whether the catch's seasonal pattern is corrected for the year's survival.
    adjust_catch: bool = False
    #: Whether harvests are given by class of selectivity. If not, N is at a selectivity of 1.
    harvest_by_class: bool = False

    def fates(self, p: Arrays, data: Arrays) -> Fates:
        """Equations 4 and 5: S, f and phi of one tag, for the likelihood of recoveries."""
        hazards = self.hazards(p, data)
        other = p["M"] + p.get("shedding", 0.0)
        return self.one_tag(p, data, hazards, *self.year(p, data, sum(hazards.values()), other))

    def one_tag(
        self, p: Arrays, data: Arrays, hazards: Arrays, S: Rate, u_over_F: FleetRate
    ) -> Fates:
        """Equation 4. Each outcome's f is its u times its lambda, and phi stands apart."""
        f = [
            entry(hazards[outcome.fate], outcome.fleet)
            * entry(u_over_F, outcome.fleet)
            * (self.reporting(p, data, outcome) * self.recorded(p, data, outcome))
            for outcome in self.outcomes
        ]
        phi = jnp.ones((1, 1, 1)) * p.get("retention", 1.0) * (1 - p.get("tagging_mortality", 0.0))
        return Fates(S, jnp.stack(jnp.broadcast_arrays(*f), axis=2), phi[..., 0])

    def hazards(self, p: Arrays, data: Arrays) -> Arrays:
        """Each fleet's rate of capture, by fate."""
        hazards = {}
        for fate, name in (("harvested", "F"), ("released", "FA")):
            if name == "F" or name in p:
                rate = self.fishing_mortality(p, data) if name == "F" else p[name]
                if "first_year" in data and f"{name}_first" in p:
                    rate = jnp.where(data["first_year"], p[f"{name}_first"], rate)
                hazards[fate] = self.where_fleet_has(fate, rate) * selectivity(p, data)
        return hazards

    def where_fleet_has(self, fate: str, rate: FleetRate) -> FleetRate:
        """The rate, and 0 for a fleet that has no rows of this fate while another has."""
        own = [outcome.fleet for outcome in self.outcomes if outcome.fate == fate]
        has = np.isin(np.arange(self.outcomes[-1].fleet + 1), own)
        return rate if has.all() or not own else jnp.where(has[:, None, None, None], rate, 0.0)

    def year(self, p: Arrays, data: Arrays, fishing: Any, other: Rate) -> tuple[Rate, FleetRate]:
        """Equation 5b, and 5a divided by F. That stays finite at F = 0, and serves every outcome.

        `fishing` is the paper's F by fleet, all the loss that follows a season. `other` is its M,
        all the loss that is even through the year.
        """
        time, length = time_at_liberty(data), data.get("year_length", 1.0)
        if "start" not in data:
            # Continuous fishing is the case of one period that fills the year.
            z = (fishing.sum(axis=0) + other) * time
            return jnp.exp(-z), (time * mean_survival(z))[None]
        # From here the axes are period, fleet, stratum, cohort and year.
        share = self.effort_shares(p, data)
        start, width = (data[name][:, None, None, None] for name in ("start", "width"))
        fished: Any = 1.0
        if "first_year" in data and "release_time" in data:
            kept = jnp.where(data["first_year"], data["after_release"], 1.0)[:, None]
            gone = jnp.where(data["first_year"], data["release_time"], 0.0)
            fished = 1 - jnp.sum(share * (1 - kept), axis=0)
            share, start, width = share * kept, jnp.maximum(start - gone, 0.0), width * kept
        S = jnp.exp(-jnp.sum(fishing * fished, axis=0) * length - other * time)
        fishing, other = fishing * length, other * length
        earlier = np.tri(len(share), k=-1, dtype=bool).reshape(len(share), len(share), 1, 1, 1, 1)
        earlier_shares = jnp.where(earlier, share[None], 0.0).sum(axis=1)
        a = jnp.exp(-other * start - jnp.sum(fishing * earlier_shares, axis=1, keepdims=True))
        # b c / F = eps (1 - exp(-z)) / z, where z = F eps + M dt
        z = jnp.sum(fishing * share, axis=1, keepdims=True) + other * width
        return S, length * jnp.sum(a * share * mean_survival(z), axis=0)

    def effort_shares(self, p: Arrays, data: Arrays) -> Array:
        """eps: each period's share of a fleet's fishing in the year.

        It comes from q times effort, or from catches adjusted for survival (the formula after
        equation 6), or as given.
        """
        if "period_effort" in data:
            shares = jnp.sum(p["q"] * data["period_effort"], axis=2)[:, :, None, None]
        elif self.adjust_catch:
            Z = (self.deaths(p, data).sum(axis=0) + p["M"]) * data.get("year_length", 1.0)
            survival = jnp.exp(-Z * data["start"][:, None, None, None])
            survival = jnp.where(data["from_catch"][:, None, None, None], survival, 1.0)
            shares = data["share"][:, :, None, None] / survival
        else:
            return data["share"][:, :, None, None]
        total = shares.sum(axis=0)
        return shares / jnp.where(total > 0, total, 1.0)

    def fishing_mortality(self, p: Arrays, data: Arrays) -> FleetRate:
        """F, which with effort is the sum over gears of q times effort."""
        if "q" not in p:
            return p["F"]
        F = jnp.sum(p["q"] * data["effort"], axis=1)
        return (F / jnp.maximum(data.get("year_length", 1.0), 1e-9))[:, None, None]

    def recorded(self, p: Arrays, data: Arrays, outcome: Outcome) -> Rate | float:
        """Where some returns' tags were not counted, the share that is recorded in this way."""
        if "uncounted" not in p:
            return 1.0
        uncounted = jnp.where(data["double_tagged"][:, None, None], p["uncounted"], 0.0)
        return uncounted if outcome.tags_returned == EITHER else 1 - uncounted

    def reporting(self, p: Arrays, data: Arrays, outcome: Outcome) -> Rate | float:
        """lambda: the probability that a caught tag comes back with this outcome's source."""
        sampled_fleets = {other.fleet for other in self.outcomes if other.source == "solicited"}
        sampled = 0.0
        if "sampled_fraction" in p and (outcome.fleet in sampled_fleets or not sampled_fleets):
            sampled = entry(p["sampled_fraction"], outcome.fleet)
        if outcome.source == "solicited":
            return sampled

        def own(name: str) -> Rate:
            return entry(entry(p[name], int(outcome.tags_returned == 2)), outcome.fleet)

        let_go = outcome.fate == "released" and "reporting_released" in p
        rate = own("reporting_released" if let_go else "reporting")
        if "high_reward" in data:
            high = own("high_reward_reporting") if "high_reward_reporting" in p else 1.0
            rate = jnp.where(data["high_reward"][:, None, None], high, rate)
        return (1 - sampled) * rate

    def double_tags(self, p: Arrays, data: Arrays) -> tuple[Fates, Fates]:
        """The terms of P1, as in `fates`, and of Q: the chance that the other tag is on as well.

        Each tag is on at time t with the chance retention exp(-shedding t), independently
        (Brattey and Cadigan 1998, equation 5). So the chance P2 of a return with both is
        the chance P1 of one tag, with retention squared and twice the shedding. With Q = P2 / P1,
        a double-tagged fish comes back with the chance P1 (w1 + w2 Q):

            with two tags    P1 Q
            with one         P1 (2 - 2 Q)
            with either      P1 (2 - Q)

        Q is a product over the years, as P1 is. Its f has the fleets in place of the outcomes.
        """
        hazards, shedding = self.hazards(p, data), p.get("shedding", 0.0)
        fishing = sum(hazards.values())
        with_tags = vmap(lambda tags: self.year(p, data, fishing, p["M"] + tags * shedding))
        (S, _), (one, both) = with_tags(np.array([1.0, 2.0]))
        ratio = both / jnp.where(one > 0, one, 1.0)
        stays_on = jnp.exp(-shedding * time_at_liberty(data) * jnp.ones((1, 1, 1)))
        retention = jnp.ones((1, 1, 1)) * p.get("retention", 1.0)
        Q = Fates(stays_on, jnp.moveaxis(ratio, 0, 2), retention[..., 0])
        return self.one_tag(p, data, hazards, S, one), Q

    def tag_weights(self, data: Arrays) -> tuple[Array, Array]:
        """w1 and w2, shaped like the cells. A fish with one tag has P1 alone."""
        returned = [outcome.tags_returned for outcome in self.outcomes]
        w1, w2 = np.array([DOUBLE_TAG_WEIGHTS[tags] for tags in returned]).T[..., None]
        single = np.array([tags != 2 for tags in returned], dtype=float)[:, None]
        is_double = data["double_tagged"][:, None, None, None]
        return jnp.where(is_double, w1, single), jnp.where(is_double, w2, 0.0)

    def by_outcome(self, by_fleet: Cells) -> Cells:
        if by_fleet.shape[2] == 1:
            return by_fleet
        return jnp.stack([by_fleet[:, :, outcome.fleet] for outcome in self.outcomes], axis=2)

    def probabilities(self, p: Arrays, data: Arrays) -> Cells:
        if "double_tagged" not in data:
            return super().probabilities(p, data)
        _, cohorts, _, years = data["returns"].shape
        P1, Q = (over_years(terms, cohorts, years) for terms in self.double_tags(p, data))
        w1, w2 = self.tag_weights(data)
        return P1 * (w1 + w2 * self.by_outcome(Q))

    def further_blocks(self, p: Arrays, data: Arrays) -> dict[str, Family]:
        """The double-tag and holding tables, and equation A1 for planted tags."""
        neutral = {"shedding": 0.0, "retention": 1.0, "tagging_mortality": 0.0}
        losses = {name: jnp.ravel(p.get(name, value)) for name, value in neutral.items()}
        blocks = auxiliary_blocks(losses, data)
        if "planted" in data:
            reporting = jnp.where(data["planted_at"], p["reporting"][None], 0.0)
            blocks["planted"] = Binomial(data["planted_tags"], reporting.sum(axis=(1, 2, 3, 4, 5)))
        return blocks

    def expected(self, p: Arrays, data: Arrays) -> dict[str, Family]:
        return super().expected(p, data) | self.further_blocks(p, data)

    def deaths(self, p: Arrays, data: Arrays) -> FleetRate:
        """The rate at which each fleet kills fish whose selectivity is 1."""
        killed = self.where_fleet_has("harvested", self.fishing_mortality(p, data))
        if "FA" in p:
            killed = killed + self.where_fleet_has("released", p["hooking_mortality"] * p["FA"])
        return killed

    def derived(self, p: Arrays, data: Arrays) -> Arrays:
        """The rates of untagged fish, which are there all year and are fully mixed."""
        data = {name: value for name, value in data.items() if name != "first_year"}
        F = self.where_fleet_has("harvested", self.fishing_mortality(p, data))
        selected = selectivity(p, data)
        killed = self.deaths(p, data) * selected
        S, u_over_F = self.year(p, data, killed, p["M"])
        u = F * selected * u_over_F
        values = {"F": F, "F_total": F.sum(axis=0), "Z": killed.sum(axis=0) + p["M"], "S": S}
        values |= {"u": u, "u_total": u.sum(axis=0), "selectivity": selected}
        if "harvest" in data:
            if not self.harvest_by_class:
                u = F * self.year(p, data, self.deaths(p, data), p["M"])[1]
            values["N"] = abundance(u, data)
        return values
