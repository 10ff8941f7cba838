"""Names for the numbers in a batch's flat rows, and tidy frames built from them."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from math import isclose, nan
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from jaxtag.engine.batch import Batch
from jaxtag.engine.layout import Field, spans
from jaxtag.engine.problem import Derived, Ints, Keys, Parameter, Problem
from jaxtag.errors import abridged
from jaxtag.tables.table import as_labels, combine


def key_column(values: Sequence[Any] | NDArray[Any]) -> "pd.Series[Any]":
    """A column of labels, with None where one does not apply. Whole numbers stay whole."""
    column = pd.Series(values, dtype=object).infer_objects()
    if pd.api.types.is_float_dtype(column) and all(
        value is None or isinstance(value, int | np.integer) for value in values
    ):
        return column.astype("Int64")
    return column


def key_frame(records: Sequence[Mapping[str, Any]]) -> pd.DataFrame:
    names = dict.fromkeys(name for record in records for name in record)
    columns = {name: key_column([record.get(name) for record in records]) for name in names}
    return pd.DataFrame(columns, index=range(len(records)))


def merged_order(orders: Iterable[Iterable[str]]) -> list[str]:
    """Every name once, keeping to each of the orders unless they contradict one another.

    Rows ascend by their own keys, so the key columns must stand in the same order.
    """
    left = [list(order) for order in dict.fromkeys(map(tuple, orders))]
    merged = []
    while heads := [order[0] for order in left if order]:
        free = (head for head in heads if not any(head in order[1:] for order in left))
        merged.append(next(free, heads[0]))
        left = [[name for name in order if name != merged[-1]] for order in left]
    return merged


def words(vocabulary: Iterable[str], codes: Any) -> Any:
    """A text column from codes. Much faster than making a million strings."""
    return pd.Series(list(vocabulary)).array.take(codes)


def elements(keys: Keys, where: Any) -> tuple[tuple[Ints, ...], dict[str, NDArray[Any]]]:
    """The positions at which `where` holds, and their labels, ascending by key."""
    where = np.atleast_1d(where)
    if where.size == 1 and where.all():  # the usual case where there are many data sets
        return np.nonzero(where), {
            name: as_labels(np.ravel(labels)) for name, labels in keys.items()
        }
    positions = np.nonzero(where)
    labels = {n: as_labels(np.broadcast_to(keys[n], where.shape)[positions]) for n in keys}
    if len(positions[0]) > 1 and labels:
        order = np.argsort(combine(list(labels.values()), len(positions[0]))[1], kind="stable")
        positions = tuple(axis[order] for axis in positions)
        labels = {name: values[order] for name, values in labels.items()}
    return positions, labels


def shown(quantity: Parameter | Derived) -> NDArray[np.bool_]:
    """The elements of a quantity that get a row in `estimates`."""
    where = quantity.report if isinstance(quantity, Parameter) else quantity.where
    return np.full(quantity.shape, where, dtype=bool)


def name_of(parameter: str, keys: Iterable[Any]) -> str:
    """A quantity's name in matrices, notes and expressions, such as ``F[1960]``."""
    given = [f"{k:.15g}" if isinstance(k, float) else str(k) for k in keys if not pd.isna(k)]
    return f"{parameter}[{', '.join(given)}]" if given else parameter


@dataclass(frozen=True, eq=False)
class Labels:
    """A record for each labelled number of each design, with its place in the flat row."""

    design: Ints
    column: Ints
    name: Any
    keys: pd.DataFrame

    def of(self, design: int) -> Ints:
        return np.arange(*np.searchsorted(self.design, [design, design + 1]))

    def expand(self, design_of: Ints) -> tuple[Ints, Ints]:
        """The data set and the record of every row of a frame."""
        sizes = np.bincount(self.design, minlength=design_of.max() + 1)
        own = sizes[design_of]
        shift = (np.cumsum(sizes) - sizes)[design_of] - (np.cumsum(own) - own)
        return np.repeat(np.arange(len(design_of)), own), np.repeat(shift, own) + np.arange(
            own.sum()
        )

    def names(self, records: Ints, without: Iterable[str] = ()) -> list[str]:
        keys = self.keys.drop(columns=list(without), errors="ignore").astype(object).to_numpy()
        return [name_of(self.name[record], keys[record]) for record in records]


def _label(fields: Sequence[Field], entries: Iterable[tuple[int, str, Keys, Any]]) -> Labels:
    where, shapes = spans(fields), {name: shape or (1,) for name, shape, _ in fields}
    designs, columns = [], [np.zeros(0, dtype=np.int64)]
    names: list[str] = []
    orders = []
    keys: dict[str, list[Any]] = {}
    for design, name, own_keys, mask in entries:
        positions, labels = elements(own_keys, mask)
        if not (count := len(positions[0])):
            continue
        for key, values in labels.items():
            keys.setdefault(key, []).extend([None] * (len(names) - len(keys[key])))
            keys[key] += values.tolist()
        orders.append(tuple(labels))
        designs += [design] * count
        names += [name] * count
        columns.append(where[name].start + np.ravel_multi_index(positions, shapes[name]))
    frame = {
        key: key_column(keys[key] + [None] * (len(names) - len(keys[key])))
        for key in merged_order(orders)
    }
    return Labels(
        np.array(designs, dtype=np.int64),
        np.concatenate(columns),
        pd.Series(names, dtype=str).array,
        pd.DataFrame(frame, index=range(len(names))),
    )


def quantity_labels(batch: Batch) -> Labels:
    """Estimated parameters come first, then derived values, then what was fixed."""

    def rank(quantity: Parameter | Derived) -> int:
        return 1 if isinstance(quantity, Derived) else 2 * quantity.is_fixed

    entries = (
        (design, quantity.name, quantity.keys, shown(quantity))
        for design, problem in enumerate(batch.problems)
        for quantity in sorted(problem.quantities, key=rank)
    )
    return _label(batch.layout.quantities, entries)


def cell_labels(batch: Batch, addresses: bool = False) -> Labels:
    """The observed cells, by their keys or by where they stand in their table."""

    def keys(block: Any) -> Keys:
        if not addresses:
            return block.keys
        places = {"table": block.table, "row": block.rows, "column": block.columns}
        return places | {"complement": block.complement}

    entries = (
        (design, name, keys(block), ~np.isnan(block.values))
        for design, problem in enumerate(batch.problems)
        for name, block in problem.counts.items()
    )
    return _label(batch.layout.counts, entries)


def beside(outer: pd.DataFrame, inner: pd.DataFrame, values: Mapping[str, Any]) -> pd.DataFrame:
    """The keys of data sets, then the keys within them, then the values."""
    columns = {name: outer[name].array for name in outer}
    columns |= {name: inner[name].array for name in inner if name not in outer}
    return pd.DataFrame(columns | dict(values), copy=False)


def keys_before(frame: pd.DataFrame, first_value: str) -> list[str]:
    return list(frame.columns[: frame.columns.get_loc(first_value)])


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
