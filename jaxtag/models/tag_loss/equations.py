"""Brattey and Cadigan (1998), equation 5: a tag stays on with Q = retention exp(-shedding t)."""

from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxtag.engine.families import Binomial, Family, observed, xlog
from jaxtag.engine.problem import Arrays, Equations

#: The start tries three lines: all loss at once, all by shedding, and some of each.
AT_ONCE, BY_SHEDDING = np.array([1.0, 0.0, 0.5]), np.array([0.0, 1.0, 0.5])
STEPS = 4
TINY = 1e-12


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
        """Newton steps on the line -log Q = a + b t, from each edge and from between them.

        With few tags lost, a = 0 and b = 0 may both be maxima, so the highest is chosen here.
        """
        two, t = observed(data["two_tags"], data["two_tags"])[None], data["time"][None]
        n = observed(data["two_tags"], data["returned"])[None]
        one = n - two
        fits_a, fits_b = 1 - data["knows_retention"], 1 - data["knows_shedding"]
        known = (1 - fits_b) * p["shedding"] * t - (1 - fits_a) * jnp.log(p["retention"])

        def line(a: Any, b: Any) -> tuple[Any, Any, Any]:
            """-log Q, Q, and what divides Q in the chance of both tags."""
            loss = jnp.maximum(known + a[:, None] + b[:, None] * t, TINY)
            Q = jnp.exp(-loss)
            return loss, Q, jnp.ones_like(Q) if self.regression else 2 - Q

        def step(_: Any, state: Any) -> Any:
            a, b = state
            _, Q, divisor = line(a, b)
            odds = Q / (1 - Q)
            score = one * odds - two - (0 if self.regression else n * Q / divisor)
            # The lost tags give nearly all of the curvature, and their part is never convex.
            weight = one * odds / (1 - Q)
            ga, gb = score.sum(axis=1) * (a > 0), (score * t).sum(axis=1) * (b > 0)
            aa, bb = weight.sum(axis=1) + TINY, (weight * t * t).sum(axis=1) + TINY
            ab = (weight * t).sum(axis=1) * (a * b > 0) * (1 - 1e-6)
            da, db = bb * ga - ab * gb, aa * gb - ab * ga
            determinant = aa * bb - ab * ab
            return tuple(jnp.clip(x + d / determinant, x / 4, 4 * x) for x, d in ((a, da), (b, db)))

        # Each returned tag shows whether its partner stayed on.
        seen = n if self.regression else n + two
        overall = -jnp.log1p(-one.sum() / (seen.sum() + 0.5))
        mean_time = jnp.sum(seen * t) / (seen.sum() + TINY) + TINY
        first = (AT_ONCE * fits_a * overall, BY_SHEDDING * fits_b * overall / mean_time)
        a, b = lax.fori_loop(0, STEPS, step, first)
        loss, Q, divisor = line(a, b)
        height = jnp.sum(xlog(one, 1 - Q) - two * loss - n * jnp.log(divisor), axis=1)
        best = np.arange(len(AT_ONCE)) == jnp.argmax(height)
        return {"retention": jnp.exp(-jnp.sum(a * best)), "shedding": jnp.sum(b * best)}


@dataclass(frozen=True)
class ConstantTagLossEquations(TagLossEquations):
    """One retention and one rate for all rows, for which the start finds the highest maximum."""

    multimodal = False
