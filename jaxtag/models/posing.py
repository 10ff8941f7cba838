"""From a model and its table to a problem for each data set."""

from __future__ import annotations

import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any

from jaxtag.errors import InputError, all_of, suggest
from jaxtag.models.base import Model, build, options_of, tables_of
from jaxtag.models.rows import rows_labelled

if TYPE_CHECKING:
    from jaxtag.engine.problem import Problem
    from jaxtag.tables.table import Table


def idle_columns(model: Model, table: Table, by: Sequence[str]) -> Iterator[str]:
    """A warning for each column of numbers that looks as if it set an option, and does not."""
    options = [name for name, option in options_of(model).items() if "parse" in option.metadata]
    structures = " ".join(v for name in options if isinstance(v := getattr(model, name), str))
    used = {*by, *(column.name for column in model.schema.columns), *re.findall(r"\w+", structures)}
    for name in options:
        if name in table and name not in used and table[name].dtype != object:
            yield (
                f"{table.source}: the column {name!r} does not set {name}. Give it as an option, "
                "or use `vary` to fit at several values."
            )


def model_for(model: Model, group: Mapping[str, Any]) -> Model:
    """The model for one group of `by`. A second table that has such a column is split by it too."""
    changes: dict[str, Table | None] = {}
    for option, table in tables_of(model).items():
        own, shared = table, {name: label for name, label in group.items() if name in table}
        for name, label in shared.items():
            own = rows_labelled(own, name, label)
        if not len(own) and not options_of(model)[option].metadata["parse"].may_lack:
            listed = ", ".join(f"{name} {label}" for name, label in shared.items())
            raise InputError(
                f"{table.source} has no rows for {listed}. Add them, or remove that column to let "
                "all the groups share the table."
            )
        if len(own) < len(table):
            changes[option] = own if len(own) else None
    return build(model, changes) if changes else model


def pose(model: Model, table: Table, by: str | Sequence[str] | None = None) -> list[Problem]:
    """A problem for each data set in the table, with its keys. Lists all that is wrong at once."""
    by = [by] if isinstance(by, str) else list(by or ())
    if missing := [name for name in by if name not in table]:
        labels = [n for n in table.columns if n in table and n not in table.series.values()]
        raise InputError(
            f"{table.source} has no column {name!r} to fit by. {suggest(name, labels)}"
            for name in missing
        )

    def of_data_set(keys: dict[str, Any], rows: Table) -> list[Problem]:
        own = model_for(model, {name: keys[name] for name in by}) if by else model
        return [replace(problem, keys={**keys, **problem.keys}) for problem in own.problems(rows)]

    groups = table.groups(list(dict.fromkeys([*by, *model.split_by(table)])))
    posed = all_of(*(partial(of_data_set, keys, rows) for keys, rows in groups))
    if not (problems := [problem for own in posed for problem in own]):
        raise InputError(f"{table.source} leaves nothing to fit.")
    return problems
