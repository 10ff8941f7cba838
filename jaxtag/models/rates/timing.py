"""When the fishing happens: from a word, or a table of effort or catch."""

from collections.abc import Iterator, Sequence
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from jaxtag.engine.problem import Floats, Ints
from jaxtag.errors import InputError, suggest
from jaxtag.models.options import number, numbers
from jaxtag.models.rows import part_for
from jaxtag.tables.schema import Column, Schema
from jaxtag.tables.table import Fault, Table, factorise

MAX_PERIODS = 366
LABELS = ("year", "period", "start", "end", "gear")
NO_GEAR = np.array([""], dtype=object)
WORDS = {"continuous": (0.0, 1.0), "start": (0.0, 0.0), "end": (1.0, 1.0)}


def season(timing: str) -> tuple[float, float]:
    """The shares of the year at which fishing starts and ends."""
    word, _, rest = timing.partition(":")
    if timing in WORDS:
        return WORDS[timing]
    if word not in ("pulse", "season"):
        forms = [*WORDS, "pulse:0.5", "season:0.5,1"]
        raise ValueError(f"is not a timing. {suggest(timing, forms).rstrip('.')}")
    try:
        times = numbers(number(0, 1))(rest)
    except ValueError:
        times = ()
    if len(times) != (1 if word == "pulse" else 2) or times[0] > times[-1]:
        raise ValueError("needs shares of the year from 0 to 1, as in pulse:0.5 or season:0.5,1")
    return times[0], times[-1]


def parse_timing(value: Any) -> str:
    season(str(value).strip())
    return str(value).strip()


def _faults(table: Table) -> Iterator[Fault]:
    if ("start" in table) != ("end" in table):
        yield Fault(0, "start" if "start" in table else "end", "needs both `start` and `end`")
    elif "start" in table:
        for row in np.flatnonzero(table["end"] < table["start"]):
            yield Fault(row, "end", "is before the period's start")


def _schema(amount: Column) -> Schema:
    columns = [
        Column("year", "year", required=False),
        Column("period", "count", required=False, low=1, high=MAX_PERIODS),
        Column("gear", "text", required=False),
        Column("group", "text", required=False),
        Column("start", required=False, low=0, high=1),
        Column("end", required=False, low=0, high=1),
    ]
    return Schema([*columns, amount], checks=[_faults])


EFFORT = _schema(Column("effort", low=0))
CATCH = _schema(Column("catch", low=0, synonyms=("returns",)))


class Periods(NamedTuple):
    """A table of effort or catch over a data set's years."""

    gears: NDArray[Any]
    amount: Floats  # period by gear by year
    start: Floats  # period by year
    width: Floats


def has_periods(table: Table | None) -> bool:
    return table is not None and ("period" in table or "start" in table)


def _periods_of(table: Table, column: str, years: Ints) -> Ints:
    """Each row's period, from 0. Without `start` and `end`, every year lists all its periods."""
    if "start" in table:
        spans = np.column_stack([table["start"], table["end"]])
        period = np.zeros(len(table), dtype=np.int64)
        for year in np.unique(years):
            own = years == year
            distinct, period[own] = np.unique(spans[own], return_inverse=True, axis=0)
            if (distinct[1:, 0] < distinct[:-1, 1]).any() or len(distinct) > MAX_PERIODS:
                raise InputError(f"{table.source}: a year's periods overlap, or number over 366.")
        return period
    if "period" not in table:
        return np.zeros(len(table), dtype=np.int64)
    period = table["period"].astype(np.int64) - 1
    for year in np.unique(years):
        if absent := sorted(set(range(period.max() + 1)) - set(period[years == year])):
            raise InputError(
                f"{table.source} has no {column} for period {absent[0] + 1}"
                f"{f' of {year}' if year else ''}. Periods are equal parts of the year, so list "
                "them all, with 0 where nobody fished; or give each a `start` and an `end`."
            )
    return period


