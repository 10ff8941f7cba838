"""Bring a wide table of returns to the form of a row a release and a column a year."""

import numpy as np
import pandas as pd

from jaxtag.tables.schema import Schema
from jaxtag.tables.shapes import m_arrays, orientation
from jaxtag.tables.shapes.matrix import Matrix


def in_usual_form(frame: pd.DataFrame, schema: Schema) -> pd.DataFrame:
    """The frame as it is, if it is in that form or has cells that must first be mended."""
    if schema.series is None or frame.empty or not (matrix := Matrix(frame, schema)).headers:
        return frame
    by_year = any(column.name == schema.series.start for column in schema.columns)
    if by_year:
        matrix = orientation.transposed(matrix)
    if not matrix.readable or (
        matrix.release_years is not None and np.isnan(matrix.release_years).any()
    ):
        return matrix.to_frame()
    if by_year:
        matrix = m_arrays.with_calendar_years(m_arrays.with_release_years(matrix))
    matrix = m_arrays.with_totals_checked(m_arrays.without_never_recovered(matrix))
    if by_year:
        matrix = m_arrays.unshifted(orientation.by_calendar_year(matrix))
    return matrix.to_frame()
