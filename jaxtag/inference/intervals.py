"""Wald and profile-likelihood intervals for the quantities of a batch."""

from statistics import NormalDist
from typing import Any

import numpy as np

from jaxtag.engine import profile
from jaxtag.engine.batch import Batch, Floats
from jaxtag.engine.solve import Solution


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


def profiled(
    batch: Batch, solution: Solution, wanted: Any, scale: Any, level: float, threads: int | None
) -> tuple[Floats, Floats]:
    """Profile limits for the quantities marked in `wanted`, from the deviance over `scale`."""
    rise = np.broadcast_to(critical(level) ** 2 * scale, len(batch))
    return profile.limits(
        batch, solution, np.broadcast_to(wanted, solution.se.shape), rise, threads
    )
