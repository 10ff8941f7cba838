"""Figures of a study: its simulated measures, or their approximations."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from jaxtag.report.figures.drawing.figure import FigureSpec
from jaxtag.report.figures.drawing.pointrange import PointRange, add_charts
from jaxtag.report.figures.estimates import by_parameter
from jaxtag.report.figures.replicates import row_name
from jaxtag.report.figures.ridgeline import (
    Histogram,
    add_ridgeline,
    stacked,
    values_to_draw,
)
from jaxtag.report.figures.study_frames import (
    Result,
    inner_keys,
    measure_frame,
    outcome_shares,
    selected,
    values_of,
)
from jaxtag.report.figures.view import (
    MAX_COLOURS,
    MAX_SHADES,
    View,
    assign_roles,
    count,
    is_number,
    varying,
)
from jaxtag.report.wording import quantity, shortened
from jaxtag.studies.result import Simulation
from jaxtag.studies.summary.scenarios import renamed, settings_of

SHARE = (-0.05, 1.05)
AMOUNTS = ("cost", "tags", "high_reward_tags", "returns", "high_reward_returns")
MONTE_CARLO = "Bands and bars are 95% Monte Carlo intervals."


def study_figure(
    result: Result, title: str, about: str = "", spread: str = MONTE_CARLO
) -> FigureSpec:
    """`about` says what is shown, and `spread` what a simulation's bands are."""
    plans, lines = result._plans, [f"{result._headline}.", about]
    if isinstance(result, Simulation):
        is_plain = not result.outcomes["count"][result.outcomes["status"] != "ok"].any()
        statuses = "" if is_plain else f"The result has {result._count()}."
        lines[1] = " ".join(filter(None, [about, spread, statuses]))
    models = (fitting.analysis.model for plan in plans for fitting in plan.job.models)
    return FigureSpec(title, lines, list(models))


def _chart(
    result: Result,
    rows: pd.DataFrame,
    keys: Sequence[str],
    view: View,
    label: str,
    name_designs: bool = False,
    **look: Any,
) -> PointRange:
    settings, rows = settings_of(result), renamed(result, rows)
    numbers = [name for name in settings if name != "scenario" and is_number(rows[name])]
    # The size of the design is what a planner chooses, so it goes along the axis.
    numbers.sort(key=lambda name: (not name.startswith("design."), -rows[name].nunique()))
    along = [*numbers, *settings]
    if is_few := count(rows, settings) <= MAX_COLOURS:
        along = [name for name in keys if rows[name].nunique() > MAX_SHADES] + along
    if view.x in AMOUNTS and numbers and not (is_few and name_designs):
        # The amount on the axis, such as cost, takes the place of the setting that varies it, so
        # that those scenarios form one curve.
        if numbers[0].startswith("design.") or not is_few:
            settings.remove(numbers[0])
    contrast = ["test", "model", "status", *settings]
    ordered = dict.fromkeys([*(name for name in contrast if name in (*keys, *settings)), *keys])
    roles = assign_roles(rows, list(ordered), view, along=along, contrast=contrast)
    return PointRange(rows, roles, label, **{"bands": True, **look})


def _by_parameter(
    result: Result, view: View, figure: FigureSpec, measure: str, name: str, **look: Any
) -> FigureSpec:
    frame, keys = measure_frame(result, measure)
    labels = figure.labels if measure in ("bias", "empirical_se") else {}
    charts = (
        _chart(result, rows, keys, view, quantity(own, labels, name), **look)
        for own, rows in by_parameter(figure, selected(result, frame, view), view)
    )
    add_charts(figure, charts)
    return figure


def precision(result: Result, view: View) -> FigureSpec:
    figure = study_figure(result, "Precision", "A lower standard error is a more precise estimate.")
    return _by_parameter(result, view, figure, "empirical_se", "Standard error of", from_zero=True)


def cost(result: Result, view: View) -> FigureSpec:
    figure = study_figure(
        result, "Cost against precision", "The CV is the standard error over the value."
    )
    view = replace(view, x=view.x or "cost")
    return _by_parameter(result, view, figure, "cv", "CV of", from_zero=True, name_designs=True)


def bias(result: Simulation, view: View) -> FigureSpec:
    figure = study_figure(result, "Bias", "Bias is the mean estimate less the truth.")
    return _by_parameter(result, view, figure, "bias", "Bias of", rule=(0, "no bias"))


