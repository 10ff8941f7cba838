"""Lay the rows of a recovery table out as stratum by cohort by outcome by year."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from jaxtag.engine.problem import Counts, Floats, Ints, Mask
from jaxtag.errors import InputError
from jaxtag.models.recoveries.columns import EITHER, numbers_in, tags_carried, tags_returned
from jaxtag.models.recoveries.schema import OUTCOMES, cohort_columns
from jaxtag.models.rows import release_faults
from jaxtag.tables.table import Fault, Table, as_labels, combine, factorise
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


class Outcome(NamedTuple):
    """One of the ways in which a tagged fish can come back."""

    fleet: int  # its position among the fleets
    fate: str
    source: str
    tags_returned: int  # 1, 2 or EITHER


@dataclass(frozen=True, eq=False)
class Cohorts:
    """One data set. A stratum is a group, an age at release, a reward and any further labels."""

    rows: Table
    years: Ints
    strata: dict[str, NDArray[Any]]
    fleet_column: str | None
    fleets: NDArray[Any]  # their labels. Without that column there is one fleet.
    outcomes: tuple[Outcome, ...]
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
    def release_time(self) -> Floats:
        """The share of the year that had gone at each release, by stratum and cohort."""
        time = numbers_in(self.rows, "release_time")
        return np.where(self.first_row >= 0, 0.0 if time is None else time[self.first_row], 0.0)

    @cached_property
    def double_tagged(self) -> Mask:
        """The strata whose fish carried two tags."""
        return np.asarray(tags_carried(self.rows)[self.first_row.max(axis=1)] == 2)

    @property
    def counts_tags(self) -> bool:
        """Whether any double-tagged fish are told apart by the tags that they came back with."""
        split = [outcome.tags_returned != EITHER for outcome in self.outcomes]
        return bool((self.row_of[self.double_tagged][..., split] >= 0).any())

    @property
    def counts_some_tags(self) -> bool:
        """Whether a release has returns whose tags were counted, and others whose tags were not."""
        is_either = np.array([outcome.tags_returned == EITHER for outcome in self.outcomes])
        has_row = self.row_of >= 0
        return bool((has_row[..., is_either].any(2) & has_row[..., ~is_either].any(2)).any())

    @property
    def fleet_names(self) -> list[str]:
        return [str(label) for label in self.fleets]

    def fleets_with(self, fate: str) -> Mask:
        """The fleets that have rows of this fate."""
        own = [outcome.fleet for outcome in self.outcomes if outcome.fate == fate]
        return np.isin(np.arange(len(self.fleets)), own)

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

    def note(self, modelled: Sequence[str] = ()) -> str:
        """`modelled` names the columns that the equations themselves take into account."""
        live = (self.row_of >= 0)[..., None] & (self.since_release >= 0)[:, :, None]
        blank = int((live & np.isnan(self.returns))[self.released > 0].sum())
        cells = "1 blank cell counts" if blank == 1 else f"{blank} blank cells count"
        notes = [f"{cells} as unobserved, not as 0."] if blank else []
        by_age = [age_column(self.rows)] if {"age", "Age"} & set(self.variables) else []
        apart = {"reward", *modelled, *self.variables, *by_age}
        named = [labels for name, labels in self.strata.items() if name in apart]
        size = len(self.row_of)
        kinds = len(combine(named, size)[0])
        if pooled := [
            n for n, v in self.strata.items() if len(combine([*named, v], size)[0]) > kinds
        ]:
            notes.append(
                f"Rows that differ in {', '.join(pooled)} share their rates. A formula or `by` "
                "tells them apart."
            )
        return " ".join(notes)

    def counts(self) -> Counts:
        keys = {n: v[:, None, None, None] for n, v in self.strata.items() if n in self.rows}
        keys = {("release_age" if n == "age" else n): labels for n, labels in keys.items()}
        if self.double_tagged.all():
            keys["tags"] = self.rows["tags"][:1]
        fleet, *others = zip(*self.outcomes, strict=True)
        if self.fleet_column:
            keys[self.fleet_column] = self.fleets[list(fleet), None]
        for name, words in zip(OUTCOMES, others, strict=False):
            if name in self.rows:
                keys[name] = np.array(words, object)[:, None]
        if (returned := np.array(others[-1])).any():
            keys["tags_returned"] = np.where(returned == EITHER, np.nan, returned)[:, None]
        keys["cohort"] = self.years[: self.returns.shape[1], None, None]
        if "release_time" not in keys and numbers_in(self.rows, "release_time") is not None:
            keys["release_time"] = self.release_time[..., None, None]
        keys["year"] = self.years
        columns = np.array([self.rows.series.get(year, "") for year in self.years])
        rows = self.rows.rows[self.row_of][..., None]
        return Counts(self.returns, keys=keys, rows=rows, columns=columns)


def _stratum_columns(
    rows: Table, free: Sequence[str], covariates: Sequence[str], known: Sequence[NDArray[Any]]
) -> list[str]:
    """The declared columns, text covariates, and any others that are needed to tell rows apart.

    `free` lists the columns to choose from, and `known` holds what tells rows apart already.
    """

    def cohorts(names: Sequence[str]) -> int:
        return len(combine([*known, *(rows[name] for name in names)], len(rows))[0])

    names = [name for name in ("group", "age") if name in rows and name in free]
    names += ["reward", *(name for name in covariates if rows[name].dtype == object)]
    others = [name for name in free if name not in (*DECLARED, *names)]
    for name in sorted(others, key=lambda name: (rows[name].dtype != object, name)):
        if cohorts([*names, name]) > cohorts(names):
            names.append(name)
    return names


def _order_in_year(labels: Sequence[NDArray[Any]], time: Floats) -> Ints:
    """0 for the first release of the year among the rows with these labels, 1 for the next.

    Strata by this order stay few, however the dates of release move from year to year.
    """
    release = combine([*labels, time], len(time))[1]
    firsts, year = combine(labels, len(time))
    earliest = np.full(len(firsts), len(time))
    np.minimum.at(earliest, year, release)
    return np.asarray(release - earliest[year])


def arrange(
    rows: Table,
    variables: Sequence[str],
    last_year: int | None = None,
    *,
    fleets: str | None = None,
    apart: Sequence[str] = (),
) -> Cohorts:
    """`variables` are the names that the model's structures use.

    `fleets` is the column of fleets. The columns in `apart` divide the strata wherever they vary.
    """
    fleet_labels, fleet = factorise(rows[fleets] if fleets else np.zeros(len(rows)))
    splits = [fleet, rows["fate"], rows["source"], tags_returned(rows)]
    is_split = numbers_in(rows, "tags_returned") is not None
    taken = {fleets, "tags_returned"} if is_split else {fleets}
    free = [name for name in cohort_columns(rows) if name not in taken]
    covariates = [name for name in free if name in variables and name not in DECLARED]
    time = None if "release_time" in variables else numbers_in(rows, "release_time")
    known = [rows["release_year"], *splits] + ([] if time is None else [time])
    names = _stratum_columns(rows, free, covariates, known)
    names += [n for n in apart if n in free and n not in names and len(set(rows[n].tolist())) > 1]
    labels = [rows[name] for name in names]
    if time is not None:
        labels.append(_order_in_year([*labels, rows["release_year"]], time))
    firsts, stratum = combine(labels, len(rows))
    outcome_rows, outcome = combine(splits, len(rows))
    if fleets or is_split:
        rows.refuse(_release_faults(rows, stratum, outcome))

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
    return Cohorts(
        rows=rows,
        years=years,
        strata={name: rows[name][firsts] for name in names},
        fleet_column=fleets,
        fleets=as_labels(fleet_labels),
        outcomes=tuple(map(Outcome, *(split[outcome_rows].tolist() for split in splits))),
        row_of=row_of,
        returns=returns,
        covariates=covariates,
        variables=variables,
    )


def _release_faults(rows: Table, stratum: Ints, outcome: Ints) -> Iterator[Fault]:
    """The rows of one release state one size, and their returns together must fit in it."""
    release = [stratum, rows["release_year"]]
    firsts, cell = combine([*release, outcome], len(rows))
    for row in np.flatnonzero(firsts[cell] != np.arange(len(rows))):
        line = rows.lines[firsts[cell[row]]]
        yield Fault(row, "release_year", f"repeats the cohort of row {line}")
    yield from release_faults(rows, release, np.nansum(rows.wide(), axis=1), "release")
