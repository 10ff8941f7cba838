"""Carry a maximum's covariance to every reported quantity, by the delta method."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxtag.engine.backend.kernels import Linearise, PointKernel
from jaxtag.engine.backend.tiles import over_tiles, run
from jaxtag.engine.batch import Batch
from jaxtag.engine.families import Measured
from jaxtag.engine.layout import take, unpack, width
from jaxtag.engine.problem import Floats
from jaxtag.engine.solver.laplace.modes import conditional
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
    if batch.layout.effects:
        values, slopes, spread = conditional(batch, maximum.point.T)
        along = np.ascontiguousarray(directions.transpose(2, 0, 1)) @ np.ascontiguousarray(slopes)
        variance = sum(own**2 for part in (along[:, :size], spread) for own in part.swapaxes(0, 1))
        return values, np.sqrt(np.where((variance == 0) & (along[:, size] != 0), np.nan, variance))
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
    """The quantities at `x`, and their derivatives as data set by parameter by quantity.

    Random effects are held at 0.
    """
    size = batch.layout.size
    axes = np.broadcast_to(np.eye(size + 1, size).reshape(-1, 1), ((size + 1) * size, len(batch)))
    values, slopes = run(Linearise(batch.layout), batch, x.T, axes)
    return values, slopes[:, :size]


def values_at(batch: Batch, x: Floats) -> Floats:
    """The quantities of `linearised`, without the cost of gathering their derivatives."""
    size = batch.layout.size
    none = np.broadcast_to(0.0, ((size + 1) * size, len(batch)))
    parts = over_tiles(Linearise(batch.layout), batch, x.T, none)
    return np.concatenate([values for _, (values, _) in parts], axis=1).T


class MeasurementSlopes(PointKernel):
    """How far every quantity moves with one standard error of each measurement."""

    def one(self, inputs: Array, counts: Array, x: Array) -> Array:
        layout = self.layout
        data, fields = layout.data(inputs, counts), layout.counts[len(layout.counted) :]
        families = layout.equations.expected(layout.parameters(x, data), data)

        def values(errors: Array) -> Array:
            moved = {}
            for name, own in unpack(fields, errors).items():
                family = families[name]
                assert isinstance(family, Measured)
                moved[name] = family.value * (1 + family.cv * take(own, family.source))
            return layout.values(x, data | moved)

        none = jnp.zeros(width(fields))
        return jax.vmap(lambda error: jax.jvp(values, (none,), (error,))[1])(np.eye(len(none)))


def measurement_slopes(batch: Batch, x: Floats) -> Floats:
    """By data set, measurement and quantity. The measurements' errors are independent."""
    layout = batch.layout
    if layout.counted == layout.counts:
        return np.zeros((len(batch), 0, len(batch.ranges[0])))
    return np.nan_to_num(
        run(MeasurementSlopes(layout), batch, batch.points(x).T), posinf=0.0, neginf=0.0
    )
