"""Footnotes below a table, and their marks within it."""

import re
from collections.abc import Iterable, Sequence

import numpy as np

from jaxtag.tables.values.cells import Cells, has_letter
from jaxtag.tables.values.numerals import is_number

_SIGNS = "*†‡§¹²³⁴⁵⁶⁷⁸⁹ᵃᵇᶜᵈᵉ"
_MARK = re.compile(rf"([{_SIGNS}]+)|[(\[]?([a-z])(?:[)\].:]|(?= )|$)")
_HEADING = re.compile(r"(?:(?:foot)?notes?|sources?|remarks?)\s*(?::.*)?", re.IGNORECASE)


def is_footnote(words: Sequence[str]) -> bool:
    """`words` are a row's filled cells. A comma in a footnote cuts it into several."""
    first, *rest = words
    if _HEADING.fullmatch(first) and (":" in first or not rest):
        return True
    if not rest:
        is_prose = has_letter(first) and (" " in first or first.endswith(":"))
        return is_prose or first.startswith(("#", "```", *_SIGNS))
    text = " ".join(words)
    is_prose = all(has_letter(word) and not word[0].isdigit() for word in rest)
    return is_prose and _MARK.match(first) is not None and text.count(" ") > len(rest)


def marks_of(footnotes: Iterable[Sequence[str]]) -> list[str]:
    found = (_MARK.match(words[0]) for words in footnotes)
    return [match[1] or match[2] for match in found if match]


def unmarked(word: str, marks: Sequence[str]) -> str:
    """A number, or a header, without the mark of one of the table's footnotes."""
    for mark in sorted(marks, key=len, reverse=True):
        for ending in (f"({mark})", f"[{mark}]", mark):
            stem = word.removesuffix(ending).strip()
            is_plain_letter = ending.isascii() and ending.isalpha()
            if stem != word and stem and (is_number(stem) or not is_plain_letter):
                return stem
    return word


def without_marks(cells: Cells, marks: Sequence[str]) -> Cells:
    """Only a column of numbers loses its marks: 12a may be a label."""
    words = np.array([unmarked(word, marks) for word in cells.words], dtype=object)
    changed = words != cells.words
    is_numeric = any(map(is_number, words[~changed])) or len(words) < 3
    if changed.any() and is_numeric and not any(map(has_letter, words)):
        return Cells.of(words[cells.codes])
    return cells
