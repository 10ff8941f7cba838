"""Myers, Barrowman and Hoenig (1995), equations 2 to 4 and 7.

Counts are experiment by tag type by year, and parameters have a value for each experiment.
"""

from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxtag.engine.families import Binomial, Family, Poisson, observed, xlog
from jaxtag.engine.problem import Arrays, Equations

PerExperiment = Float[Array, " experiment"]
PerCell = Float[Array, "experiment tag year"]


def first_year_exploitation(u: PerExperiment, a: PerExperiment) -> PerExperiment:
    """u (1 - h), where h is the share of the year's fishing done before tagging (equation 7)."""
    # At a = 1 nothing is left to catch, and the root has no derivative at u = 1.
    before = jnp.where(a < 1, a, 0.0)
    b = before * u + 1
    h = 2 * before / (b + jnp.sqrt(b**2 - 4 * before**2 * u))
    return jnp.where(a < 1, u * (1 - h), 0.0)


def log_available(M: PerExperiment, data: Arrays) -> PerCell:
    """The log of the tags that would reach each mid-year fishery if none were caught."""
    year = np.arange(data["returns"].shape[-1])
    at_liberty = jnp.maximum(data["t"][..., None] + year - 0.5, 0.0)
    Z = M[:, None] + data["shedding"]
    return jnp.log(jnp.maximum(data["tagged"], 1e-300))[..., None] - Z[..., None] * at_liberty


@dataclass(frozen=True)
class SingleReleaseEquations(Equations):
    pads = True
    estimates_a: bool = False

    def _first_year(self, p: Arrays, data: Arrays) -> PerExperiment:
        return first_year_exploitation(p["u"], p["a"] if self.estimates_a else data["a"])

    def expected(self, p: Arrays, data: Arrays) -> dict[str, Family]:
        u, theta, u0 = p["u"], p["theta"], self._first_year(p, data)
        caught, escaped = [u0], 1 - u0
        for _ in range(data["returns"].shape[-1] - 1):
            caught.append(escaped * u)
            escaped = escaped * (1 - u)
        reported = theta[:, None] * jnp.stack(caught, axis=-1)
        returns = Poisson(jnp.exp(log_available(p["M"], data)) * reported[:, None, :])
        if self.estimates_a:
            return {"returns": returns, "before": Binomial(data["dated"], p["a"][:, None])}
        return {"returns": returns}

    def derived(self, p: Arrays, data: Arrays) -> Arrays:
        return {"F": -jnp.log1p(-p["u"])}

    def summarise(self, p: Arrays, data: Arrays) -> Arrays | None:
        if self.estimates_a:
            return None
        returns, logs = observed(data["returns"], data["returns"]), log_available(p["M"], data)
        by_year = returns.sum(axis=1)
        return {
            "a": data["a"],
            "first": by_year[:, 0],
            "later": by_year[:, 1:].sum(axis=1),
            "escapes": jnp.sum(by_year[:, 1:] * np.arange(by_year.shape[1] - 1), axis=1),
            "available": observed(data["returns"], jnp.exp(logs)).sum(axis=1),
            "constant": jnp.sum(returns * logs),
        }

    def fast_loglik(self, p: Arrays, statistics: Arrays) -> Any:
        s, u, theta = statistics, p["u"], p["theta"]
        u0 = self._first_year(p, s)
        u1 = (1 - u0) * u
        terms = xlog(s["first"], theta * u0) + xlog(s["later"], theta * u1)
        terms += xlog(s["escapes"], 1 - u) - theta * _catch(u, u0, s["available"])
        return terms.sum() + s["constant"]

    def start(self, p: Arrays, data: Arrays) -> Arrays:
        """u from the decline of returns per available tag, and theta from their total."""
        returns = observed(data["returns"], data["returns"]).sum(axis=1)
        available = observed(data["returns"], jnp.exp(log_available(p["M"], data))).sum(axis=1)
        this, following = returns[:, 1:-1], returns[:, 2:]
        carried = this * available[:, 2:] / jnp.maximum(available[:, 1:-1], 1e-300)
        u = jnp.clip(1 - (following.sum(axis=1) + 1) / (carried.sum(axis=1) + 2), 0.1, 0.9)
        catch = _catch(u, first_year_exploitation(u, data["a"]), available)
        real = jnp.where(catch > 0, 1.0, jnp.nan)
        start = {"u": u * real, "theta": jnp.clip(returns.sum(axis=1) / catch, 1e-4, 0.95)}
        return start | {"a": jnp.clip(data["a"], 0.05, 0.95) * real}


def _catch(u: PerExperiment, u0: PerExperiment, available: Array) -> PerExperiment:
    """All expected returns at theta = 1, by Horner's rule."""
    later = jnp.zeros_like(u)
    for year in range(available.shape[1] - 1, 0, -1):
        later = available[:, year] + (1 - u) * later
    return u0 * available[:, 0] + (1 - u0) * u * later


@dataclass(frozen=True)
class LogLinearEquations(Equations):
    """The paper's check without year 0: E = exp(b0 - b1 y), where b1 = F + M + shedding."""

    pads = True
    multimodal = False

    def expected(self, p: Arrays, data: Arrays) -> dict[str, Family]:
        since_first = np.maximum(np.arange(data["returns"].shape[-1]) - 1, 0)
        loss = (p["F"] + p["M"])[:, None] + data["shedding"]
        first = p["f"][:, None] * data["tagged"] * jnp.exp(-data["shedding"] * (data["t"] + 0.5))
        return {"returns": Poisson(first[..., None] * jnp.exp(-loss[..., None] * since_first))}

    def derived(self, p: Arrays, data: Arrays) -> Arrays:
        return {"Z": p["F"] + p["M"]}

    def start(self, p: Arrays, data: Arrays) -> Arrays:
        means = self.expected(p, data)["returns"].over(data["returns"])[0]
        return {"f": p["f"] * jnp.nansum(data["returns"]) / means.sum()}
