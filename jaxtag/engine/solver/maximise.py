"""Run Newton's method over a batch, with the data sets on the last axis.

A slab iterates until half its fits have ended. The rest join those left from other slabs, so a
slow fit never keeps fast ones waiting.
"""

from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from jaxtag.engine.backend.compiler import Kernel, compiled, precise
from jaxtag.engine.backend.kernels import Evaluate, Prepare, Spring
from jaxtag.engine.backend.tiles import batch_slabs, chunks, cuts, to_slab
from jaxtag.engine.batch import Batch
from jaxtag.engine.layout import Layout
from jaxtag.engine.problem import Floats
from jaxtag.engine.solver import newton
from jaxtag.engine.solver.cholesky import LAPACK_FROM

MAX_ITERATIONS = 300
CONVERGED, ITERATIONS = map(newton.State._fields.index, ("converged", "iterations"))


class Maximum(NamedTuple):
    x: Floats
    loglik: Floats
    converged: NDArray[np.bool_]
    regular: NDArray[np.bool_]
    iterations: Floats
    lower: Floats
    upper: Floats
    root: Floats  # its rows' outer products add up to the covariance of the parameters inside


class _Work(NamedTuple):
    """Fits under way. `arrays` starts with the trial point, the state and the bounds."""

    ids: NDArray[np.int64]
    arrays: list[Any]


def kernels_for(layout: Layout) -> list[Kernel]:
    """What a climb compiles."""
    # A large step is left to NumPy, which has LAPACK.
    step = [newton.Iterate(layout.size, layout.tiling)] * (layout.size < LAPACK_FROM)
    return [Evaluate(layout), Prepare(layout), *step]


class _Climb:
    def __init__(self, batch: Batch, spring: Spring | None, max_iterations: int) -> None:
        self.batch, self.tiling, self.max_iterations = batch, batch.layout.tiling, max_iterations
        self.evaluate, self.prepare, *self.step = map(compiled, kernels_for(batch.layout))
        self.spring = spring and compiled(spring)
        size, n = batch.layout.size, len(batch)
        self.ended = np.empty((newton.NUMBERS + size, n))
        self.bounds, self.root = np.empty((2 * size, n)), np.empty((size * size, n))

    def begin(self, given: Floats, settings: list[Floats], tolerance: float) -> Iterator[_Work]:
        for span, (design, counts, start, *setting) in batch_slabs(self.batch, given, *settings):
            ids = np.arange(span.start, span.stop)
            known, start, box = self.prepare(chunks(len(ids), self.tiling), design, counts, start)
            self.bounds[:, span] = np.asarray(box)[: len(self.bounds), : len(ids)]
            state = newton.first_state(np.asarray(start)[:, : len(ids)], tolerance)
            pulled = [design, counts, *setting] if setting else []
            yield _Work(ids, [start, to_slab(state, self.tiling), box, known, *pulled])

    def _iterate(self, used: int, trial: Any, state: Any, box: Any, known: Any, *pull: Any) -> Any:
        count = chunks(used, self.tiling)
        derivatives = self.evaluate(count, known, trial)
        if self.spring:
            energy = self.spring(count, *pull, trial)
            both = np.asarray(derivatives)[:, :used] - np.asarray(energy)[:, :used]
            derivatives = to_slab(both, self.tiling)
        if self.step:
            return self.step[0](count, trial, state, box, derivatives)
        # NumPy adds in another order along a single lane, which would change the last digits.
        lanes = slice(max(used, min(2, self.tiling.lanes)))
        arrays = (np.asarray(array)[:, lanes] for array in (trial, state, box, derivatives))
        trial, state, root = newton.iterate(np, *arrays)
        return to_slab(trial, self.tiling), to_slab(state, self.tiling), root

    def advance(self, work: _Work) -> _Work:
        """Iterate a slab, record the fits that end, and return the others."""
        used, (trial, state, *constants) = len(work.ids), work.arrays
        # Moving fits costs less than a NumPy step, and gains nothing within a compiled chunk.
        enough = (used // 2 if used > self.tiling.lanes else 0) if self.step else used - 1
        allowed = self.max_iterations - int(np.asarray(state)[ITERATIONS, :used].max())
        for _ in range(allowed):
            trial, state, root = self._iterate(used, trial, state, *constants)
            if used - np.count_nonzero(np.asarray(state)[CONVERGED, :used]) <= enough:
                break
        now = np.asarray(state)[:, :used]
        going = (now[CONVERGED] == 0) & (now[ITERATIONS] < self.max_iterations)
        done, left = np.flatnonzero(~going), np.flatnonzero(going)
        ids = work.ids[done]
        self.ended[:, ids] = np.asarray(state)[: len(self.ended)].take(done, axis=1)
        self.root[:, ids] = np.asarray(root).reshape(len(self.root), -1).take(done, axis=1)
        arrays = [np.asarray(array).take(left, axis=1) for array in (trial, state, *constants)]
        return _Work(work.ids[left], arrays)

    def regroup(self, works: Iterable[_Work]) -> Iterator[_Work]:
        ids, arrays = zip(*works, strict=True)
        every = np.concatenate(ids)
        joined = [np.concatenate(same, axis=1) for same in zip(*arrays, strict=True)]
        for span in cuts(len(every), self.tiling):
            yield _Work(every[span], [to_slab(array[:, span], self.tiling) for array in joined])

    def maximum(self) -> Maximum:
        size = self.batch.layout.size
        state = newton.State._make([*self.ended[:-size], self.ended[-size:], None])
        flags = state.converged > 0, state.regular > 0
        bounds, root = (self.bounds[:size], self.bounds[size:]), self.root.reshape(size, size, -1)
        return Maximum(state.x, state.loglik, *flags, state.iterations, *bounds, root)


def climb(
    batch: Batch,
    given: Floats,
    *,
    tolerance: float = newton.TOLERANCE,
    max_iterations: int = MAX_ITERATIONS,
    spring: tuple[Spring, Floats] | None = None,
) -> Maximum:
    """Maximise from `given`, or from the data's own start where that is NaN.

    A `spring`, with its setting for each data set, takes its energy off the log-likelihood.
    """
    run = _Climb(batch, spring and spring[0], max_iterations)
    with precise(), np.errstate(all="ignore"):
        works = run.begin(given, [spring[1]] if spring else [], tolerance)
        while left := [work for work in map(run.advance, works) if len(work.ids)]:
            works = run.regroup(left)
    return run.maximum()
