"""Give a file's columns the types that lose nothing, before any schema is known."""

import re
from typing import Any

import numpy as np

from jaxtag.tables.values.cells import BLANKS, DASH_NOTE, DASHES, Cells
from jaxtag.tables.values.dates import is_numeric_date, read_dates
from jaxtag.tables.values.headers import is_identifier
from jaxtag.tables.values.numerals import Marks, Numerals, infer_marks

#: Leading zeros, or more digits than a float holds, mark an identifier.
_CODE = re.compile(r"^(?:0\d|\d{16,}$)", re.MULTILINE)


def _dated(cells: Cells, order: str) -> np.ndarray | None:
    """The column as dates, or None unless each of its cells is one or is blank."""
    if not all(word in BLANKS or is_numeric_date(word) for word in cells.words):
        return None
    dates = read_dates(cells.words, order)
    if dates.assumed or np.isnat(dates.values).sum() > sum(w in BLANKS for w in cells.words):
        return None
    return dates.values[cells.codes]


def typed_columns(
    columns: dict[str, Cells], marks: Marks, order: str | None, source: str, notes: list[str]
) -> tuple[dict[str, Any], Marks]:
    """Numbers where that loses nothing. The rest stays text, for a schema to interpret."""
    numeric = {
        name: numerals
        for name, cells in columns.items()
        if not is_identifier(name) and (numerals := Numerals.if_all_numbers(cells.words))
    }
    marks = infer_marks(marks, numeric.values())
    typed: dict[str, Any] = {}
    for name, cells in columns.items():
        if name in numeric and not _CODE.search(joined := "\n".join(cells.words)):
            values = numeric[name].resolve(marks, whole=None)[0]
            if np.isnan(values).sum() == sum(word in BLANKS for word in cells.words):
                whole = not re.search(r"[.,eE]", joined) and (np.abs(values) < 1e15).all()
                typed[name] = (values.astype(np.int64) if whole else values)[cells.codes]
                if not DASHES.isdisjoint(cells.words):
                    notes.append(f"{source}: {DASH_NOTE}.")
                continue
        typed[name] = _dated(cells, order) if order else None
        if typed[name] is None:
            typed[name] = np.where(cells.words == "", np.nan, cells.words)[cells.codes]
    return typed, marks
