"""From the two tables as the user gave them to `Records`.

Only the columns that the kind needs are checked, so a fault in any other stops nothing.
"""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from jaxtag.errors import InputError, all_of, suggest
from jaxtag.tables.checking import check, suits
from jaxtag.tables.codes import Codes, Selections
from jaxtag.tables.matching import candidates, match_headers
from jaxtag.tables.reader import read, with_name
from jaxtag.tables.schema import Column, Schema
from jaxtag.tables.table import Table
from jaxtag.tables.values.cells import BLANKS, Cells
from jaxtag.tabulation import schema as columns
from jaxtag.tabulation.batch_join import join_batches
from jaxtag.tabulation.dating import Ranges, find_parts, ranges_of
from jaxtag.tabulation.ledger import UNSELECTED, Ledger
from jaxtag.tabulation.records import Records
from jaxtag.tabulation.settings import Settings, refuse_cells


@contextmanager
def own_flag(table: str) -> Iterator[None]:
    """The reader's hints say --columns, but here each table has a flag of its own."""
    try:
        yield
    except InputError as error:
        flag = f"--{table}-columns"
        raise InputError(each.replace("--columns", flag) for each in error.problems) from None


@dataclass
class Input:
    """One of the two tables, on its way to a ledger."""

    event: str  # release or recapture
    frame: pd.DataFrame
    selections: Selections
    columns: list[Column]
    #: The columns that the table can do without, if they cannot be read.
    dispensable: Sequence[str]

    def has(self, column: Column) -> bool:
        return bool(candidates(column, list(self.frame.columns)))

    @property
    def kept(self) -> NDArray[np.bool_]:
        return np.all([np.ones(len(self.frame), dtype=bool), *self.selections.values()], axis=0)

    def parts(self, event: str) -> dict[str, str]:
        """The headers of year, month and day. Those of another event must name that event."""
        dates = [column for column in self.columns if column.name == f"{event}_date"]
        if not dates:
            return {}
        with own_flag(self.event):
            return find_parts(
                self.frame, event, needed=not self.has(dates[0]), plain=event == self.event
            )

    def headers_read(self) -> list[str]:
        declared = {column.name for column in self.columns} - {"tag_number"}
        names = match_headers(list(self.frame.columns), Schema(self.columns), "").names
        return [*(h for h, n in names.items() if n in declared), *self.parts(self.event).values()]


def _input(event: str, data: Any, known: Sequence[Column], listed: str, codes: Codes) -> Input:
    frame = read(with_name(data, f"the {event}s"))
    frame, selections = codes.apply(frame, Schema([columns.TAG_NUMBER, *known]))
    dispensable = [name.rstrip("~") for name in listed.split() if name.endswith("~")]
    return Input(event, frame, selections, columns.in_use(known, listed), dispensable)


def _is_usable(given: Input, column: Column) -> bool:
    """Whether to read an optional column. An empty one is as good as none."""
    found = candidates(column, list(given.frame.columns))
    if column.name in given.dispensable:
        return len(found) == 1 and suits(given.frame[given.kept], column, found[0], rows=None)
    if column.required or len(found) != 1 or given.event == "recapture":
        return True
    values = given.frame[found[0]]
    return any(set(Cells.of(part).words) - BLANKS for part in (values.iloc[:100], values))


def _checked(given: Input, by: Sequence[str]) -> Table:
    frame, chosen = given.frame, [c for c in given.columns if _is_usable(given, c)]
    parts = {event: given.parts(event) for event in ("release", "recapture")}
    timed = any(given.has(column) for column in chosen if column.name in columns.AT_LIBERTY)
    for position, column in enumerate(chosen):
        if column.kind == "date range" and (parts[column.name.removesuffix("_date")] or timed):
            chosen[position] = replace(column, required=False)
    pieces = [header for own in parts.values() for header in own.values() if header not in by]
    with own_flag(given.event):
        table = check(
            frame.drop(columns=pieces),
            Schema(chosen),
            own=by,
            may_be_empty=given.event == "recapture",
            excused=~given.kept,
        )
    if given.event == "release" and (missing := [name for name in by if name not in table]):
        raise InputError(
            f"{table.source} has no column {name!r} to tabulate by. {suggest(name, frame.columns)}"
            for name in missing
        )
    uses = dict.fromkeys(frame.columns, "") | table.uses
    return replace(table, uses=uses)


def _dated(given: Input, table: Table, event: str, settings: Settings) -> tuple[Table, Ranges]:
    """The table without its column of dates, and the range of days in each row."""
    others, notes = dict(table.columns), list(table.notes)
    dates = others.pop(f"{event}_date", None)
    ranges, parts = ranges_of(given.frame, dates, given.parts(event), given.kept, settings, notes)
    uses = table.uses | {header: f"{event}_{part}" for part, header in parts.items()}
    return replace(table, columns=others, notes=tuple(notes), uses=uses), ranges


