"""The conditional modes of a fit's random effects, and the values that depend on them.

Such a value has two errors, whose variances add: that of the parameters, which move the mode too,
and the effects' own spread about their mode (Kass and Steffey 1989, JASA 84:717). They are the
errors of TMB's `sdreport`.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array

from jaxtag.engine.backend.compiler import compiled, precise
from jaxtag.engine.backend.kernels import PointKernel, Prepare
from jaxtag.engine.backend.tiles import batch_tiles, chunks, run, to_tile
from jaxtag.engine.batch import Batch
from jaxtag.engine.problem import Floats, Mask
from jaxtag.engine.solver.laplace.approximation import Laplace, Mode
from jaxtag.engine.solver.laplace.kernels import by_effect, effects_in
from jaxtag.engine.threads import join


class Along(PointKernel):
    """The quantities at a point, and their slope along one direction."""

    @property
    def rows(self) -> tuple[int, ...]:
        return *super().rows, self.layout.point_size

    def one(self, inputs: Array, counts: Array, point: Array, direction: Array) -> Any:
        data = self.layout.data(inputs, counts)
        return jax.jvp(lambda at: self.layout.values(at, data), (point,), (direction,))


def _modes(batch: Batch, points: Floats) -> Iterator[tuple[Mode, list[Floats]]]:
    """Each tile's modes, sought from any effects in `points`, with its inputs and counts."""
    layout, x = batch.layout, points[:, : batch.layout.size]
    for span, tiles in batch_tiles(batch, x.T):
        used = span.stop - span.start
        known = np.asarray(compiled(Prepare(layout))(chunks(used, layout.tiling), *tiles)[0])
        u = batch.points(points[span])[:, layout.size :]
        yield Laplace(layout, known[:, :used].T).mode(x[span].copy(), u), tiles[:2]


def effective_effects(batch: Batch, points: Floats) -> Floats:
    """The degrees of freedom that the effects take up."""
    with precise(), np.errstate(all="ignore"):
        return join([mode.effective_effects() for mode, _ in _modes(batch, points)])


def _along(batch: Batch, tiles: list[Floats], point: Floats, directions: Floats) -> list[Floats]:
    """The quantities, and their slopes as data set by direction by quantity."""
    tiling, used, kernel = batch.layout.tiling, len(point), compiled(Along(batch.layout))
    at = to_tile(point.T, tiling)
    found = [
        kernel(chunks(used, tiling), *tiles, at, to_tile(direction.T, tiling))
        for direction in directions.transpose(1, 0, 2)
    ]
    slopes = np.array([np.asarray(slope)[:, :used] for _, slope in found])
    return [np.asarray(found[0][0])[:, :used].T + 0.0, slopes.transpose(2, 0, 1)]


class Conditional(NamedTuple):
    """By data set, direction and quantity, but for the values."""

    values: Floats
    slopes: Floats  # in the solver's vector, as the mode follows it
    spread: Floats  # for independent standard errors of the effects


def conditional(batch: Batch, points: Floats, *, jointly: bool = False) -> Conditional:
    """The quantities at the modes. All are NaN where no mode is found.

    Their covariances, unlike their variances, need `jointly`.
    """
    layout, effects, parts = batch.layout, effects_in(batch.layout), []
    with precise(), np.errstate(all="ignore"):
        for mode, tiles in _modes(batch, points):
            n, spread = len(mode.is_found), by_effect(mode.spread)
            # A user's expression may span blocks, which then need directions of their own.
            if effects.blocks > 1 and (jointly or layout.expressions):
                own = np.arange(effects.size) % effects.blocks == np.arange(effects.blocks)[:, None]
                spread = (spread[:, :, None] * own).reshape(n, -1, effects.size)
            of_x = np.eye(layout.size + spread.shape[1], layout.size)
            of_u = np.concatenate([by_effect(mode.tangent), spread], axis=1)
            directions = np.concatenate([np.broadcast_to(of_x, (n, *of_x.shape)), of_u], axis=2)
            values, slopes = _along(batch, tiles, mode.point, directions)
            values[~mode.is_found] = np.nan
            parts.append(Conditional(values, *np.split(slopes, [layout.size], axis=1)))
    return join(parts)


def values_given_effects(batch: Batch, points: Floats) -> Floats:
    """The quantities at given effects, with a row for each data set."""
    return run(Along(batch.layout), batch, points.T, np.zeros_like(points.T))[0]  # type: ignore[no-any-return]


def moves_with_effects(batch: Batch) -> Mask:
    """By quantity: whether it depends on a random effect, in any problem of the batch."""
    if (layout := batch.layout).effects is None:
        return np.zeros(len(batch.ranges[0]), dtype=bool)
    each = batch.take(np.unique(batch.problem_of, return_index=True)[1])
    # Amounts too unlike to cancel.
    direction = np.pad(np.sqrt(np.arange(layout.effects.size) + 2.0), (layout.size, 0))
    points = each.points(each.field(".start"))
    slopes = run(Along(layout), each, points.T, np.broadcast_to(direction, points.shape).T)[1]
    return np.asarray((np.nan_to_num(slopes) != 0).any(axis=0))
