"""Stack problems into batches: one layout, and a flat row of numbers for each data set."""

from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from itertools import islice
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from jaxtag.engine.effects import effects_of
from jaxtag.engine.layout import Field, Layout, ParameterMap, spans, unpack
from jaxtag.engine.problem import (
    RANGES,
    Arrays,
    Derived,
    Floats,
    Ints,
    Mask,
    Parameter,
    Problem,
    Rows,
)
from jaxtag.errors import InputError

MAX_PARAMETERS = 1000
# The Hessian passes every cell once for each parameter; this keeps one fit within a few GB.
MAX_CELLS_TIMES_PARAMETERS = 50_000_000

LINKS: dict[str, Callable[[Floats], Floats]] = {
    "log": np.log,
    "logit": lambda p: np.log(p / (1 - p)),
    "plain": np.asarray,
}


@dataclass(frozen=True, eq=False)
class Batch:
    """Data sets that run through the same compiled code.

    Data set i has the counts ``counts[i]`` and the inputs of ``problems[problem_of[i]]``, so many
    draws can share one problem.
    """

    layout: Layout
    problems: Sequence[Problem]
    inputs: Floats
    counts: Floats
    problem_of: Ints
    #: By problem, a maximum and covariance that are typical of its draws: see `solver/scoring.py`.
    guide: Floats | None = None

    def __len__(self) -> int:
        return len(self.problem_of)

    def take(self, rows: Rows) -> "Batch":
        return replace(self, counts=self.counts[rows], problem_of=self.problem_of[rows])

    def with_counts(self, counts: Floats, problem_of: Ints) -> "Batch":
        return replace(self, counts=counts, problem_of=problem_of)

    def field(self, name: str) -> Floats:
        """A flat field of the inputs, with a row for each data set."""
        return self.inputs[:, spans(self.layout.inputs)[name]].T.take(self.problem_of, axis=1).T

    def holding(self, slot: int, values: Floats) -> "Batch":
        """The same data sets, with one entry of the solver's vector held at `values`."""
        inputs, where = self.inputs[self.problem_of], spans(self.layout.inputs)
        inputs[:, where[".lower"].start + slot] = inputs[:, where[".upper"].start + slot] = values
        problems = [self.problems[position] for position in self.problem_of]
        return Batch(self.layout, problems, inputs, self.counts, np.arange(len(self)))

    def points(self, x: Floats) -> Floats:
        """`x` with random effects of 0, unless it has its own."""
        missing = self.layout.point_size - x.shape[1]
        return np.pad(x, ((0, 0), (0, missing))) if missing else x

    def deviations(self, x: Floats) -> Arrays:
        """`Layout.deviations`, with those that are fixed too."""
        names = self.layout.effects.names if self.layout.effects else []
        found = self.layout.deviations(x)
        return found | {name: self.field(f".fixed.{name}") for name in names if name not in found}

    def blocks(self) -> Arrays:
        """The counts by block, with the data sets on the first axis."""
        return unpack(self.layout.counts, self.counts)

    @cached_property
    def ranges(self) -> tuple[Floats, Floats]:
        """The least and greatest value that each quantity's scale allows."""
        where = spans(self.layout.quantities)
        sizes = [span.stop - span.start for span in where.values()]
        limits = np.repeat([RANGES[q.scale] for q in self.problems[0].quantities], sizes, axis=0)
        return limits[:, 0], limits[:, 1]

    @cached_property
    def derived_bounds(self) -> Floats:
        """The least and the greatest value of each derived one that has bounds, and else NaN."""
        bounds, where = np.full((len(self.ranges[0]), 2), np.nan), spans(self.layout.quantities)
        for derived in self.problems[0].derived:
            bounds[where[derived.name]] = derived.bounds or np.nan
        return bounds.T

    @cached_property
    def bounds(self) -> Floats:
        """The ranges, narrowed by each quantity's own bounds: side by problem by quantity."""
        bounds = np.repeat(np.array(self.ranges)[:, None], len(self.problems), axis=1)
        where = spans(self.layout.quantities)
        for same in across(self.problems):
            if same[0].bounds is not None:
                sides = [[np.full(q.shape, side, float) for side in reach(q)] for q in same]
                ends = pad(sides, np.nan).reshape(len(same), 2, -1)
                bounds[..., where[same[0].name]] = ends.transpose(1, 0, 2)
        return bounds

    @cached_property
    def is_coefficient(self) -> Mask:
        """By quantity."""
        found, where = np.zeros(len(self.ranges[0]), dtype=bool), spans(self.layout.quantities)
        for derived in self.problems[0].derived:
            found[where[derived.name]] = bool(derived.coefficients_of)
        return found

    @property
    def form(self) -> Hashable:
        """What batches must have in common to be `joined`: all that is not kept by problem."""
        first = self.problems[0]
        return (
            self.layout,
            self.guide is None,
            first.needs_counts,
            self.derived_bounds.tobytes(),
            *[(d.scale, d.via, d.coefficients_of) for d in first.derived],
            *[p.bounds is None for p in first.parameters],
        )


