"""Dates in their usual spellings. The order of day and month is proved or given, never guessed.

Each cell is read in all three orders, and the column takes the order that gives the most valid
dates. If orders tie and disagree on some cell, the column is ambiguous and the user must choose. A
two-digit year is the latest such year that is not in the future.

Where the caller allows it, the day or the month may be unknown, as in 1997-04 or 99/04/1997. Such a
date is read as the range of days that it could be. Aug-12 and 201208 could also be days, so they
are read as months only where the rest of the column bears that out.
"""

import re
from calendar import monthrange
from collections.abc import Iterable, Sequence
from datetime import date, timedelta
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from jaxtag.tables.values.headers import key
from jaxtag.tables.values.vocabulary import is_unknown

ORDERS = ("dmy", "mdy", "ymd")
FIRST_YEAR, LAST_YEAR = 1800, 2200
#: The range of Excel's day numbers that is read as dates: 1927 to 2099. A smaller number is more
#: likely a year, or a day of the year.
SERIALS = (10_000, 73_050)
#: A reading is proved if the other one would give such a column less often than this.
MAX_CHANCE = 0.001
EXCEL_EPOCH = date(1899, 12, 30)
HOW_TO_ORDER = (
    "Give the order with --dates dmy, --dates mdy or --dates ymd "
    '(in Python, jt.read(..., dates="dmy"))'
)

_MONTH_NAMES = (  # English, French and Norwegian
    "january janvier januar", "february fevrier februar", "march mars", "april avril", "may mai",
    "june juin juni", "july juillet juli", "august aout", "september septembre",
    "october octobre oktober", "november novembre", "december decembre desember",
)  # fmt: skip
_TIME = re.compile(
    r"(?:T|,? )\d\d?:\d\d(?::\d\d(?:[.,]\d+)?)? ?(?:[AP]M)? ?(?:Z|UTC|GMT|[+-]\d\d:?(?:\d\d)?)?$",
    re.IGNORECASE,
)
_NUMERIC = re.compile(r"(\d{1,4})([-/. ]) ?(\d\d?)\2 ?(\d{1,4})", re.ASCII)
_COMPACT = re.compile(r"(\d{4})(\d\d)(\d\d)(?:\.0+)?", re.ASCII)
_SERIAL = re.compile(r"(\d\d)[, ]?(\d{3})(?:[.,]\d+)?", re.ASCII)
_YEAR_AND_MONTH = re.compile(r"(\d{4})(?:\.0|[-/](\d\d?))?|(\d\d?)[-/.](\d{4})", re.ASCII)
_COMPACT_MONTH = re.compile(r"((?:19|20)\d\d)(0[1-9]|1[0-2])(?:\.0+)?", re.ASCII)
_SHORT_MONTH = re.compile(r"([^\W\d_]+)\.?[-/ ]'?([0-9]{2})")
_UNKNOWN_PART = re.compile(r"(?<![a-z])(?:\?\??|xx|unk?)(?![a-z])", re.IGNORECASE)
_NO_YEAR = re.compile(r"[-/.0?]+|-?9[-/.9]*")
_ORDINAL = re.compile(r"(?<=\d)(?:st|nd|rd|th|er)\b")


class Dates(NamedTuple):
    values: NDArray[np.datetime64]  # NaT for a word that is no date
    ambiguity: tuple[int, str] | None  # a word that could be two dates, and the reason to refuse it
    assumed: str  # what the reading took for granted
    latest: NDArray[np.datetime64]  # later than `values` where the day or the month is unknown


class Range(NamedTuple):
    first: date
    last: date


class _Word(NamedTuple):
    by_order: dict[str, Range | None]
    form: str = ""


def date_range(year: int, month: int, day: int) -> Range | None:
    """The days that a date could be, or None if it is impossible.

    An unknown part is 0, negative or 99. Banding offices also write a season as a month in the 80s
    or 90s, and a part of a month as a day from 41 up.
    """
    if not FIRST_YEAR <= year <= LAST_YEAR or max(month, day) > 99:
        return None
    try:
        if month <= 0 or month >= 80:
            return Range(date(year, 1, 1), date(year, 12, 31))
        if day <= 0 or day > 40:
            return Range(date(year, month, 1), date(year, month, monthrange(year, month)[1]))
        return Range(date(year, month, day), date(year, month, day))
    except ValueError:
        return None


