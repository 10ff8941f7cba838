"""What became of each row of one input."""

from collections.abc import Callable, Collection
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from jaxtag.engine.problem import Mask
from jaxtag.tables.table import Table
from jaxtag.tabulation.dating import Ranges, middle, no_dates

COUNTED = "counted"
UNDATED, INEXACT, UNSELECTED = "missing date", "inexact date", "excluded by where"


class Ledger:
    """Every row is counted, or is left out for the first reason that applied to it.

    A row that stands for several returns is in `table` once for each, and in the accounts once.
    """

    def __init__(self, name: str, table: Table, ranges: Ranges | None = None) -> None:
        self.name, self.table = name, table
        self.ranges = no_dates(len(table)) if ranges is None else ranges
        #: For rows dated by whole months at liberty, the days that their dates stand for.
        self.leeway: Ranges | None = None
        #: The rows that their leeway could move to another period.
        self.doubtful = np.zeros(len(table), dtype=bool)
        self._outcomes = [COUNTED]
        self._codes = np.zeros(len(table), dtype=np.int16)

    @property
    def counted(self) -> NDArray[np.bool_]:
        return np.asarray(self._codes == 0)

    @property
    def dates(self) -> NDArray[np.datetime64]:
        """Each row's date, which for an inexact one is the middle of its range."""
        return middle(self.ranges)

    @property
    def reasons(self) -> list[str]:
        return self._outcomes[1:]

    def left_out_for(self, reasons: Collection[str]) -> NDArray[np.bool_]:
        return np.isin(self._outcomes, list(reasons))[self._codes]

    def leave_out(self, rows: Mask, reason: str) -> None:
        """`rows` is a mask."""
        if (newly := rows & self.counted).any():
            if reason not in self._outcomes:
                self._outcomes.append(reason)
            self._codes[newly] = self._outcomes.index(reason)

    def require(self, name: str, *, among: Mask | bool = True) -> None:
        """Leave out the rows that are blank in a column, if the table has it."""
        if name in self.table:
            values = self.table[name]
            blank = values == "" if values.dtype == object else np.isnan(values)
            what = "date" if values.dtype.kind == "M" else name
            self.leave_out(blank & among, f"missing {what}")

    def require_date(self) -> None:
        self.leave_out(np.isnat(self.ranges[:, 0]), UNDATED)

    def doubt(self, of: Callable[[NDArray[Any]], NDArray[Any]]) -> None:
        """Mark the rows whose leeway spans two periods. To leave them out would bias the rates."""
        if self.leeway is not None:
            earliest, latest = self.leeway.T
            self.doubtful |= self.counted & ~np.isnat(earliest) & (of(earliest) != of(latest))

    def period(self, of: Callable[[NDArray[Any]], NDArray[Any]]) -> NDArray[Any]:
        """The period, such as the year, of each row. Rows that could be in two are left out."""
        self.require_date()
        earliest, latest = self.ranges.T
        periods, unsettled = of(earliest), latest > earliest
        unsettled[unsettled] = of(latest[unsettled]) != periods[unsettled]
        self.leave_out(unsettled, INEXACT)
        self.doubt(of)
        return periods

    def _once(self) -> NDArray[np.bool_]:
        return np.asarray(np.diff(self.table.rows, prepend=-1) != 0)

    def accounts(self) -> pd.DataFrame:
        rows = np.bincount(self._codes[self._once()], minlength=len(self._outcomes))
        return pd.DataFrame({"table": self.name, "outcome": self._outcomes, "rows": rows})

    def left_out(self) -> pd.DataFrame:
        rows = ~self.counted & self._once()
        tags = self.table["tag_number"][rows] if "tag_number" in self.table else ""
        reasons = np.array(self._outcomes, dtype=object)[self._codes[rows]]
        lines = self.table.lines[rows]
        listed = {"table": self.name, "row": lines, "tag_number": tags, "reason": reasons}
        return pd.DataFrame(listed).astype({"tag_number": "str", "reason": "str"})
