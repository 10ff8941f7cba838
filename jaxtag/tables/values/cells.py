"""A column of cells as its distinct words, so that each spelling is interpreted only once."""

import datetime
import re
import unicodedata
from collections.abc import Callable
from itertools import count
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from jaxtag.errors import abridged
from jaxtag.tables.table import SHORT
from jaxtag.tables.writing import FORMULA_START

DASHES = frozenset({"-", "--", "---", "\u2013", "\u2014", "\u2212"})
DASH_NOTE = "dashes are read as blanks, not as 0"
#: How R, Excel, pandas and databases write a missing value.
MISSING = frozenset({"", "NA", "<NA>", "N/A", "n/a", "#N/A", "NaN", "nan", "NaT", "NULL", "null"})
#: What stands for no number or no date. The point is SAS's.
BLANKS = MISSING | DASHES | {".", "na", "Na"}

_INVISIBLE = dict.fromkeys(map(ord, "\u200b\u200e\u200f\ufeff")) | {0xA0: " ", 0x202F: " "}
_GUARDED = tuple("'" + start for start in FORMULA_START)
_LETTER = re.compile(r"[^\W\d_]")


class Exact(str):
    """The spelling of a cell that held a number, in which a point can only be a decimal point."""

    __slots__ = ()


def spell(cell: Any) -> str:
    """Any cell as trimmed text. A missing one is empty."""
    if isinstance(cell, Exact):
        return cell
    if isinstance(cell, str):
        text = cell.strip()
        if not text.isascii():
            text = unicodedata.normalize("NFC", text.translate(_INVISIBLE)).strip()
        # The apostrophe is the one that our own CSV files put before a would-be formula.
        return text[1:] if text.startswith(_GUARDED) else text
    if isinstance(cell, float | np.floating):
        whole = abs(float(cell)) < 1e16 and float(cell).is_integer()
        return "" if cell != cell else str(int(cell)) if whole else Exact(cell)
    if cell is None or cell is pd.NA or cell is pd.NaT:
        return ""
    return str(cell.date() if isinstance(cell, datetime.datetime) else cell)


def _already_spelt(cells: list[Any]) -> bool:
    """Whether `spell` would change no cell. One test saves millions of calls on tag numbers."""
    try:
        joined = f"|{'|'.join(cells)}|"
    except TypeError:
        return False
    untrimmed = any(edge in joined for edge in ("| ", " |", "|'"))
    return joined.isascii() and joined.isprintable() and not untrimmed


def has_letter(word: str) -> bool:
    return word not in BLANKS and _LETTER.search(word) is not None


class Cells(NamedTuple):
    """Row `i` holds ``words[codes[i]]``."""

    codes: NDArray[np.intp]
    words: NDArray[np.object_]

    @classmethod
    def of(cls, values: Any) -> "Cells":
        try:
            if len(values) > SHORT:
                codes, found = pd.factorize(values, use_na_sentinel=False)
                distinct = found.tolist()
            else:
                listed = values.tolist()
                distinct = list(dict.fromkeys(listed))
                code_of = dict(zip(distinct, count()))
                codes = np.fromiter(map(code_of.__getitem__, listed), np.intp, len(listed))
        except TypeError:  # cells that hold lists
            codes, distinct = np.arange(len(values)), values.tolist()
        words = distinct if _already_spelt(distinct) else map(spell, distinct)
        return cls(codes, np.fromiter(words, object, len(distinct)))

    def at(self, row: int | np.integer) -> str:
        return self.words[self.codes[row]]  # type: ignore[no-any-return]

    def text(self) -> NDArray[np.object_]:
        return self.words[self.codes]

    def where(self, test: Callable[[str], Any]) -> NDArray[np.bool_]:
        return np.array([bool(test(word)) for word in self.words], dtype=bool)[self.codes]

    def take(self, rows: Any) -> "Cells":
        codes = self.codes[rows]
        used = np.bincount(codes, minlength=len(self.words)) > 0
        return Cells((np.cumsum(used) - 1)[codes], self.words[used])


def name_rows(lines: np.ndarray) -> str:
    """Such as "row 3" or "rows 3, 4, 9"."""
    return f"row{'s' if len(lines) > 1 else ''} {abridged(lines, 5)}"
