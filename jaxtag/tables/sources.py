"""From a path, a stream or standard input to bytes."""

import os
import re
import sys
from pathlib import Path
from typing import Any, NamedTuple

from jaxtag.errors import InputError

MAX_BYTES = 500_000_000
MAX_COLUMNS = 2_000
MAX_CELLS = 100_000_000


class Source(NamedTuple):
    name: str
    content: bytes
    sheet: str | None = None  # from a path such as book.xlsx#returns


def refuse_size(name: str, rows: int, columns: int) -> None:
    if columns > MAX_COLUMNS or rows * columns > MAX_CELLS:
        raise InputError(
            f"{name} spans {rows:,} rows and {columns:,} columns. The limits are {MAX_COLUMNS:,} "
            f"columns and {MAX_CELLS:,} cells. Remove stray cells and columns that are not needed."
        )


def split_sheet(path: str) -> tuple[str, str | None]:
    """The file and the sheet in book.xlsx#sheet, unless a file has that very name."""
    match = re.fullmatch(r"(.*\.(?:xls[xmb]?|ods))#(.+)", path, re.IGNORECASE)
    return (match[1], match[2]) if match and not os.path.exists(path) else (path, None)


def _too_large(name: str) -> InputError:
    return InputError(
        f"{name} is over the limit of {MAX_BYTES // 10**6} MB. Remove columns that are not "
        "needed, or split it."
    )


def _read_all(stream: Any, name: str) -> bytes:
    pieces, size = [], 0
    while piece := stream.read(2**20):
        pieces.append(piece.encode(errors="replace") if isinstance(piece, str) else piece)
        if (size := size + len(pieces[-1])) > MAX_BYTES:
            raise _too_large(name)
    return b"".join(pieces)


def fetch(source: Any) -> Source:
    """Only local files are opened: an address is a file name like any other."""
    if isinstance(source, str) and source == "-":
        if sys.stdin is None or sys.stdin.isatty():
            raise InputError("- means standard input, and nothing is piped to it.")
        stream = getattr(sys.stdin, "buffer", sys.stdin)
        return Source("standard input", _read_all(stream, "standard input"))
    if not (hasattr(source, "read") or isinstance(source, str | os.PathLike)):
        hint = " Give its .table." if hasattr(source, "table") else ""
        raise InputError(f"A table is a DataFrame or a file, not {type(source).__name__}.{hint}")
    name = str(getattr(source, "name", "the stream") if hasattr(source, "read") else source)
    try:
        if hasattr(source, "read"):
            return Source(name, _read_all(source, name))
        name, sheet = split_sheet(os.fsdecode(source))
        with open(os.path.expanduser(name), "rb") as file:
            if os.fstat(file.fileno()).st_size > MAX_BYTES:
                raise _too_large(name)
            return Source(name, _read_all(file, name), sheet)
    except InputError:
        raise
    except (OSError, ValueError) as error:
        reason = getattr(error, "strerror", None) or error
        raise InputError(f"{name[:300]} cannot be read: {reason}.") from None


def warnings_file(table: "str | os.PathLike[str]") -> Path:
    """Where `jaxtag tabulate` keeps the warnings that go with a table."""
    return Path(f"{os.path.splitext(os.path.expanduser(table))[0]}.warnings.txt")


def warnings_beside(source: object) -> list[str]:
    if not isinstance(source, str | os.PathLike) or not os.path.isfile(warnings_file(source)):
        return []
    lines = warnings_file(source).read_text("utf-8", errors="replace").splitlines()
    return [line for line in lines if line.strip()]
