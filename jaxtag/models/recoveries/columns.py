"""The further columns of a whole programme: fleets, double tags and times of release.

The schema does not declare them, as a table may use these names for labels of its own, such as a
`release_time` of spring or autumn. They have their special meaning where they hold numbers.
"""

import re
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from jaxtag.engine.problem import Floats, Ints
from jaxtag.errors import InputError, suggest
from jaxtag.models.recoveries.schema import SCHEMA, cohort_columns
from jaxtag.tables.table import Fault, Table, combine

NUMBERS = ("tags", "tags_returned", "release_time")
TAG_WORDS = {"single": 1.0, "one": 1.0, "double": 2.0, "two": 2.0, "both": 2.0, "": np.nan}
#: The value of `tags_returned` for returns whose tags were not counted.
EITHER = 0

_FLEET_HEADER = re.compile(r"(^|_)(gears?|fleets?|fishery|fisheries|sectors?|metier)(_|$)")
_AT_RELEASE = re.compile(r"release|tagging|marking")
_FLEET_LABEL = re.compile(
    r"comm(ercial)?|rec(reational)?|sport|charter|subsistence|angl(er|ing)s?|(otter_)?trawl"
    r"|(gill_?|pound_?)?net|(long_?|hand_?)?line|(purse_)?seine|troll|trap|pot"
)


def numbers_in(rows: Table, name: str) -> Floats | None:
    """One of NUMBERS, or None if the table lacks it or has no numbers there."""
    if name not in rows:
        return None
    if rows[name].dtype.kind in "fiu":
        return None if np.isnan(rows[name]).all() else rows[name].astype(float)
    words = [str(word).lower() for word in rows[name]]
    if name == "release_time" or not any(words) or not set(words) <= set(TAG_WORDS):
        return None
    return np.array([TAG_WORDS[word] for word in words])


def tags_carried(rows: Table) -> Floats:
    tags = numbers_in(rows, "tags")
    return np.ones(len(rows)) if tags is None else np.nan_to_num(tags, nan=1.0)


def tags_returned(rows: Table) -> Ints:
    """1, 2 or EITHER for each row. A blank means 1 for a fish that carried one tag."""
    returned = numbers_in(rows, "tags_returned")
    if returned is None:
        return np.full(len(rows), EITHER)
    unstated = np.where(tags_carried(rows) == 2, EITHER, 1)
    return np.where(np.isnan(returned), unstated, returned).astype(np.int64)


def with_usual_names(table: Table, fleets: str | None) -> Table:
    """The table with headers such as Tags Returned under the names that the model knows."""
    from jaxtag.tables.values.headers import find

    names = {}
    for name in (*NUMBERS, *filter(None, [fleets])):
        found = find(name, cohort_columns(table))
        if len(found) == 1 and (name != "release_time" or table[found[0]].dtype != object):
            names[found[0]] = name
    columns = {names.get(name, name): values for name, values in table.columns.items()}
    uses = {header: names.get(use, use) for header, use in table.uses.items()}
    return replace(table, columns=columns, uses=uses)


def _mistyped(table: Table, name: str) -> Iterator[Fault]:
    """Words in a column that otherwise holds numbers, which would make it one of labels."""
    is_number = [bool(re.fullmatch(r"[\d.,]*\d", str(word))) for word in table[name]]
    if any(is_number):
        for row in np.flatnonzero(~np.array(is_number) & (table[name] != "")):
            yield Fault(row, name, "is not a number, as the column's other cells are")


def _number_faults(table: Table) -> Iterator[Fault]:
    for name in (name for name in NUMBERS if name in table and table[name].dtype == object):
        yield from _mistyped(table, name)
    at_large = table["source"] != "planted"
    tags, returned, time = (numbers_in(table, name) for name in NUMBERS)
    if tags is not None:
        for row in np.flatnonzero(~np.isin(tags, (1, 2)) & (at_large | ~np.isnan(tags))):
            yield Fault(row, "tags", "is not 1 or 2, the number of tags on each fish")
    if returned is not None:
        for row in np.flatnonzero(~np.isin(returned, (1, 2)) & ~np.isnan(returned)):
            yield Fault(row, "tags_returned", "is not 1 or 2, the tags on each returned fish")
        reason = "is more tags than these fish carried. For double-tagged fish, set `tags` to 2"
        has_returns = np.nansum(table.wide(), axis=1) > 0
        for row in np.flatnonzero((returned == 2) & (tags_carried(table) == 1) & has_returns):
            yield Fault(row, "tags_returned", reason)
    if time is not None:
        reason = "is not a share of the year gone at release, from 0 to 1: 1 July is 0.5"
        for row in np.flatnonzero(~((time >= 0) & (time <= 1)) & at_large):
            yield Fault(row, "release_time", reason)


def check_programme(table: Table, fleets: str | None) -> None:
    faults = list(_number_faults(table))
    if fleets is not None:
        taken = {*NUMBERS, *(column.name for column in SCHEMA.columns)} - {"group"}
        labels = [name for name in cohort_columns(table) if name not in taken]
        if fleets not in labels:
            hint = suggest(fleets, labels) if labels else "Add one, with a row for each fleet."
            raise InputError(
                f"{table.source} has no column of labels {fleets!r} for fleets. {hint}"
            )
        values = table[fleets]
        for row in np.flatnonzero(values == "" if values.dtype == object else np.isnan(values)):
            reason = "is not a fleet. If the fleet is unknown, make that a fleet of its own"
            faults.append(Fault(row, fleets, reason))
    table.refuse(faults)


def likely_fleets(table: Table) -> Iterator[str]:
    """The columns that sound like fleets, and whose rows repeat each release's size."""
    from jaxtag.tables.values.headers import key

    rows = table.take(table["source"] != "planted")
    columns = cohort_columns(rows)
    for name in (name for name in columns[1:] if len(rows) and name in rows):
        labels = {key(str(label)) for label in set(rows[name].tolist())}
        by_header = _FLEET_HEADER.search(key(name))
        if _AT_RELEASE.search(key(name)) or len(labels) < 2:
            continue
        if by_header or all(map(_FLEET_LABEL.fullmatch, labels)):
            others = [rows[other] for other in columns if other != name]
            releases = len(combine(others, len(rows))[0])
            sizes = len(combine([*others, rows["released"]], len(rows))[0])
            if releases == sizes < len(combine([*others, rows[name]], len(rows))[0]):
                yield name
