"""One of a study's models, ready to fit replicates. Results have a row for each measured value."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from jaxtag.engine.batch import Batch, group
from jaxtag.engine.layout import spans
from jaxtag.engine.problem import Floats, Ints, Problem
from jaxtag.engine.solver import profile
from jaxtag.engine.solver.solve import solve
from jaxtag.engine.solver.status import Flag, Solution
from jaxtag.errors import InputError
from jaxtag.inference import intervals
from jaxtag.inference.fitted_batch import Part, Uncertainty
from jaxtag.inference.labels import Row, cells_of, placed_rows, shown
from jaxtag.inference.settings import Settings
from jaxtag.models.base import Model
from jaxtag.studies.generate.generator import Source

PLAIN = Settings((), {}, {}, "wald", 0.95, None, "newton", 0, 0, 1)


class Share(NamedTuple):
    """The data sets that are solved together. In a piece they alternate, replicate by replicate."""

    batch: Batch
    cells: Ints  # design by cell: its column in a replicate
    rows: Ints  # which of the analysis's rows come from here
    design: Ints  # and for each of those, its design and its column in a solution
    column: Ints


class Solved(NamedTuple):
    batch: Batch
    solution: Solution
    scale: Floats  # the overdispersion of each fit


@dataclass(frozen=True, eq=False)
class Analysis:
    name: str
    model: Model
    shares: Sequence[Share]
    rows: Sequence[Row]
    ranges: Floats  # by row: the least and greatest values of its scale, and then of its bounds
    c_hat: float | str | None

    @property
    def keys(self) -> dict[str, Any]:
        """A study's only model has no name, and needs no column."""
        return {"model": self.name} if self.name else {}

    def _overdispersion(self, batch: Batch, solution: Solution) -> Floats:
        """The factor that `fit` would put on each data set's variances."""
        settings = replace(PLAIN, c_hat=self.c_hat, c_hat_block=self.model.c_hat_block)
        return Uncertainty(Part(batch, solution, batch.design_of), settings).scale

    def fit(self, counts: Floats, threads: int | None = 1) -> "Fits":
        solved = []
        for share in self.shares:
            designs, cells = share.cells.shape
            own = counts[:, share.cells.ravel()].reshape(-1, cells)
            batch = share.batch.with_counts(own, np.tile(np.arange(designs), len(counts)))
            solution = solve(batch, threads=threads)
            solved.append(Solved(batch, solution, self._overdispersion(batch, solution)))
        return Fits(self, solved, len(counts), threads)


@dataclass(frozen=True, eq=False)
class Fits:
    """The fits of some replicates. Each method gives rows by replicates."""

    analysis: Analysis
    solved: Sequence[Solved]
    replicates: int
    threads: int | None

    def _by_row(self, arrays: Sequence[Any]) -> Any:
        """From one array for each share, with a row for each fit."""
        whole = np.empty((len(self.analysis.rows), self.replicates), arrays[0].dtype)
        for share, array in zip(self.analysis.shares, arrays, strict=True):
            array = array.reshape(self.replicates, len(share.cells), -1)
            for row, design, column in zip(share.rows, share.design, share.column, strict=True):
                whole[row] = array[:, design, column if array.shape[2] > 1 else 0]
        return whole

    def field(self, name: str) -> Any:
        return self._by_row([getattr(solved.solution, name) for solved in self.solved])

    def unidentified(self) -> list[str]:
        """The names of the values, measured or not, that some fit cannot determine."""
        return [
            name
            for batch, solution, _ in self.solved
            for name, span in spans(batch.layout.quantities).items()
            if (solution.flags[:, span] == Flag.not_identified).any()
        ]

    def by_data_set(self, take: Callable[[Solved], Any]) -> Any:
        return np.concatenate([take(s).reshape(self.replicates, -1).T for s in self.solved])

    def scale(self) -> Floats:
        return np.asarray(self._by_row([solved.scale for solved in self.solved]))

    def scaled_by(self, c_hat: float) -> "Fits":
        return replace(self, solved=[s._replace(scale=0 * s.scale + c_hat) for s in self.solved])

    def se(self) -> Floats:
        se: Floats = self.field("se")
        return se if self.analysis.c_hat is None else se * np.sqrt(self.scale())

    def wald(self, values: Floats, se: Floats, level: float) -> tuple[Floats, Floats]:
        low, high, least, most = self.analysis.ranges.T[..., None]
        lower, upper = intervals.wald(values, se, low, high, level)
        return np.clip(lower, least, most, out=lower), np.clip(upper, least, most, out=upper)

    def profile(self, level: float) -> tuple[Floats, Floats]:
        limits = []
        for share, (batch, solution, scale) in zip(self.analysis.shares, self.solved, strict=True):
            wanted = np.zeros((len(share.cells), solution.se.shape[1]), dtype=bool)
            wanted[share.design, share.column] = True
            wanted = wanted[batch.design_of]
            limits.append(intervals.profiled(batch, solution, wanted, scale, level, self.threads))
        lower, upper = zip(*limits, strict=True)
        return self._by_row(lower), self._by_row(upper)

    def deviance_at(self, row: int, value: float) -> Floats:
        """The likelihood-ratio statistic of one row, for the hypothesis that it has `value`."""
        share, solved = next(
            pair
            for pair in zip(self.analysis.shares, self.solved, strict=True)
            if row in pair[0].rows
        )
        at = np.flatnonzero(share.rows == row)[0]
        own = slice(share.design[at], None, len(share.cells))
        batch, solution = solved.batch.take(own), solved.solution.take(own)
        with np.errstate(all="ignore"):
            deviance = profile.deviance_at(batch, solution, int(share.column[at]), value)
        return deviance / solved.scale[own]


