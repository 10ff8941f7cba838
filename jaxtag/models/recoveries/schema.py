"""The recovery table: a row for each cohort, and a column for each year of returns."""

from collections.abc import Iterator

import numpy as np

from jaxtag.models.rows import release_faults
from jaxtag.tables.schema import Column, Schema, Series
from jaxtag.tables.table import Fault, Table

MAX_YEARS = 200
#: Rows that differ only in these columns hold different returns from the same fish.
OUTCOMES = ("fate", "source")


def cohort_columns(table: Table) -> list[str]:
    """Every column that could tell two releases apart."""
    ignored = {"released", *OUTCOMES, *table.series.values()}
    return ["release_year", *(n for n in table.columns if n not in {"release_year", *ignored})]


def _timing_faults(table: Table) -> Iterator[Fault]:
    years, names = np.array(list(table.series)), list(table.series.values())
    release, returns = table["release_year"][:, None], table.wide()
    for row, column in np.argwhere((returns > 0) & (years < release)):
        yield Fault(row, names[column], f"is a return before the release in {release[row, 0]}")
    planted = (table["source"] == "planted")[:, None]
    for row, column in np.argwhere((returns > 0) & (years > release) & planted):
        yield Fault(row, names[column], "is not in the year of planting: enter it there")
    for row in np.flatnonzero(release[:, 0] > years[-1]):
        yield Fault(row, "release_year", f"is after the last year of returns, {years[-1]}")
    for row in np.flatnonzero((release[:, 0] <= years[-1] - MAX_YEARS) & (release[:, 0] != 0)):
        yield Fault(row, "release_year", f"is {MAX_YEARS} or more years before {years[-1]}")


def _cohort_faults(table: Table) -> Iterator[Fault]:
    names = cohort_columns(table)
    repeats = list(table.repeats([*names, *OUTCOMES], "cohort"))
    yield from repeats
    keys = [*(table[name] for name in names), table["source"] == "planted"]
    returns = np.nansum(table.wide(), axis=1)
    returns[[int(fault.row) for fault in repeats]] = 0
    yield from release_faults(table, keys, returns, "cohort")


SCHEMA = Schema(
    [
        Column("release_year", "year", low=0, high=9999),
        Column("released", "count"),
        Column("group", "text", required=False),
        Column("age", "text", required=False),
        Column("reward", "text", default="standard", choices=("standard", "high")),
        Column("fate", "text", default="harvested", choices=("harvested", "released")),
        Column(
            "source", "text", default="voluntary", choices=("voluntary", "solicited", "planted")
        ),
    ],
    series=Series("", "1960, 1961, 1962", outcomes=OUTCOMES),
    checks=[_timing_faults, _cohort_faults],
)
