"""Inverse-CDF sampling of a small design's counts, several times faster than NumPy's multinomial.

A multinomial is drawn as a chain of binomials, each given the counts before it in its cohort
(Devroye 1986, Non-Uniform Random Variate Generation, chapters III and XI). Each cell takes one
random integer, and looks it up in the table of its distribution function. A guide table (Chen and
Asau 1974, AIIE Transactions 6:163) replaces most of those searches by one index. Tables cover 8
standard deviations and 10 counts to either side of the mean.

With one number a cell, any replicate can be reached without drawing the earlier ones. Neighbouring
scenarios also get similar draws (common random numbers), which smooths curves across them.
"""

from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from jaxtag.engine.families import Block, MeasuredBlock
from jaxtag.engine.problem import Floats, Ints

# Past these the tables cost more than they save, or lose precision.
MAX_CELLS = 200
MAX_MEAN = 500
MAX_CHANCE = 0.99
# A random integer has this many bits. Its first few index a guide, which settles most draws.
BITS = 44
GUIDE_BITS = 9
# Pieces of this many replicates share their tables, which then come in multiples of so many rows.
SHARED_FROM = 4000
ROWS = 32
# The tables of larger means would take too much memory to keep.
SHARED_MEAN = 100


class Cell(NamedTuple):
    column: int
    mean: float
    trials: float | None  # of its cohort, or None for a Poisson count
    odds: float  # for an animal that the cohort's earlier cells have not taken
    is_first: bool


def cells_to_invert(blocks: Sequence[Block]) -> list[Cell] | None:
    """The cells that can hold a count, in order. None if inversion does not suit them."""
    if any(isinstance(block, MeasuredBlock) or block.variances() is not None for block in blocks):
        return None
    if sum(np.count_nonzero(block.means > 0) for block in blocks) > MAX_CELLS:
        return None
    cells, offset = [], 0
    for block in blocks:
        means = block.means[0]
        for cohort in np.flatnonzero((means > 0).any(axis=1)):
            trials = None if block.trials is None else float(block.trials[0, cohort])
            left = np.inf if trials is None else trials
            for order, at in enumerate(np.flatnonzero(means[cohort] > 0)):
                if (mean := float(means[cohort, at])) > min(MAX_MEAN, MAX_CHANCE * left):
                    return None
                left -= mean
                column = offset + int(cohort * means.shape[1] + at)
                cells.append(Cell(column, mean, trials, mean / left, order == 0))
        offset += means.size
    return cells


def _thresholds(cell: Cell, left: Ints) -> tuple[int, Ints]:
    """The least count, and for each number of animals `left` the distribution function from it."""
    reach = 8 * cell.mean**0.5 + 10
    least = max(int(cell.mean - reach), 0)
    k = np.arange(least, int(cell.mean + reach), dtype=float)
    ratios = np.ones((len(left), len(k) + 1))
    if cell.trials is None:
        ratios[:, 1:] = cell.mean / (k + 1)
    else:
        ratios[:, 1:] = np.maximum(left[:, None] - k, 0.0) * (cell.odds / (k + 1))
    totals = np.cumsum(np.cumprod(ratios, axis=1), axis=1)
    return least, (totals / totals[:, -1:] * 2.0**BITS).astype(np.int64)


class _Table:
    """A cell's distribution functions, a row for each number that its cohort has already lost."""

    def __init__(self, cell: Cell, fewest: int, most: int) -> None:
        left = round(cell.trials or 0) - np.arange(fewest, most + 1)
        self.least, thresholds = _thresholds(cell, left)
        self.rows, self.width = thresholds.shape
        self.flat = (thresholds + (np.arange(self.rows) << BITS)[:, None]).ravel()
        self.guide: NDArray[np.int16] | None = None

    def _guide(self) -> NDArray[np.int16]:
        """The count for each run of keys, or -1 where a threshold falls inside the run."""
        buckets = self.flat >> BITS - GUIDE_BITS
        counts = np.tile(np.arange(self.width, dtype=np.int16), self.rows)
        guide = np.repeat(counts, np.diff(buckets, prepend=0))
        guide[buckets[self.flat & (1 << BITS - GUIDE_BITS) - 1 > 0]] = -1
        return guide

    def look_up(self, keys: Ints) -> NDArray[np.integer]:
        """How many of its row's thresholds each key has reached. Its row is above its bits."""
        if self.guide is None:
            if len(keys) < self.rows << GUIDE_BITS - 4:
                return np.searchsorted(self.flat, keys, side="right") % self.width
            self.guide = self._guide()
        found = self.guide.take(keys >> BITS - GUIDE_BITS)
        open_ = np.flatnonzero(found < 0)
        found[open_] = np.searchsorted(self.flat, keys[open_], side="right") % self.width
        return found


_kept_table = lru_cache(maxsize=2 * MAX_CELLS)(_Table)


def invert(cells: Sequence[Cell], seed: int, start: int, counts: Floats) -> None:
    """Fill `counts`, which is cell by replicate, with the replicates from `start` on."""
    stream = np.random.PCG64(seed)
    stream.advance(start * len(cells))
    raw = stream.random_raw((counts.shape[1], len(cells)))
    raw >>= np.uint64(64 - BITS)
    taken = np.zeros(1, dtype=np.int64)
    for cell, keys in zip(cells, np.ascontiguousarray(raw.T).view(np.int64), strict=True):
        if cell.is_first or cell.trials is None:
            taken = np.zeros(1, dtype=np.int64)
        fewest, most, table_of = int(taken.min()), int(taken.max()), _Table
        # The later pieces of a long run need much the same tables, so they share wider ones.
        if start > 0 and len(keys) >= SHARED_FROM and cell.mean < SHARED_MEAN:
            table_of = _kept_table  # type: ignore[assignment]
            if len(taken) > 1:
                fewest, most = fewest // ROWS * ROWS, most // ROWS * ROWS + ROWS - 1
        if most > fewest:
            keys += taken - fewest << BITS
        table = table_of(cell, fewest, most)
        drawn = table.look_up(keys) + table.least
        counts[cell.column], taken = drawn, taken + drawn
