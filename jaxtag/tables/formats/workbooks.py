"""A sheet of a workbook to a grid of cells."""

import io
import re
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import islice
from typing import Any
from xml.etree import ElementTree

import numpy as np

from jaxtag.errors import InputError, suggest
from jaxtag.tables.formats.error_cells import ods_errors, xls_errors
from jaxtag.tables.formats.layout import Grid
from jaxtag.tables.sources import Source, refuse_size
from jaxtag.tables.values.cells import spell

MAX_UNPACKED_BYTES = 1_000_000_000
MAX_ERRORS = 5_000_000

_PLACE = re.compile(rb'<(?:\w+:)?c [^>]*?\br="([A-Z]+)(\d+)"([^>]*)(?<!/)>')
_ERROR = re.compile(rb'<(?:\w+:)?c (?=[^>]*\bt="e")[^>]*?\br="([A-Z]+)(\d+)".*?v>(#[^<]*)<')
_UNCALCULATED = re.compile(
    rb'<c (?![^>]*\bt="str")[^>]*?\br="([A-Z]+)(\d+)"[^>]*><f[^>]*>([^<]*)</f>'
    rb"(?:<v ?/>|<v></v>)?</c>"
)


@contextmanager
def _damage_reported(name: str) -> Iterator[None]:
    try:
        yield
    except (InputError, KeyboardInterrupt, SystemExit):
        raise
    except BaseException as error:  # calamine's panics are no Exception
        raise InputError(
            f"{name} is not a workbook that can be read ({error}). It may be damaged, locked "
            "with a password, or another kind of archive."
        ) from None


def _column_number(letters: bytes) -> int:
    return sum((letter - 64) * 26**place for place, letter in enumerate(reversed(letters)))


def _sheet_xml(source: Source, sheet: str) -> bytes:
    """The sheet's own part of an xlsx file. Other kinds of workbook give nothing."""
    if not source.content.startswith(b"PK"):
        return b""
    with zipfile.ZipFile(io.BytesIO(source.content)) as archive:
        if "xl/workbook.xml" not in archive.namelist():
            return b""
        book = ElementTree.fromstring(archive.read("xl/workbook.xml"))
        links = ElementTree.fromstring(archive.read("xl/_rels/workbook.xml.rels"))
        entry = next(each for each in book.iterfind(".//{*}sheet") if each.get("name") == sheet)
        link = next(value for name, value in entry.items() if name.endswith("}id"))
        target = next(each.attrib["Target"] for each in links if each.get("Id") == link)
        return archive.read(target[1:] if target.startswith("/") else f"xl/{target}")


def _cells(book: Any, source: Source, sheet: str) -> np.ndarray:
    xml, name = _sheet_xml(source, sheet), f"{source.name}, sheet {sheet!r}"
    # One stray cell far away makes calamine allocate the whole rectangle.
    height, letters = 0, set()
    for place in _PLACE.finditer(xml):
        height = max(height, int(place[2]))
        letters.add(place[1])
    width = max(map(_column_number, letters), default=0)
    refuse_size(name, height, width)
    rows = book.get_sheet_by_name(sheet).to_python(skip_empty_area=False)
    if source.content.startswith(b"PK"):
        errors = list(islice(ods_errors(source.content, sheet), MAX_ERRORS))
    else:
        errors = list(islice(xls_errors(source.content, book.sheet_names.index(sheet)), MAX_ERRORS))
    for row, column, _ in errors:
        height, width = max(height, row + 1), max(width, column + 1)
    shape = (max(height, len(rows)), max(width, *map(len, rows), 1))
    refuse_size(name, *shape)
    cells = np.full(shape, "", dtype=object)
    for position, values in enumerate(rows):
        cells[position, : len(values)] = [spell(cell) for cell in values]
    # calamine gives an error, or a formula with no saved value, as a blank.
    for pattern, lead in ((_ERROR, ""), (_UNCALCULATED, "=")):
        for column, line, text in pattern.findall(xml):
            cells[int(line) - 1, _column_number(column) - 1] = lead + text.decode(errors="replace")
    for row, column, shown in errors:
        cells[row, column] = shown
    return cells


def _holds_table(cells: np.ndarray) -> bool:
    return bool(((cells != "").sum(axis=1) > 1).sum() > 1) and any(
        word[:1].isdigit() for word in cells[:200].flat
    )


def _named(sheet: str | int, sheets: list[str], name: str) -> str:
    for candidate in sheets:
        if isinstance(sheet, str) and candidate.strip().casefold() == sheet.strip().casefold():
            return candidate
    if str(sheet) in map(str, range(1, len(sheets) + 1)):
        return sheets[int(sheet) - 1]
    advice = "Sheets count from 1." if str(sheet) == "0" else suggest(sheet, sheets)
    raise InputError(f"{name} has no sheet {sheet!r}. {advice}")


def read_sheet(source: Source, sheet: str | int | None, notes: list[str]) -> Grid:
    """The named sheet, or the only one that holds a table."""
    from python_calamine import CalamineWorkbook, SheetTypeEnum

    with _damage_reported(source.name):
        if source.content.startswith(b"PK"):
            with zipfile.ZipFile(io.BytesIO(source.content)) as archive:
                if sum(part.file_size for part in archive.infolist()) > MAX_UNPACKED_BYTES:
                    raise InputError(f"{source.name} unpacks to over 1 GB. Save the sheet as CSV.")
        book = CalamineWorkbook.from_filelike(io.BytesIO(source.content))
        sheets = [each.name for each in book.sheets_metadata if each.typ == SheetTypeEnum.WorkSheet]
        wanted = sheets if sheet is None else [_named(sheet, sheets, source.name)]
        grids = {each: _cells(book, source, each) for each in wanted}
    if not grids:
        raise InputError(f"{source.name} has no worksheet. Check that it opens, and save it again.")
    if len(grids) != 1:
        tables = [each for each, cells in grids.items() if _holds_table(cells)]
        if len(tables) != 1:
            raise InputError(
                f"{source.name} has the sheets {', '.join(map(repr, sheets))}. Choose one by "
                f"writing the file as '{source.name}#{sheets[0]}'."
            )
        notes.append(f"{source.name}: only the sheet {tables[0]!r} holds a table, and it is read.")
        grids = {tables[0]: grids[tables[0]]}
    ((chosen, cells),) = grids.items()
    name = f"{source.name}, sheet {chosen!r}" if len(sheets) > 1 else source.name
    return Grid(name, cells, np.arange(1, len(cells) + 1), None, "point")
