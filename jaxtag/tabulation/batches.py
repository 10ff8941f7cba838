"""Releases grouped by their labels, with their recaptures counted."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from jaxtag.tables.table import combine
from jaxtag.tabulation.records import Records

#: What a way of counting gives: the model's table, and any that go with it.
Frames = dict[str, pd.DataFrame]


class Batches:
    """The counted releases, grouped by their labels and in ascending order of them."""

    def __init__(self, records: Records, labels: Mapping[str, NDArray[Any]]) -> None:
        self.records, self.rows = records, np.flatnonzero(records.releases.counted)
        firsts, codes = combine([own[self.rows] for own in labels.values()], len(self.rows))
        #: The batch of each counted release.
        self.codes, self.sizes = codes, records.sizes[self.rows]
        self.released = np.bincount(codes, self.sizes).astype(np.int64)
        member = self.rows[firsts]
        self.labels = pd.DataFrame(
            {name: values[member] for name, values in labels.items()}, range(len(member))
        )
        batch = np.zeros(len(records.releases.table), dtype=np.int64)
        batch[self.rows] = codes
        #: The batch of each recapture, which means something only for a counted one.
        self.of_recapture = batch[records.fish]

    def __len__(self) -> int:
        return len(self.released)

    def total(self, values: NDArray[Any]) -> NDArray[np.float64]:
        """The sum over each batch of a value that every release has."""
        return np.asarray(np.bincount(self.codes, values[self.rows] * self.sizes), dtype=float)

    def median_date(self) -> NDArray[Any]:
        """The earlier of the middle two, so that it is a day on which fish were released."""
        dates = self.records.releases.dates[self.rows]
        order = np.lexsort((dates, self.codes))
        middle = np.cumsum(self.released) - self.released // 2
        return dates[order[np.searchsorted(np.cumsum(self.sizes[order]), middle)]]

    def returns(self, among: Any = True, cell: Any = 0, cells: int = 1) -> NDArray[np.int64]:
        """The counted recaptures of each batch (rows), in each of a number of cells (columns)."""
        place = (self.of_recapture * cells + cell)[self.records.recaptures.counted & among]
        return np.bincount(place, minlength=len(self) * cells).reshape(len(self), cells)
