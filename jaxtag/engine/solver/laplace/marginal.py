"""The marginal likelihood as the solver sees it, with a memory of each data set's last mode."""

from enum import IntEnum
from typing import Any

import numpy as np

from jaxtag.engine.backend.kernels import Derivatives, known_rows
from jaxtag.engine.layout import Layout
from jaxtag.engine.problem import Floats
from jaxtag.engine.solver.laplace.approximation import TOLERANCE, Laplace
from jaxtag.engine.solver.laplace.kernels import by_effect, effects_in

# A squared distance to the mode that will do in a search that only finds a start for another.
ROUGHLY = 0.1
# A fit that has taken this many steps with the approximate Hessian goes on with the exact one.
PATIENCE = 20


class Care(IntEnum):
    """How much work `marginal` does. The Hessian is approximate in all but the last."""

    rough = 0  # the mode is sought loosely, so the value is exact only as the steps grow short
    value = 1  # the value and the gradient are exact
    exact = 2  # so is the Hessian


def _memory(layout: Layout, known: Floats) -> list[Floats]:
    """The rows of `Prepare`, the count of steps, the last result, its point, and its tangent."""
    heights = known_rows(layout), 1, Derivatives.height(layout.size), layout.point_size
    return np.split(known, np.cumsum(heights))


def first_memory(layout: Layout, points: Floats) -> Floats:
    """By data set, the rows in which `marginal` keeps its last evaluation."""
    tangent = layout.size * effects_in(layout).size
    return np.pad(points, ((0, 0), (1 + Derivatives.height(layout.size), tangent)))


def last_effects(layout: Layout, known: Floats) -> Floats:
    """The mode that `marginal` last found, by effect and data set."""
    return _memory(layout, known)[3][layout.size :]


def marginal(layout: Layout, x: Floats, known: Any, typical: Floats, care: Care) -> Floats:
    """The packed `Derivatives` at `x`. All arrays have the data sets last, as the solver's do.

    `known` goes on with `first_memory`, which is updated in place. So the search for a mode starts
    along the last one's tangent, and a fit that stands still costs nothing.
    """
    known, steps, result, point, tangent = _memory(layout, known)
    last, u = np.split(point, [layout.size])
    moved = np.flatnonzero((steps[0] == 0) | (last != x).any(axis=0))
    if not moved.size:
        return result
    slopes, change = tangent[:, moved].reshape(layout.size, len(u), -1), (x - last)[:, moved]
    start = u[:, moved] + sum(own * step for own, step in zip(slopes, change, strict=True))
    tolerance = ROUGHLY if care == Care.rough else TOLERANCE
    mode = Laplace(layout, known[:, moved].T).mode(x[:, moved].T.copy(), start.T, tolerance)
    hessian = mode.approximate_hessian.copy()
    exact = (care == Care.exact) | (steps[0, moved] >= PATIENCE)
    if (own := np.flatnonzero(exact & mode.is_found)).size:
        hessian[own] = mode.exact_hessian(own, typical[:, moved[own]].T)
    steps[0, moved] += 1
    result.T[moved] = np.column_stack([mode.value, mode.gradient, hessian.reshape(len(moved), -1)])
    point.T[moved], tangent.T[moved] = mode.point, by_effect(mode.tangent).reshape(len(moved), -1)
    return result
