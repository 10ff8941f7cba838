"""The log-likelihood as a pure function, for users who do their own `jit`, `grad` and `vmap`."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from math import prod
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxtag.engine.backend.compiler import precise
from jaxtag.engine.backend.kernels import Box
from jaxtag.engine.batch import LINKS, Batch, group, pad
from jaxtag.engine.batch import stack as stack_problems
from jaxtag.engine.layout import INVERSE_LINKS, Layout
from jaxtag.engine.problem import Arrays, Floats, Mask, Parameter, Problem
from jaxtag.engine.solver.objective import Objective
from jaxtag.errors import InputError, suggest


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class ModelArrays:
    """A data set as a pytree. Treat it as opaque."""

    inputs: Any
    counts: Any
    predictor: Any  # the solver's vector on its link scales, as a matrix times the free parameters
    layout: Layout = field(metadata={"static": True})


class FreeParameter(NamedTuple):
    parameter: Parameter
    term: str  # of its formula, or empty
    level: int  # the first that it sets, if it has no term
    start: float


def _free_of(parameter: Parameter, free: Mask, start: Floats) -> tuple[Floats, list[FreeParameter]]:
    """One parameter's block of the predictor, and its columns. `free` marks the solver's slots."""
    shared = np.arange(parameter.shape[0]) if parameter.shared is None else parameter.shared
    firsts, basis = np.unique(shared, return_index=True)[1], parameter.basis
    start = start[free] if basis is not None else LINKS[parameter.scale](start[free])
    if parameter.terms is None:
        slots = np.flatnonzero(free)
        levels = firsts[slots] if basis is None else np.full(len(slots), -1)
        own = [FreeParameter(parameter, "", *pair) for pair in zip(levels, start, strict=True)]
        return np.eye(len(free))[:, slots], own
    names, matrix, aliased = parameter.terms
    matrix = matrix[:, ~aliased]
    block = matrix[firsts] if basis is None else np.linalg.lstsq(basis, matrix)[0]
    starts = np.linalg.lstsq(block, start)[0]
    own = [FreeParameter(parameter, n, -1, b) for n, b in zip(names[~aliased], starts, strict=True)]
    return np.pad(block, ((0, len(free) - len(block)), (0, 0))), own


def _free_parameters(batch: Batch) -> list[tuple[Floats, list[FreeParameter]]]:
    """For each data set, its predictor and what the predictor's columns are."""
    layout, typical = batch.layout, batch.field(".start")
    # A model may hold further values still, by its counts, so the solver's own bounds decide.
    with precise():
        tiles = Objective(batch).tiles(np.full(typical.T.shape, np.nan))
        boxes = (Box.unpack(np.asarray(box)[:, : s.stop - s.start]) for s, _, box, _ in tiles)
        free = np.concatenate([(box.lower < box.upper).T for box in boxes])
    found = []
    for problem, is_free, start in zip(batch.problems, free, typical, strict=True):
        columns, names = [np.zeros((layout.size, 0))], []
        for entry, parameter in zip(layout.maps, problem.parameters, strict=True):
            if entry.size:
                own = slice(entry.offset, entry.offset + entry.size)
                block, named = _free_of(parameter, is_free[own], start[own])
                columns.append(np.pad(block, ((own.start, layout.size - own.stop), (0, 0))))
                names += named
        found.append((np.concatenate(columns, axis=1), names))
    return found


def _refuse_effects(problems: Sequence[Problem]) -> None:
    if any(problem.has_effects for problem in problems):
        raise InputError(
            "The pure log-likelihood does not integrate random effects out. Use fit or sample, or "
            "give the parameter a value for each level."
        )


def pack(problems: Sequence[Problem], stack: bool) -> ModelArrays:
    if len(problems) > 1 and not stack:
        raise InputError(f"The table holds {len(problems)} data sets: choose one, or stack=True.")
    _refuse_effects(problems)
    (batch, _), *others = group(problems)
    if others:
        raise InputError("These data sets differ in structure, so they cannot be stacked.")
    rows = slice(None) if stack else 0
    predictor = pad([matrix for matrix, _ in _free_parameters(batch)], 0.0)
    return ModelArrays(batch.inputs[rows], batch.counts[rows], predictor[rows], batch.layout)


def free_parameters(problems: Sequence[Problem]) -> list[FreeParameter]:
    if len(problems) > 1:
        raise InputError(f"The table holds {len(problems)} data sets: choose one.")
    _refuse_effects(problems)
    return _free_parameters(stack_problems(problems))[0][1]


def _data(arrays: ModelArrays) -> Arrays:
    if not jax.config.jax_enable_x64:  # type: ignore[attr-defined]
        raise InputError(
            "The log-likelihood needs float64, which jaxtag cannot turn on from inside your jit. "
            'Call jax.config.update("jax_enable_x64", True) first.'
        )
    if arrays.inputs.ndim > 1:
        raise InputError("These arrays are stacked: map over them with jax.vmap.")
    return arrays.layout.data(jnp.asarray(arrays.inputs), jnp.asarray(arrays.counts))


def _at_levels(layout: Layout, levels: Arrays, data: Arrays) -> Float[Array, ""]:
    blocks = layout.equations.expected(layout.spread(levels, data), data)
    terms = (block.kernel(data[n]) + block.factorials(data[n]) for n, block in blocks.items())
    return sum(terms, jnp.zeros(()))


def log_density(vector: Any, arrays: ModelArrays) -> Float[Array, ""]:
    layout, data = arrays.layout, _data(arrays)
    vector, size = jnp.asarray(vector, float), arrays.predictor.shape[1]
    if vector.shape != (size,):
        raise InputError(f"The vector needs {size} values, one for each of `free_parameters`.")
    x = jnp.asarray(arrays.predictor) @ vector
    for entry in (entry for entry in layout.maps if not entry.linked):
        own = slice(entry.offset, entry.offset + entry.size)
        x = x.at[own].set(INVERSE_LINKS[entry.scale](x[own]))
    held, lower, upper = layout.begin(jnp.full(layout.size, jnp.nan), data)
    x = jnp.where(lower < upper, x, held)
    value = _at_levels(layout, layout.levels(jnp.clip(x, lower, upper), data), data)
    return jnp.where(((x < lower) | (x > upper)).any(), -jnp.inf, value)


def loglik(parameters: Mapping[str, Any], arrays: ModelArrays) -> Float[Array, ""]:
    layout, data = arrays.layout, _data(arrays)
    levels = layout.levels(data[".start"], data)
    # A dispersion is given as it is reported, and solved for as its reciprocal.
    parameters = dict(
        (f"1/{name}", 1 / value) if f"1/{name}" in levels else (name, value)
        for name, value in parameters.items()
    )
    errors = [
        f"The model has no parameter {name!r}. {suggest(name, levels)}"
        for name in parameters
        if name not in levels
    ]
    for entry in layout.maps:
        shape = levels[entry.name].shape
        if entry.name not in parameters:
            if entry.size:
                errors.append(f"Give a value for {entry.name.removeprefix('1/')!r}.")
        elif (value := jnp.asarray(parameters[entry.name], float)).size in (1, prod(shape)):
            levels[entry.name] = jnp.broadcast_to(value.ravel(), shape)
        else:
            errors.append(f"{entry.name!r} needs {prod(shape)} values, and has {value.size}.")
    if errors:
        raise InputError(errors)
    return _at_levels(layout, levels, data)
