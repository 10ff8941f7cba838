"""What a user asks of a figure, and which key of a frame goes where in it.

`assign_roles` gives the x axis to the best of the keys that vary. Each further key goes to colour
if that is free and the key has few enough values, then to panels, and otherwise is drawn over the
rest. A key that the placed ones already determine needs no role.
"""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import pandas as pd

from jaxtag.errors import InputError, suggest
from jaxtag.tables.table import natural_order

MAX_PANELS = 12
MAX_COLOURS = 7
#: Numbers have an order, so more of them can be told apart along a ramp of colour.
MAX_SHADES = 12
#: The keys that read best along the horizontal axis, from the best down.
ALONG = ("window", "length", "year", "pulse", "time", "age", "cohort")


@dataclass(frozen=True)
class View:
    parameters: Sequence[str] = ()
    x: str | None = None
    panels: str | None = None
    where: Mapping[str, Any] = field(default_factory=dict)

    def select(self, frame: pd.DataFrame) -> pd.DataFrame:
        """The rows asked for. A row without a key, such as a constant's year, always stays."""
        for name in filter(None, (self.x, self.panels, *self.where)):
            if name not in frame:
                columns = (column for column in frame if not column.startswith("_"))
                raise InputError(f"This figure has no column {name!r}. {suggest(name, columns)}")
        for name, given in self.where.items():
            many = isinstance(given, Iterable) and not isinstance(given, str)
            known, kept = frame[name].dropna().unique(), []
            for wanted in given if many else [given]:
                if not (same := [v for v in known if v == wanted or str(v) == str(wanted)]):
                    raise InputError(f"No row has {name} = {wanted!r}. {suggest(wanted, known)}")
                kept += same
            frame = frame[frame[name].isin(kept) | frame[name].isna()]
        if self.parameters:
            known = frame["parameter"].dropna().unique() if "parameter" in frame else []
            for name in (name for name in self.parameters if name not in known):
                hint = suggest(name, known) if len(known) else "Leave `parameters` out."
                if (whole := str(name).partition("[")[0]) in known:
                    hint = f'Give {whole!r}, and choose its rows as in where={{"year": 1960}}.'
                raise InputError(f"This figure has no parameter {name!r}. {hint}")
            frame = frame[frame["parameter"].isin(self.parameters)]
        if frame.empty:
            raise InputError("Nothing is left to draw. Ask for more in `where` or `parameters`.")
        return frame

    def refuse_layout(self, figure: str) -> None:
        if self.x or self.panels:
            raise InputError(
                f"The figure {figure!r} has a fixed layout: leave out `x` and `panels`, and "
                "choose its rows with `where`."
            )


class Roles(NamedTuple):
    """Where each key goes. Rows that differ only in `rest` are drawn over one another."""

    x: list[str]
    colour: list[str]
    panels: list[str]
    rest: list[str]


def varying(frame: pd.DataFrame, keys: Iterable[str]) -> list[str]:
    return [name for name in dict.fromkeys(keys) if frame[name].nunique(dropna=False) > 1]


def is_number(column: pd.Series) -> bool:
    return column.dtype.kind in "iuf"


def count(frame: pd.DataFrame, keys: Sequence[str]) -> int:
    return len(frame[list(keys)].drop_duplicates()) if keys else 1


def groups(
    frame: pd.DataFrame, keys: Sequence[str], ascending: bool = False
) -> list[tuple[dict[str, Any], pd.DataFrame]]:
    """The rows of each combination of keys, as they first come unless `ascending`."""
    if not keys:
        return [({}, frame)]
    found = list(frame.groupby(list(keys), sort=False, dropna=False))
    if ascending:
        found.sort(key=lambda group: [natural_order(None if pd.isna(v) else v) for v in group[0]])
    return [(dict(zip(keys, values, strict=True)), rows) for values, rows in found]


def assign_roles(
    frame: pd.DataFrame,
    keys: Sequence[str],
    view: View,
    *,
    along: Sequence[str] = (),
    contrast: Sequence[str] = (),
) -> Roles:
    """`along` are the keys to prefer for the axis, and `contrast` those to prefer for colour."""
    panels = [view.panels] if view.panels else []
    free = [name for name in varying(frame, keys) if name not in (view.x, view.panels)]

    def priority(name: str) -> tuple[int, bool, bool, int]:
        order = (*along, *ALONG)
        place = order.index(name) if name in order else len(order)
        return place, name in contrast, not is_number(frame[name]), -frame[name].nunique()

    x = [view.x] if view.x else sorted(free, key=priority)[:1]
    if not x and not panels:
        x = [name for name in keys if name != "scenario" and frame[name].notna().all()][-1:]
    if x == ["year"] and "season" in free:
        x.append("season")
    colour: list[str] = []
    rest = []
    for name in sorted(free, key=lambda name: name not in contrast):
        placed = [*x, *colour, *panels]
        if name in placed or (
            name not in contrast and count(frame, [*placed, name]) == count(frame, placed)
        ):
            continue
        most = MAX_SHADES if is_number(frame[name]) else MAX_COLOURS
        if not colour and count(frame, [name]) <= most:
            colour = [name]
        elif not view.panels and count(frame, [*panels, name]) <= MAX_PANELS:
            panels.append(name)
        else:
            rest.append(name)
    return Roles(x, colour, panels, rest + [n for n in free if n not in (*x, *colour, *panels)])
