"""One iteration of a projected Newton method in a box, with the data sets on the last axis.

A parameter stays on a bound for as long as its gradient points outward, and the others take the
Newton step (Bertsekas 1982, SIAM J. Control Optim. 20:221). A trial point is kept if the objective
did not fall. A refused step is shortened by backtracking, and after a much shortened one the next
is damped in the manner of Levenberg and Marquardt (Nocedal and Wright 2006, chapters 3 and 10).
A fit has converged when its Newton decrement, the squared distance to the maximum in standard
errors, is below `TOLERANCE`.

The named constants are explained where they stand. The factors of backtracking (0.4) and damping
(times 10, or divided by 30) affect only the number of iterations, and never the answer.
`xp` is NumPy or jax.numpy.
"""

from dataclasses import dataclass
from functools import partial
from types import ModuleType
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxtag.engine.backend.compiler import Kernel
from jaxtag.engine.backend.fusion import without_repeats
from jaxtag.engine.backend.kernels import Box, Derivatives
from jaxtag.engine.backend.vectorise import least, total
from jaxtag.engine.layout import Tiling
from jaxtag.engine.solver.cholesky import inverse_cholesky

# The squared distance to the maximum, in standard errors, at which the gradient counts as nil.
TOLERANCE = 1e-14
# A gradient at a bound, in standard errors, that is too slight to tell from a flat ridge.
SLIGHT_GRADIENT = 1e-5
# Variance inflation beyond which the Hessian may be singular.
MAX_INFLATION = 1e6
# Information below this, for a change of the parameter's own size, is no scale to measure by.
LEAST_INFORMATION = 1e-2
# A standard error of this many times a parameter's extent means that the likelihood is level there.
LEVEL_ERROR = 300.0
# A pivot below this share of the parameter's information is rounding error.
SMALLEST_PIVOT = 1e-12
# In units of `reach_of`. It keeps a step from changing a parameter more than sevenfold.
LONGEST_STEP = 1.5
# Iterations after which a fit may stop on its gradient alone.
PATIENCE = 20


class State(NamedTuple):
    """Packed, a state is one array: the numbers of each lane, then its two vectors."""

    tolerance: Any
    converged: Any  # 0 or 1
    regular: Any  # 1 if clearly positive definite, and firmly on any bound
    iterations: Any
    value: Any
    length: Any  # the share of `direction` that led to the trial point
    to_bound: Any  # the share that first meets a bound
    damping: Any
    x: Any
    direction: Any  # in units of `reach_of`

    @staticmethod
    def height(size: int) -> int:
        return NUMBERS + 2 * size

    @staticmethod
    def unpack(rows: Any) -> "State":
        size = (len(rows) - NUMBERS) // 2
        return State._make([*(rows[i] for i in range(NUMBERS)), rows[NUMBERS:-size], rows[-size:]])

    def pack(self, xp: ModuleType) -> Any:
        return xp.concatenate([*(number[None] for number in self[:NUMBERS]), *self[NUMBERS:]])


NUMBERS = len(State._fields) - 2


def first_state(start: Any, tolerance: float) -> Any:
    rows = np.zeros((State.height(len(start)), start.shape[1]))
    state = State.unpack(rows)
    state.tolerance[:], state.value[:], state.length[:], state.x[:] = tolerance, -np.inf, 1, start
    return rows


def information_scale(xp: ModuleType, x: Any, typical: Any, lower: Any, diagonal: Any) -> Any:
    """The curvature against which to judge each parameter's gradient and pivot."""
    # A slope may be 0, and typically 0, and yet be well determined.
    size = xp.abs(x) + xp.maximum(xp.abs(typical), xp.where(lower < 0, 1.0, 1e-12))
    return xp.maximum(xp.abs(diagonal), LEAST_INFORMATION / size**2)


def extent(x: Any, typical: Any, lower: Any) -> Any:
    """A parameter's size. It is infinite without a lower bound, as 0 is then no origin."""
    return x + typical - 2 * lower


def reach_of(xp: ModuleType, x: Any, box: Box) -> Any:
    """The unit of a step: near the distance to the lower bound, so that steps act as ratios."""
    return xp.where(
        box.lower > -np.inf,
        x - box.lower + box.margin,
        4 * (xp.abs(x) + xp.abs(box.typical)) + 1,
    )


class _Newton(NamedTuple):
    direction: Any
    decrement: Any  # the squared distance to the maximum, in standard errors
    slope: Any  # the same, if no parameter were correlated with another
    factor: Any
    regular: Any