def coverage(result: Simulation, view: View) -> FigureSpec:
    levels = {plan.scenario["level"] for plan in result._plans}
    rule = (min(levels), f"nominal {100 * min(levels):g}%") if len(levels) == 1 else None
    figure = study_figure(
        result,
        "Coverage of the intervals",
        "Coverage is the share of intervals that hold the truth.",
    )
    return _by_parameter(result, view, figure, "coverage", "Coverage (share) of", rule=rule)


def power(result: Result, view: View) -> FigureSpec:
    figure = study_figure(result, "Power", "Power is the chance that a test rejects its null.")
    frame, keys = measure_frame(result, "power")
    label = "Power\n(share of tests that reject)"
    look: dict[str, Any] = {"limits": SHARE, "rule": (0.8, "power of 0.8")}
    frame = selected(result, frame, view)
    if frame["test"].nunique() == 1:
        figure.title += f" of the test {shortened(frame['test'].iloc[0])}"
    add_charts(figure, [_chart(result, frame, keys, view, label, **look)])
    return figure


def outcomes(result: Simulation, view: View) -> FigureSpec:
    figure = study_figure(
        result, "Outcomes of the fits", "Points are the shares of fits with each status.", ""
    )
    frame = selected(result, outcome_shares(result)[0], view)
    seen = frame[frame.groupby("status")["count"].transform("sum") > 0]
    frame = seen if len(seen) else frame
    keys = [name for name in ("status", "model") if name in frame]
    frame = frame.assign(_mark="")
    chart = _chart(result, frame, keys, view, "Share of fits", limits=SHARE)
    if frame["status"].nunique() == 1:
        chart.label += f" that are {frame['status'].iloc[0]}"
    add_charts(figure, [chart])
    return figure


def estimates(result: Simulation, view: View) -> FigureSpec:
    frame, keys = measure_frame(result, "median")
    found = result.measures["measure"].unique()
    ends = sorted((name for name in found if name[0] == "q"), key=lambda n: float(f".{n[1:]}"))
    about = "Points are medians."
    frame = frame.assign(_truth=values_of(result, frame, keys, "truth"), _low=np.nan, _high=np.nan)
    if len(ends) > 1:
        low, high = (f"{100 * float(f'.{name[1:]}'):g}%" for name in (ends[0], ends[-1]))
        about = f"Points are medians, with bars from the {low} to the {high} quantile."
        frame["_low"], frame["_high"] = (values_of(result, frame, keys, ends[i]) for i in (0, -1))
    figure = study_figure(result, "Simulated estimates against the truth", about, "")
    charts = (
        _chart(
            result,
            rows,
            keys,
            view,
            quantity(name, figure.labels),
            bands=False,
            from_zero=name in figure.labels,
        )
        for name, rows in by_parameter(figure, selected(result, frame, view), view)
    )
    add_charts(figure, charts)
    return figure


def histograms(result: Simulation, view: View) -> FigureSpec:
    view.refuse_layout("histograms")
    about = "Each row holds one scenario's estimates, and the line marks the truth."
    figure, frame = study_figure(result, "Simulated estimates", about, ""), result.histograms
    inner = inner_keys(result, result.measures, "measure")
    truths, _ = measure_frame(result, "truth")
    truths = selected(result, truths, view)
    models = ["model"] if "model" in inner else []
    sets, truths = stacked(figure, truths, ["scenario", *models], "scenarios")
    inner = [name for name in inner if name in frame]
    values, within = [], [name for name in inner if name != "model"]
    for title, label, rows in values_to_draw(figure, truths, within, view):
        on = ["scenario", "parameter", *inner]
        bins = rows[[*on, "_row"]].merge(frame[[*on, "lower", "upper", "count"]])
        stack = []
        for row, truth in zip(rows["_row"], rows["value"], strict=True):
            own = bins[bins["_row"] == row]
            edges = np.append(own["lower"].to_numpy()[:1], own["upper"])
            stack.append(Histogram(row, edges, own["count"].to_numpy(), truth))
        values.append((title, label, stack))
    shown = varying(renamed(result, truths), [*settings_of(result), *models])
    names = []
    for _, rows in sets:
        first = renamed(result, rows).iloc[0]
        level = {shortened(name.removeprefix("design.")): first[name] for name in shown}
        names.append(row_name(level, first["_boundary"], first["_failed"]))
    add_ridgeline(figure, names, values)
    return figure
