"""Fit a batch: run the solver, try failures again, and give each fit a status."""

from collections.abc import Callable
from enum import IntEnum
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from jaxtag.engine import bfgs
from jaxtag.engine.batch import Batch, Floats
from jaxtag.engine.chunks import in_threads, pieces
from jaxtag.engine.climb import climb, kernels_for
from jaxtag.engine.delta import Fitted, with_errors
from jaxtag.engine.diagnosis import diagnose
from jaxtag.engine.doubt import is_doubtful
from jaxtag.engine.kernels import Linearise, Predict
from jaxtag.engine.layout import spans
from jaxtag.engine.slabs import compile_together, run
from jaxtag.engine.starts import MIXES, other_start, rival_starts

# Random starts for a fit that has failed from all the regular ones.
RETRIES = 4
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


def _put(whole: Any, rows: Any, part: Any) -> None:
    for target, source in zip(whole, part, strict=True):
        target[rows] = source


def _newton(batch: Batch, start: Floats) -> Fitted:
    return with_errors(batch, climb(batch, start.T))


def _bfgs(batch: Batch, start: Floats) -> Fitted:
    x, iterations = run(bfgs.Search(batch.layout), batch, start.T)
    # One evaluation and no step: the point is BFGS's own, held to the same checks.
    checked = climb(batch, x.T, tolerance=bfgs.TOLERANCE, max_iterations=1)
    return with_errors(batch, checked._replace(iterations=iterations))


Solver = Callable[[Batch, Floats], Fitted]
SOLVERS: dict[str, Solver] = {"newton": _newton, "bfgs": _bfgs}


def _saturated(batch: Batch, values: Floats) -> NDArray[np.bool_]:
    """Quantities that a formula's coefficients have driven to the end of their range."""
    linked = np.zeros(values.shape[1], dtype=bool)
    where = spans(batch.layout.quantities)
    for wire in batch.layout.wiring:
        linked[where[wire.name]] = wire.linked
    low, high = batch.ranges
    near = (np.abs(values - low) < SATURATED) | (np.abs(high - values) < SATURATED)
    return np.asarray(near & (near & linked).any(axis=1, keepdims=True))


def _judge(batch: Batch, fitted: Fitted) -> Solution:
    """Turn the solver's raw result into statuses and flags."""
    values, se, on_bound = fitted.values, fitted.se, fitted.on_bound
    converged, k = fitted.converged, fitted.estimated.astype(np.int32)
    flat = np.zeros(len(batch), dtype=np.int32)
    unidentified = np.zeros(values.shape, dtype=bool)
    doubtful = np.flatnonzero(converged & ~fitted.regular)
    if doubtful.size:
        found = diagnose(batch.take(doubtful), fitted.x[doubtful])
        _put(
            (converged, flat, unidentified, on_bound, se),
            doubtful,
            (found.is_maximum, found.flat, found.unidentified, found.on_bound, found.se()),
        )
    if any(wire.linked for wire in batch.layout.wiring):
        saturated = _saturated(batch, values) & (se != 0)
        values[saturated], se[saturated] = np.round(values[saturated]), np.nan
        unidentified &= ~saturated
        on_bound = on_bound | saturated.any(axis=1)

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


def _random_starts(batch: Batch, _: Floats) -> list[Floats]:
    return [other_start(batch, MIXES + attempt) for attempt in range(RETRIES)]


def _try_again(
    batch: Batch, best: Solution, chosen: Any, starts: Callable[..., list[Floats]], solver: Solver
) -> None:
    """Refit the chosen from other starts, as one batch, and keep the highest maximum in `best`."""
    rows = np.flatnonzero(chosen)
    if not rows.size:
        return
    few = batch.take(rows)
    points = starts(few, best.x[rows])
    fitted = solver(few.take(np.tile(np.arange(len(rows)), len(points))), np.concatenate(points))
    for turn in np.arange(len(fitted.x)).reshape(len(points), -1):
        # A failure that climbed higher shows that the best so far is only a local maximum.
        gain = np.where(np.isfinite(fitted.loglik[turn]), fitted.loglik[turn], -1e300)
        gain = gain - best.loglik[rows]
        rescued = fitted.converged[turn] & ~best.answered[rows] & (gain > -1e-6)
        won = rescued | (gain > np.where(fitted.converged[turn], 1e-7, 1e-6))
        if won.any():
            winners = Fitted(*(field[turn[won]] for field in fitted))
            _put(best, rows[won], _judge(few.take(won), winners))


def _is_empty(batch: Batch) -> NDArray[np.bool_]:
    informative = batch.counts > 0 if batch.problems[0].needs_counts else batch.counts >= 0
    return np.asarray(~informative.any(axis=1))


def _blank_failures(batch: Batch, solution: Solution) -> None:
    """Leave a fit that has no answer with its fixed values alone."""
    failed = np.flatnonzero(~solution.answered)
    solution.values[failed] = solution.se[failed] = solution.loglik[failed] = np.nan
    solution.flags[failed] = solution.k[failed] = 0
    where = spans(batch.layout.quantities)
    for wire in (wire for wire in batch.layout.wiring if failed.size and not wire.size):
        solution.values[failed, where[wire.name]] = batch.take(failed).field(f".fixed.{wire.name}")
        solution.flags[failed, where[wire.name]] = Flag.fixed


def _allocate(batch: Batch) -> Solution:
    n, quantities = len(batch), len(batch.ranges[0])
    return Solution(
        np.empty((n, batch.layout.size), order="F"),
        np.empty(n),
        np.empty(n, np.int8),
        np.empty(n, np.int32),
        np.empty(n, np.int32),
        np.empty((n, quantities), order="F"),
        np.empty((n, quantities), order="F"),
        np.empty((n, quantities), np.int8, order="F"),
    )


def solve(batch: Batch, *, solver: str = "newton", threads: int | None = None) -> Solution:
    """Fit every data set. No result depends on its neighbours, or on how the batch is cut."""
    layout, method = batch.layout, SOLVERS[solver]
    compile_together([*kernels_for(layout), Linearise(layout), Predict(layout)], threads)
    whole, again = _allocate(batch), np.empty(len(batch), bool)

    @np.errstate(all="ignore")
    def fit(cut: slice) -> None:
        piece = batch.take(cut)
        fitted = method(piece, np.broadcast_to(np.nan, (len(piece), layout.size)))
        doubtful = layout.equations.multimodal and is_doubtful(piece, fitted)
        found, empty = _judge(piece, fitted), _is_empty(piece)
        again[cut] = (doubtful | ~found.answered) & ~empty
        found.status[empty] = Status.no_data
        _put(whole, cut, found)

    @np.errstate(all="ignore")
    def refit(rows: Any) -> None:
        piece, best = batch.take(rows), whole.take(rows)
        _try_again(piece, best, np.ones(len(rows), bool), rival_starts, method)
        _try_again(piece, best, ~best.answered, _random_starts, method)
        _put(whole, rows, best)

    in_threads(fit, pieces(batch, threads), threads)
    # Other starts climb slowly, so they are pooled over the whole batch.
    if (rows := np.flatnonzero(again)).size:
        cuts = pieces(batch, threads, len(rows), copies=MIXES)
        in_threads(refit, [rows[cut] for cut in cuts], threads)
    _blank_failures(batch, whole)
    return whole
