"""Tag loss from double tags: Brattey and Cadigan (1998), equation 5.

Each of a fish's two tags is still on at time t, independently, with the probability Q.

    Q = retention exp(-shedding t)                  (5), where the paper's rho is 1 - retention
    two_tags ~ Binomial(returned, Q / (2 - Q))      a fish with no tag left is never returned

The paper prints t outside the exponential, which is a misprint. Its own estimate is a log-link
regression, two_tags ~ Binomial(returned, Q), whose rate is about twice that of one tag.

p, each (row,), or (1,) if constant
    retention, shedding

data
    time, returned, two_tags           (row,)     years at liberty; fish returned; those with both
    knows_retention, knows_shedding    scalars    1 if fixed, for the starting values
"""

from dataclasses import dataclass

import jax.numpy as jnp
from jaxtyping import Array

from jaxtag.engine.families import Binomial, Family
from jaxtag.engine.problem import Arrays, Equations


def both_tags(retention: Array, shedding: Array, time: Array) -> Array:
    """The chance that a returned fish has both tags: Q² / (Q² + 2 Q (1 - Q))."""
    Q = retention * jnp.exp(-shedding * time)
    return Q / (2 - Q)


@dataclass(frozen=True)
class TagLossEquations(Equations):
    pads = True
    #: The paper's log-link regression takes Q itself for the share of returns with both tags.
    regression: bool = False

    def expected(self, p: Arrays, data: Arrays) -> dict[str, Family]:
        if self.regression:
            share = p["retention"] * jnp.exp(-p["shedding"] * data["time"])
        else:
            share = both_tags(p["retention"], p["shedding"], data["time"])
        return {"two_tags": Binomial(data["returned"], share)}
