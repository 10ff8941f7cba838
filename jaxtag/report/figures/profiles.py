"""Profile curves, each with its interval."""

from functools import partial

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from jaxtag.inference import intervals
from jaxtag.inference.labels import keys_before
from jaxtag.models.base import Model
from jaxtag.models.registry import KINDS, model_class
from jaxtag.report.figures.figure import Block, Panel, Sheet, columns_for, number_ticks
from jaxtag.report.figures.style import BLUE, INK, RULE
from jaxtag.report.figures.view import MAX_PANELS, View, groups
from jaxtag.report.wording import described, quantity

COLUMNS = ("parameter", "value", "deviance", "estimate", "lower", "upper")


def _draw(sheet: Sheet, rows: pd.DataFrame, level: float | None, ax: Axes) -> None:
    name, estimate, lower, upper = rows[["parameter", "estimate", "lower", "upper"]].iloc[0]
    first, last = rows["value"].min(), rows["value"].max()
    ax.plot(rows["value"], rows["deviance"], color=BLUE, gid="profile")
    if not np.isnan(lower + upper):
        sheet.explain("interval", color=BLUE, alpha=0.15, linewidth=8)
        ax.axvspan(
            max(lower, first), min(upper, last), color=BLUE, alpha=0.15, lw=0, gid="interval"
        )
    if level is not None:
        critical = intervals.critical(level) ** 2
        ax.axhline(critical, gid="critical", **sheet.explain(f"{100 * level:g}% limit", **RULE))
        ax.set_ylim(-0.1 * critical, 2.15 * critical)
    if estimate == np.inf:
        mark = "infinite"
    elif rows["deviance"].isna().all():
        mark = "failed"
    elif rows["deviance"].max() < 1e-3:
        mark = "not_identified"
    else:
        mark = "boundary" if estimate in (lower, upper) else ""
    sheet.points(ax, [np.fmin(estimate, last)], [0.0], [mark], INK)
    number_ticks(ax.xaxis, most=5)
    number_ticks(ax.yaxis)
    ax.set(xlabel=quantity(name, sheet.labels), ylabel="Rise in deviance")
    found = [
        "not found" if np.isnan(v) else f"{v:,.0f}" if 1e3 <= abs(v) < 1e15 else f"{v:.3g}"
        for v in (lower, upper)
    ]
    title = ax.get_title(loc="left")
    ax.set_title(f"{title}\n{found[0]} to {found[1]}".strip())


def profile(frame: pd.DataFrame, view: View) -> Sheet:
    view.refuse_layout("profile")
    level, kind = frame.attrs.get("level"), frame.attrs.get("kind")
    model = model_class(kind) if kind in KINDS else Model
    about = "The interval holds the values at which the deviance has risen by less than the limit."
    sheet = Sheet("Profile likelihood", [frame.attrs.get("source", ""), about], [model])
    # Curves of several parameters may have been joined, each with keys of its own.
    keys = [*keys_before(frame, "parameter"), *keys_before(frame.iloc[:, ::-1], "upper")]
    curves = groups(view.select(frame), ["parameter", *keys])
    if len(curves) > MAX_PANELS:
        sheet.notes.append(
            f"Shows the first {MAX_PANELS} of {len(curves):,} curves. Choose others with `where`."
        )
    curves = curves[:MAX_PANELS]
    columns = columns_for(len(curves), 3 if len(curves) < 10 else 4)
    panels = [
        Panel(partial(_draw, sheet, rows, level), described({k: own[k] for k in keys}), 3 / columns)
        for own, rows in curves
    ]
    sheet.blocks.append(Block(panels, columns, 3.2 if len(curves) < 3 else 2.3))
    return sheet
