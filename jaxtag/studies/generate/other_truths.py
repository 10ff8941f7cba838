"""Replicates from other truths than the study's own: one where a null holds, and an uncertain one.

The first gives a test's real size. The second gives assurance, which is power averaged over what
the truth may be (O'Hagan, Stevens and Campbell 2005, Pharmaceutical Statistics 4:187).
"""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from jaxtag.engine.batch import Batch, group
from jaxtag.engine.layout import spans
from jaxtag.engine.problem import RANGES, Floats, Parameter, Problem
from jaxtag.engine.sampling import samplers
from jaxtag.inference.labels import Known, Row, placed_rows, rows_of
from jaxtag.studies.generate.fitted_truth import TruthDistribution, shifted
from jaxtag.studies.generate.generator import DataGenerator, HoldingSampler, with_usable
from jaxtag.studies.generate.truth import Truth, values_of

# Gauss-Newton steps toward a null value, and the step of their difference quotients.
STEPS = 50
DIFFERENCE = 1e-6
# Sets the streams of uncertain truths apart from those of the study's own replicates.
STREAM = 2**32


def unconditional(truth: Truth, problems: Sequence[Problem] | None = None) -> Truth:
    """The truth with no count held fixed, and perhaps at other values."""
    design = replace(truth.design, observed=frozenset())
    return replace(truth, design=design, problems=problems or truth.problems)


def with_values(truth: Truth, known: Known, names: Collection[str]) -> list[Problem] | None:
    """The truth's problems with the named parameters at `known` values. None if it lacks one."""
    problems = []
    for problem in truth.problems:
        levels = {}
        for parameter in (p for p in problem.parameters if p.name in names):
            levels[parameter.name] = own = parameter.per_level(np.asarray(parameter.fixed))
            for row in rows_of(problem, parameter):
                if not np.isnan(value := known.value(row)):
                    own[row.place] = value
        if len(levels) < len(names):
            return None
        problems.append(problem.fixed_at(levels))
    return problems


def _directions(parameter: Parameter) -> Floats:
    """Level by direction: how the levels can move on the link scale, and keep their structure."""
    if parameter.basis is not None:
        return np.asarray(np.linalg.qr(parameter.basis)[0])
    if parameter.is_fixed:
        return np.ones((parameter.shape[0], 1))
    own = np.eye(parameter.shape[0])
    own = own if parameter.shared is None else own[parameter.shared]
    if parameter.fixed is not None:
        own = own * np.isnan(parameter.per_level(parameter.fixed))[:, None]
    return np.asarray(own[:, own.any(axis=0)])


def _with_levels(batch: Batch, problem: int, levels: Mapping[str, Floats], n: int) -> Batch:
    """`n` copies of one problem whose parameters are fixed, each at its row of `levels`."""
    inputs, where = np.repeat(batch.inputs[[problem]], n, axis=0), spans(batch.layout.inputs)
    for name, own in levels.items():
        start = where[f".fixed.{name}"].start
        inputs[:, start : start + own.shape[1]] = own
    problems = [batch.problems[problem]] * n
    return Batch(batch.layout, problems, inputs, np.repeat(batch.counts[:1], n, 0), np.arange(n))


def at_null(
    truth: Truth, derive: Mapping[str, Any], tested: Row, null: float, movable: Collection[str]
) -> list[Problem] | None:
    """The truth's problems, moved as little as gives the tested value its null. None if none does.

    Only the `movable` parameters move, and distance is measured on their link scale.
    """
    found = [
        (batch, problem, int(positions[problem]), column)
        for batch, positions in group([with_usable(own, derive) for own in truth.problems])
        for problem, column, row in placed_rows(batch)
        if row.name == tested.name
        and all(tested.keys.get(name, label) == label for name, label in row.keys.items())
    ]
    if not found:
        return None
    batch, problem, position, _ = found[0]
    columns = [column for _, _, own, column in found if own == position]
    pairs = zip(
        truth.structures[position].parameters, truth.problems[position].parameters, strict=True
    )
    moving = [(own, _directions(structure)) for structure, own in pairs if own.name in movable]
    ends = np.cumsum([0, *(directions.shape[1] for _, directions in moving)])

    def levels(moves: Floats) -> dict[str, Floats]:
        return {
            own.name: shifted(own.fixed, moves[:, start:stop] @ directions.T, RANGES[own.scale])
            for (own, directions), start, stop in zip(moving, ends, ends[1:], strict=False)
        }

    move = np.zeros(ends[-1])
    for _ in range(STEPS):
        moves = move + DIFFERENCE * np.eye(len(move) + 1, len(move), -1)
        values = values_of(_with_levels(batch, problem, levels(moves), len(moves)))[:, columns]
        if np.abs(values[0] - null).max() < 1e-9 * max(abs(null), 1.0):
            moved = {name: own[0] for name, own in levels(moves).items()}
            return [
                p.fixed_at(moved) if at == position else p for at, p in enumerate(truth.problems)
            ]
        if not np.isfinite(values).all():
            return None
        step = np.linalg.lstsq((values[1:] - values[0]).T / DIFFERENCE, null - values[0], 1e-6)[0]
        move += step / max(np.abs(step).max(initial=0.0), 1.0)
    return None


@dataclass(frozen=True, eq=False)
class UncertainGenerator:
    """Each replicate draws its truth, and then its counts given those observed."""

    generator: DataGenerator
    truths: TruthDistribution

    def draw(self, start: int, stop: int) -> Floats:
        seed, n = self.generator.seed, stop - start
        streams = [np.random.default_rng([seed, STREAM, own]) for own in range(start, stop)]
        drawn, parts = np.array([self.truths.draw(stream) for stream in streams]), []
        for position, sampler in enumerate(self.generator.samplers):
            problem = int(sampler.batch.problem_of[0])
            levels = {
                p.name: np.tile(p.per_level(np.asarray(p.fixed)), (n, 1))
                for p in sampler.batch.problems[problem].parameters
            }
            for (own, name, level), values in zip(self.truths.targets, drawn.T, strict=True):
                if own == position:
                    levels[name][:, level] = values
            each = samplers(_with_levels(sampler.batch, problem, levels, n), sampler.x.repeat(n, 0))
            if isinstance(sampler, HoldingSampler):
                each = [HoldingSampler(s.batch, s.x, s.distribution, sampler.held) for s in each]
            rows = zip(each, streams, strict=True)
            parts.append(
                np.concatenate([s.draw(1, own, self.generator.dispersion) for s, own in rows])
            )
        return np.concatenate([*parts, np.full((n, 1), np.nan)], axis=1)
