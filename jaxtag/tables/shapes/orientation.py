"""Tables that are transposed, or whose columns count the years since release.

Read as they stand, both would have returns before their release, so neither can be mistaken for a
sound table. Each function returns the matrix as it was, unless it has that form.
"""

import numpy as np
import pandas as pd

from jaxtag.errors import InputError
from jaxtag.tables.matching import candidates
from jaxtag.tables.schema import Column
from jaxtag.tables.shapes.long_form import YEAR
from jaxtag.tables.shapes.matrix import Matrix
from jaxtag.tables.sources import refuse_size
from jaxtag.tables.values.cells import Cells
from jaxtag.tables.values.headers import series_number


def _row_years(matrix: Matrix) -> tuple[str, np.ndarray, np.ndarray]:
    """The header that labels the rows, each row's year or NaN, and which hold the releases."""
    frame = matrix.frame
    named = [matrix.header_of.get(matrix.start), *candidates(YEAR, matrix.others), frame.columns[0]]
    header = next(header for header in named if header is not None)
    cells = Cells.of(frame[header])
    years = np.array([series_number(word) for word in cells.words], dtype=float)[cells.codes]
    is_released = cells.where(lambda word: candidates(Column("released"), [word]))
    return header, years, is_released


def transposed(matrix: Matrix) -> Matrix:
    """A column for each cohort, with the numbers released in a row or beside their years."""
    header, row_years, is_released = _row_years(matrix)
    if not matrix.readable and not is_released.any():
        return matrix
    if header in matrix.headers or np.isnan(row_years[~is_released]).any():
        return matrix
    years, counts = row_years[~is_released], matrix.counts[~is_released]
    below = (counts > 0) & (matrix.years < years[:, None])
    above = (counts > 0) & (matrix.years > years[:, None])
    if above.any() or not np.isin(matrix.years, years).all():
        return matrix
    if not is_released.any() and below.any(axis=0).sum() < max(2, (len(matrix.years) - 1) / 2):
        return matrix
    labels = [h for h in matrix.frame if h not in (header, *matrix.headers)]
    if is_released.sum() == 1 and not labels:
        released = matrix.counts[is_released][0]
    elif matrix.released is not None and len(labels) == 1 and len(set(years)) == len(years):
        released = matrix.released[[years.tolist().index(year) for year in matrix.years]]
    else:
        raise InputError(
            f"{matrix.source} seems to be transposed, with a column for each year of release. It "
            "can be read so if it holds only years, numbers released and returns. Leave out the "
            "rest with --where and --ignore, or give each release a row."
        )
    # Cells that could not be read go along as they are, to be reported.
    cells = counts if matrix.readable else matrix.frame[matrix.headers].to_numpy()[~is_released]
    returns = dict(zip((str(int(year)) for year in years), cells, strict=True))
    frame = pd.DataFrame({matrix.start: matrix.years, "released": released, **returns})
    frame.index = matrix.frame.index[~is_released][: len(frame)]
    return matrix.changed(frame, "the table is transposed: each column is read as one release.")


def by_calendar_year(matrix: Matrix) -> Matrix:
    """Columns that count the years since release, from 0 or from 1."""
    since, release, counts = matrix.years - matrix.years[0], matrix.release_years, matrix.counts
    if release is None or matrix.years[0] > 1:
        return matrix
    first, after = release.min(), (release - release.min()).astype(np.int64)[:, None] + since
    if first <= matrix.years[-1]:
        # With years numbered from 1, only the empty corner at the lower right shows this form.
        early = (counts > 0) & (matrix.years < release[:, None])
        corner = after > max(since[-1], np.ptp(release))
        if early.any(axis=1).sum() < 2 or not corner.any() or (counts[corner] > 0).any():
            return matrix
    # Zeros fill out the rows of a table that has no blanks.
    filled = counts > 0 if not np.isnan(counts).any() else ~np.isnan(counts)
    span = int(max(after[filled].max(initial=0), since[-1], np.ptp(release))) + 1
    refuse_size(matrix.source, len(release), span)
    wide = np.full((len(release), span), np.nan)
    rows, columns = np.nonzero(after < span)
    wide[rows, after[rows, columns]] = counts[rows, columns]
    note = (
        f"the columns are read as years since release, with {matrix.headers[0]!r} for the year of "
        f"release itself. Returns run to {first + span - 1:.0f}."
    )
    return matrix.with_years(first + np.arange(span), wide, note)
