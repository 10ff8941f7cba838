"""Timing and checking, inside a measuring process."""

from collections.abc import Callable
from time import perf_counter
from typing import TypeVar

import numpy as np

from benchmarks.reference.optimise import Floats

Result = TypeVar("Result")
REPEATS = 3


def timed(work: Callable[[], Result]) -> tuple[float, Result]:
    began = perf_counter()
    result = work()
    return perf_counter() - began, result


def median_time(work: Callable[[], object], repeats: int = REPEATS) -> float:
    return float(np.median([timed(work)[0] for _ in range(repeats)]))


def compile_time(small_work: Callable[[], object]) -> float:
    """How much longer the first call takes than the second."""
    return timed(small_work)[0] - timed(small_work)[0]


def check_agreement(name: str, ours: Floats, theirs: Floats) -> None:
    """Stop unless two programs agree. A row is a log-likelihood, estimates and standard errors.

    A peer may stop short on a few hard data sets, but it must never find a higher maximum.
    """
    gap, size = ours[:, 0] - theirs[:, 0], ours.shape[1] // 2
    close = gap < 1e-3
    if size:
        (x, se), (their_x, their_se) = (np.split(fits[:, 1:], 2, axis=1) for fits in (ours, theirs))
        same = (np.abs(x - their_x) < 0.05 * se) & (np.abs(their_se / se - 1) < 0.02)
        close &= same.all(axis=1) | np.isnan(se).any(axis=1)
    if (gap < -1e-6).any() or np.isnan(ours[:, 0]).any() or close.mean() < 0.95:
        raise SystemExit(
            f"{name} disagrees with jaxtag: {close.mean():.1%} of fits are close, and its "
            f"log-likelihood is at most {-np.nanmin(gap):.2g} higher."
        )
