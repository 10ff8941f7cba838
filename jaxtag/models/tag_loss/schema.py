"""The double-tag table: returns with one tag and with two by time at liberty, or a row a fish."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from jaxtag.errors import InputError
from jaxtag.models.rows import DAYS_PER_YEAR
from jaxtag.tables.schema import Column, Schema
from jaxtag.tables.table import Fault, Table

MAX_YEARS = 100
DATES = ("release_date", "recapture_date")
NO_TIMES = (
    "has no times at liberty. Add a column 'time' (years) or 'days_at_liberty', or both "
    "'release_date' and 'recapture_date'. Without times, fix shedding at 0."
)


def _faults(table: Table) -> Iterator[Fault]:
    for name in ("time", "days_at_liberty"):
        for row in np.flatnonzero(table[name] < 0) if name in table else ():
            yield Fault(row, name, "is negative, which puts the return before its release")
    for row in np.flatnonzero(table["time"] > MAX_YEARS) if "time" in table else ():
        yield Fault(row, "time", "is too long for years. For days, name the column days_at_liberty")
    if all(name in table for name in DATES):
        released, recaptured = (table[name] for name in DATES)
        for row in np.flatnonzero(recaptured < released):
            yield Fault(row, "recapture_date", f"is before the release on {released[row]}")
    if "tags" in table:
        for row in np.flatnonzero((table["tags"] == 0) | (table["tags"] > 2)):
            yield Fault(row, "tags", "is neither 1 nor 2. Leave it blank for a fish never returned")


SCHEMA = Schema(
    [
        Column(
            "time", required=False, blank=True, synonyms=("years_at_liberty", "time_at_liberty")
        ),
        Column("days_at_liberty", required=False, blank=True, synonyms=("days", "days_at_large")),
        Column("release_date", "date", required=False, synonyms=("tagging_date", "date_released")),
        Column(
            "recapture_date", "date", required=False, blank=True, synonyms=("return_date", "date")
        ),
        Column("one_tag", "count", required=False, synonyms=("single", "one")),
        Column("two_tags", "count", required=False, synonyms=("double", "two", "both_tags")),
        Column(
            "tags", "count", required=False, blank=True, synonyms=("tags_at_recapture", "n_tags")
        ),
    ],
    checks=[_faults],
)


def double_tags(data: Any) -> Table:
    """The checked table in its plain form: `one_tag`, `two_tags` and, if it has times, `time`."""
    from jaxtag.tables.checking import check

    table = check(data, SCHEMA)
    columns = dict(table.columns)
    if not ("one_tag" in table and "two_tags" in table):
        if "tags" not in table:
            raise InputError(
                f"{table.source} needs the columns 'one_tag' and 'two_tags', or a row for each "
                "fish with the column 'tags'."
            )
        tags = columns.pop("tags")
        columns |= {"one_tag": 2 - tags, "two_tags": tags - 1}
    if "time" not in table and "days_at_liberty" in table:
        columns["time"] = table["days_at_liberty"] / DAYS_PER_YEAR
    elif "time" not in table and all(name in table for name in DATES):
        days = (table["recapture_date"] - table["release_date"]) / np.timedelta64(1, "D")
        columns["time"] = days / DAYS_PER_YEAR
    table = replace(table, columns=columns)
    for name, what in (("one_tag", "have no count of tags"), ("time", "have no time at liberty")):
        if name in table and (blank := np.isnan(table[name])).any():
            if blank.all():
                raise InputError(f"All the rows of {table.source} {what}.")
            note = f"{blank.sum():,} of {len(table):,} rows of {table.source} {what}: left out."
            table = replace(table.take(~blank), notes=(*table.notes, note))
    return table
