"""Numbers as they are written around the world. One that could be either of two is not guessed.

Each cell is read both with a decimal point and with a decimal comma. Most have one reading, but
1,048 has two. The mark is then the one that the user states, or else the one shown by unambiguous
numbers in the column or the table. Failing those, the mark that usually goes with the file's
separator is taken, but as a thousands separator only in a column of whole numbers. Anything else is
reported as ambiguous.
"""

import re
from collections.abc import Iterable
from math import isfinite, nan
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from jaxtag.tables.values.cells import BLANKS, Exact

AMBIGUOUS = (
    "could hold a decimal mark or a thousands separator. "
    "Say which mark is the decimal one, with --decimal point or --decimal comma "
    '(in Python, jt.read(..., decimal="comma"))'
)

_PLAIN = str.maketrans({"\u2212": "-", "\u2009": " ", "\u2019": "'"})
_SWAPPED = str.maketrans(".,", ",.")
_WITH_POINT = re.compile(
    r"[+-]?(?=\.?\d)(?:\d*|[1-9]\d{0,2}([, '])\d{3}(?:\1\d{3})*)(?:\.\d*)?(?:[eE][+-]?\d+)?",
    re.ASCII,
)


class Marks(NamedTuple):
    """What is known of a table's decimal mark. Each is "point", "comma", or empty."""

    stated: str = ""  # by the user
    shown: str = ""  # by numbers in the table that can be read in only one way
    usual: str = "point"  # in files with this one's separator


def _with_point(word: str) -> float:
    match = _WITH_POINT.fullmatch(word)
    value = float(word.replace(match[1], "") if match[1] else word) if match else nan
    return value if isfinite(value) else nan


def readings(word: str) -> tuple[float, float]:
    """Its value with a decimal point, and with a decimal comma. NaN where it has none."""
    if isinstance(word, Exact) or (word.isdecimal() and len(word) < 300):
        value = float(word)
        return (value, value) if isfinite(value) else (nan, nan)
    word = word if word.isascii() else word.translate(_PLAIN)
    return _with_point(word), _with_point(word.translate(_SWAPPED))


def is_number(word: str) -> bool:
    point, comma = readings(word)
    return point == point or comma == comma


class Numerals(NamedTuple):
    """Both readings of each of a column's words."""

    point: NDArray[np.float64]
    comma: NDArray[np.float64]

    @classmethod
    def of(cls, words: Iterable[str]) -> "Numerals":
        return cls(*np.array([readings(word) for word in words]).reshape(-1, 2).T)

    @classmethod
    def if_all_numbers(cls, words: NDArray[np.object_]) -> "Numerals | None":
        """Stops at the first word that is neither a number nor blank."""
        if len(words) and words[0].isdecimal() and "".join(words).isdecimal():
            values = np.array([float(word or nan) for word in words])
            return cls(values, values) if not np.isinf(values).any() else None
        pairs = []
        for word in words:
            point, comma = pair = readings(word)
            if point != point and comma != comma and word not in BLANKS:
                return None
            pairs.append(pair)
        return cls(*np.array(pairs).reshape(-1, 2).T)

    def shown(self) -> set[str]:
        if self.point is self.comma:
            return set()
        no_point, no_comma = np.isnan(self.point), np.isnan(self.comma)
        only = {"point": no_comma & ~no_point, "comma": no_point & ~no_comma}
        return {mark for mark, words in only.items() if words.any()}

    def two_readings(self) -> NDArray[np.bool_]:
        """The words with two readings, as 1,048 and 1.048 have."""
        return np.abs(self.point - self.comma) > 0

    def resolve(
        self, marks: Marks, *, whole: bool | None
    ) -> tuple[NDArray[np.float64], NDArray[np.bool_]]:
        """The values, and which words stay ambiguous. `whole` is None if it is not yet known."""
        none_ambiguous = np.zeros(len(self.point), dtype=bool)
        if marks.stated or self.point is self.comma:
            return getattr(self, marks.stated or "point").copy(), none_ambiguous
        values = np.where(np.isnan(self.point), self.comma, self.point)
        if not (two_readings := self.two_readings()).any():
            return values, none_ambiguous
        shown = self.shown() or {marks.shown} - {""}
        if len(shown) == 1:
            return np.where(two_readings, getattr(self, shown.pop()), values), none_ambiguous
        usual, other = (self.comma, self.point) if marks.usual == "comma" else self
        is_decimal = np.abs(usual) < np.abs(other)
        # 72.000 is a whole number either way, which only a comma-separated file settles.
        either = (np.fmin(np.abs(usual), np.abs(other)) % 1 == 0) & (marks.usual != "point")
        as_decimal = is_decimal & ~(either & (whole is not False))
        as_thousands = ~is_decimal & ~either & bool(whole)
        ambiguous = two_readings & (~(as_decimal | as_thousands) | (len(shown) > 1))
        return np.where(ambiguous, nan, np.where(two_readings, usual, values)), ambiguous


def infer_marks(marks: Marks, columns: Iterable[Numerals]) -> Marks:
    """The marks with the evidence of a whole table. Evidence that conflicts settles nothing."""
    shown: set[str] = set().union(*(column.shown() for column in columns))
    if len(shown | {marks.usual} - {""}) > 1:
        return marks._replace(usual="")
    return marks._replace(shown=shown.pop()) if shown else marks
