"""Starting values for Brownie's model. Its fast likelihood is that of `recoveries/fast.py`."""

import jax.numpy as jnp

from jaxtag.engine.problem import Arrays
from jaxtag.models.brownie.equations import BrownieEquations
from jaxtag.models.recoveries.fast import FastRecoveryEquations, moments


class FastBrownieEquations(FastRecoveryEquations, BrownieEquations):
    # Each cell's log probability is a sum of their logs, and log(1 - a sum of such cells) is
    # concave in them (Boyd and Vandenberghe 2004, section 3.2.4).
    log_concave = ("S", "f", "Sf")

    def start(self, p: Arrays, data: Arrays) -> Arrays:
        """S from the decline in returns, and f from each year's returns per tag at risk."""
        S, returns, at_risk = moments(data)
        f = (returns.sum(axis=(0, 1)) + 0.5) / (at_risk.sum(axis=(0, 1)) + 5)
        f = jnp.where(at_risk.sum(axis=(0, 1)) > 0, jnp.minimum(f, 0.9 * (1 - S)), jnp.nan)
        return {"S": S, "f": f, "r": f / (1 - S), "Sf": f * S}
