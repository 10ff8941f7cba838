"""What all multi-year models share: their options, windows of years, and study designs."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, fields, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxtag.engine.problem import Problem
from jaxtag.errors import InputError
from jaxtag.models import options
from jaxtag.models.base import Model
from jaxtag.models.designs import FIRST_YEAR, TAG_COUNTS, read_design, whole_tags
from jaxtag.models.facts import ReleaseColumns
from jaxtag.models.options import number, numbers, option, switch
from jaxtag.models.recoveries.cohorts import Cohorts, arrange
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
        options.table(COVARIATES, "the table of covariates"),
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
        first, last = rows["release_year"].min(), cohorts_of(self, tagged(rows), None).years[-1]
        if self.windows[0] > last - first + 1:
            raise InputError(f"windows asks for more years than the data's {first} to {last}.")
        for length in self.windows:
            for start in np.unique(tagged(rows)["release_year"]):
                if (end := start + length - 1) <= last:
                    inside = (rows["release_year"] >= start) & (rows["release_year"] <= end)
                    problem = self._build_problem(rows.take(inside), end)
                    yield replace(problem, keys={"window": length, "first_year": start})

    def design_table(self, **design: Any) -> pd.DataFrame:
        return _design_table(design)


def cohorts_of(model: RecoveryModel, rows: Table, last_year: int | None) -> Cohorts:
    settings = (getattr(model, option.name) for option in fields(model))
    names = [n for spec in settings if isinstance(spec, str) for n in variables_in(spec)]
    return arrange(rows, names, last_year)


def tagged(rows: Table) -> Table:
    """The rows of tags that were put on live animals."""
    live = rows["source"] != "planted"
    if not live.any():
        raise InputError(f"{rows.source} has a data set with planted tags and no releases.")
    return rows.take(live)


def _design_table(design: dict[str, Any]) -> pd.DataFrame:
    """A recovery table with no returns yet, from the numbers of a study's design."""
    import pandas as pd

    years = number(1, MAX_YEARS, whole=True)
    settings = read_design(
        design,
        released=(TAG_COUNTS, ...),
        cohorts=(years, None),
        years=(years, None),
        first_year=(FIRST_YEAR, 1),
        high_reward=(TAG_COUNTS, None),
        high_reward_fraction=(number(0, 100), None),
        planted=(TAG_COUNTS, None),
        catch_and_release=(switch, False),
        port_sampling=(switch, False),
    )
    lists = {n: settings[n] for n in ("released", "high_reward", "planted") if settings[n]}
    cohorts = settings["cohorts"] or max(map(len, lists.values()))
    if wrong := [name for name, values in lists.items() if len(values) not in (1, cohorts)]:
        raise InputError(f"design.{name} needs one number, or {cohorts}." for name in wrong)
    span = settings["years"] or cohorts
    if not cohorts <= span <= MAX_YEARS:
        raise InputError(f"design.years must be from the {cohorts} cohorts up to {MAX_YEARS}.")
    counts = {name: np.broadcast_to(values, cohorts) for name, values in lists.items()}
    if settings["high_reward_fraction"] is not None:
        if "high_reward" in counts:
            raise InputError("Give design.high_reward or design.high_reward_fraction, not both.")
        counts["high_reward"] = whole_tags(counts["released"] * settings["high_reward_fraction"])

    fates = ["harvested", "released"][: 1 + settings["catch_and_release"]]
    sources = ["voluntary", "solicited"][: 1 + settings["port_sampling"]]
    rows = []
    for name, released in counts.items():
        planted = name == "planted"
        outcomes = [(fates[0], "planted")] if planted else [(f, s) for f in fates for s in sources]
        for cohort, (fate, source) in ((c, pair) for c in range(cohorts) for pair in outcomes):
            watched = [cohort] if planted else range(cohort, span)
            rows.append(
                {
                    "reward": "high" if name == "high_reward" else "standard",
                    "fate": fate,
                    "source": source,
                    "release_year": settings["first_year"] + cohort,
                    "released": released[cohort],
                }
                | {str(settings["first_year"] + year): 0.0 for year in watched}
            )
    frame = pd.DataFrame(rows)
    return frame.drop(columns=[n for n in ("reward", "fate", "source") if frame[n].nunique() == 1])
