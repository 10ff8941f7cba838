"""Figures of a fit to draws, and the marks that any summary of many fits carries."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from jaxtag.inference.fit import Fit
from jaxtag.inference.labels import keys_before
from jaxtag.report.figures.drawing.figure import FigureSpec
from jaxtag.report.figures.estimates import estimate_charts, fit_figure
from jaxtag.report.figures.ridgeline import (
    Histogram,
    add_ridgeline,
    stacked,
    values_to_draw,
)
from jaxtag.report.figures.view import View
from jaxtag.report.wording import described, wrapped

BINS = 40


def share_marks(boundary: pd.Series, failed: pd.Series) -> np.ndarray:
    """The mark of a summary of many fits, from the shares of them that are not `ok`."""
    return np.select([failed > 0.05, boundary > 0.05], ["some_failed", "some_boundary"], "")


def _summarised(fit: Fit, keys: Sequence[str]) -> pd.DataFrame:
    frame = fit.estimates
    flagged = {name: frame["flag"] == name for name in ("boundary", "fixed")}
    failed = frame["estimate"].isna() | (frame["flag"] == "not_identified")
    grouped = frame.assign(**flagged, failed=failed).groupby(
        [*keys, "parameter"], sort=False, dropna=False
    )
    found = grouped[["boundary", "fixed", "failed"]].mean()
    for name, share in (("_y", 0.5), ("_low", 0.025), ("_high", 0.975)):
        found[name] = grouped["estimate"].quantile(share, interpolation="nearest")
    flag = np.where(found["fixed"] > 0, "fixed", "")
    marks = np.where(flag == "", share_marks(found["boundary"], found["failed"]), flag)
    return (
        found[["_y", "_low", "_high"]]
        .assign(estimate=found["_y"], flag=flag, _mark=marks)
        .reset_index()
    )


def estimates(fit: Fit, view: View) -> FigureSpec:
    keys = [name for name in keys_before(fit.estimates, "parameter") if name != "replicate"]
    figure = fit_figure(
        fit,
        "Simulated estimates",
        "Points are medians, and bars hold the central 95% of the estimates.",
    )
    estimate_charts(figure, _summarised(fit, keys), keys, fit, view, list(fit._settings.vary))
    return figure


def histograms(fit: Fit, view: View) -> FigureSpec:
    view.refuse_layout("histograms")
    figure, frame = fit_figure(fit, "Simulated estimates"), view.select(fit.estimates)
    outer = [name for name in fit._keys if name != "replicate"]
    inner = [name for name in keys_before(frame, "parameter") if name not in fit._keys]
    sets, frame = stacked(figure, frame, outer, "data sets")
    values = []
    for title, label, rows in values_to_draw(figure, frame, inner, view):
        stack = [_histogram(at, own.to_numpy()) for at, own in rows.groupby("_row")["estimate"]]
        values.append((title, label, stack))
    add_ridgeline(figure, [_row_name(level, rows) for level, rows in sets], values)
    return figure


def _histogram(row: int, estimates: np.ndarray) -> Histogram:
    finite = estimates[np.isfinite(estimates)]
    if not len(finite):
        return Histogram(row, np.zeros(2), np.zeros(1))
    counts, edges = np.histogram(finite, BINS, tuple(np.quantile(finite, [0.002, 0.998])))
    return Histogram(row, edges, counts)


def _row_name(level: dict[str, object], rows: pd.DataFrame) -> str:
    failed = rows["estimate"].isna() | (rows["flag"] == "not_identified")
    chosen = (rows["flag"] == "boundary", failed)
    shares = (rows["replicate"][own].nunique() / rows["replicate"].nunique() for own in chosen)
    return row_name(level, *shares)


def row_name(level: dict[str, object], boundary: float, failed: float) -> str:
    """A histogram's name, with the shares of its fits that are not `ok`."""
    shares = {"on a bound": boundary, "failed or not identified": failed}
    listed = ", ".join(f"{s:.{int(s < 0.1)}%} {what}" for what, s in shares.items() if s)
    lines = [wrapped(described(level), 32), listed and wrapped(f"({listed})", 32)]
    return "\n".join(filter(None, lines))
