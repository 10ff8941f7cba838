"""Turn a frame of cells into a typed table, and list everything that is wrong with it."""

import re
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from jaxtag.errors import InputError, suggest
from jaxtag.tables.reader import read
from jaxtag.tables.schema import Column, Fault, Schema
from jaxtag.tables.table import Table


def _text(cells: "pd.Series[Any]") -> NDArray[Any]:
    def spell(cell: Any) -> str:
        whole = isinstance(cell, float) and cell.is_integer()
        return "" if pd.isna(cell) else str(int(cell) if whole else cell).strip()

    return np.array([spell(cell) for cell in cells], dtype=object)


def _convert(column: Column, cells: "pd.Series[Any]") -> tuple[NDArray[Any], dict[str, Any]]:
    """The typed values, and a mask of the cells for each reason to refuse one."""
    text = _text(cells)
    blank = text == ""
    wrong: dict[str, Any] = {"is not allowed here: fill it in": blank & (not column.blank)}
    if column.kind == "text":
        if column.choices:
            text = np.array([word.lower() for word in text], dtype=object)
            reason = f"is not one of {', '.join(column.choices)}"
            wrong[reason] = ~blank & ~np.isin(text, column.choices)
        return text, wrong
    if column.kind == "date":
        dates = pd.to_datetime(text, format="ISO8601", errors="coerce").to_numpy("datetime64[D]")
        wrong["is not a possible date (write it as 1997-04-22)"] = ~blank & np.isnat(dates)
        return dates, wrong
    values = np.array(pd.to_numeric(cells, errors="coerce"), dtype=float)
    finite = np.isfinite(values)
    wrong["is not a number"] = ~blank & ~finite
    if column.kind != "number":
        wrong["is not a whole number"] = finite & (values != np.round(values))
    if column.kind == "count":
        wrong["is negative"] = values < 0
    wrong[f"is below {column.low:g}"] = values < column.low
    wrong[f"is above {column.high:g}"] = values > column.high
    values[np.any(list(wrong.values()), axis=0)] = np.nan
    return (np.nan_to_num(values).astype(np.int64) if column.kind == "year" else values), wrong


def _series(frame: pd.DataFrame, schema: Schema) -> dict[int, str]:
    if schema.series is None:
        return {}
    matches = (re.fullmatch(schema.series.prefix + r"(\d+)", name) for name in frame.columns)
    return dict(sorted((int(match[1]), match[0]) for match in matches if match))


def _missing(frame: pd.DataFrame, schema: Schema, source: str) -> Iterator[str]:
    for column in schema.columns:
        if column.required and column.default is None and column.name not in frame:
            yield f"{source} has no column {column.name!r}. {suggest(column.name, frame.columns)}"
    if schema.series and not _series(frame, schema):
        yield f"{source} has no columns of returns, with headers such as {schema.series.example}."
    if frame.empty:
        yield f"{source} has no rows."


def check(data: Any, schema: Schema) -> Table:
    """The table in `data`, a DataFrame or anything that `read` takes, held to `schema`."""
    if isinstance(data, Table):
        return data
    frame = (data if isinstance(data, pd.DataFrame) else read(data)).rename(columns=str)
    source = frame.attrs.get("source", "the table")
    if problems := list(_missing(frame, schema, source)):
        raise InputError(problems)

    series = _series(frame, schema)
    declared = {column.name: column for column in schema.columns}
    declared |= {name: Column(name, "count", blank=True) for name in series.values()}
    columns, faults = {}, []
    for name in frame.columns:
        kind: Any = "number" if pd.api.types.is_numeric_dtype(frame[name]) else "text"
        columns[name], wrong = _convert(
            declared.get(name, Column(name, kind, blank=True)), frame[name]
        )
        faults += [Fault(r, name, why) for why, mask in wrong.items() for r in np.flatnonzero(mask)]
    absent = [c for c in schema.columns if c.name not in columns and c.default is not None]
    for column in absent:
        dtype = object if column.kind == "text" else float
        columns[column.name] = np.full(len(frame), column.default, dtype=dtype)

    rows = np.arange(len(frame))
    lines = frame.index.to_numpy() if frame.index.name == "line" else rows + 1
    table = Table(columns, source, lines, rows, series, frozenset(c.name for c in absent))
    faults += [fault for rule in schema.checks for fault in rule(table)]
    if faults:
        faults.sort(key=lambda fault: fault.row)
        raise InputError(table.describe(f, _text(frame[f.column].iloc[[f.row]])[0]) for f in faults)
    return table
