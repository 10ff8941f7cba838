"""What a fit makes of a table's columns: which it uses, and which unused ones may matter."""

from collections.abc import Collection, Iterator, Sequence
from dataclasses import replace
from typing import Any

from jaxtag.errors import InputError
from jaxtag.models.base import Model, idle_columns, names_in_options, options_of, tables_of
from jaxtag.models.second_tables import about_second_tables, unused_columns
from jaxtag.models.structure import variables_in
from jaxtag.tables.codes import Codes
from jaxtag.tables.reader import read_coded
from jaxtag.tables.table import Table, combine
from jaxtag.tables.usage import codes_in, named_counts, seems_to_count, unread_codes
from jaxtag.tables.values.headers import find


def _unnamed(model: Model, table: Table, named: Collection[str]) -> list[str]:
    """The user's own columns that no option, second table or `named` refers to."""
    known = {*named, *names_in_options(model), *(column.name for column in model.schema.columns)}
    for option, other in tables_of(model).items():
        known |= {*other.columns} - {*unused_columns(model, option, table, named)}
    own = (header for header, use in table.uses.items() if use == header and header in table)
    return [header for header in own if header not in known]


def _is_told_by(table: Table, header: str, others: Sequence[str]) -> bool:
    """Whether a column says nothing that one of the others does not."""

    def distinct(*names: str) -> int:
        return len(combine([table[name] for name in names], len(table))[0])

    return any(distinct(other, header) == distinct(other) for other in others if other in table)


def _unread_double_tags(model: Model, table: Table) -> Iterator[str]:
    """Labels of double tags, in a table whose model knows them only by the column `tags`.

    They do no harm if no tag is taken to be lost, or if each label has its own rate of loss.
    """
    if "fleets" not in options_of(model) or "tags" in table:  # only a whole programme has `tags`
        return
    specs = (getattr(model, name, None) for name in ("shedding", "retention"))
    losses = [spec for spec in specs if spec is not None]
    is_measured = bool({"double_tags", "holding"} & {*tables_of(model)})
    for header in (h for h, use in table.uses.items() if use == h and h in table):
        is_own_rate = bool(losses) and all(header in variables_in(spec) for spec in losses)
        is_pooled = header not in names_in_options(model) and len(codes_in(table[header])) > 1
        if is_measured or ((losses or is_pooled) and not is_own_rate):
            yield from unread_codes(table.source, header, table[header], ["tags"], ["tags"])


def overlooked_columns(model: Model, table: Table, named: Collection[str]) -> Iterator[str]:
    """A warning for each column that no option or `named` refers to, and that may matter."""
    readable = [column.name for column in model.schema.columns if column.name not in table]
    topics = [topic for topic in ("fate", "reward", "life") if topic not in table]
    effect = "If they are returns, the rates come out too low without them"
    for header in _unnamed(model, table, named):
        warnings = list(unread_codes(table.source, header, table[header], topics, readable))
        if not warnings and (counts := named_counts(header, table[header])) is not None:
            warnings = [seems_to_count(table.source, header, counts, effect)]
        if warnings and not _is_told_by(table, header, ["tag", "reward", "fate"]):
            yield from warnings
    yield from _unread_double_tags(model, table)


def _declared_name(name: str, table: Table) -> str:
    """Checking gives a declared column its declared name, and the user may know only their own."""
    if len(same := find(str(name), list(table.columns))) == 1:
        return same[0]
    read_as = [table.uses[header] for header in find(str(name), list(table.uses))]
    return read_as[0] if len(read_as) == 1 and read_as[0] in table else name


def table_to_fit(
    model: Model, data: Any, by: Sequence[str], varied: Collection[str], coding: dict[str, Any]
) -> tuple[Table, tuple[str, ...]]:
    """The checked table with all its warnings, and the columns of `by` as it names them.

    `varied` has the names within options that vary, and `coding` the user's codes by option.
    """
    if coding := {option: value for option, value in coding.items() if value is not None}:
        if isinstance(data, Table):
            raise InputError(f"{next(iter(coding))} needs a DataFrame or a file.")
        codes = Codes(**coding)
        data = read_coded(data, codes, model.schema)
        data.attrs["notes"] += codes.leftovers()
    table = model.table(data)
    by = tuple(_declared_name(name, table) for name in by)
    notes = [*table.notes, *about_second_tables(model, table, [*by, *varied])]
    notes += [*idle_columns(model, table, by), *overlooked_columns(model, table, [*by, *varied])]
    return replace(table, notes=tuple(dict.fromkeys(notes)), coding=coding), by


def uses_in_fit(model: Model, table: Table, keys: Collection[str]) -> dict[str, str]:
    """What each header was used as. `keys` are the columns that label the fit's results."""
    return table.uses | dict.fromkeys(_unnamed(model, table, keys), "")
