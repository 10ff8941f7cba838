"""A model's compiled functions. Each is small, so that they compile side by side and are reused."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxtag.engine.backend.compiler import Kernel
from jaxtag.engine.backend.jaxpr import needed
from jaxtag.engine.backend.vectorise import over_lanes
from jaxtag.engine.layout import Field, Layout, Tiling, unpack, width
from jaxtag.engine.problem import is_ours


@dataclass(frozen=True)
class ModelKernel(Kernel):
    """Subclasses write `one`, for one data set."""

    layout: Layout

    @property
    def tiling(self) -> Tiling:
        return self.layout.tiling

    @property
    def rows(self) -> tuple[int, ...]:
        """The design, the counts and a point."""
        return width(self.layout.design), width(self.layout.counts), self.layout.size

    @property
    def is_ours(self) -> bool:
        parts = [self.layout.equations, *(formula.function for formula in self.layout.formulas)]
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


def _inputs(layout: Layout, design: Array, counts: Array) -> Any:
    data = layout.data(design, counts)
    return data, layout.summarise(data)


@lru_cache(maxsize=64)
def _known(layout: Layout) -> _Known:
    design, counts, x = (jax.ShapeDtypeStruct((n,), float) for n in ModelKernel(layout).rows)
    inputs = jax.eval_shape(lambda *arrays: _inputs(layout, *arrays), design, counts)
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


def _flat(*arrays: Any) -> Array:
    return jnp.concatenate([jnp.asarray(array, float).ravel() for array in arrays])


class Prepare(ModelKernel):
    """What `Evaluate` needs to know, the start, and the solver's `Box`.

    The start is the given point, or comes from the data where that is NaN.
    """

    def one(self, design: Array, counts: Array, given: Array) -> tuple[Array, Array, Array]:
        data, statistics = _inputs(self.layout, design, counts)
        leaves = jax.tree.leaves((data, statistics))
        known = [leaves[int(field.name)] for field in _known(self.layout).fields]
        start, lower, upper = self.layout.begin(given, data)
        share = np.full(self.layout.size, 0.1)
        for wire in self.layout.wiring:
            if wire.name in self.layout.equations.additive:
                share[wire.offset : wire.offset + wire.size] = 3.0
        margin = share * jnp.abs(data[".start"] - lower) + 1e-300
        return _flat(*known or [0.0]), start, _flat(lower, upper, data[".start"], margin)


class Evaluate(ModelKernel):
    """The log-likelihood without its factorials, then its gradient and Hessian, in one column."""

    @property
    def rows(self) -> tuple[int, ...]:
        return max(width(_known(self.layout).fields), 1), self.layout.size

    def one(self, known: Array, x: Array) -> Array:
        tree, shapes, fields = _known(self.layout)
        read = unpack(fields, known)
        leaves = [read.get(str(i), np.zeros(s.shape, s.dtype)) for i, s in enumerate(shapes)]
        data, statistics = tree.unflatten(leaves)
        return _flat(*derivatives(lambda x: self.layout.loglik(x, data, statistics), x))


@dataclass(frozen=True)
class Spring(ModelKernel):
    """Like `Evaluate`, for the energy of a spring on one of the quantities in `names`.

    A setting is the quantity's position, the spring's rest point and its stiffness.
    """

    names: tuple[str, ...]

    @property
    def rows(self) -> tuple[int, ...]:
        return width(self.layout.design), width(self.layout.counts), 3, self.layout.size

    def one(self, design: Array, counts: Array, setting: Array, x: Array) -> Array:
        data = self.layout.data(design, counts)

        def energy(x: Array) -> Array:
            values = self.layout.values(x, data, self.names)
            chosen = jnp.where(np.arange(len(values)) == setting[0], values, 0.0).sum()
            return 0.5 * setting[2] * (chosen - setting[1]) ** 2

        return _flat(*derivatives(energy, x))


class Linearise(ModelKernel):
    """The quantities at a point, and their slopes along one more direction than parameters."""

    @property
    def rows(self) -> tuple[int, ...]:
        return *super().rows, (self.layout.size + 1) * self.layout.size

    def one(self, design: Array, counts: Array, x: Array, directions: Array) -> Any:
        data = self.layout.data(design, counts)

        def along(direction: Array) -> tuple[Array, Array]:
            return jax.jvp(lambda x: self.layout.values(x, data), (x,), (direction,))

        return jax.vmap(along, out_axes=(None, 0))(directions.reshape(-1, len(x)))


class Predict(ModelKernel):
    """The distribution of each block of counts at a point."""

    def one(self, design: Array, counts: Array, x: Array) -> Any:
        return self.layout.families(x, self.layout.data(design, counts))


def derivatives(function: Callable[[Array], Array], x: Array) -> tuple[Array, Array, Array]:
    """Value, gradient and Hessian from one forward-over-reverse pass."""
    (value, gradient), (_, hessian) = jax.vmap(
        lambda direction: jax.jvp(jax.value_and_grad(function), (x,), (direction,)),
        out_axes=(None, 0),
    )(np.eye(len(x)))
    return value, gradient, hessian
