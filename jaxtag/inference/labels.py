"""Names for the numbers in a batch's flat rows, and tidy frames built from them."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from jaxtag.engine.batch import Batch
from jaxtag.engine.layout import Field, spans
from jaxtag.engine.problem import Derived, Ints, Keys, Parameter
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
