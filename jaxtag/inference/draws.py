"""New data sets drawn from a fit, which any model of the same table can fit in one batch."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from jaxtag.engine.batch import Batch
from jaxtag.engine.problem import Floats
from jaxtag.engine.sampling import samplers
from jaxtag.engine.threads import in_threads
from jaxtag.errors import InputError
from jaxtag.inference.fitted_batch import FittedBatch
from jaxtag.inference.labels import cell_labels
from jaxtag.inference.uncertainty.bootstrap import streams
from jaxtag.models.base import Model
from jaxtag.tables.table import Table

MAX_DRAWN_CELLS = 500_000_000
ADDRESS = ["table", "row", "column"]


def write_counts(table: Table, cells: pd.DataFrame, counts: Floats) -> pd.DataFrame:
    """The table with `counts` in the places that `cells` names."""
    columns = {name: table[name].copy() for name in table.columns if name in table}
    for (column, complement), own in cells.assign(count=counts).groupby(["column", "complement"]):
        rows, drawn = np.searchsorted(table.rows, own["row"]), own["count"].to_numpy()
        if complement:
            columns[complement][rows] += columns[column][rows] - drawn
        columns[column][rows] = drawn
    return pd.DataFrame(columns)


def locate(known: pd.DataFrame, wanted: pd.DataFrame) -> NDArray[np.int64]:
    """The position in `known` of each cell of `wanted`, or -1."""
    index = pd.MultiIndex.from_frame(known[ADDRESS])
    if (known["row"] < 0).any():
        raise InputError("Draws need the model's counts to say where they stand in the table.")
    if not index.is_unique:
        raise InputError(
            "Draws need each cell to belong to one fit only. Leave out `vary` and `windows`."
        )
    return index.get_indexer(pd.MultiIndex.from_frame(wanted[ADDRESS]))


@dataclass(frozen=True, eq=False, repr=False)
class Draws:
    """Replicates of a whole table. Pass them to `fit` in place of the table."""

    _model: Model
    _table: Table
    _by: tuple[str, ...]
    _cells: pd.DataFrame
    _counts: Floats  # cell by replicate

    def __len__(self) -> int:
        return int(self._counts.shape[1])

    def __repr__(self) -> str:
        return f"<{len(self):,} simulated replicates of {self._table.source}>"

    def table(self, replicate: int, *, option: str = "") -> pd.DataFrame:
        """One replicate, counted from 1, as an ordinary table.

        Yearly counts that the model did not use are blank. `option` names a second table of the
        model, to get that one's replicate.
        """
        if replicate not in range(1, len(self) + 1):
            raise InputError(f"There is no replicate {replicate}: they run from 1 to {len(self)}.")
        if option and option not in set(self._cells["table"]):
            raise InputError(f"No counts were drawn for a table {option!r}.")
        table = getattr(self._model, option) if option else self._table
        blank = {name: np.full(len(table), np.nan) for name in table.series.values()}
        table = replace(table, columns=table.columns | blank)
        own = (self._cells["table"] == option).to_numpy()
        return write_counts(table, self._cells[own], self._counts[own, replicate - 1])

    def _fill(self, batch: Batch) -> Batch:
        """Every replicate of every problem in the batch."""
        labels, n = cell_labels(batch, addresses=True), len(self)
        source = locate(self._cells, labels.keys)
        if (source < 0).any():
            raise InputError(
                "This model uses cells of the table that were not drawn. Draw from a fit that "
                "uses them too."
            )
        # The engine reads counts cell by data set.
        counts = np.empty((batch.counts.shape[1], len(batch), n))

        def fill(position: int) -> None:
            own = labels.of(position)
            counts[np.setdiff1d(range(len(counts)), labels.column[own]), position] = np.nan
            counts[labels.column[own], position] = self._counts[source[own]]

        in_threads(fill, range(len(batch)))
        return batch.with_counts(counts.reshape(len(counts), -1).T, np.repeat(batch.problem_of, n))


def draw(
    batches: Sequence[FittedBatch], replicates: int, seed: int, dispersion: float
) -> tuple[pd.DataFrame, Floats]:
    """The addresses of all cells, and their draws. A fit without an answer draws blanks."""
    labelled = [cell_labels(fitted.batch, addresses=True) for fitted in batches]
    cells = pd.concat([labels.keys for labels in labelled], ignore_index=True)
    locate(cells, cells)
    if len(cells) * replicates > MAX_DRAWN_CELLS:
        raise InputError(
            f"{replicates:,} replicates would hold over {MAX_DRAWN_CELLS:,} counts. A study runs "
            "any number in pieces."
        )
    counts = np.empty((len(cells), replicates))
    jobs, first = [], 0
    for fitted, labels in zip(batches, labelled, strict=True):
        own_streams = streams(seed, fitted.keys())
        for position, sampler in enumerate(samplers(fitted.batch, fitted.solution.x)):
            own = labels.of(position)
            if fitted.solution.answered[position]:
                jobs.append((sampler, own_streams[position], first + own, labels.column[own]))
            else:
                counts[first + own] = np.nan
        first += len(labels.problem)

    def run(number: int) -> None:
        sampler, stream, rows, columns = jobs[number]
        counts[rows] = sampler.draw(replicates, stream, dispersion)[:, columns].T

    in_threads(run, range(len(jobs)))
    return cells, counts
