"""From the solver's raw result to a status for each fit, and a flag for each value."""

from enum import IntEnum
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from jaxtag.engine.batch import Batch
from jaxtag.engine.layout import spans
from jaxtag.engine.problem import Floats
from jaxtag.engine.solver.delta import Fitted
from jaxtag.engine.solver.identifiability import diagnose

# On a link scale a bound is never reached. A level this close to it is reported on it.
SATURATED = 1e-9


class Status(IntEnum):
    ok = 0
    boundary = 1
    not_identified = 2
    not_converged = 3
    no_data = 4


class Flag(IntEnum):
    none = 0
    fixed = 1
    boundary = 2
    not_identified = 3


class Solution(NamedTuple):
    """The fits of a batch, a row for each. `values` is NaN wherever there is no answer."""

    x: Floats
    loglik: Floats  # without factorials
    status: NDArray[np.int8]
    k: NDArray[np.int32]
    iterations: NDArray[np.int32]
    values: Floats
    se: Floats
    flags: NDArray[np.int8]

    def take(self, rows: Any) -> "Solution":
        return Solution(*(field[rows] for field in self))

    @property
    def answered(self) -> NDArray[np.bool_]:
        return np.asarray(self.status < Status.not_converged)


def put_rows(whole: Any, rows: Any, part: Any) -> None:
    for target, source in zip(whole, part, strict=True):
        target[rows] = source


def _saturated(batch: Batch, values: Floats) -> NDArray[np.bool_]:
    """Quantities that a formula's coefficients have driven to the end of their range."""
    linked = np.zeros(values.shape[1], dtype=bool)
    where = spans(batch.layout.quantities)
    for wire in batch.layout.wiring:
        linked[where[wire.name]] = wire.linked
    low, high = batch.ranges
    near = (np.abs(values - low) < SATURATED) | (np.abs(high - values) < SATURATED)
    return np.asarray(near & (near & linked).any(axis=1, keepdims=True))


def judge(batch: Batch, fitted: Fitted) -> Solution:
    """Turn the solver's raw result into statuses and flags."""
    values, se, on_bound = fitted.values, fitted.se, fitted.on_bound
    converged, k = fitted.converged, fitted.estimated.astype(np.int32)
    flat = np.zeros(len(batch), dtype=np.int32)
    unidentified = np.zeros(values.shape, dtype=bool)
    doubtful = np.flatnonzero(converged & ~fitted.regular)
    if doubtful.size:
        found = diagnose(batch.take(doubtful), fitted.x[doubtful])
        put_rows(
            (converged, flat, unidentified, on_bound, se),
            doubtful,
            (found.is_maximum, found.flat, found.unidentified, found.on_bound, found.se()),
        )
    if any(wire.linked for wire in batch.layout.wiring):
        saturated = _saturated(batch, values) & (se != 0)
        values[saturated], se[saturated] = np.round(values[saturated]), np.nan
        unidentified &= ~saturated
        on_bound = on_bound | saturated.any(axis=1)

    for bound in batch.derived_bounds[:, None] if np.isfinite(batch.derived_bounds).any() else ():
        # A curve that touches its bound has no slope there, and yet is not fixed.
        se[(se == 0) & (np.abs(values - bound) < SATURATED)] = np.nan
    flags = (se == 0).astype(np.int8)
    unusual = ~np.isfinite(se + values)
    flags[unusual] = Flag.boundary
    se[unusual | (se == 0)] = np.nan
    status = on_bound.astype(np.int8)
    if doubtful.size:
        confounded = unidentified.any(axis=1)
        flags[unidentified], values[unidentified] = Flag.not_identified, np.nan
        se[unidentified] = np.nan
        status[confounded] = Status.not_identified
        k -= flat * confounded
    status[~converged] = Status.not_converged
    iterations = fitted.iterations.astype(np.int32)
    return Solution(fitted.x, fitted.loglik, status, k, iterations, values, se, flags)


def blank_failures(batch: Batch, solution: Solution) -> None:
    """Leave a fit that has no answer with its fixed values alone."""
    failed = np.flatnonzero(~solution.answered)
    solution.values[failed] = solution.se[failed] = solution.loglik[failed] = np.nan
    solution.flags[failed] = solution.k[failed] = 0
    where = spans(batch.layout.quantities)
    for wire in (wire for wire in batch.layout.wiring if failed.size and not wire.size):
        solution.values[failed, where[wire.name]] = batch.take(failed).field(f".fixed.{wire.name}")
        solution.flags[failed, where[wire.name]] = Flag.fixed
