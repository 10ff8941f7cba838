"""The instantaneous-rates model's options."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxtag.models import options
from jaxtag.models.facts import COMMON_LABELS
from jaxtag.models.options import MAX_RATE, named, number, numbers, option, switch
from jaxtag.models.rates.timing import CATCH, EFFORT, has_periods, parse_timing
from jaxtag.models.recoveries.model import RecoveryModel
from jaxtag.models.structure import Structure, structure

if TYPE_CHECKING:
    from jaxtag.engine.problem import Problem
    from jaxtag.tables.table import Table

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
            if self.timing or self.catch is not None or not has_periods(self.effort):
                yield (
                    'The effort table would not be used. Set F = "effort", or let its column '
                    "`period` give the timing by leaving out `timing` and `catch`."
                )
        if self.catch is not None and (self.timing or not has_periods(self.catch)):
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

    def _pose(self, rows: Table, last_year: int | None) -> Problem:
        from jaxtag.models.rates.arrays import pose

        return pose(self, rows, last_year)
