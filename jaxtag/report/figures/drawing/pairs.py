"""A scatter plot of one value against another, with the line of equality."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from jaxtag.report.figures.drawing.figure import FigureSpec, Panel, number_ticks
from jaxtag.report.figures.drawing.scales import limits_of, placed
from jaxtag.report.figures.drawing.style import RULE
from jaxtag.report.figures.view import groups


def pairs_panel(
    figure: FigureSpec,
    frame: pd.DataFrame,
    colour: Sequence[str],
    labels: tuple[str, str],
    counts: bool = False,
) -> Panel:
    """The frame holds `_x`, `_y` and `_mark`. `counts` go on square-root scales."""
    values = frame[["_x", "_y"]].to_numpy(dtype=float)
    top = 1.08 * values[np.isfinite(values)].max(initial=1.0)
    limits = (-0.002 * top, top) if counts else limits_of(values)

    def draw(ax: Axes) -> None:
        series = groups(frame, colour)
        colours = figure.colours([level for level, _ in series])
        for (_, rows), own in zip(series, colours, strict=True):
            x, marks = placed(rows["_x"], rows["_mark"], limits)
            y, y_marks = placed(rows["_y"], marks, limits)
            figure.points(ax, x, y, y_marks, own, 3 if len(frame) > 60 else 4.5)
        ax.plot(limits, limits, **figure.add_legend("equal", **RULE))
        if counts:
            root: Any = (lambda v: np.sign(v) * np.sqrt(np.abs(v)), lambda v: v * np.abs(v))
            ax.set_xscale("function", functions=root)
            ax.set_yscale("function", functions=root)
        for each in (ax.xaxis, ax.yaxis):
            number_ticks(each)
            if counts:
                each.set_ticks(
                    sorted({float(f"{v:.1g}") for v in np.round(top * np.linspace(0, 0.9, 8) ** 2)})
                )
        ax.grid(axis="x")
        ax.set(xlim=limits, ylim=limits, xlabel=labels[0], ylabel=labels[1])

    return Panel(draw, width=1.5)
