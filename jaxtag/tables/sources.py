"""From a path, a stream or standard input to bytes, and from bytes to text."""

import codecs
import os
import re
import sys
from typing import Any, NamedTuple

from jaxtag.errors import InputError

MAX_BYTES = 500_000_000
MAX_COLUMNS = 2_000
MAX_CELLS = 100_000_000
HOW_TO_DECODE = (
    "Save it as UTF-8, or name its encoding, as in --encoding cp1251 "
    '(in Python, jt.read(..., encoding="cp1251")).'
)

# UTF-32 comes first, because its little-endian mark starts with UTF-16's.
_MARKS = {
    "utf-32": (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE),
    "utf-16": (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE),
    "utf-8-sig": (codecs.BOM_UTF8,),
}
_CONTROLS = bytes({*range(32)} - {*b"\t\n"})
_UTF8_LETTER = re.compile(rb"[\xc2-\xc5][\x80-\xbf]|\xe2\x80[\x80-\xbf]")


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


def _drain(stream: Any, name: str) -> bytes:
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
        return Source("standard input", _drain(stream, "standard input"))
    if not (hasattr(source, "read") or isinstance(source, str | os.PathLike)):
        hint = " Give its .table." * hasattr(source, "table")
        raise InputError(f"A table is a DataFrame or a file, not {type(source).__name__}.{hint}")
    name = str(getattr(source, "name", "the stream") if hasattr(source, "read") else source)
    try:
        if hasattr(source, "read"):
            return Source(name, _drain(source, name))
        name, sheet = split_sheet(os.fsdecode(source))
        with open(os.path.expanduser(name), "rb") as file:
            if os.fstat(file.fileno()).st_size > MAX_BYTES:
                raise _too_large(name)
            return Source(name, _drain(file, name), sheet)
    except InputError:
        raise
    except (OSError, ValueError) as error:
        reason = getattr(error, "strerror", None) or error
        raise InputError(f"{name[:300]} cannot be read: {reason}.") from None


def _marked_encoding(content: bytes) -> str | None:
    for encoding, marks in _MARKS.items():
        if content.startswith(marks):
            return encoding
    even, odd = (content[start:400:2].count(0) for start in (0, 1))
    if max(even, odd) > len(content[:400]) / 3 and not min(even, odd):
        return "utf-16-le" if odd else "utf-16-be"
    return None


def _line_at(content: bytes, position: int) -> int:
    return len((content[:position] + b".").splitlines())


def _binary(name: str, detail: str) -> InputError:
    return InputError(
        f"{name} is a binary file or a damaged one: {detail}. jaxtag reads CSV and other "
        "delimited text, workbooks, Parquet and MARK's .inp."
    )


def _decode(source: Source, encoding: str | None, notes: list[str]) -> str:
    name, content = source.name, source.content
    known = _marked_encoding(content) or encoding
    if not known and b"\0" in content:
        raise _binary(name, f"row {_line_at(content, content.index(0))} holds a NUL byte")
    try:
        return content.decode(known or "utf-8")
    except LookupError:
        raise InputError(f"There is no text encoding called {encoding!r}.") from None
    except UnicodeError as error:
        where = f"{name}, row {_line_at(content, getattr(error, 'start', 0))}"
    if known:
        raise InputError(f"{where} is not valid {known.removesuffix('-sig')}. {HOW_TO_DECODE}")
    if _UTF8_LETTER.search(content):
        raise InputError(f"{where} is not UTF-8, though other text in it is. {HOW_TO_DECODE}")
    try:
        text = content.decode("cp1252")
    except UnicodeError:
        raise InputError(f"{where} is neither UTF-8 nor Windows-1252. {HOW_TO_DECODE}") from None
    notes.append(f"{name} is read as Windows-1252. If its letters look wrong, give --encoding.")
    return text


def as_text(source: Source, encoding: str | None, notes: list[str]) -> bytes:
    """The text in UTF-8, with plain line ends."""
    content = _decode(source, encoding, notes).encode(errors="replace")
    # DOS programs end a file with Ctrl-Z.
    content = content.replace(b"\r\n", b"\n").replace(b"\r", b"\n").removesuffix(b"\x1a")
    if len(content.translate(None, _CONTROLS)) < len(content):
        first = min(content.index(byte) for byte in _CONTROLS if byte in content)
        detail = f"row {_line_at(content, first)} holds the control code {chr(content[first])!r}"
        raise _binary(source.name, detail)
    if not content or content.isspace():
        raise InputError(f"{source.name} is empty.")
    return content
