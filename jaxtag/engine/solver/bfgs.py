"""The 1995 paper's algorithm, through jaxopt: a second opinion on any fit."""

import warnings
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxtag.engine.backend.kernels import ModelKernel

# The squared distance to the maximum, in standard errors, that a line search can resolve.
TOLERANCE = 1e-10
# A parameter within this share of its unit from a bound is put on it.
LANDED = 1e-9


class Search(ModelKernel):
    """The point that BFGS reaches from `given`, and its iterations.

    BFGS knows no bounds. A squared sine, or a square, folds the line onto each parameter's range,
    which turns a maximum on a bound into an ordinary one.
    """

    def one(self, inputs: Array, counts: Array, given: Array) -> tuple[Array, Array]:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", DeprecationWarning)
            import jaxopt

        layout = self.layout
        data = layout.data(inputs, counts)
        statistics = layout.summarise(data)
        start, lower, upper = layout.begin(given, data)
        above = jnp.isfinite(lower)
        between = above & jnp.isfinite(upper)
        origin = jnp.where(above, lower, 0.0)
        unit = jnp.where(between, upper - lower, jnp.abs(data[".start"] - origin) + ~above)

        def fold(z: Array) -> Array:
            return origin + unit * jnp.where(between, jnp.sin(z) ** 2, jnp.where(above, z**2, z))

        share = (start - origin) / jnp.where(unit > 0, unit, 1.0)
        # The fold is flat at a bound, so the search must not begin on one.
        root = jnp.sqrt(jnp.maximum(share, 1e-4))
        first = jnp.where(between, jnp.arcsin(jnp.minimum(root, 0.99)), root)
        size = 1 + sum(jnp.nansum(data[field.name]) for field in layout.counted)

        def objective(z: Array) -> Array:
            value = -layout.loglik(fold(z), data, statistics) / size
            return jnp.where(jnp.isfinite(value), value, jnp.inf)

        solver = jaxopt.BFGS(objective, maxiter=500, tol=1e-9, implicit_diff=False, verbose=False)
        z, state = solver.run(jnp.where(above, first, share))
        x = fold(z)
        x = jnp.where(x - lower < LANDED * unit, lower, x)
        return jnp.where(upper - x < LANDED * unit, upper, x), state.iter_num

    def __call__(self, *arrays: Array) -> Any:
        return jax.vmap(self.one, in_axes=-1, out_axes=-1)(*arrays)
