"""Figures of how well a fit meets its counts."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from jaxtag.inference.fit import Fit
from jaxtag.inference.labels import keys_before
from jaxtag.inference.summary.values import with_releases
from jaxtag.models.single_release.model import SingleRelease
from jaxtag.report.figures.drawing.figure import (
    LETTERS,
    Block,
    FigureSpec,
    Panel,
    columns_for,
    number_ticks,
)
from jaxtag.report.figures.drawing.pairs import pairs_panel
from jaxtag.report.figures.drawing.pointrange import PointRange, add_charts
from jaxtag.report.figures.drawing.scales import limits_of, x_axis
from jaxtag.report.figures.drawing.style import BLUE, GREY, INK, VERMILION
from jaxtag.report.figures.estimates import fit_figure
from jaxtag.report.figures.view import (
    MAX_COLOURS,
    MAX_PANELS,
    View,
    assign_roles,
    count,
    groups,
    varying,
)
from jaxtag.report.wording import axis, described

LABEL = "Deviance residual"


def _cells(fit: Fit, view: View) -> tuple[pd.DataFrame, list[str]]:
    frame = view.select(with_releases(fit.cells, fit._table))
    frame = frame.assign(_y=frame["deviance_residual"], _mark="")
    return frame, keys_before(fit.cells, "observed")


def _bubbles(
    figure: FigureSpec, frame: pd.DataFrame, rows: pd.DataFrame, columns: int, ax: Axes
) -> None:
    """Circles whose areas go with the residuals, on one scale for all the panels of `frame`."""
    cells = max(np.ptp(frame[name].to_numpy()) + 1 for name in ("year", "cohort"))
    largest = max(3.0, np.nan_to_num(frame["_y"].abs().replace(np.inf, np.nan).max()))
    letters = figure.letters(LETTERS // columns)
    area = min(24.0, 250 * (letters / LETTERS) ** 0.7 / cells) ** 2 / largest
    for meaning, own, look in (
        ("more returns than expected", rows["_y"] >= 0, {"color": BLUE}),
        ("fewer", rows["_y"] < 0, {"color": VERMILION, "markerfacecolor": "none"}),
    ):
        figure.add_legend(meaning, marker="o", linestyle="none", **look)
        fill: Any = look.get("markerfacecolor", look["color"])
        sizes = area * rows["_y"][own].abs().clip(0.02, largest)
        ax.scatter(
            rows["year"][own], rows["cohort"][own], sizes, facecolors=fill, edgecolors=look["color"]
        )
    size = np.sqrt(area)
    figure.add_legend("a residual of 1", marker="o", linestyle="none", markersize=size, color=GREY)
    failed = rows[rows["_y"].isna()]
    figure.points(ax, failed["year"], failed["cohort"], ["failed"] * len(failed), INK)
    x_axis(frame, ["year"]).apply(ax, letters)
    number_ticks(ax.yaxis, whole=True, most=10 // columns + 2)
    limits = frame["cohort"].max() + 0.7, frame["cohort"].min() - 0.7
    ax.set(ylim=limits, xlabel="year of return", ylabel=axis("cohort", True))


def _grid_keys(frame: pd.DataFrame, keys: Sequence[str]) -> list[str] | None:
    """The keys of the panels, if the cells are few enough tables of cohort by year."""
    grid = ["cohort", "year"]
    if not set(grid) <= set(keys) or frame[grid].isna().any(axis=None):
        return None
    if any(frame[name].dtype.kind != "i" or frame[name].nunique() < 2 for name in grid):
        return None
    others = [name for name in varying(frame, keys) if name not in grid]
    return others if count(frame, others) <= MAX_PANELS else None


def _chart(
    fit: Fit, frame: pd.DataFrame, keys: Sequence[str], view: View, title: str
) -> PointRange:
    # Cadigan and Brattey's Figures 10 to 12, and Myers and Hoenig's Figure 4.
    places = varying(frame, [name for name in ("release_region", "gear") if name in keys])
    if places and {"year", "length"} & set(keys) and not view.panels and view.x != places[0]:
        view = View(x=view.x, panels=places[0])
    along = ["year"] if "window" in keys else []
    contrast = [*fit._settings.vary, "tag", "period"]
    roles = assign_roles(frame, keys, view, along=along, contrast=contrast)
    finite = frame["_y"][np.isfinite(frame["_y"])]
    limits = limits_of([], include=[finite.min(), finite.max(), -2.5, 2.5])
    chart = PointRange(frame, roles, LABEL, lines=False, rule=(0, ""), limits=limits, title=title)
    if isinstance(fit.model, SingleRelease) and roles.x == ["year"]:
        chart.x_label = "years since release"
    return chart


def residuals(fit: Fit, view: View) -> FigureSpec:
    cells, all_keys = _cells(fit, view)
    figure = fit_figure(
        fit,
        "Deviance residuals",
        "If the model holds, the residuals show no pattern, and about 95% lie within ±2.",
    )
    charts = []
    # Each block of a joint likelihood has keys of its own.
    for block, frame in groups(cells, ["counts"] if "counts" in all_keys else []):
        keys = [name for name in all_keys if name != "counts" and frame[name].notna().any()]
        if view.x or view.panels or (others := _grid_keys(frame, keys)) is None:
            charts.append(_chart(fit, frame, keys, view, described(block)))
            continue
        frame = frame.astype({"cohort": int, "year": int})
        facets = groups(frame, others)
        columns = columns_for(len(facets), 3)
        panels = [
            Panel(
                partial(_bubbles, figure, frame, rows, columns), described(block | own), 3 / columns
            )
            for own, rows in facets
        ]
        figure.blocks.append(Block(panels, columns, 4.2 / columns**0.6, shared=True))
    add_charts(figure, charts)
    return figure


def expected(fit: Fit, view: View) -> FigureSpec:
    view.refuse_layout("expected")
    frame, _ = _cells(fit, view)
    figure = fit_figure(
        fit,
        "Observed against expected counts",
        "If the model holds, the points lie near the dashed line. The scales are square roots.",
    )
    varied = list(fit._settings.vary)
    colour = varied if count(frame, varied) <= MAX_COLOURS else []
    frame = frame.assign(_x=frame["expected"], _y=frame["observed"])
    labels = "expected count", "observed count"
    figure.add_singles([pairs_panel(figure, frame, colour, labels, counts=True)], 4.2)
    return figure
