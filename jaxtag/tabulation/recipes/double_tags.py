"""The tag-loss table: the returns of double-tagged fish, by the tags that they still had."""

from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from jaxtag.engine.problem import Mask
from jaxtag.errors import InputError
from jaxtag.models.rows import DAYS_PER_YEAR
from jaxtag.models.tag_loss.schema import COUNTS, KEPT, TYPES
from jaxtag.tables.table import Fault
from jaxtag.tabulation.batches import Frames
from jaxtag.tabulation.cautions import inexact_dates
from jaxtag.tabulation.recipes.shares import require_times, within
from jaxtag.tabulation.records import Records
from jaxtag.tabulation.schema import NUMBERS
from jaxtag.tabulation.settings import Settings


def _tags_carried(records: Records) -> NDArray[np.float64] | None:
    """A second tag may be known only by its type, as a fin clip is."""
    carried, table = records.tags_carried(), records.releases.table
    if "second_tag_type" not in table or "tags" in table:
        return carried
    return np.where(table["second_tag_type"] != "", 2.0, 1.0 if carried is None else carried)


def _unlike_types(records: Records) -> dict[str, NDArray[Any]]:
    """The types of each release's two tags, if some counted fish had unlike ones."""
    table, counted = records.releases.table, records.releases.counted
    if "second_tag_type" not in table:
        return {}
    if "tag_type" not in table:
        raise InputError(f"{table.source} has 'second_tag_type', and needs 'tag_type' beside it.")
    first, second = table["tag_type"], table["second_tag_type"]
    if not (counted & (first != second) & (first != "") & (second != "")).any():
        return {}
    records.settle_releases("tag_type", "second_tag_type")
    return dict(zip(TYPES, (first, second), strict=True))


def _stated_tags(records: Records) -> Mask:
    """Whether `tag_kept` names each recapture's first tag (row 0), and its second (row 1)."""
    table, releases = records.recaptures.table, records.releases.table
    if "tag_kept" not in table:
        return np.zeros((2, len(table)), dtype=bool)
    words = np.char.lower(table["tag_kept"].astype(str))
    kept = np.array([np.isin(words, [place, "both"]) for place in ("first", "second")])
    if all(name in releases for name in ("tag_type", "second_tag_type")):
        types = np.array([releases[name][records.fish] for name in ("tag_type", "second_tag_type")])
        named = (np.char.lower(types.astype(str)) == words) & (words != "")
        named[1] &= ~named[0]  # of two like tags, one came back
        kept |= named
    unknown = records.recaptures.counted & (words != "") & ~kept.any(axis=0)
    reason = "is not first, second, both, or the type of a tag that the fish carried"
    table.refuse(Fault(row, "tag_kept", reason) for row in np.flatnonzero(unknown))
    return np.asarray(kept)


def _tags_kept(records: Records) -> tuple[NDArray[np.float64], Mask]:
    """How many tags each recapture had, and which of the two where that is known."""
    table, releases = records.recaptures.table, records.releases.table
    kept = _stated_tags(records)
    is_stated = kept.any(axis=0)
    if "tags_returned" in table:
        wrong = records.recaptures.counted & (abs(table["tags_returned"] - kept.sum(axis=0)) > 0)
        reason = "disagrees with the row's tags_returned"
        table.refuse(Fault(row, "tag_kept", reason) for row in np.flatnonzero(wrong & is_stated))
    came_back = np.full(len(table), np.nan)
    if "tag_kept" not in table or "tags_returned" in table or "second_tag_number" in table:
        came_back = records.tags_returned()
    came_back = np.where(is_stated, kept.sum(axis=0), came_back)
    if "tag_kept" not in table and all(name in releases for name in NUMBERS):
        numbers = [releases[name][records.fish] for name in NUMBERS]
        found = [table[name] for name in NUMBERS if name in table]
        by_number = np.array([np.any([own == each for each in found], axis=0) for own in numbers])
        # Where one tag has no number, the other's may only say which fish it was.
        kept = by_number & (numbers[0] != "") & (numbers[1] != "")
    return came_back, kept


def _by_tag_kept(records: Records, fish: pd.DataFrame, kept: Mask) -> pd.DataFrame:
    """The fish with `one_tag` split by the tag that they kept. Those not known keep that column."""
    one, counted = fish["one_tag"].to_numpy(), records.recaptures.counted
    unknown = one & (kept.sum(axis=0) != 1)
    if (one & counted).any() and not (one & counted & ~unknown).any():
        records.notes.append(
            "The records do not say which of two unlike tags a fish kept. Unless one is a "
            "permanent mark, add the column 'tag_kept' to the recaptures."
        )
        return fish
    split = {name: one & own & ~unknown for name, own in zip(KEPT, kept, strict=True)}
    if "tags_returned" in records.recaptures.table and "tag_kept" not in records.recaptures.table:
        if (split[KEPT[0]] & counted).any() and not (split[KEPT[1]] & counted).any():
            records.notes.append(
                "Every fish with one tag came back under its first number, and so counts as having "
                "lost the second. If that number only names the fish, add the column 'tag_kept'."
            )
    return fish.assign(**split, one_tag=unknown, _unknown=unknown)


def tag_loss(records: Records, settings: Settings) -> Frames:
    if (carried := _tags_carried(records)) is None:
        records.notes.append(
            f"{records.releases.table.source} has no column 'tags' or 'second_tag_number', so "
            "every fish counts as double-tagged."
        )
    else:
        records.releases.leave_out(np.isnan(carried), "missing tags")
        records.releases.leave_out(carried == 1, "not double-tagged")
    labels = records.labels(*settings.by)
    records.settle_releases(*labels)
    labels |= (types := _unlike_types(records))
    require_times(records)
    within(records, settings.window)
    records.notes += inexact_dates(records.releases, records.recaptures)
    came_back, kept = _tags_kept(records)
    records.recaptures.leave_out(np.isnan(came_back), "missing tags_returned")
    if not records.recaptures.counted.any():
        raise InputError("No double-tagged fish came back, so there is no table of tag loss.")
    keys = {name: values[records.fish] for name, values in labels.items()}
    keys["time"] = records.days_at_liberty / DAYS_PER_YEAR
    fish = pd.DataFrame(keys | {"one_tag": came_back == 1, "two_tags": came_back == 2})
    if types:
        fish = _by_tag_kept(records, fish, kept)
    if "_unknown" not in fish:
        return {"table": fish[records.recaptures.counted].groupby([*keys], as_index=False).sum()}
    table = fish[records.recaptures.counted].groupby([*keys, "_unknown"], as_index=False).sum()
    table = table.astype(dict.fromkeys(COUNTS, "Int64"))
    table.loc[table["_unknown"], list(KEPT)] = table.loc[~table["_unknown"], "one_tag"] = pd.NA
    return {"table": table[[*keys, *COUNTS]].dropna(axis="columns", how="all")}
