"""What the rates model's table has beyond Brownie's: lengths, double tags, seasons and fleets."""

from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from jaxtag.models.selectivity.classes import lower_edges
from jaxtag.tables.table import Fault
from jaxtag.tabulation.batches import Batches
from jaxtag.tabulation.records import Records
from jaxtag.tabulation.settings import DAY, Settings

UNKNOWN_FLEET = "unknown"


def release_labels(records: Records, settings: Settings) -> dict[str, NDArray[Any]]:
    """Each release's length class, number of tags and season, where those are wanted."""
    labels, releases = {}, records.releases
    if settings.has_length_classes:
        releases.require("length")
        labels["length"] = lower_edges(releases.table["length"], settings.width, settings.top)
    if "reward" not in releases.table and "tag_type" in releases.table:
        if (high := releases.table["tag_type"] == "high").any():
            labels["reward"] = np.where(high, "high", "standard").astype(object)
    carried = records.tags_carried()
    if carried is not None and (carried[releases.counted] == 2).any():
        releases.leave_out(np.isnan(carried), "missing tags")
        labels["tags"] = np.nan_to_num(carried).astype(np.int64)
    if settings.seasons:
        labels["release_time"] = releases.period(settings.seasons_of)
    return labels


def with_means(cohorts: pd.DataFrame, batches: Batches, settings: Settings) -> pd.DataFrame:
    """The cohorts with their mean time of release in place of the season, and their mean length."""
    releases = batches.records.releases
    if settings.seasons:
        years = settings.years(releases.dates)
        opening, following = settings.opening(years), settings.opening(years + 1)
        gone = ((releases.dates - opening) / DAY) / ((following - opening) / DAY)
        cohorts = cohorts.assign(release_time=(batches.total(gone) / batches.released).round(6))
    if settings.has_length_classes:
        mean = batches.total(releases.table["length"]) / batches.released
        cohorts.insert(list(cohorts).index("length") + 1, "mean_length", mean.round(6))
    return cohorts


def fleet_of(records: Records, column: str) -> NDArray[np.object_]:
    """Each recapture's fleet. Leaving out those with a blank would pass their F to M."""
    fleets, counted = records.recaptures.table[column], records.recaptures.counted
    if blank := np.sum(counted & (fleets == "")):
        records.notes.append(
            f"{blank:,} of {counted.sum():,} returns have a blank {column}, and count as the fleet "
            f"{UNKNOWN_FLEET!r}. To add them to another, give --recode {column}=:VALUE."
        )
    return np.where(fleets == "", UNKNOWN_FLEET, fleets)


def tags_back(records: Records) -> NDArray[np.float64] | None:
    """The tags on each returned fish, with NaN where a double-tagged one's were not counted.

    None if the records do not tell, or no fish had two.
    """
    table, counted = records.recaptures.table, records.recaptures.counted
    carried = records.tags_carried()
    is_told = "tags_returned" in table or "second_tag_number" in table
    back = records.tags_returned() if is_told or (records.numbers[1] == 2).any() else None
    if carried is None:
        if back is not None and (back[counted] == 2).any():
            records.notes.append(
                "Some fish came back with two tags, but the releases do not say which had two, so "
                "all count as single-tagged. Add the column 'tags' to the releases."
            )
        return None
    is_double = carried[records.fish] == 2
    if back is not None:
        column = next(n for n in ("tags_returned", "second_tag_number", "tag_number") if n in table)
        lines = records.releases.table.lines[records.fish]
        table.refuse(
            Fault(row, column, f"means two tags back, but row {lines[row]} of the releases has one")
            for row in np.flatnonzero(counted & (back == 2) & ~is_double)
        )
    if not (carried[records.releases.counted] == 2).any():
        return None
    if back is None or np.isnan(back[counted & is_double]).all():
        records.notes.append(
            "No double-tagged fish's return says how many tags it had, so the table cannot "
            "estimate shedding. Add the column 'tags_returned', with 1 or 2."
        )
        return None
    return np.where(is_double, back, 1.0)
