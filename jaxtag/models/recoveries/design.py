"""A recovery table with no returns yet, from the numbers of a study's design."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from itertools import product
from math import prod
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxtag.engine.problem import Floats
from jaxtag.errors import InputError
from jaxtag.models.designs import (
    FIRST_YEAR,
    TAG_COUNTS,
    by_release,
    read_design,
    split_design,
    whole_tags,
)
from jaxtag.models.options import Parser, items, number, numbers, switch
from jaxtag.models.recoveries.schema import MAX_YEARS

if TYPE_CHECKING:
    import pandas as pd

#: The design's lists of classes, and their columns. Each combination has the whole of `released`.
CLASSES = {
    "groups": "group",
    "ages": "age",
    "lengths": "length",
    "release_times": "release_time",
    "regions": "region",
}
#: The numbers that may differ among releases, as in ``released[female]``.
AMOUNTS: dict[str, Parser] = {
    "released": TAG_COUNTS,
    "high_reward": TAG_COUNTS,
    "planted": TAG_COUNTS,
    "high_reward_fraction": number(0, 100),
    "double_fraction": number(0, 1),
}
MAX_RELEASES = 20_000


def _distinct(parse: Parser) -> Parser:
    def checked(value: Any) -> tuple[Any, ...]:
        entries = tuple(parse(value))
        if not 0 < len(set(entries) - {""}) == len(entries):
            raise ValueError("must list one or more values, each once")
        return entries

    return checked


NAMES = _distinct(lambda value: map(str, items(value)))


def _cohorts(settings: Mapping[str, Any], partial: Mapping[str, Any]) -> int:
    """The years of releases: as stated, or as many as the longest list has."""
    lists = {n: settings[n] for n in ("released", "high_reward", "planted") if settings[n]}
    listed = [own for own in (*lists.values(), *partial.values()) if isinstance(own, list | tuple)]
    cohorts = settings["cohorts"] or max(map(len, listed))
    if wrong := [name for name, values in lists.items() if len(values) not in (1, cohorts)]:
        raise InputError(f"design.{name} needs one number, or {cohorts}." for name in wrong)
    return int(cohorts)


def _tags(
    settings: Mapping[str, Any], partial: Mapping[str, Any], releases: pd.DataFrame
) -> dict[str, Floats]:
    """Each release's number of each kind of tag that the design has."""
    counts = {
        name: by_release(name, np.resize(settings[name], len(releases)), partial, releases, parse)
        for name, parse in AMOUNTS.items()
        if settings[name] is not None
    }
    if "high_reward_fraction" in counts:
        if "high_reward" in counts:
            raise InputError("Give design.high_reward or design.high_reward_fraction, not both.")
        counts["high_reward"] = whole_tags(counts["released"] * counts.pop("high_reward_fraction"))
    if "double_fraction" in counts:
        counts["double"] = whole_tags(counts["released"] * counts.pop("double_fraction"))
        counts["released"] = counts["released"] - counts["double"]
    return {kind: own.astype(np.int64) for kind, own in counts.items()}


def _outcomes(kind: str, settings: Mapping[str, Any]) -> Iterator[tuple[str, str, int]]:
    """The fate, source and tags returned of each of a release's rows."""
    if kind == "planted":
        return iter([("harvested", "planted", 1)])
    fates = ["harvested", "released"] if settings["catch_and_release"] else ["harvested"]
    sources = ["voluntary", "solicited"] if settings["port_sampling"] else ["voluntary"]
    return product(fates, sources, [1, 2] if kind == "double" else [1])


def design_table(design: Mapping[str, Any], fleet_column: str | None) -> pd.DataFrame:
    """`fleet_column` is the model's name for the column of fleets, if it has fleets."""
    import pandas as pd

    years = number(1, MAX_YEARS, whole=True)
    plain, partial = split_design(design, list(AMOUNTS))
    settings = read_design(
        plain,
        released=(TAG_COUNTS, ...),
        cohorts=(years, None),
        years=(years, None),
        first_year=(FIRST_YEAR, 1),
        high_reward=(TAG_COUNTS, None),
        high_reward_fraction=(AMOUNTS["high_reward_fraction"], None),
        planted=(TAG_COUNTS, None),
        catch_and_release=(switch, False),
        port_sampling=(switch, False),
        double_fraction=(AMOUNTS["double_fraction"], None),
        fleets=(NAMES, None),
        groups=(NAMES, None),
        ages=(NAMES, None),
        regions=(NAMES, None),
        lengths=(_distinct(numbers(number(0))), None),
        release_times=(_distinct(numbers(number(0, 1))), None),
    )
    if fleet_column is None and settings["fleets"]:
        raise InputError('design.fleets needs a rates model with fleets, as in fleets = "gear".')
    if fleet_column is not None and not settings["fleets"]:
        raise InputError("design.fleets is missing: list the names of the model's fleets.")
    cohorts, first = _cohorts(settings, partial), settings["first_year"]
    span = settings["years"] or cohorts
    if not cohorts <= span <= MAX_YEARS:
        raise InputError(f"design.years must be from the {cohorts} cohorts up to {MAX_YEARS}.")
    lists = {column: settings[name] for name, column in CLASSES.items() if settings[name]}
    fleets = [{fleet_column: name} for name in settings["fleets"] or ()] or [{}]
    if prod(map(len, lists.values())) * len(fleets) * cohorts > MAX_RELEASES:
        raise InputError(f"design.released would make over {MAX_RELEASES:,} rows of the table.")
    classes = [dict(zip(lists, labels, strict=True)) for labels in product(*lists.values())]
    releases = pd.DataFrame(
        labels | {"release_year": first + cohort} for labels in classes for cohort in range(cohorts)
    )
    if any(key.startswith("planted") for key in partial):
        raise InputError("design.planted takes no labels: give one number, or one for each year.")
    counts = _tags(settings, partial, releases)

    rows = []
    for kind, released in counts.items():
        # Planted tags measure one reporting rate, whatever the classes of the fish.
        own = classes[:1] if kind == "planted" else classes
        each = product(enumerate(own), range(cohorts), fleets, _outcomes(kind, settings))
        for (position, labels), cohort, fleet, (fate, source, returned) in each:
            watched = [cohort] if kind == "planted" else range(cohort, span)
            rows.append(
                labels
                | {"reward": "high" if kind == "high_reward" else "standard"}
                | {"tags": 2 if kind == "double" else 1, **fleet, "tags_returned": returned}
                | {"fate": fate, "source": source}
                | {
                    "release_year": first + cohort,
                    "released": released[position * cohorts + cohort],
                }
                | {str(first + year): 0.0 for year in watched}
            )
    for name in ("reward", "tags", "tags_returned", "fate", "source"):
        if len({row[name] for row in rows}) == 1:
            for row in rows:
                del row[name]
    return pd.DataFrame(rows)
