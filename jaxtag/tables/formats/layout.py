"""Find the table in a grid of cells, among titles, empty rows and columns, and footnotes.

The header is the best-scoring row among the first `HEADER_ROWS` that are not empty. A row scores
for each distinct word, for familiar column names, and for consecutive years. Rows above it, and
one-cell remarks at the end, are left out with a note. Numbers above the header are an error, since
they may be data.
"""

from collections.abc import Collection, Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from jaxtag.errors import InputError
from jaxtag.tables.values.cells import BLANKS, Cells, has_letter, name_rows, spell
from jaxtag.tables.values.headers import is_familiar, key, series_number, told_apart
from jaxtag.tables.values.numerals import is_number

#: The header is among this many rows that are not empty.
HEADER_ROWS = 50


class Grid(NamedTuple):
    name: str
    cells: NDArray[np.object_]
    lines: NDArray[np.int64]
    widths: NDArray[np.int64] | None  # the cells that each line of text really had
    usual_mark: str


class Body(NamedTuple):
    columns: dict[str, Cells]
    lines: NDArray[np.int64]


def _header_score(row: list[str], expected: Collection[str]) -> int:
    words = {word for word in row if has_letter(word)}
    if not words:
        return 0
    familiar = sum(is_familiar(word) or key(word) in expected for word in words)
    years = [series_number(word) for word in row if word[:1].isdigit() and len(word) > 3]
    run = sum(year is not None and year + 1 in years for year in years)
    # One familiar word proves little: "released" is also a fate, and "N" a region.
    return len(words) + max(familiar - 1, 0) + run + bool(run)


def _is_lower_half(row: NDArray[np.object_], words: list[str]) -> bool:
    """Whether the row holds only the years of a header that takes two rows."""
    first = series_number(words[0]) or 0
    years = [str(first + n) for n in range(len(words))]
    return len(words) > 1 and first > 999 and not spell(row[0]) and words == years


def _find_header(grid: Grid, rows: NDArray[np.intp], expected: Collection[str]) -> int:
    """Its position in `rows`. The search ends at the second row that is mostly numbers."""
    best, most, numeric = 0, -1, []
    for position, row in enumerate(rows[:HEADER_ROWS]):
        words = [word for word in map(spell, grid.cells[row]) if word]
        if (score := _header_score(words, expected)) > most:
            best, most = position, score
        elif position == best + 1 and _is_lower_half(grid.cells[row], words):
            return position
        if (numbers := sum(map(is_number, words))) > 1 and 2 * numbers >= len(words):
            numeric.append(position)
            if len(numeric) > 1 and most > 0:
                break
    # A row of 1, 2, 3 over the header numbers the columns. Any other would be data lost.
    for position in (position for position in numeric if position < best):
        numbers_above = [word for word in map(spell, grid.cells[rows[position]]) if is_number(word)]
        if numbers_above != [str(n + 1) for n in range(len(numbers_above))]:
            raise InputError(
                f"{grid.name}, row {grid.lines[rows[position]]}: numbers stand above the header, "
                f"which seems to be row {grid.lines[rows[best]]}. Put the header first."
            )
    if most == 0:
        raise InputError(f"{grid.name} has no header: add a first row that names the columns.")
    return best


def _is_row_numbers(cells: Cells, *, first: bool = True) -> bool:
    """Whether a column counts its rows from 0 or 1.

    Any column but the first needs five rows to qualify, since 1, 2, 3 could be returns.
    """
    count = len(cells.codes)
    if count < (1 if first else 5) or len(cells.words) != count or cells.at(0) not in ("0", "1"):
        return False
    return cells.text().tolist() == [str(int(cells.at(0)) + n) for n in range(count)]


