"""When the fishing happens, and its effort: from a word, or a table of effort or catch."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from jaxtag.engine.problem import Arrays, Floats, Ints
from jaxtag.errors import InputError, suggest
from jaxtag.models.options import number, numbers
from jaxtag.models.recoveries.cohorts import Cohorts
from jaxtag.models.rows import part_for
from jaxtag.tables.schema import Column, Schema
from jaxtag.tables.table import Fault, Table, factorise

MAX_PERIODS = 366
LABELS = ("year", "period", "start", "end", "gear")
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


def effort_data(
    table: Table, q_ratio: dict[str, float] | None, cohorts: Cohorts, gives_timing: bool
) -> tuple[NDArray[Any], Arrays]:
    """The gears that have a q of their own, and the data on effort that q multiplies.

    With `gives_timing`, the table's periods also say when in the year the fishing happens.
    """
    periods = tabulate(table, "effort", cohorts.years, cohorts.rows)
    gears, effort = periods.gears, periods.amount
    if q_ratio is not None:
        if set(q_ratio) != set(gears):
            raise InputError(
                f"q_ratio must name each gear of the effort table: {', '.join(gears)}."
            )
        ratios = np.array([q_ratio[gear] for gear in gears])
        gears, effort = gears[:1], (effort * ratios[:, None]).sum(axis=1, keepdims=True)
    data = {"effort": effort.sum(axis=0)}
    if gives_timing and has_periods(table):
        data |= {"period_effort": effort, "start": periods.start, "width": periods.width}
    unfished = (np.nansum(cohorts.returns, axis=(0, 1, 2)) > 0) & (effort.sum(axis=(0, 1)) == 0)
    if unfished.any():
        year = cohorts.years[unfished][0]
        raise InputError(f"{table.source} has no effort in {year}, when tags came back.")
    return gears, data
