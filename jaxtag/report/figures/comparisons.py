"""Figures of several models of one table."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from jaxtag.inference.comparison import Comparison
from jaxtag.inference.labels import keys_before
from jaxtag.report.figures.estimates import estimate_charts, marked
from jaxtag.report.figures.figure import FigureSpec, Panel
from jaxtag.report.figures.pointrange import PointRange, add_charts
from jaxtag.report.figures.style import BLUE
from jaxtag.report.figures.view import View, assign_roles, count
from jaxtag.report.wording import shortened, wrapped
from jaxtag.tables.display import count_statuses


def _figure(comparison: Comparison, title: str, about: str) -> FigureSpec:
    fits = list(comparison.fits.values())
    statuses = count_statuses(comparison.models["status"].value_counts().items())
    notes = [f"Models of {fits[0]._table.source}", f"{about} {statuses}."]
    return FigureSpec(title, notes, [fit.model for fit in fits])


def estimates(comparison: Comparison, view: View) -> FigureSpec:
    fits = comparison.fits
    first = next(iter(fits.values()))
    about = (
        f"Bars are each model's own {100 * first._settings.level:g}% intervals, and the average's."
    )
    figure = _figure(comparison, "Estimates by model", about)
    frames = [(name, fit.estimates) for name, fit in fits.items()]
    if len(comparison.averages):
        frames.append(("weighted average", comparison.averages))
    keys = list(dict.fromkeys(k for _, own in frames for k in keys_before(own, "parameter")))
    frame = pd.concat([marked(own).assign(model=name) for name, own in frames], ignore_index=True)
    estimate_charts(figure, frame, [*keys, "model"], first, view, ["model"])
    return figure


def weights(comparison: Comparison, view: View) -> FigureSpec:
    criterion = "AICc" if comparison._c_hat is None else "QAICc"
    figure = _figure(comparison, "Support for each model", f"Weights by {criterion} add up to 1.")
    frame, label = view.select(comparison.models), f"{criterion} weight"
    if count(frame, comparison._keys) > 1:
        marks = frame["status"].where(frame["status"].isin(["boundary", "not_identified"]), "")
        frame = frame.assign(_y=frame["weight"], _mark=marks)
        keys = comparison._keys
        roles = assign_roles(frame, [*keys, "model"], view, contrast=["model"])
        add_charts(figure, [PointRange(frame, roles, label, limits=(-0.06, 1.06))])
        return figure
    view.refuse_layout("weights")
    frame = frame.sort_values("weight", ascending=False, kind="stable")

    def draw(ax: Axes) -> None:
        bars = ax.barh(range(len(frame)), frame["weight"].fillna(0), 0.6, color=BLUE)
        texts = [
            ("left out" if pd.isna(row.weight) else f"{row.weight:.2f}, Δ = {row.delta:.1f}")
            + ("" if row.status == "ok" else f" ({row.status})")
            for row in frame.itertuples()
        ]
        ax.bar_label(bars, texts, padding=4)
        ax.set_yticks(range(len(frame)), [wrapped(shortened(n, 80), 40) for n in frame["model"]])
        ax.set_xticks(np.linspace(0, 1, 6))
        ax.set(xlim=(0, 1.45), ylim=(len(frame) - 0.4, -0.6), xlabel=label)
        ax.spines["bottom"].set_bounds(0, 1)
        ax.grid(False)

    figure.add_singles([Panel(draw, width=3)], 0.5 + 0.42 * len(frame))
    return figure
