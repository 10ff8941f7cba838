"""Read a file into a DataFrame that remembers its source and line numbers."""

import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxtag.errors import InputError, suggest
from jaxtag.tables.codes import Codes
from jaxtag.tables.examples import SIMULATED, every_example, is_workbook, locate
from jaxtag.tables.formats.decoding import as_text
from jaxtag.tables.formats.delimited import read_delimited
from jaxtag.tables.formats.header_rows import joined
from jaxtag.tables.formats.histories import holds_histories, read_histories
from jaxtag.tables.formats.inp import is_inp, read_inp
from jaxtag.tables.formats.layout import Body, Grid, find_tables, stacked
from jaxtag.tables.formats.matrices import as_histories, as_m_array, holds_animals, is_bare
from jaxtag.tables.formats.parquet import read_parquet
from jaxtag.tables.schema import Schema
from jaxtag.tables.sources import fetch, refuse_size, warnings_beside
from jaxtag.tables.values.cells import Cells, spell
from jaxtag.tables.values.column_types import typed_columns
from jaxtag.tables.values.dates import ORDERS
from jaxtag.tables.values.headers import find, key, told_apart
from jaxtag.tables.values.numerals import Marks
from jaxtag.tables.values.totals import totals_rows

WORKBOOK_SIGNATURES = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
MAX_GROUPS = 1000
R_INTEGER_NA = -(2**31)
APPLIES_TO = {
    "sheet": "a workbook",
    "groups": "an .inp file or stacked tables",
    "first_year": "an .inp file, histories or a bare matrix",
}


def _option_errors(dates: Any, decimal: Any, first_year: Any, columns: Any) -> list[str]:
    checks = {
        f"dates = {dates!r} must be dmy, mdy or ymd.": dates in (None, *ORDERS),
        f"decimal = {decimal!r} must be point or comma.": decimal in (None, "point", "comma"),
        f"first_year = {first_year!r} must be a year.": (
            first_year is None or first_year in range(1, 9800)
        ),
        'columns must pair names with headers, as in {"released": "Tagged"}.': (
            columns is None or isinstance(columns, Mapping)
        ),
    }
    return [message for message, passed in checks.items() if not passed]


def _group_names(groups: Any) -> list[str]:
    if groups is None:
        return []
    listed = groups if isinstance(groups, list | tuple) else str(groups).split(",")
    names = [spell(name) for name in listed]
    if len(names) == 1 and re.fullmatch(r"-?[0-9]{1,9}", names[0]):
        names = [str(n + 1) for n in range(int(names[0]))] if int(names[0]) <= MAX_GROUPS else []
    if not names or not all(names) or len(set(names)) < len(names):
        raise InputError(f"groups must be a number from 1 to {MAX_GROUPS:,}, or different names.")
    return names


def _renamed(headers: Sequence[str], columns: Mapping[str, str], source: str) -> list[str]:
    new, errors = {}, []
    for name, wanted in columns.items():
        if len(found := find(spell(wanted), headers)) != 1:
            swapped = f"Write it the other way round: {wanted}={name}."
            hint = swapped if find(str(name), headers) else suggest(wanted, headers)
            errors.append(f"{source} has no column {wanted!r} to read as {name!r}. {hint}")
        elif found[0] in new:
            errors.append(f"{source}: the column {wanted!r} is given two names.")
        else:
            new[found[0]] = str(name)
    if errors:
        raise InputError(errors)
    # If the user gives a column a name that another has, the other becomes own_NAME.
    return [new.get(h, f"own_{h}" if h in new.values() else h) for h in headers]


def _headers(columns: pd.Index) -> list[str]:
    """A frame's headers as text. pandas may have read two rows of them."""
    levels = [
        [" ".join(spell(header).split()) for header in columns.get_level_values(level)]
        for level in range(columns.nlevels)
    ]
    if len(levels) == 1:
        return levels[0]
    return joined(*(["" if h.startswith("Unnamed: ") else h for h in own] for own in levels[-2:]))


def _without_r_na(frame: pd.DataFrame) -> pd.DataFrame:
    """The frame with NaN for R's integer NA, which reticulate sends as a number."""
    for place, dtype in enumerate(frame.dtypes):
        if isinstance(dtype, np.dtype) and dtype.kind == "i" and dtype.itemsize >= 4:
            values = frame.iloc[:, place].to_numpy()
            if (is_na := values == R_INTEGER_NA).any():
                frame = frame.copy(deep=False)
                frame.isetitem(place, np.where(is_na, np.nan, values))
    return frame


