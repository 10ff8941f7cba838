"""Sufficient statistics and starting values for the single-release model.

With a known, the returns enter the log-likelihood through three totals an experiment: those of year
0 (`first`), those of later years (`later`), and the full seasons that the later ones escaped
(`escapes`). The tags `available` in each year depend only on M and on the tag types' values,
so those must be known.
"""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxtag.engine.families import observed, xlog
from jaxtag.engine.problem import Arrays
from jaxtag.models.single_release import equations
from jaxtag.models.single_release.equations import PerExperiment, log_available


class FastSingleReleaseEquations(equations.SingleReleaseEquations):
    def summarise(self, p: Arrays, data: Arrays) -> Arrays | None:
        if self.estimates_a or "compared" in data:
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

    def fast_loglik(self, p: Arrays, statistics: Arrays) -> Array:
        s, u, theta = statistics, equations.exploitation(p), p["theta"]
        u0 = self._first_year(p, s)
        u1 = (1 - u0) * u
        terms = xlog(s["first"], theta * u0) + xlog(s["later"], theta * u1)
        terms += xlog(s["escapes"], 1 - u) - theta * _catch(u, u0, s["available"])
        return terms.sum() + s["constant"]

    def start(self, p: Arrays, data: Arrays) -> Arrays:
        """u from the decline of returns per available tag, and theta from their total."""
        data = equations.with_tag_types(p, data)
        returns = observed(data["returns"], data["returns"]).sum(axis=1)
        available = observed(data["returns"], jnp.exp(log_available(p["M"], data))).sum(axis=1)
        this, following = returns[:, 1:-1], returns[:, 2:]
        carried = this * available[:, 2:] / jnp.maximum(available[:, 1:-1], 1e-300)
        u = jnp.clip(1 - (following.sum(axis=1) + 1) / (carried.sum(axis=1) + 2), 0.1, 0.9)
        catch = _catch(u, equations.first_year_exploitation(u, data["a"]), available)
        present = jnp.where(catch > 0, 1.0, jnp.nan)
        start = {"u": u * present, "theta": jnp.clip(returns.sum(axis=1) / catch, 1e-4, 0.95)}
        return start | {
            "F": -jnp.log1p(-start["u"]),
            "a": jnp.clip(data["a"], 0.05, 0.95) * present,
        }


def _catch(u: PerExperiment, u0: PerExperiment, available: Array) -> PerExperiment:
    """All expected returns at theta = 1, by Horner's rule."""
    later = jnp.zeros_like(u)
    for year in range(available.shape[1] - 1, 0, -1):
        later = available[:, year] + (1 - u) * later
    return u0 * available[:, 0] + (1 - u0) * u * later


class FastLogLinearEquations(equations.LogLinearEquations):
    def start(self, p: Arrays, data: Arrays) -> Arrays:
        means = self.expected(p, data)["returns"].over(data["returns"])[0]
        return {"f": p["f"] * jnp.nansum(data["returns"]) / means.sum()}
