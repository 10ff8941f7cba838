"""Match the headers that people write to the columns that a schema declares.

Columns are matched first by name, ignoring case and spacing, and then by synonym. Of the remaining
headers, those with a number form the series of years, and the rest are the user's own columns. A
synonym that is a guess gets a note, and two headers for one column are an error.
"""

import re
from collections.abc import Callable, Collection, Iterator, Sequence
from difflib import get_close_matches
from typing import NamedTuple

from jaxtag.errors import abridged
from jaxtag.tables.schema import Column, Schema, Series
from jaxtag.tables.values.headers import (
    SYNONYMS,
    as_written,
    bare,
    find,
    is_unnamed,
    key,
    series_number,
)

#: These stand for a column only when no plainer header does.
VAGUE = frozenset(
    "year month day cohort annee ar date dato tag fish_id n count number size".split()
)
HOW_TO_MAP = (
    "If it has another header, give --columns {0}=HEADER "
    '(in Python, jt.read(..., columns={{"{0}": "HEADER"}})).'
)
#: Whether the cells under a header could be those of a column.
Suits = Callable[[Column, str], bool]
TOTAL = re.compile(r"(total|sum)[st]?(_|$)")
_TAG_NUMBER = re.compile(r"(tag|band|ring|fish)_?(id|no|nr|num|number|code)")


def without_flag(message: str) -> str:
    """Reword a hint for a model's second table, to which --columns does not apply."""
    return re.sub(r"(give|Choose with) --columns \S+=HEADER(, or rename one)?", _renaming, message)


def _renaming(advice: re.Match[str]) -> str:
    return "Rename one" if advice[2] else "rename it"


class Match(NamedTuple):
    """How a table's headers meet a schema."""

    names: dict[str, str]  # each header that is kept, to the name of its column
    series: dict[int, str]  # ascending number to name
    errors: list[str]
    notes: list[str]


def _by_synonym(column: Column, headers: Sequence[str]) -> list[str]:
    synonyms = {*map(bare, (*column.synonyms, *SYNONYMS.get(column.name, "").split()))}
    found = [header for header in headers if bare(header) in synonyms]
    return [header for header in found if key(header) not in VAGUE] or found


def candidates(column: Column, headers: Sequence[str]) -> list[str]:
    """The headers that could be the column, by its name or else by a synonym."""
    return find(column.name, headers) or _by_synonym(column, headers)


def rivalry(source: str, found: Sequence[str], name: str) -> str:
    """The error for several headers that could each be one column."""
    first, second = found[:2]
    twice = ""
    if as_written(first) == as_written(second):
        twice = f"the header {as_written(first)!r} stands twice, so "
    return (
        f"{source}: {twice}the columns {first!r} and {second!r} could each be {name!r}. "
        f"Choose with --columns {name}=HEADER, or rename one."
    )


def _is_guess(header: str, column: Column) -> bool:
    """Whether taking the header for the column is a guess that the user should hear of."""
    optional = column.default is not None or not column.required
    return optional or key(header) in ("cohort", "n", "count", "number", "size")


def _match_columns(headers: Sequence[str], schema: Schema, source: str, match: Match) -> None:
    for by_name in (True, False):
        for column in (c for c in schema.columns if c.name not in match.names.values()):
            free = [header for header in headers if header not in match.names]
            found = find(column.name, free) if by_name else _by_synonym(column, free)
            if len(found) > 1:
                match.errors.append(rivalry(source, found, column.name))
            elif found and not by_name and _is_guess(found[0], column):
                match.notes.append(f"{source}: the column {found[0]!r} is read as {column.name!r}.")
            match.names.update(dict.fromkeys(found[:1], column.name))


def _match_series(headers: Sequence[str], series: Series, source: str, match: Match) -> list[str]:
    """Returns the headers of totals, which would otherwise be taken for labels."""
    found: dict[int, str] = {}
    free = [header for header in headers if header not in match.names]
    for header in free:
        if (number := series_number(header, series.prefix)) in found:
            same = f"the columns {found[number]!r} and {header!r} are for the same year"
            if as_written(header) == as_written(found[number]):
                same = f"the header {as_written(header)!r} stands twice"
            match.errors.append(f"{source}: {same}.")
        elif number is not None:
            found[number] = header
    for number, header in sorted(found.items()):
        match.names[header] = match.series[number] = f"{series.prefix}{number}"
    # A damaged header would turn a year of returns into a label.
    shape = rf"{re.escape(series.prefix)}_?(\d|.$)" if series.prefix else r"x?\d|.{0,2}\d{3}"
    for header in (h for h in free if found and series_number(h, series.prefix) is None):
        if re.match(shape, key(header)) and key(header) != "yr":
            match.errors.append(
                f"{source}: the header {header!r} is nearly that of a year of returns. Write it "
                f"as in {series.example}, or give the column a name in words."
            )
    if found and (gaps := sorted({*range(min(found), max(found))} - {*found})):
        listed = abridged([f"{series.prefix}{number}" for number in gaps], 5)
        match.notes.append(f"{source} has no column for {listed}: unobserved, not 0.")
    return [header for header in free if found and TOTAL.match(key(header))]


def _possible(column: Column, suitable: Sequence[str]) -> str:
    """List the candidates. A likeness of names proves little: Capture Date may be the release's."""
    if len(suitable) == 1 and get_close_matches(key(suitable[0]), [column.name], cutoff=0.8):
        return f"Did you mean {suitable[0]!r}? "
    listed = abridged([repr(header) for header in suitable], 12)
    return f"The columns that could hold it are {listed}. " if suitable else ""


def _missing_columns(
    free: Sequence[str], schema: Schema, source: str, match: Match, suits: Suits
) -> Iterator[str]:
    for column in (c for c in schema.columns if c.name not in match.names.values()):
        if column.required and column.default is None:
            near = _possible(column, [header for header in free if suits(column, header)])
            yield f"{source} has no column {column.name!r}. {near}{HOW_TO_MAP.format(column.name)}"
            continue
        for header in free:
            if get_close_matches(key(header), [column.name], cutoff=0.85) or (
                len(column.name) > 3 and key(header.partition("(")[0]) == column.name
            ):
                match.notes.append(
                    f"{source}: the column {header!r} is not read as {column.name!r}. "
                    "If it should be, rename it."
                )
    if schema.series and not match.series:
        yield f"{source} has no columns of returns, with headers such as {schema.series.example}."


def match_headers(
    headers: Sequence[str],
    schema: Schema,
    source: str,
    *,
    own: Collection[str] = (),
    suits: Suits = lambda column, header: True,
) -> Match:
    """Declared columns take their declared names, and the user's own keep theirs.

    The headers in `own` stand for no declared column.
    """
    match = Match({}, {}, [], [])
    _match_columns([header for header in headers if header not in own], schema, source, match)
    totals = _match_series(headers, schema.series, source, match) if schema.series else []
    free = [header for header in headers if header not in match.names and header not in totals]
    match.errors.extend(_missing_columns(free, schema, source, match, suits))
    takes_fish = any(column.name in ("tag_number", "batch") for column in schema.columns)
    if match.errors and not takes_fish and any(_TAG_NUMBER.fullmatch(key(h)) for h in free):
        match.errors.append(
            f"If {source} has one row a fish, first build the model's table from it with "
            "`jaxtag tabulate` (in Python, jt.tabulate)."
        )
    for header in free:
        if is_unnamed(header):
            match.notes.append(f"{source}: a column with no header is left out.")
        else:
            match.names[header] = header
    return match
