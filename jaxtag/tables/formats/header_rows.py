"""Find a table's header, which may take two rows.

The header is the best-scoring row among the first `HEADER_ROWS` that are not empty. A row scores
for each distinct word, for familiar column names, and for consecutive years. The row above or below
it joins it if the two together name columns that it alone does not.
"""

from collections.abc import Collection, Sequence

import numpy as np

from jaxtag.tables.values.cells import BLANKS, has_letter
from jaxtag.tables.values.headers import is_common_name, is_familiar, key, series_number
from jaxtag.tables.values.numerals import is_number

#: The header is among this many rows that are not empty.
HEADER_ROWS = 50
Row = Sequence[str]


def _counts_up(words: Row) -> bool:
    numbers = [series_number(word) for word in words]
    return len(words) > 1 and None not in numbers and bool((np.diff(numbers) == 1).all())  # type: ignore[arg-type]


def _score(row: Row, expected: Collection[str]) -> int:
    words = {word for word in row if has_letter(word)}
    if not words:
        return 0
    familiar = sum(is_familiar(word) or key(word) in expected for word in words)
    years = [series_number(word) for word in row if word[:1].isdigit() and len(word) > 3]
    run = sum(year is not None and year + 1 in years for year in years)
    # One familiar word proves little: "released" is also a fate, and "N" a region.
    return len(words) + max(familiar - 1, 0) + run + bool(run)


def joined(upper: Row, lower: Row) -> list[str]:
    """One header from two rows. A merged cell has its text in the first of its columns."""
    headers, over = [], ""
    for own, under in zip(upper, lower, strict=True):
        over = own or over
        whole = f"{over} {under}".strip()
        needs_both = lower.count(under) > 1 or is_common_name(whole)
        headers.append(own if not under else whole if needs_both else under)
    return headers


def _is_lower_half(upper: Row, lower: Row) -> bool:
    numbered = [word for word in lower if word and not has_letter(word) and word not in BLANKS]
    if numbered:
        starts_right = (series_number(numbered[0]) or 0) > 999 or not any(lower[:2])
        # A row of data may hold two years running, but they have a header each.
        over = {own for own, word in zip(upper, lower, strict=True) if word in numbered} - {""}
        is_spanned = len(over) < 2 or (not lower[0] and len(numbered) == sum(map(bool, lower)))
        return _counts_up(numbered) and starts_right and is_spanned and lower[0] not in numbered
    if any(letter.isdigit() for word in lower for letter in word):
        return not lower[0] and _counts_up([w for w in lower if series_number(w) is not None])
    names = joined(upper, lower)
    return any(is_common_name(name) and name not in (*upper, *lower) for name in names)


def is_mostly_numbers(row: Row) -> bool:
    words = [word for word in row if word]
    numbers = sum(map(is_number, words))
    return numbers > 1 and 2 * numbers >= len(words)


def header_rows(rows: Sequence[Row], expected: Collection[str]) -> list[int]:
    """The positions of the header's one or two rows, or none. The search ends in the numbers."""
    best, most, numeric = 0, -1, 0
    for position, row in enumerate(rows):
        if (score := _score(row, expected)) > most:
            best, most = position, score
        numeric += is_mostly_numbers(row)
        if numeric > 1 and most > 0:
            break
    if most == 0:
        numbers = [word for word in rows[0] if word not in BLANKS]
        return [0] if len(numbers) > 2 and _counts_up(numbers) else []
    if best + 1 < len(rows) and _is_lower_half(rows[best], rows[best + 1]):
        return [best, best + 1]
    if best and sum(map(bool, upper := rows[best - 1])) > 1 and not is_mostly_numbers(upper):
        if joined(upper, rows[best]) != list(rows[best]):
            return [best - 1, best]
    return [best]
