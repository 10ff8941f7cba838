"""Hoenig, Barrowman, Hearn and Pollock (1998), equations 4 to 6 and the appendix.

Catch and release follows Jiang and others (2007). Rates are stratum by cohort by year, with
size 1 on the axes where they do not vary.
"""

from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxtag.engine.families import Binomial, Family
from jaxtag.engine.problem import Arrays
from jaxtag.models.recoveries.equations import Fates, Rate, RecoveryEquations, moments


def mean_survival(z: Array) -> Array:
    """(1 - exp(-z)) / z. Near 0 its series keeps two derivatives accurate."""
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

    def fishing(self, p: Arrays, data: Arrays) -> Rate:
        """F, which with effort is the sum over gears of q times effort."""
        if "q" not in p:
            return p["F"]
        F = jnp.sum(p["q"] * data["effort"], axis=0)
        return (F / jnp.maximum(data.get("year_length", 1.0), 1e-9))[None, None]

    def effort_shares(self, p: Arrays, data: Arrays, Z: Rate) -> Array:
        """Each period's share of the year's fishing, with periods on the first axis."""
        if "period_effort" in data:
            shares = jnp.sum(p["q"] * data["period_effort"], axis=1)[:, None, None]
        elif self.adjust_catch:
            shares = (data["share"][:, None, None]) * jnp.exp(Z * data["start"][:, None, None])
        else:
            return data["share"][:, None, None]
        total = shares.sum(axis=0)
        return shares / jnp.where(total > 0, total, 1.0)

    def exposure(self, p: Arrays, data: Arrays, fishing: Rate, other: Rate, Z: Rate) -> Rate:
        """Equation 5a divided by F: the year's catch per unit of fishing mortality."""
        length = data.get("year_length", 1.0)
        fishing, other = fishing * length, other * length
        if "start" not in data:
            return length * mean_survival(fishing + other)
        share = self.effort_shares(p, data, Z * length)
        start, width = data["start"][:, None, None], data["width"][:, None, None]
        earlier = np.tri(len(share), k=-1, dtype=bool).reshape(len(share), len(share), 1, 1, 1)
        fished = jnp.where(earlier, share[None], 0.0).sum(axis=1)
        surviving = jnp.exp(-other * start - fishing * fished)
        caught = surviving * share * mean_survival(fishing * share + other * width)
        return length * caught.sum(axis=0)

    def deaths(self, p: Arrays, data: Arrays) -> tuple[Rate, Rate]:
        """The rates at which untagged fish die of fishing, and of all causes."""
        fishing = self.fishing(p, data)
        if "FA" in p:
            fishing = fishing + p["hooking_mortality"] * p["FA"]
        return fishing, fishing + p["M"]

    def reporting(self, p: Arrays, data: Arrays, fate: str, source: str) -> Any:
        """The chance that a caught tag comes back with this source."""
        sampled = p.get("sampled_fraction", 0.0)
        if source == "solicited":
            return sampled
        own = fate == "released" and "reporting_released" in p
        rate = p["reporting_released" if own else "reporting"]
        if "high_reward" in data:
            high = p.get("high_reward_reporting", 1.0)
            rate = jnp.where(data["high_reward"][:, None, None], high, rate)
        return (1 - sampled) * rate

    def fates(self, p: Arrays, data: Arrays) -> Fates:
        capture: Arrays = {"harvested": self.fishing(p, data), "released": p.get("FA", 0.0)}
        for fate, name in (("harvested", "F_first"), ("released", "FA_first")):
            if name in p:
                capture[fate] = jnp.where(data["first_year"], p[name], capture[fate])
        fishing = capture["harvested"] + capture["released"]
        other = p["M"] + p.get("shedding", 0.0)
        exposure = self.exposure(p, data, fishing, other, self.deaths(p, data)[1])
        f = [
            capture[fate] * exposure * self.reporting(p, data, fate, source)
            for fate, source in self.outcomes
        ]
        phi = jnp.ones((1, 1, 1)) * p.get("retention", 1.0) * (1 - p.get("tagging_mortality", 0.0))
        S = jnp.exp(-(fishing + other) * data.get("year_length", 1.0))
        return Fates(S, jnp.stack(jnp.broadcast_arrays(*f), axis=2), phi[..., 0])

    def planted(self, p: Arrays, data: Arrays) -> Binomial:
        """Equation A1."""
        reporting = jnp.where(data["planted_at"], p["reporting"][None], 0.0).sum(axis=(1, 2, 3))
        return Binomial(data["planted_tags"], reporting)

    def expected(self, p: Arrays, data: Arrays) -> dict[str, Family]:
        blocks = super().expected(p, data)
        return blocks | {"planted": self.planted(p, data)} if "planted" in data else blocks

    def fast_loglik(self, p: Arrays, statistics: Arrays) -> Any:
        loglik = super().fast_loglik(p, statistics)
        if "planted" in statistics:
            loglik += self.planted(p, statistics).kernel(statistics["planted"])
        return loglik

    def derived(self, p: Arrays, data: Arrays) -> Arrays:
        F, (fishing, Z) = self.fishing(p, data), self.deaths(p, data)
        u = F * self.exposure(p, data, fishing, p["M"], Z)
        return {"F": F, "Z": Z, "S": jnp.exp(-Z * data.get("year_length", 1.0)), "u": u}

    def start(self, p: Arrays, data: Arrays) -> Arrays:
        """Z from the decline in returns, and F from each year's returns per tag at risk."""
        S, returns, at_risk = moments(data)
        Z = -jnp.log(S)
        per_F = at_risk * (1 - S) / Z * self.fates(p, data).phi[..., None]
        high = data.get("high_reward", jnp.zeros(len(returns), bool))[:, None, None]
        # One imagined high-reward return, at F = 0.7 Z, serves where there are few or none.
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
