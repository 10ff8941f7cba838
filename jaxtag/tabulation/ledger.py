"""What became of each row of an input table."""

from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from jaxtag.tables.table import Table

COUNTED = "counted"


class Ledger:
    """Every row is counted, or is left out for the first reason that applied to it."""

    def __init__(self, name: str, table: Table) -> None:
        self.name, self.table = name, table
        self._outcomes = [COUNTED]
        self._codes = np.zeros(len(table), dtype=np.int16)

    @property
    def counted(self) -> NDArray[np.bool_]:
        return np.asarray(self._codes == 0)

    def leave_out(self, rows: Any, reason: str) -> None:
        """`rows` is a mask."""
        if (newly := rows & self.counted).any():
            if reason not in self._outcomes:
                self._outcomes.append(reason)
            self._codes[newly] = self._outcomes.index(reason)

    def require(self, name: str, *, among: Any = True) -> None:
        """Leave out the rows that are blank in a column, if the table has it."""
        if name in self.table:
            values = self.table[name]
            blank = values == "" if values.dtype == object else np.isnan(values)
            what = "date" if values.dtype.kind == "M" else name
            self.leave_out(blank & among, f"missing {what}")

    def accounts(self) -> pd.DataFrame:
        rows = np.bincount(self._codes, minlength=len(self._outcomes))
        return pd.DataFrame({"table": self.name, "outcome": self._outcomes, "rows": rows})

    def left_out(self) -> pd.DataFrame:
        rows = ~self.counted
        tags = self.table["tag_number"][rows] if "tag_number" in self.table else ""
        reasons = np.array(self._outcomes, dtype=object)[self._codes[rows]]
        lines = self.table.lines[rows]
        listed = {"table": self.name, "row": lines, "tag_number": tags, "reason": reasons}
        return pd.DataFrame(listed).astype({"tag_number": "str", "reason": "str"})
