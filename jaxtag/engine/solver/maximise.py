"""Run Newton's method over a batch, with the data sets on the last axis.

A tile iterates until half its fits have ended. The rest join those left from other tiles, so a
slow fit never keeps fast ones waiting.
"""

from collections.abc import Iterable, Iterator
from typing import Any, ClassVar, NamedTuple

import numpy as np

from jaxtag.engine.backend.compiler import Kernel, compiled, precise
from jaxtag.engine.backend.kernels import Box, Evaluate, Prepare
from jaxtag.engine.backend.tiles import chunks, cuts, to_tile
from jaxtag.engine.layout import MANY_PARAMETERS, Layout
from jaxtag.engine.problem import Floats, Ints, Mask
from jaxtag.engine.solver import newton
from jaxtag.engine.solver.laplace.kernels import laplace_kernels
from jaxtag.engine.solver.laplace.marginal import Care
from jaxtag.engine.solver.newton import State
from jaxtag.engine.solver.objective import Objective
from jaxtag.engine.solver.scoring import Score

MAX_ITERATIONS = 300
ROUGH_ITERATIONS = 20


class Maximum(NamedTuple):
    """Where the solver ended, with the data sets on the last axis."""

    x: Floats
    value: Floats  # of the objective, without the log-likelihood's factorials
    converged: Mask
    regular: Mask  # whether the Hessian is clearly negative definite
    iterations: Floats
    lower: Floats
    upper: Floats
    factor: Floats  # the inverse Cholesky factor W of the information: W'W is the covariance
    u: Floats  # the conditional mode of any random effects

    def take(self, sets: Ints) -> "Maximum":
        return Maximum._make(field[..., sets] for field in self)

    @property
    def point(self) -> Floats:
        return np.concatenate([self.x, self.u])

    @property
    def inside(self) -> Mask:
        return (self.x > self.lower) & (self.x < self.upper)

    @property
    def on_bound(self) -> Mask:
        """The parameters that were free to move, and ended on a bound."""
        return (self.lower < self.upper) & ~self.inside


class Work(NamedTuple):
    """Searches under way. `arrays` has the trial point, the state, the box and the constants."""

    ids: Ints
    arrays: list[Any]


def _steps(layout: Layout, kernel: type[newton.Iterate] = newton.Iterate) -> list[Kernel]:
    """The step for many parameters is left to NumPy, which has LAPACK."""
    return [kernel(layout.size, layout.tiling)] if layout.size < MANY_PARAMETERS else []


def kernels_for(layout: Layout) -> list[Kernel]:
    """What `maximise` compiles."""
    own: list[Kernel] = laplace_kernels(layout) if layout.effects else [Evaluate(layout)]
    return [*own, Prepare(layout), *_steps(layout)]


