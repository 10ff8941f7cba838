"""One column of a frame to the values that its declaration asks for."""

import re
import unicodedata
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from jaxtag.tables.schema import Column
from jaxtag.tables.values.cells import BLANKS, DASH_NOTE, DASHES, MISSING, Cells
from jaxtag.tables.values.dates import is_unknown_date, looks_like_date, read_dates
from jaxtag.tables.values.headers import first_year, is_identifier, key
from jaxtag.tables.values.numerals import AMBIGUOUS, Marks, Numerals, is_number
from jaxtag.tables.values.totals import PLAIN_LABEL
from jaxtag.tables.values.vocabulary import choice_of, how_to_recode, is_unknown

MAX_COUNT = 1e12
#: A column with more labels than this holds identifiers, and is not searched for typos.
MAX_COMPARED = 5000
NEGATIVE = "is negative"
NOT_BLANK = "is not allowed here: fill it in"
HOW_TO_BLANK = "If it stands for an unknown value, name it with --missing"

#: pandas saves 5401 as 5401.0 if its column has a blank. It must still match 5401 elsewhere.
_SAVED_AS_FLOAT = re.compile(r"[0-9]+\.0")
_DECORATED_NUMBER = re.compile(r"\(?[\d.,]+ ?[)%-]")


@dataclass
class Converted:
    values: NDArray[Any]
    invalid: dict[str, np.ndarray] = field(
        default_factory=dict
    )  # a mask of the rows for each reason
    remark: str = ""


def _similar_labels(words: NDArray[np.object_]) -> str:
    seen: dict[str, str] = {}
    for word in words if len(words) <= MAX_COMPARED else ():
        plain = " ".join(unicodedata.normalize("NFKC", word).casefold().rstrip(".").split())
        if seen.setdefault(plain.removesuffix(".0"), word) != word:
            return f"{seen[plain.removesuffix('.0')]!r} and {word!r} are read as different labels"
    return ""


def _chosen(column: Column, words: NDArray[np.object_]) -> Converted:
    """The choice that each word stands for, by jaxtag's own word or by a common code."""
    meant = {word: choice_of(word, column.choices) for word in words if word}
    if column.blank:
        meant |= {word: "" for word in meant if meant[word] is None and is_unknown(word)}
    invalid = {}
    if unknown := [word for word, choice in meant.items() if choice is None]:
        advice = how_to_recode(column.name, unknown, column.choices)
        invalid[f"is not one of {', '.join(column.choices)}. {advice}"] = np.isin(words, unknown)
    letters = [
        f"{w!r} is read as {choice}" for w, choice in meant.items() if len(w) == 1 and choice
    ]
    values = [word if meant.get(word) is None else meant[word] for word in words]
    return Converted(np.array(values, dtype=object), invalid, ", and ".join(letters))


def _text(column: Column, cells: Cells, header: str = "") -> Converted:
    blanks = BLANKS if column.choices else MISSING
    words = np.array(["" if word in blanks else str(word) for word in cells.words], dtype=object)
    invalid = {}
    if not column.blank:
        invalid[NOT_BLANK] = cells.words == ""
        invalid["marks a missing value: fill it in, or rename the label"] = words != cells.words
    if 1 < len(words) <= MAX_COMPARED and any(totals := [*map(PLAIN_LABEL.fullmatch, words)]):
        invalid["marks a row of totals: remove the row, or rename the label"] = np.array(
            totals, bool
        )
    if all(not word or _SAVED_AS_FLOAT.fullmatch(word) for word in words):
        words = np.array([word[:-2] for word in words], dtype=object)
    if column.name == "age" and "euring" in key(header):
        # These numbers are codes, and would otherwise be taken for years of age.
        words = np.array([f"EURING {w}" if 0 < len(w) < 3 else w for w in words], dtype=object)
    remark = ""
    if column.choices:
        chosen = _chosen(column, words)
        words, invalid, remark = chosen.values, invalid | chosen.invalid, chosen.remark
    by_row = {reason: mask[cells.codes] for reason, mask in invalid.items()}
    return Converted(words[cells.codes], by_row, remark or _similar_labels(words))


