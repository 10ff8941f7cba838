"""One of a study's models, ready to fit replicates. Results have a row for each measured value.

A fit has a fixed cost, which outweighs that of a few thousand small replicates. So the analyses of
scenarios that differ only in their numbers can be pooled, and fit all their replicates at once.
"""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from jaxtag.engine.batch import Batch, group, joined
from jaxtag.engine.layout import spans
from jaxtag.engine.problem import DerivedExpression, Floats, Ints, Mask, Problem
from jaxtag.engine.solver.solve import with_guide
from jaxtag.engine.solver.status import Flag
from jaxtag.errors import InputError
from jaxtag.inference.fitted_batch import FittedBatch
from jaxtag.inference.labels import Row, cells_of, placed_rows, shown
from jaxtag.inference.likelihood_ratio import Totals
from jaxtag.inference.settings import Settings
from jaxtag.models.base import Model
from jaxtag.studies.generate.generator import DataGenerator


def bootstrap_seed(seed: int, replicate: int) -> int:
    """Each replicate resamples with a seed of its own, which `fit` would accept too."""
    return int(np.random.SeedSequence([seed, replicate]).generate_state(1, np.uint64)[0]) >> 11


class Share(NamedTuple):
    """The data sets that are solved together. In a piece they alternate, replicate by replicate."""

    batch: Batch
    cells: Ints  # problem by cell: its column in a replicate
    measured: Mask  # problem by quantity

    @property
    def form(self) -> Hashable:
        # The keys of a data set seed its bootstrap.
        keys = repr([problem.keys for problem in self.batch.problems])
        return self.batch.form, keys, self.cells.tobytes(), self.measured.tobytes()


class Place(NamedTuple):
    """Where a measured value stands: its share, its problem there, and its column in a solution."""

    share: int
    problem: int
    column: int


@dataclass(frozen=True, eq=False)
class Analysis:
    name: str
    model: Model
    settings: Settings
    shares: Sequence[Share]
    rows: Sequence[Row]
    places: Sequence[Place]
    #: In a pooled analysis, the scenario of each replicate. Each has its own run of problems.
    scenario_of: Ints | None = None

    @cached_property
    def form(self) -> Hashable:
        """What analyses must have in common to be `pooled`."""
        return repr(self.settings), *self.places, *(share.form for share in self.shares)

    @property
    def keys(self) -> dict[str, Any]:
        """A study's only model has no name, and needs no column."""
        return {"model": self.name} if self.name else {}

    def guided(self, means: Floats) -> "Analysis":
        """The same, but quicker for replicates with these expected counts."""
        shares = [
            own._replace(
                batch=with_guide(own.batch.with_counts(means[own.cells], own.batch.problem_of))
            )
            for own in self.shares
        ]
        return replace(self, shares=shares)

    def fit(self, counts: Floats, threads: int | None = 1, numbers: Ints | None = None) -> "Fits":
        """`counts` has a row for each replicate. Their `numbers` run from 0 unless given."""
        settings, fitted = replace(self.settings, threads=threads), []
        scenario_of = np.zeros(len(counts), int) if self.scenario_of is None else self.scenario_of
        for batch, cells, measured in self.shares:
            own = counts[:, cells.ravel()].reshape(-1, cells.shape[1])
            problem_of = scenario_of[:, None] * len(cells) + np.arange(len(cells))
            batch, seeds = batch.with_counts(own, problem_of.ravel()), None
            if settings.resamples:
                every = range(len(counts)) if numbers is None else numbers.tolist()
                seeds = np.repeat([bootstrap_seed(settings.seed, n) for n in every], len(cells))
            fitted.append(FittedBatch.of(batch, settings, measured=measured, seeds=seeds))
        return Fits(self, fitted, counts)


def pooled(analyses: Sequence[Analysis], replicates: Sequence[int]) -> Analysis:
    """One that fits so many replicates for each of the analyses in turn. They have one `form`."""
    shares = [
        Share(
            joined([share.batch for share in same]),
            same[0].cells,
            np.concatenate([share.measured for share in same]),
        )
        for same in zip(*(analysis.shares for analysis in analyses), strict=True)
    ]
    return replace(
        analyses[0], shares=shares, scenario_of=np.arange(len(analyses)).repeat(replicates)
    )


