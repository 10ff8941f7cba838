"""The gear-selectivity model of Myers and Hoenig (1996), whose equations have no numbers.

For one gear, N_il fish of length class l are released in experiment i, and C_il come back.

    C_il ~ Binomial(N_il, f_i S_l)

f is the paper's R U, the reporting rate times the exploitation rate. As there, f and S are each at
most 1, so no probability passes 1. The paper's S is free in each class, and the largest is 1. The
other curves are:

    flat        S = 1
    trend       log S = slope (l - l0), where l0 is the end of the lengths at which S is higher
    logistic    logit S = log(9) (l - L50) / selection_range, the range from S = 1/4 to 3/4
    dome        log S = -((l - peak) / spread)^2 / 2

p
    f              (experiment,)
    selectivity    (length,)               for the curves classes and flat
    the other curves' parameters are scalars

data
    released, returns    (experiment, length)    N, and C with NaN where unobserved
    length               (length,)               each class's mean length
    ends                 (2,)                    the least and the greatest of those
"""

from dataclasses import dataclass
from math import log

import jax.numpy as jnp
from jax import nn
from jaxtyping import Array, Float

from jaxtag.engine.families import Binomial, Family
from jaxtag.engine.problem import Arrays, Equations

PerClass = Float[Array, " length"]


def _logit(p: Arrays, data: Arrays) -> PerClass:
    return log(9) * (data["length"] - p["L50"]) / p["selection_range"]


@dataclass(frozen=True)
class SelectivityEquations(Equations):
    pads = True
    skewing = ("selection_range", "spread")
    curve: str

    def selectivity(self, p: Arrays, data: Arrays) -> PerClass:
        if self.curve == "trend":
            shortest, longest = data["ends"][0], data["ends"][1]
            highest = jnp.where(p["slope"] > 0, longest, shortest)
            return jnp.exp(p["slope"] * (jnp.clip(data["length"], shortest, longest) - highest))
        if self.curve == "logistic":
            return nn.sigmoid(_logit(p, data))
        if self.curve == "dome":
            return jnp.exp(-0.5 * ((data["length"] - p["peak"]) / p["spread"]) ** 2)
        return p["selectivity"]

    def expected(self, p: Arrays, data: Arrays) -> dict[str, Family]:
        chance = p["f"][:, None] * self.selectivity(p, data)[None]
        return {"returns": Binomial(data["released"], chance)}

    def derived(self, p: Arrays, data: Arrays) -> Arrays:
        if self.curve == "logistic":
            # This form keeps a gradient, and so a standard error, where the curve rounds to 1.
            return {"selectivity": jnp.exp(nn.log_sigmoid(_logit(p, data)))}
        return {} if "selectivity" in p else {"selectivity": self.selectivity(p, data)}
