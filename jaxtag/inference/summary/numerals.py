"""Estimates as they are quoted: to three digits, with their intervals and their flags."""

from collections.abc import Mapping
from math import ceil, log10
from typing import Any

import numpy as np
import pandas as pd

from jaxtag.tables.display import rounded

Row = Mapping[Any, Any]
#: The sign that follows an estimate with each flag, and what a caption says of it.
SIGNS = {"boundary": ("*", "is on a bound"), "prior": ("~", "is little more than its prior")}


def decimals(values: Any) -> int:
    """The decimal places that give a typical one of `values` three digits."""
    sizes = np.abs(np.asarray(values, dtype=float))
    sizes = sizes[np.isfinite(sizes) & (sizes > 0)]
    # A share that is on its bound of 1 has limits just below, which need the third place.
    return max(3 - ceil(log10(np.median(sizes))), 0) if len(sizes) else 3


def numeral(value: float, places: int | None = None) -> str:
    if pd.isna(value):
        return "none"
    if np.isinf(value):
        return "infinity" if value > 0 else "-infinity"
    if value in (0, 1):
        return f"{value + 0.0:g}"
    if 1000 <= abs(value) < 1e15:
        return f"{float(f'{value:.3g}'):,.0f}"
    places = decimals([value]) if places is None else places
    if places > 6 or abs(value) >= 1e15:
        return f"{value:.3g}"
    return f"<{10**-places:.{places}f}" if 0 < value < 10**-places / 2 else f"{value:z.{places}f}"


def p_value(value: float) -> str:
    return "" if pd.isna(value) else "<0.001" if value < 0.001 else f"{value:.{2 + (value < 0.1)}f}"


def p_is(value: float) -> str:
    """For instance "P = 0.39" or "P < 0.001"."""
    return f"P = {p_value(value)}".replace("= <", "< ")


def label(value: Any) -> str:
    """A key's value, such as a year or a varied M, with no padding of zeros."""
    return f"{value:.10g}" if isinstance(value, float) and value == value else rounded(value)


def has_interval(row: Row) -> bool:
    return not (pd.isna(row["lower"]) and pd.isna(row["upper"]))


def interval(row: Row, places: int, between: str = " to ") -> str:
    ends = (numeral(row[end], places) for end in ("lower", "upper"))
    return between.join(ends) if has_interval(row) else ""


def quoted(row: Row, places: int, beside: str = "interval") -> str:
    """One cell of a table: the estimate, with its "interval", its "se" or nothing `beside` it.

    A value that is not identified is arbitrary, so it is never quoted.
    """
    if row["flag"] == "not_identified":
        return "not identified"
    if pd.isna(row["estimate"]):
        return "no answer"
    if row["flag"] == "fixed":
        return f"{row['estimate']:.4g} (fixed)"
    text = numeral(row["estimate"], places)
    if beside == "interval" and has_interval(row):
        text += f" ({interval(row, places, ', ')})"
    elif beside == "se" and not pd.isna(row["se"]):
        text += f" ({numeral(row['se'], places)})"
    return text + SIGNS.get(row["flag"], ("",))[0]
