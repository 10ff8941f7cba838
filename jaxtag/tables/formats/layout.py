"""Find the table in a grid of cells, among titles, empty rows and columns, and footnotes.

Rows above the header, and footnotes at the end, are left out with a note. Numbers above the header
are an error, since they may be data. Where the header stands again, another table starts.
"""

import shlex
from collections.abc import Collection, Iterator, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from jaxtag.errors import InputError
from jaxtag.tables.formats.footnotes import is_footnote, marks_of, unmarked, without_marks
from jaxtag.tables.formats.header_rows import HEADER_ROWS, header_rows, is_mostly_numbers, joined
from jaxtag.tables.values.cells import BLANKS, Cells, name_rows, spell
from jaxtag.tables.values.headers import is_identifier, series_number, told_apart
from jaxtag.tables.values.numerals import is_number


class Grid(NamedTuple):
    name: str
    cells: NDArray[np.object_]
    lines: NDArray[np.int64]
    widths: NDArray[np.int64] | None  # the cells that each line of text really had
    usual_mark: str


class Body(NamedTuple):
    columns: dict[str, Cells]
    lines: NDArray[np.int64]
    title: str = ""
    has_header: bool = True


def _words(grid: Grid, row: int | np.integer) -> list[str]:
    """The row's filled cells."""
    return [word for word in map(spell, grid.cells[row]) if word]


def _find_header(grid: Grid, rows: NDArray[np.intp], expected: Collection[str]) -> list[int]:
    """The positions in `rows` of its one or two rows. A bare matrix has none."""
    first = [[" ".join(spell(cell).split()) for cell in grid.cells[n]] for n in rows[:HEADER_ROWS]]
    positions = header_rows(first, expected)
    # A row of 1, 2, 3 over the header numbers the columns. Any other would be data lost.
    for position in range(positions[0] if positions else 0):
        numbers = [word for word in first[position] if is_number(word)]
        counting = [str(n + 1) for n in range(len(numbers))]
        if is_mostly_numbers(first[position]) and numbers != counting:
            raise InputError(
                f"{grid.name}, row {grid.lines[rows[position]]}: numbers stand above the header, "
                f"which seems to be row {grid.lines[rows[positions[-1]]]}. Put the header first."
            )
    return positions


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


def _without_blank_rows(body: Body) -> Body:
    """R writes an empty row as NA throughout, and a row of units may be all dashes."""
    blank = np.arange(len(body.lines))
    for cells in reversed(body.columns.values()):
        if not len(blank := blank[cells.take(blank).where(BLANKS.__contains__)]):
            return body
    kept = np.delete(np.arange(len(body.lines)), blank)
    columns = {name: cells.take(kept) for name, cells in body.columns.items()}
    return body._replace(columns=columns, lines=body.lines[kept])


def _body(
    grid: Grid,
    columns: list[Cells],
    rows: NDArray[np.intp],
    positions: list[int],
    notes: list[str],
) -> Body:
    """One table from the rows that are not empty, among which its header has `positions`."""
    first, last = (positions[0], positions[-1]) if positions else (0, -1)
    above, top, header, rows = rows[:first], rows[max(last, 0)], rows[positions], rows[last + 1 :]
    halves = [[" ".join(cells.at(row).split()) for cells in columns] for row in header]
    if not halves:  # R's names for the columns of a matrix
        used = np.cumsum([(cells.words != "").any() for cells in columns], dtype=int)
        halves = [
            [f"V{n}" if new else "" for n, new in zip(used, np.diff(used, prepend=0), strict=True)]
        ]
    headers = joined(*halves) if len(halves) == 2 else halves[0]
    end = len(rows)
    while end and sum(map(bool, headers)) > 1 and is_footnote(_words(grid, rows[end - 1])):
        end -= 1
    rows, below = rows[:end], rows[end:]
    for where, skipped in (("above the header", above), ("below the table", below)):
        if len(skipped):
            notes.append(f"{grid.name}: left out {name_rows(grid.lines[skipped])}, {where}.")

    columns = [cells.take(rows) for cells in columns]
    if marks := marks_of(_words(grid, row) for row in below):
        headers = [unmarked(header, marks) for header in headers]
        columns = [
            cells if is_identifier(header) else without_marks(cells, marks)
            for header, cells in zip(headers, columns, strict=True)
        ]
    if grid.widths is not None and len(header):
        grid.widths[top] = grid.widths[header].max()
        # R's write.table gives its row names no place in the header.
        longer = (grid.widths[rows] == grid.widths[top] + 1).all()
        if headers[0] and not headers[-1] and longer and (columns[-1].words != "").any():
            if _is_row_numbers(columns[0]):
                headers = ["", *headers[:-1]]
                grid.widths[top] += 1
    named = max(place for place, header in enumerate(headers) if header) + 1
    errors = list(_ragged(grid, top, rows, named))

    kept: list[tuple[str, Cells]] = []
    # Among years, numbers with no header may be returns. Elsewhere they are just not used.
    has_years = any(series_number(header, "y") or series_number(header) for header in headers)
    for place, (name, cells) in enumerate(zip(headers, columns, strict=True)):
        if not name and (not (cells.words != "").any() or _is_row_numbers(cells, first=not kept)):
            continue
        if not name and kept and has_years and not errors:
            errors += [
                f"{grid.name}, row {grid.lines[rows[at]]}, column {place + 1}: "
                f"{cells.at(at)!r} has no header above it. Name the column, or remove it."
                for at in np.flatnonzero(cells.where(is_number))[:1]
            ]
        kept.append((name or f"Unnamed: {place}", cells))
    if errors:
        raise InputError(errors)
    body = dict(zip(told_apart([name for name, _ in kept]), (c for _, c in kept), strict=True))
    title = _words(grid, above[-1]) if len(above) else []
    found = Body(body, grid.lines[rows], title[0] if len(title) == 1 else "", bool(positions))
    return _without_blank_rows(found)


