"""When each fish was released or recaptured, as the range of days that its record allows.

A full date is a range of one day. A record with only its month or its year is still of use to a
table that needs no more, so nothing is decided here: each table asks what the range settles.
"""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from jaxtag.errors import InputError
from jaxtag.tables.faults import BadCell, describe
from jaxtag.tables.matching import candidates, rivalry
from jaxtag.tables.schema import Column
from jaxtag.tables.table import combine
from jaxtag.tables.values.cells import BLANKS, Cells
from jaxtag.tables.values.conversion import HOW_TO_BLANK
from jaxtag.tables.values.dates import (
    date_range,
    full_year,
    is_unknown_date,
    looks_like_date,
    month_number,
)
from jaxtag.tables.values.headers import first_year
from jaxtag.tabulation.settings import DAY, MONTH, Settings

#: The first and the last possible day of each row, in two columns. NaT stands for no date.
Ranges = NDArray[np.datetime64]

#: The words that join "year", "month" or "day" in a header, for each event.
EVENTS = {
    "release": "release released rel tagging tagged tag banding banded ringing ringed marking b",
    "recapture": "recapture recaptured recap rec recovery recovered return returned encounter r",
}
#: Columns of year, month and day go with a column of dates only if they mostly agree with it.
MIN_AGREEMENT = 0.9
_SHORT_YEAR = re.compile(r"[0-9]{1,2}(\.0)?")
_UNREADABLE = 100_000  # too large for any part of a date


def no_dates(rows: int) -> Ranges:
    return np.full((rows, 2), np.datetime64("NaT", "D"))


