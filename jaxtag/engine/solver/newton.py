"""One iteration of a safeguarded Newton method in a box, with the data sets on the last axis.

A trial point is kept if the log-likelihood did not fall. A refused step is shortened, and after a
much shortened one the next is damped (Levenberg-Marquardt). A parameter stays on a bound for as
long as its gradient points outward. `xp` is NumPy or jax.numpy.
"""

from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxtag.engine.backend.compiler import Kernel
from jaxtag.engine.backend.fusion import without_repeats
from jaxtag.engine.backend.vectorise import total
from jaxtag.engine.layout import Tiling
from jaxtag.engine.solver.cholesky import inverse_root

# The squared distance to the maximum, in standard errors, at which the gradient counts as nil.
TOLERANCE = 1e-14
# A pull on a bound, in standard errors, that is too slight to tell from a flat ridge.
SLIGHT_PULL = 1e-5
# Variance inflation beyond which the Hessian may be singular.
MAX_INFLATION = 1e6
# Information below this, for a change of the parameter's own size, is no scale to measure by.
LEAST_INFORMATION = 1e-2
# A standard error of this many times a parameter's extent means that the likelihood is level there.
VAST = 300.0
SMALLEST_PIVOT = 1e-12
LONGEST_STEP = 1.5
PATIENCE = 20


class Box(NamedTuple):
    lower: Any
    upper: Any
    typical: Any
    margin: Any  # near a lower bound, steps act as ratios of the distance to this far below it


class State(NamedTuple):
    """Packed, a state is one array: the numbers of each lane, then its two vectors."""

    tolerance: Any
    converged: Any  # 0 or 1
    regular: Any  # 1 if clearly positive definite, and firmly on any bound
    iterations: Any
    loglik: Any
    length: Any  # the share of `direction` that led to the trial point
    to_bound: Any  # the share that first meets a bound
    damping: Any
    x: Any
    direction: Any  # in units of `_reach`

    @staticmethod
    def unpack(rows: Any) -> "State":
        size = (len(rows) - NUMBERS) // 2
        return State._make([*(rows[i] for i in range(NUMBERS)), rows[NUMBERS:-size], rows[-size:]])

    def pack(self, xp: Any) -> Any:
        return xp.concatenate([*(number[None] for number in self[:NUMBERS]), *self[NUMBERS:]])


NUMBERS = len(State._fields) - 2


def first_state(start: Any, tolerance: float) -> Any:
    rows = np.zeros((NUMBERS + 2 * len(start), start.shape[1]))
    state = State.unpack(rows)
    state.tolerance[:], state.loglik[:], state.length[:], state.x[:] = tolerance, -np.inf, 1, start
    return rows


def unpack_box(rows: Any) -> Box:
    return Box(*rows.reshape(len(Box._fields), -1, rows.shape[-1]))


def unpack_derivatives(rows: Any, size: int) -> tuple[Any, Any, Any]:
    return rows[0], rows[1 : size + 1], rows[size + 1 :].reshape(size, size, -1)


def information_scale(xp: Any, x: Any, typical: Any, lower: Any, diagonal: Any) -> Any:
    """The curvature against which to judge each parameter's gradient and pivot."""
    # A slope may be 0, and typically 0, and yet be well determined.
    size = xp.abs(x) + xp.maximum(xp.abs(typical), xp.where(lower < 0, 1.0, 1e-12))
    return xp.maximum(xp.abs(diagonal), LEAST_INFORMATION / size**2)


def extent(x: Any, typical: Any, lower: Any) -> Any:
    """A parameter's size. It is infinite without a lower bound, as 0 is then no origin."""
    return x + typical - 2 * lower


def _reach(xp: Any, x: Any, box: Box) -> Any:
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
    root: Any
    regular: Any


def _solve(xp: Any, x: Any, gradient: Any, hessian: Any, scale: Any, damping: Any, box: Box) -> Any:
    """Newton's system, for the parameters that are free to move."""
    free = ~(((x <= box.lower) & (gradient <= 0)) | ((x >= box.upper) & (gradient >= 0)))
    pull, reach = xp.where(free, gradient, 0.0), _reach(xp, x, box)
    # A held parameter's curvature may be infinite. A free one's refuses the point.
    unsound = total(xp.where(free & ~(scale < np.inf), np.nan, 0.0))
    scale = xp.where(scale < np.inf, scale, 1.0)
    # Damping that fades with the gradient tames a flat ridge and keeps convergence quadratic.
    slope = total(pull**2 / scale)
    fading = 1e-4 * xp.minimum(xp.sqrt(slope), 1.0)
    # The curvature that a step along a ratio adds, rather than along a straight line.
    bend = xp.maximum(xp.where(box.lower > -np.inf, -pull / reach, 0.0), -0.5 * scale)
    extra = xp.where(free, (damping + fading)[None] * scale + bend, scale)
    system = xp.where(np.eye(len(x), dtype=bool)[..., None], extra[None], 0.0)
    system -= xp.where(free[None] & free[:, None], hessian, 0.0)
    root, definite = inverse_root(system, SMALLEST_PIVOT * scale)
    whitened = total(root * pull[None], 1)
    direction = total(root * whitened[:, None]) / reach

    inside = (x > box.lower) & (x < box.upper)
    loose = (box.lower < box.upper) & (gradient**2 < SLIGHT_PULL**2 * scale)
    variance, vast = total(root**2), VAST * extent(x, box.typical, box.lower)
    inflated = ~(variance * scale < MAX_INFLATION) | (variance > vast**2)
    doubts = total(xp.where((inside & inflated) | (~inside & (loose | free)), 1.0, 0.0))
    regular = definite & (doubts == 0) & (damping == 0)
    return _Newton(direction, total(whitened**2) + unsound, slope, root, regular)