def _trimmed(problem: Problem, names: set[str]) -> Problem:
    """The problem without the derived values that nothing needs, which cost time in every fit."""
    formulas: list[Any] = []
    for formula in reversed(problem.formulas):
        if formula.name in names:
            formulas.insert(0, formula)
            names = names | {pick[1] for pick in formula.picks}
    derived = [value for value in problem.derived if value.name in names]
    return replace(problem, derived=derived, formulas=tuple(formulas))


def _cells(batch: Batch, source: Source) -> Ints:
    cells = np.full(batch.counts.shape, -1)
    for design in range(len(batch)):
        for column, address in cells_of(batch, design):
            if address not in source.columns:
                raise InputError(
                    "A fitted model uses counts that the truth does not draw. Give the truth "
                    "the same kind of table, and at least the years and classes that are fitted."
                )
            cells[design, column] = source.columns[address]
    return cells


def _ranges(batch: Batch) -> Floats:
    endless = np.full((len(batch), len(batch.ranges[0])), np.inf)
    limits = (*batch.ranges, *intervals.within_bounds(batch, -endless, endless.copy()))
    return np.stack(np.broadcast_arrays(*limits), axis=2)


def analysis_of(
    name: str,
    model: Model,
    problems: Sequence[Problem],
    source: Source,
    wanted: Sequence[str],
    c_hat: float | str | None,
) -> Analysis:
    """`wanted` names the values to measure, as in ``M`` or ``F[1960]``."""
    names = {text.partition("[")[0].strip() for text in wanted} | set(wanted)
    batches = group([_trimmed(problem, names) for problem in problems])
    found: list[tuple[int, int, Any]] = []
    for number, (batch, positions) in enumerate(batches):
        ranges = _ranges(batch)
        for design, column, row in placed_rows(batch):
            if row.name in names and not row.is_fixed and shown(row.quantity).any():
                if any(map(row.is_called, wanted)):
                    entry = (number, design, column, row, ranges[design, column])
                    found.append((positions[design], len(found), entry))
    entries = [entry for _, _, entry in sorted(found)]
    places = np.array([entry[:3] for entry in entries], dtype=np.int64).reshape(-1, 3)
    shares = []
    for number, (batch, _) in enumerate(batches):
        own = np.flatnonzero(places[:, 0] == number)
        shares.append(Share(batch, _cells(batch, source), own, places[own, 1], places[own, 2]))
    ranges = np.array([entry[4] for entry in entries]).reshape(-1, 4)
    return Analysis(name, model, shares, [entry[3] for entry in entries], ranges, c_hat)
