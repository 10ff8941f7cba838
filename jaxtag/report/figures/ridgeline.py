"""A ridgeline plot: histograms stacked on one scale, a row for each scenario or data set."""

from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from jaxtag.report.figures.drawing.figure import (
    LETTERS,
    Block,
    FigureSpec,
    Panel,
    columns_for,
    number_ticks,
)
from jaxtag.report.figures.drawing.scales import limits_of
from jaxtag.report.figures.drawing.style import BLUE, VERMILION
from jaxtag.report.figures.estimates import by_parameter
from jaxtag.report.figures.view import View, groups, varying
from jaxtag.report.wording import described, quantity

MAX_ROWS, MAX_VALUES = 24, 9
#: The share of each histogram that may fall beyond either end of the axis.
TAIL = 0.004


class Histogram(NamedTuple):
    row: int
    edges: np.ndarray
    counts: np.ndarray
    truth: float = np.nan

    @property
    def span(self) -> np.ndarray:
        shares = np.append(0, np.cumsum(self.counts)) / max(self.counts.sum(), 1)
        return self.edges[
            np.searchsorted(shares, [TAIL, 1 - TAIL]).clip(1, len(self.counts)) - [1, 0]
        ]


def _draw(
    figure: FigureSpec, names: Sequence[str], label: str, stack: Sequence[Histogram], ax: Axes
) -> None:
    drawn = [histogram for histogram in stack if histogram.counts.sum()]
    low, high = limits_of([r.span for r in drawn], include=[r.truth for r in stack], tight=True)
    for row, edges, counts, _ in drawn:
        base, edges = len(names) - 1 - row, np.clip(edges, -1e300, 1e300)
        # Estimates that are all alike fill a bin with no width.
        inner = np.ptp(edges[1:-1]) if len(edges) > 2 else 0.0
        widths = np.maximum(np.diff(edges), inner / 50 or (high - low) / 100)
        heights = 0.85 * (counts / widths) / (counts / widths).max()
        look: Any = {"fill": True, "facecolor": BLUE, "edgecolor": BLUE, "linewidth": 0.5}
        ax.stairs(base + heights, edges, baseline=base, alpha=0.75, **look)
    for histogram in stack:
        base = len(names) - 1 - histogram.row
        if np.isfinite(histogram.truth):
            look = figure.add_legend("truth", color=VERMILION, linewidth=1.5)
            ax.plot([histogram.truth] * 2, [base, base + 0.92], gid="truth", **look)
        if not histogram.counts.sum():
            figure.points(ax, [(low + high) / 2], [base + 0.4], ["failed"], VERMILION)
    ax.set_yticks(np.arange(len(names))[::-1] + 0.4, names)
    place: Any = ax.get_subplotspec()
    ax.tick_params(axis="y", length=0, labelleft=place.is_first_col())
    ax.grid(False)
    ax.hlines(range(len(names)), low, high, color="#BBBBBB", linewidth=0.6)
    ax.spines["left"].set_visible(False)
    number_ticks(ax.xaxis, most=min(6, figure.letters(LETTERS) // 11))
    ax.set(xlim=(low, high), ylim=(0, len(names)), xlabel=label)


def add_ridgeline(
    figure: FigureSpec, names: Sequence[str], values: Sequence[tuple[str, str, Sequence[Histogram]]]
) -> None:
    """`names` label the rows, and each of `values` is a title, an axis label and its histograms."""
    columns = columns_for(len(values), 3)
    panels = [
        Panel(partial(_draw, figure, names, label, stack), title, 3 / columns)
        for title, label, stack in values
    ]
    lines = max(name.count("\n") + 1 for name in names)
    each = max(0.14 * lines + 0.08, min(1.4, 2 / len(names)))
    figure.blocks.append(Block(panels, columns, 0.6 + each * len(names)))
    figure.notes.append(
        "Each histogram is scaled to its own peak. The axes stop short of far tails."
    )


def stacked(
    figure: FigureSpec, frame: pd.DataFrame, keys: Sequence[str], what: str
) -> tuple[list[tuple[dict[str, Any], pd.DataFrame]], pd.DataFrame]:
    """Up to `MAX_ROWS` evenly spaced groups of `keys`, and their rows, numbered in `_row`."""
    found = groups(frame, keys)
    if (size := len(found)) > MAX_ROWS:
        figure.notes.append(
            f"It shows {MAX_ROWS} of the {size:,} {what}. Choose others with `where`."
        )
    found = [found[at] for at in np.linspace(0, size - 1, min(size, MAX_ROWS)).round().astype(int)]
    return found, pd.concat([rows.assign(_row=at) for at, (_, rows) in enumerate(found)])


def values_to_draw(
    figure: FigureSpec, frame: pd.DataFrame, keys: Sequence[str], view: View
) -> list[tuple[str, str, pd.DataFrame]]:
    """A title, an axis label and the rows, for each parameter at each combination of `keys`."""
    found = [
        (described(level), quantity(name, figure.labels), rows)
        for name, own in by_parameter(figure, frame, view)
        for level, rows in groups(own, varying(own, keys))
    ]
    if len(found) > MAX_VALUES:
        figure.notes.append(
            f"It shows the first {MAX_VALUES} of {len(found):,} values. Choose others with "
            "`parameters` or `where`."
        )
    return found[:MAX_VALUES]
