"""Brattey and Cadigan (1998), equation 5: a tag stays on with Q = retention exp(-shedding t)."""

from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp

from jaxtag.engine.families import Binomial, Family, observed
from jaxtag.engine.problem import Arrays, Equations


def both_tags(retention: Any, shedding: Any, time: Any) -> Any:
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

    def start(self, p: Arrays, data: Arrays) -> Arrays:
        """A straight line through the share of tags lost, against time."""
        two, time = observed(data["two_tags"], data["two_tags"]), data["time"]
        lost = data["returned"] - two
        # Each returned tag shows whether its partner stayed on.
        seen = data["returned"] + (0 if self.regression else two)
        mean_time, Q = jnp.sum(seen * time) / seen.sum(), 1 - lost.sum() / (seen.sum() + 0.5)
        apart = time - mean_time
        slope = jnp.sum(lost * apart) / (jnp.sum(seen * apart**2) + 1e-12)
        retention = jnp.minimum(Q + jnp.maximum(slope, 0.0) * mean_time, 1.0)
        # A tag lost at once rules out full retention.
        retention = jnp.minimum(retention, 1 - jnp.sum(lost * (time == 0)) / seen.sum())
        retention = jnp.where(data["knows_retention"], jnp.max(p["retention"]), retention)
        return {
            "retention": jnp.maximum(retention, 0.01),
            "shedding": jnp.maximum(jnp.log(retention / Q) / mean_time, 0.0),
        }
