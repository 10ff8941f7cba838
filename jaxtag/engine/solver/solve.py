"""Fit a batch: run the solver, and restart failures and possible local maxima."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from jaxtag.engine.backend.kernels import Linearise, Predict
from jaxtag.engine.backend.tiles import compile_together, run
from jaxtag.engine.batch import Batch
from jaxtag.engine.layout import MANY_PARAMETERS, width
from jaxtag.engine.problem import Floats, Ints, Mask
from jaxtag.engine.solver import bfgs
from jaxtag.engine.solver.barrier import needs_barrier, with_barrier
from jaxtag.engine.solver.laplace.modes import Along
from jaxtag.engine.solver.maximise import Maximum, kernels_for, maximise
from jaxtag.engine.solver.multistart import (
    MIXES,
    is_multimodal,
    needs_restarts,
    other_start,
    restarts,
)
from jaxtag.engine.solver.objective import Objective
from jaxtag.engine.solver.scoring import WORTHWHILE_FROM, Score
from jaxtag.engine.solver.status import Solution, Status, blank_failures, classify, put_rows
from jaxtag.engine.threads import in_threads, pieces
from jaxtag.errors import InputError

# Random starts for a fit that has failed from all the regular ones.
RETRIES = 4


def _newton(batch: Batch, start: Floats) -> Maximum:
    # A restart is meant to lead elsewhere than the guide does.
    return maximise(Objective(batch), start.T, guided=bool(np.isnan(start[0]).all()))


def _bfgs(batch: Batch, start: Floats) -> Maximum:
    x, iterations = run(bfgs.Search(batch.layout), batch, start.T)
    # One evaluation and no step: the point is BFGS's own, held to the same checks.
    checked = maximise(Objective(batch), x.T, tolerance=bfgs.TOLERANCE, max_iterations=1)
    return checked._replace(iterations=iterations)


Solver = Callable[[Batch, Floats], Maximum]
SOLVERS: dict[str, Solver] = {"newton": _newton, "bfgs": _bfgs}


def _random_starts(batch: Batch, _: Floats) -> list[Floats]:
    return [other_start(batch, MIXES + attempt) for attempt in range(RETRIES)]


def _try_again(
    batch: Batch, best: Solution, chosen: Mask, starts: Callable[..., list[Floats]], solver: Solver
) -> None:
    """Refit the chosen from other starts, as one batch, and keep the highest maximum in `best`."""
    rows = np.flatnonzero(chosen)
    if not rows.size:
        return
    few = batch.take(rows)
    points = starts(few, best.x[rows])
    maximum = solver(few.take(np.tile(np.arange(len(rows)), len(points))), np.concatenate(points))
    for turn in np.arange(len(maximum.value)).reshape(len(points), -1):
        # A failure with a higher likelihood shows that the best so far is only a local maximum.
        gain = np.where(np.isfinite(maximum.value[turn]), maximum.value[turn], -1e300)
        gain = gain - best.loglik[rows]
        rescued = maximum.converged[turn] & ~best.answered[rows] & (gain > -1e-6)
        won = rescued | (gain > np.where(maximum.converged[turn], 1e-7, 1e-6))
        if won.any():
            put_rows(best, rows[won], classify(few.take(won), maximum.take(turn[won])))


def _try_barrier(batch: Batch, best: Solution) -> None:
    """Refit the failures in which a cohort's tags all came back."""
    rows = np.flatnonzero(~best.answered)
    if not rows.size or not (rows := rows[needs_barrier(batch.take(rows))]).size:
        return
    start = np.full((batch.layout.size, len(rows)), np.nan)
    found = classify(*with_barrier(Objective(batch.take(rows)), start))
    found.status[found.status == Status.ok] = Status.boundary
    exact = Objective(batch.take(rows)).at(found.x)[0].value
    # The failed runs stalled somewhere on the constraint, and so cannot beat its maximum.
    won = found.answered & ~(best.loglik[rows] > exact + 1e-3)
    put_rows(best, rows[won], found._replace(loglik=exact).take(won))


def _is_empty(batch: Batch) -> Mask:
    counts = batch.counts[:, : width(batch.layout.counted)]
    informative = counts > 0 if batch.problems[0].needs_counts else counts >= 0
    return np.asarray(~informative.any(axis=1))


def _allocate(batch: Batch) -> Solution:
    n, quantities = len(batch), len(batch.ranges[0])
    return Solution(
        np.empty((n, batch.layout.size), order="F"),
        np.empty(n),
        np.empty(n, np.int8),
        np.empty(n, np.int32),
        np.empty(n, np.int32),
        np.empty(n, np.int32),
        np.empty(n, bool),
        np.empty((n, quantities), order="F"),
        np.empty((n, quantities), order="F"),
        np.empty((n, quantities), np.int8, order="F"),
        np.empty((n, batch.layout.point_size - batch.layout.size)),
    )


def with_guide(batch: Batch) -> Batch:
    """The batch, whose data sets are its problems' expected counts, with their fits as its guide.

    It gets none if it is too small to gain, or if any of those fits is on a bound or irregular.
    """
    layout = batch.layout
    if layout.effects or not WORTHWHILE_FROM <= layout.size < MANY_PARAMETERS:
        return batch
    found = maximise(Objective(batch), np.full((layout.size, len(batch)), np.nan))
    if not (found.converged & found.regular).all() or found.on_bound.any():
        return batch
    factor = found.factor * found.inside
    covariance = np.einsum("kin,kjn->ijn", factor, factor).reshape(-1, len(batch))
    return replace(batch, guide=np.concatenate([found.x, covariance]).T)


def solve(batch: Batch, *, solver: str = "newton", threads: int | None = None) -> Solution:
    """Fit every data set. No result depends on its neighbours, or on how the batch is cut."""
    layout, method = batch.layout, SOLVERS[solver]
    if layout.effects and solver != "newton":
        raise InputError(f'Random effects need solver="newton", and not "{solver}".')
    compile_together(
        [
            *kernels_for(layout),
            (Along if layout.effects else Linearise)(layout),
            Predict(layout),
            *([] if batch.guide is None else [Score(layout)]),
        ],
        threads,
    )
    whole, again = _allocate(batch), np.empty(len(batch), bool)

    @np.errstate(all="ignore")
    def fit(cut: slice) -> None:
        piece = batch.take(cut)
        maximum = method(piece, np.broadcast_to(np.nan, (len(piece), layout.size)))
        restart = is_multimodal(layout) and needs_restarts(piece, maximum)
        found, empty = classify(piece, maximum), _is_empty(piece)
        again[cut] = (restart | ~found.answered) & ~empty
        found.status[empty] = Status.no_data
        put_rows(whole, cut, found)

    @np.errstate(all="ignore")
    def refit(rows: Ints) -> None:
        piece, best = batch.take(rows), whole.take(rows)
        _try_again(piece, best, np.ones(len(rows), bool), restarts, method)
        _try_again(piece, best, ~best.answered, _random_starts, method)
        _try_barrier(piece, best)
        put_rows(whole, rows, best)

    in_threads(fit, pieces(batch, threads), threads)
    # Restarts take many iterations, so they are pooled over the whole batch.
    if (rows := np.flatnonzero(again)).size:
        cuts = pieces(batch, threads, len(rows), copies=MIXES)
        in_threads(refit, [rows[cut] for cut in cuts], threads)
    whole.restarted[:] = again
    blank_failures(batch, whole)
    return whole
