"""Where the rates model's options and its table do not suit each other."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from jaxtag.engine.problem import Mask
from jaxtag.errors import abridged
from jaxtag.models.rates.parameters import REPORTING, values_in
from jaxtag.models.recoveries.cohorts import Cohorts, Outcome
from jaxtag.models.recoveries.columns import EITHER, NUMBERS, numbers_in
from jaxtag.models.structure import variables_in
from jaxtag.tables.table import Fault

#: The options that take a structure, by name.
Specs = Mapping[str, Any]


def _in_words(outcome: Outcome, cohorts: Cohorts) -> str:
    words = f"{outcome.source} {outcome.fate} returns"
    if cohorts.counts_tags:
        endings = {EITHER: "a blank `tags_returned`", 1: "one tag", 2: "two tags"}
        words += f" with {endings[outcome.tags_returned]}"
    return f"{words} from {cohorts.fleet_names[outcome.fleet]}" if cohorts.fleet_column else words


def _missing_rows(cohorts: Cohorts) -> Iterator[str]:
    """Each release needs a row for every fleet, fate and source that the table has."""
    position = {outcome: at for at, outcome in enumerate(cohorts.outcomes)}
    kinds = dict.fromkeys(outcome._replace(tags_returned=EITHER) for outcome in cohorts.outcomes)
    returned = {outcome.tags_returned for outcome in cohorts.outcomes}
    is_double, source = cohorts.double_tagged[:, None], cohorts.rows.source
    # A misspelt fleet is the likeliest cause, and shows in the list.
    fleets = f" The fleets are {abridged(cohorts.fleet_names, 8)}." if cohorts.fleet_column else ""
    for kind in kinds:
        either, one, two = (
            cohorts.row_of[..., position[own]] >= 0 if own in position else cohorts.first_row < -1
            for own in (kind._replace(tags_returned=tags) for tags in (EITHER, 1, 2))
        )
        if cohorts.counts_some_tags:
            lacking = {EITHER: is_double & ~either, 1: ~one, 2: is_double & ~two}
        else:
            lacking = {1 if returned != {EITHER} else EITHER: ~either & ~one}
            lacking[2] = is_double & ~either & ~two
        for tags, lacks in lacking.items():
            for row in cohorts.first_row[lacks & (cohorts.released > 0)]:
                yield (
                    f"{source}, row {cohorts.rows.lines[row]}: this cohort has no row for its "
                    f"{_in_words(kind._replace(tags_returned=tags), cohorts)}. Add one, with zeros "
                    f"for none or blanks if they were not recorded.{fleets}"
                )


def mismatches(specs: Specs, cohorts: Cohorts) -> Iterator[str]:
    """Options that the table gives nothing to act on, and the reverse."""
    if not cohorts.fleets_with("released").any():
        for name in ("FA", "FA_first", "reporting_released", "hooking_mortality"):
            if specs[name] is not None:
                yield f"{name} needs rows whose `fate` is released, and the table has none."
    is_sampled = any(outcome.source == "solicited" for outcome in cohorts.outcomes)
    if is_sampled and specs["sampled_fraction"] is None:
        yield "The table has solicited returns: give sampled_fraction, the share of catch sampled."
    yield from _missing_rows(cohorts)
    if cohorts.counts_tags and any(own.tags_returned == EITHER for own in cohorts.outcomes):
        for name in REPORTING:
            if any("tags_returned" in variables_in(own) for own in values_in(specs[name])):
                yield f"{name} depends on `tags_returned`, which is blank for some double tags."


def impossible_returns(specs: Specs, cohorts: Cohorts, exposed: Mask) -> Iterator[Fault]:
    """Returns that could not have happened, whatever the estimates."""
    keeps_tags = specs["shedding"] in (None, 0) and specs["retention"] in (None, 1)
    for position, outcome in enumerate(cohorts.outcomes):
        returned, rows = cohorts.returns[:, :, position] > 0, cohorts.row_of[..., position]
        for stratum, cohort, year in np.argwhere(returned & ~exposed[outcome.fleet]):
            reason = (
                f"came back in the year of a release at {cohorts.release_time[stratum, cohort]:g}, "
                "after which the timing has no fishing. Check release_time and the timing"
            )
            yield Fault(rows[stratum, cohort], cohorts.rows.series[cohorts.years[year]], reason)
        if keeps_tags and outcome.tags_returned == 1:
            reason = "of two tags is impossible if retention is 1 and shedding 0. Estimate them"
            for row in rows[returned.any(axis=2) & cohorts.double_tagged[:, None]]:
                yield Fault(row, "tags_returned", reason)


def assumptions(specs: Specs, cohorts: Cohorts) -> Iterator[str]:
    """Notes on what the fit assumes, where the options suggest that the user meant otherwise."""
    rows = cohorts.rows
    if cohorts.fleets_with("released").any() and specs["hooking_mortality"] is None:
        yield "Z and S take it that no let-go fish dies: set hooking_mortality."
    is_sampled = any(outcome.source == "solicited" for outcome in cohorts.outcomes)
    if specs["sampled_fraction"] not in (None, 0) and not is_sampled:
        yield (
            "No row's `source` is solicited, so sampled_fraction only takes that share of the "
            "catch out of the returns."
        )
    if specs["high_reward_reporting"] is not None and "reward" not in rows:
        yield "high_reward_reporting is not used: the table has no column `reward`."
    if cohorts.fleet_column and len(cohorts.fleets) == 1:
        yield f"This fit has one fleet, {cohorts.fleets[0]}, so M includes any other fleet's catch."
    for name in NUMBERS:
        has_words = name in rows and rows[name].dtype == object and any(rows[name])
        if has_words and numbers_in(rows, name) is None and name not in cohorts.variables:
            yield f"The column {name} holds no numbers, so it is only a label."


def about_double_tags(specs: Specs, cohorts: Cohorts) -> str:
    """A note if single and double tags differ, and nothing says that a tag can be lost."""
    if len(set(cohorts.double_tagged)) == 1 or "tags" in cohorts.variables:
        return ""
    if specs["shedding"] is not None or specs["retention"] is not None:
        return ""
    return (
        "No tag is taken to be lost, so double tags count as single ones. Add `tags_returned`, "
        "or set shedding and retention."
    )
