"""Fish that carried two unlike tags, or a tag beside a permanent mark."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from jaxtag.engine.problem import Arrays, Counts, Floats, Mask, Parameter
from jaxtag.errors import InputError, suggest
from jaxtag.models.grid import Grid, Variable
from jaxtag.models.rows import row_grid
from jaxtag.models.tag_loss.parameters import ByType, for_each_type
from jaxtag.models.tag_loss.schema import COUNTS, KEPT, TYPES
from jaxtag.tables.table import Fault, Table

#: The types of a table that does not name them.
UNNAMED = ("first", "second")


def about_pooling(rows: Table, specs: Mapping[str, ByType]) -> Iterator[str]:
    """For a table that does not say which tag a fish kept, and so is fitted as like tags."""
    if named := [name for name, spec in specs.items() if isinstance(spec, Mapping)]:
        raise InputError(
            f"{named[0]} gives values by tag type, which needs the columns 'first_only' and "
            f"'second_only' in {rows.source}."
        )
    if all(name in rows for name in TYPES) and (rows[TYPES[0]] != rows[TYPES[1]]).any():
        yield (
            "A fish's two tags differ in type, but are fitted as alike. To tell them apart, give "
            "the columns first_only and second_only, or the option permanent."
        )


def _types(rows: Table) -> NDArray[Any]:
    """The types of each row's two tags."""
    if not any(name in rows for name in TYPES):
        return np.tile(np.array(UNNAMED, dtype=object), (len(rows), 1))
    if missing := [name for name in TYPES if name not in rows]:
        raise InputError(f"{rows.source} names the type of one tag only. Add {missing[0]!r}.")
    reason = "is not allowed here: name the tag's type"
    rows.refuse(Fault(row, n, reason) for n in TYPES for row in np.flatnonzero(rows[n] == ""))
    types = np.stack([rows[name] for name in TYPES], axis=1)
    spellings: dict[str, str] = {}
    for name in dict.fromkeys(types.ravel()):
        if (first := spellings.setdefault(name.casefold(), name)) != name:
            raise InputError(f"{rows.source} has both {first!r} and {name!r}: write them alike.")
    return types


def _marks(rows: Table, types: NDArray[Any], permanent: str | None) -> Mask:
    """Which of each row's two tags are permanent marks."""
    marks = np.asarray(types == permanent)
    if permanent is not None and not marks.any():
        hint = suggest(permanent, dict.fromkeys(types.ravel()))
        raise InputError(f"permanent = {permanent!r} is no tag type of {rows.source}. {hint}")
    reason = "is a permanent mark beside another, which says nothing of tag loss"
    rows.refuse(Fault(row, TYPES[1], reason) for row in np.flatnonzero(marks.all(axis=1)))
    return marks


def _grid(rows: Table, types: NDArray[Any]) -> Grid:
    """A cell for each of a row's two tags. The variable `tag` is its type."""
    if "tag" in rows:
        raise InputError(
            f"{rows.source} has a column 'tag', which is the results' name for the type of each "
            "of two unlike tags. Rename it, and give the types as first_tag_type and "
            "second_tag_type."
        )
    by_row = row_grid(rows, COUNTS).variables
    columns = {name: own._replace(values=own.values[:, None]) for name, own in by_row.items()}
    return Grid({"tag": Variable(types)} | columns)


def _never_lost(parameters: Sequence[Parameter], time: Floats) -> Mask:
    """The tags that the fixed values keep on, by row and place."""

    def is_fixed_at(parameter: Parameter, value: float) -> Mask:
        known = parameter.per_level(np.nan if parameter.fixed is None else parameter.fixed)
        return np.asarray(known[parameter.index] == value)

    by_name = {parameter.name: parameter for parameter in parameters}
    not_shed = is_fixed_at(by_name["shedding"], 0)
    if "early_shedding" in by_name:
        not_shed = not_shed & is_fixed_at(by_name["early_shedding"], 0)
    return is_fixed_at(by_name["retention"], 1) & (not_shed | (time == 0)[:, None])


def _impossible(rows: Table, stays: Mask, cause: str) -> Iterator[Fault]:
    """Fish that lost a tag which `stays` on."""
    lost = {KEPT[0]: stays[:, 1], KEPT[1]: stays[:, 0], "one_tag": stays.all(axis=1)}
    for name in (name for name in lost if name in rows):
        for row in np.flatnonzero((rows[name] > 0) & lost[name]):
            yield Fault(row, name, f"is impossible, as {cause}")


def pairs(
    rows: Table, specs: Mapping[str, ByType], permanent: str | None, keys: Sequence[str]
) -> tuple[list[Parameter], dict[str, Counts], Arrays]:
    """The parameters, counts and known inputs. `keys` are the variables of the structures."""
    types = _types(rows)
    marks, grid = _marks(rows, types, permanent), _grid(rows, types)
    parameters = [for_each_type(name, spec, grid, ~marks) for name, spec in specs.items()]
    time = rows["time"] if "time" in rows else np.zeros(len(rows))
    rows.refuse(_impossible(rows, marks, "those fish would have lost their permanent mark"))
    cause = "retention is 1 and the lost tag could not have been shed. Estimate retention"
    rows.refuse(_impossible(rows, marks | _never_lost(parameters, time), cause))

    blank = np.full(len(rows), np.nan)
    either, first, second = (rows.columns.get(name, blank) for name in ("one_tag", *KEPT))
    told_apart = ~np.isnan(first)
    values = np.stack([np.where(told_apart, first, either), second], axis=1)
    returned = np.nansum(values, axis=1) + rows["two_tags"]
    # No fish can keep a tag and lose the mark, so that is no cell.
    values[(marks[:, ::-1] & told_apart[:, None]) | (returned == 0)[:, None]] = np.nan
    columns = np.where(told_apart[:, None], KEPT, "one_tag")
    labels = {n: rows[n][:, None] for n in dict.fromkeys([*keys, *TYPES, "time"]) if n in rows}
    block = Counts(
        values,
        keys=labels | {"kept": columns},
        rows=rows.rows[:, None],
        columns=columns,
        complement="two_tags",
    )
    data = {"time": time, "returned": returned, "told_apart": told_apart * 1.0}
    return parameters, {"one_tag": block}, data | {"permanent": marks * 1.0}
