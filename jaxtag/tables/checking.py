"""Turn a frame of cells into a typed table, and list everything that is wrong with it.

A table of returns is first brought to its usual form. Headers are matched to the schema, cells are
converted, a long table is made wide, totals are left out, and then the schema's rules run. Errors
are collected from every step and raised together, in the order of the file's lines.
"""

from collections.abc import Collection, Iterable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from jaxtag.errors import InputError
from jaxtag.tables.codes import Codes
from jaxtag.tables.faults import BadCell, describe
from jaxtag.tables.matching import Match, candidates, match_headers
from jaxtag.tables.reader import read_coded
from jaxtag.tables.schema import Column, Schema
from jaxtag.tables.shapes.long_form import long_schema, widen
from jaxtag.tables.shapes.pooled_rows import pooled_totals
from jaxtag.tables.shapes.wide_form import in_usual_form
from jaxtag.tables.table import Fault, Table
from jaxtag.tables.values.cells import BLANKS, Cells
from jaxtag.tables.values.conversion import NEGATIVE, Converted, convert, convert_own
from jaxtag.tables.values.headers import find
from jaxtag.tables.values.numerals import Marks, readings
from jaxtag.tables.values.vocabulary import amounts, choice_of, how_to_recode

#: What R and pandas call a column of row numbers, which would make every row a cohort of its own.
ROW_NAMES = ("X", "index")


def _blank_placeholders(converted: Converted, series: pd.Series, early: np.ndarray) -> None:
    """Blank the placeholders in years before a release: -1 from fishmethods, 0 from others."""
    if NEGATIVE in converted.invalid:
        placeholder = Cells.of(series).where(lambda word: -1 in readings(word))
        converted.invalid[NEGATIVE] &= ~(placeholder & early)
    converted.values[early & (converted.values == 0)] = np.nan


def suits(frame: pd.DataFrame, column: Column, header: str, rows: int | None = 50) -> bool:
    """Whether the cells under a header read as the column: half of the first `rows`, or all."""
    marks, order = Marks(*frame.attrs["marks"]), frame.attrs["dates"]
    values = frame[header].iloc[:rows]
    faulty = sum(mask.sum() for mask in convert(column, values, marks, order).invalid.values())
    return bool(faulty <= (len(values) / 2 if rows else 0))


def _false_friends(
    frame: pd.DataFrame, schema: Schema, named: Collection[str], notes: list[str]
) -> Iterator[str]:
    """Headers such as Disposition, where they stand for a column of the user's and not of ours.

    That is so if a formula names the header, or if none of its codes is known.
    """
    headers = list(frame.columns)
    for column in (c for c in schema.columns if c.choices and c.name in ("fate", "reward")):
        for header in () if find(column.name, headers) else candidates(column, headers):
            words = [word for word in Cells.of(frame[header]).words if word not in BLANKS]
            is_money = column.name == "reward" and len(amounts(words)) > 1
            if header in named or not words:
                yield header
            elif not is_money and not any(choice_of(word, column.choices) for word in words):
                notes.append(
                    f"{frame.attrs['source']}: the column {header!r} is not read as "
                    f"{column.name!r}. {how_to_recode(column.name, words, column.choices)}."
                )
                yield header


def _convert_all(
    frame: pd.DataFrame, schema: Schema, match: Match, start: str, own: Collection[str] | None
) -> dict[str, Converted]:
    marks, order = Marks(*frame.attrs["marks"]), frame.attrs["dates"]
    frame = pd.DataFrame(frame)  # without attrs, which pandas would copy deeply for each column
    declared = {column.name: column for column in schema.columns}
    declared |= {name: Column(name, "count", blank=True) for name in match.series.values()}
    converted, series = {}, {}
    for header, values in frame.items():
        if (name := match.names.get(header)) in declared:
            converted[name], series[name] = convert(declared[name], values, marks, order), values
        elif name in ROW_NAMES and values.dtype.kind == "i" and set(np.diff(values)) == {1}:
            continue
        elif name is not None and (own is None or name in own):
            converted[name] = convert_own(name, values)
        if header in (own or ()) and header not in converted:
            converted[header] = convert_own(header, values)
    if start in declared and start in converted:
        for year, name in match.series.items():
            early = year < converted[start].values
            _blank_placeholders(converted[name], series[name], early)
        if not match.series and {"year", "returns"} <= series.keys():
            early = converted["year"].values < converted[start].values
            _blank_placeholders(converted["returns"], series["returns"], early)
    return converted


