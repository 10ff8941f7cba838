"""Names for the numbers in a batch's flat rows.

`Labels` holds them as columns, for frames of any length. `Row` holds one, for studies, which match
values between models by name. Both find their places with `_placed`.
"""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from itertools import repeat
from math import isclose, nan
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from jaxtag.engine.batch import Batch, across
from jaxtag.engine.layout import Field, spans
from jaxtag.engine.problem import Counts, Derived, Floats, Ints, Keys, Mask, Parameter, Problem
from jaxtag.errors import abridged
from jaxtag.tables.table import as_labels, combine

#: Where a count stands: its table, row and column, and the column of its complement.
Address = tuple[str, int, str, str]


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


def elements(
    keys: Keys, where: Any, sort: bool = True
) -> tuple[tuple[Ints, ...], dict[str, NDArray[Any]]]:
    """The positions at which `where` holds, and their labels, ascending by key if `sort`."""
    where = np.atleast_1d(where)
    if where.size == 1 and where.item():  # the usual case where there are many data sets
        return where.nonzero(), {n: as_labels(np.asarray(own).ravel()) for n, own in keys.items()}
    positions = np.nonzero(where)
    labels = {n: as_labels(np.broadcast_to(keys[n], where.shape)[positions]) for n in keys}
    if len(positions[0]) > 1 and labels and sort:
        first, *others = columns = list(labels.values())
        is_own_rank = not others and first.dtype.kind in "if"
        order = np.argsort(first if is_own_rank else combine(columns, len(first))[1], kind="stable")
        positions = tuple(axis[order] for axis in positions)
        labels = {name: values[order] for name, values in labels.items()}
    return positions, labels


def _where(quantity: Parameter | Derived) -> Any:
    return quantity.report if isinstance(quantity, Parameter) else quantity.where


def shown(quantity: Parameter | Derived) -> Mask:
    """The elements of a quantity that get a row in `estimates`."""
    return np.full(quantity.shape, _where(quantity), dtype=bool)


def is_coefficients(quantity: Parameter | Derived) -> bool:
    """Coefficients have a frame of their own, and keep their formula's order."""
    return isinstance(quantity, Derived) and bool(quantity.coefficients_of)


def name_of(parameter: str, keys: Iterable[Any]) -> str:
    """A quantity's name in matrices, notes and expressions, such as ``F[1960]``."""
    given = [f"{k:.15g}" if isinstance(k, float) else str(k) for k in keys if not pd.isna(k)]
    return f"{parameter}[{', '.join(given)}]" if given else parameter


@dataclass(frozen=True, eq=False)
class Labels:
    """A record for each labelled number of each problem, with its place in the flat row."""

    problem: Ints
    column: Ints
    name: Any
    keys: pd.DataFrame

    def of(self, position: int) -> Ints:
        return np.arange(*np.searchsorted(self.problem, [position, position + 1]))

    def expand(self, problem_of: Ints) -> tuple[Ints, Ints]:
        """The data set and the record of every row of a frame."""
        sizes = np.bincount(self.problem, minlength=problem_of.max() + 1)
        own = sizes[problem_of]
        shift = (np.cumsum(sizes) - sizes)[problem_of] - (np.cumsum(own) - own)
        return np.repeat(np.arange(len(problem_of)), own), np.repeat(shift, own) + np.arange(
            own.sum()
        )

    def names(self, records: Ints, without: Iterable[str] = ()) -> list[str]:
        left_out = set(without)
        keys = [own[records] for name, own in self._key_arrays.items() if name not in left_out]
        return [
            name_of(name, own) for name, *own in zip(self.name.take(records), *keys, strict=True)
        ]

    @cached_property
    def _key_arrays(self) -> dict[Any, NDArray[Any]]:
        return {name: column.astype(object).to_numpy() for name, column in self.keys.items()}


class Entry(NamedTuple):
    """A quantity or a block of counts of one problem, and the elements of it to label."""

    position: int
    name: str
    keys: Keys
    where: Mask
    sort: bool = True


