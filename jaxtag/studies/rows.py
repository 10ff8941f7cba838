"""The reported values and the observed cells of problems, matched between models by label."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from math import isclose, nan
from typing import Any, NamedTuple

import numpy as np

from jaxtag.engine.batch import Batch
from jaxtag.engine.layout import spans
from jaxtag.engine.problem import Derived, Parameter, Problem
from jaxtag.errors import abridged
from jaxtag.inference.labels import elements, name_of, shown

Address = tuple[Any, ...]


class Row(NamedTuple):
    """One element of a parameter or a derived value."""

    quantity: Parameter | Derived
    place: tuple[int, ...]
    inner: Mapping[str, Any]  # its keys within the data set
    keys: Mapping[str, Any]  # those, after the data set's own

    @property
    def name(self) -> str:
        return self.quantity.name

    @property
    def label(self) -> str:
        return name_of(self.name, self.keys.values())

    @property
    def is_fixed(self) -> bool:
        known = self.quantity.fixed if isinstance(self.quantity, Parameter) else None
        return known is not None and not np.isnan(np.full(self.quantity.shape, known)[self.place])

    def is_called(self, text: str) -> bool:
        """Whether `text` is its name, as in ``F``, or its own, as in ``F[1960]``."""
        if text == self.name or "[" not in text:
            return text.strip() == self.name.strip()
        own = (self.label, name_of(self.name, self.inner.values()))
        return text.replace(" ", "") in (label.replace(" ", "") for label in own)


def rows_of(problem: Problem, quantity: Parameter | Derived) -> Iterator[Row]:
    """In the order of `estimates`. A hidden parameter has rows too."""
    every = np.ones(quantity.shape, bool) if isinstance(quantity, Parameter) else shown(quantity)
    positions, labels = elements(quantity.keys, every)
    columns = {name: values.tolist() for name, values in labels.items()}
    for i, place in enumerate(zip(*(axis.tolist() for axis in positions), strict=True)):
        inner = {name: values[i] for name, values in columns.items()}
        yield Row(quantity, place, inner, {**problem.keys, **inner})


def placed_rows(batch: Batch) -> Iterator[tuple[int, int, Row]]:
    """Each row of the batch's problems, after its design and its column in a solution."""
    where = spans(batch.layout.quantities)
    shapes = {name: shape or (1,) for name, shape, _ in batch.layout.quantities}
    for design, problem in enumerate(batch.problems):
        for quantity in problem.quantities:
            for row in rows_of(problem, quantity):
                offset = int(np.ravel_multi_index(row.place, shapes[row.name]))
                yield design, where[row.name].start + offset, row


@dataclass
class Known:
    """Values that another model's rows can look up by name and by the keys that both have."""

    entries: dict[str, list[tuple[Mapping[str, Any], float]]] = field(default_factory=dict)
    _indexes: dict[Any, dict[Any, list[float]]] = field(default_factory=dict)

    def add(self, batch: Batch, values: Any) -> None:
        for design, column, row in placed_rows(batch):
            self.entries.setdefault(row.name, []).append((row.keys, values[design, column]))

    def value(self, row: Row) -> float:
        """NaN if there is none, or if the values differ within the row."""
        entries = self.entries.get(row.name, [])
        shared = tuple(name for name in row.keys if entries and name in entries[0][0])
        if (index := self._indexes.get((row.name, shared))) is None:
            index = self._indexes[row.name, shared] = {}
            for keys, value in entries:
                index.setdefault(tuple(keys.get(name) for name in shared), []).append(value)
        found = index.get(tuple(row.keys[name] for name in shared), [nan])
        return float(found[0]) if all(isclose(v, found[0], rel_tol=1e-9) for v in found) else nan


def cells_of(batch: Batch, design: int) -> Iterator[tuple[int, Address]]:
    """Each observed cell's column in the batch, and its table, row, column and complement.

    A cell that has no place in a table gets row -1, and is known by its place in its block.
    """
    problem, where = batch.problems[design], spans(batch.layout.counts)
    for name, shape, _ in batch.layout.counts:
        block = problem.counts[name]
        values = np.atleast_1d(block.values)
        at = np.nonzero(~np.isnan(values))
        columns = where[name].start + np.ravel_multi_index(at, shape or (1,))
        places = (
            np.broadcast_to(a, values.shape)[at].tolist() for a in (block.rows, block.columns)
        )
        for position, row, column in zip(columns.tolist(), *places, strict=True):
            if row < 0:
                column = f"{name} {values.shape} {list(problem.keys.values())} {position}"
            yield position, (block.table, row, column, block.complement)


def listed(rows: Iterable[Row]) -> str:
    return abridged([*dict.fromkeys(row.label for row in rows)], 4)