def _from_frame(frame: pd.DataFrame, columns: Mapping[str, str], notes: list[str]) -> pd.DataFrame:
    """The frame with lines for its index, and without its empty rows and its totals."""
    source, index = frame.attrs.get("source", "the table"), frame.index
    was_read = index.name == "line" and index.dtype.kind == "i"
    refuse_size(source, *frame.shape)
    if any(name not in (None, "line") and name not in frame for name in index.names):
        frame = frame.reset_index(allow_duplicates=True)
    headers = told_apart(_headers(frame.columns))
    frame = frame.set_axis(_renamed(headers, {} if is_bare(headers) else columns, source), axis=1)
    frame = _without_r_na(frame)
    if not was_read:
        frame.index = pd.RangeIndex(1, len(frame) + 1, name="line")
    if frame.empty or was_read:
        return frame
    cells = [Cells.of(values) for _, values in frame.items()]
    kept = np.any([(each.words != "")[each.codes] for each in cells], axis=0)
    own, lines = [each.take(kept) for each in cells], frame.index.to_numpy()
    if index.dtype.kind == "O":  # as after frame.loc["Total"] = frame.sum()
        own.insert(0, Cells.of(index.to_numpy()).take(kept))
    kept[kept] = ~totals_rows(own, lines[kept], source, notes)
    return frame if kept.all() else frame[kept]


def _from_grid(
    grid: Grid,
    body: Body,
    columns: Mapping[str, str],
    marks: Marks,
    dates: str | None,
    notes: list[str],
) -> tuple[pd.DataFrame, Marks]:
    cells, lines = body.columns, body.lines
    if not is_bare(list(cells)):
        cells = dict(zip(_renamed(list(cells), columns, grid.name), cells.values(), strict=True))
    if (totals := totals_rows(list(cells.values()), lines, grid.name, notes)).any():
        cells, lines = {n: each.take(~totals) for n, each in cells.items()}, lines[~totals]
    marks = marks._replace(usual=grid.usual_mark)
    typed, marks = typed_columns(cells, marks, dates, grid.name, notes)
    return pd.DataFrame(typed, pd.Index(lines, name="line"), copy=False), marks


def _interpreted(
    frame: pd.DataFrame,
    has_header: bool,
    columns: Mapping[str, str],
    codes: Codes,
    schema: Schema | None,
    first_year: int | None,
) -> tuple[pd.DataFrame, bool]:
    """Apply the codes, and turn a matrix or histories into a recovery table.

    The second value says whether the table's years were numbered from `first_year`.
    """
    source, notes = frame.attrs["source"], list(frame.attrs["notes"])
    start, is_dated = int(first_year or 1), False
    may_recover = schema is None or schema.series is not None
    surely = not has_header or (schema is not None and may_recover)
    of_animals = may_recover and holds_animals(frame, surely=surely)
    bare = is_bare(list(frame))
    if bare and may_recover and not of_animals:
        if (named := as_m_array(frame, start, notes)) is not None:
            frame, is_dated = named, True
    if not (has_header or of_animals or is_dated):
        raise InputError(f"{source} has no header: add a first row that names the columns.")
    if bare:
        frame.columns = _renamed(list(frame.columns), columns, source)

    frame, selections = codes.apply(frame, schema)
    if selections:
        frame = frame[np.all(list(selections.values()), axis=0)]
    attrs = frame.attrs
    if of_animals and holds_animals(frame, surely=True):
        frame, stated = as_histories(frame, notes)
        start = int(first_year or stated or 1)
    if len(frame) and holds_histories(list(frame)):
        cells = {name: Cells.of(values) for name, values in frame.items()}
        frame, is_dated = read_histories(cells, frame.index.to_numpy(), source, start, notes), True
    frame.attrs = attrs | frame.attrs | {"notes": [*dict.fromkeys(notes)]}
    return frame, is_dated


def with_name(data: Any, name: str) -> Any:
    """A DataFrame that came from no file gets a name for messages. Anything else stays as it is."""
    if isinstance(data, pd.DataFrame) and "source" not in data.attrs:
        data = data.copy(deep=False)
        data.attrs = data.attrs | {"source": name}
    return data


def read(
    source: Any,
    *,
    sheet: str | int | None = None,
    columns: Mapping[str, str] | None = None,
    dates: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    groups: int | Sequence[str] | None = None,
    first_year: int | None = None,
    recode: Mapping[str, Mapping[Any, Any]] | None = None,
    where: Mapping[str, Any] | None = None,
    ignore: str | Sequence[str] | None = None,
    missing: str | Sequence[Any] | None = None,
) -> pd.DataFrame:
    """Read a table as its keeper saved it.

    Parameters
    ----------
    source : path, open file, DataFrame or matrix
        Delimited text, a workbook, Parquet, MARK's .inp or RMark's histories. ``"-"`` is standard
        input, and ``"example:NAME"`` a bundled table.
    sheet : str or int, optional
        A workbook's sheet, by name or counting from 1. ``"book.xlsx#NAME"`` does the same.
    columns : dict, optional
        The header that holds each of jaxtag's columns, as in ``{"released": "Fish out"}``.
    dates : {"dmy", "mdy", "ymd"}, optional
        The order of day, month and year, for dates that do not show it.
    decimal : {"point", "comma"}, optional
        The decimal mark, for numbers that do not show it.
    encoding : str, optional
        For text that is not UTF-8, UTF-16 or Windows-1252.
    groups : int or list of str, optional
        The number of groups in an .inp file, or their names. Also the names of stacked tables.
    first_year : int, optional
        The year of the first occasion in an .inp file, histories or a bare matrix. By default 1.
    recode : dict, optional
        Your codes for each column, as in ``{"fate": {"K": "harvested"}}``. Here and in the next
        two, a column goes by its header or by jaxtag's name for it.
    where : dict, optional
        Keep the rows with these values, as in ``{"condition": ["dead"]}``.
    ignore : list of str, optional
        Columns not to read.
    missing : list of str, optional
        Further words for a missing value.

    Returns
    -------
    DataFrame
        Its index is each row's line in the file. ``attrs["notes"]`` lists what was left out or
        assumed, which a fit repeats among its warnings.

    Raises
    ------
    InputError
        If the file cannot be read, or could be read in two ways.
    """
    codes = Codes(recode, where, ignore, missing)
    frame = read_coded(
        source,
        codes,
        sheet=sheet,
        columns=columns,
        dates=dates,
        decimal=decimal,
        encoding=encoding,
        groups=groups,
        first_year=first_year,
    )
    frame.attrs["notes"] += codes.leftovers()
    return frame


