"""`vmap` that keeps the batch on the last axis, where the processor's vector lanes run.

Plain `vmap` moves the batch to the front at the first broadcast. The innermost loop is then a
model's three or ten years, too short to vectorise. Here each operation is vmapped on its own.
"""

from collections.abc import Callable, Sequence
from functools import partial, reduce
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend import core

from jaxtag.engine.backend.fusion import ELEMENTWISE, with_stored, worth_storing
from jaxtag.engine.backend.jaxpr import bind, flattened, interpret, split_scan

# Longer sums than this cost more to compile, written out, than they save.
WRITTEN_OUT = 16

Tagged = tuple[Any, bool]  # a value, and whether it carries the batch axis


def _folded(operation: Callable[[Any, Any], Any], values: Any, axis: int) -> Any:
    """XLA vectorises a short reduction across the lanes only if it is written out."""
    size = values.shape[axis]
    if size <= WRITTEN_OUT:
        parts = (lax.slice_in_dim(values, i, i + 1, axis=axis) for i in range(size))
        return lax.squeeze(reduce(operation, parts), (axis,))

    def fold(i: Any, so_far: Any) -> Any:
        return operation(so_far, lax.dynamic_index_in_dim(values, i, axis, keepdims=False))

    return lax.fori_loop(1, size, fold, lax.index_in_dim(values, 0, axis, keepdims=False))


def _has_lanes(values: Any) -> bool:
    return values.size > 0 and values.shape[-1] > 1 and not isinstance(values, np.ndarray)


def total(values: Any, axis: int = 0) -> Any:
    return _folded(lax.add, values, axis) if _has_lanes(values) else values.sum(axis)


def least(values: Any) -> Any:
    return _folded(lax.min, values, 0) if _has_lanes(values) else values.min(0)


def _spread(tagged: Tagged, lanes: int, shape: tuple[int, ...] | None = None) -> Any:
    """The value with a batch axis, and broadcast to `shape` if that is given."""
    value, batched = tagged
    own = jnp.shape(value)[: jnp.ndim(value) - batched]
    shape = own if shape is None else shape
    if batched and shape == own:
        return value
    axes = (*range(len(own)), len(shape)) if batched else tuple(range(len(own)))
    return lax.broadcast_in_dim(value, (*shape, lanes), axes)


def _scan(equation: core.JaxprEqn, inputs: list[Tagged], lanes: int) -> list[Any]:
    constants, first, scanned = split_scan(equation, inputs)
    params = equation.params

    def step(carry: list[Any], row: list[Any]) -> tuple[list[Any], list[Any]]:
        own = [(value, batched) for value, (_, batched) in zip(row, scanned, strict=True)]
        results = _run(params["jaxpr"], [*constants, *((c, True) for c in carry), *own], lanes)
        return results[: len(carry)], results[len(carry) :]

    carry, stacked = lax.scan(
        step,
        [_spread(tagged, lanes) for tagged in first],
        [value for value, _ in scanned],
        length=params["length"],
        reverse=params["reverse"],
    )
    return [*carry, *stacked]


def _batched(equation: Any, inputs: list[Tagged], lanes: int) -> Any:
    """One operation on a batch. The commonest are bound directly, which traces far faster."""
    primitive, params, value = equation.primitive, equation.params, inputs[0][0]
    operation = partial(primitive.bind, **primitive.get_bind_params(params))
    if primitive.name in ELEMENTWISE:
        shape = equation.outvars[0].aval.shape
        return operation(*(_spread(tagged, lanes, shape) for tagged in inputs))
    if primitive.name == "broadcast_in_dim":
        axes = (*params["broadcast_dimensions"], len(params["shape"]))
        return lax.broadcast_in_dim(value, (*params["shape"], lanes), axes)
    if primitive.name == "squeeze" or (primitive.name == "reshape" and not params["dimensions"]):
        return lax.reshape(value, (*equation.outvars[0].aval.shape, lanes))
    if primitive.name == "transpose":
        return lax.transpose(value, (*params["permutation"], value.ndim - 1))
    if primitive.name == "concatenate":
        return lax.concatenate([_spread(tagged, lanes) for tagged in inputs], params["dimension"])
    if primitive.name == "reduce_sum":
        return reduce(total, sorted(params["axes"], reverse=True), value)
    if primitive.name == "scan":
        return _scan(equation, inputs, lanes)
    in_axes = [operand.ndim - 1 if batched else None for operand, batched in inputs]
    return jax.vmap(operation, in_axes=in_axes, out_axes=-1)(*(operand for operand, _ in inputs))


def _run(traced: Any, inputs: Sequence[Tagged], lanes: int) -> list[Any]:
    program = flattened(traced)
    chosen = worth_storing(program.jaxpr)

    def apply(equation: core.JaxprEqn, inputs: list[Tagged]) -> list[Tagged]:
        if not any(batched for _, batched in inputs):
            return [(value, False) for value in bind(equation, [value for value, _ in inputs])]
        result = _batched(equation, inputs, lanes)
        results = result if equation.primitive.multiple_results else [result]
        return [(value, True) for value in with_stored(equation, results, chosen)]

    outputs = interpret(program, inputs, apply, lambda value: (value, False))
    return [_spread(output, lanes) for output in outputs]


def over_lanes(function: Callable[..., Any]) -> Callable[..., Any]:
    """Like ``jax.vmap(function, in_axes=-1, out_axes=-1)``, but not differentiable."""

    def mapped(*arguments: Any) -> Any:
        leaves, tree = jax.tree.flatten(arguments)
        lanes = leaves[0].shape[-1]
        one = [jax.ShapeDtypeStruct(leaf.shape[:-1], leaf.dtype) for leaf in leaves]
        program, shapes = jax.make_jaxpr(function, return_shape=True)(
            *jax.tree.unflatten(tree, one)
        )
        outputs = _run(program, [(leaf, True) for leaf in leaves], lanes)
        return jax.tree.unflatten(jax.tree.structure(shapes), outputs)

    return mapped
