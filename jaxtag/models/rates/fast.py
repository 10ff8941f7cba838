"""Starting values for the rates model, and planted tags in the fast likelihood of recoveries."""

from dataclasses import dataclass

import jax.numpy as jnp
from jaxtyping import Array

from jaxtag.engine.problem import Arrays
from jaxtag.models.rates.equations import RatesEquations
from jaxtag.models.recoveries.fast import FastRecoveryEquations, moments


@dataclass(frozen=True)
class FastRatesEquations(FastRecoveryEquations, RatesEquations):
    def fast_loglik(self, p: Arrays, statistics: Arrays) -> Array:
        loglik = super().fast_loglik(p, statistics)
        if "planted" in statistics:
            loglik += self.planted(p, statistics).kernel(statistics["planted"])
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
        fates = [fate for fate, _ in self.outcomes]
        reported = sum(self.reporting(p, data, *pair) for pair in self.outcomes) / len(set(fates))
        per_F = per_F * reported
        mean = jnp.clip(returns.sum() / per_F.sum(), 1e-3, 2.0)
        yearly = per_F.sum(axis=(0, 1))
        F = jnp.minimum((returns.sum(axis=(0, 1)) + 1) / (yearly + 1 / mean), 3.0)
        F = jnp.where(yearly > 0, F, jnp.nan) / len(set(fates))
        start = {"F": F, "FA": F, "F_first": F, "FA_first": F, "reporting": reporting}
        if "q" in p:
            start["q"] = jnp.nansum(F) / jnp.where(F > 0, data["effort"].sum(axis=0), 0.0).sum()
        return start | {"M": jnp.maximum(Z - mean, 0.1 * Z)}