def joined(batches: Sequence[Batch]) -> Batch:
    """The problems and data sets of batches of one `form`, one batch after another."""
    firsts = np.cumsum([0, *(len(batch.problems) for batch in batches)])
    guides = [batch.guide for batch in batches if batch.guide is not None]
    return Batch(
        batches[0].layout,
        [problem for batch in batches for problem in batch.problems],
        np.concatenate([batch.inputs for batch in batches]),
        np.concatenate([batch.counts for batch in batches]),
        np.concatenate([batch.problem_of + firsts[at] for at, batch in enumerate(batches)]),
        np.concatenate(guides) if guides else None,
    )


def alike(forms: Iterable[Hashable]) -> list[list[int]]:
    """The positions of each distinct form, in order of appearance."""
    positions: dict[Hashable, list[int]] = {}
    for position, form in enumerate(forms):
        positions.setdefault(form, []).append(position)
    return list(positions.values())


def across(problems: Sequence[Problem]) -> Iterator[list[Any]]:
    """Each quantity of like problems, as every one of them has it."""
    for at in range(len(problems[0].parameters)):
        yield [problem.parameters[at] for problem in problems]
    for at in range(len(problems[0].derived)):
        yield [problem.derived[at] for problem in problems]


def reach(quantity: Parameter | Derived) -> tuple[ArrayLike, ArrayLike]:
    """The least and greatest values that it can take. A formula's are not held to the bounds."""
    is_held = getattr(quantity, "basis", None) is None
    return quantity.bounds if quantity.bounds and is_held else RANGES[quantity.scale]


def pad(arrays: Sequence[Any], fill: Any) -> NDArray[Any]:
    """Stack arrays, filling out the end of each axis to the largest."""
    arrays = list(map(np.asarray, arrays))
    shapes = {array.shape for array in arrays}
    if len(shapes) == 1:
        return np.array(arrays)
    stacked = np.full((len(arrays), *map(max, *shapes)), fill, dtype=np.result_type(*arrays[:9]))
    for row, array in zip(stacked, arrays, strict=True):
        row[tuple(map(slice, array.shape))] = array
    return stacked


def _parameter_signature(p: Parameter, form: Callable[[tuple[int, ...]], Hashable]) -> Hashable:
    own = form(p.shape)
    index = form(p.index.shape) if p.index is not None else own if p.keys else form(())
    # Padding one kind of level to another's shape would give it the wrong meaning.
    return p.name, p.scale, p.is_fixed, p.basis is None, own, index, *p.keys


def _signature(problem: Problem, of_parameter: Callable[..., Hashable]) -> Hashable:
    """What problems must have in common to be stacked."""
    effects = effects_of(problem)
    form: Any = len if problem.equations.pads and effects is None else tuple
    return (
        problem.equations,
        problem.formulas,
        problem.needs_counts,
        effects,
        *[of_parameter(p, form) for p in problem.parameters],
        *[(d.name, d.scale, d.via, form(d.shape)) for d in problem.derived],
        *[(name, form(np.asarray(value).shape)) for name, value in problem.data.items()],
        *[(name, form(block.values.shape)) for name, block in problem.counts.items()],
    )


def _index(parameter: Parameter) -> Ints:
    if parameter.index is not None:
        return parameter.index
    return np.arange(parameter.shape[0]) if parameter.keys else np.zeros((), dtype=np.int64)


def _slots(parameter: Parameter) -> Floats:
    """Lower bounds, upper bounds and starts for the solver's share of a parameter."""
    start = parameter.per_level(parameter.start)
    if parameter.basis is not None:
        linear = LINKS[parameter.scale](start)
        coefficients = np.linalg.lstsq(parameter.basis, linear)[0]
        endless = np.full_like(coefficients, np.inf)
        return np.array([-endless, endless, coefficients])
    lower, upper = map(parameter.per_level, parameter.bounds or RANGES[parameter.scale])
    slots = np.array([lower, upper, np.minimum(np.maximum(start, lower), upper)])
    if parameter.fixed is not None:
        fixed = parameter.per_level(parameter.fixed)
        slots = np.where(np.isnan(fixed), slots, fixed)
    if parameter.shared is not None:
        slots = slots[:, np.unique(parameter.shared, return_index=True)[1]]
    return slots**2 if parameter.squared else slots


def _agreed(name: str, maps: Sequence[Any], like: Ints, inputs: Arrays) -> tuple[int, ...] | None:
    """The map that all data sets share, or None after storing each one's own in `inputs`."""
    stacked = pad(maps, -1)
    merged = stacked.max(axis=0)
    if ((stacked == merged) | (stacked < 0)).all():
        return tuple(np.maximum(merged, 0).ravel().tolist())
    inputs[name] = np.maximum(stacked, 0)[like]
    return None


