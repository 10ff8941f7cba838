"""Profile curves, each with its interval."""

from functools import partial
from statistics import NormalDist

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from jaxtag.inference.labels import keys_before
from jaxtag.models.base import Model
from jaxtag.models.registry import KINDS, model_class
from jaxtag.report.figures.drawing.figure import Block, FigureSpec, Panel, columns_for, number_ticks
from jaxtag.report.figures.drawing.style import BLUE, INK, RULE
from jaxtag.report.figures.view import MAX_PANELS, View, groups
from jaxtag.report.wording import described, quantity

COLUMNS = ("parameter", "value", "deviance", "estimate", "lower", "upper")


def _draw(figure: FigureSpec, rows: pd.DataFrame, level: float | None, ax: Axes) -> None:
    name, estimate, lower, upper = rows[["parameter", "estimate", "lower", "upper"]].iloc[0]
    first, last = rows["value"].min(), rows["value"].max()
    ax.plot(rows["value"], rows["deviance"], color=BLUE, gid="profile")
    if not np.isnan(lower + upper):
        figure.add_legend("interval", color=BLUE, alpha=0.15, linewidth=8)
        ax.axvspan(
            max(lower, first), min(upper, last), color=BLUE, alpha=0.15, lw=0, gid="interval"
        )
    if level is not None:
        # With an estimated c-hat, the limit is an F quantile in place of the chi-square's.
        usual = NormalDist().inv_cdf((1 + level) / 2) ** 2
        critical = rows["critical"].iloc[0] if "critical" in rows else usual
        ax.axhline(critical, gid="critical", **figure.add_legend(f"{100 * level:g}% limit", **RULE))
        ax.set_ylim(-0.1 * critical, 2.15 * critical)
    if estimate == np.inf:
        mark = "infinite"
    elif rows["deviance"].isna().all():
        mark = "failed"
    elif rows["deviance"].max() < 1e-3:
        mark = "not_identified"
    else:
        mark = "boundary" if estimate in (lower, upper) else ""
    figure.points(ax, [np.fmin(estimate, last)], [0.0], [mark], INK)
    number_ticks(ax.xaxis, most=5)
    number_ticks(ax.yaxis)
    ax.set(xlabel=quantity(name, figure.labels), ylabel="Rise in deviance")
    found = [
        "not found" if np.isnan(v) else f"{v:,.0f}" if 1e3 <= abs(v) < 1e15 else f"{v:.3g}"
        for v in (lower, upper)
    ]
    title = ax.get_title(loc="left")
    ax.set_title(f"{title}\n{found[0]} to {found[1]}".strip())


def profile(frame: pd.DataFrame, view: View) -> FigureSpec:
    view.refuse_layout("profile")
    level, kind = frame.attrs.get("level"), frame.attrs.get("kind")
    model = model_class(kind) if kind in KINDS else Model
    about = "The interval holds the values at which the deviance has risen by less than the limit."
    figure = FigureSpec("Profile likelihood", [frame.attrs.get("source", ""), about], [model])
    # Curves of several parameters may have been joined, each with keys of its own.
    keys = [*keys_before(frame, "parameter"), *keys_before(frame.iloc[:, ::-1], "upper")]
    keys = [key for key in keys if key != "critical"]
    curves = groups(view.select(frame), ["parameter", *keys])
    if len(curves) > MAX_PANELS:
        figure.notes.append(
            f"It shows the first {MAX_PANELS} of {len(curves):,} curves. Choose others with "
            "`where`."
        )
    curves = curves[:MAX_PANELS]
    columns = columns_for(len(curves), 3 if len(curves) < 10 else 4)
    panels = [
        Panel(
            partial(_draw, figure, rows, level), described({k: own[k] for k in keys}), 3 / columns
        )
        for own, rows in curves
    ]
    figure.blocks.append(Block(panels, columns, 3.2 if len(curves) < 3 else 2.3))
    return figure
