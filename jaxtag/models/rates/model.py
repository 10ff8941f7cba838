"""The instantaneous-rates model: its options, and the problem that it builds from a table."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxtag.engine.problem import Arrays, Counts, Mask, Problem
from jaxtag.errors import InputError
from jaxtag.models import options
from jaxtag.models.facts import COMMON_LABELS
from jaxtag.models.options import MAX_RATE, named, number, numbers, option, switch
from jaxtag.models.rates import parameters, timing
from jaxtag.models.rates.timing import CATCH, EFFORT, parse_timing
from jaxtag.models.recoveries.cohorts import Cohorts
from jaxtag.models.recoveries.model import RecoveryModel, cohorts_of, tagged
from jaxtag.models.recoveries.variables import extent, grid_of, varies_by_cohort
from jaxtag.models.structure import Structure, structure
from jaxtag.tables.table import Fault, Table

RATE, SHARE = structure(0, MAX_RATE), structure(0, 1)


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Rates(RecoveryModel):
    """Fishing and natural mortality, F and M, from cohorts released over several years.

    Hoenig, Barrowman, Hearn and Pollock (1998), equations 4 to 6 and the appendix, with catch
    and release after Jiang and others (2007).

    Each rate or share is fixed by a number, or by one for each year. To estimate it, write
    constant, year, a column such as group, blocks:1991,2000 (the blocks' first years), or a
    formula such as "~ year + group".
    """

    kind = "rates"
    example = "example:lake-trout --F year --M constant --reporting 0.18"
    compared = "example:lake-trout --reporting 0.18 --model F=year --model F=constant"
    parameter_labels = COMMON_LABELS | {
        "FA": ("Capture and release", "per year"),
        "hooking_mortality": ("", "share"),
        "reporting_released": ("", "share"),
        "high_reward_reporting": ("", "share"),
    }

    F: Structure = option(
        RATE, "Fishing mortality. The word effort makes it q times effort.", "year"
    )
    M: Structure = option(structure(-MAX_RATE, MAX_RATE), "Natural mortality.", "constant")
    reporting: Structure = option(SHARE, "The share of caught tags that is reported.", "constant")
    retention: Structure | None = option(
        SHARE, "The share of tags that stay on at first. Default 1."
    )
    tagging_mortality: Structure | None = option(SHARE, "The share killed by tagging. Default 0.")
    shedding: Structure | None = option(RATE, "Chronic tag shedding, per year. Default 0.")
    negative_M: bool = option(switch, "Let M go below zero.", False)
    timing: str | None = option(
        parse_timing,
        "continuous, start, end, pulse:0.5 or season:0.5,1. Default: the periods of the effort or "
        "catch table, or else continuous.",
    )
    effort: Any = option(
        options.table(EFFORT, "the effort table"), "A table of effort by year, period and gear."
    )
    catch: Any = option(
        options.table(CATCH, "the catch table"),
        "A table of catch or tag returns by period, as a proxy for effort.",
    )
    adjust_catch: bool = option(
        switch,
        "Divide each period's catch by survival to its start, since the same effort catches "
        "fewer fish late in the year.",
        False,
    )
    q: Structure | None = option(
        structure(0, np.inf), "Catchability, where F is effort. Default: one for each gear."
    )
    q_ratio: Any = option(
        named(number(0)), "Each gear's q relative to the one estimated: gillnet=1,trawl=2.5."
    )
    year_lengths: Any = option(
        numbers(number(1e-6, 100)), "The time from each year's release to the next, in years."
    )
    F_first: Structure | None = option(
        RATE, "Incomplete mixing: a cohort's F in its first year. With year, each has its own."
    )
    FA: Structure | None = option(
        RATE, "The rate of capture with the tag cut off and the fish let go. Default: as F."
    )
    FA_first: Structure | None = option(RATE, "Incomplete mixing: a cohort's FA in its first year.")
    hooking_mortality: Structure | None = option(
        SHARE, "The share of let-go fish that die. Default 0."
    )
    reporting_released: Structure | None = option(
        SHARE, "Reporting of tags from let-go fish. Default: the same parameter as reporting."
    )
    high_reward_reporting: Structure | None = option(
        SHARE, "Reporting of high-reward tags. Default 1."
    )
    sampled_fraction: Structure | None = option(
        SHARE, "Port sampling: the share of the catch in which tags are solicited."
    )

    def conflicts(self) -> Iterator[str]:
        if not isinstance(self.M, str) and not self.negative_M:
            if np.any(np.array(self.M, dtype=float) < 0):
                yield "M is below zero. Set negative_M if you mean that."
        if self.F == "effort" and self.effort is None:
            yield 'F = "effort" needs the effort table: give the option `effort`.'
        for name in ("q", "q_ratio"):
            if getattr(self, name) is not None and self.F != "effort":
                yield f'{name} applies only where F = q times effort: set F = "effort".'
        if self.effort is not None and self.F != "effort":
            if self.timing or self.catch is not None or not timing.has_periods(self.effort):
                yield (
                    'The effort table would not be used. Set F = "effort", or let its column '
                    "`period` give the timing by leaving out `timing` and `catch`."
                )
        if self.catch is not None and (self.timing or not timing.has_periods(self.catch)):
            yield "The catch table gives the timing: it needs a column `period`, and no `timing`."
        if self.adjust_catch and self.catch is None:
            yield "adjust_catch needs the catch table: give the option `catch`."

    def advice(self, unidentified: Sequence[str]) -> str:
        names = set(unidentified)
        if names & {"retention", "tagging_mortality"}:
            return "Fix retention and tagging mortality from a holding or double-tag study."
        if "shedding" in names:
            return "Shedding looks like natural mortality: fix it from a double-tag study."
        if "reporting" in names:
            return "High-reward tags, planted tags or port sampling would help, or fix reporting."
        return "Fix M, or hold M or F constant over more years; or add a year of releases."

    def _build_problem(self, rows: Table, last_year: int | None) -> Problem:
        from jaxtag.models.rates.fast import FastRatesEquations

        cohorts = cohorts_of(self, tagged(rows), last_year)
        if errors := list(_mismatches(self, cohorts)):
            raise InputError(errors)
        grid = grid_of(cohorts, self.max_age, self.covariates)
        planted = rows.take(rows["source"] == "planted")
        planted_cells = _planted_cells(cohorts, planted)
        specs = {name: getattr(self, name) for name in (*parameters.RATES, *parameters.SHARES)}
        listed = parameters.parameters_of(specs, cohorts, grid, planted_cells, self.negative_M)
        p = {parameter.name: parameter for parameter in listed}
        data: Arrays = {"released": cohorts.released} | _timing(self, cohorts)
        data["estimates_reporting"] = not p["reporting"].is_fixed
        counts = {"returns": cohorts.counts()}
        if self.F == "effort":
            gives_timing = self.timing is None and self.catch is None
            gears, effort = timing.effort_data(self.effort, self.q_ratio, cohorts, gives_timing)
            p = {"q": parameters.catchability(self.q, gears, effort["effort"], grid)} | p
            data |= effort
        if self.year_lengths is not None:
            spec = self.year_lengths * (1 if len(self.year_lengths) > 1 else len(cohorts.years))
            data["year_length"] = grid.per_time("year_lengths", spec, cohorts.years)
        if (high := cohorts.strata["reward"] == "high").any():
            data["high_reward"] = high
        if incomplete_mixing := "F_first" in p or "FA_first" in p:
            data["first_year"] = cohorts.since_release == 0
        if len(planted):
            same = tuple(1 + axis for axis, n in enumerate(extent(p["reporting"])) if n == 1)
            data["planted_at"] = planted_cells.any(axis=same, keepdims=True)
            data["planted_tags"], counts["planted"] = planted["released"], _planted_counts(planted)

        yearly = [parameter for name, parameter in p.items() if name not in parameters.AT_RELEASE]
        by_cohort = incomplete_mixing or varies_by_cohort(yearly)
        fast = cohorts.gaps_are_whole_years and not by_cohort
        seasonal = self.timing is None and (self.catch is not None or self.effort is not None)
        by_year = {"S", "u"} if self.year_lengths else {"u"} if seasonal else set()
        return Problem(
            FastRatesEquations(
                cohorts.outcomes, self.adjust_catch, by_year_only=fast, uncapped=self.negative_M
            ),
            parameters=list(p.values()),
            derived=parameters.derived_values(cohorts, grid, p, self.negative_M, by_year),
            data=data,
            counts=counts,
            released=cohorts.released.sum() + planted["released"].sum(),
            note=" ".join(filter(None, [cohorts.note, *_assumptions(self, cohorts)])),
        )


def _mismatches(model: Rates, cohorts: Cohorts) -> Iterator[str]:
    """Options that the table gives nothing to act on, and the reverse."""
    fates, sources = map(set, zip(*cohorts.outcomes, strict=True))
    if "released" not in fates:
        for name in ("FA", "FA_first", "reporting_released", "hooking_mortality"):
            if getattr(model, name) is not None:
                yield f"{name} needs rows whose `fate` is released, and the table has none."
    if "solicited" in sources and model.sampled_fraction is None:
        yield "The table has solicited returns: give sampled_fraction, the share of catch sampled."
    incomplete = (cohorts.row_of < 0) & (cohorts.released > 0)[..., None]
    for stratum, cohort, outcome in np.argwhere(incomplete):
        line = cohorts.rows.lines[cohorts.first_row[stratum, cohort]]
        yield (
            f"{cohorts.rows.source}, row {line}: this cohort has no row for its "
            f"{' '.join(cohorts.outcomes[outcome][::-1])} returns. Add one, with zeros for none "
            "or blanks if they were not recorded."
        )


def _assumptions(model: Rates, cohorts: Cohorts) -> Iterator[str]:
    """Notes on what the fit assumes, where the options suggest that the user meant otherwise."""
    fates, sources = map(set, zip(*cohorts.outcomes, strict=True))
    if "released" in fates and model.hooking_mortality is None:
        yield "Z and S take it that no let-go fish dies: set hooking_mortality."
    if model.sampled_fraction not in (None, 0) and "solicited" not in sources:
        yield (
            "No row's `source` is solicited, so sampled_fraction only takes that share of the "
            "catch out of the returns."
        )
    if model.high_reward_reporting is not None and "reward" not in cohorts.rows:
        yield "high_reward_reporting is not used: the table has no column `reward`."


def _planted_cells(cohorts: Cohorts, planted: Table) -> Mask:
    """For each planted batch, the cell whose reporting rate it measures."""
    cells = np.zeros((len(planted), *cohorts.watched.shape), dtype=bool)
    faults = []
    for row in range(len(planted)):
        alike = [labels == planted[name][row] for name, labels in cohorts.strata.items()]
        strata, year = np.flatnonzero(np.all(alike, axis=0)), planted["release_year"][row]
        if planted["fate"][row] != "harvested":
            faults.append(Fault(row, "fate", "cannot be planted: tags are planted in the harvest"))
        elif not strata.size or year not in cohorts.years or planted["reward"][row] == "high":
            reason = "is planted where the table has no standard tags of that year and group"
            faults.append(Fault(row, "release_year", reason))
        else:
            column = year - cohorts.years[0]
            cells[row, strata[0], min(column, cells.shape[2] - 1), column] = True
    planted.refuse(faults)
    return cells


def _planted_counts(planted: Table) -> Counts:
    columns = np.array([planted.series.get(year, "") for year in planted["release_year"]])
    values = [planted[name][row] if name else np.nan for row, name in enumerate(columns)]
    keys = {name: planted[name] for name in ("group", "source") if name in planted}
    keys["year"] = planted["release_year"]
    return Counts(np.array(values), keys=keys, rows=planted.rows, columns=columns)


def _timing(model: Rates, cohorts: Cohorts) -> Arrays:
    """The periods of fishing, as the equations take them. Continuous fishing needs none."""
    table, column = (model.effort, "effort") if model.catch is None else (model.catch, "catch")
    if model.timing is None and timing.has_periods(table):
        periods = timing.tabulate(table, column, cohorts.years, cohorts.rows)
        return {"start": periods.start, "width": periods.width, "share": timing.shares(periods)}
    start, end = timing.season(model.timing or "continuous")
    if (start, end) == (0, 1):
        return {}
    return {"start": [[start]], "width": [[end - start]], "share": [[1.0]]}
