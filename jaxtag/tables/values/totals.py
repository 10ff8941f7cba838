"""Recognise rows of totals, which must never be fitted as if they were fish.

A row is a total if its first filled cell is a plain label such as "Total". A longer label, such as
"Sum 1960-65", needs support: numbers that are the sums of their columns, or a gap where all other
rows have a value. A last row with no such label must add up in two or more columns, and have such a
gap or a word like "all". If it only adds up, it is kept, with a note.
"""

import re
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from jaxtag.tables.values.cells import BLANKS, Cells, name_rows
from jaxtag.tables.values.numerals import Numerals, is_number, readings

_WORD = r"(?:sub-?)?(?:total[ste]?|totaux|sum|sums|summe|somme|i alt)"
PLAIN_LABEL = re.compile(r"(?:grand |sub-?)?(?:total[st]?|totaux|i alt)\W*", re.IGNORECASE)
_LONGER_LABEL = re.compile(rf"{_WORD}\b.*|.*\b{_WORD}\W*", re.IGNORECASE)
POOLED_LABEL = re.compile(
    r"\(?(?:all|alle|tous|toutes|overall|pooled|combined|both)\b.*|.* (?:combined|pooled)",
    re.IGNORECASE,
)


def _labelled(cells: Cells) -> NDArray[np.bool_]:
    joined = "\n".join(cells.words).lower()
    if not any(stem in joined for stem in ("tota", "sum", "somme", "i alt")):
        return np.zeros(len(cells.codes), dtype=bool)
    labelled = cells.where(lambda word: len(word) < 80 and _LONGER_LABEL.fullmatch(word))
    return labelled & ~labelled.all()


def _sums(columns: Sequence[Cells], row: int, others: NDArray[np.bool_]) -> tuple[int, int]:
    """How many of the row's numbers are the sums of their columns, and how many are not."""
    equal = unequal = 0
    first_rows = np.flatnonzero(others[:12])
    for cells in columns:
        stated = readings(cells.at(row))
        if not (stated[0] > 0 or stated[1] > 0):
            continue
        if unequal > 1 + equal:
            break
        # A shortcut: in most tables the first few rows already add up to more than this cell.
        if sum(min(readings(cells.at(n))) for n in first_rows) > max(stated) * 1.001:
            unequal += 1
            continue
        own = cells.take(others)
        if (numerals := Numerals.if_all_numbers(own.words)) is not None:
            counts = np.bincount(own.codes, minlength=len(own.words))
            sums = [np.nansum(values * counts) for values in numerals]
            if not any(abs(a - b) <= 1e-9 * a for a, b in zip(stated, sums, strict=True)):
                unequal += 1
            elif counts[np.fmax(*numerals) > 0].sum() > 1:
                equal += 1
    return equal, unequal


def _odd_rows(columns: Sequence[Cells], others: NDArray[np.bool_]) -> NDArray[np.bool_]:
    """The rows with no number, or nothing, in a column where all of `others` have one."""
    odd = np.zeros(len(others), dtype=bool)
    for cells in columns:
        suspects = cells.take(~others)
        if any(word in BLANKS for word in suspects.words):
            blank = cells.where(BLANKS.__contains__)
            odd |= blank & ~blank[others].any()
        if not all(map(is_number, suspects.words)) and all(
            map(is_number, cells.take(others).words)
        ):
            odd |= ~cells.where(is_number)
    return odd


def _by_label(columns: Sequence[Cells], size: int) -> NDArray[np.bool_]:
    labels = [_labelled(cells) for cells in columns]
    labelled = np.any(labels, axis=0)
    totals = np.zeros(size, dtype=bool)
    if not labelled.any() or labelled.all():
        return totals
    leading, earlier = np.zeros((2, size), dtype=bool)
    for cells, label in zip(columns, labels, strict=True):
        if label.any():
            leading |= label & ~earlier
            totals |= label & ~earlier & cells.where(PLAIN_LABEL.fullmatch)
        earlier |= (cells.words != "")[cells.codes]
    # Other labels need support: "Total length unknown" among remarks is no total, nor is the river
    # Somme.
    totals |= leading & _odd_rows(columns, ~labelled)
    for row in np.flatnonzero(labelled & ~totals)[-3:]:
        equal, unequal = _sums(columns, row, ~labelled)
        totals[row] = equal > 0 and (leading[row] or equal > unequal)
    return totals


def totals_rows(
    columns: Sequence[Cells], lines: NDArray[np.int64], source: str, notes: list[str]
) -> NDArray[np.bool_]:
    """The rows that are labelled as totals, and a last one that adds up and has no true label."""
    totals = _by_label(columns, len(lines))
    if len(lines) > 2 and not totals.any():
        last, others = len(lines) - 1, np.arange(len(lines)) < len(lines) - 1
        equal, unequal = _sums(columns, last, others)
        if equal > max(1, unequal):
            pooled = any(
                POOLED_LABEL.fullmatch(cells.at(last)) and cells.at(last) != cells.at(0)
                for cells in columns
            )
            totals[last] = pooled or _odd_rows(columns, others)[last]
            if not totals[last] and not unequal:
                notes.append(
                    f"{source}: row {lines[last]} is the sum of the rows above it, and is kept. "
                    "If it is a total, label it Total or remove it."
                )
    if totals.any():
        notes.append(f"{source}: left out the totals in {name_rows(lines[totals])}.")
    return totals