def middle(ranges: Ranges) -> NDArray[np.datetime64]:
    return np.asarray(ranges[:, 0] + (ranges[:, 1] - ranges[:, 0]) // 2)


def known_to(ranges: Ranges, days: int) -> NDArray[np.bool_]:
    """The rows whose date is one of at most so many days."""
    return np.asarray(ranges[:, 1] - ranges[:, 0] < np.timedelta64(days, "D"))


def find_parts(frame: pd.DataFrame, event: str, *, needed: bool, plain: bool) -> dict[str, str]:
    """The headers of an event's year, month and day. With `plain`, a bare Year will do."""
    parts = {}
    for part in ("year", "month", "day"):
        words = EVENTS[event].split()
        synonyms = [
            name for w in words for name in (f"{w}_{part}", f"{part}_{w}", f"{part}_of_{w}")
        ]
        if plain:
            synonyms += [part, f"event_{part}"]
        column = Column(f"{event}_{part}", synonyms=tuple(synonyms))
        found = candidates(column, list(frame.columns))
        if not plain:
            found = [header for header in found if header.strip().lower() != part]
        if len(found) > 1 and needed:
            raise InputError(rivalry(frame.attrs["source"], found, column.name))
        if len(found) != 1:
            break
        parts[part] = found[0]
    return parts


def _number(word: str, part: str) -> int:
    """One part of a date, or 0 if it is unknown."""
    if word in BLANKS or (is_unknown_date(word) and not word.strip("0").isdecimal()):
        return 0
    word = first_year(word).removesuffix(".0")
    if word.removeprefix("-").isdecimal() and len(word) < 6:
        return 0 if part == "year" and is_unknown_date(word) else int(word)
    return (month_number(word.lower().rstrip(".")) if part == "month" else 0) or _UNREADABLE


def _short_years(cells: Cells, *, has_months: bool) -> dict[str, int]:
    """The year that each word of one or two digits stands for, where the column shows that."""
    short = {word: int(float(word)) for word in cells.words if _SHORT_YEAR.fullmatch(word)}
    full = [year for w in cells.words if date_range(year := _number(w, "year"), 0, 0)]
    sure = [number for number in short.values() if number not in (0, 99)]
    # Alone, years 1, 2 and 3 may be those of the study, or those since release.
    if not full and (not sure or (not has_months and min(sure) == 1 and max(sure) < 50)):
        return {}
    # 0 and 99 are codes for unknown, unless they lie among the other years. Beside years of four
    # digits they always are, and so is 9.
    known, codes = full or [full_year(number) for number in sure], (0, 9, 99) if full else ()
    return {
        word: full_year(number)
        for word, number in short.items()
        if min(known) - 2 <= full_year(number) <= max(known) + 2 and number not in codes
    }


def _how_to_mend(part: str, word: str) -> str:
    if not (looks_like_date(word) or any(letter.isdecimal() for letter in word)):
        return HOW_TO_BLANK
    if part == "year":
        return "Write it in full, as 2012"
    return "Correct it, or write 0 if it is unknown"


def _from_parts(
    frame: pd.DataFrame, parts: Mapping[str, str], wanted: NDArray[np.bool_], notes: list[str]
) -> tuple[Ranges, list[BadCell]]:
    """The ranges, and the faults among the rows `wanted`."""
    cells = {part: Cells.of(frame[header]) for part, header in parts.items()}
    firsts, codes = combine([each.codes for each in cells.values()], len(frame))
    ranges, faulty = no_dates(len(firsts)), {}
    short = _short_years(cells["year"], has_months="month" in parts)
    # Show each reading of a 0 or 99, which could have been a code.
    for word in [word for word in short if float(word) in (0, 99)] or list(short)[:1]:
        notes.append(
            f"{frame.attrs['source']}, column {parts['year']!r}: years have two digits, so "
            f"{word!r} is read as {short[word]}."
        )
    for code, row in enumerate(firsts):
        numbers = [_number(each.at(row), part) for part, each in cells.items()]
        numbers[0] = short.get(cells["year"].at(row), numbers[0])
        if numbers[0] <= 0:
            continue
        for known, part in enumerate(parts, 1):
            if (found := date_range(*[*numbers[:known], 0, 0][:3])) is None:
                faulty[code] = part
                break
        else:
            ranges[code] = found
    faults = []
    for row in np.flatnonzero(np.isin(codes, list(faulty)) & wanted):
        part = faulty[codes[row]]
        what = "four-digit year" if part == "year" else part
        reason = f"is not a possible {what}. {_how_to_mend(part, cells[part].at(row))}"
        column = f"column {parts[part]!r}"
        faults.append(BadCell(frame.index[row], column, cells[part].at(row), reason))
    return ranges[codes], faults


def _as_tagging_years(ranges: Ranges, settings: Settings) -> Ranges:
    shift = (settings.year_start - 1) * MONTH
    months = ranges.astype("datetime64[M]") + shift + np.array([0, 1]) * MONTH
    return np.asarray(months.astype(ranges.dtype) - np.array([0, 1], "timedelta64[D]"))


def ranges_of(
    frame: pd.DataFrame,
    dates: Ranges | None,
    parts: Mapping[str, str],
    kept: NDArray[np.bool_],
    settings: Settings,
    notes: list[str],
) -> tuple[Ranges, Mapping[str, str]]:
    """Each row's range, from its date or else from its parts, and the parts that were used."""
    source = frame.attrs["source"]
    ranges = no_dates(len(frame)) if dates is None else dates
    undated = np.isnat(ranges[:, 0])
    if not parts or not undated.any():
        return ranges, {}
    pieced, faults = _from_parts(frame, parts, undated & kept, notes)
    both = ~undated & ~np.isnat(pieced[:, 0])
    agree = (pieced[both, 0] <= ranges[both, 1]) & (ranges[both, 0] <= pieced[both, 1])
    if both.any() and agree.mean() < MIN_AGREEMENT:
        notes.append(
            f"{source}: {', '.join(parts.values())} cannot stand in for the missing dates, being "
            f"at odds with {1 - agree.mean():.0%} of the others."
        )
        return ranges, {}
    if faults:
        raise InputError(describe(source, faults))
    if dates is None and list(parts) == ["year"] and settings.year_start != 1:
        notes.append(
            f"{source} has no months, so {parts['year']!r} is taken for the tagging year. If it "
            "is the calendar year, leave out year_start."
        )
        pieced = _as_tagging_years(pieced, settings)
    return np.where(undated[:, None], pieced, ranges), parts


def after(released: Ranges, days: NDArray[Any]) -> Ranges:
    """The dates so many days after the releases."""
    return np.asarray(released + np.round(days).astype("timedelta64[D]")[:, None])


def months_after(released: Ranges, months: NDArray[Any]) -> Ranges:
    """The dates so many calendar months after the releases. 31 January plus 1 ends February."""
    share, whole = np.modf(np.nan_to_num(months)[:, None])
    start = released.astype("datetime64[M]")
    reached = start + whole.astype("timedelta64[M]")
    first, following = reached.astype(released.dtype), (reached + MONTH).astype(released.dtype)
    same_day = np.minimum(first + (released - start.astype(released.dtype)), following - DAY)
    return np.asarray(same_day + (following - first) * share)