def tabulate(table: Table, column: str, years: Ints, rows: Table) -> Periods:
    """A table without years holds for each. One with a column that split the fits is split too."""
    table = part_for(table, rows, (*LABELS, column), column)
    if "year" in table:
        table = table.take(np.isin(table["year"], years))
    listed = table["year"] if "year" in table else np.zeros(len(table), dtype=np.int64)
    wanted = years if "year" in table else np.zeros_like(years)
    if absent := sorted(set(wanted.tolist()) - set(listed.tolist())):
        raise InputError(
            f"{table.source} has no {column} for {', '.join(map(str, absent))}. It must cover "
            f"every year from {years[0]} to {years[-1]}, with 0 where nobody fished."
        )
    names = [name for name in LABELS if name in table]
    table.refuse(table.repeats(names, "year, period and gear") if names else ())
    if not names and len(table) > 1:
        raise InputError(f"{table.source} needs a column `year` or `period`.")
    period = _periods_of(table, column, listed)
    gears, gear = factorise(table["gear"] if "gear" in table else np.full(len(table), "", object))
    count = period.max() + 1
    amount = np.zeros((count, len(gears), len(years)))
    start, width = np.zeros((2, count, len(years)))
    row, year = np.nonzero(listed[:, None] == wanted)
    amount[period[row], gear[row], year] = table[column][row]
    start[period[row], year] = table["start"][row] if "start" in table else period[row] / count
    width[period[row], year] = (table["end"] - table["start"])[row] if "end" in table else 1 / count
    return Periods(gears, amount, start, width)


def shares(periods: Periods) -> Floats:
    """Each period's share of its year. A year without any is taken as evenly fished."""
    amount = periods.amount.sum(axis=1)
    amount = np.where(amount.sum(axis=0) > 0, amount, periods.width + 1e-300)
    return np.asarray(amount / amount.sum(axis=0))


def whole_year(timing: str) -> Periods:
    """The one period that a word for the timing stands for."""
    start, end = season(timing)
    return Periods(NO_GEAR, np.ones((1, 1, 1)), np.array([[start]]), np.array([[end - start]]))


def _cuts(start: Floats, end: Floats) -> Floats:
    """The start and end of each stretch in which the same periods are open. Pulses are kept."""
    edges = np.unique([start, end])
    spans = [(a, b) for a, b in pairwise(edges) if ((start <= a) & (b <= end)).any()]
    return np.array(sorted([*spans, *((time, time) for time in np.unique(start[start == end]))]))


def on_common_periods(fleets: Sequence[Periods]) -> list[Periods]:
    """Each fleet's fishing, with the year cut wherever any fleet's period starts or ends."""
    if len(fleets) == 1:
        return list(fleets)
    years = max(fleet.amount.shape[2] for fleet in fleets)
    # Rounding makes the end of one twelfth the start of the next.
    starts = [np.broadcast_to(f.start.round(12), (len(f.start), years)) for f in fleets]
    ends = [np.broadcast_to((f.start + f.width).round(12), (len(f.start), years)) for f in fleets]
    cuts = list(map(_cuts, np.concatenate(starts).T, np.concatenate(ends).T))
    # A year with fewer periods is filled out with ones that overlap nothing.
    start, end = np.full((2, max(map(len, cuts)), years), np.nan)
    for year, own in enumerate(cuts):
        start[: len(own), year], end[: len(own), year] = own.T
    common = []
    for fleet, opens, closes in zip(fleets, starts, ends, strict=True):
        inside = (opens[:, None] <= start) & (end <= closes[:, None])
        width = (closes - opens)[:, None]
        part = np.where(width > 0, (end - start) / np.where(width > 0, width, 1.0), 1.0)
        amount = np.broadcast_to(fleet.amount, (*fleet.amount.shape[:2], years))
        amount = np.einsum("pky,pgy->kgy", np.where(inside, part, 0.0), amount)
        common.append(Periods(fleet.gears, amount, *np.nan_to_num([start, end - start])))
    return common


def after_release(start: Floats, width: Floats, release_time: Floats) -> Floats:
    """The share of each period that follows a release. A pulse at that moment follows it."""
    part = (start + width - release_time) / np.where(width > 0, width, 1.0)
    return np.where(width > 0, np.clip(part.round(12), 0, 1), start >= release_time)
