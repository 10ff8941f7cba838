"""The single-release table: a row for each experiment and tag type."""

from collections.abc import Collection, Iterator
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from jaxtag.models.options import MAX_RATE
from jaxtag.tables.schema import Column, Schema, Series
from jaxtag.tables.table import Fault, Table


def release_years(table: Table) -> NDArray[np.int64]:
    return table["date"].astype("datetime64[Y]").astype(np.int64) + 1970


def about_gaps(table: Table, first: int) -> Iterator[str]:
    """Years from `first` on that count as unobserved, where the user may not have meant that."""
    if min(table.series) == 1 and first == 0:
        yield (
            f"{table.source} has no column y0, so the year of tagging counts as unobserved. If y1 "
            "holds that year, number the columns from y0."
        )
    blank = np.isnan(table.wide()[:, np.array(list(table.series)) >= first])
    counted_later = np.logical_or.accumulate(~blank[:, ::-1], axis=1)[:, ::-1]
    if gaps := (blank & counted_later).sum():
        yield f"{table.source}: {gaps:,} blank(s) before a later count are unobserved, not 0."


def _faults(table: Table) -> Iterator[Fault]:
    returned = np.nansum(table.wide(), axis=1)
    for row in np.flatnonzero(returned > table["released"]):
        yield Fault(row, "released", f"is fewer than the row's {returned[row]:.0f} returns")
    if "last_year" in table:
        early = (table["last_year"] < release_years(table)) & (table["last_year"] > 0)
        for row in np.flatnonzero(early & ~np.isnat(table["date"])):
            yield Fault(row, "last_year", f"is before the release on {table['date'][row]}")
    if "before" in table and "after" in table:
        dated = table["before"] + table["after"]
        for row in np.flatnonzero(dated > table["released"]):
            yield Fault(row, "released", f"is fewer than before + after, {dated[row]:.0f} returns")


SCHEMA = Schema(
    [
        Column("experiment", "text"),
        Column("date", "date"),
        Column("tag", "text", required=False),
        Column("shedding", default=0.0, low=0, high=MAX_RATE),
        Column("relative_theta", default=1.0, low=1e-6, high=1e6),
        Column("last_year", "year", required=False, low=1),
        Column("released", "count"),
        Column("before", "count", required=False),
        Column("after", "count", required=False),
        Column("a", required=False, low=0, high=1),
    ],
    series=Series("y", "y0, y1, y2"),
    checks=[_faults],
)


def schema_without(estimated: Collection[str]) -> Schema:
    """The schema for a fit that estimates these columns, which may then have blanks."""
    columns = [replace(c, blank=True) if c.name in estimated else c for c in SCHEMA.columns]
    return replace(SCHEMA, columns=columns)
