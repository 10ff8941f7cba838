"""Matrices whose columns have numbers for names: bare m-arrays, and histories of 0 and 1."""

import re
from collections.abc import Iterable, Sequence

import numpy as np
import pandas as pd

from jaxtag.errors import InputError
from jaxtag.tables.faults import BadCell, describe
from jaxtag.tables.matching import candidates
from jaxtag.tables.schema import Column
from jaxtag.tables.values.dates import FIRST_YEAR
from jaxtag.tables.values.headers import is_unnamed, key

#: Fewer rows or columns than this show no pattern.
MIN_SIZE = 3
_NUMBERED = re.compile(r"([a-z]{0,9})_?(\d{1,4})")


def _numbered(headers: Iterable[str]) -> tuple[list[str], int]:
    """The headers that count up, as V1, V2 or 1960, 1961 or L1, D1 do, and their first number."""
    found = {h: int(m[2]) for h in headers if (m := _NUMBERED.fullmatch(key(h)))}
    numbers = np.array(list(found.values()), dtype=int)
    places = np.arange(len(numbers))
    counts_up = any((numbers - numbers[:1] == steps).all() for steps in (places, places // 2))
    if len(found) < MIN_SIZE or not counts_up:
        return [], 0
    return list(found), int(numbers[0])


def holds_animals(frame: pd.DataFrame, *, surely: bool) -> bool:
    """Whether it has a row for each animal, with 1 at its release and at its recovery.

    Unless the table is `surely` one of recoveries, no row may have more than those two.
    """
    headers = _numbered(frame)[0]
    if 2 * len(headers) < frame.shape[1] or not headers or len(frame) < MIN_SIZE:
        return False
    # Other tables may have numbered columns of 0 and 1 too.
    others = ("released", "release_year", "date", "ch")
    if any(candidates(Column(name), list(frame.columns)) for name in others):
        return False
    if any("date" in key(header) for header in frame):
        return False
    if not all(frame[h].dtype.kind in "iufb" and frame[h].isin([0, 1]).all() for h in headers):
        return False
    return surely or bool(frame[headers].sum(axis=1).isin([1, 2]).all())


def as_histories(frame: pd.DataFrame, notes: list[str]) -> tuple[pd.DataFrame, int | None]:
    """The frame with RMark's `ch` in place of the matrix, and the first year if headers give it."""
    source, (headers, first) = frame.attrs["source"], _numbered(frame)
    marks = frame[headers].to_numpy(dtype=np.int8)
    frame = frame.drop(columns=[h for h in frame if h in headers or is_unnamed(h)])
    seen = marks.sum(axis=1)
    reasons = {0: "has no release", 3: "has live recaptures, which recovery models do not take"}
    faults = [
        BadCell(frame.index[row], "history", "".join(map(str, marks[row])), reasons[min(count, 3)])
        for row, count in enumerate(seen)
        if count not in (1, 2)
    ]
    if faults:
        raise InputError(describe(source, faults))
    release, last = marks.argmax(axis=1), len(headers) - 1 - marks[:, ::-1].argmax(axis=1)
    in_pairs = len(headers) % 2 == 0 and not (release % 2).any() and (last[seen == 2] % 2).all()
    if in_pairs and first < FIRST_YEAR:
        notes.append(
            f"{source}: the columns are read in pairs, for each year's release and recovery."
        )
    else:
        notes.append(
            f"{source}: each row's first 1 is read as its release, and a second as its recovery in "
            "the year that ends at that column."
        )
        followed = release < len(headers) - 1
        if not followed.all():
            notes.append(f"{source}: left out {np.sum(~followed):,} marked on the last occasion.")
        rows, marks = np.arange(len(marks)), np.zeros((len(marks), 2 * len(headers)), np.int8)
        marks[rows, 2 * release] = 1
        marks[rows[seen == 2], 2 * last[seen == 2] - 1] = 1
        frame, marks = frame[followed], marks[followed, :-2]
    digits = np.ascontiguousarray(marks + ord("0"), dtype=np.uint8)
    histories = digits.view(f"S{marks.shape[1]}").ravel().astype(str).astype(object)
    return frame.assign(ch=histories), first if first >= FIRST_YEAR else None


def is_bare(headers: Sequence[str]) -> bool:
    """Whether the headers only number the columns, as R's and pandas' defaults do."""
    numbered, first = _numbered(header for header in headers if header.lstrip("VX").isdecimal())
    return len(numbered) == len(headers) > 0 and first <= 1


def as_m_array(frame: pd.DataFrame, first_year: int, notes: list[str]) -> pd.DataFrame | None:
    """Name the columns, if they hold a triangle of returns.

    It may follow the years of release and the numbers released.
    """
    source, rows = frame.attrs["source"], np.arange(len(frame))
    if len(frame) < MIN_SIZE or any(dtype.kind not in "iuf" for dtype in frame.dtypes):
        return None
    values = np.nan_to_num(frame.to_numpy(dtype=float))
    is_years = (np.diff(values[:, 0]) == 1).all() and not 1 < values[0, 0] < FIRST_YEAR
    for names in ([], ["release_year" if is_years else "released"], ["release_year", "released"]):
        returns = values[:, len(names) :]
        below = np.arange(returns.shape[1]) < rows[:, None]
        if returns.shape[1] >= len(rows) and not (returns[below] > 0).any():
            break
    else:
        return None
    if "release_year" in names and not is_years:
        return None
    first = int(values[0, 0]) if "release_year" in names else first_year
    years = [str(first + column) for column in range(returns.shape[1])]
    if len(years) > len(rows) and (returns[:, -1] == returns[:, :-1].sum(axis=1)).all():
        years[-1] = "total"
    listed = ", ".join([*names, *years[:2]])
    notes.append(f"{source} is read as an m-array, with the columns {listed} and so on.")
    return frame.set_axis([*names, *years], axis="columns")
