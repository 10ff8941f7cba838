"""A posterior's figures: its estimates, its chains, its priors, and its predictive check."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from jaxtag.engine.problem import Floats
from jaxtag.inference.fitted_batch import gather
from jaxtag.inference.labels import keys_before
from jaxtag.inference.posteriors.chains import Marginal, Predictive
from jaxtag.inference.posteriors.posterior import DataSet, Posterior
from jaxtag.report.figures.drawing.figure import Block, FigureSpec, Panel, columns_for, number_ticks
from jaxtag.report.figures.drawing.style import BLUE, COLOURS, INK, RULE, VERMILION
from jaxtag.report.figures.estimates import estimate_charts, marked
from jaxtag.report.figures.view import MAX_PANELS, View
from jaxtag.report.wording import described, shortened

# A trace shows about this many of each chain's draws, and every divergence.
TRACED = 500
BINS = 40
Draw = Callable[[FigureSpec, Any, Axes], None]


def _source(result: Posterior) -> str:
    return f"{shortened(repr(result.model), 220)} sampled on {result._fit._data}."


def _figure(
    result: Posterior,
    view: View,
    title: str,
    about: str,
    items: Callable[[DataSet], list[tuple[str, Any]]],
    draw: Draw,
) -> FigureSpec:
    """A panel for each of the data sets' labelled `items`."""
    view.refuse_layout(title.lower())
    figure = FigureSpec(title, [_source(result), about], [result.model])

    def rows(own: DataSet) -> pd.DataFrame:
        found = items(own) if own.sampled else []
        labels = pd.Series([label for label, _ in found], dtype=str)
        names = labels.str.replace(r"\[.*", "", regex=True)
        held = pd.Series([item for _, item in found], dtype=object)
        return own.frame(pd.DataFrame(), {"parameter": names, "_label": labels, "_item": held})

    frame = gather([rows(own) for own in result._data_sets], "parameter")
    if frame.empty:
        figure.notes.append("Every parameter is fixed, so there is nothing to draw.")
        return figure
    if not view.parameters and len(frame) > MAX_PANELS:
        # Every parameter gets a panel before any gets a second.
        turn = frame.groupby("parameter", sort=False).cumcount()
        frame = frame.assign(_turn=turn)
    frame = view.select(frame)
    if len(frame) > MAX_PANELS:
        figure.notes.append(
            f"It shows {MAX_PANELS} of {len(frame):,}. Choose others with `parameters` or `where`."
        )
        frame = frame.nsmallest(MAX_PANELS, "_turn").sort_index() if "_turn" in frame else frame
    records = frame.head(MAX_PANELS).to_dict("records")
    columns, panels = columns_for(len(records), 3), []
    for record in records:
        keys = described({key: record[key] for key in result._fit._keys})
        name = ", ".join(filter(None, [shortened(record["_label"]), keys]))
        panels.append(Panel(partial(draw, figure, record["_item"]), name, 3 / columns))
    figure.blocks.append(Block(panels, columns, 3.0 if len(records) < 3 else 1.8))
    return figure


def estimates(result: Posterior, view: View) -> FigureSpec:
    fit, frame = result._fit, result.estimates
    about = f"Points are medians, with {100 * fit._settings.level:g}% credible intervals."
    if (result.statistics["status"] != "ok").any():
        about += f" The result has {result._count()}."
    figure = FigureSpec("Posterior estimates", [_source(result), about], [result.model])
    rows = marked(frame.assign(flag=frame["flag"].replace("prior", "")))
    estimate_charts(figure, rows, keys_before(frame, "parameter"), fit, view, ["period"])
    return figure


def _draw_trace(figure: FigureSpec, item: tuple[Floats, Any], ax: Axes) -> None:
    draws, divergent = item
    numbers = np.arange(0, draws.shape[1], -(-draws.shape[1] // TRACED))
    for chain, own in enumerate(draws):
        colour = COLOURS[chain % len(COLOURS)]
        if len(draws) <= len(COLOURS):
            figure.add_legend(f"chain {chain + 1}", color=colour)
        ax.plot(numbers + 1, own[numbers], color=colour, lw=0.4, alpha=0.7, gid="chain")
    if divergent.any():
        look = figure.add_legend("divergence", color=INK, marker="x", linestyle="none")
        ax.plot(np.nonzero(divergent)[1] + 1, draws[divergent], gid="divergence", **look)
    number_ticks(ax.xaxis, whole=True, most=4)
    number_ticks(ax.yaxis, most=4)
    ax.set_xlabel("Draw")


def trace(result: Posterior, view: View) -> FigureSpec:
    def items(own: DataSet) -> list[tuple[str, Any]]:
        assert own.sampled is not None
        found = {m.assigned.target.label: m.draws for m in own.marginals}
        found |= own.varying() if view.parameters else {}
        return [(name, (draws, own.sampled.divergent)) for name, draws in found.items()]

    about = "Chains that have mixed overlap in one level band."
    return _figure(result, view, "Trace", about, items, _draw_trace)


def _draw_prior(figure: FigureSpec, marginal: Marginal, ax: Axes) -> None:
    target, prior, key = marginal.assigned
    first, last = np.quantile(marginal.draws, [0.002, 0.998])
    margin = 0.3 * (last - first)
    edges = np.linspace(max(first - margin, target.low), min(last + margin, target.high), BINS + 1)
    density = np.histogram(marginal.draws, edges)[0] / marginal.draws.size / np.diff(edges)
    figure.add_legend("posterior", color=BLUE, alpha=0.45, linewidth=8)
    ax.stairs(density, edges, fill=True, color=BLUE, alpha=0.45, gid="posterior")
    fine = np.linspace(edges[0], edges[-1], 4 * BINS + 1)
    heights = np.diff(marginal.share_below(fine)) / np.diff(fine)
    look = figure.add_legend("prior", color=VERMILION)
    ax.plot((fine[1:] + fine[:-1]) / 2, heights, gid="prior", **look)
    ax.set(yticks=[], ylim=(0, 1.1 * np.clip(heights.max(), density.max(), 2 * density.max())))
    ax.set_xlabel(f"{shortened(prior)}{'' if key else ', a default'}")
    number_ticks(ax.xaxis, most=4)


def priors(result: Posterior, view: View) -> FigureSpec:
    def items(own: DataSet) -> list[tuple[str, Any]]:
        return [(marginal.assigned.target.label, marginal) for marginal in own.marginals]

    about = "Where the two are alike, the data have added little."
    return _figure(result, view, "Prior and posterior", about, items, _draw_prior)


def _draw_check(figure: FigureSpec, check: Predictive, ax: Axes) -> None:
    ax.plot(check.observed, check.replicated, ".", color=BLUE, ms=3, alpha=0.4, gid="draws")
    middle = float(np.median(check.observed))
    ax.axline((middle, middle), slope=1, **figure.add_legend("equal", **RULE))
    ax.set(xlabel="Discrepancy of the data", ylabel="Of new counts")
    ax.set_title(f"{ax.get_title(loc='left')}\nP = {check.p_value:.2f}".strip())
    number_ticks(ax.xaxis, most=4)
    number_ticks(ax.yaxis, most=4)


def predictive(result: Posterior, view: View) -> FigureSpec:
    def items(own: DataSet) -> list[tuple[str, Any]]:
        return [("", own.sampled.predictive)] if own.sampled else []

    about = "P is the share of draws above the line. Near 0, the data vary more than the model."
    return _figure(result, view, "Posterior predictive check", about, items, _draw_check)
