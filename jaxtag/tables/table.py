"""A checked table, as NumPy columns that remember where in the file each row stood."""

from __future__ import annotations

import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from jaxtag.engine.problem import Counts
from jaxtag.errors import InputError
from jaxtag.tables.faults import BadCell, describe

if TYPE_CHECKING:
    import pandas as pd

#: Up to this many values, NumPy or plain Python factorises faster than pandas.
SHORT = 1000
RUNS = re.compile(r"(\D*)(\d{0,18})")


class Fault(NamedTuple):
    """What is wrong in one row, given by its position in the table."""

    row: int | np.integer
    column: str
    reason: str


def natural_order(label: Any) -> tuple[Any, ...]:
    """A sort key under which "site 2" comes before "site 10"."""
    if not isinstance(label, str):
        return (("", label) if label == label and label is not None else ("", -np.inf),)
    return (*[(text, int(digits or -1)) for text, digits in RUNS.findall(label)], (label, 0))


def factorise(values: NDArray[Any]) -> tuple[NDArray[Any], NDArray[np.int64]]:
    """The distinct values in ascending order, and each value's position among them."""
    if len(values) > SHORT:
        import pandas as pd

        # Hashing first leaves only the distinct values to sort.
        first_codes, found = pd.factorize(values, use_na_sentinel=False)
    else:
        first_codes, found = slice(None), values
    distinct, codes = np.unique(found, return_inverse=True)
    if distinct.dtype.kind in "OU" and len(distinct) > 1:
        order = sorted(range(len(distinct)), key=[*map(natural_order, distinct)].__getitem__)
        distinct, codes = distinct[order], np.argsort(order)[codes]
    return distinct, codes[first_codes]


def combine(columns: Sequence[NDArray[Any]], size: int) -> tuple[NDArray[Any], NDArray[Any]]:
    """A first row for each distinct combination, in ascending order, and each row's number."""
    codes = np.zeros(size, dtype=np.int64)
    # Sorting is most of the cost of building a small problem, and most columns hold one value.
    varying = [column for column in columns if not (column == column[:1]).all()]
    if not varying:
        return codes[:1].copy(), codes
    codes = factorise(varying[0])[1]
    for column in varying[1:]:
        distinct, own = factorise(column)
        codes = factorise(codes * len(distinct) + own)[1]
    firsts = np.full(codes.max() + 1, size)
    np.minimum.at(firsts, codes, np.arange(size))
    return firsts, codes


def as_labels(values: NDArray[Any]) -> NDArray[Any]:
    """Whole numbers as integers, so that set 112 is not reported as 112.0."""
    is_whole = (
        values.dtype.kind == "f" and ((values == np.floor(values)) & (abs(values) < 1e15)).all()
    )
    return values.astype(np.int64) if is_whole else values


@dataclass(frozen=True, eq=False)
class Table:
    """Typed columns by name. ``table["released"]`` is an array, and ``"age" in table`` a test.

    Counts and numbers are floats, years are integers, dates are ``datetime64[D]``, and text is
    an object array. Columns that the schema does not name are kept, as numbers or as text.
    """

    columns: dict[str, NDArray[Any]]
    source: str
    lines: NDArray[Any]
    rows: NDArray[np.int64]  # positions in the whole table, which a subset keeps
    series: dict[int, str] = field(default_factory=dict)  # ascending number to column
    defaulted: frozenset[str] = frozenset()
    notes: tuple[str, ...] = ()  # what reading left out or assumed
    #: What each of the file's headers was read as. It is empty for one that was left out.
    uses: dict[str, str] = field(default_factory=dict)
    coding: dict[str, Any] = field(default_factory=dict)  # the codes that `fit` was given

    def __len__(self) -> int:
        return len(self.rows)

    def __repr__(self) -> str:
        return f"<table {self.source!r}, {len(self)} rows>"

    def __contains__(self, name: object) -> bool:
        """Whether the user's table has the column."""
        return name in self.columns and name not in self.defaulted

    def __getitem__(self, name: str) -> NDArray[Any]:
        return self.columns[name]

    def take(self, rows: Any) -> Table:
        columns = {name: values[rows] for name, values in self.columns.items()}
        return replace(self, columns=columns, lines=self.lines[rows], rows=self.rows[rows])

    def wide(self) -> NDArray[np.float64]:
        """The series as a matrix, with a column for each entry of `series`."""
        return np.array([self.columns[name] for name in self.series.values()]).T

    def groups(self, names: Sequence[str]) -> Iterator[tuple[dict[str, Any], Table]]:
        """The rows of each combination of values in `names`, in ascending order."""
        firsts, codes = combine([self[name] for name in names], len(self))
        members = np.split(np.argsort(codes, kind="stable"), np.cumsum(np.bincount(codes))[:-1])
        labels = {name: as_labels(self[name][firsts]) for name in names}
        for number, rows in enumerate(members[: len(firsts)]):
            yield {name: own[number] for name, own in labels.items()}, self.take(rows)

    def counts(self, column: str, *, keys: Sequence[str] = (), complement: str = "") -> Counts:
        """A column as a block of counts, labelled by the columns in `keys`."""
        labels = {name: self[name] for name in keys}
        return Counts(
            self[column], keys=labels, rows=self.rows, columns=column, complement=complement
        )

    def repeats(self, names: Sequence[str], what: str) -> Iterator[Fault]:
        """A fault for each row that agrees with an earlier one in all of `names`."""
        firsts, codes = combine([self[name] for name in names], len(self))
        for row in np.flatnonzero(firsts[codes] != np.arange(len(self))):
            line = self.lines[firsts[codes[row]]]
            yield Fault(row, names[0], f"repeats the {what} of row {line}")

    def disagreements(self, keys: Sequence[str], name: str, what: str) -> Iterator[Fault]:
        """A fault for each row that agrees with an earlier one in `keys`, and not in `name`."""
        firsts, codes = combine([self[key] for key in keys], len(self))
        first, value = firsts[codes], factorise(self[name])[1]
        for row in np.flatnonzero(value != value[first]):
            line = self.lines[first[row]]
            yield Fault(row, name, f"differs from row {line}, which holds the same {what}")

    def bad_cell(self, fault: Fault, value: Any = None) -> BadCell:
        value = self[fault.column][fault.row] if value is None else value
        shown = f"{value:.15g}" if isinstance(value, float) else str(value)
        return BadCell(self.lines[fault.row], f"column {fault.column!r}", shown, fault.reason)

    def describe(self, fault: Fault) -> str:
        return describe(self.source, [self.bad_cell(fault)])[0]

    def refuse(self, faults: Iterable[Fault]) -> None:
        """Raise the error that lists `faults`, if there are any."""
        if messages := describe(self.source, map(self.bad_cell, faults)):
            raise InputError(messages)

    def to_frame(self) -> pd.DataFrame:
        """The table as a clean DataFrame, which checks to the same table."""
        import pandas as pd

        return pd.DataFrame({name: self[name] for name in self.columns if name in self})
