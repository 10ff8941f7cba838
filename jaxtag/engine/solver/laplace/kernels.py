"""The derivatives of l, the log-likelihood given the effects, that the approximation needs."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array
from numpy.typing import NDArray

from jaxtag.engine.backend.compiler import Kernel, compiled
from jaxtag.engine.backend.kernels import ModelKernel, flat, known_rows, loglik_from
from jaxtag.engine.backend.tiles import chunks, to_tile
from jaxtag.engine.effects import Effects
from jaxtag.engine.layout import Layout
from jaxtag.engine.problem import Floats, Ints


def effects_in(layout: Layout) -> Effects:
    assert layout.effects is not None
    return layout.effects


def fixed_slots(layout: Layout) -> Ints:
    """The entries of the solver's vector that l depends on: all but the parameters of K."""
    own = (e for e in layout.maps if e.name not in effects_in(layout).names)
    return np.array([e.offset + at for e in own for at in range(e.size)], dtype=np.int64)


def by_block(flat_effects: NDArray[Any], effects: Effects) -> NDArray[Any]:
    """From data set by column by effect, to data set by block by place by column."""
    shape = (len(flat_effects), -1, effects.width, effects.blocks)
    return flat_effects.reshape(shape).transpose(0, 3, 2, 1).copy()


def by_effect(blocked: Floats) -> Floats:
    """The inverse of `by_block`."""
    return blocked.transpose(0, 3, 2, 1).reshape(len(blocked), blocked.shape[3], -1)


def _across_blocks(layout: Layout) -> Floats:
    """For each place in a block, the direction that moves that effect of every block."""
    effects = effects_in(layout)
    directions = np.repeat(np.eye(effects.width), effects.blocks, axis=1)
    return np.pad(directions, ((0, 0), (layout.size, 0)))


class Curvature(ModelKernel):
    """l, its gradient, and its Hessian's products with the fixed slots and the blocks' places."""

    @property
    def rows(self) -> tuple[int, ...]:
        return known_rows(self.layout), self.layout.point_size

    def one(self, known: Array, point: Array) -> Array:
        both = jax.value_and_grad(loglik_from(self.layout, known))
        (value, gradient), along = jax.linearize(both, point)
        own = np.arange(len(point)) == fixed_slots(self.layout)[:, None]
        directions = np.concatenate([own, _across_blocks(self.layout)])
        products = lax.map(lambda direction: along(direction)[1], directions)
        return flat(value, gradient, products)


class TraceGradient(ModelKernel):
    """The gradient of -tr(VW) / 2, for a given root of V.

    That trace is the sum of l's second derivatives along the root's columns.
    """

    @property
    def rows(self) -> tuple[int, ...]:
        effects = effects_in(self.layout)
        return known_rows(self.layout), self.layout.point_size, effects.width * effects.size

    def one(self, known: Array, point: Array, root: Array) -> Array:
        layout, gradient = self.layout, jax.grad(loglik_from(self.layout, known))

        def add(total: Array, column: Array) -> tuple[Array, None]:
            direction = jnp.concatenate([np.zeros(layout.size), column])

            def first(point: Array) -> Array:
                return jax.jvp(gradient, (point,), (direction,))[1]

            return total + jax.jvp(first, (point,), (direction,))[1], None

        columns = root.reshape(effects_in(layout).width, -1)
        return lax.scan(add, jnp.zeros(len(point)), columns)[0] / 2


def laplace_kernels(layout: Layout) -> list[Kernel]:
    return [TraceGradient(layout), Curvature(layout)]


def call(kernel: Kernel, *arrays: Floats) -> Floats:
    used, tiling = len(arrays[0]), kernel.tiling
    tiles = (to_tile(array.reshape(used, -1).T, tiling) for array in arrays)
    return np.asarray(compiled(kernel)(chunks(used, tiling), *tiles))[:, :used].T
