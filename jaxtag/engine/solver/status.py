"""From the solver's raw result to a status for each fit, and a flag for each value."""

from collections.abc import Sequence
from enum import IntEnum
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from jaxtag.engine.batch import Batch
from jaxtag.engine.layout import spans
from jaxtag.engine.problem import Floats, Mask, Rows
from jaxtag.engine.solver.delta import values_and_errors
from jaxtag.engine.solver.identifiability import identifiability
from jaxtag.engine.solver.maximise import Maximum

# On a link scale a bound is never reached. A level this close to it is reported on it.
SATURATED = 1e-9
# The linear predictor of such a level has a standard error above this, even with a million tags.
DIVERGED = 30.0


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
    bounded: NDArray[np.int32]  # how many of those k parameters are on a bound
    iterations: NDArray[np.int32]
    restarted: Mask  # whether the likelihood may have several maxima, by the multistart criterion
    values: Floats
    se: Floats
    flags: NDArray[np.int8]
    u: Floats  # the conditional mode of any random effects

    def take(self, rows: Rows) -> "Solution":
        return Solution._make(field[rows] for field in self)

    @property
    def points(self) -> Floats:
        return np.concatenate([self.x, self.u], axis=1) if self.u.size else self.x

    @property
    def answered(self) -> Mask:
        return np.asarray(self.status < Status.not_converged)


def put_rows(whole: Sequence[NDArray[Any]], rows: Rows, part: Sequence[NDArray[Any]]) -> None:
    for target, source in zip(whole, part, strict=True):
        target[rows] = source


def _saturated(batch: Batch, values: Floats) -> Mask:
    """Quantities that a formula's coefficients have driven to the end of their range."""
    linked = np.zeros(values.shape[1], dtype=bool)
    where = spans(batch.layout.quantities)
    for entry in batch.layout.maps:
        linked[where[entry.name]] = entry.linked
    low, high = batch.ranges
    near = (np.abs(values - low) < SATURATED) | (np.abs(high - values) < SATURATED)
    return np.asarray(near & (near & linked).any(axis=1, keepdims=True))


def _diverged(batch: Batch, se: Floats) -> Mask:
    """Coefficients with an error so large that only a level at its end can explain it."""
    limit, where = np.full(se.shape, np.inf), spans(batch.layout.quantities)
    for own in (own for own in batch.problems[0].derived if own.coefficients_of):
        terms = limit[:, where[own.name]]
        projection = batch.field(f".projection.{own.coefficients_of}").reshape(*terms.shape, -1)
        terms[:] = DIVERGED * np.linalg.norm(projection, axis=2)
    return se > limit


def classify(batch: Batch, maximum: Maximum) -> Solution:
    """Turn the solver's raw result into statuses and flags."""
    (values, se), bounded = values_and_errors(batch, maximum), maximum.on_bound.sum(0, np.int32)
    x, converged = maximum.x.T, maximum.converged.copy()
    k = (maximum.lower < maximum.upper).sum(axis=0, dtype=np.int32)
    flat = np.zeros(len(batch), dtype=np.int32)
    unidentified = np.zeros(values.shape, dtype=bool)
    irregular = np.flatnonzero(converged & ~maximum.regular)
    if irregular.size:
        found = identifiability(batch.take(irregular), x[irregular])
        put_rows(
            (converged, flat, unidentified, bounded, se),
            irregular,
            (found.is_maximum, found.flat, found.unidentified, found.bounded, found.se()),
        )
    if batch.layout.effects:
        converged &= ~np.isnan(values).all(axis=1)
    if any(entry.linked for entry in batch.layout.maps):
        saturated = _saturated(batch, values) & (se != 0)
        values[saturated], se[saturated] = np.round(values[saturated]), np.nan
        diverged = _diverged(batch, se) & saturated.any(axis=1, keepdims=True)
        values[diverged] = np.copysign(np.inf, values[diverged])
        unidentified &= ~saturated
        # Each direction in which the coefficients ran off is a parameter on a bound.
        bounded += np.where(saturated.any(axis=1), np.maximum(flat, 1), 0)

    if np.isfinite(batch.derived_bounds).any():
        # A curve that touches its bound has no slope there, and yet is not fixed.
        for bound in batch.derived_bounds:
            se[(se == 0) & (np.abs(values - bound) < SATURATED)] = np.nan
    flags = (se == 0).astype(np.int8)
    unusual = ~np.isfinite(se + values)
    flags[unusual] = Flag.boundary
    se[unusual | (se == 0)] = np.nan
    status = (bounded > 0).astype(np.int8)
    if irregular.size:
        confounded = np.asarray((unidentified & ~batch.is_coefficient).any(axis=1))
        flags[unidentified], values[unidentified] = Flag.not_identified, np.nan
        se[unidentified] = np.nan
        # Coefficients that ran off toward infinity, in a fit whose levels are all determined.
        flags[unidentified & ~confounded[:, None]] = Flag.boundary
        status[confounded] = Status.not_identified
        k -= flat * confounded
    status[~converged] = Status.not_converged
    iterations = maximum.iterations.astype(np.int32)
    restarted = np.zeros(len(batch), dtype=bool)
    by_fit = maximum.value, status, k, bounded, iterations, restarted
    return Solution(x, *by_fit, values, se, flags, maximum.u.T)


def blank_failures(batch: Batch, solution: Solution) -> None:
    """Leave a fit that has no answer with its fixed values alone."""
    failed = np.flatnonzero(~solution.answered)
    solution.values[failed] = solution.se[failed] = solution.loglik[failed] = np.nan
    solution.flags[failed] = solution.k[failed] = 0
    where = spans(batch.layout.quantities)
    for entry in (entry for entry in batch.layout.maps if failed.size and not entry.size):
        solution.values[failed, where[entry.name]] = batch.take(failed).field(
            f".fixed.{entry.name}"
        )
        solution.flags[failed, where[entry.name]] = Flag.fixed