def _bad_cells(
    table: Table, faults: Iterable[Fault], frame: pd.DataFrame, match: Match
) -> Iterator[BadCell]:
    """Each fault with the header and the value as the user wrote them."""
    headers = {name: header for header, name in match.names.items()}
    written: dict[str, Cells] = {}
    for fault in faults:
        value = None
        if header := headers.get(fault.column):
            if header not in written:
                written[header] = Cells.of(frame[header])
            value, fault = written[header].at(fault.row), fault._replace(column=header)
        yield table.bad_cell(fault, value)


def _uses(frame: pd.DataFrame, match: Match, kept: Collection[str]) -> dict[str, str]:
    """What each header was read as, including those that the reader itself used or left out."""
    earlier, uses = frame.attrs.get("uses", {}), {}
    for header in frame:
        name = match.names.get(header, "")
        uses[header] = "returns" if name in match.series.values() else name if name in kept else ""
        if header in earlier and uses[header] in ("", header):
            uses[header] = earlier[header]
    return uses | {header: use for header, use in earlier.items() if header not in uses}


def check(
    data: Any,
    schema: Schema,
    *,
    own: Collection[str] | None = None,
    named: Collection[str] = (),
    may_be_empty: bool = False,
    excused: NDArray[np.bool_] | None = None,
) -> Table:
    """The table in `data`, a DataFrame or anything that `read` takes, held to `schema`.

    `own` names the undeclared columns to keep, which by default they all are, and `named` those
    that a model's formulas use. `excused` is for records of single fish, which keep all their
    rows: in the rows that it marks, a cell that cannot be read is no error.
    """
    if isinstance(data, Table):
        return data
    frame = in_usual_form(read_coded(data, Codes(), schema), schema)
    source, headers, notes = frame.attrs["source"], list(frame.columns), list(frame.attrs["notes"])
    long = long_schema(schema, headers)
    apart = [*frame.attrs.get("own", ()), *_false_friends(frame, schema, named, notes)]
    match = match_headers(headers, long or schema, source, own=apart, suits=partial(suits, frame))
    if not (len(frame) or may_be_empty):
        match.errors.append(f"{source} has no rows.")
    notes += match.notes
    start = schema.series.start if schema.series else ""
    converted = _convert_all(frame, long or schema, match, start, own)

    columns = {name: each.values for name, each in converted.items()}
    absent = [c for c in schema.columns if c.name not in columns and c.default is not None]
    for column in absent:
        dtype = object if column.kind == "text" else float
        columns[column.name] = np.full(len(frame), column.default, dtype=dtype)
    notes += [f"{source}, column {n!r}: {c.remark}." for n, c in converted.items() if c.remark]
    lines, rows = frame.index.to_numpy(), np.arange(len(frame))
    defaulted = frozenset(column.name for column in absent)
    uses = _uses(frame, match, converted)
    table = Table(columns, source, lines, rows, match.series, defaulted, tuple(notes), uses)

    faults = [
        Fault(row, name, reason)
        for name, each in converted.items()
        for reason, mask in each.invalid.items()
        for row in np.flatnonzero(mask if excused is None else mask & ~excused)
    ]
    # The rules see an unreadable cell as blank. Do not report it a second time.
    unread = {(fault.row, fault.column) for fault in faults}
    rule_faults: list[Fault] = []
    whole, first_rows = table, rows
    if long and not match.errors:
        whole, first_rows, rule_faults = widen(table, schema, named)
    if not match.errors and excused is None:
        totals, unsummed, remarks = pooled_totals(whole, schema)
        rule_faults += [fault._replace(row=first_rows[fault.row]) for fault in unsummed]
        if totals.any():
            left_out = set(first_rows[totals].tolist())
            faults = [fault for fault in faults if fault.row not in left_out]
            whole, first_rows = whole.take(~totals), first_rows[~totals]
            whole = replace(whole, rows=np.arange(len(whole)), notes=(*whole.notes, *remarks))
    for rule in () if match.errors else schema.checks:
        for fault in rule(whole):
            # The long form has no column for a year of the wide one.
            name = fault.column if fault.column in columns else "returns" if long else fault.column
            rule_faults.append(Fault(first_rows[fault.row], name, fault.reason))
    faults += [fault for fault in rule_faults if (fault.row, fault.column) not in unread]
    if match.errors or faults:
        described = describe(source, _bad_cells(table, faults, frame, match))
        raise InputError([*match.errors, *described])
    return whole
