"""Rows for All, Both or Combined, which would count their groups' fish a second time.

Such a row is a total if its counts are the sums of the rows that it covers: those with none of
these labels that agree with it in the other descriptive columns. A count may also repeat the one
value that those rows share, as `released` does in the rows for each fate.
"""

from typing import Any
from unicodedata import normalize

import numpy as np
from numpy.typing import NDArray

from jaxtag.tables.schema import Schema
from jaxtag.tables.table import Fault, Table, combine, factorise
from jaxtag.tables.values.cells import Cells, name_rows
from jaxtag.tables.values.totals import POOLED_LABEL

#: Whole numbers that place a row, and do not count fish.
PLACES = ("pulse", "year", "season", "release_season", "tags", "tags_returned")


def _labelled(table: Table) -> dict[str, NDArray[np.bool_]]:
    """For each column of labels that has some, the rows with a word such as All."""
    found = {}
    for name in (name for name in table.columns if name in table and table[name].dtype == object):
        rows = Cells.of(table[name]).where(
            lambda word: POOLED_LABEL.fullmatch(normalize("NFKC", word))
        )
        if rows.any() and not rows.all():
            found[name] = rows
    return found


def _is_key(values: NDArray[Any], pooled: NDArray[np.bool_], parts: NDArray[np.bool_]) -> bool:
    """A mean or a remark is no key: the totals have values of it that no other row has."""
    codes = factorise(values)[1]
    return bool(np.isin(codes[pooled], codes[parts]).all())


def _adding_up(
    table: Table, counts: list[str], keys: list[str], pooled: np.ndarray, parts: np.ndarray
) -> tuple[NDArray[np.bool_], NDArray[np.bool_]]:
    """Of the rows `pooled`, those that add up in every count, and those that do in most."""
    firsts, cell = combine([table[name] for name in keys], len(table))
    members = np.bincount(cell[parts], minlength=len(firsts))[cell]
    summed, failed = np.zeros((2, len(table)), dtype=np.int64)
    for name in counts:
        values = np.nan_to_num(table[name])
        sums = np.bincount(cell[parts], values[parts], len(firsts))[cell]
        summed += (values == sums) & (values > 0)
        failed += (values != sums) & (values * members != sums)
    # One sum could be chance, and so could one row's likeness to another.
    if not (pooled & (summed > 1) & (members > 1)).any():
        return np.zeros_like(pooled), np.zeros_like(pooled)
    return pooled & (failed == 0), pooled & (summed > failed)


def pooled_totals(table: Table, schema: Schema) -> tuple[NDArray[np.bool_], list[Fault], list[str]]:
    """The rows of totals, faults for any beside them that do not add up, and a note."""
    totals, faults = np.zeros(len(table), dtype=bool), []
    if not (labelled := _labelled(table)):
        return totals, [], []
    counts = [c.name for c in schema.columns if c.kind == "count" and c.name not in PLACES]
    counts = [name for name in (*counts, *table.series.values()) if name in table]
    parts = ~np.any(list(labelled.values()), axis=0)
    patterns = combine(list(labelled.values()), len(table))[1]
    for pattern in np.unique(patterns[~parts]):
        pooled = patterns == pattern
        over = [name for name, rows in labelled.items() if rows[pooled].all()]
        others = [name for name in table.columns if name not in (*counts, *over)]
        keys = [name for name in others if _is_key(table[name], pooled, parts)]
        exact, nearly = _adding_up(table, counts, keys, pooled, parts)
        if 2 * (exact | nearly).sum() >= pooled.sum():
            totals |= exact
            reason = (
                "marks a row of totals that is not the sum of its groups: correct it or remove it. "
                "If it is a group of its own, rename it"
            )
            faults += [Fault(row, over[0], reason) for row in np.flatnonzero(pooled & ~exact)]
    note = f"{table.source}: left out the totals in {name_rows(table.lines[totals])}."
    return totals, faults, [note] if totals.any() else []
