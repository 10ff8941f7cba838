"""What all multi-year models share: their options, and windows of years."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, fields, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxtag.engine.problem import Problem
from jaxtag.errors import InputError
from jaxtag.models import options
from jaxtag.models.base import Model
from jaxtag.models.facts import ReleaseColumns
from jaxtag.models.options import number, numbers, option
from jaxtag.models.recoveries.cohorts import Cohorts, arrange
from jaxtag.models.recoveries.design import design_table
from jaxtag.models.recoveries.schema import MAX_YEARS, OUTCOMES, SCHEMA
from jaxtag.models.structure import variables_in
from jaxtag.tables.schema import Column, Schema
from jaxtag.tables.table import Table

if TYPE_CHECKING:
    import pandas as pd

COVARIATES = Schema([Column("year", "year")], checks=[lambda t: t.repeats(["year"], "year")])


def _window_lengths(value: Any) -> tuple[int, ...]:
    length = number(1, MAX_YEARS, whole=True)
    if isinstance(value, str) and "-" in value.strip("-"):
        shortest, longest = map(length, value.split("-", 1))
        value = range(shortest, longest + 1)
    return tuple(sorted(set(numbers(length)(value))))


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class RecoveryModel(Model):
    schema = SCHEMA
    release_columns = ReleaseColumns(outcomes=OUTCOMES, planted_marker="source")

    covariates: Any = option(
        options.table(COVARIATES, "the table of covariates", others="variables"),
        "A table with a row for each year, whose columns formulas may use.",
    )
    max_age: int | None = option(
        number(0, 999, whole=True), "The age from which all older animals share their rates."
    )
    windows: Any = option(
        _window_lengths, "Fit every run of this many consecutive years: one length, or as in 3-10."
    )

    def _build_problem(self, rows: Table, last_year: int | None) -> Problem:
        """The problem of these rows, with their returns up to `last_year` if that is given."""
        raise NotImplementedError

    def problems(self, rows: Table) -> Iterator[Problem]:
        if self.windows is None:
            yield self._build_problem(rows, None)
            return
        first, last = rows["release_year"].min(), self._cohorts(rows, None).years[-1]
        if self.windows[0] > last - first + 1:
            raise InputError(f"windows asks for more years than the data's {first} to {last}.")
        for length in self.windows:
            for start in np.unique(tagged(rows)["release_year"]):
                if (end := start + length - 1) <= last:
                    inside = (rows["release_year"] >= start) & (rows["release_year"] <= end)
                    problem = self._build_problem(rows.take(inside), end)
                    yield replace(problem, keys={"window": length, "first_year": start})

    def design_table(self, **design: Any) -> pd.DataFrame:
        return design_table(design, None)

    def _variables(self) -> list[str]:
        """The names that the structures use."""
        settings = [getattr(self, option.name) for option in fields(self)]
        settings += [own for each in settings if isinstance(each, dict) for own in each.values()]
        return [name for spec in settings if isinstance(spec, str) for name in variables_in(spec)]

    def _in_window(self, harvest: Table | None, cohorts: Cohorts) -> Table | None:
        """The harvest table, of which a window takes only its own years."""
        if harvest is None or self.windows is None:
            return harvest
        return harvest.take(np.isin(harvest["year"], cohorts.years))

    def _cohorts(self, rows: Table, last_year: int | None) -> Cohorts:
        return arrange(tagged(rows), self._variables(), last_year)


def tagged(rows: Table) -> Table:
    """The rows of tags that were put on live animals."""
    live = rows["source"] != "planted"
    if not live.any():
        raise InputError(f"{rows.source} has a data set with planted tags and no releases.")
    return rows.take(live)
