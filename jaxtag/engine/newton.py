"""A safeguarded Newton method in a box. Every array has the data sets on its last axis.

Each iteration evaluates one trial point, with its gradient and Hessian, and keeps it if the
log-likelihood did not fall. A refused step is shortened and damped (Levenberg-Marquardt). A
parameter stays on a bound for as long as its gradient points outward.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxtag.engine.lanes import total

Vector = Float[Array, "parameter lane"]
Matrix = Float[Array, "parameter parameter lane"]
Scalar = Float[Array, " lane"]

# The squared distance to the maximum, in standard errors, at which the gradient counts as nil.
TOLERANCE = 1e-14
# A pull on a bound, in standard errors, that is too slight to tell from a flat ridge.
SLIGHT_PULL = 1e-5
# Variance inflation beyond which the Hessian may be singular.
MAX_INFLATION = 1e6
# Information below this, for a change of the parameter's own size, is no scale to measure by.
LEAST_INFORMATION = 1e-2
SMALLEST_PIVOT = 1e-12
LONGEST_STEP = 1.5


class Box(NamedTuple):
    lower: Vector
    upper: Vector
    typical: Vector


class Maximum(NamedTuple):
    x: Vector
    loglik: Scalar
    covariance: Matrix  # 0 in the rows and columns of held parameters
    converged: Bool[Array, " lane"]
    regular: Bool[Array, " lane"]  # clearly positive definite, and firmly on any bound
    iterations: Scalar


class _State(NamedTuple):
    x: Vector
    loglik: Scalar
    gradient: Vector
    hessian: Matrix
    trial: Vector
    length: Scalar
    to_bound: Scalar
    damping: Scalar
    swept: Matrix
    definite: Bool[Array, " lane"]
    converged: Bool[Array, " lane"]
    iterations: Scalar


def information_scale(xp: Any, x: Any, typical: Any, diagonal: Any) -> Any:
    """The curvature against which to judge each parameter's gradient and pivot."""
    size = xp.abs(x) + xp.maximum(xp.abs(typical), 1e-12)
    return xp.maximum(xp.abs(diagonal), LEAST_INFORMATION / size**2)


def sweep(matrix: Matrix, floor: Vector) -> tuple[Matrix, Bool[Array, " lane"]]:
    """Sweep [[A, g], [g', 0]] into [[-inv(A), inv(A) g], [., -g' inv(A) g]].

    Pivots are made positive, so the step climbs even where A is not positive definite. This is
    plain arithmetic because batched LAPACK calls are slow and can deadlock.
    """
    positions = np.arange(len(matrix))[:, None]

    def eliminate(k: Any, carry: tuple[Matrix, Array]) -> tuple[Matrix, Array]:
        matrix, definite = carry
        row = lax.dynamic_index_in_dim(matrix, k, keepdims=False)
        pivot = lax.dynamic_index_in_dim(row, k, keepdims=False)
        least = lax.dynamic_index_in_dim(floor, k, keepdims=False)
        is_k = positions == k
        row = jnp.where(is_k, -1.0, row)
        scaled = row / jnp.maximum(jnp.abs(pivot), least)[None]
        rest = jnp.where(is_k[None] | is_k[:, None], 0.0, matrix)
        return rest - row[None] * scaled[:, None], definite & (pivot > least)

    return lax.fori_loop(0, len(floor), eliminate, (matrix, jnp.ones(matrix.shape[-1], bool)))


def _diagonal(matrix: Matrix) -> Vector:
    size, _, lanes = matrix.shape
    return lax.slice_in_dim(matrix.reshape(-1, lanes), 0, size * size, size + 1)


def _any(flags: Array) -> Array:
    return total(jnp.where(flags, 1.0, 0.0)) > 0


def _held(x: Vector, gradient: Vector, box: Box) -> Array:
    return ((x <= box.lower) & (gradient <= 0)) | ((x >= box.upper) & (gradient >= 0))


def _reach(x: Vector, box: Box) -> Vector:
    """The unit of a step: near the distance to the lower bound, so that steps act as ratios."""
    return jnp.where(
        jnp.isfinite(box.lower),
        x - box.lower + 0.1 * jnp.abs(box.typical - box.lower) + 1e-300,
        4 * (jnp.abs(x) + jnp.abs(box.typical)) + 1,
    )


def _solve(state: _State, box: Box) -> tuple[Matrix, Array]:
    """Sweep the Newton system of the parameters that are free to move."""
    x, size = state.x, len(state.x)
    free = ~_held(x, state.gradient, box)
    gradient = jnp.where(free, state.gradient, 0.0)
    scale = information_scale(jnp, x, box.typical, _diagonal(state.hessian))
    # Damping that fades with the gradient tames a flat ridge and keeps convergence quadratic.
    fading = 1e-4 * jnp.minimum(jnp.sqrt(total(gradient**2 / scale)), 1.0)
    # The curvature that a step along a ratio adds, rather than along a straight line.
    bend = jnp.where(jnp.isfinite(box.lower), -gradient / _reach(x, box), 0.0)
    bend = jnp.maximum(bend, -0.5 * scale)
    extra = jnp.where(free, (state.damping + fading)[None] * scale + bend, scale)
    system = jnp.where(free[None] & free[:, None], -state.hessian, 0.0)
    system += jnp.where(np.eye(size, dtype=bool)[..., None], extra[None], 0.0)
    border = jnp.pad(gradient, ((0, 1), (0, 0)))
    bordered = jnp.concatenate([jnp.concatenate([system, gradient[:, None]], 1), border[None]])
    return sweep(bordered, SMALLEST_PIVOT * scale)


