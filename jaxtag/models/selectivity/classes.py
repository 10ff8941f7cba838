"""Length classes, and the paper's filter on the experiments."""

from dataclasses import dataclass, fields
from typing import Any

import numpy as np
from numpy.typing import NDArray

from jaxtag.engine.problem import Floats, Ints
from jaxtag.errors import InputError
from jaxtag.tables.table import Table, combine

SUMMED = ("released", "returns")
#: A length this close below a class's edge, in widths, is on it but for rounding.
ROUNDING = 1e-9


@dataclass(frozen=True, eq=False, repr=False)
class Binned(Table):
    """A table in length classes. It keeps the user's own, which other options may bin anew."""

    unbinned: Table | None = None


def mean_lengths(rows: Table, codes: Ints) -> Floats:
    """The mean length of the fish released in each group of rows."""
    lengths = rows["mean_length" if "mean_length" in rows else "length"]
    # The small weight gives a length to a class in which nothing was released.
    weights = rows["released"] + 1e-30
    return np.bincount(codes, weights * lengths) / np.bincount(codes, weights)


def lower_edges(length: NDArray[Any], width: float | None, top: float | None) -> NDArray[Any]:
    """The class of each length."""
    edges = length if width is None else np.round(np.floor(length / width + ROUNDING) * width, 9)
    return edges if top is None else np.where(length >= top, top, edges)


def in_classes(
    table: Table, width: float | None, top: float | None, min_length: float | None
) -> Table:
    """The table with each class under its lower edge, and the rows that then agree added up."""
    rows = table.take(table["length"] >= (min_length or 0))
    if not len(rows):
        raise InputError(f"{table.source} has no fish of length {min_length:g} or more.")
    length = lower_edges(rows["length"], width, top)
    columns = rows.columns | {"length": length}
    labels = [values for name, values in columns.items() if name not in (*SUMMED, "mean_length")]
    firsts, codes = combine(labels, len(rows))
    if len(firsts) == len(table) and (length == table["length"]).all():
        return table
    order = np.argsort(firsts)
    merged = rows.take(firsts[order])
    totals: dict[str, Any] = {name: np.bincount(codes, rows[name])[order] for name in SUMMED}
    totals |= {"length": length[firsts[order]], "mean_length": mean_lengths(rows, codes)[order]}
    parts: dict[str, Any] = {field.name: getattr(merged, field.name) for field in fields(Table)}
    parts["columns"] = merged.columns | totals
    return Binned(**parts, unbinned=table)


def experiments_of(rows: Table) -> tuple[dict[str, NDArray[Any]], Ints]:
    """The labels of the experiments, and each row's number. Each period has its own."""
    names = [name for name in ("period", "experiment") if name in rows.columns]
    firsts, codes = combine([rows[name] for name in names], len(rows))
    return {name: rows[name][firsts] for name in names}, codes


def classes_with_returns(rows: Table, experiment: Ints) -> Ints:
    returned = rows["returns"] > 0
    pairs = np.unique([experiment[returned], rows["length"][returned]], axis=1)
    return np.bincount(pairs[0].astype(np.int64), minlength=experiment.max() + 1)
