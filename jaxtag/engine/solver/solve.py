"""Fit a batch: run the solver, and try doubtful fits and failures again."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from jaxtag.engine.backend.kernels import Linearise, Predict
from jaxtag.engine.backend.tiles import compile_together, run
from jaxtag.engine.batch import Batch
from jaxtag.engine.problem import Floats
from jaxtag.engine.solver import bfgs
from jaxtag.engine.solver.delta import Fitted, with_errors
from jaxtag.engine.solver.maximise import climb, kernels_for
from jaxtag.engine.solver.multistart import MIXES, is_doubtful, other_start, rival_starts
from jaxtag.engine.solver.status import Solution, Status, blank_failures, judge, put_rows
from jaxtag.engine.threads import in_threads, pieces

# Random starts for a fit that has failed from all the regular ones.
RETRIES = 4


def _newton(batch: Batch, start: Floats) -> Fitted:
    return with_errors(batch, climb(batch, start.T))


def _bfgs(batch: Batch, start: Floats) -> Fitted:
    x, iterations = run(bfgs.Search(batch.layout), batch, start.T)
    # One evaluation and no step: the point is BFGS's own, held to the same checks.
    checked = climb(batch, x.T, tolerance=bfgs.TOLERANCE, max_iterations=1)
    return with_errors(batch, checked._replace(iterations=iterations))


Solver = Callable[[Batch, Floats], Fitted]
SOLVERS: dict[str, Solver] = {"newton": _newton, "bfgs": _bfgs}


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
            put_rows(best, rows[won], judge(few.take(won), winners))


def _is_empty(batch: Batch) -> NDArray[np.bool_]:
    informative = batch.counts > 0 if batch.problems[0].needs_counts else batch.counts >= 0
    return np.asarray(~informative.any(axis=1))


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
        found, empty = judge(piece, fitted), _is_empty(piece)
        again[cut] = (doubtful | ~found.answered) & ~empty
        found.status[empty] = Status.no_data
        put_rows(whole, cut, found)

    @np.errstate(all="ignore")
    def refit(rows: Any) -> None:
        piece, best = batch.take(rows), whole.take(rows)
        _try_again(piece, best, np.ones(len(rows), bool), rival_starts, method)
        _try_again(piece, best, ~best.answered, _random_starts, method)
        put_rows(whole, rows, best)

    in_threads(fit, pieces(batch, threads), threads)
    # Other starts climb slowly, so they are pooled over the whole batch.
    if (rows := np.flatnonzero(again)).size:
        cuts = pieces(batch, threads, len(rows), copies=MIXES)
        in_threads(refit, [rows[cut] for cut in cuts], threads)
    blank_failures(batch, whole)
    return whole