def _step(x: Vector, newton: Vector, length: Scalar, box: Box) -> tuple[Vector, Scalar]:
    """The next trial point, and the share of the full step that first meets a bound."""
    reach = _reach(x, box)
    relative = newton / reach
    relative *= (LONGEST_STEP / jnp.maximum(jnp.abs(relative).max(0), LONGEST_STEP))[None]
    # s / (1 - s/2) is exp(s) - 1 to second order, and is cheap to invert.
    half = jnp.where(jnp.isfinite(box.lower), 0.5, 0.0)
    bound = jnp.where(relative < 0, box.lower, box.upper)
    room = (bound - x) / reach
    meets = jnp.where(
        jnp.isfinite(room) & (room != 0), room / (1 + half * room) / relative, jnp.inf
    )
    meets = jnp.abs(meets)
    step = length[None] * relative
    moved = jnp.clip(x + reach * step / (1 - half * step), box.lower, box.upper)
    return jnp.where(meets <= length[None] * (1 + 1e-12), bound, moved), meets.min(0)


def _judge(state: _State, loglik: Scalar, gradient: Vector, hessian: Matrix, box: Box) -> _State:
    """Keep or refuse the trial point, and set the next step's length and damping."""
    free = ~_held(state.trial, gradient, box)
    finite = jnp.isfinite(loglik + total(jnp.where(free, gradient + _diagonal(hessian), 0.0)))
    rounding = 1e-9 + 1e-13 * jnp.abs(state.loglik)
    better = finite & (loglik >= state.loglik - rounding) & ~state.converged
    # A step that was bent by a bound is tried again straight, as far as that bound.
    shorter = jnp.where(
        finite & (state.length > state.to_bound),
        state.to_bound,
        0.4 * jnp.minimum(state.length, state.to_bound),
    )
    eased = jnp.where(state.damping > 1e-6, state.damping / 30, 0.0)
    stiffened = jnp.where(state.length < 0.3, jnp.maximum(10 * state.damping, 1e-3), state.damping)
    return state._replace(
        x=jnp.where(better[None], state.trial, state.x),
        loglik=jnp.where(better, loglik, state.loglik),
        gradient=jnp.where(better[None], gradient, state.gradient),
        hessian=jnp.where(better[None, None], hessian, state.hessian),
        length=jnp.where(better, 1.0, shorter),
        damping=jnp.where(state.converged, 0.0, jnp.where(better, eased, stiffened)),
        iterations=state.iterations + jnp.where(state.converged, 0.0, 1.0),
    )


def maximise(
    evaluate: Callable[[Vector], tuple[Scalar, Vector, Matrix]],
    start: Vector,
    box: Box,
    max_iterations: Array,
    tolerance: Array,
) -> Maximum:
    """Climb from `start`. Lanes never affect one another: a converged one stands still."""
    size, lanes = start.shape

    def iterate(carry: tuple[Array, _State]) -> tuple[Array, _State]:
        count, state = carry
        state = _judge(state, *evaluate(state.trial), box)
        swept, definite = _solve(state, box)
        trial, to_bound = _step(state.x, swept[size, :size], state.length, box)
        begun = jnp.isfinite(state.loglik)
        converged = begun & (state.damping == 0) & (-swept[size, size] < tolerance)
        # An impossible start retreats toward the typical values.
        retreat = jnp.clip(0.5 * (state.trial + box.typical), box.lower, box.upper)
        return count + 1, state._replace(
            trial=jnp.where(begun[None], trial, retreat),
            to_bound=to_bound,
            damping=jnp.where(begun, state.damping, 0.0),
            swept=swept,
            definite=definite,
            converged=state.converged | converged,
        )

    def unfinished(carry: tuple[Array, _State]) -> Array:
        return (carry[0] < max_iterations) & ~carry[1].converged.all()

    zeros, no = jnp.zeros(lanes), jnp.zeros(lanes, bool)
    first = _State(
        x=start,
        loglik=zeros - jnp.inf,
        gradient=jnp.zeros_like(start),
        hessian=jnp.zeros((size, size, lanes)),
        trial=start,
        length=zeros + 1,
        to_bound=zeros + jnp.inf,
        damping=zeros,
        swept=jnp.zeros((size + 1, size + 1, lanes)),
        definite=no,
        converged=no,
        iterations=zeros,
    )
    state = lax.while_loop(unfinished, iterate, (jnp.zeros(()), first))[1]

    inside = (state.x > box.lower) & (state.x < box.upper)
    covariance = jnp.where(inside[None] & inside[:, None], -state.swept[:size, :size], 0.0)
    scale = information_scale(jnp, state.x, box.typical, _diagonal(state.hessian))
    loose = ~inside & (box.lower < box.upper) & (state.gradient**2 < SLIGHT_PULL**2 * scale)
    inflated = ~(_diagonal(covariance) * scale < MAX_INFLATION)
    regular = state.definite & ~_any(loose | (inside & inflated))
    return Maximum(state.x, state.loglik, covariance, state.converged, regular, state.iterations)
