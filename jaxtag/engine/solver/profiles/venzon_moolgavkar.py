"""A profile limit in one run of Newton's method, with the data sets on the last axis.

The upper limit of a quantity g is its greatest value at which the log-likelihood l still reaches a
given level. There l is at that level, and the gradient of the Lagrangian l + mu g is nil. Venzon
and Moolgavkar (1988, Applied Statistics 37:87) solve both conditions at once. Each step maximises a
quadratic model of l for a given change t in g, which makes the profile a parabola,

    l + gain - slope t - curvature t^2 / 2,

and takes the t at which that meets the level. A lower limit is the upper limit of -g. As in
`newton.py`, steps are taken on a log-like scale, and a parameter stays on a bound for as long as
its gradient points outward.

There is no line search. A run that has not settled within a few steps gives no answer, and
`penalty.py` then follows the profile instead.
"""

from collections.abc import Iterator
from functools import partial
from types import ModuleType
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxtag.engine.backend.compiler import compiled
from jaxtag.engine.backend.fusion import without_repeats
from jaxtag.engine.backend.kernels import Box, Derivatives
from jaxtag.engine.backend.tiles import batch_tiles, chunks, cuts, to_tile
from jaxtag.engine.backend.vectorise import least, total
from jaxtag.engine.problem import Floats, Ints, Mask
from jaxtag.engine.solver import newton
from jaxtag.engine.solver.cholesky import inverse_cholesky
from jaxtag.engine.solver.maximise import Run, Work
from jaxtag.engine.solver.objective import Objective, Term

# The squared length of the last step, in standard errors. That step is still taken, and leaves an
# error of this order in the log-likelihood.
TOLERANCE = 1e-6
MAX_ITERATIONS = 14


class State(NamedTuple):
    """Packed, the numbers of each lane come before its vector."""

    level: Any  # of the log-likelihood at the limit
    converged: Any  # 0 or 1
    iterations: Any
    multiplier: Any
    x: Any  # the last sound point, or the limit

    @staticmethod
    def height(size: int) -> int:
        return NUMBERS + size

    @staticmethod
    def unpack(rows: Any) -> "State":
        return State._make([*(rows[i] for i in range(NUMBERS)), rows[NUMBERS:]])

    def pack(self, xp: ModuleType) -> Any:
        return xp.concatenate([*(number[None] for number in self[:NUMBERS]), self.x])


NUMBERS = len(State._fields) - 1


def _count(xp: ModuleType, mask: Any) -> Any:
    return total(xp.where(mask, 1.0, 0.0))


def iterate(xp: ModuleType, x: Any, packed: Any, bounds: Any, derivatives: Any, c: Any) -> Any:
    """The next point and the packed state.

    `c` is g's gradient. `derivatives` has l's value and gradient, and the Lagrangian's Hessian.
    """
    state, box, size = State.unpack(packed), Box.unpack(bounds), len(x)
    value, gradient, hessian = Derivatives.unpack(derivatives, size)
    diagonal = Derivatives.diagonal(derivatives, size)
    scale = newton.information_scale(xp, x, box.typical, box.lower, diagonal)
    scale, reach = xp.where(scale < np.inf, scale, 1.0), newton.reach_of(xp, x, box)
    movable = box.lower < box.upper
    moves_g = movable & (c != 0)
    # Where g depends on one parameter alone, t is cut at that one's bound, and it is never held.
    alone = moves_g & (_count(xp, moves_g) == 1)[None]

    def is_free(multiplier: Any) -> Any:
        lagrangian_slope = gradient + multiplier[None] * c
        held = ((x <= box.lower) & (lagrangian_slope <= 0)) | (
            (x >= box.upper) & (lagrangian_slope >= 0)
        )
        return movable & (alone | ~held)

    free = is_free(state.multiplier)
    gradient_of_free, c_of_free = xp.where(free, gradient, 0.0), xp.where(free, c, 0.0)
    lagrangian_slope = gradient_of_free + xp.where(alone, 0.0, state.multiplier[None] * c_of_free)
    # The chain rule's term in the Hessian, since steps are taken on a log-like scale.
    chain_term = xp.where(box.lower > -np.inf, -lagrangian_slope / reach, 0.0)
    # As in an augmented Lagrangian, a penalty along c makes the system definite wherever the
    # maximum for a given g is one.
    penalty_weight = 1 / total(c_of_free**2 / scale)
    system = xp.where(
        np.eye(size, dtype=bool)[..., None], xp.where(free, chain_term, scale)[None], 0.0
    )
    system += (penalty_weight[None] * c_of_free)[:, None] * c_of_free[None]
    system -= xp.where(free[None] & free[:, None], hessian, 0.0)
    factor, definite = inverse_cholesky(system, newton.SMALLEST_PIVOT * scale)
    a, b = (total(factor * vector[None], 1) for vector in (gradient_of_free, c_of_free))
    variance = total(b**2)
    slope, curvature = -total(a * b) / variance, 1 / variance - penalty_weight
    across = a + slope[None] * b
    gain = total(across**2) / 2

    excess = value + gain - state.level
    root = xp.sqrt(xp.maximum(slope**2 + 2 * curvature * excess, 0.0))
    t = excess / xp.where(root > 0, (slope + root) / 2, slope)
    room = xp.where(c > 0, box.upper, box.lower) - x
    half = xp.where(box.lower > -np.inf, 0.5, 0.0)
    room = xp.where(xp.abs(room) < np.inf, c * room / (1 + half * room / reach), np.inf)
    room = least(xp.where(alone, room, np.inf))
    # A parabola that never comes down to the level sends the search as far as a step may go.
    t = xp.where((excess > 0) & ~(t > 0), 3 * xp.sqrt(excess / xp.abs(curvature)), t)
    t = xp.minimum(t, room * (1 + 1e-6))
    direction = total(factor * (across + (t / variance)[None] * b)[:, None]) / reach
    ahead = newton.advance(xp, x, direction, xp.ones_like(t), box)[0]
    multiplier = xp.maximum(slope + curvature * t, 0.0)

    length = 2 * gain + t**2 * (xp.abs(curvature) + slope**2 / 4)
    settled = definite & (length < TOLERANCE) & (t < room) & (multiplier > 0)
    settled &= _count(xp, is_free(multiplier) != free) == 0
    at_bound = (room == 0) & (value >= state.level)
    sound = xp.abs(value + length) < np.inf
    ahead = xp.where(at_bound[None], x, xp.where(sound[None], ahead, (x + state.x) / 2))
    ended, going = at_bound | (settled & sound), state.converged == 0
    state = State(
        level=state.level,
        converged=xp.where(going & ~ended, 0.0, 1.0),
        iterations=state.iterations + 1 - state.converged,
        multiplier=xp.where(going & sound, multiplier, state.multiplier),
        x=xp.where((going & ended)[None], ahead, xp.where((going & sound)[None], x, state.x)),
    )
    return xp.where((going & ~ended)[None], ahead, state.x), state.pack(xp)


