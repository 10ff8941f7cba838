"""The figure of a design search: what more or less money would buy."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from jaxtag.report.figures.drawing.figure import Block, FigureSpec, Panel, columns_for, number_ticks
from jaxtag.report.figures.drawing.scales import limits_of, placed
from jaxtag.report.figures.drawing.style import BLUE, INK, RULE, VERMILION
from jaxtag.report.figures.measures import study_figure
from jaxtag.report.figures.view import MAX_PANELS, View, varying
from jaxtag.report.wording import axis, described, shortened
from jaxtag.studies.design import Design
from jaxtag.studies.execute.measures import Z
from jaxtag.studies.summary.scenarios import renamed, settings_of


def _draw(figure: FigureSpec, curve: pd.DataFrame, best: dict[str, Any], ax: Axes) -> None:
    ends = best["simulated"] + Z * best["mcse"] * np.array([-1, 1])
    values = [*curve["approximate"], best["simulated"]]
    limits = limits_of(values, ends, [0, best["target"]])
    look = figure.add_legend("approximation", color=BLUE, marker="o", markersize=3.5)
    ax.plot(curve["cost"], curve["approximate"], gid="frontier", **look)
    y, marks = placed(curve["approximate"], [""] * len(curve), limits)
    figure.points(ax, curve["cost"][marks != ""], y[marks != ""], marks[marks != ""], BLUE)

    meaning = "chosen design" if best["reached"] else "design that misses the goal"
    ring: Any = {"markersize": 11, "markerfacecolor": "none", "linestyle": "none", "color": INK}
    look = figure.add_legend(meaning, marker="o" if best["reached"] else "X", **ring)
    ax.plot([best["cost"]], [best["approximate"]], gid="chosen", **look)
    look = figure.add_legend(
        "simulated", marker="s", markersize=5, linestyle="none", color=VERMILION
    )
    y, marks = placed([best["simulated"]], [""], limits)
    if marks[0]:
        figure.points(ax, [best["cost"]], y, marks, VERMILION)
    else:
        ax.plot([best["cost"]], y, gid="simulated", **look)
    ax.vlines(best["cost"], *ends, color=VERMILION)
    for name, rule in (("target", ax.axhline), ("budget", ax.axvline)):
        if not np.isnan(best[name]):
            rule(best[name], gid=name, **figure.add_legend(name, **RULE))

    number_ticks(ax.xaxis, most=5)
    number_ticks(ax.yaxis)
    measure = "CV of" if best["measure"] == "cv" else "Power of"
    ax.set(ylim=limits, xlabel=axis("cost", True), ylabel=f"{measure} {shortened(best['goal'])}")


def frontier(design: Design, view: View) -> FigureSpec:
    view.refuse_layout("cost")
    best, curves = view.select(design.best), design.frontier
    shown = best["measure"].map({"cv": "precision", "power": "power"}).unique()
    title = f"Cost against {' and '.join(shown)}"
    figure = study_figure(design, title)
    figure.notes.append(
        "The curve shows what more or less money would buy, with the chosen mix of tags. The bar "
        f"is a 95% Monte Carlo interval, from {design.simulation._count()}."
    )
    if len(best) > MAX_PANELS:
        figure.notes.append(f"It shows the first {MAX_PANELS} of {len(best)} goals.")
    best = best.head(MAX_PANELS)
    named, columns = renamed(design, best), columns_for(len(best), 3)
    varied = varying(named, settings_of(design))
    panels = []
    searched = [span.name for span in design._found[0].search.request.ranges]
    # A title has room for two numbers. The table `best` has them all.
    searched = searched if len(searched) <= 2 else ["total_tags"]
    for row, own in zip(best.to_dict("records"), named.to_dict("records"), strict=True):
        level = {name.removeprefix("design."): own[name] for name in (*varied, *searched)}
        curve = curves.merge(pd.DataFrame([row])[["scenario", "goal", "measure"]])
        panels.append(Panel(partial(_draw, figure, curve, row), described(level), 3 / columns))
    figure.blocks.append(Block(panels, columns, 3.6 if columns == 1 else 2.7))
    return figure
