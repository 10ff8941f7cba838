"""Write tables so that nothing is half written, overwritten, or run by a spreadsheet."""

import json
import os
import secrets
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from jaxtag.errors import InputError, abridged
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
    except OSError as error:
        # The error names the partial file, which the user has never heard of.
        cause = f"cannot be written: {error.strerror or error}"
        if isinstance(error, PermissionError):
            cause += ". Close it if it is open in another program, such as Excel"
            cause += ", and check that you may write there"
        raise OSError(error.errno, cause, str(path)) from error
    finally:
        with suppress(OSError):
            partial.unlink()


@contextmanager
def writing_together(paths: Sequence[Path]) -> Iterator[Callable[[Path, str | bytes], None]]:
    """A function that writes files which belong together.

    If the work stops after some are replaced, the error says which are left from an earlier run.
    """
    older, written = [path for path in paths if path.exists()], []

    def write(path: Path, content: str | bytes) -> None:
        write_atomically(path, content)
        written.append(path)

    try:
        yield write
    except BaseException as error:
        if written and (stale := [path.name for path in older if path not in written]):
            error.add_note(
                f"{written[0].parent} now mixes two runs. New: "
                f"{abridged([path.name for path in written], 8)}. From the earlier run: "
                f"{abridged(stale[::-1], 8)}. Run it again before you use them."
            )
        raise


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
