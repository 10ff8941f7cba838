"""The stock-size model of Brattey and Cadigan (1998), section 2.5.

A closed stock of N0 fish at time 0 is fished in pulses. Pulse i, dt_i after the last, takes the
catch C_i from the share q_i of the stock that is available. Of an experiment's tags, T_i are at
liberty as pulse i starts, and R_i come back from it. The paper's m, M and mu are our M, T and u.

    N_i = (N_(i-1) - C_(i-1)) exp(-M dt_i), starting from N0
    u_i = C_i / (q_i N_i)
    R_i ~ Poisson(reporting u_i T_i), given the earlier returns                  (8)
    T_i = (T_(i-1) - R_(i-1) - (1 - reporting) u_(i-1) T_(i-1)) exp(-(M + shedding) dt_i)

T starts at release from released (1 - tagging_mortality) retention. An unobserved R is replaced by
its mean. Tables of rewards, double tags and held fish may join the likelihood: see `expected` and
`corrections/equations.py`.

p
    N0, M (fixed)                                        scalars
    reporting, shedding, retention, tagging_mortality    (experiment,)

data
    catch, scaled_catch, interval     (pulse,)               C, C / q and dt
    released                          (experiment,)
    returns                           (experiment, pulse)    R, with NaN where unobserved
    exposed                           (experiment, pulse)    1 for the pulses from the release on
    at_liberty                        (experiment, pulse)    the part of dt that follows the release
    least, mean_weight                scalars                the least possible N0; a fish's weight
    high_reward, high_released        (experiment,)          its high-reward returns and releases
    rewards, reward_returns           (other experiment,)    its standard returns, and all returns
    standard_share                    (other experiment,)    the share of its tags that are standard
"""

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxtag.engine.families import Binomial, Family, Poisson, observed
from jaxtag.engine.problem import Arrays, Equations
from jaxtag.models.corrections.equations import auxiliary_blocks, initial_share, loss_rate

PerPulse = Float[Array, " pulse"]
PerCell = Float[Array, "experiment pulse"]


def stock(N0: Array, survival: PerPulse, catch: PerPulse) -> PerPulse:
    """The stock just before each pulse."""
    N, before = N0, []
    for pulse in range(len(catch)):
        before.append(N * survival[pulse])
        N = before[-1] - catch[pulse]
    return jnp.stack(before)


def exploitation(N: PerPulse, data: Arrays) -> PerPulse:
    """C / (q N). A pulse without a catch may follow one that took the whole stock."""
    return data["scaled_catch"] / jnp.where(data["catch"] > 0, N, 1.0)


def survivals(p: Arrays, data: Arrays) -> Arrays:
    """The shares of the stock, and of each experiment's tags, that last from pulse to pulse."""
    return {
        "survival": jnp.exp(-p["M"] * data["interval"]),
        "kept": jnp.exp(-loss_rate(p)[:, None] * data["at_liberty"]),
    }


def mean_returns(p: Arrays, u: PerPulse, data: Arrays) -> PerCell:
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


class StockSizeEquations(Equations):
    pads = True
    multimodal = False

    def expected(self, p: Arrays, data: Arrays) -> dict[str, Family]:
        data = data | survivals(p, data)
        u = exploitation(stock(p["N0"], data["survival"], data["catch"]), data)
        blocks = {"returns": Poisson(mean_returns(p, u, data)), **auxiliary_blocks(p, data)}
        if "high_reward" in data:
            blocks["high_reward"] = Binomial(data["high_released"], _ever_caught(p, u, data))
        if "rewards" in data:
            # Given an outside experiment's total returns, its recovery rate drops out.
            standard = p["reporting"][0] * data["standard_share"]
            share = standard / (standard + 1 - data["standard_share"])
            blocks["rewards"] = Binomial(data["reward_returns"], share)
        return blocks

    def derived(self, p: Arrays, data: Arrays) -> Arrays:
        N = stock(p["N0"], survivals(p, data)["survival"], data["catch"])
        return {"u": exploitation(N, data), "N": N, "biomass": p["N0"] * data["mean_weight"]}
