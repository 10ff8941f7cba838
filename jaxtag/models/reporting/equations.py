"""Brattey and Cadigan (1998), equations 1 and 2.

With Poisson returns, equation 1 is the maximum-likelihood estimate and equation 2 its variance.
"""

from dataclasses import dataclass

import jax.numpy as jnp

from jaxtag.engine.families import Family, Poisson, observed
from jaxtag.engine.problem import Arrays, Equations


@dataclass(frozen=True)
class ReportingEquations(Equations):
    """Counts are experiment by reward, standard first. `f` is a high-reward tag's recovery rate."""

    pads = True
    multimodal = False

    def expected(self, p: Arrays, data: Arrays) -> dict[str, Family]:
        recovery = jnp.stack([p["reporting"] * p["f"], p["f"]], axis=-1)
        return {"returns": Poisson(data["released"] * recovery)}

    def start(self, p: Arrays, data: Arrays) -> Arrays:
        returns, released = observed(data["returns"], data["returns"]), data["released"]
        standard, high = returns.sum(axis=0) / released.sum(axis=0)
        reporting = jnp.where(standard < high, standard / high, 1.0)
        f = returns.sum(axis=1) / (reporting * released[:, 0] + released[:, 1])
        return {"reporting": reporting, "f": f}