def read_coded(
    source: Any,
    codes: Codes,
    schema: Schema | None = None,
    *,
    sheet: str | int | None = None,
    columns: Mapping[str, str] | None = None,
    dates: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    groups: int | Sequence[str] | None = None,
    first_year: int | None = None,
) -> pd.DataFrame:
    """`read`, with codes that other tables may share. `schema` tells jaxtag's names for columns."""
    decimal = {".": "point", ",": "comma"}.get(str(decimal), decimal)
    if errors := _option_errors(dates, decimal, first_year, columns):
        raise InputError(errors)
    if isinstance(source, str) and source.startswith("example:"):
        source = example(source.removeprefix("example:"))
    if isinstance(source, np.ndarray) and source.ndim == 2:
        source = pd.DataFrame(source)
    columns, names, start = columns or {}, _group_names(groups), int(first_year or 1)
    file = None if isinstance(source, pd.DataFrame) else fetch(source)
    if file and file.content.startswith(b"PAR1"):
        source, file = read_parquet(file), None
    attrs = {"source": file.name} if file else {"source": "the table", **source.attrs}
    notes = [*attrs.get("notes", ()), *warnings_beside(source)]
    marks = Marks(*attrs.get("marks", ()))
    marks = marks._replace(stated=decimal or marks.stated)
    unused = {"sheet": sheet, "groups": groups, "first_year": first_year}

    grid, has_header = None, True
    if file is None:
        frame = _from_frame(source, columns, notes)
    elif file.content.startswith(WORKBOOK_SIGNATURES):
        from jaxtag.tables.formats.workbooks import read_sheet

        grid = read_sheet(file, file.sheet or sheet, notes)
        del unused["sheet"]
    elif is_inp(content := as_text(file, encoding, notes), file.name):
        frame = read_inp(content.decode(), file.name, names, start, notes)
        frame.columns = _renamed(list(frame.columns), columns, file.name)
        del unused["groups"], unused["first_year"]
    else:
        grid = read_delimited(content, file.name)

    if grid is not None:
        attrs["source"] = grid.name
        body, *more = find_tables(grid, {key(spell(h)) for h in columns.values()}, notes)
        if more:
            body = stacked([body, *more], names, grid.name, notes)
            del unused["groups"]
        has_header = body.has_header
        frame, marks = _from_grid(grid, body, columns, marks, dates, notes)
    order = dates or attrs.get("dates", "")
    frame.attrs = attrs | {"notes": notes, "marks": [*marks], "dates": order}
    frame, is_dated = _interpreted(frame, has_header, columns, codes, schema, first_year)
    if is_dated:
        del unused["first_year"]
    if given := [option for option, value in unused.items() if value is not None]:
        raise InputError(
            f"{option} is for {APPLIES_TO[option]}, and does not apply to {attrs['source']}."
            for option in given
        )
    return frame


def example(name: str | None = None) -> pd.DataFrame:
    """A bundled table, or without a name the list of them.

    The table's ``attrs["credit"]`` names the people who gathered the data. Name a workbook's sheet
    as in ``"walleye#Releases"``.
    """
    if name is None:
        return pd.DataFrame([{"name": name, **entry} for name, entry in every_example().items()])
    file, _, sheet = str(name).partition("#")
    if is_workbook(file) and not sheet:
        raise InputError(f"{file} is a workbook. Name its sheet, as in {file}#Releases.")
    frame = read(locate(file), sheet=sheet or None)
    entry = every_example()[file]
    label = f"example:{name}" + (SIMULATED if entry["simulated"] else "")
    frame.attrs["notes"] = [
        note.replace(frame.attrs["source"], label) for note in frame.attrs["notes"]
    ]
    frame.attrs.update(source=label, credit=entry["credit"], simulated=entry["simulated"])
    return frame
