"""Messages for faulty cells, with one message for all the like faults of a column."""

import re
from collections import Counter
from collections.abc import Iterable, Sequence
from functools import lru_cache
from typing import NamedTuple

from jaxtag.errors import abridged

#: Faults whose reasons hold different numbers are each worth a message, up to this many.
MAX_SEPARATE = 5
SHOWN_VALUES = 10


class BadCell(NamedTuple):
    line: int
    column: str  # as in "column 'Tagged'"
    value: str
    reason: str


def _shown(value: str) -> str:
    return "a blank" if value in ("", "nan", "NaT") else repr(value[:60])


@lru_cache(maxsize=1024)
def _pattern(reason: str) -> str:
    return re.sub(r"\d+", "", reason)


def _message(source: str, cells: Sequence[BadCell]) -> str:
    first = cells[0]
    if len(cells) == 1:
        return f"{source}, row {first.line}, {first.column}: {_shown(first.value)} {first.reason}."
    counts = Counter(cell.value for cell in cells).most_common()
    values = abridged([f"{_shown(value)} ({count:,})" for value, count in counts], SHOWN_VALUES)
    return (
        f"{_message(source, cells[:1])} The column has {len(cells):,} such cells, in rows "
        f"{abridged([cell.line for cell in cells], 5)}: {values}."
    )


def describe(source: str, cells: Iterable[BadCell]) -> list[str]:
    """The messages, in the order of the file's lines."""
    alike: dict[tuple[str, str], list[BadCell]] = {}
    for cell in sorted(cells, key=lambda cell: cell.line):
        alike.setdefault((cell.column, _pattern(cell.reason)), []).append(cell)
    groups: list[list[BadCell]] = []
    for group in alike.values():
        if len(group) <= MAX_SEPARATE and len({cell.reason for cell in group}) > 1:
            groups += [[cell] for cell in group]
        else:
            groups.append(group)
    return [_message(source, group) for group in sorted(groups, key=lambda group: group[0].line)]
