"""Lay the rows of a recovery table out as stratum by cohort by outcome by year."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from jaxtag.engine.problem import Counts, Floats, Ints, Mask
from jaxtag.errors import InputError
from jaxtag.models.recoveries.schema import OUTCOMES, cohort_columns
from jaxtag.tables.table import Table, combine
from jaxtag.tables.values.vocabulary import age_class

MAX_CELLS = 5_000_000
DECLARED = ("release_year", "group", "age", "reward")


def age_column(rows: Table) -> str | None:
    """The column of ages. `group` serves if its labels are young and adult, or as in age3."""
    if "age" in rows or "group" not in rows:
        return "age" if "age" in rows else None
    words = {label.lower() for label in rows["group"]}
    numbered = all(re.fullmatch(r"age ?\d{1,3}", word) for word in words)
    return "group" if numbered or None not in map(age_class, words) else None


@dataclass(frozen=True, eq=False)
class Cohorts:
    """One data set. A stratum is a group, an age at release, a reward and any further labels."""

    rows: Table
    years: Ints
    strata: dict[str, NDArray[Any]]
    outcomes: tuple[tuple[str, str], ...]  # (fate, source)
    row_of: Ints  # stratum by cohort by outcome, with -1 for none
    returns: Floats
    covariates: Sequence[str]  # the user's columns that a structure names
    variables: Sequence[str]  # every name that a structure uses

    @cached_property
    def first_row(self) -> Ints:
        """A row of the table for each stratum and cohort, or -1 if it has none."""
        return np.asarray(self.row_of.max(axis=2))

    @cached_property
    def released(self) -> Floats:
        return np.where(self.first_row >= 0, self.rows["released"][self.first_row], 0.0)

    @cached_property
    def since_release(self) -> Ints:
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
        """Whether a year that is unobserved for one cohort is so for all of its stratum's."""
        seen = ~np.isnan(self.returns)
        live = ((self.released > 0)[..., None] & (self.since_release >= 0))[:, :, None]
        return bool((seen == live & seen.any(axis=1, keepdims=True)).all())

    @property
    def note(self) -> str:
        live = (self.row_of >= 0)[..., None] & (self.since_release >= 0)[:, :, None]
        blank = int((live & np.isnan(self.returns))[self.released > 0].sum())
        cells = "1 blank cell counts" if blank == 1 else f"{blank} blank cells count"
        notes = [f"{cells} as unobserved, not as 0."] if blank else []
        by_age = [age_column(self.rows)] if {"age", "Age"} & set(self.variables) else []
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