def full_year(short: int) -> int:
    """The latest year that ends in two digits, and is not in the future."""
    now = date.today().year
    return now - (now - short) % 100


def _date(year: str, month: str | int, day: str) -> Range | None:
    if len(year) not in (2, 4) or len(day) > 2:
        return None
    number = full_year(int(year)) if len(year) == 2 else int(year)
    found = date_range(number, int(month), int(day))
    # Within one cell only 0 and 99 mark an unknown part, and only beside a full year: 04/22/99 is
    # no date in 2004.
    is_marked = len(year) == 4 and int(day) in (0, 99) and int(month) in (*range(13), 99)
    return found if found and (found.first == found.last or is_marked) else None


def month_number(name: str) -> int:
    """The month whose name starts so, or 0."""
    months = [
        month
        for month, names in enumerate(_MONTH_NAMES, 1)
        if any(full.startswith(name) for full in names.split())
    ]
    return months[0] if len(months) == 1 and len(name) >= 3 else 0


def _certain(day: Range | None, form: str = "") -> _Word:
    return _Word(dict.fromkeys(ORDERS, day), form)


def _with_month_name(word: str) -> _Word:
    plain = key(_ORDINAL.sub("", word))
    names, numbers = re.findall(r"[a-z]+", plain), re.findall(r"[0-9]+", plain)
    if len(names) != 1 or not (month := month_number(names[0])):
        return _certain(None)
    if len(numbers) != 2:
        has_year = len(numbers) == 1 and len(numbers[0]) == 4
        return _certain(_date(numbers[0], month, "0") if has_year else None)
    first, last = numbers
    if len(first) == 4:
        return _certain(_date(first, month, last))
    word_read = _certain(_date(last, month, first), "short" if len(last) == 2 else "")
    if len(last) == 2:  # Excel's 22-Apr-97 has its year last, unless the user says otherwise
        word_read.by_order["stated ymd"] = _date(first, month, last)
    return word_read


def _read(word: str) -> _Word:
    word = _TIME.sub("", word[:80]) if ":" in word else word[:80]
    word = _UNKNOWN_PART.sub("00", word)
    if match := _YEAR_AND_MONTH.fullmatch(word):
        return _certain(_date(match[1] or match[4], match[2] or match[3] or 0, "0"))
    if match := _NUMERIC.fullmatch(word):
        a, _, b, c = match.groups()
        if len(a) == 4:
            return _certain(_date(a, b, c), "iso")
        dates = {"dmy": _date(c, b, a), "mdy": _date(c, a, b), "ymd": _date(a, b, c)}
        return _Word(dates, "numeric" if len(c) == 4 else "short")
    if match := _COMPACT.fullmatch(word):
        return _certain(_date(*match.groups()))
    if (match := _SERIAL.fullmatch(word)) and SERIALS[0] <= int(match[1] + match[2]) <= SERIALS[1]:
        day = EXCEL_EPOCH + timedelta(int(match[1] + match[2]))
        return _certain(Range(day, day), "serial")
    if match := _COMPACT_MONTH.fullmatch(word):
        return _certain(date_range(int(match[1]), int(match[2]), 0), "compact month")
    if (match := _SHORT_MONTH.fullmatch(word)) and (month := month_number(key(match[1]))):
        return _certain(date_range(full_year(int(match[2])), month, 0), "short month")
    return _with_month_name(word)


def _two_readings(read: Sequence[_Word], orders: Sequence[str]) -> tuple[int, str] | None:
    for position, word in enumerate(read):
        if len(days := sorted({d.first for order in orders if (d := word.by_order[order])})) > 1:
            return position, f"could be {' or '.join(map(str, days))}. {HOW_TO_ORDER}"
    return None