def _dates(column: Column, cells: Cells, order: str) -> Converted:
    inexact = column.kind == "date range"
    dates = read_dates(cells.words, order, inexact=inexact)
    blank = cells.where(lambda word: word in BLANKS or (inexact and is_unknown_date(word)))
    values = dates.values[cells.codes]
    stated = f" in the order {order}" if order else ""
    forms = "1997-04-22, or as 1997-04 or 1997 if no more is known" if inexact else "1997-04-22"
    reason = f"is not a possible date{stated} (write it as {forms})"
    unread = ~blank & np.isnat(values)
    if column.blank and not any(map(looks_like_date, cells.take(unread).words)):
        reason += f". {HOW_TO_BLANK}"
    invalid = {NOT_BLANK: blank & (not column.blank), reason: unread}
    if inexact:
        values = np.column_stack([values, dates.latest[cells.codes]])
    if dates.ambiguity:
        word, reason = dates.ambiguity
        invalid[reason] = np.arange(len(values)) == np.argmax(cells.codes == word)
        values[:] = np.datetime64("NaT", "D")
    return Converted(values, invalid, dates.assumed)


def _floats(series: pd.Series) -> NDArray[np.float64]:
    if isinstance(series.dtype, np.dtype):
        return np.array(series.values, dtype=float)
    return np.array(series.to_numpy(dtype=float, na_value=np.nan))


def _numbers(column: Column, series: pd.Series, marks: Marks) -> Converted:
    whole, remark = column.kind != "number", ""
    if series.dtype.kind in "iuf":
        values = _floats(series)
        blank, ambiguous = np.isnan(values), np.zeros(len(values), dtype=bool)
    else:
        cells = Cells.of(series)
        words = map(first_year, cells.words) if "year" in column.name else cells.words
        values, ambiguous = Numerals.of(words).resolve(marks, whole=whole)
        values, ambiguous = values[cells.codes], ambiguous[cells.codes]
        blank = cells.where(BLANKS.__contains__)
        remark = "" if DASHES.isdisjoint(cells.words) else DASH_NOTE
    finite = np.isfinite(values)
    values[~finite] = np.nan
    advice = f". {HOW_TO_BLANK}" if column.blank and not whole else ""
    tests = {
        NOT_BLANK: blank & (not column.blank),
        AMBIGUOUS: ambiguous,
        f"is not a number{advice}": ~blank & ~finite,
        NEGATIVE: (values < 0) & (column.kind == "count"),
        "is not a whole number": finite & (values != np.round(values)) & whole,
        f"is below {column.low:g}": values < column.low,
        f"is above {column.high:g}": values > column.high,
        f"is past the limit of {MAX_COUNT:g}": (np.abs(values) > MAX_COUNT) & whole,
    }
    invalid, refused = {}, np.zeros(len(values), dtype=bool)
    for reason, mask in tests.items():
        if mask.any():
            invalid[reason], refused = mask & ~refused, refused | mask
    values[refused] = np.nan
    if column.kind == "year":
        values = np.nan_to_num(values).astype(np.int64)
    return Converted(values, invalid, remark)


def convert(column: Column, series: pd.Series, marks: Marks, order: str) -> Converted:
    if column.kind == "text":
        return _text(column, Cells.of(series), str(series.name))
    if column.kind in ("date", "date range"):
        return _dates(column, Cells.of(series), order)
    return _numbers(column, series, marks)


def convert_own(name: str, series: pd.Series) -> Converted:
    """A column that the schema does not declare, as numbers or as text."""
    if series.dtype.kind in "biuf" and not np.isinf(values := _floats(series)).any():
        return Converted(values)
    cells = Cells.of(series)
    converted = _text(Column(name, "text", blank=True), cells)
    if not is_identifier(name) and len(cells.words) <= MAX_COMPARED:
        words = [word for word in cells.words if word not in BLANKS]
        non_numbers = [word for word in words if not is_number(word)]
        if non_numbers and (
            len(non_numbers) <= len(words) / 3 or _DECORATED_NUMBER.fullmatch(non_numbers[0])
        ):
            converted.remark = (
                f"{non_numbers[0][:60]!r} is not a number, so the column holds labels"
            )
        elif not non_numbers and (two_readings := Numerals.of(words).two_readings()).any():
            word = words[np.argmax(two_readings)]
            converted.remark = f"it holds labels, because {word!r} {AMBIGUOUS}"
    return converted
