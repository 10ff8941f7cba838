"""The losses of tagged fish that the exploitation and stock-size models correct for.

Brattey and Cadigan (1998), equations 4 to 6. After a time t, the share of tags still on live fish
is

    (1 - tagging_mortality) retention exp(-(M + shedding) t)

The rates are known, or estimated jointly from auxiliary tables, with the likelihoods of
`tag_loss/equations.py` and `holding/equations.py`.

p
    tagging_mortality, retention, shedding    (experiment,)
    M (fixed)                                 a scalar

data, each only with its table
    double_tags, double_returned, double_time    (row,)    two_tags, returned and time of tag loss
    holding, held                                as in the holding model
"""

import jax.numpy as jnp
from jaxtyping import Array

from jaxtag.engine.families import Binomial, Family
from jaxtag.engine.problem import Arrays
from jaxtag.models.holding.equations import fates, pooled_shares
from jaxtag.models.tag_loss.equations import both_tags


def initial_share(p: Arrays) -> Array:
    """The share of fish that survive tagging with the tag on."""
    return (1 - p["tagging_mortality"]) * p["retention"]


def loss_rate(p: Arrays) -> Array:
    """The rate at which tags leave the population other than by fishing."""
    return p["M"] + p["shedding"]


def auxiliary_blocks(p: Arrays, data: Arrays) -> dict[str, Family]:
    """The double tags and the held fish. A rate that they estimate is the same everywhere."""
    blocks: dict[str, Family] = {}
    if "double_tags" in data:
        share = both_tags(p["retention"][0], p["shedding"][0], data["double_time"])
        blocks["double_tags"] = Binomial(data["double_returned"], share)
    if "holding" in data:
        blocks["holding"] = fates(p["tagging_mortality"][0], p["retention"][0], data["held"])
    return blocks


# Starting values, which are no part of the model.


def auxiliary_start(data: Arrays) -> Arrays:
    """Each rate from its own table. Retention starts below 1, which a lost tag may rule out."""
    start = pooled_shares(data["holding"], data["held"]) if "holding" in data else {}
    if "double_tags" in data:
        two, returned = jnp.nansum(data["double_tags"]), data["double_returned"]
        mean_time = jnp.sum(returned * data["double_time"]) / returned.sum()
        start["shedding"] = -jnp.log((2 * two + 0.5) / (returned.sum() + two + 1)) / mean_time
        start["retention"] = jnp.fmin(start.get("retention", 0.99), 0.995)
    return start
