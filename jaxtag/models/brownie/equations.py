"""Brownie's S and f, and Seber's S and r, where f = (1 - S) r."""

from dataclasses import dataclass

import jax.numpy as jnp

from jaxtag.engine.problem import Arrays
from jaxtag.models.recoveries.equations import Fates, RecoveryEquations, moments


@dataclass(frozen=True)
class BrownieEquations(RecoveryEquations):
    def fates(self, p: Arrays, data: Arrays) -> Fates:
        S = p["S"]
        f = (1 - S) * p["r"] if "r" in p else p["f"]
        if "Sf" in p:
            # After the last release only the products S ... S f are known, so one stands for them.
            S, f = jnp.where(data["last_or_late"], 1.0, S), jnp.where(data["late"], p["Sf"], f)
        return Fates(S, f[:, :, None, :], jnp.ones((1, 1)))

    def derived(self, p: Arrays, data: Arrays) -> Arrays:
        Z = {"Z": -jnp.log(data["levels"]["S"])}
        return Z | {"f": (1 - p["S"]) * p["r"]} if "r" in p else Z

    def start(self, p: Arrays, data: Arrays) -> Arrays:
        S, returns, at_risk = moments(data)
        f = (returns.sum(axis=(0, 1)) + 0.5) / (at_risk.sum(axis=(0, 1)) + 5)
        f = jnp.where(at_risk.sum(axis=(0, 1)) > 0, jnp.minimum(f, 0.9 * (1 - S)), jnp.nan)
        return {"S": S, "f": f, "r": f / (1 - S), "Sf": f * S}
