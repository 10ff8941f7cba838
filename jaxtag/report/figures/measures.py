"""Figures of a study: its simulated measures, or their approximations."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from jaxtag.report.figures.estimates import by_parameter
from jaxtag.report.figures.figure import Sheet
from jaxtag.report.figures.pointrange import Dots, add_charts
from jaxtag.report.figures.replicates import row_name
from jaxtag.report.figures.ridgeline import Ridge, add_ridges, stacked, values_to_draw
from jaxtag.report.figures.study_frames import (
    Result,
    inner_keys,
    measure_frame,
    outcome_shares,
    renamed,
    selected,
    settings_of,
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

SHARE = (-0.05, 1.05)
AMOUNTS = ("cost", "tags", "high_reward_tags", "returns", "high_reward_returns")
MONTE_CARLO = "Bands and bars are 95% Monte Carlo intervals."


def study_sheet(result: Result, title: str, about: str = MONTE_CARLO) -> Sheet:
    plans, lines = result._plans, [result._headline]
    if isinstance(result, Simulation):
        lines.append(f"{about} {result._count()}.".strip())
    models = (fitting.analysis.model for plan in plans for fitting in plan.job.models)
    return Sheet(title, lines, list(models))


def _chart(
    result: Result,
    rows: pd.DataFrame,
    keys: Sequence[str],
    view: View,
    label: str,
    name_designs: bool = False,
    **look: Any,
) -> Dots:
    settings, rows = settings_of(result), renamed(result, rows)
    numbers = [name for name in settings if name != "scenario" and is_number(rows[name])]
    # The size of the design is what a planner chooses, so it goes along the axis.
    numbers.sort(key=lambda name: (not name.startswith("design."), -rows[name].nunique()))
    along = [*numbers, *settings]
    if is_few := count(rows, settings) <= MAX_COLOURS:
        along = [name for name in keys if rows[name].nunique() > MAX_SHADES] + along
    if view.x in AMOUNTS and numbers and not (is_few and name_designs):
        # The amount stands for the designs' size, along a curve.
        if numbers[0].startswith("design.") or not is_few:
            settings.remove(numbers[0])
    contrast = ["test", "model", "status", *settings]
    ordered = dict.fromkeys([*(name for name in contrast if name in (*keys, *settings)), *keys])
    roles = assign_roles(rows, list(ordered), view, along=along, contrast=contrast)
    return Dots(rows, roles, label, **{"bands": True, **look})


def _by_parameter(
    result: Result, view: View, sheet: Sheet, measure: str, name: str, **look: Any
) -> Sheet:
    frame, keys = measure_frame(result, measure)
    labels = sheet.labels if measure in ("bias", "empirical_se") else {}
    charts = (
        _chart(result, rows, keys, view, quantity(own, labels, name), **look)
        for own, rows in by_parameter(sheet, selected(result, frame, view), view)
    )
    add_charts(sheet, charts)
    return sheet


def precision(result: Result, view: View) -> Sheet:
    sheet = study_sheet(result, "Precision")
    return _by_parameter(result, view, sheet, "empirical_se", "Standard error of", from_zero=True)


def cost(result: Result, view: View) -> Sheet:
    sheet = study_sheet(result, "Cost against precision")
    return _by_parameter(
        result,
        replace(view, x=view.x or "cost"),
        sheet,
        "cv",
        "CV of",
        from_zero=True,
        name_designs=True,
    )


def bias(result: Simulation, view: View) -> Sheet:
    sheet = study_sheet(result, "Bias")
    return _by_parameter(result, view, sheet, "bias", "Bias of", rule=(0, "no bias"))


def coverage(result: Simulation, view: View) -> Sheet:
    levels = {plan.scenario["level"] for plan in result._plans}
    rule = (min(levels), f"nominal {100 * min(levels):g}%") if len(levels) == 1 else None
    sheet = study_sheet(result, "Coverage of the intervals")
    return _by_parameter(result, view, sheet, "coverage", "Coverage (share) of", rule=rule)


def power(result: Result, view: View) -> Sheet:
    sheet, (frame, keys) = study_sheet(result, "Power"), measure_frame(result, "power")
    label = "Power\n(share of tests that reject)"
    look: dict[str, Any] = {"limits": SHARE, "rule": (0.8, "power of 0.8")}
    frame = selected(result, frame, view)
    if frame["test"].nunique() == 1:
        sheet.title += f" of the test {shortened(frame['test'].iloc[0])}"
    add_charts(sheet, [_chart(result, frame, keys, view, label, **look)])
    return sheet


def outcomes(result: Simulation, view: View) -> Sheet:
    sheet = study_sheet(result, "Outcomes of the fits", "")
    frame = selected(result, outcome_shares(result)[0], view)
    seen = frame[frame.groupby("status")["count"].transform("sum") > 0]
    frame = seen if len(seen) else frame
    keys = [name for name in ("status", "model") if name in frame]
    frame = frame.assign(_mark="")
    chart = _chart(result, frame, keys, view, "Share of fits", limits=SHARE)
    if frame["status"].nunique() == 1:
        chart.label += f" that are {frame['status'].iloc[0]}"
    add_charts(sheet, [chart])
    return sheet


def estimates(result: Simulation, view: View) -> Sheet:
    frame, keys = measure_frame(result, "median")
    found = result.measures["measure"].unique()
    ends = sorted((name for name in found if name[0] == "q"), key=lambda n: float(f".{n[1:]}"))
    about = "Points are medians."
    frame = frame.assign(_truth=values_of(result, frame, keys, "truth"), _low=np.nan, _high=np.nan)
    if len(ends) > 1:
        low, high = (f"{100 * float(f'.{name[1:]}'):g}%" for name in (ends[0], ends[-1]))
        about = f"Medians, with bars from the {low} to the {high} quantile."
        frame["_low"], frame["_high"] = (values_of(result, frame, keys, ends[i]) for i in (0, -1))
    sheet = study_sheet(result, "Simulated estimates against the truth", about)
    charts = (
        _chart(result, rows, keys, view, quantity(name, sheet.labels), bands=False)
        for name, rows in by_parameter(sheet, selected(result, frame, view), view)
    )
    add_charts(sheet, charts)
    return sheet


def histograms(result: Simulation, view: View) -> Sheet:
    view.refuse_layout("histograms")
    sheet, frame = study_sheet(result, "Simulated estimates", ""), result.histograms
    inner = inner_keys(result, result.measures, "measure")
    truths, _ = measure_frame(result, "truth")
    truths = selected(result, truths, view)
    models = ["model"] * ("model" in inner)
    sets, truths = stacked(sheet, truths, ["scenario", *models], "scenarios")
    inner = [name for name in inner if name in frame]
    values, within = [], [name for name in inner if name != "model"]
    for title, label, rows in values_to_draw(sheet, truths, within, view):
        on = ["scenario", "parameter", *inner]
        bins = rows[[*on, "_row"]].merge(frame[[*on, "lower", "upper", "count"]])
        ridges = []
        for row, truth in zip(rows["_row"], rows["value"], strict=True):
            own = bins[bins["_row"] == row]
            edges = np.append(own["lower"].to_numpy()[:1], own["upper"])
            ridges.append(Ridge(row, edges, own["count"].to_numpy(), truth))
        values.append((title, label, ridges))
    shown = varying(renamed(result, truths), [*settings_of(result), *models])
    names = []
    for _, rows in sets:
        first = renamed(result, rows).iloc[0]
        level = {shortened(name.removeprefix("design.")): first[name] for name in shown}
        names.append(row_name(level, first["_boundary"], first["_failed"]))
    add_ridges(sheet, names, values)
    return sheet
