"""Abundance from a table of harvests: Lincoln's estimate.

Tagged animals are taken at the same rate u as the rest, so the year began with N = harvest / u.
In Brownie's model u = f / reporting, with the reporting rate from the harvest table. Fleets'
harvests are added up, and so are their u. The table does not enter the likelihood. Its standard
errors are independent of the tags, and add to N's as squared coefficients of variation.
"""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from jaxtag.engine.problem import Arrays, Counts, Derived, Mask
from jaxtag.errors import InputError, abridged
from jaxtag.models.grid import Grid
from jaxtag.models.options import LEAST
from jaxtag.models.recoveries.cohorts import Cohorts, age_column
from jaxtag.models.recoveries.schema import cohort_columns
from jaxtag.models.second_tables import fleet_column
from jaxtag.tables.schema import Column, Schema
from jaxtag.tables.table import Fault, Table, as_labels, combine
from jaxtag.tables.values.vocabulary import age_class

HARVEST = Schema(
    [
        Column("year", "year"),
        Column("group", "text", required=False),
        Column("age", "text", required=False),
        Column("harvest", low=0, synonyms=("catch", "landings", "kill", "total_harvest")),
        Column("harvest_se", required=False, low=0, synonyms=("se", "se_harvest", "catch_se")),
    ]
)
#: Brownie's f includes the reporting rate, which must therefore come with the harvest.
WITH_REPORTING = Schema(
    [
        *HARVEST.columns,
        Column("reporting", low=LEAST, high=1, synonyms=("reporting_rate",)),
        Column("reporting_se", required=False, low=0, high=1, synonyms=("se_reporting",)),
    ]
)
#: The table's estimates, and their names in the equations.
MEASURED = {"harvest": "harvest", "reporting": "harvest_reporting"}


class Rate(NamedTuple):
    """Where the rate that turns a harvest into N is known."""

    name: str  # for messages
    keys: Sequence[str]  # what it varies by, beside the fleets
    shape: tuple[int, ...]  # as stratum by cohort by year
    known: Mask
    #: For keys that the harvest table may lack, the cells that then serve.
    usual: Mapping[str, Mask]


class Abundance(NamedTuple):
    """What a harvest table adds to a problem."""

    derived: list[Derived]
    counts: dict[str, Counts]
    data: Arrays


NO_ABUNDANCE = Abundance([], {}, {})


def _spelt(values: NDArray[Any]) -> NDArray[np.str_]:
    """Labels as text, in which 3 and 3.0 agree."""
    return np.array([f"{v:.15g}" if isinstance(v, float) else str(v) for v in values.tolist()])


def label_columns(harvest: Table, cohorts: Cohorts, grid: Grid) -> dict[str, str]:
    """The harvest table's columns that say whose harvest a row is, by their names in the model."""
    from jaxtag.tables.values.headers import find

    declared = {column.name for column in WITH_REPORTING.columns} - {"group", "age"}
    free = [name for name in harvest.columns if name not in declared]
    ours = [name for name, variable in grid.variables.items() if variable.key is None]
    ours += [name for name in cohort_columns(cohorts.rows) if name in cohorts.rows]
    found = {name: own[0] for name in ours if len(own := find(name, free)) == 1}
    if cohorts.fleet_column and (
        theirs := fleet_column(harvest, cohorts.rows, cohorts.fleet_column)
    ):
        found[cohorts.fleet_column] = theirs
    if age_column(cohorts.rows) == "group" and ("group" in found) != ("age" in found):
        found = {"age": found.get("age", "group"), "group": found.get("group", "age")} | found
    # Classes that the tags do not record still get an N each, from the rate that all share.
    return {name: name for name in ("group", "age") if name in free} | found


def _ages(labels: NDArray[Any], grid: Grid) -> NDArray[np.str_]:
    """The harvest's ages as the model's, in which the oldest may stand for all older ones."""
    own = grid.variables["age"].values
    if own.dtype == object:
        names = {0: "young", 1: "adult", None: ""}
        return np.array([names[age_class(word)] for word in _spelt(labels)])
    digits = [word.lower().removeprefix("age").strip(" +") for word in _spelt(labels)]
    return np.array([str(min(int(word), own.max())) if word.isdecimal() else "" for word in digits])


def _strangers(
    harvest: Table, columns: Mapping[str, str], cohorts: Cohorts, rate: str
) -> Iterator[Fault]:
    """Rows of years, groups or fleets of which the tags say nothing."""
    first, last = cohorts.years[[0, -1]]
    for row in np.flatnonzero(~np.isin(harvest["year"], cohorts.years)):
        reason = f"has no {rate}, as the returns run from {first} to {last}. Remove the row"
        yield Fault(row, "year", reason)
    for name, column in columns.items():
        if name in cohorts.rows and name != age_column(cohorts.rows):
            known = _spelt(cohorts.rows[name])
            listed = abridged(np.unique(known).tolist(), 6)
            reason = f"is not a {name} of {cohorts.rows.source}: {listed}"
            for row in np.flatnonzero(~np.isin(_spelt(harvest[column]), known)):
                yield Fault(row, column, reason)


