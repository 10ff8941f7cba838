"""Figures of several models of one table."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from jaxtag.inference.comparing.comparison import Comparison
from jaxtag.inference.labels import aligned, keys_before
from jaxtag.inference.summary.of_comparison import criterion, mean_weights, short_names
from jaxtag.report.figures.drawing.figure import LETTERS, FigureSpec, Panel
from jaxtag.report.figures.drawing.pointrange import FAINT_SHAPES, OTHERS, PointRange, add_charts
from jaxtag.report.figures.drawing.style import BLUE
from jaxtag.report.figures.estimates import estimate_charts, marked
from jaxtag.report.figures.view import View, assign_roles, count
from jaxtag.report.wording import shortened, wrapped
from jaxtag.tables.display import count_statuses


def _figure(comparison: Comparison, title: str, about: str) -> FigureSpec:
    fits, statuses = list(comparison.fits.values()), comparison.models["status"]
    if (statuses != "ok").any():
        about += f" The result has {count_statuses(statuses.value_counts().items())}."
    notes = [
        f"Models fitted to {fits[0]._table.source}.",
        " ".join([about, *short_names(comparison.fits)[1]]),
    ]
    return FigureSpec(title, notes, [fit.model for fit in fits])


def _side_by_side(comparison: Comparison, view: View) -> FigureSpec:
    fits = comparison.fits
    first = next(iter(fits.values()))
    level = f"{100 * first._settings.level:g}%"
    about = f"Bars are each model's own {level} intervals, and the average's."
    figure = _figure(comparison, "Each model's estimates", about)
    frames = [(name, fit.estimates) for name, fit in fits.items()]
    if len(comparison.averages):
        frames.append(("weighted average", comparison.averages))
    keys = list(dict.fromkeys(k for _, own in frames for k in keys_before(own, "parameter")))
    frame = pd.concat([marked(own).assign(model=name) for name, own in frames], ignore_index=True)
    estimate_charts(figure, frame, [*keys, "model"], first, view, ["model"])
    return figure


def _candidate(estimates: pd.DataFrame, averages: pd.DataFrame) -> pd.Series:
    """One model's estimate of each average. A constant stands for every year."""
    found = pd.Series(np.nan, averages.index)
    known = estimates[estimates["flag"] != "not_identified"]
    for name, rows in averages.groupby("parameter", sort=False):
        own = known[known["parameter"] == name]
        keys = [key for key in keys_before(own, "parameter") if own[key].notna().any()]
        if len(own):
            found[rows.index] = aligned(own, rows, keys)["estimate"].to_numpy()
    return found


def estimates(comparison: Comparison, view: View) -> FigureSpec:
    """The average, with the candidates behind it. Asking for the column `model` shows them all."""
    averages, fits = comparison.averages, comparison.fits
    is_averaged = len(averages) and set(view.parameters) <= set(averages["parameter"])
    if not is_averaged or "model" in (view.x, view.panels, *view.where):
        return _side_by_side(comparison, view)
    first, (short, _) = next(iter(fits.values())), short_names(fits)
    about = (
        f"Filled points are the model averages, with {100 * first._settings.level:g}% intervals. "
        "Each model's own estimates are faint behind them."
    )
    figure = _figure(comparison, "Model averages", about)
    frame, behind = marked(averages), {}
    for at, (name, weight) in enumerate(mean_weights(comparison.models).items()):
        frame[f"_model_{at}"] = _candidate(comparison._fits[str(name)].estimates, averages)
        named = f"{short[str(name)]} (weight {weight:.2f})"
        behind[f"_model_{at}"] = named if len(fits) <= len(FAINT_SHAPES) else OTHERS
    contrast = [*first._settings.vary, "period"]
    estimate_charts(
        figure, frame, keys_before(averages, "parameter"), first, view, contrast, behind
    )
    return figure


def weights(comparison: Comparison, view: View) -> FigureSpec:
    by = criterion(comparison)
    about = f"The weights by {by} add up to 1, and a larger one means more support."
    figure = _figure(comparison, "Support for each model", about)
    frame, label = view.select(comparison.models), f"{by} weight"
    frame = frame.assign(model=frame["model"].map(short_names(comparison.fits)[0]))
    if count(frame, comparison._keys) > 1:
        marks = frame["status"].where(frame["status"].isin(["boundary", "not_identified"]), "")
        frame = frame.assign(_y=frame["weight"], _mark=marks)
        keys = comparison._keys
        roles = assign_roles(frame, [*keys, "model"], view, contrast=["model"])
        add_charts(figure, [PointRange(frame, roles, label, limits=(-0.06, 1.06))])
        return figure
    view.refuse_layout("weights")
    frame = frame.sort_values("delta", kind="stable")

    def draw(ax: Axes) -> None:
        bars = ax.barh(range(len(frame)), frame["weight"].fillna(0), 0.6, color=BLUE)
        texts = [
            ("left out" if pd.isna(row.weight) else f"{row.weight:.2f}, Δ = {row.delta:.1f}")
            + ("" if row.status == "ok" else f" ({row.status})")
            for row in frame.itertuples()
        ]
        ax.bar_label(bars, texts, padding=4)
        letters = int(0.39 * figure.letters(LETTERS))
        names = [wrapped(shortened(name, 2 * letters), letters) for name in frame["model"]]
        ax.set_yticks(range(len(frame)), names)
        ax.set_xticks(np.linspace(0, 1, 6 if letters > 20 else 3))
        ax.set(
            xlim=(0, 1 + 48 / figure.letters(LETTERS)), ylim=(len(frame) - 0.4, -0.6), xlabel=label
        )
        ax.spines["bottom"].set_bounds(0, 1)
        ax.grid(False)

    figure.add_singles([Panel(draw, width=3)], 0.5 + 0.42 * len(frame))
    return figure
