"""What the models whose tables have one count or two in a row have in common."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from typing import TYPE_CHECKING

import numpy as np

from jaxtag.models.grid import Grid, Variable
from jaxtag.tables.schema import Fault
from jaxtag.tables.table import Table, factorise

if TYPE_CHECKING:
    pass

DAYS_PER_YEAR = 365.25


def at_most(part: str, whole: str) -> Callable[[Table], Iterator[Fault]]:
    """The check that no row has more in the column `part` than in `whole`."""

    def check(table: Table) -> Iterator[Fault]:
        if part in table and whole in table:
            for row in np.flatnonzero(table[part] > table[whole]):
                yield Fault(row, part, f"is more than the row's {whole}, {table[whole][row]:.0f}")

    return check


def in_order(rows: Table, name: str) -> Table:
    """The rows ascending by a column that must not repeat."""
    rows.refuse(rows.repeats([name], name))
    return rows.take(np.argsort(factorise(rows[name])[1]))


def row_grid(rows: Table, counts: Iterable[str]) -> Grid:
    """A grid with a cell for each row, on which structures may use any column but `counts`."""
    names = (name for name in rows.columns if name not in counts)
    return Grid({n: Variable(rows[n], categorical=rows[n].dtype.kind != "f") for n in names})
