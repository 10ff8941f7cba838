"""Brattey and Cadigan (1998), section 3.8: a held fish dies, or lives with or without its tag."""

from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp

from jaxtag.engine.families import Family, Multinomial, observed
from jaxtag.engine.problem import Arrays, Equations


def fates(tagging_mortality: Any, retention: Any, held: Any) -> Multinomial:
    """The fish that died, and the survivors that shed their tags."""
    died = tagging_mortality * jnp.ones_like(held)
    return Multinomial(held, jnp.stack([died, (1 - died) * (1 - retention)], axis=-1))


def pooled_shares(counts: Any, held: Any) -> Arrays:
    """Both rates over all the batches. Either lies inside its range unless every batch agrees."""
    died, shed = observed(counts, counts).sum(axis=0)
    return {"tagging_mortality": died / held.sum(), "retention": 1 - shed / (held.sum() - died)}


@dataclass(frozen=True)
class HoldingEquations(Equations):
    pads = True
    multimodal = False

    def expected(self, p: Arrays, data: Arrays) -> dict[str, Family]:
        return {"holding": fates(p["tagging_mortality"], p["retention"], data["held"])}

    def start(self, p: Arrays, data: Arrays) -> Arrays:
        return pooled_shares(data["holding"], data["held"])
