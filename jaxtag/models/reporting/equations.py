"""The reporting rate from high-reward tags: Brattey and Cadigan (1998), equations 1 and 2.

Of Ms standard and Mh high-reward tags, Rs and Rh come back. All high-reward tags that are caught
are reported, so their recovery rate f is the rate of capture.

    Rs ~ Poisson(Ms f reporting)
    Rh ~ Poisson(Mh f)

For one experiment the maximum-likelihood estimate is equation 1, (Rs / Ms) / (Rh / Mh), which the
paper misprints as a product. Equation 2 is its variance.

p
    reporting    a scalar
    f            (experiment,)

data
    released, returns    (experiment, reward)    standard tags first
"""

import jax.numpy as jnp

from jaxtag.engine.families import Family, Poisson, observed
from jaxtag.engine.problem import Arrays, Equations


class ReportingEquations(Equations):
    pads = True
    multimodal = False
    separable = True

    def expected(self, p: Arrays, data: Arrays) -> dict[str, Family]:
        recovery = jnp.stack([p["reporting"] * p["f"], p["f"]], axis=-1)
        return {"returns": Poisson(data["released"] * recovery)}

    # Starting values, which are no part of the model.

    def start(self, p: Arrays, data: Arrays) -> Arrays:
        returns, released = observed(data["returns"], data["returns"]), data["released"]
        standard, high = returns.sum(axis=0) / released.sum(axis=0)
        reporting = jnp.where(standard < high, standard / high, 1.0)
        f = returns.sum(axis=1) / (reporting * released[:, 0] + released[:, 1])
        return {"reporting": reporting, "f": f}
