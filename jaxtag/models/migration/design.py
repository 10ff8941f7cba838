"""A migration table with no returns yet, from the numbers of a study's design."""

from itertools import product
from typing import Any

import numpy as np
import pandas as pd

from jaxtag.errors import InputError
from jaxtag.models.designs import FIRST_YEAR, TAG_COUNTS, read_design, whole_tags
from jaxtag.models.migration.completion import MAX_REGIONS, MAX_YEARS
from jaxtag.models.migration.schema import MAX_SEASONS, RELEASE, TAGS
from jaxtag.models.options import items, number, numbers


def _regions(value: Any) -> list[str]:
    names = [str(name) for name in items(value)]
    if not 0 < len(set(names) - {""}) == len(names) <= MAX_REGIONS:
        raise ValueError(f"must list from 1 to {MAX_REGIONS} different names")
    return names


def design_table(design: dict[str, Any], seasons: int) -> pd.DataFrame:
    years = number(1, MAX_YEARS, whole=True)
    settings = read_design(
        design,
        regions=(_regions, ...),
        released=(TAG_COUNTS, ...),
        cohorts=(years, 1),
        years=(years, None),
        first_year=(FIRST_YEAR, 1),
        release_seasons=(numbers(number(1, MAX_SEASONS, whole=True)), range(1, seasons + 1)),
        double_fraction=(number(0, 1), 0.0),
        high_reward_fraction=(number(0, 100), 0.0),
    )
    regions, first, cohorts = settings["regions"], settings["first_year"], settings["cohorts"]
    if len(settings["released"]) not in (1, len(regions)):
        raise InputError(f"design.released needs one number, or {len(regions)}: one a region.")
    if (span := settings["years"] or cohorts) < cohorts:
        raise InputError(f"design.years must be at least the {cohorts} years of releases.")
    released = np.broadcast_to(settings["released"], len(regions))
    double, high = (
        whole_tags(released * settings[name])
        for name in ("double_fraction", "high_reward_fraction")
    )
    counts = dict(zip(TAGS, (released - double, double, high), strict=True))
    tags = [tag for tag in TAGS if tag == "single" or counts[tag].any()]
    when = (range(first, first + cohorts), sorted(set(settings["release_seasons"])))
    frame = pd.DataFrame(product(regions, *when, tags), columns=list(RELEASE))
    # One row of 0 for each release says where and until when the fisheries are watched.
    return frame.assign(
        released=[
            counts[tag][regions.index(region)]
            for region, tag in zip(frame["release_region"], frame["tag"], strict=True)
        ],
        region=frame["release_region"],
        year=first + span - 1,
        season=seasons,
        tags_returned=1,
        returns=0,
    )
