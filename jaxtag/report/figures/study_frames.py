"""A study's frames in the form that its charts draw."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import pandas as pd

from jaxtag.engine.problem import Floats
from jaxtag.inference.labels import keys_before
from jaxtag.report.figures.replicates import share_marks
from jaxtag.report.figures.view import View
from jaxtag.studies.design import Design
from jaxtag.studies.execute.measures import Z
from jaxtag.studies.result import Simulation
from jaxtag.studies.summary.scenarios import renamed

Result = Simulation | Design
RANGES = {"power": (0, 1), "coverage": (0, 1), "empirical_se": (0, None), "cv": (0, None)}


def selected(result: Result, frame: pd.DataFrame, view: View) -> pd.DataFrame:
    """The rows asked for, with each scenario's tags and cost. It may go by its plain name."""
    scenarios = result.scenarios
    amounts = [name for name in scenarios if name not in frame]
    frame = frame.merge(scenarios[["scenario", *amounts]], how="left")
    if "scenario" not in view.where:
        return view.select(frame)
    plain, given = renamed(result, scenarios)["scenario"], view.where["scenario"]
    labels: list[Any] = []
    for name in given if pd.api.types.is_list_like(given) else [given]:
        labels += scenarios["scenario"][plain.astype(str) == str(name)].tolist() or [name]
    return replace(view, where={**view.where, "scenario": labels}).select(frame)


def inner_keys(result: Result, frame: pd.DataFrame, first_value: str) -> list[str]:
    outer = {"parameter", *result._plans[0].keys}
    return [name for name in keys_before(frame, first_value) if name not in outer]


def outcome_shares(simulation: Simulation) -> tuple[pd.DataFrame, list[str]]:
    """The outcomes with each status's share as `_y`, and the keys within which they add to 1."""
    frame = simulation.outcomes
    keys = [name for name in ("scenario", "model") if name in frame]
    total = frame.groupby(keys, dropna=False)["count"].transform("sum")
    return frame.assign(_y=frame["count"] / total), keys


def _shares(simulation: Simulation) -> pd.DataFrame:
    """By scenario and model, the shares of fits that are on a bound and that failed."""
    frame, keys = outcome_shares(simulation)
    shares = {
        "_boundary": frame["_y"] * (frame["status"] == "boundary"),
        "_failed": frame["_y"] * ~frame["status"].isin(["ok", "boundary"]),
    }
    by_fit = frame.assign(**shares).groupby(keys, sort=False, dropna=False)
    return by_fit[list(shares)].sum().reset_index()


def measure_frame(result: Result, measure: str) -> tuple[pd.DataFrame, list[str]]:
    """One measure with the columns that charts draw, and its keys within a scenario."""
    if isinstance(result, Design):
        frame, column = result.approximation, "se" if measure == "empirical_se" else measure
        keys = inner_keys(result, frame, "truth")
        is_test = frame["test"].notna() if "test" in frame else pd.Series(False, frame.index)
        frame = frame[is_test == (measure == "power")]
        marks = frame["flag"].astype(object)
        frame = frame.assign(_y=frame[column], _mark=marks)
        return frame.drop(columns="flag"), keys
    keys = inner_keys(result, result.measures, "measure")
    frame = result.measures[result.measures["measure"] == measure].merge(_shares(result))
    value, error = frame["value"], Z * frame["mcse"]
    marks = share_marks(frame["_boundary"], frame["_failed"])
    low, high = (end.clip(*RANGES.get(measure, ())) for end in (value - error, value + error))
    return frame.assign(_y=value, _low=low, _high=high, _mark=marks), keys


def values_of(result: Simulation, frame: pd.DataFrame, keys: Sequence[str], name: str) -> Floats:
    own = result.measures[result.measures["measure"] == name]
    on = ["scenario", "parameter", *keys]
    return frame[on].merge(own[[*on, "value"]], how="left")["value"].to_numpy()
