"""The Brownie model's options, and its parameters for a table."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from jaxtag.engine.problem import Arrays, Derived, Mask, Parameter, Problem
from jaxtag.errors import InputError
from jaxtag.models import options
from jaxtag.models.facts import COMMON_LABELS
from jaxtag.models.grid import Grid
from jaxtag.models.options import option
from jaxtag.models.recoveries.cohorts import Cohorts
from jaxtag.models.recoveries.columns import likely_fleets, tags_returned, with_usual_names
from jaxtag.models.recoveries.harvest import NO_ABUNDANCE, WITH_REPORTING, Rate, abundance_of
from jaxtag.models.recoveries.model import RecoveryModel
from jaxtag.models.recoveries.variables import derived_over, grid_of, span_of, varies_by_cohort
from jaxtag.models.structure import Structure, structure, variables_in
from jaxtag.tables.table import Fault, Table


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Brownie(RecoveryModel):
    """Annual survival S, with Brownie's recovery rate f or Seber's reporting rate r.

    Brownie and others (1985), as in Hoenig and others (1998), equations 1 to 3.

    Each of S, f and r is fixed by a number, or by one for each year. To estimate it, write
    constant, year, a column such as group, blocks:1991,2000 (the blocks' first years), or a
    formula such as "~ year + group".
    """

    kind = "brownie"
    example = "example:lake-trout --S constant --f year"
    compared = "example:lake-trout --model S=year --model S=constant"
    parameter_labels = COMMON_LABELS | {
        "r": ("Reporting rate", "share"),
        "N": ("Abundance", "units of the harvest"),
    }

    S: Structure = option(structure(0, 1), "Annual survival.", "year")
    f: Structure | None = option(
        structure(0, 1), "The chance that a tag at large is recovered in a year. Default: year."
    )
    r: Structure | None = option(
        structure(0, 1), "Seber's form, in place of f: the chance that a death is reported."
    )
    harvest: Any = option(
        options.table(WITH_REPORTING, "the harvest table", others="keys"),
        "A table of year, harvest and reporting, and optionally harvest_se and reporting_se. It "
        "gives Lincoln's estimate of the abundance N.",
    )

    def conflicts(self) -> Iterator[str]:
        if self.f is not None and self.r is not None:
            yield "Give Brownie's f or Seber's r, not both."

    def table(self, data: Any) -> Table:
        table = with_usual_names(super().table(data), None)
        notes = [
            f"{table.source}: rows that differ in {name!r} repeat `released`, and each counts as "
            "a release of its own. If they are fleets that caught the same fish, add them up."
            for name in likely_fleets(table)
        ]
        return replace(table, notes=tuple(dict.fromkeys([*table.notes, *notes])))

    def advice(self, unidentified: Sequence[str]) -> str:
        return "Make S or the recovery rate constant over those years, or release more cohorts."

    def _build_problem(self, rows: Table, last_year: int | None) -> Problem:
        from jaxtag.models.brownie.fast import FastBrownieEquations

        reason = "needs the rates model: a Brownie model has one kind of return"
        for name, usual in (("fate", "harvested"), ("source", "voluntary")):
            rows.refuse(Fault(row, name, reason) for row in np.flatnonzero(rows[name] != usual))
        if len(set(tags_returned(rows))) > 1:
            raise InputError(
                f"{rows.source} splits its returns by `tags_returned`, which {reason}. Or add "
                "those rows up."
            )
        cohorts = self._cohorts(rows, last_year)
        grid = grid_of(cohorts, self.max_age, self.covariates)
        data: Arrays = {"released": cohorts.released}
        derived: list[Derived] = []
        if self.r is not None:
            S = grid.parameter("S", self.S, cohorts.at_liberty, scale="logit", start=0.5)
            r = grid.parameter("r", self.r, cohorts.watched, scale="logit", start=0.2)
            parameters = [S, r]
            derived.append(derived_over("f", "logit", grid, cohorts.watched, parameters))
        else:
            parameters = self._rates(grid, cohorts.outlived, cohorts.watched)
            if (last_or_late := _after_releases(cohorts, grid, parameters)) is not None:
                late = last_or_late & np.pad(last_or_late[..., :-1], ((0, 0), (0, 0), (1, 0)))
                parameters = self._rates(
                    grid, cohorts.outlived & ~last_or_late, cohorts.watched & ~late
                )
                used = cohorts.watched & late
                parameters.append(grid.parameter("Sf", self._f, used, scale="logit", start=0.03))
                data |= {"last_or_late": last_or_late, "late": late}
                if not (cohorts.outlived & ~last_or_late).any():
                    parameters[0] = _unused_survival()
            elif not cohorts.outlived.any():
                parameters[0] = _unused_survival()
        if (S := parameters[0]).report:
            derived.insert(0, Derived("Z", keys=S.keys, where=np.ones(S.shape, bool), via="S"))
        stock = NO_ABUNDANCE
        if (harvest := self._in_window(self.harvest, cohorts)) is not None:
            span = span_of(grid, parameters if self.r is not None else parameters[1:2])
            known = cohorts.watched & ~data.get("late", np.False_)
            standard = {"reward": (cohorts.strata["reward"] == "standard")[:, None, None]}
            f = Rate("f", *span, known, standard)
            stock = abundance_of(harvest, cohorts, grid, f, ["harvest", "reporting"])
        notes = [cohorts.note(), self._about_rewards(cohorts), self._about_times(cohorts)]
        fast = cohorts.gaps_are_whole_years and not varies_by_cohort(parameters)
        return Problem(
            FastBrownieEquations(by_year_only=fast),
            parameters=parameters,
            derived=[*derived, *stock.derived],
            data=data | stock.data,
            counts={"returns": cohorts.counts(), **stock.counts},
            released=cohorts.released.sum(),
            note=" ".join(filter(None, notes)),
        )

    @property
    def _f(self) -> Structure:
        return "year" if self.f is None else self.f

    def _about_rewards(self, cohorts: Cohorts) -> str:
        name, spec = ("f", self._f) if self.r is None else ("r", self.r)
        if len(set(cohorts.strata["reward"])) == 1 or "reward" in variables_in(spec):
            return ""
        return f"High-reward and standard tags share {name}: add `reward` to its formula."

    def _about_times(self, cohorts: Cohorts) -> str:
        if "release_time" in cohorts.variables or not cohorts.release_time.any():
            return ""
        return (
            "release_time is not used: Brownie's model gives every cohort a whole first year. The "
            "rates model uses it."
        )

    def _rates(self, grid: Grid, outlived: Mask, watched: Mask) -> list[Parameter]:
        return [
            grid.parameter("S", self.S, outlived, scale="logit", start=0.5),
            grid.parameter("f", self._f, watched, scale="logit", start=0.05),
        ]


def _unused_survival() -> Parameter:
    """Survival where no count depends on it."""
    return Parameter("S", scale="logit", fixed=1.0, index=np.zeros((1, 1, 1), int), report=False)


def _after_releases(cohorts: Cohorts, grid: Grid, rates: Sequence[Parameter]) -> Mask | None:
    """The years from the last release on, if S and f are free in each and there are several."""
    S, f = rates
    free = all(p.shared is not None and p.shared.max() + 1 == p.shape[0] for p in rates)
    if not free or "year" not in f.keys or list(S.keys) != list(f.keys) or varies_by_cohort(rates):
        return None
    last = np.where(cohorts.released > 0, np.arange(cohorts.released.shape[1]), 0).max(axis=1)
    others = [key for key in f.keys if key != "year"]
    shape = (len(last), 1, 1)
    alike = grid.distinct(others, np.ones(shape, dtype=bool), shape)[1].ravel()
    last = np.array([last[alike == code].max() for code in alike])
    last_or_late = np.arange(len(cohorts.years)) >= last[: None if others else 1, None, None]
    return last_or_late if (cohorts.outlived & last_or_late).any() else None