def _repeats(columns: list[Cells], rows: NDArray[np.intp], position: int) -> NDArray[np.intp]:
    """The later positions at which the header's first two words stand again."""
    top, later = rows[position], np.arange(position + 1, len(rows))
    named = [cells for cells in columns if cells.at(top)][:2]
    if len(named) < 2 or all(is_number(cells.at(top)) for cells in named):
        return later[:0]
    for cells in named:
        later = later[cells.codes[rows[later]] == cells.codes[top]]
    return later


def find_tables(grid: Grid, expected: Collection[str], notes: list[str]) -> list[Body]:
    """The table, or several that stand one above another.

    `expected` holds the keys of headers that the user has named.
    """
    columns = [Cells.of(column) for column in grid.cells.T]
    filled = np.zeros(len(grid.cells), dtype=np.int32)
    for cells in columns:
        filled += (cells.words != "")[cells.codes]
    if not len(rows := np.flatnonzero(filled)):
        raise InputError(f"{grid.name} is empty.")
    # A bare matrix has no header, so its title would be taken for one.
    titles = int(np.argmax(filled[rows] > 1))
    if titles and filled[rows[titles]] > 2 and all(map(is_number, _words(grid, rows[titles]))):
        notes.append(
            f"{grid.name}: left out {name_rows(grid.lines[rows[:titles]])}, above the table."
        )
        rows = rows[titles:]
    positions = _find_header(grid, rows, expected)
    if not positions or not len(again := _repeats(columns, rows, positions[0])):
        return [_body(grid, columns, rows, positions, notes)]
    tops = [positions[0], *again.tolist()]
    starts = [0, *(top - int(filled[rows[top - 1]] == 1) for top in tops[1:])]
    bodies = []
    for start, top, end in zip(starts, tops, [*starts[1:], len(rows)], strict=True):
        own = [top - start + n for n in range(min(len(positions), end - top))]
        remarks: list[str] = []
        bodies.append(_body(grid, columns, rows[start:end], own, remarks))
        notes += [remark for remark in remarks if "above the header" not in remark]
    return bodies


def stacked(bodies: list[Body], groups: Sequence[str], source: str, notes: list[str]) -> Body:
    """Several tables as one. They could be groups, fates or totals, so the user must say."""
    headers = list(dict.fromkeys(header for body in bodies for header in body.columns))
    titles = [body.title or str(number) for number, body in enumerate(bodies, 1)]
    # The pages of one long list repeat its header, and perhaps its title.
    is_paged = (
        all(body.title in ("", bodies[0].title) for body in bodies)
        and all(list(body.columns) == headers for body in bodies)
        and not any(series_number(header) for header in headers)
    )
    if len(groups) != len(bodies) and (groups or not is_paged):
        raise InputError(
            f"{source} holds {len(bodies)} stacked tables. To read them as separate releases, name "
            f"them: --groups {shlex.quote(','.join(title.replace(',', '') for title in titles))}. "
            "--by group then fits each alone. If they hold the fates of the same fish, give "
            "--groups harvested,released --columns fate=group."
        )
    columns = {}
    if groups:
        labels = np.repeat(np.array(groups, dtype=object), [len(body.lines) for body in bodies])
        columns["group" if "group" not in headers else "table"] = Cells.of(labels)
    else:
        notes.append(f"{source}: left out {len(bodies) - 1:,} repeat(s) of the header.")
    for header in headers:
        blanks = (Cells.of(np.full(len(body.lines), "", dtype=object)) for body in bodies)
        parts = (
            body.columns.get(header, blank) for body, blank in zip(bodies, blanks, strict=True)
        )
        columns[header] = Cells.of(np.concatenate([part.text() for part in parts]))
    return Body(columns, np.concatenate([body.lines for body in bodies]))
