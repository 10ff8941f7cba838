"""Steps that need only the gradient, for many data sets from one design.

Replicates have nearly the same information as their expected counts do. Its inverse, worked out
once, then serves them all in the method of scoring, on the log-like scale of `newton.py`. One-step
Anderson mixing makes up for much of the difference (Walker and Ni 2011, SIAM J. Numer. Anal.
49:1715).

The result is only a start. Newton's method still gives the exact Hessian and every check, and
usually finds nothing left to do. A data set that these steps do not settle keeps its usual start.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from jaxtag.engine.backend.kernels import Box, ModelKernel, known_rows, loglik_from

# With fewer parameters a Hessian costs too little to save.
WORTHWHILE_FROM = 10
STEPS = 12
# The squared length of the last step, in standard errors, below which the steps have settled.
SETTLED = 1e-2


class Score(ModelKernel):
    """A better start. The guide is a maximum, followed by its covariance."""

    @property
    def rows(self) -> tuple[int, ...]:
        size = self.layout.size
        return known_rows(self.layout), size, Box.height(size), size + size**2

    def one(self, known: Array, start: Array, bounds: Array, guide: Array) -> Array:
        size, score = len(start), jax.grad(loglik_from(self.layout, known))
        box, covariance = Box(*bounds.reshape(-1, size)), guide[size:].reshape(size, size)
        is_ratio = box.lower > -np.inf
        origin = jnp.where(is_ratio, box.lower - box.margin, 0.0)
        unit = jnp.where(is_ratio, guide[:size] - origin, 1.0)

        def point(z: Array) -> Array:
            return jnp.where(is_ratio, origin + unit * jnp.exp(z), z)

        def step(carry: Any, mixes: Any) -> tuple[Any, None]:
            z, last_end, last_slope, last_move, _ = carry
            x = point(z)
            slope = jnp.where(box.lower < box.upper, score(x), 0.0)
            slope *= jnp.where(is_ratio, (x - origin) / unit, 1.0)
            move = jnp.sum(covariance * slope[:, None], axis=0)
            change = slope - last_slope
            weight = jnp.sum(change * move) / (jnp.sum(change * (move - last_move)) + 1e-300)
            end = z + move / unit
            return (
                end - mixes * weight * (end - last_end),
                end,
                slope,
                move,
                jnp.sum(slope * move),
            ), None

        z, none = jnp.where(is_ratio, jnp.log((start - origin) / unit), start), jnp.zeros(size)
        first = z, z, none, none, jnp.zeros(())
        z, *_, length = lax.scan(step, first, np.minimum(np.arange(STEPS), 1.0))[0]
        x = jnp.where(box.lower < box.upper, point(z), start)
        outside = jnp.where((x >= box.lower) & (x <= box.upper), 0.0, 1.0).sum()
        return jnp.where((length < SETTLED) & (outside == 0), x, start)
