"""The marginal likelihood as the solver sees it, with a memory of each data set's last mode."""

from enum import IntEnum
from typing import Any

import numpy as np

from jaxtag.engine.backend.kernels import Derivatives, known_rows
from jaxtag.engine.layout import Layout
from jaxtag.engine.problem import Floats
from jaxtag.engine.solver.laplace.approximation import TOLERANCE, Laplace, Quadratic
from jaxtag.engine.solver.laplace.kernels import effects_in

# Enough for a search that only finds a start for another.
ROUGHLY = 0.1
# A fit that has taken this many steps with the approximate Hessian goes on with the exact one.
PATIENCE = 20


class Care(IntEnum):
    """What `marginal` gives exactly."""

    rough = 0  # nothing, until the steps grow short
    value = 1  # and the gradient
    exact = 2  # the Hessian too


def first_memory(layout: Layout, points: Floats) -> Floats:
    """By data set, where `marginal` keeps a count of steps, its last result and its last mode."""
    n, near = len(points), Quadratic.peaked_at(layout, points)
    blank = np.zeros((n, 1 + Derivatives.height(layout.size)))
    return np.concatenate([blank, *(field.reshape(n, -1) for field in near)], axis=1)


def last_effects(layout: Layout, known: Floats) -> Floats:
    """The mode that `marginal` last found, by effect and data set."""
    effects, first = effects_in(layout), known_rows(layout) + 1 + Derivatives.height(layout.size)
    u = known[first + layout.size :][: effects.size].reshape(effects.blocks, effects.width, -1)
    return u.swapaxes(0, 1).reshape(effects.size, -1)


def marginal(layout: Layout, x: Floats, known: Any, typical: Floats, care: Care) -> Floats:
    """The packed `Derivatives` at `x`. All arrays have the data sets last, as the solver's do.

    `known` goes on with `first_memory`, which is updated in place. So each mode
    starts the next, and a fit that stands still costs nothing.
    """
    height, shapes = Derivatives.height(layout.size), Quadratic.shapes(layout)
    known, steps, result, kept = np.split(known, known_rows(layout) + np.array([0, 1, 1 + height]))
    moved = np.flatnonzero((steps[0] == 0) | (kept[: layout.size] != x).any(axis=0))
    if not moved.size:
        return np.asarray(result)
    parts = np.split(kept.T[moved], np.cumsum([int(np.prod(s)) for s in shapes])[:-1], axis=1)
    near = Quadratic._make(
        part.reshape(len(moved), *shape) for part, shape in zip(parts, shapes, strict=True)
    )
    tolerance = ROUGHLY if care == Care.rough else TOLERANCE
    mode = Laplace(layout, known[:, moved].T).mode(x[:, moved].T.copy(), near, tolerance)
    hessian = mode.approximate_hessian.copy()
    exact = (care == Care.exact) | (steps[0, moved] >= PATIENCE)
    if (own := np.flatnonzero(exact & mode.is_found)).size:
        hessian[own] = mode.exact_hessian(own, typical[:, moved[own]].T)
    steps[0, moved] += 1
    fields = mode.value, mode.gradient, hessian, *mode.at._replace(x=x[:, moved].T)
    whole = np.concatenate([field.reshape(len(moved), -1) for field in fields], axis=1)
    result.T[moved], kept.T[moved] = whole[:, :height], whole[:, height:]
    return np.asarray(result)
