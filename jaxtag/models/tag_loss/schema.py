"""The double-tag table: returns with one tag and with two by time at liberty, or a row a fish.

Where a fish's two tags are unlike, `first_only` and `second_only` take the place of `one_tag`.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from jaxtag.errors import InputError
from jaxtag.models.rows import DAYS_PER_YEAR
from jaxtag.tables.schema import Column, Schema
from jaxtag.tables.table import Fault, Table

MAX_YEARS = 100
DATES = ("release_date", "recapture_date")
#: The returns that had kept only one of two unlike tags, and the columns that name those tags.
KEPT = ("first_only", "second_only")
TYPES = ("first_tag_type", "second_tag_type")
COUNTS = ("one_tag", *KEPT, "two_tags")
NO_TIMES = (
    "has no times at liberty. Add a column 'time' (years), 'months_at_liberty' or "
    "'days_at_liberty', or both 'release_date' and 'recapture_date'. Without times, fix "
    "shedding at 0."
)


def _has_counts(table: Table) -> bool:
    return "two_tags" in table and any(name in table for name in ("one_tag", *KEPT))


def _kept_faults(table: Table) -> Iterator[Fault]:
    first, second = (table[name] for name in KEPT)
    for name, other in (KEPT, KEPT[::-1]):
        for row in np.flatnonzero(np.isnan(table[name]) & ~np.isnan(table[other])):
            yield Fault(row, name, f"is not allowed beside a count of {other}. Write 0 for none")
    if "one_tag" in table or "tags" in table:
        name = "one_tag" if "one_tag" in table else "tags"
        stated = table["one_tag"] if name == "one_tag" else 2 - table["tags"]
        for row in np.flatnonzero(np.abs(stated - first - second) > 0):
            total = first[row] + second[row]
            yield Fault(row, name, f"disagrees with first_only + second_only, which is {total:.0f}")


def _faults(table: Table) -> Iterator[Fault]:
    for name in ("time", "days_at_liberty", "months_at_liberty"):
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
    if all(name in table for name in KEPT):
        yield from _kept_faults(table)
    if _has_counts(table):
        given = [name for name in ("one_tag", *KEPT) if name in table]
        for row in np.flatnonzero(np.isnan([table[name] for name in given]).all(axis=0)):
            yield Fault(row, given[0], "is not allowed here: fill it in")


SCHEMA = Schema(
    [
        Column(
            "time", required=False, blank=True, synonyms=("years_at_liberty", "time_at_liberty")
        ),
        Column("days_at_liberty", required=False, blank=True, synonyms=("days", "days_at_large")),
        Column(
            "months_at_liberty",
            required=False,
            blank=True,
            synonyms=("months", "months_at_large", "time_months"),
        ),
        Column("release_date", "date", required=False, synonyms=("tagging_date", "date_released")),
        Column(
            "recapture_date", "date", required=False, blank=True, synonyms=("return_date", "date")
        ),
        Column("one_tag", "count", required=False, blank=True, synonyms=("single", "one")),
        Column("two_tags", "count", required=False, synonyms=("double", "two", "both_tags")),
        Column(
            "tags", "count", required=False, blank=True, synonyms=("tags_at_recapture", "n_tags")
        ),
        *(Column(name, "count", required=False, blank=True) for name in KEPT),
        *(Column(name, "text", required=False, blank=True) for name in TYPES),
    ],
    checks=[_faults],
)
#: What a model with one type of tag reads.
LIKE_TAG_COLUMNS = tuple(c.name for c in SCHEMA.columns if c.name not in (*KEPT, *TYPES))


def _plain_counts(table: Table) -> dict[str, NDArray[Any]]:
    """The table's columns, with each returned fish in just one of COUNTS."""
    columns = dict(table.columns)
    if (KEPT[0] in table) != (KEPT[1] in table):
        raise InputError(
            f"{table.source} needs both 'first_only' and 'second_only'. If one of the two is a "
            "permanent mark, count the fish that had only the mark as 'one_tag', and give "
            "`permanent`."
        )
    if not _has_counts(table):
        if "tags" not in table:
            raise InputError(
                f"{table.source} needs the columns 'one_tag' and 'two_tags', or a row for each "
                "fish with the column 'tags'."
            )
        tags = columns.pop("tags")
        columns |= {"one_tag": 2 - tags, "two_tags": tags - 1}
    if KEPT[0] in table and "one_tag" in columns:
        columns["one_tag"] = np.where(np.isnan(table[KEPT[0]]), columns["one_tag"], np.nan)
    return columns


def double_tags(data: Any) -> Table:
    """The checked table in its plain form: counts of fish and, if it has times, `time`."""
    from jaxtag.tables.checking import check

    table = check(data, SCHEMA)
    columns = _plain_counts(table)
    if "time" not in table and "days_at_liberty" in table:
        columns["time"] = table["days_at_liberty"] / DAYS_PER_YEAR
    elif (
        "time" not in table and "months_at_liberty" in table and not all(n in table for n in DATES)
    ):
        columns["time"] = table["months_at_liberty"] / 12
    elif "time" not in table and all(name in table for name in DATES):
        days = (table["recapture_date"] - table["release_date"]) / np.timedelta64(1, "D")
        columns["time"] = days / DAYS_PER_YEAR
    table = replace(table, columns=columns)
    for name, what in (("two_tags", "have no count of tags"), ("time", "have no time at liberty")):
        if name in table and (blank := np.isnan(table[name])).any():
            if blank.all():
                raise InputError(f"All the rows of {table.source} {what}.")
            note = f"{blank.sum():,} of {len(table):,} rows of {table.source} {what}: left out."
            table = replace(table.take(~blank), notes=(*table.notes, note))
    return table
