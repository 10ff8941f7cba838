"""Starting values for the rates model, and what it adds to the fast likelihood of recoveries.

A double-tagged fish has the probability P1 (w1 + w2 Q). The log of P1 joins the totals of the
single tags. The log of the bracket needs a term for each cohort and year, but outcomes and strata
with the same Q share it. The chance of ever coming back is a sum of two of the usual recursions.
"""

from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxtag.engine.families import observed, xlog
from jaxtag.engine.problem import Arrays
from jaxtag.models.corrections.equations import auxiliary_start
from jaxtag.models.rates.equations import DOUBLE_TAG_WEIGHTS, RatesEquations
from jaxtag.models.recoveries.equations import Cells, Fates, over_years
from jaxtag.models.recoveries.fast import (
    FastRecoveryEquations,
    by_stage,
    ever_recovered,
    moments,
    summed_to,
)


@dataclass(frozen=True)
class FastRatesEquations(FastRecoveryEquations, RatesEquations):
    def summarise(self, p: Arrays, data: Arrays) -> Arrays | None:
        statistics = super().summarise(p, data)
        if statistics is None or "double_tagged" not in data:
            return statistics
        returns = observed(data["returns"], data["returns"])
        returns = jnp.where(data["double_tagged"][:, None, None, None], returns, 0.0)
        _, cohorts, _, years = returns.shape
        shape = _by_cell(self.double_tags(p, by_stage(data))[1], cohorts, years).shape
        for tags in {outcome.tags_returned for outcome in self.outcomes}:
            by_fleet = [jnp.zeros_like(returns[:, :, 0])] * (self.outcomes[-1].fleet + 1)
            for position, outcome in enumerate(self.outcomes):
                if outcome.tags_returned == tags:
                    by_fleet[outcome.fleet] += returns[:, :, position]
            statistics[f"with_{tags}"] = summed_to(jnp.stack(by_fleet, axis=2), shape)
        return statistics

    def fast_loglik(self, p: Arrays, statistics: Arrays) -> Array:
        if "double_tagged" in statistics:
            loglik = self._with_double_tags(p, statistics)
        else:
            loglik = super().fast_loglik(p, statistics)
        for name, block in self.further_blocks(p, statistics).items():
            loglik += block.kernel(statistics[name])
        return loglik

    def _with_double_tags(self, p: Arrays, statistics: Arrays) -> Array:
        P1, Q = self.double_tags(p, by_stage(statistics))
        w1, w2 = self.tag_weights(statistics)
        P2 = Fates(P1.S * Q.S, w2 * P1.f * self.by_outcome(Q.f), P1.phi * Q.phi)
        rho = ever_recovered(P1._replace(f=w1 * P1.f), statistics) + ever_recovered(P2, statistics)
        loglik = self.of_totals(P1, rho, statistics)
        cells = _by_cell(Q, statistics["released"].shape[1], statistics["watched"].shape[2])
        for tags, weights in DOUBLE_TAG_WEIGHTS.items():
            if f"with_{tags}" in statistics:
                loglik += xlog(statistics[f"with_{tags}"], weights[0] + weights[1] * cells).sum()
        return loglik

    def start(self, p: Arrays, data: Arrays) -> Arrays:
        """Z from the decline in returns, and F from each year's returns per tag at risk."""
        S, returns, at_risk = moments(data)
        Z = -jnp.log(S)
        per_F = at_risk * (1 - S) / Z * self.fates(p, data).phi[..., None]
        high = data.get("high_reward", jnp.zeros(len(returns), bool))[:, None, None]
        # High-reward tags give F, and so reporting. One pseudo-return at F = 0.7 Z is added, which
        # decides the start where there are few such tags or none.
        F = (jnp.where(high, returns, 0.0).sum() + 1) / (
            jnp.where(high, per_F, 0.0).sum() + 1 / (0.7 * Z)
        )
        standard = jnp.where(high, 0.0, returns).sum() / jnp.where(high, 0.0, per_F).sum()
        reporting = jnp.clip(standard / jnp.minimum(F, 0.95 * Z), 0.005, 0.95)
        p = p | {"reporting": jnp.where(data["estimates_reporting"], reporting, p["reporting"])}
        hazards = len({(outcome.fleet, outcome.fate) for outcome in self.outcomes})
        kinds = dict.fromkeys(outcome._replace(tags_returned=1) for outcome in self.outcomes)
        per_F = per_F * sum(self.reporting(p, data, outcome) for outcome in kinds) / hazards
        mean = jnp.clip(returns.sum() / per_F.sum(), 1e-3, 2.0)
        yearly = per_F.sum(axis=(0, 1))
        F = jnp.minimum((returns.sum(axis=(0, 1)) + 1) / (yearly + 1 / mean), 3.0)
        F = jnp.where(yearly > 0, F, jnp.nan) / hazards * self._fleet_weights(data)
        start = dict.fromkeys(["F", "FA", "F_first", "FA_first"], F[:, None, None])
        if "q" in p:
            effort = jnp.where(F > 0, data["effort"].sum(axis=1), 0.0).sum(axis=1)
            start["q"] = (jnp.nansum(F, axis=1) / effort)[:, None, None]
        start |= {"reporting": reporting, "M": jnp.maximum(Z - mean, 0.1 * Z)}
        return start | _losses(auxiliary_start(data))

    def _fleet_weights(self, data: Arrays) -> Array:
        """Each fleet's returns beside the mean of all fleets', on the first of two axes."""
        fleet = np.array([outcome.fleet for outcome in self.outcomes])
        if not fleet.any():
            return jnp.ones((1, 1))
        returns = observed(data["returns"], data["returns"]).sum(axis=(0, 1, 3))
        own = jnp.where(fleet == np.unique(fleet)[:, None], returns[None], 0.0).sum(axis=1) + 1
        return (own / own.mean())[:, None]


def _by_cell(Q: Fates, cohorts: int, years: int) -> Cells:
    """Q by cohort, fleet and year, from its terms by stage."""
    own_year = np.eye(cohorts, years, dtype=bool)
    S = jnp.where(own_year, Q.S[:, -1:], Q.S[:, :1])
    f = jnp.where(own_year[:, None], Q.f[:, -1:], Q.f[:, :1])
    return over_years(Fates(S, f, Q.phi), cohorts, years)


def _losses(start: Arrays) -> Arrays:
    """Starts off the bounds, on which a return with one of two tags would be impossible."""
    inside = {"shedding": (0.01, 5.0), "retention": (0.05, 0.99), "tagging_mortality": (0.0, 0.95)}
    return {name: jnp.clip(value, *inside[name]) for name, value in start.items()}
