"""`vmap` that keeps the batch on the last axis, where the processor's vector lanes run.

Plain `vmap` moves the batch to the front at the first broadcast. The innermost loop is then a
model's three or ten years, too short to vectorise. Here each operation is vmapped on its own.
"""

import operator
from collections.abc import Callable, Sequence
from functools import partial, reduce
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend import core

# Longer sums than this cost more to compile, written out, than they save.
WRITTEN_OUT = 16

INLINED = {"jit": "jaxpr", "pjit": "jaxpr", "custom_jvp_call": "call_jaxpr"}

Tagged = tuple[Any, bool]  # a value, and whether it carries the batch axis


def total(values: Any, axis: int = 0) -> Any:
    """A sum over one axis. XLA vectorises a short sum across the lanes only if written out."""
    size = values.shape[axis]
    if size == 0:
        return values.sum(axis)
    if size <= WRITTEN_OUT:
        parts = (lax.index_in_dim(values, i, axis, keepdims=False) for i in range(size))
        return reduce(operator.add, parts)

    def add(i: Any, partial_sum: Any) -> Any:
        return partial_sum + lax.dynamic_index_in_dim(values, i, axis, keepdims=False)

    return lax.fori_loop(1, size, add, lax.index_in_dim(values, 0, axis, keepdims=False))


def _apply(equation: core.JaxprEqn, inputs: list[Tagged]) -> list[Tagged]:
    primitive, values = equation.primitive, [value for value, _ in inputs]
    if primitive.name in INLINED:
        return _run(equation.params[INLINED[primitive.name]], inputs)
    batched = any(is_batched for _, is_batched in inputs)
    if batched and primitive.name == "reduce_sum":
        return [(reduce(total, sorted(equation.params["axes"], reverse=True), values[0]), True)]
    operation = partial(primitive.bind, **primitive.get_bind_params(equation.params))
    if batched:
        axes = [value.ndim - 1 if is_batched else None for value, is_batched in inputs]
        operation = jax.vmap(operation, in_axes=axes, out_axes=-1)  # type: ignore[assignment]
    result = operation(*values)
    return [(value, batched) for value in (result if primitive.multiple_results else [result])]


def _run(program: Any, inputs: Sequence[Tagged]) -> list[Tagged]:
    jaxpr = program.jaxpr
    known: dict[Any, Tagged] = dict(zip(jaxpr.invars, inputs, strict=True))
    known |= {v: (value, False) for v, value in zip(jaxpr.constvars, program.consts, strict=True)}

    def read(variable: Any) -> Tagged:
        return (variable.val, False) if isinstance(variable, core.Literal) else known[variable]

    for equation in _needed(jaxpr):
        outputs = _apply(equation, [read(variable) for variable in equation.invars])
        known.update(zip(equation.outvars, outputs, strict=True))
    return [read(variable) for variable in jaxpr.outvars]


def _needed(jaxpr: Any) -> list[core.JaxprEqn]:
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
        outputs = [
            value if batched else jnp.repeat(jnp.asarray(value)[..., None], lanes, axis=-1)
            for value, batched in _run(program, [(leaf, True) for leaf in leaves])
        ]
        return jax.tree.structure(shapes).unflatten(outputs)

    return mapped