def _ragged(grid: Grid, top: int, rows: NDArray[np.intp], named: int) -> Iterator[str]:
    """Errors for rows with too many or too few cells, whose numbers may be in wrong columns."""
    if grid.widths is None or not len(rows):
        return
    widths, own = grid.widths[rows], grid.widths[top]
    suspects = rows[(widths < named) | (widths > own)]
    for row in suspects:
        width = int(grid.widths[row])
        if width < named:
            hint = "Add the missing cells, even if they are blank"
        elif len(suspects) < len(rows) or any(map(spell, grid.cells[row, own:])):
            hint = "Remove the extra ones, and put quotes round a cell that holds the separator"
        else:
            continue
        cells = f"{width} cell{'s' if width > 1 else ''}"
        yield f"{grid.name}, row {grid.lines[row]} has {cells}, and the header {named}. {hint}."


def _is_remark(row: NDArray[np.object_]) -> bool:
    first, *rest = (word for word in map(spell, row) if word)
    return not rest and ((" " in first and has_letter(first)) or first.startswith(("#", "```")))


def _without_blank_rows(body: Body) -> Body:
    """R writes an empty row as NA throughout, and a row of units may be all dashes."""
    blank = np.arange(len(body.lines))
    for cells in reversed(body.columns.values()):
        if not len(blank := blank[cells.take(blank).where(BLANKS.__contains__)]):
            return body
    kept = np.delete(np.arange(len(body.lines)), blank)
    return Body({name: cells.take(kept) for name, cells in body.columns.items()}, body.lines[kept])


def find_table(grid: Grid, expected: Collection[str], notes: list[str]) -> Body:
    """`expected` holds the keys of headers that the user has named."""
    columns = [Cells.of(column) for column in grid.cells.T]
    filled = np.zeros(len(grid.cells), dtype=np.int32)
    for cells in columns:
        filled += (cells.words != "")[cells.codes]
    if not len(rows := np.flatnonzero(filled)):
        raise InputError(f"{grid.name} is empty.")
    position = _find_header(grid, rows, expected)
    above, top, rows = rows[:position], rows[position], rows[position + 1 :]
    end = len(rows)
    while end and filled[top] > 1 and _is_remark(grid.cells[rows[end - 1]]):
        end -= 1
    rows, below = rows[:end], rows[end:]
    for where, skipped in (("above the header", above), ("below the table", below)):
        if len(skipped):
            notes.append(f"{grid.name}: left out {name_rows(grid.lines[skipped])}, {where}.")

    headers = [" ".join(cells.at(top).split()) for cells in columns]
    upper = [cells.at(top - 1) if top and filled[top - 1] > 1 else "" for cells in columns]
    columns = [cells.take(rows) for cells in columns]
    if headers[0] and not headers[-1] and grid.widths is not None:
        # R's write.table gives its row names no place in the header.
        longer = (grid.widths[rows] == grid.widths[top] + 1).all()
        if longer and _is_row_numbers(columns[0]) and (columns[-1].words != "").any():
            headers = ["", *headers[:-1]]
            grid.widths[top] += 1
    named = max(place for place, header in enumerate(headers) if header) + 1
    errors = list(_ragged(grid, top, rows, named))

    kept: list[tuple[str, Cells]] = []
    for place, (header, cells) in enumerate(zip(headers, columns, strict=True)):
        if not header and (not (cells.words != "").any() or _is_row_numbers(cells, first=not kept)):
            continue
        # A header that is merged over two rows has its text in the upper one.
        header = header or " ".join(upper[place].split())
        if not header and kept and not errors and len(at := np.flatnonzero(cells.where(is_number))):
            errors.append(
                f"{grid.name}, row {grid.lines[rows[at[0]]]}, column {place + 1}: "
                f"{cells.at(at[0])!r} has no header above it. Name the column, or remove it."
            )
        kept.append((header or f"Unnamed: {place}", cells))
    if errors:
        raise InputError(errors)
    names = told_apart([name for name, _ in kept])
    body = dict(zip(names, (cells for _, cells in kept), strict=True))
    return _without_blank_rows(Body(body, grid.lines[rows]))
