"""From selectivity rows to the arrays of the equations."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from jaxtag.engine.problem import Counts, Derived, Equations, Parameter, Problem
from jaxtag.errors import InputError
from jaxtag.models.selectivity import equations
from jaxtag.models.selectivity.classes import classes_with_returns, experiments_of, mean_lengths
from jaxtag.tables.table import Table

if TYPE_CHECKING:
    from jaxtag.models.selectivity.model import Selectivity

CURVES: dict[str, type[Equations]] = {
    "classes": equations.ClassEquations,
    "flat": equations.FlatEquations,
    "trend": equations.TrendEquations,
    "logistic": equations.LogisticEquations,
    "dome": equations.DomeEquations,
}


class _Scaled(Problem):
    """Refuses a true curve that is not scaled as the estimates are: all would look biased."""

    def fixed_at(self, values: Mapping[str, ArrayLike]) -> Problem:
        largest = np.max(values.get("selectivity", 1.0))
        if largest < 1:
            raise InputError(
                f"The largest true selectivity is {largest:g}, but selectivities are scaled to a "
                f"maximum of 1. Divide them by {largest:g}, and multiply f by it."
            )
        return super().fixed_at(values)


def _shape(curve: str, keys: dict[str, Any], length: NDArray[np.float64]) -> list[Parameter]:
    """The curve's parameters. Bounds stop a shape that the data leave open from running off."""
    middle, span = (length[0] + length[-1]) / 2, (length[-1] - length[0]) or 1.0
    places = (length[0] - 2 * span, length[-1] + 2 * span)
    widths = (span / 200, 20 * span)
    if curve == "trend":
        return [Parameter("slope", scale="plain", start=0.0)]
    if curve in ("logistic", "dome"):
        place, width = ("L50", "selection_range") if curve == "logistic" else ("peak", "spread")
        return [
            Parameter(place, scale="plain", start=middle, bounds=places),
            Parameter(width, start=span / 4, bounds=widths),
        ]
    # A ratio's error is even on the log scale. On the logit scale it explodes near 1.
    fixed = 1.0 if curve == "flat" else None
    return [Parameter("selectivity", start=0.5, keys=keys, bounds=(0, 1), fixed=fixed)]


def _by_class(curve: str, keys: dict[str, Any]) -> list[Derived]:
    """A smooth curve's value in each class. At a dome's peak, logit errors would explode."""
    forms: dict[str, dict[str, Any]] = {
        "trend": {"scale": "logit"},
        "logistic": {"scale": "logit", "bounds": (0, 1)},
        "dome": {"scale": "log", "bounds": (0, 1)},
    }
    return [Derived("selectivity", keys=keys, **forms[curve])] if curve in forms else []


def _filtered(rows: Table, min_classes: int) -> tuple[Table, bool, str]:
    """The rows to fit, whether any of them counts, and a note of what was dropped."""
    experiment = experiments_of(rows)[1]
    passed = classes_with_returns(rows, experiment) >= min_classes
    # A design has no returns yet, and keeps its experiments.
    if passed.all() or not rows["returns"].any():
        return rows, True, ""
    lack = (
        f"returns in fewer than {min_classes} length classes" if min_classes > 1 else "no returns"
    )
    note = f"Dropped {np.sum(~passed)} of {len(passed)} experiments, with {lack}."
    return (rows.take(passed[experiment]), True, note) if passed.any() else (rows, False, note)


def pose(model: Selectivity, rows: Table) -> Problem:
    rows, usable, note = _filtered(rows, model.min_classes)
    rows = rows.take(rows["released"] > 0) if rows["released"].any() else rows
    labels, experiment = experiments_of(rows)
    classes, column = np.unique(rows["length"], return_inverse=True)
    shape, at = (experiment.max() + 1, len(classes)), (experiment, column)
    released, returns, merged = np.zeros((3, *shape))
    for cells, values in ((released, rows["released"]), (returns, rows["returns"]), (merged, 1)):
        np.add.at(cells, at, values)
    returns[(released == 0) | (not usable)] = np.nan
    places = np.full(shape, -1)
    places[at] = np.where(merged[at] == 1, rows.rows, -1)

    keys, length = {"length": classes}, mean_lengths(rows, column)
    f = Parameter("f", scale="logit", start=0.2, keys=labels, report=model.experiment_effects)
    cell_keys = {name: values[:, None] for name, values in labels.items()} | keys
    return _Scaled(
        CURVES[model.curve](),
        parameters=[*_shape(model.curve, keys, length), f],
        counts={"returns": Counts(returns, keys=cell_keys, rows=places, columns="returns")},
        data={"released": released, "length": length, "ends": length[[0, -1]]},
        derived=_by_class(model.curve, keys),
        released=released.sum(),
        note=note,
    )
