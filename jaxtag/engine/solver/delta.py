"""Carry a maximum's covariance to every reported quantity, by the delta method."""

import numpy as np

from jaxtag.engine.backend.kernels import Linearise
from jaxtag.engine.backend.tiles import over_tiles, run
from jaxtag.engine.batch import Batch
from jaxtag.engine.problem import Floats
from jaxtag.engine.solver.maximise import Maximum


def values_and_errors(batch: Batch, maximum: Maximum) -> tuple[Floats, Floats]:
    """Every quantity and its standard error, with a row for each data set.

    The error is 0 for a value that is fixed, and NaN for one that depends on bounds alone.
    """
    size = batch.layout.size
    # The variance of a quantity is the sum of its squared slopes along the factor's rows.
    directions = np.empty((size + 1, size, len(batch)))
    np.multiply(maximum.factor, maximum.inside, out=directions[:size])
    # A last direction leaves every bound at once, by amounts too unlike to cancel.
    directions[size] = maximum.on_bound * np.exp(np.arange(size) / size)[:, None]
    values, se = np.empty((2, len(batch.ranges[0]), len(batch)))
    flat = directions.reshape(-1, len(batch))
    for span, (own, slopes) in over_tiles(Linearise(batch.layout), batch, maximum.x, flat):
        # Adding 0 turns -0, as from -log(1), into 0.
        np.add(own, 0.0, out=values[:, span])
        variance = slopes[0] ** 2
        for slope in slopes[1:size]:
            variance += slope**2
        variance[(variance == 0) & (slopes[size] != 0)] = np.nan
        np.sqrt(variance, out=se[:, span])
    return values.T, se.T


def linearised(batch: Batch, x: Floats) -> tuple[Floats, Floats]:
    """The quantities at `x`, and their derivatives as data set by parameter by quantity."""
    size = batch.layout.size
    axes = np.broadcast_to(np.eye(size + 1, size).reshape(-1, 1), ((size + 1) * size, len(batch)))
    values, slopes = run(Linearise(batch.layout), batch, x.T, axes)
    return values, slopes[:, :size]