def _is_given_twice(releases: pd.DataFrame, recaptures: pd.DataFrame) -> bool:
    return releases.shape == recaptures.shape and bool(
        recaptures.set_axis(releases.columns, axis="columns").equals(releases)
    )


def _never_returned(table: Table, ranges: Ranges) -> NDArray[np.bool_]:
    """The rows that say nothing of a recapture."""
    silent = np.isnat(ranges[:, 0])
    for name in (name for name in table.columns if name not in columns.NUMBERS):
        silent &= table[name] == "" if table[name].dtype == object else ~(table[name] > 0)
    return np.asarray(silent)


def _name_the_batches(first: Input, second: Input) -> None:
    """Read the releases as counts, and the recaptures' description of their release."""
    described = [column for column in first.columns if column.name not in columns.NUMBERS]
    own = [column for column in second.columns if column.name not in columns.NUMBERS]
    first.columns = [columns.RELEASED, columns.BATCH, *described]
    has_doubles = any(first.has(c) for c in described if c.name in ("tags", "tag_type"))
    if "tags_returned" in second.dispensable and not has_doubles:
        # With no double tags out, a column Tags more likely counts the returns.
        own = [replace(c, synonyms=()) if c.name == "tags_returned" else c for c in own]
        described = [column for column in described if column.name != "tags"]
    second.columns = [
        replace(columns.TAG_NUMBER, required=False),
        columns.BATCH,
        columns.RETURNS,
        *columns.as_carried(described, own),
        *own,
    ]


def _one_row_a_return(table: Table) -> NDArray[np.int64]:
    """The rows, with each repeated as often as it has returns."""
    if "returns" not in table:
        return np.arange(len(table))
    counts = np.fmax(table["returns"], 1).astype(np.int64)
    refuse_cells(int(counts.sum()))
    return np.repeat(np.arange(len(table)), counts)


def read_records(
    kind: str, data: Sequence[Any], listed: Sequence[str], settings: Settings, codes: Codes
) -> tuple[Records, list[Input]]:
    """`listed` names the columns of each table that the kind reads."""
    held = kind == "holding"
    known = columns.LOSSES if held else columns.RECAPTURES
    first, second = given = all_of(
        partial(_input, "release", data[0], columns.RELEASES, listed[0], codes),
        partial(_input, "recapture", data[1], known, listed[1], codes),
    )
    if kind == "rates":
        # Any other tag_type, such as a make of tag, means nothing to this table.
        kinds = ("single", "double", "high")
        first.columns = [
            replace(c, choices=kinds) if c.name == "tag_type" else c for c in first.columns
        ]
    if settings.fleets:
        second.columns.append(columns.fleet_column(settings.fleets))
    in_batches = not held and not first.has(columns.TAG_NUMBER) and first.has(columns.RELEASED)
    if in_batches:
        _name_the_batches(first, second)
    notes = codes.leftovers()
    if twice := _is_given_twice(first.frame, second.frame):
        shared = [header for header in first.headers_read() if header in second.headers_read()]
        second.frame = second.frame.drop(columns=shared)
        notes += [
            f"One table is given twice, so {header!r} is read for the release only."
            for header in shared
        ]
    if kind == "tag-loss" and any(second.has(c) for c in known if c.name in columns.AT_LIBERTY):
        first.columns = [replace(c, required=c.name == "tag_number") for c in first.columns]
    try:
        tables = all_of(
            partial(_checked, first, settings.by),
            partial(_checked, second, settings.by if in_batches else ()),
        )
    except InputError as error:
        raise InputError([*error.problems, *notes]) from None
    (released, release_ranges), (recaptured, ranges) = all_of(
        *(partial(_dated, g, t, g.event, settings) for g, t in zip(given, tables, strict=True))
    )

    silent = np.zeros(len(ranges), bool) if in_batches else _never_returned(recaptured, ranges)
    if twice and silent.any():
        # A condition on the recapture must not remove the fish that had none from the releases.
        first.selections = {h: rows for h, rows in first.selections.items() if rows[silent].any()}
    carried = None
    if in_batches and ("release_date" in recaptured or second.parts("release")):
        recaptured, carried = _dated(second, recaptured, "release", settings)
    rows = _one_row_a_return(recaptured)
    releases = Ledger("releases", released, release_ranges)
    recaptures = Ledger("recaptures", recaptured.take(rows), ranges[rows])
    releases.leave_out(~first.kept, UNSELECTED)
    recaptures.leave_out(~second.kept[rows], UNSELECTED)
    batches = None
    if in_batches:
        releases.require("released")
        releases.leave_out(released["released"] == 0, "none released")
        if "returns" in recaptured:
            recaptures.require("returns")
            recaptures.leave_out(recaptures.table["returns"] == 0, "none returned")
        yearly = kind in ("rates", "brownie", "reporting") and not settings.seasons
        carried = None if carried is None else carried[rows]
        batches = join_batches(releases, recaptures, carried, settings, yearly)
    records = Records(
        releases,
        recaptures,
        batches=batches,
        silent=silent[rows],
        first_only=not held,
    )
    records.notes += notes
    return records, given
