"""A recovery table with a row for each cohort and year, turned into one with a row a cohort.

A year with no row counts as 0 returns, with a note. But if the table writes out zeros elsewhere, a
missing row may mean an unobserved year, and that is an error.
"""

from collections.abc import Collection, Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from jaxtag.errors import InputError
from jaxtag.tables.matching import match_headers
from jaxtag.tables.schema import Column, Schema
from jaxtag.tables.sources import refuse_size
from jaxtag.tables.table import Fault, Table, combine

YEAR = Column(
    "year",
    "count",
    blank=True,
    high=9999,
    synonyms=(
        "recovery_year", "recapture_year", "return_year", "year_recovered", "year_recaptured",
        "year_returned", "year_of_recovery", "year_of_recapture", "rec_year",
    ),
)  # fmt: skip
RETURNS = Column("returns", "count", blank=True)


def long_schema(schema: Schema, headers: Sequence[str]) -> Schema | None:
    """The schema of the long form, if `schema` has one and the headers are of that form."""
    if schema.series is None or schema.series.start not in (c.name for c in schema.columns):
        return None
    if match_headers(headers, schema, "").series:
        return None
    long = Schema([YEAR, *schema.columns, RETURNS])
    return long if RETURNS.name in match_headers(headers, long, "").names.values() else None


def _cohort_keys(table: Table, declared: Sequence[str]) -> list[str]:
    """The declared labels, and those of the user's that are needed to tell rows apart."""

    def distinct(names: Sequence[str]) -> int:
        return len(combine([table[name] for name in names], len(table))[0])

    keys = list(declared)
    own = [name for name in table.columns if name not in (*keys, "year", "returns", "released")]
    for name in sorted(own, key=lambda name: distinct([name])):
        cell = [*keys, "year"]
        if distinct([name]) < len(table) and distinct([*cell, name]) > distinct(cell):
            keys.append(name)
    return keys


def _uneven_outcomes(
    cohorts: Table, keys: Sequence[str], outcomes: Sequence[str]
) -> tuple[str, ...]:
    """A note if some cohorts lack an outcome, such as a fate, that others have.

    An outcome with no returns may have no rows, and then looks the same as one never recorded.
    """
    same_fish = [cohorts[name] for name in keys if name not in outcomes]
    firsts, release = combine(same_fish, len(cohorts))
    if (seen := np.bincount(release)).min() == seen.max():
        return ()
    return (
        f"{cohorts.source}: the cohort of row {cohorts.lines[firsts[np.argmin(seen)]]} lacks "
        f"a {' or '.join(outcomes)} that others have, which counts as unobserved. If it had no "
        "such returns, add a row with 0.",
    )


def widen(
    table: Table, schema: Schema, named: Collection[str]
) -> tuple[Table, NDArray[np.int64], list[Fault]]:
    """The wide table, the first long row of each of its rows, and the faults of the long rows.

    A column of the user's that differs within a cohort is left out, unless it is in `named`.
    """
    assert schema.series is not None
    start, year, returns = table[schema.series.start], table["year"], table["returns"]
    labels = [c.name for c in schema.columns if c.kind != "count" and c.name in table.columns]
    keys = _cohort_keys(table, labels)
    firsts, cohort = combine([table[name] for name in keys], len(table))
    dated = ~np.isnan(year)
    faults = [f for f in table.repeats(["year", *keys], "cohort and year") if dated[f.row]]
    notes, by_row = table.notes, ["year", "returns"]
    for name in [name for name in table.columns if name not in (*keys, *by_row)]:
        differing = list(table.disagreements(keys, name, "cohort"))
        if name in (*named, *(column.name for column in schema.columns)):
            faults += differing
        elif differing:
            by_row.append(name)
    for row in np.flatnonzero((returns > 0) & ~dated):
        faults.append(Fault(row, "year", "is not allowed in a row that has returns: fill it in"))
    for row in np.flatnonzero((returns > 0) & (year < start)):
        faults.append(Fault(row, "year", f"is a return before the release in {start[row]}"))

    last = int(np.nanmax([*year, *start]))
    years = np.arange(start[start > 0].min(initial=last), last + 1)
    refuse_size(table.source, len(firsts), len(years))
    live = years >= start[firsts, None]
    wide, absent = np.where(live, 0.0, np.nan), live.copy()
    placed = dated & (year >= np.maximum(start, years[0]))
    place = (cohort[placed], (year[placed] - years[0]).astype(np.int64))
    wide[place], absent[place] = returns[placed], False

    if absent.any() and not faults:
        row, column = np.argwhere(absent)[0]
        where = f"the cohort of row {table.lines[firsts[row]]} in {years[column]}"
        # A table that writes some zeros out has not left these rows out for being 0.
        if ((wide == 0) & ~absent & (np.nansum(wide, axis=1) > 0)[:, None]).any():
            raise InputError(
                f"{table.source} has no row for {where} ({absent.sum():,} such in all), though it "
                "lists other years with 0 returns. Add each row, with 0, or with a blank if the "
                "year was not observed."
            )
        notes += (
            f"{table.source}: years with no row count as 0 returns, up to {last}. There are "
            f"{absent.sum():,}, such as {where}.",
        )
    cohorts = table.take(firsts)
    notes += _uneven_outcomes(cohorts, keys, schema.series.outcomes)
    series = {int(number): f"{schema.series.prefix}{number}" for number in years}
    columns = {n: values for n, values in cohorts.columns.items() if n not in by_row}
    columns |= dict(zip(series.values(), wide.T, strict=True))
    rows = np.arange(len(firsts))
    uses = table.uses | dict.fromkeys(by_row[2:], "")
    wide_table = replace(cohorts, columns=columns, rows=rows, series=series, notes=notes, uses=uses)
    return wide_table, firsts, faults
