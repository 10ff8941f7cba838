"""Lay the rows of a recovery table out as stratum by cohort by outcome by year."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from jaxtag.engine.problem import Counts, Derived, Parameter, Scale
from jaxtag.errors import InputError
from jaxtag.models.recoveries.schema import OUTCOMES, cohort_columns
from jaxtag.models.structure import Grid, Variable
from jaxtag.tables.schema import Fault
from jaxtag.tables.table import Table, combine

MAX_CELLS = 5_000_000
DECLARED = ("release_year", "group", "age", "reward")
AGE_CLASSES = {"young": 0, "juvenile": 0, "adult": 1}

Mask = NDArray[np.bool_]


def _age_column(rows: Table) -> str | None:
    """`group` serves if its labels can only be ages: young and adult, or age3 and age4."""
    if "age" in rows or "group" not in rows:
        return "age" if "age" in rows else None
    words = {label.lower() for label in rows["group"]}
    numbered = all(re.fullmatch(r"age ?\d{1,3}", word) for word in words)
    return "group" if numbered or words <= set(AGE_CLASSES) else None


def _ages(rows: Table, column: str) -> tuple[NDArray[np.int64], bool]:
    """Ages at release, and whether they are the two classes young and adult."""
    words = [str(age).lower() for age in rows[column]]
    if all(word in AGE_CLASSES for word in words):
        return np.array([AGE_CLASSES[word] for word in words]), True
    digits = [word.removeprefix("age").strip() for word in words]
    reason = "is not an age: write whole numbers in every row, or young and adult in every row"
    unread = (row for row, word in enumerate(digits) if not word.isdecimal() or len(word) > 3)
    rows.refuse(Fault(row, column, reason) for row in unread)
    return np.array([int(word) for word in digits]), False


@dataclass(frozen=True, eq=False)
class Cohorts:
    """One data set. A stratum is a group, an age at release, a reward and any further labels."""

    rows: Table
    years: NDArray[np.int64]
    strata: dict[str, NDArray[Any]]
    outcomes: tuple[tuple[str, str], ...]  # (fate, source)
    row_of: NDArray[np.int64]  # stratum by cohort by outcome, with -1 for none
    returns: NDArray[np.float64]
    covariates: Sequence[str]  # the user's columns that a structure names
    variables: Sequence[str]  # every name that a structure uses

    @cached_property
    def first_row(self) -> NDArray[np.int64]:
        return np.asarray(self.row_of.max(axis=2))

    @cached_property
    def released(self) -> NDArray[np.float64]:
        return np.where(self.first_row >= 0, self.rows["released"][self.first_row], 0.0)

    @cached_property
    def since_release(self) -> NDArray[np.int64]:
        return (np.arange(len(self.years)) - np.arange(self.returns.shape[1])[:, None])[None]

    @cached_property
    def watched(self) -> Mask:
        """The cells with an observed count, whatever its outcome."""
        return np.asarray(~np.isnan(self.returns).all(axis=2))

    @cached_property
    def at_liberty(self) -> Mask:
        """The cells whose rates bear on an observed count, in that year or a later one."""
        still = np.logical_or.accumulate(self.watched[..., ::-1], axis=2)[..., ::-1]
        return np.asarray(still & (self.since_release >= 0))

    @cached_property
    def outlived(self) -> Mask:
        """The cells whose survival bears on a later count."""
        return self.at_liberty & np.pad(self.at_liberty[..., 1:], ((0, 0), (0, 0), (0, 1)))

    @property
    def gaps_are_whole_years(self) -> bool:
        seen = ~np.isnan(self.returns)
        live = ((self.released > 0)[..., None] & (self.since_release >= 0))[:, :, None]
        return bool((seen == live & seen.any(axis=1, keepdims=True)).all())

    @property
    def note(self) -> str:
        live = (self.row_of >= 0)[..., None] & (self.since_release >= 0)[:, :, None]
        blank = int((live & np.isnan(self.returns))[self.released > 0].sum())
        cells = "1 blank cell counts" if blank == 1 else f"{blank} blank cells count"
        notes = [f"{cells} as unobserved, not as 0."] * bool(blank)
        by_age = [_age_column(self.rows)] if {"age", "Age"} & set(self.variables) else []
        apart = {"reward", *self.variables, *by_age}
        if pooled := [n for n, v in self.strata.items() if n not in apart and len(set(v)) > 1]:
            notes.append(
                f"Rows that differ in {', '.join(pooled)} share their rates. A formula or `by` "
                "tells them apart."
            )
        return " ".join(notes)

    def counts(self) -> Counts:
        keys = {n: v[:, None, None, None] for n, v in self.strata.items() if n in self.rows}
        keys = {("release_age" if n == "age" else n): labels for n, labels in keys.items()}
        for position, name in enumerate(OUTCOMES):
            if name in self.rows:
                keys[name] = np.array([pair[position] for pair in self.outcomes], object)[:, None]
        keys |= {"cohort": self.years[: self.returns.shape[1], None, None], "year": self.years}
        columns = np.array([self.rows.series.get(year, "") for year in self.years])
        rows = self.rows.rows[self.row_of][..., None]
        return Counts(self.returns, keys=keys, rows=rows, columns=columns)

    def grid(self, max_age: int | None, by_year: Table | None) -> Grid:
        """Everything that a structure may name."""
        variables = {
            name: Variable(labels[:, None, None], labels.dtype == object)
            for name, labels in self.strata.items()
            if name != "age"
        }
        for name in (name for name in self.covariates if name not in self.strata):
            variables[name] = Variable(self.rows[name][self.first_row][..., None], False)
        since = np.maximum(self.since_release, 0)
        if column := _age_column(self.rows):
            ages, classes = _ages(self.rows, column)
            now = ages[self.first_row.max(axis=1)][:, None, None] + since
            now = np.minimum(now, 1 if classes else now.max() if max_age is None else max_age)
            labels = np.array(["young", "adult"], dtype=object)[now] if classes else now
            variables |= {"age": Variable(labels), "Age": Variable(now, False, "age")}
        years, cohorts = self.years[None, None], self.years[None, : since.shape[1], None]
        variables |= {
            "cohort": Variable(cohorts),
            "Cohort": Variable(cohorts - self.years[0], False, "cohort"),
            "since_release": Variable(since),
            "Since_release": Variable(since, False, "since_release"),
            "newly_tagged": Variable(np.where(since == 0, "yes", "no").astype(object)),
            "year": Variable(years),
            "Year": Variable(years - self.years[0], False, "year"),
        }
        if by_year is not None:
            variables = variables | dict(self._yearly(by_year, variables))
        return Grid(variables, listed=[list(self.rows.series)])

    def _yearly(self, table: Table, taken: dict[str, Variable]) -> Iterator[tuple[str, Variable]]:
        row_of = {year: row for row, year in enumerate(table["year"])}
        rows = np.array([row_of.get(year, -1) for year in self.years])
        for name in (name for name in table.columns if name not in taken):
            is_text = table[name].dtype == object
            values = np.where(rows >= 0, table[name][rows], "" if is_text else np.nan)
            yield name, Variable(values[None, None], is_text, "year")


def by_cohort(grid: Grid) -> Grid:
    """The grid of something that is settled at release: there, `year` is the year of release."""
    variables = {name: v._replace(values=v.values[..., :1]) for name, v in grid.variables.items()}
    cohorts = grid.variables["cohort"].values.shape[1]
    for name, variable in grid.variables.items():
        if (variable.key or name) == "year":
            variables[name] = variable._replace(values=variable.values[0, 0, :cohorts, None][None])
    for name in ("since_release", "Since_release", "newly_tagged"):
        del variables[name]
    return replace(grid, variables=variables)


def derived_over(
    name: str,
    scale: Scale,
    grid: Grid,
    used: Mask,
    parts: Sequence[Parameter],
    yearly: bool = False,
) -> Derived:
    """A value that varies wherever one of its parts does."""
    names = [key for part in parts for key in part.keys if key in grid.variables]
    keys = grid.keys_for([*names, *["year"] * yearly])
    labels = {key: grid.variables[key].values for key in keys}
    shapes = [extent(part) for part in parts]
    shape = np.broadcast_shapes((1, 1, 1), *shapes, *(label.shape for label in labels.values()))
    where = np.zeros(shape, dtype=bool)
    where.flat[grid.distinct(keys, used, shape)[0]] = True
    return Derived(name, scale=scale, keys=labels, where=where)


def extent(parameter: Parameter) -> tuple[int, ...]:
    """Its sizes along stratum, cohort and year."""
    index = parameter.index
    return index.shape if index is not None and index.ndim == 3 else (1, 1, 1)


def varies_by_cohort(parameters: Sequence[Parameter]) -> bool:
    return any(extent(parameter)[1] > 1 for parameter in parameters)


def _stratum_columns(rows: Table, covariates: Sequence[str]) -> list[str]:
    """The declared columns, text covariates, and any others that are needed to tell rows apart."""

    def cohorts(names: Sequence[str]) -> int:
        return len(combine([rows[n] for n in ("release_year", *OUTCOMES, *names)], len(rows))[0])

    names = [name for name in ("group", "age") if name in rows]
    names += ["reward", *(name for name in covariates if rows[name].dtype == object)]
    others = [name for name in cohort_columns(rows) if name not in (*DECLARED, *names)]
    for name in sorted(others, key=lambda name: (rows[name].dtype != object, name)):
        if cohorts([*names, name]) > cohorts(names):
            names.append(name)
    return names


def arrange(rows: Table, variables: Sequence[str], last_year: int | None = None) -> Cohorts:
    """`variables` are the names that the model's structures use."""
    covariates = [n for n in cohort_columns(rows) if n in variables and n not in DECLARED]
    names = _stratum_columns(rows, covariates)
    firsts, stratum = combine([rows[name] for name in names], len(rows))
    outcome_rows, outcome = combine([rows[name] for name in OUTCOMES], len(rows))

    series, wide = np.array(list(rows.series)), rows.wide()
    wide[(series < rows["release_year"][:, None]) | (rows["released"] == 0)[:, None]] = np.nan
    first, last_release = rows["release_year"].min(), rows["release_year"].max()
    last = max(series[~np.isnan(wide).all(axis=0)].max(initial=first), last_release)
    years = np.arange(first, min(last, last_year or last) + 1)
    shape = (len(firsts), last_release - first + 1, len(outcome_rows), len(years))
    if np.prod(shape) > MAX_CELLS:
        raise InputError(f"One fit would have over {MAX_CELLS:,} cells: split the table with `by`.")

    place = (stratum, rows["release_year"] - first, outcome)
    row_of, returns = np.full(shape[:3], -1), np.full(shape, np.nan)
    row_of[place] = np.arange(len(rows))
    kept = (series >= first) & (series <= years[-1])
    returns[(*(axis[:, None] for axis in place), series[kept] - first)] = wide[:, kept]
    outcomes = tuple((rows["fate"][row], rows["source"][row]) for row in outcome_rows)
    strata = {name: rows[name][firsts] for name in names}
    return Cohorts(rows, years, strata, outcomes, row_of, returns, covariates, variables)
