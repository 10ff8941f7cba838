"""m-arrays, as R and the textbooks write them.

An m-array has a row for each year of release, a column for each year of recovery, and often a last
column for the animals that were never recovered. Its rows then add up to the numbers released,
which it may leave out. Each function here returns the matrix as it was, unless it has that form.
"""

import re

import numpy as np

from jaxtag.errors import InputError
from jaxtag.tables.matching import TOTAL
from jaxtag.tables.shapes.matrix import Matrix
from jaxtag.tables.table import combine
from jaxtag.tables.values.cells import Cells, name_rows
from jaxtag.tables.values.headers import SYNONYMS, bare, is_unnamed, key, series_number

NEVER = "never recovered"
_NEVER = re.compile(r"never.*|not_(seen|re).*|(un|non_?)(seen|recovered|recaptured).*|(<_)?na(_>)?")


def _is_triangular(matrix: Matrix, first_columns: np.ndarray) -> bool:
    """Whether no row has returns to the left of its own first column."""
    return not (matrix.counts[np.arange(len(matrix.years)) < first_columns[:, None]] > 0).any()


def with_release_years(matrix: Matrix) -> Matrix:
    """Take the years of release from R's row names, or else from the order of the rows."""
    frame = matrix.frame
    if matrix.release_years is not None:
        return matrix
    if is_unnamed(first := frame.columns[0]):
        years = [series_number(word) for word in Cells.of(frame[first]).text()]
        if None not in years:
            return matrix.changed(frame.drop(columns=first).assign(**{matrix.start: years}))
    rows = np.arange(len(frame))
    plain = all(_is_never(header) or TOTAL.match(key(header)) for header in matrix.others)
    if plain and 1 < len(rows) <= len(matrix.years) and _is_triangular(matrix, rows):
        years = matrix.years[rows].tolist()
        note = f"the rows are read as the releases of {years[0]} to {years[-1]}, in order."
        return matrix.changed(frame.assign(**{matrix.start: years}), note)
    return matrix


def with_calendar_years(matrix: Matrix) -> Matrix:
    """Columns may count the occasions from 1, where the rows give calendar years."""
    years, release = matrix.years, matrix.release_years
    if release is None or years[0] > 2 or release.min() <= years[-1] or np.ptp(release) == 0:
        return matrix
    if not _is_triangular(matrix, release - release.min()):
        return matrix
    note = f"the column {matrix.headers[0]!r} is read as {release.min():.0f}, and so on."
    return matrix.with_years(years - years[0] + release.min(), matrix.counts, note)


def _is_never(header: str) -> bool:
    known = SYNONYMS["never_recovered"].split()
    return _NEVER.fullmatch(key(header)) is not None or bare(header) in map(bare, known)


def _never_header(matrix: Matrix) -> str | None:
    """The column of animals never recovered, known by its name or by its numbers."""
    if named := [header for header in matrix.others if _is_never(header)]:
        return named[0]
    last, release = matrix.counts[:, -1], matrix.release_years
    if release is None or len(matrix.years) <= np.ptp(release) + 1 or not (last > 0).all():
        return None
    is_largest = (last >= np.nanmax(matrix.counts, axis=1)).all()
    if matrix.released is not None:
        adds_up = (np.nansum(matrix.counts, axis=1) == matrix.released).all()
        # A handful of tags may well all come back, and in the last year.
        is_plain = matrix.released.sum() >= 20 and (is_largest or len(last) > 2)
        return matrix.headers[-1] if adds_up and is_plain else None
    if not is_largest or any(not TOTAL.match(key(header)) for header in matrix.others):
        return None
    if len(last) > 1 and ((last % 10 == 0).all() or np.ptp(last) == 0):
        raise InputError(
            f"{matrix.source}: the last column could hold the numbers released, or those never "
            f"recovered. Say which, with --columns released={matrix.headers[-1]} or --columns "
            f"never_recovered={matrix.headers[-1]}."
        )
    return matrix.headers[-1]


def _disagreement(matrix: Matrix, header: str, wrong: np.ndarray, what: str) -> str:
    return (
        f"the column {header!r} is not used, and in {name_rows(matrix.frame.index[wrong])} it is "
        f"not {what}. Check the counts: if returns are missing, the rates come out too low."
    )


def without_never_recovered(matrix: Matrix) -> Matrix:
    if (header := _never_header(matrix)) is None:
        return matrix
    never, frame = matrix.numbers(header), matrix.frame.drop(columns=header)
    returned = np.nansum(matrix.counts[:, np.array(matrix.headers) != header], axis=1)
    note = ""
    if matrix.released is None:
        if np.isnan(never).any():
            return matrix
        frame = frame.assign(released=returned + never)
        note = f"the column {header!r} is read as {NEVER}, so each row adds up to its release."
    elif header in matrix.headers:
        note = f"every row adds up to its release, so the column {header!r} is read as {NEVER}."
    else:
        # Rows for several fates of one release repeat both numbers.
        release = [] if matrix.release_years is None else [matrix.release_years]
        same = combine([*release, matrix.released, never], len(never))[1]
        rest = matrix.released - never
        wrong = (rest != returned) & (rest != np.bincount(same, returned)[same]) & (never >= 0)
        if wrong.any():
            note = _disagreement(matrix, header, wrong, "the number released less the returns")
            return matrix.changed(frame, note, {header: ""})
    return matrix.changed(frame, note, {header: NEVER})


def with_totals_checked(matrix: Matrix) -> Matrix:
    """A column of row totals is a check on the returns, or on the numbers released."""
    returned = np.nansum(matrix.counts, axis=1)
    for header in matrix.others:
        is_total = TOTAL.match(key(header)) is not None
        if is_total or re.search("re(turn|cap|cover)", key(header)):
            stated = matrix.numbers(header)
            wrong = (stated != returned) & (stated != matrix.released) & (stated >= 0)
            if not wrong.any() and (stated >= 0).any():
                matrix = matrix.changed(matrix.frame, uses={header: "total"})
            elif is_total and wrong.any():
                note = _disagreement(matrix, header, wrong, "the sum of the returns")
                matrix = matrix.changed(matrix.frame, note)
    return matrix


def unshifted(matrix: Matrix) -> Matrix:
    """Some head each column with the occasion that ends its year, which is a year late."""
    years, release = matrix.years, matrix.release_years
    if release is None or years[0] != release.min() + 1 or years[-1] <= release.max():
        return matrix
    own_year = matrix.counts[years == release[:, None]]
    if (matrix.counts[years <= release[:, None]] > 0).any() or not len(own_year):
        return matrix
    if np.isnan(own_year).all() and NEVER not in matrix.attrs.get("uses", {}).values():
        note = (
            "no cohort has a count in its year of release, so those years are unobserved. If this "
            "is an m-array whose columns are shifted by a year, head each with the year before."
        )
        return matrix.changed(matrix.frame, note)
    note = (
        "the columns start a year after the first release, and no cohort has returns in its own "
        f"year, so they are shifted: {matrix.headers[0]!r} is read as {years[0] - 1}, and so on."
    )
    return matrix.with_years(years - 1, matrix.counts, note)