class IterateToLimit(newton.Iterate):
    """`iterate`, compiled."""

    @property
    def rows(self) -> tuple[int, ...]:
        heights = (packed.height(self.size) for packed in (State, Box, Derivatives))
        return self.size, *heights, self.size

    def __call__(self, *arrays: Any) -> Any:
        return without_repeats(partial(iterate, jnp), *arrays)


class Sought(NamedTuple):
    """Limits to find, which are on the last axis."""

    sets: Ints  # the data set of each, in ascending order
    fall: Floats  # in the log-likelihood, from its maximum
    g: Floats  # its gradient if it is linear, or else the setting of the `Term` that gives it


class _Search(Run):
    state, kernel, step = State, IterateToLimit, staticmethod(iterate)

    def __init__(self, objective: Objective, sought: Sought, term: Term | None) -> None:
        super().__init__(objective, len(sought.sets), MAX_ITERATIONS)
        self.sought, self.term = sought, term

    def begin(self, estimates: Floats) -> Iterator[Work]:
        """The limits of one data set share its statistics, and the derivatives at its maximum."""
        objective, (sets, fall, g) = self.objective, self.sought
        data = batch_tiles(objective.batch)
        for span, x, box, constants in objective.tiles(estimates):
            at_maximum = objective.derivatives(span.stop - span.start, x, constants)
            shared = [x, box, at_maximum, *(next(data)[1] if self.term else ()), *constants]
            every = np.arange(*np.searchsorted(sets, [span.start, span.stop]))
            for ids in (every[cut] for cut in cuts(len(every), self.tiling)):
                lanes = np.pad(sets[ids] - span.start, (0, self.tiling.tile - len(ids)), "edge")
                x, box, at_maximum, *rest = (np.asarray(a).take(lanes, axis=1) for a in shared)
                state = np.zeros((State.height(len(x)), self.tiling.tile))
                first = State.unpack(state)
                first.level[:], first.x[:] = at_maximum[0], x
                first.level[: len(ids)] -= fall[ids]
                fixed = [box, to_tile(g[:, ids], self.tiling), *rest]
                yield Work(ids, [*self._from(at_maximum, len(ids), x, state, *fixed), *fixed])

    def iterate(self, used: int, x: Any, state: Any, box: Any, g: Any, *rest: Any) -> Any:
        derivatives = self.objective.derivatives(used, x, rest[2:] if self.term else rest)
        return self._from(derivatives, used, x, state, box, g, *rest)

    def _from(self, derivatives: Any, used: int, x: Any, state: Any, *fixed: Any) -> Any:
        box, g, *rest = fixed
        if self.term:
            of_g = compiled(self.term)(chunks(used, self.tiling), *rest[:2], g, x)
            value, g, g_hessian = Derivatives.unpack(np.asarray(of_g)[:, :used], len(x))
            g = to_tile(g, self.tiling)
            derivatives = to_tile(np.asarray(derivatives)[:, :used], self.tiling)
            # A point at which g is not finite is as unsound as one at which l is not.
            derivatives[0, :used] += 0 * value
            multiplier = State.unpack(np.asarray(state)[:, :used]).multiplier
            derivatives[len(x) + 1 :, :used] += multiplier * g_hessian.reshape(-1, used)
        return self.take_step(used, x, state, box, derivatives, g)


def search(
    objective: Objective, estimates: Floats, sought: Sought, term: Term | None = None
) -> tuple[Floats, Mask]:
    """The point of each limit, and whether it was found."""
    run = _Search(objective, sought, term)
    end = run.finish(run.begin(estimates))
    return end.x, end.converged > 0