def _cells(harvest: Table, columns: Mapping[str, str], grid: Grid, rate: Rate) -> Mask:
    """For each row, a cell in which the rate is that row's."""
    known = rate.known
    for key in (key for key in rate.keys if key != "year" and key not in columns):
        known = known & rate.usual.get(key, True)
        if len(grid.distinct([key], known, rate.shape)[0]) > 1:
            raise InputError(
                f"{rate.name} differs by {key}, so N does too. Give {harvest.source} a column "
                f"{key!r}, or leave it out of the model's structures."
            )
    cells = grid.distinct(rate.keys, known, rate.shape)[0]
    matches = np.full((len(harvest), len(cells)), known.any())
    named = {key: columns.get(key, key) for key in rate.keys if key in columns or key == "year"}
    for key, column in named.items():
        wanted = _ages(harvest[column], grid) if key == "age" else _spelt(harvest[column])
        matches &= wanted[:, None] == _spelt(grid.at(key, rate.shape, cells))
    others = " and ".join(key for key in rate.keys if key != "year")
    reason = (
        f"has no {rate.name}{f' for that {others}' if others else ''}: the tags do not estimate "
        "it there. Remove the row, or let that year share its rates with others"
    )
    harvest.refuse(Fault(row, "year", reason) for row in np.flatnonzero(~matches.any(axis=1)))
    at = np.zeros((len(harvest), np.prod(rate.shape)), dtype=bool)
    at[np.arange(len(harvest)), cells[matches.argmax(axis=1)]] = True
    return at.reshape(len(harvest), *rate.shape)


def _measurements(harvest: Table, names: Sequence[str]) -> tuple[dict[str, Counts], Arrays]:
    """The table's values: as known data, or as a block of measurements if they have errors."""
    counts, data = {}, {}
    for column in names:
        name, value = MEASURED[column], harvest[column]
        se = harvest[f"{column}_se"] if f"{column}_se" in harvest else np.zeros(len(harvest))
        reason = f"cannot be the error of a {column} of 0"
        harvest.refuse(Fault(r, f"{column}_se", reason) for r in np.flatnonzero(se * (value == 0)))
        if not se.any():
            data[name] = value
            continue
        counts[name] = Counts(value, rows=harvest.rows, columns=column, table="harvest")
        data[f"{name}_cv"] = se / np.where(value > 0, value, 1.0)
        # A reporting rate that several rows repeat is one estimate, with one error.
        repeated = combine([value, se], len(harvest))[1]
        data[f"{name}_source"] = repeated if column == "reporting" else np.arange(len(harvest))
    return counts, data


def abundance_of(
    harvest: Table, cohorts: Cohorts, grid: Grid, rate: Rate, measured: Sequence[str]
) -> Abundance:
    """`measured` names the table's columns whose product is divided by the rate."""
    if not len(harvest):
        return NO_ABUNDANCE
    columns = label_columns(harvest, cohorts, grid)
    labels = [column for column in harvest.columns if column in columns.values()]
    what = " and ".join(["year", *labels])
    repeats = harvest.repeats(["year", *labels], what)
    harvest.refuse(
        [
            *_strangers(harvest, columns, cohorts, rate.name),
            *(fault._replace(reason=f"{fault.reason}. Add them up") for fault in repeats),
        ]
    )
    at = _cells(harvest, columns, grid, rate)
    fleets = np.ones((len(harvest), len(cohorts.fleets)), dtype=bool)
    if of_fleets := columns.get(cohorts.fleet_column or ""):
        fleets = _spelt(harvest[of_fleets])[:, None] == _spelt(cohorts.fleets)
        reason = "has no F, as no tag came back from its harvest"
        unfished = np.flatnonzero(~(fleets & cohorts.fleets_with("harvested")).any(axis=1))
        harvest.refuse(Fault(row, of_fleets, reason) for row in unfished)

    keys = {name: harvest[name] for name in (*labels, "year") if name != of_fleets}
    if "age" in keys and all(age.isdecimal() for age in keys["age"]):
        keys["age"] = keys["age"].astype(np.int64)
    firsts, total = combine(list(keys.values()), len(harvest))
    counts, data = _measurements(harvest, measured)
    data["harvest_at"] = fleets[:, :, None, None, None] & at[:, None]
    data["harvest_total"] = np.arange(len(firsts))[:, None] == total
    N = Derived("N", keys={name: as_labels(values[firsts]) for name, values in keys.items()})
    return Abundance([N], counts, data)
