"""A migration table with no returns yet, from the numbers of a study's design."""

from itertools import product
from typing import Any

import numpy as np
import pandas as pd

from jaxtag.errors import InputError
from jaxtag.models.designs import (
    FIRST_YEAR,
    TAG_COUNTS,
    by_release,
    read_design,
    split_design,
    whole_tags,
)
from jaxtag.models.migration.completion import MAX_REGIONS, MAX_YEARS
from jaxtag.models.migration.schema import MAX_SEASONS, RELEASE, TAGS
from jaxtag.models.options import Parser, items, number, numbers

#: The numbers that may differ among releases, as in ``released[north]``.
AMOUNTS: dict[str, Parser] = {
    "released": TAG_COUNTS,
    "double_fraction": number(0, 1),
    "high_reward_fraction": number(0, 100),
}


def _regions(value: Any) -> list[str]:
    names = [str(name) for name in items(value)]
    if not 0 < len(set(names) - {""}) == len(names) <= MAX_REGIONS:
        raise ValueError(f"must list from 1 to {MAX_REGIONS} different names")
    return names


def design_table(design: dict[str, Any], seasons: int) -> pd.DataFrame:
    years = number(1, MAX_YEARS, whole=True)
    plain, partial = split_design(design, list(AMOUNTS))
    settings = read_design(
        plain,
        regions=(_regions, ...),
        released=(TAG_COUNTS, ...),
        cohorts=(years, 1),
        years=(years, None),
        first_year=(FIRST_YEAR, 1),
        release_seasons=(numbers(number(1, MAX_SEASONS, whole=True)), range(1, seasons + 1)),
        double_fraction=(AMOUNTS["double_fraction"], 0.0),
        high_reward_fraction=(AMOUNTS["high_reward_fraction"], 0.0),
    )
    regions, first, cohorts = settings["regions"], settings["first_year"], settings["cohorts"]
    if len(settings["released"]) not in (1, len(regions)):
        raise InputError(f"design.released needs one number, or {len(regions)}: one a region.")
    if (span := settings["years"] or cohorts) < cohorts:
        raise InputError(f"design.years must be at least the {cohorts} years of releases.")
    when = (range(first, first + cohorts), sorted(set(settings["release_seasons"])))
    releases = pd.DataFrame(product(regions, *when), columns=list(RELEASE[:-1]))
    released, double, high = (
        by_release(
            name,
            np.repeat(np.resize(settings[name], len(regions)), len(releases) // len(regions)),
            partial,
            releases,
            parse,
        )
        for name, parse in AMOUNTS.items()
    )
    double, high = whole_tags(released * double), whole_tags(released * high)
    counts = dict(zip(TAGS, (released - double, double, high), strict=True))
    tags = [tag for tag in TAGS if tag == "single" or counts[tag].any()]
    frame = releases.merge(pd.DataFrame({"tag": tags}), how="cross")
    # One row of 0 for each release says where and until when the fisheries are watched.
    return frame.assign(
        released=np.column_stack([counts[tag] for tag in tags]).ravel(),
        region=frame["release_region"],
        year=first + span - 1,
        season=seasons,
        tags_returned=1,
        returns=0,
    )
