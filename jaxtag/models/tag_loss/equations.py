"""Tag loss from double tags: Brattey and Cadigan (1998), equation 5.

Each of a fish's two tags is still on at time t, independently, with the probability Q.

    Q = retention exp(-shedding t)                  (5), where the paper's rho is 1 - retention
    two_tags ~ Binomial(returned, Q / (2 - Q))      a fish with no tag left is never returned

The paper prints t outside the exponential, which is a misprint. Its own estimate is a log-link
regression, two_tags ~ Binomial(returned, Q), whose rate is about twice that of one tag.

The rate may fall with time, in one of two ways. Cadigan and Brattey (1999, section 3.1) give the
first weeks, `early`, a rate of their own. Kirkwood (1981, J. Cons. int. Explor. Mer 39: 256-260)
gives each tag a steady rate from a gamma distribution. The loose ones go first, so the rate of
those left is shedding / (1 + decline t), where his shape b is shedding / decline.

    Q = retention exp(-early_shedding early - shedding (t - early))
    Q = retention (1 + decline t)^(-shedding / decline)

Unlike tags have Q1 and Q2, and a permanent mark has Q = 1. The returns are then multinomial:

    first_only : second_only : two_tags = Q1 (1 - Q2) : (1 - Q1) Q2 : Q1 Q2

p, each (row,), or (row, 2) for unlike tags, with size 1 where it is constant
    retention, shedding, and decline or early_shedding if in use

data
    time, returned       (row,)      years at liberty, and the fish returned
    early                (row,)      the part of `time` under early_shedding
    two_tags             (row,)      for like tags: the fish with both
    one_tag              (row, 2)    for unlike tags: first_only and second_only
    told_apart           (row,)      0 where the first of those columns holds their sum
    permanent            (row, 2)    1 for a permanent mark
    knows_retention, knows_shedding    1 if fixed, for the starting values
"""

from dataclasses import dataclass

import jax.numpy as jnp
from jaxtyping import Array

from jaxtag.engine.families import Binomial, Family, Multinomial
from jaxtag.engine.problem import Arrays, Equations

#: Below this, log(1 + x) / x comes from its series, whose derivatives hold at x = 0.
SMALL = 1e-3


def _log1p_ratio(x: Array) -> Array:
    large = jnp.where(x < SMALL, 1.0, x)
    series = 1 - x * (1 / 2 - x * (1 / 3 - x * (1 / 4 - x / 5)))
    return jnp.where(x < SMALL, series, jnp.log1p(large) / large)


def retained(p: Arrays, time: Array, early: Array | None = None) -> Array:
    """Q, the chance that a tag is still on."""
    if early is not None:
        log_kept = -p["early_shedding"] * early - p["shedding"] * (time - early)
    elif "decline" in p:
        log_kept = -p["shedding"] * time * _log1p_ratio(p["decline"] * time)
    else:
        log_kept = -p["shedding"] * time
    return jnp.asarray(p["retention"] * jnp.exp(log_kept))


def both_of_two(Q: Array) -> Array:
    """The chance that a returned fish has both of two like tags: Q² / (Q² + 2 Q (1 - Q))."""
    return Q / (2 - Q)


def both_tags(retention: Array, shedding: Array, time: Array) -> Array:
    """The same, for tags that are shed at a steady rate."""
    return both_of_two(retained({"retention": retention, "shedding": shedding}, time))


def _one_of_two(p: Arrays, data: Arrays) -> Multinomial:
    """The returned fish that have only the first of two unlike tags, and only the second."""
    early = data["early"][:, None] if "early" in data else None
    Q = jnp.where(data["permanent"] > 0, 1.0, retained(p, data["time"][:, None], early))
    Q1, Q2 = Q[:, 0], Q[:, 1]
    seen = Q1 + Q2 - Q1 * Q2
    first, second = Q1 * (1 - Q2) / seen, (1 - Q1) * Q2 / seen
    first = jnp.where(data["told_apart"] > 0, first, first + second)
    return Multinomial(data["returned"], jnp.stack([first, second], axis=-1))


@dataclass(frozen=True)
class TagLossEquations(Equations):
    pads = True
    #: The paper's log-link regression takes Q itself for the share of returns with both tags.
    regression: bool = False

    def expected(self, p: Arrays, data: Arrays) -> dict[str, Family]:
        if "one_tag" in data:
            return {"one_tag": _one_of_two(p, data)}
        Q = retained(p, data["time"], data.get("early"))
        return {"two_tags": Binomial(data["returned"], Q if self.regression else both_of_two(Q))}
