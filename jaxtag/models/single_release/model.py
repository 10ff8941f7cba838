"""The single-release model's options."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

from jaxtag.errors import InputError
from jaxtag.models.base import Model
from jaxtag.models.facts import COMMON_LABELS, ReleaseColumns
from jaxtag.models.options import LEAST, MAX_RATE, choice, number, option, switch
from jaxtag.models.single_release.schema import SCHEMA, about_gaps
from jaxtag.models.structure import Structure, structure, variables_in

if TYPE_CHECKING:
    import pandas as pd

    from jaxtag.engine.problem import Problem
    from jaxtag.tables.table import Table

MAX_YEARS = 100


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class SingleRelease(Model):
    """F and theta from each single release of tags, with M known.

    Myers, Barrowman and Hoenig (1995), equations 2 to 4 and 7. Theta is the share of tags that
    survive tagging, stay on, and would be reported.
    """

    kind = "single-release"
    example = "example:cod --M 0.2"
    compared = "example:cod --model theta=experiment --model theta=area"
    schema = SCHEMA
    parameter_labels = COMMON_LABELS | {
        "a": ("Returns before the date", "share"),
        "theta": ("Recoverable tags", "share"),
    }
    release_columns = ReleaseColumns()

    M: float = option(number(0, MAX_RATE), "Natural mortality, per year.", 0.2)
    years: int = option(
        number(1, MAX_YEARS, whole=True), "Years of returns to use after the year of tagging.", 5
    )
    a: float | str = option(
        choice("data", "estimate", otherwise=number(0, 1)),
        "The share of a year's returns that comes before the tagging date: data (the column a, "
        "or else before and after), estimate (jointly), or a number.",
        "data",
    )
    theta: Structure = option(
        structure(LEAST, 1),
        "What theta varies by: experiment, another column such as area, constant, blocks of "
        "release years, a formula, or a number.",
        "experiment",
    )
    log_linear: bool = option(
        switch, "Fit the paper's log-linear Poisson check, which leaves out year 0.", False
    )

    def conflicts(self) -> Iterator[str]:
        if self.log_linear and (self.theta != "experiment" or self.a != "data"):
            yield "log_linear has neither theta nor a: leave those options out."

    def table(self, data: Any) -> Table:
        table = super().table(data)
        needs_dates = self.a == "estimate" or (self.a == "data" and "a" not in table)
        if needs_dates and not self.log_linear:
            if missing := [name for name in ("before", "after") if name not in table]:
                raise InputError(
                    f"{table.source} has no column {name!r}. Add it, or give the share `a` as a "
                    "column or an option."
                    for name in missing
                )
        for name in variables_in(self.theta):
            if name in table and name != "experiment":
                table.refuse(table.disagreements(["experiment"], name, "experiment"))
        notes = [*table.notes, *about_gaps(table, first=int(self.log_linear))]
        return replace(table, notes=tuple(dict.fromkeys(notes)))

    def split_by(self, table: Table) -> Sequence[str]:
        """Experiments that share no theta are separate fits."""
        if not isinstance(self.theta, str):
            return ["experiment"] if isinstance(self.theta, float) else []
        column = self.theta.removeprefix("~").strip()
        is_label = column in table and (column == self.theta or table[column].dtype == object)
        return [column] if is_label else []

    def problem(self, rows: Table) -> Problem:
        from jaxtag.models.single_release.arrays import pose

        return pose(self, rows)

    def advice(self, unidentified: Sequence[str]) -> str:
        if self.log_linear:
            return "The log-linear check needs returns from two years after the year of tagging."
        return "More years of returns would help, or a theta that is fixed or shared."

    def design_table(self, **design: Any) -> pd.DataFrame:
        from jaxtag.models.single_release.design import design_table

        return design_table(self, design)
