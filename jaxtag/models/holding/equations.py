"""Fish held in pens: Brattey and Cadigan (1998), section 3.8, which gives no equation.

A held fish dies, or lives and sheds its tag, or lives and keeps it. Each batch is multinomial:

    P(died) = tagging_mortality
    P(shed) = (1 - tagging_mortality) (1 - retention)

p, each (batch,), or (1,) if constant
    tagging_mortality, retention

data
    held       (batch,)
    holding    (batch, 2)    the fish that died, and those that shed
"""

import jax.numpy as jnp
from jaxtyping import Array

from jaxtag.engine.families import Family, Multinomial, observed
from jaxtag.engine.problem import Arrays, Equations


def fates(tagging_mortality: Array, retention: Array, held: Array) -> Multinomial:
    """The fish that died, and the survivors that shed their tags."""
    died = tagging_mortality * jnp.ones_like(held)
    return Multinomial(held, jnp.stack([died, (1 - died) * (1 - retention)], axis=-1))


class HoldingEquations(Equations):
    pads = True
    multimodal = False

    def expected(self, p: Arrays, data: Arrays) -> dict[str, Family]:
        return {"holding": fates(p["tagging_mortality"], p["retention"], data["held"])}

    # Starting values, which are no part of the model.

    def start(self, p: Arrays, data: Arrays) -> Arrays:
        return pooled_shares(data["holding"], data["held"])


def pooled_shares(counts: Array, held: Array) -> Arrays:
    """Both rates over all the batches. Either lies inside its range unless every batch agrees."""
    died, shed = observed(counts, counts).sum(axis=0)
    return {"tagging_mortality": died / held.sum(), "retention": 1 - shed / (held.sum() - died)}
