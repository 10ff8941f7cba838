"""A model's compiled functions, and the packed rows in which the solver receives their results.

Each kernel is small, so that they compile side by side and are reused.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from jaxtag.engine.backend.compiler import Kernel
from jaxtag.engine.backend.jaxpr import needed
from jaxtag.engine.backend.vectorise import over_lanes
from jaxtag.engine.layout import MANY_PARAMETERS, Field, Layout, Tiling, unpack, width
from jaxtag.engine.problem import is_ours

# From this many parameters, a chunk's Hessians outgrow the processor's cache, and are worked out a
# row at a time.
ONE_AT_A_TIME = 10


class Box(NamedTuple):
    """The solver's bounds and scales. Packed, the four vectors follow one another."""

    lower: Any
    upper: Any
    typical: Any
    margin: Any  # near a lower bound, steps act as ratios of the distance to this far below it

    @staticmethod
    def height(size: int) -> int:
        return len(Box._fields) * size

    @staticmethod
    def unpack(rows: Any) -> "Box":
        return Box(*rows.reshape(len(Box._fields), -1, rows.shape[-1]))


class Derivatives(NamedTuple):
    """A function of the parameters at one point. Packed, the three follow one another."""

    value: Any
    gradient: Any
    hessian: Any

    @staticmethod
    def of(function: Callable[[Array], Array], x: Array) -> "Derivatives":
        """All three from one forward-over-reverse pass."""
        both, directions = jax.value_and_grad(function), np.eye(len(x))
        if ONE_AT_A_TIME <= len(x) < MANY_PARAMETERS:
            (value, gradient), along = jax.linearize(both, x)
            return Derivatives(value, gradient, lax.map(lambda own: along(own)[1], directions))
        (value, gradient), (_, hessian) = jax.vmap(
            lambda direction: jax.jvp(both, (x,), (direction,)), out_axes=(None, 0)
        )(directions)
        return Derivatives(value, gradient, hessian)

    @staticmethod
    def height(size: int) -> int:
        return 1 + size + size**2

    @staticmethod
    def unpack(rows: Any, size: int) -> "Derivatives":
        return Derivatives(rows[0], rows[1 : size + 1], rows[size + 1 :].reshape(size, size, -1))

    @staticmethod
    def diagonal(rows: Any, size: int) -> Any:
        """The Hessian's diagonal as a slice of the packed rows, which needs no gather."""
        return rows[size + 1 :: size + 1]


@dataclass(frozen=True)
class ModelKernel(Kernel):
    """Subclasses write `one`, for one data set."""

    layout: Layout

    @property
    def tiling(self) -> Tiling:
        return self.layout.tiling

    @property
    def rows(self) -> tuple[int, ...]:
        """The inputs, the counts and a point."""
        return width(self.layout.inputs), width(self.layout.counts), self.layout.size

    @property
    def is_ours(self) -> bool:
        parts = [
            self.layout.equations,
            *(expression.function for expression in self.layout.expressions),
        ]
        return all(map(is_ours, parts))

    def one(self, *arrays: Any, **_: Any) -> Any:
        raise NotImplementedError

    def __call__(self, *arrays: Any) -> Any:
        return over_lanes(self.one)(*arrays)


class _Known(NamedTuple):
    """What the log-likelihood reads, out of the leaves of (data, statistics)."""

    tree: Any
    leaves: list[Any]
    fields: tuple[Field, ...]  # named by their position among the leaves


def _inputs(layout: Layout, inputs: Array, counts: Array) -> Any:
    data = layout.data(inputs, counts)
    return data, layout.summarise(data)


@lru_cache(maxsize=64)
def _known(layout: Layout) -> _Known:
    inputs, counts, x = (jax.ShapeDtypeStruct((n,), float) for n in ModelKernel(layout).rows)
    inputs = jax.eval_shape(lambda *arrays: _inputs(layout, *arrays), inputs, counts)
    leaves, tree = jax.tree.flatten(inputs)
    jaxpr = jax.make_jaxpr(layout.loglik)(x, *inputs).jaxpr
    read = {id(variable) for equation in needed(jaxpr) for variable in equation.invars}
    read.update(map(id, jaxpr.outvars))
    fields = tuple(
        Field(str(position), leaf.shape, leaf.dtype.name)
        for position, (leaf, variable) in enumerate(zip(leaves, jaxpr.invars[1:], strict=True))
        if id(variable) in read
    )
    return _Known(tree, leaves, fields)


def flat(*arrays: Any) -> Array:
    return jnp.concatenate([jnp.asarray(array, float).ravel() for array in arrays])


class Prepare(ModelKernel):
    """What `Evaluate` needs to know, the start, and the solver's `Box`.

    The start is the given point, or comes from the data where that is NaN.
    """

    def one(self, inputs: Array, counts: Array, given: Array) -> tuple[Array, Array, Array]:
        data, statistics = _inputs(self.layout, inputs, counts)
        leaves = jax.tree.leaves((data, statistics))
        known = [leaves[int(field.name)] for field in _known(self.layout).fields]
        start, lower, upper = self.layout.begin(given, data)
        # A wide margin makes steps act as differences, and a narrow one as ratios.
        share = np.full(self.layout.size, 0.1)
        for entry in self.layout.maps:
            if entry.name in self.layout.equations.additive:
                share[entry.offset : entry.offset + entry.size] = 3.0
        margin = share * jnp.abs(data[".start"] - lower) + 1e-300
        return flat(*known or [0.0]), start, flat(*Box(lower, upper, data[".start"], margin))


def known_rows(layout: Layout) -> int:
    return max(width(_known(layout).fields), 1)


def loglik_from(layout: Layout, known: Array) -> Callable[[Array], Array]:
    """The log-likelihood as a function of a point, from the first result of `Prepare`."""
    tree, shapes, fields = _known(layout)
    read = unpack(fields, known)
    leaves = [read.get(str(i), np.zeros(s.shape, s.dtype)) for i, s in enumerate(shapes)]
    data, statistics = tree.unflatten(leaves)
    return lambda x: layout.loglik(x, data, statistics)


class Evaluate(ModelKernel):
    """The packed `Derivatives` of the log-likelihood, without its factorials."""

    @property
    def rows(self) -> tuple[int, ...]:
        return known_rows(self.layout), self.layout.size

    def one(self, known: Array, x: Array) -> Array:
        return flat(*Derivatives.of(loglik_from(self.layout, known), x))


class Linearise(ModelKernel):
    """The quantities at a point, and their slopes along one more direction than parameters."""

    @property
    def rows(self) -> tuple[int, ...]:
        return *super().rows, (self.layout.size + 1) * self.layout.size

    def one(self, inputs: Array, counts: Array, x: Array, directions: Array) -> Any:
        data = self.layout.data(inputs, counts)

        def along(direction: Array) -> tuple[Array, Array]:
            return jax.jvp(lambda x: self.layout.values(x, data), (x,), (direction,))

        return jax.vmap(along, out_axes=(None, 0))(directions.reshape(-1, len(x)))


class PointKernel(ModelKernel):
    """Takes the random effects, where there are any, after the solver's vector."""

    @property
    def rows(self) -> tuple[int, ...]:
        return *super().rows[:2], self.layout.point_size


class Predict(PointKernel):
    """The distribution of each block of counts at a point."""

    def one(self, inputs: Array, counts: Array, x: Array) -> Any:
        return self.layout.families(x, self.layout.data(inputs, counts))
