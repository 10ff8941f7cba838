"""Checks and selections of a table's rows that several models share."""

from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from jaxtag.engine.problem import Floats, Parameter
from jaxtag.errors import InputError
from jaxtag.models.grid import Grid, Variable
from jaxtag.models.options import is_gap, parse_all
from jaxtag.models.structure import is_formula, structure
from jaxtag.tables.table import Fault, Table, as_labels, combine, factorise

DAYS_PER_YEAR = 365.25


def at_most(part: str, whole: str) -> Callable[[Table], Iterator[Fault]]:
    """The check that no row has more in the column `part` than in `whole`."""

    def check(table: Table) -> Iterator[Fault]:
        if part in table and whole in table:
            for row in np.flatnonzero(table[part] > table[whole]):
                yield Fault(row, part, f"is more than the row's {whole}, {table[whole][row]:.0f}")

    return check


def release_faults(
    table: Table, keys: Sequence[NDArray[Any]], returns: Floats, what: str
) -> Iterator[Fault]:
    """Rows that agree in `keys` are one release. They state one size, which `returns` must fit."""
    firsts, release = combine(keys, len(table))
    released, first = table["released"], firsts[release]
    # A size that could not be read is NaN, and differs from none.
    for row in np.flatnonzero(np.abs(released - released[first]) > 0):
        line = table.lines[first[row]]
        yield Fault(row, "released", f"differs from row {line}, which holds the same {what}")
    returned = np.bincount(release, np.nan_to_num(returns))
    for row in firsts[returned > released[firsts]]:
        reason = f"is fewer than the {what}'s {returned[release[row]]:.0f} returns"
        yield Fault(row, "released", reason)


def rows_labelled(table: Table, name: str, label: Any) -> Table:
    """The rows with that label in a column, as a number or as text, and those with none."""
    from jaxtag.tables.values.cells import spell

    return table.take(np.array([spell(own) in ("", spell(label)) for own in table[name]], bool))


def part_for(table: Table, rows: Table, ignored: Collection[str], what: str) -> Table:
    """A second table's rows for the data set in `rows`. A column that both have picks them."""
    for name in [n for n in table.columns if n in rows and n not in ignored]:
        labels = as_labels(factorise(rows[name])[0]).tolist()
        if len(labels) > 1:
            if len(factorise(table[name])[0]) > 1:
                raise InputError(
                    f"{table.source} gives {what} for each {name}, and one fit has one fishery. "
                    f"Fit them apart, with by = {name!r}, or remove that column."
                )
        elif not is_gap(labels[0]) and labels[0] != "":
            table = rows_labelled(table, name, labels[0])
            if not len(table):
                raise InputError(f"{table.source} has no {what} for {name} {labels[0]}.")
    return table


def in_order(rows: Table, name: str) -> Table:
    """The rows ascending by a column that must not repeat."""
    hint = ". Make them one row, or fit `by` the column that tells them apart"
    rows.refuse(fault._replace(reason=fault.reason + hint) for fault in rows.repeats([name], name))
    return rows.take(np.argsort(factorise(rows[name])[1]))


def column_grid(columns: Mapping[str, NDArray[Any]]) -> Grid:
    """A cell for each row. Numbers are slopes, but as in every model `year` is a factor."""
    variables = {n: Variable(v, v.dtype.kind != "f" or n == "year") for n, v in columns.items()}
    if "year" in columns and columns["year"].dtype != object:
        variables.setdefault("Year", Variable(columns["year"], False, "year"))
    return Grid(variables)


def row_grid(rows: Table, counts: Iterable[str]) -> Grid:
    """A grid on which structures may use any column but `counts`."""
    return column_grid({name: rows[name] for name in rows.columns if name not in counts})


def with_formula(parameter: Parameter) -> Parameter:
    """A user's own parameter, with the structure that its `formula` makes of its keys."""
    name, spec = parameter.name, parameter.formula
    if spec is None:
        return parameter
    if not is_formula(spec):
        raise InputError(f"The formula of {name} must be text that starts with ~.")
    if any(own is not None for own in (parameter.fixed, parameter.shared, parameter.basis)):
        raise InputError(f"{name} has a formula, and so takes no `fixed`, `shared` or `basis`.")
    spec = parse_all({name: (structure(0, 0), spec)})[name]
    grid = column_grid({key: np.asarray(labels) for key, labels in parameter.keys.items()})
    grid.require(name, spec)
    values = {key: variable.values for key, variable in grid.variables.items()}
    return replace(parameter, formula=None, **grid.formula(name, spec, values, parameter.shape[0]))


def by_formula(name: str, formula: str, rows: Table, start: float) -> Parameter:
    """A share with a value for each row, from a formula in the table's columns."""
    grid, every = row_grid(rows, ()), np.ones(len(rows), dtype=bool)
    return grid.parameter(name, formula, every, scale="logit", start=start)
