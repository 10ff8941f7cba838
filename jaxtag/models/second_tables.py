"""The columns of a model's second tables that a fit does not use, and those that may matter.

A column is used if its table's option reads it, or if it picks the rows for a data set. The rest
are all listed. One gets a warning if it looks as if it would change the fit: a label that the main
table has too, a type of tag, a value for an option, or a standard error.
"""

import re
from collections.abc import Collection, Iterator

from jaxtag.engine.problem import is_ours
from jaxtag.errors import abridged
from jaxtag.models.base import Model, names_in_options, options_of, tables_of
from jaxtag.models.options import TableParser, holds_table
from jaxtag.tables.table import Table, factorise
from jaxtag.tables.values.headers import find, key

TAG_TYPES = ("tag_type", "first_tag_type", "second_tag_type")
FLEET_HEADERS = ("gear", "gear_type", "fleet", "fishery", "sector", "metier")
ERROR = re.compile(r"(^|_)(se|sd|cv|pse|std_?err(or)?|standard_error|variance)(_|$)")


def _parser(model: Model, option: str) -> TableParser:
    parser: TableParser = options_of(model)[option].metadata["parse"]
    return parser


def _labels(table: Table, name: str) -> set[str]:
    from jaxtag.tables.values.cells import spell

    return {spell(value) for value in factorise(table[name])[0]} - {""}


def fleet_column(other: Table, table: Table, fleets: str | None) -> str | None:
    """A second table's column for the fleets that `table` has in its column `fleets`.

    It has the same header, or else names some of those fleets, or else has a header like Fleet.
    """
    from jaxtag.tables.values.cells import has_letter

    if fleets is None or fleets not in table:
        return None
    given = [name for name in other.columns if name in other]
    if found := find(fleets, given):
        return found[0]
    free = [name for name in given if name == "gear" or name not in table]
    known = {key(label) for label in _labels(table, fleets) if has_letter(label)}
    labels = {name: {*map(key, _labels(other, name))} for name in free}
    by_label = [name for name in free if labels[name] & known]
    by_header = [name for name in free if key(name) in FLEET_HEADERS]
    return min(by_label or by_header, key=lambda name: name != "gear", default=None)


def _is_used(model: Model, option: str, name: str, table: Table, by: Collection[str]) -> bool:
    parser, named = _parser(model, option), names_in_options(model)
    if name in parser.reads or name in by:
        return True
    if parser.others == "variables":
        return name in named and name not in table
    is_fleet = name == fleet_column(tables_of(model)[option], table, getattr(model, "fleets", None))
    if parser.others == "keys":
        labels = [n for n in table.columns if n in table and n not in table.series.values()]
        return is_fleet or bool(find(name, [*labels, *named]))
    if parser.others != "labels":
        return False
    is_constant = name in table and len(_labels(table, name)) == 1
    return is_constant or is_fleet or name in model.split_by(table)


def unused_columns(model: Model, option: str, table: Table, by: Collection[str]) -> list[str]:
    """Those of a second table's columns that have no effect on the fit to `table`."""
    if not is_ours(model):  # a user's model may read any column
        return []
    other = tables_of(model)[option]
    given = (name for name in other.columns if name in other)
    return [name for name in given if not _is_used(model, option, name, table, by)]


def list_unused(model: Model, table: Table, by: Collection[str]) -> Iterator[str]:
    """A line on the columns of each second table that has unused ones."""
    from jaxtag.tables.usage import columns_used

    for option, other in tables_of(model).items():
        unused = unused_columns(model, option, table, by)
        uses = {header: "" if use in unused else use for header, use in other.uses.items()}
        if "" in uses.values():
            yield columns_used(other.source, uses)


def _agree(name: str, other: Table, table: Table) -> bool:
    """Whether all the rows of both tables have one and the same label."""
    return name in table and len(_labels(other, name) | _labels(table, name)) == 1


def _tells_rows_apart(model: Model, name: str, other: Table, table: Table) -> bool:
    """Whether both tables have this label, so that the user may expect their rows to be matched."""
    kinds = {column.name: column.kind for column in model.schema.columns}
    # Experiments are pooled by design, as the manual says.
    if name not in table or name == "experiment" or kinds.get(name) not in (None, "text", "year"):
        return False
    theirs, ours = _labels(other, name), _labels(table, name)
    return len(theirs | ours) > 1 and bool(theirs & ours or (theirs and name in kinds))


def _concerns(
    model: Model, option: str, table: Table, unused: Collection[str]
) -> Iterator[tuple[str, str]]:
    """Each unused column that may matter, and the rest of a sentence that says why."""
    other, parser = tables_of(model)[option], _parser(model, option)
    settable = {key(n): n for n, field in options_of(model).items() if not holds_table(field)}
    of_tags = [name for name in unused if key(name) in TAG_TYPES]
    types = sorted({label for name in of_tags for label in _labels(other, name)})
    for name in unused:
        is_number = other[name].dtype.kind == "f"
        if _tells_rows_apart(model, name, other, table):
            yield name, f", so every row applies whatever the {name}. Fit by {name!r} to match them"
        elif name in of_tags[:1] and len(types) > 1:
            yield (
                name,
                f", so {abridged(types, 4)} count as one type. Keep only the rows that apply",
            )
        elif is_number and key(name) in settable:
            yield name, f". To set {settable[key(name)]}, give it as an option"
        elif is_number and ERROR.search(key(name)):
            yield name, ", so the intervals do not carry that error"
        elif parser.others == "none" and not _agree(name, other, table):
            yield name, f", only {', '.join(parser.reads)}"


def about_second_tables(model: Model, table: Table, by: Collection[str]) -> Iterator[str]:
    """What reading the second tables assumed, and a warning for each unused column that matters."""
    for option, other in tables_of(model).items():
        yield from other.notes
        for name, effect in _concerns(
            model, option, table, unused_columns(model, option, table, by)
        ):
            yield f"{other.source}: the column {name!r} is not read{effect}."
