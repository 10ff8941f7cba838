"""The declared form of a table, which drives its checks."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from math import inf
from typing import TYPE_CHECKING, Literal

if TYPE_CHECKING:
    from jaxtag.tables.table import Fault, Table


@dataclass(frozen=True)
class Column:
    """One column of a table.

    Parameters
    ----------
    name : str
    kind : {"text", "count", "number", "year", "date", "date range"}
        A date range is a date whose day or month may be unknown: its first and last possible days.
    required : bool
        Whether the table must have the column.
    default : float or str, optional
        Its value in every row of a table that lacks it.
    blank : bool
        Whether a cell may be blank. A blank number is NaN, and blank text is empty.
    low, high : float
        The range of a number.
    choices : tuple of str
        The words that text may be.
    synonyms : tuple of str
        Other headers that mean this column.
    """

    name: str
    kind: Literal["text", "count", "number", "year", "date", "date range"] = "number"
    required: bool = field(default=True, kw_only=True)
    default: float | str | None = field(default=None, kw_only=True)
    blank: bool = field(default=False, kw_only=True)
    low: float = field(default=-inf, kw_only=True)
    high: float = field(default=inf, kw_only=True)
    choices: tuple[str, ...] = field(default=(), kw_only=True)
    synonyms: tuple[str, ...] = field(default=(), kw_only=True)


@dataclass(frozen=True)
class Series:
    """A run of count columns whose headers are a prefix and a number: y0, y1 or 1960, 1961.

    If the schema declares the column `start`, a row's series begins at its value there. Such a
    table may also come in long form, with the columns `year` and `returns`.
    """

    prefix: str
    example: str
    start: str = "release_year"
    #: Columns that tell apart different returns from the same fish.
    outcomes: tuple[str, ...] = ()


@dataclass(frozen=True)
class Schema:
    """A table's columns, and the rules that its rows keep.

    Parameters
    ----------
    columns : list of Column
    series : Series, optional
    checks : list of functions
        Each takes the table and yields its faults. Cells that could not be read are blank.
    """

    columns: Sequence[Column]
    series: Series | None = field(default=None, kw_only=True)
    checks: Sequence[Callable[[Table], Iterable[Fault]]] = field(default=(), kw_only=True)
