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

# Longer sums than this cost more to compile, written out, than they save.
WRITTEN_OUT = 16

INLINED = {"jit": "jaxpr", "pjit": "jaxpr", "custom_jvp_call": "call_jaxpr"}
ELEMENTWISE = frozenset(
    """abs add add_any and convert_element_type div eq exp expm1 ge gt integer_pow is_finite le log
    log1p logistic lt max min mul ne neg not or pow select_n sign sqrt square sub""".split()
)

Tagged = tuple[Any, bool]  # a value, and whether it carries the batch axis


def total(values: Any, axis: int = 0) -> Any:
    """A sum over one axis. XLA vectorises a short sum across the lanes only if written out."""
    size = values.shape[axis]
    if size == 0 or values.shape[-1] == 1 or isinstance(values, np.ndarray):
        return values.sum(axis)
    if size <= WRITTEN_OUT:
        parts = (lax.slice_in_dim(values, i, i + 1, axis=axis) for i in range(size))
        return lax.squeeze(reduce(lax.add, parts), (axis,))

    def add(i: Any, partial_sum: Any) -> Any:
        return partial_sum + lax.dynamic_index_in_dim(values, i, axis, keepdims=False)

    return lax.fori_loop(1, size, add, lax.index_in_dim(values, 0, axis, keepdims=False))


def _spread(tagged: Tagged, lanes: int, shape: tuple[int, ...] | None = None) -> Any:
    """The value with a batch axis, and broadcast to `shape` if that is given."""
    value, batched = tagged
    own = jnp.shape(value)[: jnp.ndim(value) - batched]
    shape = own if shape is None else shape
    if batched and shape == own:
        return value
    axes = (*range(len(own)), *[len(shape)] * batched)
    return lax.broadcast_in_dim(value, (*shape, lanes), axes)


def _scan(equation: core.JaxprEqn, inputs: list[Tagged], lanes: int) -> list[Any]:
    params, body = equation.params, equation.params["jaxpr"].jaxpr

    def unscanned(outer: Sequence[Any], inner: Sequence[Any]) -> int:
        return sum(a.aval.ndim == b.aval.ndim for a, b in zip(outer, inner, strict=True))

    # Constants, then the carry, then what is scanned. JAX's own record of this varies by release.
    last = unscanned(equation.invars, body.invars)
    first = last - unscanned(equation.outvars, body.outvars)

    def step(carry: list[Any], row: list[Any]) -> tuple[list[Any], list[Any]]:
        own = [(value, batched) for value, (_, batched) in zip(row, inputs[last:], strict=True)]
        results = _run(params["jaxpr"], [*inputs[:first], *((c, True) for c in carry), *own], lanes)
        spread = [_spread(result, lanes) for result in results]
        return spread[: last - first], spread[last - first :]

    carry, stacked = lax.scan(
        step,
        [_spread(tagged, lanes) for tagged in inputs[first:last]],
        [value for value, _ in inputs[last:]],
        length=params["length"],
        reverse=params["reverse"],
    )
    return [*carry, *stacked]


def _batched(equation: core.JaxprEqn, inputs: list[Tagged], lanes: int) -> Any:
    """One operation on a batch. The commonest are bound directly, which traces far faster."""
    primitive, params, value = equation.primitive, equation.params, inputs[0][0]
    operation = partial(primitive.bind, **primitive.get_bind_params(params))
    if primitive.name in ELEMENTWISE:
        shape = equation.outvars[0].aval.shape  # type: ignore[attr-defined]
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


def _apply(equation: core.JaxprEqn, inputs: list[Tagged], lanes: int) -> list[Tagged]:
    primitive = equation.primitive
    if primitive.name in INLINED:
        return _run(equation.params[INLINED[primitive.name]], inputs, lanes)
    if batched := any(is_batched for _, is_batched in inputs):
        result = _batched(equation, inputs, lanes)
    else:
        values = (value for value, _ in inputs)
        result = primitive.bind(*values, **primitive.get_bind_params(equation.params))
    return [(value, batched) for value in (result if primitive.multiple_results else [result])]


def _run(program: Any, inputs: Sequence[Tagged], lanes: int) -> list[Tagged]:
    jaxpr = program.jaxpr
    known: dict[Any, Tagged] = dict(zip(jaxpr.invars, inputs, strict=True))
    known |= {v: (value, False) for v, value in zip(jaxpr.constvars, program.consts, strict=True)}

    def read(variable: Any) -> Tagged:
        return (variable.val, False) if isinstance(variable, core.Literal) else known[variable]

    for equation in needed(jaxpr):
        outputs = _apply(equation, [read(variable) for variable in equation.invars], lanes)
        known.update(zip(equation.outvars, outputs, strict=True))
    return [read(variable) for variable in jaxpr.outvars]


def needed(jaxpr: Any) -> list[core.JaxprEqn]:
    """The operations that reach an output. Autodiff leaves many that do not."""
    wanted = {id(variable) for variable in jaxpr.outvars}
    needed = []
    for equation in reversed(jaxpr.eqns):
        if any(id(variable) in wanted for variable in equation.outvars):
            wanted.update(map(id, equation.invars))
            needed.append(equation)
    return needed[::-1]


def over_lanes(function: Callable[..., Any]) -> Callable[..., Any]:
    """Like ``jax.vmap(function, in_axes=-1, out_axes=-1)``, but not differentiable."""

    def mapped(*arguments: Any) -> Any:
        leaves, tree = jax.tree.flatten(arguments)
        lanes = leaves[0].shape[-1]
        one = [jax.ShapeDtypeStruct(leaf.shape[:-1], leaf.dtype) for leaf in leaves]
        program, shapes = jax.make_jaxpr(function, return_shape=True)(*tree.unflatten(one))
        outputs = _run(program, [(leaf, True) for leaf in leaves], lanes)
        return jax.tree.structure(shapes).unflatten(_spread(output, lanes) for output in outputs)

    return mapped
