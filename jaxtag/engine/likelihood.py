"""The log-likelihood as a pure function, for users who do their own `jit`, `grad` and `vmap`."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from math import prod
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxtag.engine.batch import group
from jaxtag.engine.layout import Layout
from jaxtag.engine.problem import Problem
from jaxtag.errors import InputError, suggest


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class ModelArrays:
    """A data set as a pytree. Treat it as opaque."""

    inputs: Any
    counts: Any
    layout: Layout = field(metadata={"static": True})


def pack(problems: Sequence[Problem], stack: bool) -> ModelArrays:
    if len(problems) > 1 and not stack:
        raise InputError(f"The table holds {len(problems)} data sets: choose one, or stack=True.")
    (batch, _), *others = group(problems)
    if others:
        raise InputError("These data sets differ in structure, so they cannot be stacked.")
    rows = slice(None) if stack else 0
    return ModelArrays(batch.inputs[rows], batch.counts[rows], batch.layout)


def loglik(parameters: Mapping[str, Any], arrays: ModelArrays) -> Float[Array, ""]:
    if not jax.config.jax_enable_x64:  # type: ignore[attr-defined]
        raise InputError(
            "The log-likelihood needs float64, which jaxtag cannot turn on from inside your jit. "
            'Call jax.config.update("jax_enable_x64", True) first.'
        )
    if arrays.inputs.ndim > 1:
        raise InputError("These arrays are stacked: map over them with jax.vmap.")
    layout = arrays.layout
    data = layout.data(jnp.asarray(arrays.inputs), jnp.asarray(arrays.counts))
    levels = layout.levels(data[".start"], data)
    errors = [
        f"The model has no parameter {name!r}. {suggest(name, levels)}"
        for name in parameters
        if name not in levels
    ]
    for entry in layout.maps:
        shape = levels[entry.name].shape
        if entry.name not in parameters:
            if entry.size:
                errors.append(f"Give a value for {entry.name!r}.")
        elif (value := jnp.asarray(parameters[entry.name], float)).size in (1, prod(shape)):
            levels[entry.name] = jnp.broadcast_to(value.ravel(), shape)
        else:
            errors.append(f"{entry.name!r} needs {prod(shape)} values, and has {value.size}.")
    if errors:
        raise InputError(errors)
    blocks = layout.equations.expected(layout.spread(levels, data), data)
    terms = (block.kernel(data[n]) + block.factorials(data[n]) for n, block in blocks.items())
    return sum(terms, jnp.zeros(()))
