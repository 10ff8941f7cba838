"""The instantaneous-rates model: its options, and the problem that it builds from a table."""

from __future__ import annotations

import shlex
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxtag.engine.problem import Arrays, Parameter, Problem
from jaxtag.errors import InputError
from jaxtag.models import options
from jaxtag.models.corrections.model import (
    auxiliary,
    double_tags_option,
    holding_option,
    measured_losses,
)
from jaxtag.models.facts import COMMON_LABELS, ReleaseColumns
from jaxtag.models.grid import Grid
from jaxtag.models.options import MAX_RATE, choice, named, number, numbers, option, switch, text
from jaxtag.models.rates import checks, parameters, timing
from jaxtag.models.rates.fishing import Fishing, fishing_of
from jaxtag.models.rates.fleets import ByFleet, of_each_fleet, or_by_fleet
from jaxtag.models.rates.planted import planted_cells, planted_counts
from jaxtag.models.rates.selectivity import parse_selectivity, selection_of
from jaxtag.models.rates.timing import CATCH, EFFORT, parse_timing
from jaxtag.models.recoveries.cohorts import Cohorts, arrange
from jaxtag.models.recoveries.columns import (
    check_programme,
    likely_fleets,
    numbers_in,
    with_usual_names,
)
from jaxtag.models.recoveries.design import design_table
from jaxtag.models.recoveries.harvest import HARVEST, NO_ABUNDANCE, abundance_of, label_columns
from jaxtag.models.recoveries.model import RecoveryModel, tagged
from jaxtag.models.recoveries.schema import OUTCOMES
from jaxtag.models.recoveries.variables import grid_of, varies_by_cohort
from jaxtag.models.structure import Structure, structure, variables_in
from jaxtag.tables.table import Table

if TYPE_CHECKING:
    import pandas as pd

