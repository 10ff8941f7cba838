"""Turn a frame of cells into a typed table, and list everything that is wrong with it.

Headers are matched to the schema, cells are converted, a long table is made wide, and then the
schema's rules run. Errors are collected from every step and raised together, in the order of the
file's lines.
"""

from collections.abc import Collection, Iterable
from typing import Any

import numpy as np
import pandas as pd

from jaxtag.errors import InputError
from jaxtag.tables.long_form import long_schema, widen
from jaxtag.tables.matching import Match, match_headers
from jaxtag.tables.reader import read
from jaxtag.tables.schema import Column, Schema
from jaxtag.tables.table import Fault, Table
from jaxtag.tables.values.cells import Cells
from jaxtag.tables.values.conversion import NEGATIVE, Converted, convert, convert_own
from jaxtag.tables.values.numerals import Marks, readings

#: What R and pandas call a column of row numbers, which would make every row a cohort of its own.
ROW_NAMES = ("X", "index")


def _blank_placeholders(converted: Converted, series: pd.Series, early: np.ndarray) -> None:
    """Blank the placeholders in years before a release: -1 from fishmethods, 0 from others."""
    if NEGATIVE in converted.invalid:
        placeholder = Cells.of(series).where(lambda word: -1 in readings(word))
        converted.invalid[NEGATIVE] &= ~(placeholder & early)
    converted.values[early & (converted.values == 0)] = np.nan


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
    if start in declared and start in converted:
        for year, name in match.series.items():
            early = year < converted[start].values
            _blank_placeholders(converted[name], series[name], early)
        if not match.series and {"year", "returns"} <= series.keys():
            early = converted["year"].values < converted[start].values
            _blank_placeholders(converted["returns"], series["returns"], early)
    return converted


def _describe(
    table: Table, faults: Iterable[Fault], frame: pd.DataFrame, match: Match
) -> list[tuple[int, str]]:
    """Each fault's line and message, with the header and the value as the user wrote them."""
    headers = {name: header for header, name in match.names.items()}
    written: dict[str, Cells] = {}
    described = []
    for fault in faults:
        value = None
        if header := headers.get(fault.column):
            if header not in written:
                written[header] = Cells.of(frame[header])
            value, fault = written[header].at(fault.row), fault._replace(column=header)
        described.append((table.lines[fault.row], table.describe(fault, value)))
    return described


def check(
    data: Any, schema: Schema, *, own: Collection[str] | None = None, may_be_empty: bool = False
) -> Table:
    """The table in `data`, a DataFrame or anything that `read` takes, held to `schema`.

    `own` names the undeclared columns to keep. By default they all are.
    """
    if isinstance(data, Table):
        return data
    frame = read(data)
    source, headers = frame.attrs["source"], list(frame.columns)
    long = long_schema(schema, headers)
    match = match_headers(headers, long or schema, source)
    if not (len(frame) or may_be_empty):
        match.errors.append(f"{source} has no rows.")
    notes = [*frame.attrs["notes"], *match.notes]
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
    table = Table(columns, source, lines, rows, match.series, defaulted, tuple(notes))

    faults = [
        Fault(row, name, reason)
        for name, each in converted.items()
        for reason, mask in each.invalid.items()
        for row in np.flatnonzero(mask)
    ]
    # The rules see an unreadable cell as blank. Do not report it a second time.
    unread = {(fault.row, fault.column) for fault in faults}
    rule_faults: list[Fault] = []
    whole, first_rows = table, rows
    if long and not match.errors:
        whole, first_rows, rule_faults = widen(table, schema)
    for rule in () if match.errors else schema.checks:
        for fault in rule(whole):
            # The long form has no column for a year of the wide one.
            name = fault.column if fault.column in columns else "returns" if long else fault.column
            rule_faults.append(Fault(first_rows[fault.row], name, fault.reason))
    faults += [fault for fault in rule_faults if (fault.row, fault.column) not in unread]
    if match.errors or faults:
        described = sorted(_describe(table, faults, frame, match), key=lambda pair: pair[0])
        raise InputError([*match.errors, *(message for _, message in described)])
    return whole
