"""The cells of xls and ods workbooks that hold errors, which calamine gives as blanks or zeros.

An xls file is a compound file ([MS-CFB]) with a stream of BIFF records ([MS-XLS]) inside it.
"""

import io
import re
import struct
import zipfile
from collections.abc import Iterator
from xml.etree import ElementTree

#: A cell's row and column, both from 0, and what it shows.
ErrorCell = tuple[int, int, str]

_SHOWN = {
    0: "#NULL!",
    7: "#DIV/0!",
    15: "#VALUE!",
    23: "#REF!",
    29: "#NAME?",
    36: "#NUM!",
    42: "#N/A",
}
_BOF, _EOF, _SHEET, _BOOL_OR_ERROR, _FORMULA = 0x809, 0x00A, 0x085, 0x205, 0x006
_LAST_SECTOR = 0xFFFFFFFA
_TABLE = "{urn:oasis:names:tc:opendocument:xmlns:table:1.0}"
_ODS_ERROR = re.compile(r"#[A-Z][A-Z/0]+[!?]|#N/A|Err:\d+")


def _numbers(content: bytes) -> tuple[int, ...]:
    return struct.unpack_from(f"<{len(content) // 4}I", content)


def _chain(content: bytes, size: int, following: tuple[int, ...], sector: int) -> bytes:
    """The sectors that an allocation table links, from the first."""
    pieces: list[bytes] = []
    while sector <= _LAST_SECTOR and len(pieces) < len(following):
        pieces.append(content[sector * size : (sector + 1) * size])
        sector = following[sector]
    return b"".join(pieces)


def _workbook_stream(file: bytes) -> bytes:
    size = 1 << struct.unpack_from("<H", file, 30)[0]
    directory, _, cutoff, small_table, _, further, count = struct.unpack_from("<7I", file, 48)
    body, places = file[size:], list(_numbers(file[76:512]))
    for _ in range(min(count, len(body) // size)):
        *more, further = _numbers(body[further * size : (further + 1) * size])
        places += more
    following = _numbers(b"".join(body[at * size : (at + 1) * size] for at in places))
    entries = _chain(body, size, following, directory)
    for at in range(0, len(entries), 128):
        name = entries[at : at + 64].decode("utf-16-le", "replace").partition("\0")[0]
        if name.lower() in ("workbook", "book"):
            first, length = struct.unpack_from("<2I", entries, at + 116)
            if length >= cutoff:
                return _chain(body, size, following, first)[:length]
            # Short streams lie within the root entry's own, in sectors of 64 bytes.
            small = _chain(body, size, following, struct.unpack_from("<I", entries, 116)[0])
            links = _numbers(_chain(body, size, following, small_table))
            return _chain(small, 64, links, first)[:length]
    return b""


def _records(stream: bytes, at: int) -> Iterator[tuple[int, bytes]]:
    """The type and content of each record in the part that starts at `at`, less its charts."""
    depth = 0
    while at + 4 <= len(stream):
        kind, length = struct.unpack_from("<2H", stream, at)
        depth += (kind == _BOF) - (kind == _EOF)
        if depth <= 0:
            return
        if depth == 1:
            yield kind, stream[at + 4 : at + 4 + length]
        at += 4 + length


def xls_errors(file: bytes, position: int) -> Iterator[ErrorCell]:
    """`position` counts all the workbook's sheets, from 0."""
    stream = _workbook_stream(file)
    starts = [_numbers(data[:4])[0] for kind, data in _records(stream, 0) if kind == _SHEET]
    for kind, data in _records(stream, starts[position]):
        code = None
        if kind == _BOOL_OR_ERROR and data[7]:
            code = data[6]
        elif kind == _FORMULA and data[12:14] == b"\xff\xff" and data[6] == 2:
            code = data[8]
        if code is not None:
            row, column = struct.unpack_from("<2H", data)
            yield row, column, _SHOWN.get(code, "#ERROR!")


def ods_errors(file: bytes, sheet: str) -> Iterator[ErrorCell]:
    with zipfile.ZipFile(io.BytesIO(file)) as archive:
        content = archive.read("content.xml") if "content.xml" in archive.namelist() else b""
    if not re.search(rb">(#[A-Z]|Err:)", content):
        return
    tables = ElementTree.fromstring(content).iter(f"{_TABLE}table")
    table = next(each for each in tables if each.get(f"{_TABLE}name") == sheet)
    top = 0
    for row in table.iter(f"{_TABLE}table-row"):
        left, height = 0, int(row.get(f"{_TABLE}number-rows-repeated", 1))
        for cell in row:
            width = int(cell.get(f"{_TABLE}number-columns-repeated", 1))
            if _ODS_ERROR.fullmatch(shown := "".join(cell.itertext()).strip()):
                for down in range(height):
                    yield from ((top + down, left + across, shown) for across in range(width))
            left += width
        top += height