RATE, SHARE = structure(0, MAX_RATE), structure(0, 1)
FLEET_RATE, FLEET_SHARE = or_by_fleet(RATE), or_by_fleet(SHARE)
VULNERABLE = (
    "N counts each fish by how it is exploited beside the last class. For whole numbers, give the "
    "harvest of each class."
)


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Rates(RecoveryModel):
    """Fishing and natural mortality, F and M, from cohorts released over several years.

    Hoenig, Barrowman, Hearn and Pollock (1998), equations 4 to 6 and the appendix, with catch
    and release after Jiang and others (2007).

    Each rate or share is fixed by a number, or by one for each year. To estimate it, write
    constant, year, a column such as group, blocks:1991,2000 (the blocks' first years), or a
    formula such as "~ year + group". With fleets, each may have its own: "net=0.9,line=constant".
    """

    kind = "rates"
    example = "example:lake-trout --F year --M constant --reporting 0.18"
    compared = "example:lake-trout --reporting 0.18 --model F=year --model F=constant"
    parameter_labels = COMMON_LABELS | {
        "F_total": ("Fishing mortality of all fleets", "per year"),
        "u_total": ("Exploitation by all fleets", "share"),
        "selectivity": ("", "last class = 1"),
        "A50": ("Age at half selection", "years"),
        "N": ("Abundance", "units of the harvest"),
        "FA": ("Capture and release", "per year"),
        "hooking_mortality": ("", "share"),
        "reporting_released": ("", "share"),
        "high_reward_reporting": ("", "share"),
    }

    F: ByFleet = option(
        FLEET_RATE, "Fishing mortality. The word effort makes it q times effort.", "year"
    )
    M: Structure = option(structure(-MAX_RATE, MAX_RATE), "Natural mortality.", "constant")
    reporting: ByFleet = option(
        FLEET_SHARE, "The share of caught tags that is reported.", "constant"
    )
    retention: Structure | None = option(
        SHARE, "The share of tags that stay on at first. Default 1, or constant if data measure it."
    )
    tagging_mortality: Structure | None = option(
        SHARE, "The share killed by tagging. Default 0, or constant with holding."
    )
    shedding: Structure | None = option(
        RATE, "Chronic shedding of one tag, per year. Default 0, or constant if data measure it."
    )
    negative_M: bool = option(switch, "Let M go below zero.", False)
    timing: str | Mapping[str, str] | None = option(
        or_by_fleet(parse_timing, gap="continuous"),
        "continuous, start, end, pulse:0.5 or season:0.5,1, or by fleet as in net=start,line=end. "
        "Default: the periods of the effort or catch table, or else continuous.",
    )
    effort: Any = option(
        options.table(EFFORT, "the effort table", others="labels"),
        "A table of effort by year, period and gear.",
    )
    catch: Any = option(
        options.table(CATCH, "the catch table", others="labels"),
        "A table of catch or tag returns by period, as a proxy for effort.",
    )
    adjust_catch: bool = option(
        switch,
        "Divide each period's catch by survival to its start, since the same effort catches "
        "fewer fish late in the year.",
        False,
    )
    q: ByFleet | None = option(
        or_by_fleet(structure(0, np.inf)),
        "Catchability, where F is effort. Default: one for each gear.",
    )
    q_ratio: Any = option(
        named(number(0)), "Each gear's q relative to the one estimated: gillnet=1,trawl=2.5."
    )
    year_lengths: Any = option(
        numbers(number(1e-6, 100)), "The time from each year's release to the next, in years."
    )
    F_first: ByFleet | None = option(
        FLEET_RATE,
        "Incomplete mixing: a cohort's F in its first year. With year, each has its own.",
    )
    FA: ByFleet | None = option(
        FLEET_RATE, "The rate of capture with the tag cut off and the fish let go. Default: as F."
    )
    FA_first: ByFleet | None = option(
        FLEET_RATE, "Incomplete mixing: a cohort's FA in its first year."
    )
    hooking_mortality: ByFleet | None = option(
        FLEET_SHARE, "The share of let-go fish that die. Default 0."
    )
    reporting_released: ByFleet | None = option(
        FLEET_SHARE, "Reporting of tags from let-go fish. Default: the same parameter as reporting."
    )
    high_reward_reporting: ByFleet | None = option(
        FLEET_SHARE, "Reporting of high-reward tags. Default 1."
    )
    sampled_fraction: ByFleet | None = option(
        FLEET_SHARE, "Port sampling: the share of the catch in which tags are solicited."
    )
    fleets: str | None = option(
        text, "The column, such as gear, that splits each release's returns among fleets."
    )
    selectivity: str | None = option(
        parse_selectivity,
        "age, length or another column of classes, whose selectivity multiplies every rate of "
        "capture. The last class has 1. For a curve for each fleet, write ~ age * gear.",
    )
    curve: str = option(
        choice("classes", "logistic", "dome"),
        "The shape of selectivity: classes gives each its own value, and dome is a normal curve.",
        "classes",
    )
    double_tags: Any = double_tags_option()
    holding: Any = holding_option()
    harvest: Any = option(
        options.table(HARVEST, "the harvest table", others="keys"),
        "A table of year, harvest and optionally harvest_se, which gives the abundance N.",
    )

    def conflicts(self) -> Iterator[str]:
        if not isinstance(self.M, str) and not self.negative_M:
            if np.any(np.array(self.M, dtype=float) < 0):
                yield "M is below zero. Set negative_M if you mean that."
        by_effort = "effort" in parameters.values_in(self.F)
        one_timing = isinstance(self.timing, str)
        if by_effort and self.effort is None:
            yield 'F = "effort" needs the effort table: give the option `effort`.'
        for name in ("q", "q_ratio"):
            if getattr(self, name) is not None and not by_effort:
                yield f'{name} applies only where F = q times effort: set F = "effort".'
        if self.effort is not None and not by_effort:
            if one_timing or self.catch is not None or not timing.has_periods(self.effort):
                yield (
                    'The effort table would not be used. Set F = "effort", or let its column '
                    "`period` give the timing by leaving out `timing` and `catch`."
                )
        if self.catch is not None and (one_timing or not timing.has_periods(self.catch)):
            yield "The catch table gives the timing: it needs a column `period`, and no `timing`."
        if self.adjust_catch and self.catch is None:
            yield "adjust_catch needs the catch table: give the option `catch`."
        if self.curve != "classes" and self.selectivity is None:
            yield 'curve is the shape of selectivity: set selectivity = "age" or "length" too.'
        for name in (*parameters.BY_FLEET, "q", "timing"):
            if isinstance(getattr(self, name), Mapping) and self.fleets is None:
                yield f"{name} has a value for each fleet, which needs the option `fleets`."
        for name in sorted(measured_losses(self.double_tags, self.holding)):
            if variables_in(getattr(self, name)):
                yield (
                    f"double_tags and holding measure one {name} for all the tags: make it "
                    "constant or a number, or leave that table out."
                )

    def advice(self, unidentified: Sequence[str]) -> str:
        names = set(unidentified)
        if names & {"retention", "tagging_mortality"}:
            return "Fix retention and tagging mortality from a holding or double-tag study."
        if "shedding" in names:
            return "Shedding looks like natural mortality: fix it from a double-tag study."
        if names & {"selectivity", "A50", "L50", "peak"}:
            return "Join the oldest ages with max_age, and leave the classes out of F's structure."
        if "reporting" in names:
            return "High-reward tags, planted tags or port sampling would help, or fix reporting."
        return "Fix M, or hold M or F constant over more years; or add a year of releases."

    @property
    def release_columns(self) -> ReleaseColumns:  # type: ignore[override]
        outcomes = (*OUTCOMES, "tags_returned", *filter(None, [self.fleets]))
        return ReleaseColumns(outcomes=outcomes, planted_marker="source")

    def table(self, data: Any) -> Table:
        table = with_usual_names(super().table(data), self.fleets)
        check_programme(table, self.fleets)
        notes = [
            f"{table.source}: rows that differ in {name!r} repeat `released`, and each counts as "
            "a release of its own. If they are fleets that caught the same fish, M comes out too "
            f"high: give --fleets {shlex.quote(name)} (in Python, fleets={name!r})."
            for name in (() if self.fleets else likely_fleets(table))
        ]
        if self.curve != "classes" and "length" in variables_in(self.selectivity):
            means = {"mean_length": "the curve's lengths"} if "mean_length" in table else {}
            table = replace(table, uses=table.uses | means)
        return replace(table, notes=tuple(dict.fromkeys([*table.notes, *notes])))

    def design_table(self, **design: Any) -> pd.DataFrame:
        return design_table(design, self.fleets)

    def _cohorts(self, rows: Table, last_year: int | None) -> Cohorts:
        apart = ["tags"] if numbers_in(rows, "tags") is not None else []
        apart += variables_in(self.selectivity)
        return arrange(tagged(rows), self._variables(), last_year, fleets=self.fleets, apart=apart)

    def _build_problem(self, rows: Table, last_year: int | None) -> Problem:
        from jaxtag.models.rates.fast import FastRatesEquations

        cohorts = self._cohorts(rows, last_year)
        given = {name: getattr(self, name) for name in (*parameters.RATES, *parameters.SHARES)}
        if errors := list(checks.mismatches(given, cohorts)):
            raise InputError(errors)
        measured = measured_losses(self.double_tags, self.holding)
        if cohorts.counts_tags:
            measured |= {"shedding", "retention"}
        specs = parameters.with_defaults(given, cohorts, measured)
        grid = grid_of(cohorts, self.max_age, self.covariates)
        fishing = self._fishing(cohorts, grid)
        cohorts.rows.refuse(checks.impossible_returns(specs, cohorts, fishing.exposed))

        planted = rows.take(rows["source"] == "planted")
        planted_at = planted_cells(cohorts, planted)
        listed = parameters.parameters_of(
            specs, cohorts, grid, fishing.exposed, planted_at, self.negative_M
        )
        if "effort" in fishing.data:
            effort = fishing.gears, fishing.data["effort"], grid, cohorts
            listed.insert(0, parameters.catchability(self.q, self.F, bool(self.q_ratio), *effort))
        selection = selection_of(self.selectivity, self.curve, grid, cohorts, fishing.exposed)
        p = {parameter.name: parameter for parameter in (*listed, *selection.parameters)}

        losses = auxiliary(self.double_tags, self.holding, specs)
        data = _marks(cohorts, p) | fishing.data | selection.data | losses.data
        counts = {"returns": cohorts.counts()}
        if len(planted):
            index = np.asarray(p["reporting"].index)
            same = tuple(1 + axis for axis, size in enumerate(index.shape) if size == 1)
            data["planted_at"] = planted_at.any(axis=same, keepdims=True)
            data["planted_tags"] = planted["released"]
            counts["planted"] = planted_counts(planted, self.fleets)

        by_year = {"S", "u"} if self.year_lengths else {"u"} if fishing.by_year else set()
        derived = parameters.derived_values(
            cohorts, grid, p, fishing.exposed, selection, self.negative_M, by_year
        )
        harvest, stock, by_class = self._in_window(self.harvest, cohorts), NO_ABUNDANCE, False
        if harvest is not None:
            by_class = bool({*selection.variables} & {*label_columns(harvest, cohorts, grid)})
            u = parameters.exploitation(
                cohorts, grid, p, fishing.exposed, selection, by_class, "u" in by_year
            )
            stock = abundance_of(harvest, cohorts, grid, u, ["harvest"])
        yearly = [own for name, own in p.items() if name not in ("q", *parameters.AT_RELEASE)]
        by_cohort = varies_by_cohort(yearly) or selection.last.shape[1] > 1
        notes = [
            cohorts.note(["tags"] if "double_tagged" in data else []),
            *checks.assumptions(given, cohorts),
            checks.about_double_tags(specs, cohorts),
            *fishing.notes,
            losses.note,
            VULNERABLE if stock.derived and self.selectivity and not by_class else "",
        ]
        return Problem(
            FastRatesEquations(
                cohorts.outcomes,
                self.adjust_catch,
                by_class,
                by_year_only=cohorts.gaps_are_whole_years and not by_cohort,
                uncapped=self.negative_M,
            ),
            parameters=list(p.values()),
            derived=[*selection.derived, *derived, *stock.derived],
            data=data | stock.data,
            counts=counts | losses.counts | stock.counts,
            released=cohorts.released.sum() + planted["released"].sum() + losses.fish,
            note=" ".join(filter(None, notes)),
        )

    def _fishing(self, cohorts: Cohorts, grid: Grid) -> Fishing:
        years, lengths = cohorts.years, self.year_lengths or (1.0,)
        listed = lengths if len(lengths) > 1 else lengths * len(years)
        length = grid.per_time("year_lengths", listed, years)
        each = of_each_fleet("F", self.F, cohorts, parameters.harvesting(cohorts).ravel())
        by_effort = np.array([own == "effort" for own in each])
        tables = self.effort, self.catch
        fishing = fishing_of(cohorts, self.timing, *tables, by_effort, self.q_ratio, length)
        if self.year_lengths is not None:
            fishing.data["year_length"] = length
        return fishing


def _marks(cohorts: Cohorts, p: Mapping[str, Parameter]) -> Arrays:
    """The numbers released, and the strata and cells that the equations treat in their own way."""
    data: Arrays = {"released": cohorts.released}
    data["estimates_reporting"] = not p["reporting"].is_fixed
    if (high := cohorts.strata["reward"] == "high").any():
        data["high_reward"] = high
    if cohorts.double_tagged.any() or any(own.tags_returned == 2 for own in cohorts.outcomes):
        data["double_tagged"] = cohorts.double_tagged
    if "F_first" in p or "FA_first" in p or cohorts.release_time.any():
        data["first_year"] = cohorts.since_release == 0
    return data