class Run:
    """Iterates `n` searches on an objective to their ends."""

    #: A subclass's packed state, which has `converged` and `iterations`, and its step in two forms.
    state: ClassVar[Any]
    kernel: ClassVar[type[newton.Iterate]]
    step: ClassVar[Any]

    def __init__(self, objective: Objective, n: int, max_iterations: int) -> None:
        layout = objective.batch.layout
        self.objective, self.tiling, self.max_iterations = objective, layout.tiling, max_iterations
        self.compiled = [compiled(kernel) for kernel in _steps(layout, self.kernel)]
        self.ended = np.empty((self.state.height(layout.size), n))
        #: Where to keep any further results of a search's last step.
        self.further: list[Floats] = []

    def iterate(self, used: int, trial: Any, state: Any, box: Any, *constants: Any) -> Any:
        derivatives = self.objective.derivatives(used, trial, constants)
        return self.take_step(used, trial, state, box, derivatives)

    def take_step(self, used: int, *arrays: Any) -> Any:
        if self.compiled:
            return self.compiled[0](chunks(used, self.tiling), *arrays)
        # NumPy adds in another order along a single lane, which would change the last digits.
        lanes = slice(max(used, min(2, self.tiling.lanes)))
        trial, state, *further = self.step(np, *(np.asarray(array)[:, lanes] for array in arrays))
        return to_tile(trial, self.tiling), to_tile(state, self.tiling), *further

    def _advance(self, work: Work) -> Work:
        """Iterate a tile, record the searches that end, and return the others."""
        used, (trial, state, *constants) = len(work.ids), work.arrays
        # Moving fits costs less than a NumPy step, and gains nothing within a compiled chunk.
        enough = (used // 2 if used > self.tiling.lanes else 0) if self.compiled else used - 1
        now = self.state.unpack(np.asarray(state)[:, :used])
        for _ in range(self.max_iterations - int(now.iterations.max())):
            trial, state, *further = self.iterate(used, trial, state, *constants)
            now = self.state.unpack(np.asarray(state)[:, :used])
            if used - np.count_nonzero(now.converged) <= enough:
                break
        going = (now.converged == 0) & (now.iterations < self.max_iterations)
        done, left = np.flatnonzero(~going), np.flatnonzero(going)
        for whole, own in zip((self.ended, *self.further), (state, *further), strict=True):
            whole[..., work.ids[done]] = np.asarray(own).take(done, axis=-1)
        arrays = [np.asarray(array).take(left, axis=1) for array in (trial, state, *constants)]
        return Work(work.ids[left], arrays)

    def _regroup(self, works: Iterable[Work]) -> Iterator[Work]:
        ids, arrays = zip(*works, strict=True)
        every = np.concatenate(ids)
        joined = [np.concatenate(same, axis=1) for same in zip(*arrays, strict=True)]
        for span in cuts(len(every), self.tiling):
            yield Work(every[span], [to_tile(array[:, span], self.tiling) for array in joined])

    def finish(self, works: Iterable[Work]) -> Any:
        """The last state of every search."""
        with precise(), np.errstate(all="ignore"):
            while left := [work for work in map(self._advance, works) if len(work.ids)]:
                works = self._regroup(left)
        return self.state.unpack(self.ended)


class _Ascent(Run):
    state, kernel, step = State, newton.Iterate, staticmethod(newton.iterate)

    def __init__(self, objective: Objective, max_iterations: int) -> None:
        size, n = objective.batch.layout.size, len(objective.batch)
        super().__init__(objective, n, max_iterations)
        self.lower, self.upper = np.empty((2, size, n))
        effects = objective.batch.layout.point_size - size
        self.further = [np.empty((size, size, n)), np.empty((effects, n))]

    def iterate(self, used: int, trial: Any, state: Any, box: Any, *constants: Any) -> Any:
        stepped = super().iterate(used, trial, state, box, *constants)
        return *stepped, self.objective.modes(constants)

    def begin(self, given: Floats, tolerance: float, guided: bool) -> Iterator[Work]:
        batch = self.objective.batch
        for span, start, box, constants in self.objective.tiles(given):
            ids = np.arange(span.start, span.stop)
            if guided and batch.guide is not None:
                typical = to_tile(batch.guide.T.take(batch.problem_of[span], axis=1), self.tiling)
                score = compiled(Score(batch.layout))
                start = score(chunks(len(ids), self.tiling), constants[0], start, box, typical)
            own = Box.unpack(np.asarray(box)[:, : len(ids)])
            self.lower[:, span], self.upper[:, span] = own.lower, own.upper
            state = newton.first_state(np.asarray(start)[:, : len(ids)], tolerance)
            yield Work(ids, [start, to_tile(state, self.tiling), box, *constants])


def maximise(
    objective: Objective,
    given: Floats,
    *,
    tolerance: float = newton.TOLERANCE,
    max_iterations: int = MAX_ITERATIONS,
    guided: bool = False,
) -> Maximum:
    """Maximise from `given`, or from the data's own start where that is NaN."""
    before: Any = 0
    if objective.care == Care.exact and objective.batch.layout.effects and max_iterations > 1:
        # The exact Hessian costs a gradient for each parameter, so it only finishes the search.
        near = maximise(
            objective._replace(care=Care.rough),
            given,
            tolerance=tolerance,
            max_iterations=ROUGH_ITERATIONS,
        )
        given, before = near.point, near.iterations - 1
    run = _Ascent(objective, max_iterations)
    end = run.finish(run.begin(given, tolerance, guided))
    flags = end.converged > 0, end.regular > 0
    return Maximum(
        end.x, end.value, *flags, before + end.iterations, run.lower, run.upper, *run.further
    )
