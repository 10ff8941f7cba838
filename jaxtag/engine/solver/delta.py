"""Carry a maximum's covariance to every reported quantity, by the delta method."""

from typing import Any, NamedTuple

import numpy as np

from jaxtag.engine.backend.kernels import Linearise
from jaxtag.engine.backend.tiles import over_slabs, run
from jaxtag.engine.batch import Batch
from jaxtag.engine.problem import Floats
from jaxtag.engine.solver.maximise import Maximum


class Fitted(NamedTuple):
    """A row for each data set. Arrays are stored column by column, as the kernels give them."""

    x: Any
    loglik: Any  # without factorials
    converged: Any
    regular: Any
    iterations: Any
    estimated: Any  # how many parameters were free, bounds included
    on_bound: Any  # whether any of those is on its bound
    variance: Any  # of x
    values: Any
    se: Any  # 0 for a value that is fixed, and NaN for one that rests on bounds alone


def with_errors(batch: Batch, maximum: Maximum) -> Fitted:
    x, size = maximum.x, batch.layout.size
    free = maximum.lower < maximum.upper
    inside = (x > maximum.lower) & (x < maximum.upper)
    on_bound = free & ~inside
    directions = np.empty((size + 1, size, len(batch)))
    np.multiply(maximum.root, inside, out=directions[:size])
    # A last direction leaves every bound at once, by amounts too unlike to cancel.
    directions[size] = on_bound * np.exp(np.arange(size) / size)[:, None]
    values, se = np.empty((2, len(batch.ranges[0]), len(batch)))
    flat = directions.reshape(-1, len(batch))
    for span, (own, slopes) in over_slabs(Linearise(batch.layout), batch, x, flat):
        # Adding 0 turns -0, as from -log(1), into 0.
        np.add(own, 0.0, out=values[:, span])
        variance = slopes[0] ** 2
        for slope in slopes[1:size]:
            variance += slope**2
        variance[(variance == 0) & (slopes[size] != 0)] = np.nan
        np.sqrt(variance, out=se[:, span])
    solver = maximum.loglik, maximum.converged, maximum.regular, maximum.iterations
    counted = free.sum(axis=0), on_bound.any(axis=0)
    variance = np.einsum("ijn,ijn->jn", directions[:size], directions[:size])
    return Fitted(x.T, *solver, *counted, variance.T, values.T, se.T)


def linearised(batch: Batch, x: Floats) -> tuple[Floats, Floats]:
    """The quantities at `x`, and their derivatives as data set by parameter by quantity."""
    size = batch.layout.size
    axes = np.broadcast_to(np.eye(size + 1, size).reshape(-1, 1), ((size + 1) * size, len(batch)))
    values, slopes = run(Linearise(batch.layout), batch, x.T, axes)
    return values, slopes[:, :size]