def _solve(
    xp: ModuleType, x: Any, gradient: Any, hessian: Any, scale: Any, damping: Any, box: Box
) -> _Newton:
    """Newton's system, for the parameters that are free to move."""
    free = ~(((x <= box.lower) & (gradient <= 0)) | ((x >= box.upper) & (gradient >= 0)))
    projected, reach = xp.where(free, gradient, 0.0), reach_of(xp, x, box)
    # Infinite curvature is harmless in a held parameter. In a free one, NaN rejects the point.
    unsound = total(xp.where(free & ~(scale < np.inf), np.nan, 0.0))
    scale = xp.where(scale < np.inf, scale, 1.0)
    # Damping in proportion to the gradient limits steps on a ridge, and vanishes at the maximum.
    slope = total(projected**2 / scale)
    fading = 1e-4 * xp.minimum(xp.sqrt(slope), 1.0)
    # The chain rule's term in the Hessian, since steps are taken on a log-like scale.
    chain_term = xp.maximum(xp.where(box.lower > -np.inf, -projected / reach, 0.0), -0.5 * scale)
    extra = xp.where(free, (damping + fading)[None] * scale + chain_term, scale)
    system = xp.where(np.eye(len(x), dtype=bool)[..., None], extra[None], 0.0)
    system -= xp.where(free[None] & free[:, None], hessian, 0.0)
    factor, definite = inverse_cholesky(system, SMALLEST_PIVOT * scale)
    whitened = total(factor * projected[None], 1)
    direction = total(factor * whitened[:, None]) / reach

    inside = (x > box.lower) & (x < box.upper)
    loose = (box.lower < box.upper) & (gradient**2 < SLIGHT_GRADIENT**2 * scale)
    variance, vast = total(factor**2), LEVEL_ERROR * extent(x, box.typical, box.lower)
    inflated = ~(variance * scale < MAX_INFLATION) | (variance > vast**2)
    irregular = total(xp.where((inside & inflated) | (~inside & (loose | free)), 1.0, 0.0))
    regular = definite & (irregular == 0) & (damping == 0)
    return _Newton(direction, total(whitened**2) + unsound, slope, factor, regular)


def advance(xp: ModuleType, x: Any, direction: Any, length: Any, box: Box) -> tuple[Any, Any]:
    """The next trial point, and the share of the full step that first meets a bound."""
    reach = reach_of(xp, x, box)
    longest = xp.maximum(-least(-xp.abs(direction)), LONGEST_STEP)
    direction = direction * (LONGEST_STEP / longest)[None]
    # s / (1 - s/2) is exp(s) - 1 to second order, and is cheap to invert.
    half = xp.where(box.lower > -np.inf, 0.5, 0.0)
    bound = xp.where(direction < 0, box.lower, box.upper)
    room = bound - x
    meets = xp.abs(room / ((reach + half * room) * direction))
    meets = xp.where((xp.abs(room) < np.inf) & (room != 0), meets, np.inf)
    step = length[None] * direction
    moved = xp.minimum(xp.maximum(x + reach * step / (1 - half * step), box.lower), box.upper)
    return xp.where(meets <= length[None] * (1 + 1e-12), bound, moved), least(meets)


def iterate(xp: ModuleType, trial: Any, packed: Any, bounds: Any, derivatives: Any) -> Any:
    """The next trial point, the packed state, and the inverse Cholesky factor at `trial`.

    Lanes never affect one another. A converged one stands still, so its factor stays the same.
    """
    state, box, size = State.unpack(packed), Box.unpack(bounds), len(trial)
    value, gradient, hessian = Derivatives.unpack(derivatives, size)
    diagonal = Derivatives.diagonal(derivatives, size)
    scale = information_scale(xp, trial, box.typical, box.lower, diagonal)
    raised = xp.maximum(10 * state.damping, 1e-3)
    lowered = xp.where(state.damping > 1e-6, state.damping / 30, 0.0)
    damping = xp.where(state.length < 0.3, raised, lowered)
    damping = xp.where(state.converged > 0, state.damping, damping)
    newton = _solve(xp, trial, gradient, hessian, scale, damping, box)

    finite = xp.abs(value + newton.decrement) < np.inf
    better = finite & (value >= state.value - 1e-9 - 1e-13 * xp.abs(state.value))
    # On a flat ridge the Newton decrement never vanishes, so stop on the scaled gradient.
    level = (state.iterations > PATIENCE) & (newton.slope < 1e-3 * state.tolerance)
    converged = better & (level | ((damping == 0) & (newton.decrement < state.tolerance)))
    # A refused step that was cut off by a bound is tried again, but only as far as that bound.
    projected = finite & (state.length > state.to_bound)
    shorter = xp.where(projected, state.to_bound, 0.4 * xp.minimum(state.length, state.to_bound))
    begun = better | (state.value > -np.inf)
    length = xp.where(better | ~begun, 1.0, shorter)
    x = xp.where(better[None], trial, state.x)
    direction = xp.where(better[None], newton.direction, state.direction)
    ahead, to_bound = advance(xp, x, direction, length, box)
    # An impossible start retreats toward the typical values.
    retreat = xp.minimum(xp.maximum(0.5 * (trial + box.typical), box.lower), box.upper)
    state = State(
        tolerance=state.tolerance,
        converged=xp.where(converged, 1.0, 0.0),
        regular=xp.where(newton.regular, 1.0, 0.0),
        iterations=state.iterations + 1 - state.converged,
        value=xp.where(better, value, state.value),
        length=length,
        to_bound=to_bound,
        damping=xp.where(better, damping, state.damping),
        x=x,
        direction=direction,
    )
    trial = xp.where(converged[None], x, xp.where(begun[None], ahead, retreat))
    return trial, state.pack(xp), newton.factor


@dataclass(frozen=True)
class Iterate(Kernel):
    """`iterate`, compiled. It knows no model, so models of one size share it."""

    size: int
    tiles: Tiling

    @property
    def tiling(self) -> Tiling:
        return self.tiles

    @property
    def rows(self) -> tuple[int, ...]:
        return self.size, *(packed.height(self.size) for packed in (State, Box, Derivatives))

    def __call__(self, *arrays: Any) -> Any:
        return without_repeats(partial(iterate, jnp), *arrays)