def _placed(
    fields: Sequence[Field], entries: Iterable[Entry]
) -> Iterator[tuple[Entry, tuple[Ints, ...], dict[str, NDArray[Any]], Ints]]:
    """Each entry with its `elements`, and their columns in the flat row."""
    where, shapes = spans(fields), {name: shape or (1,) for name, shape, _ in fields}
    for entry in entries:
        places, labels = elements(entry.keys, entry.where, entry.sort)
        columns = where[entry.name].start + np.ravel_multi_index(places, shapes[entry.name])
        yield entry, places, labels, columns


def _label(fields: Sequence[Field], entries: Iterable[Entry]) -> Labels:
    owners, columns = [], [np.zeros(0, dtype=np.int64)]
    names: list[str] = []
    orders = []
    keys: dict[str, list[Any]] = {}
    for (position, name, *_), _, labels, own in _placed(fields, entries):
        if not (count := len(own)):
            continue
        for key, values in labels.items():
            keys.setdefault(key, []).extend([None] * (len(names) - len(keys[key])))
            keys[key] += values.tolist()
        orders.append(tuple(labels))
        owners += [position] * count
        names += [name] * count
        columns.append(own)
    frame = {
        key: key_column(keys[key] + [None] * (len(names) - len(keys[key])))
        for key in merged_order(orders)
    }
    return Labels(
        np.array(owners, dtype=np.int64),
        np.concatenate(columns),
        pd.Series(names, dtype=str).array,
        pd.DataFrame(frame, index=range(len(names))),
    )


def _single_labels(batch: Batch, quantities: Sequence[Sequence[Any]]) -> Labels:
    """The same, where every problem shows one value of each, as thousands of experiments do."""
    where, n = spans(batch.layout.quantities), len(batch.problems)
    names = [own[0].name for own in quantities]
    frame = {}
    for key in merged_order(own[0].keys for own in quantities):
        labels = np.full((n, len(names)), None)
        for at, own in enumerate(quantities):
            if key in own[0].keys:
                labels[:, at] = as_labels(np.concatenate([q.keys[key] for q in own], axis=None))
        frame[key] = key_column(labels.ravel())
    return Labels(
        np.repeat(np.arange(n), len(names)),
        np.tile([where[name].start for name in names], n),
        words(names, np.tile(np.arange(len(names)), n)),
        pd.DataFrame(frame, index=range(n * len(names))),
    )


def quantity_labels(batch: Batch, coefficients: bool = False) -> Labels:
    """Estimated parameters, derived values and fixed ones, in turn. Or else the coefficients."""

    def rank(quantity: Parameter | Derived) -> int:
        return 1 if isinstance(quantity, Derived) else 2 * quantity.is_fixed

    first = batch.problems[0].quantities
    if coefficients and not any(map(is_coefficients, first)):
        return _label(batch.layout.quantities, ())
    if len(batch.problems) > 1 and len(batch.ranges[0]) == len(first):
        own = [same for same in across(batch.problems) if is_coefficients(same[0]) == coefficients]
        if all(
            _where(q) is True and q.keys.keys() == same[0].keys.keys() for same in own for q in same
        ):
            return _single_labels(batch, sorted(own, key=lambda same: rank(same[0])))
    entries = (
        Entry(position, quantity.name, quantity.keys, shown(quantity), not coefficients)
        for position, problem in enumerate(batch.problems)
        for quantity in sorted(problem.quantities, key=rank)
        if is_coefficients(quantity) == coefficients
    )
    return _label(batch.layout.quantities, entries)


def cell_labels(batch: Batch, addresses: bool = False) -> Labels:
    """The observed cells, by their keys or by where they stand in their table."""

    def keys(block: Counts) -> Keys:
        if not addresses:
            return block.keys
        places = {"table": block.table, "row": block.rows, "column": block.columns}
        return places | {"complement": block.complement}

    entries = (
        Entry(position, name, keys(block), ~np.isnan(block.values))
        for position, problem in enumerate(batch.problems)
        for name, block in problem.counts.items()
        if addresses or name not in problem.equations.measured
    )
    return _label(batch.layout.counts, entries)


def beside(outer: pd.DataFrame, inner: pd.DataFrame, values: Mapping[str, Any]) -> pd.DataFrame:
    """The keys of data sets, then the keys within them, then the values."""
    columns = {name: outer[name].array for name in outer}
    columns |= {name: inner[name].array for name in inner if name not in outer}
    return pd.DataFrame(columns | dict(values), copy=False)