def _advance(xp: Any, x: Any, direction: Any, length: Any, box: Box) -> tuple[Any, Any]:
    """The next trial point, and the share of the full step that first meets a bound."""
    reach = _reach(xp, x, box)
    longest = xp.maximum(xp.abs(direction).max(0), LONGEST_STEP)
    direction = direction * (LONGEST_STEP / longest)[None]
    # s / (1 - s/2) is exp(s) - 1 to second order, and is cheap to invert.
    half = xp.where(box.lower > -np.inf, 0.5, 0.0)
    bound = xp.where(direction < 0, box.lower, box.upper)
    room = bound - x
    meets = xp.abs(room / ((reach + half * room) * direction))
    meets = xp.where((xp.abs(room) < np.inf) & (room != 0), meets, np.inf)
    step = length[None] * direction
    moved = xp.minimum(xp.maximum(x + reach * step / (1 - half * step), box.lower), box.upper)
    return xp.where(meets <= length[None] * (1 + 1e-12), bound, moved), meets.min(0)


def iterate(xp: Any, trial: Any, packed: Any, bounds: Any, derivatives: Any) -> Any:
    """The next trial point, the packed state, and the covariance's root at this trial point.

    Lanes never affect one another. A converged one stands still, so its root stays the same.
    """
    state, box, size = State.unpack(packed), unpack_box(bounds), len(trial)
    loglik, gradient, hessian = unpack_derivatives(derivatives, size)
    scale = information_scale(xp, trial, box.typical, box.lower, derivatives[size + 1 :: size + 1])
    stiffened = xp.maximum(10 * state.damping, 1e-3)
    eased = xp.where(state.damping > 1e-6, state.damping / 30, 0.0)
    damping = xp.where(state.length < 0.3, stiffened, eased)
    damping = xp.where(state.converged > 0, state.damping, damping)
    newton = _solve(xp, trial, gradient, hessian, scale, damping, box)

    finite = xp.abs(loglik + newton.decrement) < np.inf
    better = finite & (loglik >= state.loglik - 1e-9 - 1e-13 * xp.abs(state.loglik))
    # A bent ridge that is level to rounding has no summit to reach, and the diagnosis takes over.
    level = (state.iterations > PATIENCE) & (newton.slope < 1e-3 * state.tolerance)
    converged = better & (level | ((damping == 0) & (newton.decrement < state.tolerance)))
    # A step that was bent by a bound is tried again straight, as far as that bound.
    bent = finite & (state.length > state.to_bound)
    shorter = xp.where(bent, state.to_bound, 0.4 * xp.minimum(state.length, state.to_bound))
    begun = better | (state.loglik > -np.inf)
    length = xp.where(better | ~begun, 1.0, shorter)
    x = xp.where(better[None], trial, state.x)
    direction = xp.where(better[None], newton.direction, state.direction)
    ahead, to_bound = _advance(xp, x, direction, length, box)
    # An impossible start retreats toward the typical values.
    retreat = xp.minimum(xp.maximum(0.5 * (trial + box.typical), box.lower), box.upper)
    state = State(
        tolerance=state.tolerance,
        converged=xp.where(converged, 1.0, 0.0),
        regular=xp.where(newton.regular, 1.0, 0.0),
        iterations=state.iterations + 1 - state.converged,
        loglik=xp.where(better, loglik, state.loglik),
        length=length,
        to_bound=to_bound,
        damping=xp.where(better, damping, state.damping),
        x=x,
        direction=direction,
    )
    trial = xp.where(converged[None], x, xp.where(begun[None], ahead, retreat))
    return trial, state.pack(xp), newton.root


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
        return self.size, NUMBERS + 2 * self.size, 4 * self.size, 1 + self.size + self.size**2

    def __call__(self, *arrays: Any) -> Any:
        return without_repeats(partial(iterate, jnp), *arrays)
