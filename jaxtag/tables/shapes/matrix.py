"""The numbers of a wide table of returns, for telling its shape before its cells are checked."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from jaxtag.tables.matching import match_headers
from jaxtag.tables.schema import Column, Schema
from jaxtag.tables.values.conversion import NEGATIVE, convert
from jaxtag.tables.values.numerals import Marks


class Matrix:
    """A frame as `read` gives it, with its columns of returns picked out.

    `counts` has a column for each of `years`. It is NaN where a cell is blank or unreadable.
    """

    def __init__(self, frame: pd.DataFrame, schema: Schema) -> None:
        assert schema.series is not None
        self.schema, self.start, self.attrs = schema, schema.series.start, frame.attrs
        self.frame = pd.DataFrame(frame)  # without attrs, which pandas copies for each column
        self.source = self.attrs["source"]
        match = match_headers(list(frame.columns), schema, self.source)
        declared = {*(column.name for column in schema.columns), *match.series.values()}
        #: The header of each declared column that the table has.
        self.header_of = {name: header for header, name in match.names.items() if name in declared}
        self.others = [header for header in frame if header not in self.header_of.values()]
        self.headers = [self.header_of[name] for name in match.series.values()]
        self.years = np.array(list(match.series), dtype=np.int64)
        self.readable = True
        counts = [self._read(header) for header in self.headers]
        self.counts = np.array(counts).reshape(len(counts), len(frame)).T
        self.release_years, self.released = (
            self._read(self.header_of[name]) if name in self.header_of else None
            for name in (self.start, "released")
        )

    def _convert(self, header: str) -> Any:
        # A name with "year" in it lets 1960/61 stand for 1960.
        column = Column("year", "count", blank=True)
        return convert(column, self.frame[header], Marks(*self.attrs["marks"]), "")

    def _read(self, header: str) -> NDArray[np.float64]:
        converted = self._convert(header)
        self.readable &= set(converted.invalid) <= {NEGATIVE}  # -1 is a placeholder
        return np.asarray(converted.values)

    def numbers(self, header: str) -> NDArray[np.float64]:
        """Another column as counts."""
        return np.asarray(self._convert(header).values)

    def changed(
        self, frame: pd.DataFrame, note: str = "", uses: Mapping[str, str] | None = None
    ) -> "Matrix":
        """The matrix of another frame, with a note on how it came from this one."""
        notes = [*self.attrs["notes"], *([f"{self.source}: {note}"] if note else [])]
        frame = frame.copy(deep=False)
        frame.attrs = self.attrs | {
            "notes": notes,
            "uses": {**self.attrs.get("uses", {}), **(uses or {})},
        }
        return Matrix(frame, self.schema)

    def with_years(self, years: NDArray[Any], counts: NDArray[Any], note: str) -> "Matrix":
        returns = pd.DataFrame(counts, self.frame.index, [str(int(year)) for year in years])
        return self.changed(
            pd.concat([self.frame.drop(columns=self.headers), returns], axis=1), note
        )

    def to_frame(self) -> pd.DataFrame:
        frame = self.frame.copy(deep=False)
        frame.attrs = self.attrs
        return frame