def group_numbers(frame: pd.DataFrame, keys: Sequence[str]) -> "pd.Series[int]":
    """A number for each combination of `keys`, in order of appearance."""
    if not keys:
        return pd.Series(0, index=frame.index)
    return frame.groupby(list(keys), sort=False, dropna=False).ngroup()


def aligned(frame: pd.DataFrame, like: pd.DataFrame, keys: Sequence[str]) -> pd.DataFrame:
    """The rows of `frame` in the order of the keys in `like`."""
    if not keys:
        return frame.iloc[[0] * len(like)].reset_index(drop=True)
    return like[list(keys)].merge(frame, on=list(keys), how="left")


def keys_before(frame: pd.DataFrame, first_value: str) -> list[str]:
    return list(frame.columns[: frame.columns.get_loc(first_value)])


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
        known = getattr(self.quantity, "fixed", None)
        return known is not None and not np.isnan(np.full(self.quantity.shape, known)[self.place])

    def is_called(self, text: str) -> bool:
        """Whether `text` is its name, as in ``F``, or its own, as in ``F[1960]``."""
        if text == self.name or "[" not in text:
            return text.strip() == self.name.strip()
        own = (self.label, name_of(self.name, self.inner.values()))
        return text.replace(" ", "") in (label.replace(" ", "") for label in own)


def _rows(
    problem: Problem, quantity: Parameter | Derived, places: Any, labels: Mapping[str, Any]
) -> Iterator[Row]:
    columns = {name: values.tolist() for name, values in labels.items()}
    for i, place in enumerate(zip(*(axis.tolist() for axis in places), strict=True)):
        inner = {name: values[i] for name, values in columns.items()}
        yield Row(quantity, place, inner, {**problem.keys, **inner})


def _entry(position: int, quantity: Parameter | Derived) -> Entry:
    where = np.ones(quantity.shape, bool) if isinstance(quantity, Parameter) else shown(quantity)
    return Entry(position, quantity.name, quantity.keys, where, not is_coefficients(quantity))


def rows_of(problem: Problem, quantity: Parameter | Derived) -> Iterator[Row]:
    """In the order of `estimates`. A hidden parameter has rows too."""
    return _rows(problem, quantity, *elements(*_entry(0, quantity)[2:]))


def placed_rows(batch: Batch) -> Iterator[tuple[int, int, Row]]:
    """Each row of the batch, after its problem's position and its column in a solution."""
    for position, problem in enumerate(batch.problems):
        entries = (_entry(position, q) for q in problem.quantities)
        placed = _placed(batch.layout.quantities, entries)
        for quantity, (_, places, labels, columns) in zip(problem.quantities, placed, strict=True):
            rows = _rows(problem, quantity, places, labels)
            yield from zip(repeat(position), columns.tolist(), rows)


@dataclass
class Known:
    """Values that another model's rows can look up by name and by the keys that both have."""

    entries: dict[str, list[tuple[Mapping[str, Any], float]]] = field(default_factory=dict)
    _indexes: dict[Any, dict[Any, list[float]]] = field(default_factory=dict)

    def add(self, rows: Iterable[tuple[int, int, Row]], values: Floats) -> None:
        """From a batch's `placed_rows`, and its values by problem and column."""
        for position, column, row in rows:
            self.entries.setdefault(row.name, []).append((row.keys, values[position, column]))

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


def cells_of(batch: Batch, position: int) -> Iterator[tuple[int, Address]]:
    """Each observed cell's column in the batch, and its table, row, column and complement.

    A cell that has no place in a table gets row -1, and is known by its place in its block.
    """
    problem = batch.problems[position]
    entries = (Entry(position, n, {}, ~np.isnan(b.values)) for n, b in problem.counts.items())
    for (_, name, *_), at, _, columns in _placed(batch.layout.counts, entries):
        block = problem.counts[name]
        shape = block.values.shape or (1,)
        places = (np.broadcast_to(a, shape)[at].tolist() for a in (block.rows, block.columns))
        for flat, row, column in zip(columns.tolist(), *places, strict=True):
            if row < 0:
                column = f"{name} {shape} {list(problem.keys.values())} {flat}"
            yield flat, (block.table, row, column, block.complement)


def listed(rows: Iterable[Row]) -> str:
    return abridged([*dict.fromkeys(row.label for row in rows)], 4)