class Fits(NamedTuple):
    """The fitted batches of some replicates, read by measured value."""

    analysis: Analysis
    fitted: Sequence[FittedBatch]
    counts: Floats

    def place(self, row: int) -> tuple[FittedBatch, slice, int]:
        """A measured value's batch, the data sets that hold it, and its column."""
        share, problem, column = self.analysis.places[row]
        fitted = self.fitted[share]
        return fitted, slice(problem, None, len(self.analysis.shares[share].cells)), column

    def by_row(self, take: Callable[[FittedBatch], NDArray[Any]]) -> NDArray[Any]:
        """Measured values by replicates, from an array by data set, and perhaps by quantity."""
        arrays = {fitted: take(fitted) for fitted in self.fitted}
        whole = np.empty((len(self.analysis.rows), len(self.counts)), arrays[self.fitted[0]].dtype)
        for row in range(len(whole)):
            fitted, sets, column = self.place(row)
            own = arrays[fitted][sets]
            whole[row] = own[:, column] if own.ndim > 1 else own
        return whole

    def field(self, name: str) -> NDArray[Any]:
        return self.by_row(lambda fitted: getattr(fitted.solution, name))

    def totals(self) -> Totals:
        """Added up by replicate."""
        each = [np.arange(len(self.counts)).repeat(len(own.cells)) for own in self.analysis.shares]
        return Totals(self.fitted, np.concatenate(each), len(self.counts))

    def unidentified(self, replicate: int = 0) -> list[str]:
        """The names of the values, measured or not, that a replicate's fits cannot determine."""
        names = []
        for fitted in self.fitted:
            flags = fitted.solution.flags
            own = flags.reshape(len(self.counts), -1, flags.shape[1])[replicate]
            where = spans(fitted.batch.layout.quantities)
            names += [name for name in where if (own[:, where[name]] == Flag.not_identified).any()]
        return names


def _trimmed(problem: Problem, names: set[str]) -> Problem:
    """The problem without the derived values that nothing needs, which cost time in every fit."""
    formulas: list[DerivedExpression] = []
    for formula in reversed(problem.formulas):
        if formula.name in names:
            formulas.insert(0, formula)
            names = names | {pick[1] for pick in formula.picks}
    derived = [value for value in problem.derived if value.name in names]
    return replace(problem, derived=derived, formulas=tuple(formulas))


def _cells(batch: Batch, generator: DataGenerator) -> Ints:
    cells = np.full(batch.counts.shape, -1)
    for problem in range(len(batch)):
        for column, address in cells_of(batch, problem):
            if address not in generator.columns:
                raise InputError(
                    "A fitted model uses counts that the truth does not draw. Give the truth "
                    "the same kind of table, and at least the years and classes that are fitted."
                )
            cells[problem, column] = generator.columns[address]
    return cells


def analysis_of(
    name: str,
    model: Model,
    problems: Sequence[Problem],
    generator: DataGenerator,
    wanted: Sequence[str],
    settings: Settings,
) -> Analysis:
    """`wanted` names the values to measure, as in ``M`` or ``F[1960]``."""
    names = {text.partition("[")[0].strip() for text in wanted} | set(wanted)
    shares: list[Share] = []
    found = []
    for batch, positions in group([_trimmed(problem, names) for problem in problems]):
        measured = np.zeros((len(batch), len(batch.ranges[0])), dtype=bool)
        for problem, column, row in placed_rows(batch):
            if row.name in names and not row.is_fixed and shown(row.quantity).any():
                if any(map(row.is_called, wanted)):
                    measured[problem, column] = True
                    found.append((positions[problem], row, Place(len(shares), problem, column)))
        shares.append(Share(batch, _cells(batch, generator), measured))
    found.sort(key=lambda entry: entry[0])
    rows, places = [row for _, row, _ in found], [place for _, _, place in found]
    return Analysis(name, model, settings, shares, rows, places)
