"""Brattey and Cadigan (1998), section 2.5. Returns are experiment by pulse."""

from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxtag.engine.families import Binomial, Family, Poisson, observed
from jaxtag.engine.problem import Arrays, Equations
from jaxtag.models.corrections.equations import (
    further_blocks,
    further_start,
    initial_share,
    loss_rate,
)

PerPulse = Float[Array, " pulse"]
PerCell = Float[Array, "experiment pulse"]


def stock(N0: Any, survival: PerPulse, catch: PerPulse) -> PerPulse:
    """The stock just before each pulse."""
    N, before = N0, []
    for pulse in range(len(catch)):
        before.append(N * survival[pulse])
        N = before[-1] - catch[pulse]
    return jnp.stack(before)


def exploitation(N: PerPulse, data: Arrays) -> PerPulse:
    """C / (q N). A pulse without a catch may follow one that took the whole stock."""
    return data["scaled_catch"] / jnp.where(data["catch"] > 0, N, 1.0)


def _survivals(p: Arrays, data: Arrays) -> Arrays:
    """The shares of the stock, and of each experiment's tags, that last from pulse to pulse."""
    return {
        "survival": jnp.exp(-p["M"] * data["interval"]),
        "kept": jnp.exp(-loss_rate(p)[:, None] * data["at_liberty"]),
    }


def _returns(p: Arrays, u: PerPulse, data: Arrays) -> PerCell:
    """Equation 8, and each later pulse's returns given the earlier ones."""
    tags, reporting, means = data["released"] * initial_share(p), p["reporting"], []
    for pulse in range(len(u)):
        tags = tags * data["kept"][:, pulse]
        caught = tags * u[pulse] * data["exposed"][:, pulse]
        means.append(reporting * caught)
        seen = data["returns"][:, pulse]
        reported = jnp.where(jnp.isnan(seen), means[-1], observed(seen, seen))
        tags = jnp.maximum(tags - reported - (1 - reporting) * caught, 0.0)
    return jnp.stack(means, axis=-1)


def _ever_caught(p: Arrays, u: PerPulse, data: Arrays) -> Float[Array, " experiment"]:
    """The chance that a tag is caught in any pulse."""
    share, total = initial_share(p), 0.0
    for pulse in range(len(u)):
        share = share * data["kept"][:, pulse]
        caught = share * u[pulse] * data["exposed"][:, pulse]
        share, total = share - caught, total + caught
    return jnp.asarray(total)


@dataclass(frozen=True)
class StockSizeEquations(Equations):
    pads = True
    multimodal = False

    def expected(self, p: Arrays, data: Arrays) -> dict[str, Family]:
        data = data | _survivals(p, data)
        u = exploitation(stock(p["N0"], data["survival"], data["catch"]), data)
        blocks = {"returns": Poisson(_returns(p, u, data)), **further_blocks(p, data)}
        if "high_reward" in data:
            blocks["high_reward"] = Binomial(data["high_released"], _ever_caught(p, u, data))
        if "rewards" in data:
            # Given an outside experiment's total returns, its recovery rate drops out.
            standard = p["reporting"][0] * data["standard_share"]
            share = standard / (standard + 1 - data["standard_share"])
            blocks["rewards"] = Binomial(data["reward_returns"], share)
        return blocks

    def derived(self, p: Arrays, data: Arrays) -> Arrays:
        N = stock(p["N0"], _survivals(p, data)["survival"], data["catch"])
        return {"u": exploitation(N, data), "N": N, "biomass": p["N0"] * data["mean_weight"]}

    def summarise(self, p: Arrays, data: Arrays) -> Arrays | None:
        if {"double_tags", "holding", "high_reward", "rewards"} & set(data):
            return None
        needed = ("catch", "scaled_catch", "released", "exposed", "returns")
        return {name: data[name] for name in needed} | _survivals(p, data)

    def fast_loglik(self, p: Arrays, statistics: Arrays) -> Any:
        """With the losses known, their exponentials are taken only once."""
        u = exploitation(stock(p["N0"], statistics["survival"], statistics["catch"]), statistics)
        return Poisson(_returns(p, u, statistics)).kernel(statistics["returns"])

    def start(self, p: Arrays, data: Arrays) -> Arrays:
        """Returns are nearly inverse to the stock, less what was caught before them."""
        typical = observed(data["returns"], self.expected(p, data)["returns"][0]).sum()
        N0 = p["N0"] * typical / (jnp.nansum(data["returns"]) + 0.1)
        N0 = jnp.maximum(N0 + 0.3 * data["least"] * (1 - N0 / p["N0"]), 1.2 * data["least"])
        return further_start(data) | {"N0": N0}
