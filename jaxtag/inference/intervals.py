"""Wald and profile-likelihood intervals for the quantities of a batch."""

from statistics import NormalDist
from typing import Any

import numpy as np

from jaxtag.engine.batch import Batch, pad
from jaxtag.engine.layout import spans
from jaxtag.engine.problem import RANGES, Derived, Floats, Parameter
from jaxtag.engine.solver import profile
from jaxtag.engine.solver.status import Solution


def critical(level: float) -> float:
    return NormalDist().inv_cdf((1 + level) / 2)


def wald(values: Floats, se: Floats, low: Any, high: Any, level: float) -> tuple[Floats, Floats]:
    """Limits made on the log scale if `low` is finite, and on the logit scale if `high` is too."""
    half = critical(level) * se
    with np.errstate(all="ignore"):
        rest = np.where(np.isfinite(high), 1 - values, 1.0)
        ratio = np.exp(np.minimum(half / (values * rest), 700))
        lower, upper = values / ratio, values * ratio
        lower = np.where(np.isfinite(high), lower / (rest + lower), lower)
        upper = np.where(np.isfinite(high), upper / (rest + upper), upper)
    # A value that its model lets stray from the range gets plain limits.
    linked = np.isfinite(low) & (values > 0) & (rest > 0)
    return np.where(linked, lower, values - half), np.where(linked, upper, values + half)


def reach(quantity: Parameter | Derived) -> tuple[Any, Any]:
    """The least and greatest values that it can take. A formula's are not held to the bounds."""
    is_held = getattr(quantity, "basis", None) is None
    return quantity.bounds if quantity.bounds and is_held else RANGES[quantity.scale]


def within_bounds(batch: Batch, lower: Floats, upper: Floats) -> tuple[Floats, Floats]:
    """The limits, cut in place where a quantity has narrower bounds than its scale."""
    where = spans(batch.layout.quantities)
    for same in zip(*(problem.quantities for problem in batch.problems), strict=True):
        if same[0].bounds is not None:
            own = where[same[0].name]
            sides = [[np.full(q.shape, side, float) for side in reach(q)] for q in same]
            ends = pad(sides, np.nan).reshape(len(same), 2, -1)
            low, high = ends[batch.design_of].transpose(1, 0, 2)
            lower[:, own], upper[:, own] = np.clip([lower[:, own], upper[:, own]], low, high)
    return lower, upper


def profiled(
    batch: Batch, solution: Solution, wanted: Any, scale: Any, level: float, threads: int | None
) -> tuple[Floats, Floats]:
    """Profile limits for the quantities marked in `wanted`, from the deviance over `scale`."""
    rise = np.broadcast_to(critical(level) ** 2 * scale, len(batch))
    return profile.limits(
        batch, solution, np.broadcast_to(wanted, solution.se.shape), rise, threads
    )
