"""A recovery table with no returns yet, from the numbers of a study's design."""

from typing import Any

import numpy as np
import pandas as pd

from jaxtag.errors import InputError
from jaxtag.models.designs import FIRST_YEAR, TAG_COUNTS, read_design, whole_tags
from jaxtag.models.options import number, switch
from jaxtag.models.recoveries.schema import MAX_YEARS


def design_table(design: dict[str, Any]) -> pd.DataFrame:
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
