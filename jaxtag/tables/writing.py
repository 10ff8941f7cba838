"""Write tables so that nothing is half written, overwritten, or run by a spreadsheet."""

import json
import os
import secrets
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from jaxtag.errors import InputError
from jaxtag.tables.sources import split_sheet

FORMULA_START = ("=", "+", "-", "@", "\t", "\r")


def write_atomically(path: Path, content: str | bytes) -> None:
    """Readers see the old file or the whole new one, even after a crash or a full disk."""
    partial = path.with_name(f".{path.name}.{secrets.token_hex(4)}.partial")
    try:
        with partial.open("xb") as file:
            file.write(content.encode() if isinstance(content, str) else content)
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


def protect_inputs(outputs: Iterable[Path], inputs: Iterable[str | os.PathLike[str]]) -> None:
    files = (os.path.expanduser(split_sheet(os.fspath(path))[0]) for path in inputs)
    existing = [path for path in files if os.path.exists(path)]
    for output in (output for output in outputs if output.exists()):
        if any(output.samefile(path) for path in existing):
            raise InputError(
                f"{output} is an input, and would be overwritten. Choose another --out."
            )


def _escape_formula(cell: Any) -> Any:
    """A leading apostrophe makes a spreadsheet show text that it would otherwise run."""
    if not isinstance(cell, str) or not cell.startswith(FORMULA_START):
        return cell
    return cell if cell[1:].replace(".", "", 1).isdecimal() and cell[0] == "-" else "'" + cell


def to_csv(frame: pd.DataFrame) -> str:
    safe = frame.rename(columns=_escape_formula)
    for name in safe.columns:
        if not pd.api.types.is_numeric_dtype(safe[name]):
            safe[name] = safe[name].map(_escape_formula)
    return safe.to_csv(index=False, lineterminator="\n")


def to_json(frames: Mapping[str, pd.DataFrame]) -> str:
    """Each frame as a list of records, at full precision, with null for missing and infinite."""

    def plain(value: Any) -> Any:
        missing = value is pd.NA or value is pd.NaT
        return None if missing or (isinstance(value, float) and not np.isfinite(value)) else value

    records = {
        name: [
            {key: plain(value) for key, value in row.items()} for row in frame.to_dict("records")
        ]
        for name, frame in frames.items()
    }
    return json.dumps(records, allow_nan=False, default=str) + "\n"
