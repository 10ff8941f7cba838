"""Axis limits that resist outliers, and the positions along the x axis.

One extreme estimate would squeeze the rest into a line. So among ten or more values, the limits
ignore any that lies far outside the 10% to 90% quantiles: by more than `FAR` times their range, or
their size if that is larger. Such a value is still drawn, at the edge and with a mark of its own.
"""

from collections.abc import Sequence
from math import ceil
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from jaxtag.report.figures.drawing.figure import number_ticks
from jaxtag.report.figures.view import groups, is_number
from jaxtag.report.wording import shortened

Limits = tuple[float, float]
FAR = 4.0


def _finite(values: Any) -> np.ndarray:
    values = np.asarray(values, dtype=float).ravel()
    return values[np.isfinite(values)]


def limits_of(
    values: Any, interval_ends: Any = (), include: Any = (), tight: bool = False
) -> Limits:
    """Limits that cover `values` and `include`, and `interval_ends` that are not far beyond.

    Unless `tight`, they start from 0 if the lowest value is under a third of the highest.
    """
    given, values, interval_ends = (
        np.asarray(values, dtype=float),
        _finite(values),
        _finite(interval_ends),
    )
    if len(values) >= 10:
        low, high = np.quantile(values, [0.1, 0.9], method="nearest")
        room = FAR * max(high - low, abs(high), abs(low))
        if room > 0:
            values = values[(values >= low - room) & (values <= high + room)]
    values = np.append(values, _finite(include))
    if not len(values):
        return 0.0, 1.0
    low, high = values.min(), values.max()
    room = FAR * max(high - low, abs(high), abs(low)) * (len(values) > 1) or np.inf
    if len(interval_ends):
        # Among many intervals, the few longest may run off the axis.
        least, most = np.quantile(
            interval_ends, [0.02, 0.98] if len(interval_ends) > 200 else [0, 1]
        )
        near = 0.3 * (most - least)
        least = interval_ends.min() if interval_ends.min() > least - near else least
        most = interval_ends.max() if interval_ends.max() < most + near else most
        low, high = np.clip(least, low - room, low), np.clip(most, high, high + room)
    if not tight and low > 0 and (low < high / 3 or low == high):
        low = 0.0
    pad = 0.06 * (high - low if high - low > 1e-9 * abs(high) else abs(high) or 1.0)
    # Leave a clear strip at the top for the marks of values above the axis.
    return float(low - pad), float(high + pad * (1 + 2 * (given > high).any()))


def placed(values: Any, marks: Any, limits: Limits) -> tuple[np.ndarray, np.ndarray]:
    """Each value's position and mark. Missing and out-of-range values go to an edge."""
    values, marks = np.asarray(values, dtype=float), np.asarray(marks, dtype=object)
    low, high = limits
    inset = 0.03 * (high - low)
    missing, above, below = np.isnan(values), values > high, values < low
    marks = np.select(
        [missing & np.isin(marks, ["", "some_boundary"]), values == np.inf, above, below],
        ["failed", "infinite", "above", "below"],
        marks,
    )
    return np.select([missing, below, above], [low, low + inset, high - inset], values), marks


class XAxis(NamedTuple):
    """The horizontal axis: a position for each row, and names if they are categories."""

    positions: pd.Series
    names: Sequence[str] = ()
    ordered: bool = True
    log: bool = False

    @property
    def step(self) -> float:
        """The least gap between positions. Dates can lie close, so there it goes by their span."""
        if not (self.names or self.ordered):
            return 0.08 * float(np.ptp(self.positions)) or 1.0
        gaps = np.diff(np.unique(self.positions))
        return float(gaps.min()) if len(gaps) else 1.0

    def apply(self, ax: Axes, letters: int) -> None:
        """`letters` is how many fit side by side under the panel."""
        distinct = np.unique(self.positions)
        if self.names:
            every = ceil(len(self.names) / (letters / 1.8))
            names = self.names[::every]
            crowded = (max(map(len, names)) + 1) * len(names) > letters
            slant: Any = {"rotation": 35, "ha": "right", "rotation_mode": "anchor"}
            slant = {"rotation": 90} if 3.6 * len(names) > letters else slant
            ax.set_xticks(range(0, len(self.names), every), names, **(slant if crowded else {}))
            ax.set_xlim(-0.6, len(self.names) - 0.4)
            return
        if self.log:
            ax.set_xscale("log")
            ax.minorticks_off()
            ax.set_xlim(distinct[0] / 1.2, distinct[-1] * 1.2)
        else:
            pad = max(0.05 * np.ptp(distinct), 0.4 * self.step)
            ax.set_xlim(distinct[0] - pad, distinct[-1] + pad)
        whole = bool((distinct % 1 == 0).all())
        number_ticks(ax.xaxis, whole, max(2, min(10, letters // 7)))
        if self.log:
            ax.set_xticks(distinct[:: ceil(7 * len(distinct) / letters)])


def x_axis(frame: pd.DataFrame, keys: Sequence[str], ascending: bool = False) -> XAxis:
    if len(keys) == 1 and frame[keys[0]].notna().all():
        column = frame[keys[0]]
        if column.dtype.kind == "M":
            return XAxis(column.dt.year + (column.dt.day_of_year - 1) / 366, ordered=False)
        if is_number(column) and np.isfinite(column.astype(float)).all():
            distinct = np.unique(column.astype(float))
            # Doubling numbers of tags are evenly spaced on a log scale.
            log = 3 < len(distinct) <= 15 and 0 < distinct[0] <= distinct[-1] / 8
            log = log and np.ptp(np.diff(np.log(distinct))) < 0.5
            if len(distinct) > 1:
                return XAxis(column.astype(float), log=bool(log))
    ordered = list(keys) == ["year", "season"]
    positions, names = pd.Series(0.0, frame.index), []
    for at, (level, rows) in enumerate(groups(frame, keys, ascending or ordered)):
        positions[rows.index] = at
        parts = ("?" if pd.isna(value) else shortened(value, 40) for value in level.values())
        known = any(not pd.isna(value) for value in level.values())
        names.append(("/" if ordered else ", ").join(parts) if known else "all")
    return XAxis(positions, names, ordered)
