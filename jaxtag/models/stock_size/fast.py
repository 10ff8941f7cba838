"""A fast likelihood and starting values for the stock-size model."""

import jax.numpy as jnp
from jaxtyping import Array

from jaxtag.engine.families import Poisson, observed
from jaxtag.engine.problem import Arrays
from jaxtag.models.corrections.equations import auxiliary_start
from jaxtag.models.stock_size import equations


class FastStockSizeEquations(equations.StockSizeEquations):
    def summarise(self, p: Arrays, data: Arrays) -> Arrays | None:
        """Without auxiliary tables the losses are known, so their exponentials are taken once."""
        if {"double_tags", "holding", "high_reward", "rewards"} & set(data):
            return None
        needed = ("catch", "scaled_catch", "released", "exposed", "returns")
        return {name: data[name] for name in needed} | equations.survivals(p, data)

    def fast_loglik(self, p: Arrays, statistics: Arrays) -> Array:
        N = equations.stock(p["N0"], statistics["survival"], statistics["catch"])
        u = equations.exploitation(N, statistics)
        return Poisson(equations.mean_returns(p, u, statistics)).kernel(statistics["returns"])

    def start(self, p: Arrays, data: Arrays) -> Arrays:
        """Scale N0 by expected over observed returns, which are nearly inverse to the stock."""
        typical = observed(data["returns"], self.expected(p, data)["returns"][0]).sum()
        N0 = p["N0"] * typical / (jnp.nansum(data["returns"]) + 0.1)
        N0 = jnp.maximum(N0 + 0.3 * data["least"] * (1 - N0 / p["N0"]), 1.2 * data["least"])
        return auxiliary_start(data) | {"N0": N0}