def _half_converted(read: Sequence[_Word], days: Sequence[date | None]) -> tuple[int, str] | None:
    """Detect a column in which a spreadsheet may have swapped day and month.

    One that expects the other order converts days up to the 12th, wrongly, and leaves later days as
    text.
    """
    of_form = {
        form: [(i, day) for i, day in enumerate(days) if day and read[i].form == form]
        for form in ("iso", "numeric")
    }
    swappable = [i for i, day in of_form["iso"] if day.day <= 12]
    left = [i for i, day in of_form["numeric"] if day.day > 12]
    if len(of_form["iso"]) == len(swappable) > 0 and len(of_form["numeric"]) == len(left) > 0:
        return swappable[0], (
            "may have had its day and month swapped by a spreadsheet, which left the column's "
            f"days past the 12th as text. Check it. If it is right: {HOW_TO_ORDER}"
        )
    return None


def _months_or_days(read: Sequence[_Word], days: Sequence[date | None]) -> tuple[int, str] | None:
    """Detect months that could be days: Aug-12 as 12 August, or 201208 as 8 December 2020.

    They are months if their years lie among those of the column's other dates, or if there are too
    many of them for days to look so much like months by chance.
    """
    dated = [(read[i].form, i, day) for i, day in enumerate(days) if day]
    others = [day.year for form, _, day in dated if not form.endswith("month")]
    for wanted in ("short month", "compact month"):
        if not (own := [(i, day) for form, i, day in dated if form == wanted]):
            continue
        years = [day.year for _, day in own]
        if others and min(others) - 1 <= min(years) and max(years) <= max(others) + 1:
            continue
        # How many of a month's 31 days would pass for the numbers seen.
        passing = 12 if wanted == "compact month" else max(years) - min(years) + 1
        if wanted == "short month" and any(year % 100 > 31 for year in years):
            continue
        if min(passing / 31, 1) ** (len(own) - 2) > MAX_CHANCE:
            position, day = own[0]
            return position, (
                f"could be the month {day:%Y-%m}, or a day. Write each month as {day:%Y-%m}, and "
                "each day as 1997-04-22"
            )
    return None


def _exact(word: _Word) -> _Word:
    kept = {o: d if d and d.first == d.last else None for o, d in word.by_order.items()}
    return _Word(kept, word.form)


def _as_array(days: Iterable[date | None]) -> NDArray[np.datetime64]:
    return np.array([str(day or "NaT") for day in days], dtype="datetime64[D]")


def read_dates(
    words: Sequence[str] | NDArray[np.object_], order: str = "", *, inexact: bool = False
) -> Dates:
    """The date of each of one column's words, in the stated order or the only one that suits."""
    read = [_read(word) if inexact else _exact(_read(word)) for word in words]
    suits = {each: sum(word.by_order[each] is not None for word in read) for each in ORDERS}
    best = [order] if order else [each for each in ORDERS if suits[each] == max(suits.values())]
    ranges = [word.by_order.get(f"stated {order}", word.by_order[best[0]]) for word in read]
    days = [each.first if each else None for each in ranges]
    ambiguity = None
    if not order and any(word.form in ("numeric", "short") for word in read):
        ambiguity = _two_readings(read, best) or _half_converted(read, days)
    ambiguity = ambiguity or _months_or_days(read, days)
    assumed = ""
    for at in [i for i, word in enumerate(read) if word.form.endswith("month") and days[i]][:1]:
        assumed = f"{words[at]!r} is read as the month {days[at]:%Y-%m}, and its like as months"
    for form, what in (("short", "years have two digits"), ("serial", "numbers are Excel's dates")):
        for position in [i for i, word in enumerate(read) if word.form == form and days[i]][:1]:
            assumed = f"{what}, so {words[position]!r} is read as {days[position]}"
    latest = _as_array(each.last if each else None for each in ranges)
    return Dates(_as_array(days), ambiguity, assumed, latest)


def is_unknown_date(word: str) -> bool:
    """Whether a word says that not even the year is known, as UNK and 0000-00-00 do."""
    return is_unknown(word) or _NO_YEAR.fullmatch(word) is not None


def looks_like_date(word: str) -> bool:
    """Whether a word that cannot be read may still tell when, and so is no code for unknown."""
    numbers, names = re.findall(r"[0-9]+", word), re.findall(r"[a-z]+", key(word))
    return len(numbers) > 1 or len("".join(numbers)) > 3 or any(map(month_number, names))


def is_numeric_date(word: str) -> bool:
    return _NUMERIC.fullmatch(_TIME.sub("", word[:80])) is not None
