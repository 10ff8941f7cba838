"""Python's half of the R interface.

reticulate's own conversions depend on its release and on those of NumPy and pandas. Some lose
data without a word: a logical NA arrives as True, and a named vector loses its names. So
`jaxtag.R` and this module exchange only what every release converts alike, which is text, numbers,
booleans and lists. Each value travels as a dict whose `kind` says how to rebuild it.
"""

import json
import re
from collections.abc import Mapping
from dataclasses import dataclass
from importlib import import_module
from typing import Any

import numpy as np
import pandas as pd

from jaxtag.errors import InputError, suggest
from jaxtag.models.base import Model
from jaxtag.models.structure import is_formula

Message = dict[str, Any]
LARGEST_R_INTEGER = 2**31 - 1
#: Past this, a float no longer holds every whole number.
LARGEST_EXACT = 2**53
ISO_DATE = re.compile(r"\d{4}-\d\d-\d\d")


@dataclass(frozen=True)
class Held:
    """An object that stays in Python. The box keeps reticulate from trying to convert it."""

    value: Any


def _listed(values: Any) -> list[Any]:
    """reticulate sends a vector of length 1 as a scalar."""
    return values if isinstance(values, list) else [values]


def _column_from_r(message: Message) -> Any:
    missing = np.array(_listed(message["missing"]), dtype=bool)
    values = _listed(message["values"])
    if message["type"] == "character":
        words = np.array(values, dtype=object)
        words[missing] = None
        return words
    if message["type"] == "logical" and missing.any() and not missing.all():
        return pd.arrays.BooleanArray(np.array(values, dtype=bool), missing)
    if missing.any():
        return np.where(missing, np.nan, np.array(values, dtype=float))
    return np.array(values, {"logical": bool, "integer": np.int64}.get(message["type"], float))


def _frame_from_r(message: Message) -> pd.DataFrame:
    frame = pd.DataFrame(dict(enumerate(map(_column_from_r, message["items"]))))
    frame.columns = _listed(message["names"])  # set afterwards, since names may repeat
    if message.get("lines") is not None:
        frame.index = pd.Index(_listed(message["lines"]), dtype=np.int64, name="line")
    frame.attrs = json.loads(message.get("attrs") or "{}")
    return frame


def _vector_from_r(message: Message) -> list[Any]:
    """The entries, with None for NA. R writes 5401 as a float, where a label needs an integer."""

    def plain(value: Any) -> Any:
        is_whole = isinstance(value, float) and value.is_integer() and abs(value) <= LARGEST_EXACT
        return int(value) if is_whole else value

    pairs = zip(_listed(message["values"]), _listed(message["missing"]), strict=True)
    return [None if missing else plain(value) for value, missing in pairs]


def from_r(message: Message) -> Any:
    kind = message["kind"]
    if kind == "null":
        return None
    if kind == "object":
        return message["value"].value if isinstance(message["value"], Held) else message["value"]
    if kind == "frame":
        return _frame_from_r(message)
    entries = _vector_from_r(message) if kind == "vector" else [*map(from_r, message["items"])]
    if message.get("names") is not None:
        return dict(zip(_listed(message["names"]), entries, strict=True))
    return entries[0] if kind == "vector" and len(entries) == 1 else entries


def _vector_to_r(series: pd.Series) -> Message:
    missing = series.isna().to_numpy()
    if series.dtype == object:
        series = series.convert_dtypes()
    kind = series.dtype.kind
    if kind in "biuf":
        numbers = series.to_numpy(dtype=float, na_value=0.0)
        fits = kind in "iu" and (np.abs(numbers) <= LARGEST_R_INTEGER).all()
        type_, values = "logical" if kind == "b" else "integer" if fits else "double", numbers
    elif kind == "M":
        days = series.dt.tz_localize(None).to_numpy().astype("datetime64[D]")
        type_, values = "Date", days.astype(np.int64).astype(float)
    else:
        type_, values = "character", series.astype(object).where(~missing, "").map(str).to_numpy()
    return {"kind": "vector", "type": type_, "values": values.tolist(), "missing": missing.tolist()}


def _with_dates(column: pd.Series) -> pd.Series:
    """The column as dates if that is all that it holds. The reader gives dates as ISO text."""
    if column.dtype.kind != "O" or (present := column.dropna()).empty:
        return column
    if not all(isinstance(word, str) and ISO_DATE.fullmatch(word) for word in present.unique()):
        return column
    dates = pd.to_datetime(column, format="%Y-%m-%d", errors="coerce")
    return dates if dates.count() == len(present) else column


def _frame_to_r(frame: pd.DataFrame) -> Message:
    has_lines = frame.index.name == "line"
    has_names = has_lines or frame.index.inferred_type == "string"
    return {
        "kind": "frame",
        "names": [str(name) for name in frame.columns],
        "items": [_vector_to_r(_with_dates(column)) for _, column in frame.items()],
        "rows": len(frame),
        "row_names": frame.index.tolist() if has_names and frame.index.is_unique else None,
        # The source and the reader's notes must follow a table back into Python.
        "attrs": json.dumps(frame.attrs, default=str) if frame.attrs else None,
    }


def _is_scalar(value: Any) -> bool:
    return isinstance(value, str | int | float | np.generic)


def to_r(value: Any) -> Message:
    if value is None:
        return {"kind": "null"}
    if isinstance(value, pd.DataFrame):
        return _frame_to_r(value)
    if _is_scalar(value):
        return _vector_to_r(pd.Series([value]))
    if isinstance(value, Mapping):
        names = [str(name) for name in value]
        return {"kind": "list", "names": names, "items": [to_r(each) for each in value.values()]}
    if isinstance(value, list | tuple):
        if all(map(_is_scalar, value)):
            return _vector_to_r(pd.Series(value))
        return {"kind": "list", "items": [to_r(each) for each in value]}
    return {"kind": "object", "value": Held(value), "callable": callable(value)}


def package(name: str) -> Message:
    return to_r(import_module(name))


def names(held: Held) -> list[str]:
    return [name for name in dir(held.value) if not name.startswith("_")]


def attribute(held: Held, name: str) -> Message:
    if name not in dir(held.value):
        return {"kind": "error", "text": f"There is no {name!r} here. {suggest(name, names(held))}"}
    try:
        value = getattr(held.value, name)
    except InputError as error:  # frames are built on first use
        return {"kind": "error", "text": str(error)}
    if isinstance(held.value, Model) and is_formula(value):
        return {"kind": "formula", "text": value}
    return to_r(value)


def call(held: Held, positional: Message, named: Message) -> Message:
    """The result of a call. Bad input comes back as a message, to be raised as R's own error."""
    try:
        return to_r(held.value(*from_r(positional), **dict(from_r(named))))
    except InputError as error:
        return {"kind": "error", "text": str(error)}


def text(held: Held) -> str:
    is_function = callable(held.value) and held.value.__doc__
    return str(held.value.__doc__ if is_function else held.value)
