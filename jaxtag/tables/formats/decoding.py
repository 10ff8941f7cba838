"""From bytes to text, in whichever encoding they show.

The encoding is that of a byte-order mark, or UTF-16 if every other byte is zero. Otherwise it is
the one that the user names, then UTF-8, then Windows-1252. A file that is partly UTF-8 is refused,
since either reading would garble some of it.
"""

import codecs
import re

from jaxtag.errors import InputError
from jaxtag.tables.sources import Source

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