def _distinct(group: Sequence[Parameter]) -> tuple[list[Parameter], Ints]:
    """Those that may differ in more than their labels, and which of them each one is like."""
    firsts: dict[Hashable, tuple[int, Parameter]] = {}
    like = dict.fromkeys(group, 0)
    for p in like:
        form = *map(id, (p.start, p.bounds, p.fixed, p.shared, p.basis, p.index)), p.shape
        like[p] = firsts.setdefault(form, (len(firsts), p))[0]
    return [parameter for _, parameter in firsts.values()], np.array([like[p] for p in group])


def _parameter_maps(problems: Sequence[Problem], inputs: Arrays) -> tuple[ParameterMap, ...]:
    """Lay the parameters out in the solver's vector, and add their arrays to `inputs`."""
    found, slots, offset = [], [], 0
    for every in islice(across(problems), len(problems[0].parameters)):
        group, like = _distinct(every)
        first, name, size = group[0], group[0].name, 0
        linked = first.basis is not None
        if first.is_fixed:
            fixed = pad([p.per_level(np.asarray(p.fixed)) for p in group], np.nan)[like]
            inputs[f".fixed.{name}"] = np.where(np.isnan(fixed), fixed[:, :1], fixed)
        else:
            own = pad([_slots(p) for p in group], np.nan)[like]
            # Padding is held at a value that the equations are known to accept.
            slots.append(np.where(np.isnan(own), own[:, 2:, :1], own))
            size = own.shape[2]
        if linked:
            inputs[f".basis.{name}"] = pad([p.basis for p in group], 0.0)[like]
        shared = [np.arange(p.shape[0]) if p.shared is None else p.shared for p in group]
        index = [_index(p) for p in group]
        maps = (
            _agreed(f".shared.{name}", shared, like, inputs),
            _agreed(f".index.{name}", index, like, inputs),
        )
        shape = _largest([i.shape for i in index])
        found.append(
            ParameterMap(name, first.scale, offset, size, linked, *maps, shape, first.squared)
        )
        offset += size
    # With nothing to estimate, one held value keeps every array from being empty.
    joined = np.concatenate(slots, axis=2) if slots else np.ones((len(problems), 3, 1))
    inputs[".lower"], inputs[".upper"], inputs[".start"] = joined.transpose(1, 0, 2)
    return tuple(found)


def _largest(shapes: Sequence[tuple[int, ...]]) -> tuple[int, ...]:
    return tuple(max(sizes) for sizes in zip(*set(shapes), strict=True))


def _pack(arrays: Arrays) -> tuple[tuple[Field, ...], Floats]:
    kinds = {"b": "bool", "i": "int64", "u": "int64"}
    fields = tuple(
        Field(name, array.shape[1:], kinds.get(array.dtype.kind, "float64"))
        for name, array in arrays.items()
    )
    rows = [array.reshape(len(array), -1) for array in arrays.values()]
    return fields, np.concatenate(rows, axis=1, dtype=float)


def stack(problems: Sequence[Problem]) -> Batch:
    """One batch from problems that differ at most in values and, if they pad, in shape."""
    first = problems[0]
    inputs = {name: pad([p.data[name] for p in problems], 0) for name in first.data}
    maps = _parameter_maps(problems, inputs)
    size = inputs[".start"].shape[1]
    input_fields, rows = _pack(inputs)
    count_fields, counts = _pack(
        {
            name: pad([p.counts[name].values.astype(float) for p in problems], np.nan)
            for name in first.counts
        }
    )
    if size > MAX_PARAMETERS or size * counts.shape[1] > MAX_CELLS_TIMES_PARAMETERS:
        raise InputError(
            f"One fit would have {size:,} parameters and {counts.shape[1]:,} cells. The limits are "
            f"{MAX_PARAMETERS:,} parameters, and {MAX_CELLS_TIMES_PARAMETERS:,} for parameters "
            "times cells. Use a simpler structure, or split the table with `by`."
        )
    quantities = tuple(
        Field(group[0].name, _largest([quantity.shape for quantity in set(group)]))
        for group in across(problems)
    )
    layout = Layout(
        first.equations,
        size,
        maps,
        input_fields,
        count_fields,
        quantities,
        first.formulas,
        effects_of(first),
    )
    return Batch(layout, problems, rows, counts, np.arange(len(problems)))


def group(
    problems: Sequence[Problem], apart: Callable[[Problem], Hashable] = lambda problem: None
) -> list[tuple[Batch, Ints]]:
    """As few batches as hold all the problems, each with its problems' positions in the list.

    Problems for which `apart` differs never share one.
    """
    # Neighbouring problems often have the very same parameters.
    recent = lru_cache(maxsize=64)(_parameter_signature)
    groups = alike((apart(problem), _signature(problem, recent)) for problem in problems)
    return [(stack([problems[i] for i in same]), np.array(same)) for same in groups]
