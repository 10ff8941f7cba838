"""Starting values for the tag-loss model, whose likelihood may have two maxima."""

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from jaxtag.engine.families import observed, xlog
from jaxtag.engine.problem import Arrays
from jaxtag.models.tag_loss.equations import TagLossEquations

#: The start tries three lines: all loss at once, all by shedding, and some of each.
AT_ONCE, BY_SHEDDING = np.array([1.0, 0.0, 0.5]), np.array([0.0, 1.0, 0.5])
#: Newton steps along each line, before their log-likelihoods are compared.
STEPS = 4
TINY = 1e-12


class RoughTagLossEquations(TagLossEquations):
    """For unlike tags, or a rate that changes. The solver checks a vague fit from other starts."""

    def start(self, p: Arrays, data: Arrays) -> Arrays:
        """The overall loss, with a third of it at once and the rest by shedding."""
        returned = data["returned"].sum()
        if "two_tags" in data:
            one = returned - jnp.nansum(data["two_tags"])
        else:
            one = jnp.nansum(data["one_tag"])
        loss = -jnp.log1p(-(one + 0.5) / (2 * returned - one + 1))
        rate = 2 / 3 * loss * returned / (jnp.sum(data["returned"] * data["time"]) + TINY)
        return {"retention": jnp.exp(-loss / 3), "shedding": rate, "early_shedding": 2 * rate}


class FastTagLossEquations(TagLossEquations):
    """For like tags that are shed at a steady rate."""

    def start(self, p: Arrays, data: Arrays) -> Arrays:
        """Newton steps on the line -log Q = a + b t, from each edge and from between them.

        With few tags lost, a = 0 and b = 0 may both be maxima, so the highest is chosen here.
        """
        two, t = observed(data["two_tags"], data["two_tags"])[None], data["time"][None]
        n = observed(data["two_tags"], data["returned"])[None]
        one = n - two
        fits_a, fits_b = 1 - data["knows_retention"], 1 - data["knows_shedding"]
        known = (1 - fits_b) * p["shedding"] * t - (1 - fits_a) * jnp.log(p["retention"])

        def line(a: Array, b: Array) -> tuple[Array, Array, Array]:
            """-log Q, Q, and what divides Q in the chance of both tags."""
            loss = jnp.maximum(known + a[:, None] + b[:, None] * t, TINY)
            Q = jnp.exp(-loss)
            return loss, Q, jnp.ones_like(Q) if self.regression else 2 - Q

        def step(count: int, state: tuple[Array, ...]) -> tuple[Array, ...]:
            a, b = state
            _, Q, divisor = line(a, b)
            odds = Q / (1 - Q)
            score = one * odds - two - (0 if self.regression else n * Q / divisor)
            # Take the curvature from the lost tags alone. They give nearly all of it, and their
            # term is concave, so the step always points uphill.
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
        loglik = jnp.sum(xlog(one, 1 - Q) - two * loss - n * jnp.log(divisor), axis=1)
        best = np.arange(len(AT_ONCE)) == jnp.argmax(loglik)
        return {"retention": jnp.exp(-jnp.sum(a * best)), "shedding": jnp.sum(b * best)}


class ConstantTagLossEquations(FastTagLossEquations):
    """One retention and one rate for all rows, for which the start finds the highest maximum."""

    multimodal = False
