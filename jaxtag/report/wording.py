"""The words on figures: the labels of axes, and users' labels cut to fit."""

import textwrap
from collections.abc import Mapping
from typing import Any

import pandas as pd

from jaxtag.studies.search.phrases import WHOSE
from jaxtag.tables.display import CONTROL

#: What the built-in models' key columns mean, when they run along an axis.
AXES = {
    "date": "date of release",
    "window": "window (years of data)",
    "length": "length at release (the table's units)",
    "time": "time at liberty (years)",
    "cohort": "cohort (year of release)",
    "cost": "cost (units of the prices)",
    "design.released": "tags in each release",
    "design.high_reward": "high-reward tags in each release",
    "design.high_reward_fraction": "high-reward tags for each standard one",
}


def quantity(name: str, labels: Mapping[str, tuple[str, str]], measure: str = "") -> str:
    """An axis label for a parameter, or for a `measure` of it that has the same unit.

    `labels` are a model's `parameter_labels`.
    """
    meaning, unit = labels.get(name, ("", ""))
    named = f"{shortened(name)} ({unit})" if unit else shortened(name)
    lines = list(filter(None, [measure or meaning, named]))
    return (" " if measure and len(measure + named) < 22 else "\n").join(lines)


def axis(name: str, built_in: bool) -> str:
    if built_in and name in AXES:
        return AXES[name]
    section, _, own = name.partition(".")
    which = WHOSE.get(section)
    return shortened(f"{which} {own}" if which and own else name, 48)


def shortened(value: Any, most: int = 28) -> str:
    """A value as one line. Long labels often differ only at an end, so the middle goes."""
    text = CONTROL.sub(" ", f"{value:.10g}" if isinstance(value, float) else str(value))
    return text if len(text) <= most else f"{text[: most // 2]}…{text[1 - most // 2 :]}"


def described(keys: Mapping[str, Any], most: int = 40) -> str:
    """For instance "gear: trap, M = 0.2". The names of models and scenarios stand alone."""
    parts = []
    for name, value in keys.items():
        if pd.isna(value):
            continue
        if isinstance(value, str) and name in ("scenario", "status"):
            parts.append(shortened(value, 2 * most))
        else:
            sign = ": " if isinstance(value, str) else " = "
            parts.append(shortened(name, most) + sign + shortened(value, 2 * most))
    return ", ".join(parts)


def wrapped(text: str, width: int, lines: int = 3) -> str:
    return textwrap.fill(CONTROL.sub(" ", text), width, max_lines=lines, placeholder=" …")
