"""Notes on a cohort whose tags all came back. No count then holds its chances below 1."""

from functools import cache

import numpy as np

from jaxtag.engine.discrepancy import blocks
from jaxtag.engine.families import Multinomial
from jaxtag.engine.status import Status
from jaxtag.inference.parts import Part

NO_MAXIMUM = (
    "The likely cause is that every tag of {} came back, which drives its chance of return to 1. "
    "Check its number released, leave it out, or let it share its rates with larger cohorts."
)
TOO_MANY = (
    "The fit expects more returns from {} than it had tags, which cannot happen. Leave that "
    "cohort out, or do not let M go below zero."
)


def cohort_notes(part: Part) -> dict[int, str]:
    """A sentence for each data set that such a cohort left with no maximum, or a false one."""
    failed = part.solution.status == Status.not_converged
    uncapped = getattr(part.batch.problems[0].equations, "uncapped", False)
    rows = np.flatnonzero(failed | (part.solution.answered & uncapped))
    if not rows.size:
        return {}

    @cache
    def name(design: int, start: int, size: int) -> str:
        """The labels that all of a cohort's cells share."""
        records = part.cells.of(design)
        records = records[np.isin(part.cells.column[records] - start, range(size))]
        keys = part.cells.keys.iloc[records].drop(
            columns=[*part.key_names, "year"], errors="ignore"
        )
        shared = keys.loc[:, keys.nunique() == 1]
        return ", ".join(f"{key} {shared[key].iloc[0]}" for key in shared) or "one release"

    found: dict[int, str] = {}
    first = 0
    for block in blocks(part.batch.take(rows), part.solution.x[rows]):
        cohorts, size = block.counts.shape[1:]
        if issubclass(block.family, Multinomial) and block.trials is not None:
            all_back = (block.trials > 0) & (block.rest()[0] == 0)
            excess = block.means.sum(axis=2) > block.trials * (1 + 1e-9)
            for at, cohort in np.argwhere(all_back & (failed[rows, None] | excess)):
                row = int(rows[at])
                which = name(part.batch.design_of[row], first + cohort * size, size)
                found.setdefault(row, (NO_MAXIMUM if failed[row] else TOO_MANY).format(which))
        first += cohorts * size
    return found
