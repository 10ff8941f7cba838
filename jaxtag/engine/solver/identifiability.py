"""Which values the data determine, in fits whose Hessian is not clearly negative definite.

This is the Hessian method (Viallefont and others 1998, Biometrical J. 40:313). The information is
scaled to a unit diagonal, and its eigenvectors with eigenvalues near 0 span the null space: the
directions along which the likelihood is flat. A value is estimable if its gradient has no
component in that space (Catchpole, Morgan and Freeman 1998, Biometrika 85:462). Its variance then
comes from the other eigenvectors, as from a generalised inverse.

It runs in NumPy, since few fits need it.
"""

from typing import NamedTuple

import numpy as np

from jaxtag.engine.batch import Batch
from jaxtag.engine.goodness import expected_counts
from jaxtag.engine.problem import Floats, Ints, Mask
from jaxtag.engine.solver.delta import linearised
from jaxtag.engine.solver.laplace.modes import conditional
from jaxtag.engine.solver.newton import (
    LEVEL_ERROR,
    MAX_INFLATION,
    SLIGHT_GRADIENT,
    extent,
    information_scale,
)
from jaxtag.engine.solver.objective import Objective

# Eigenvalues of the scaled information below this are rounding error.
ROUNDING = 1e-10
# The share of a quantity's gradient that may lie along a flat direction by rounding alone.
NULL_SHARE = 1e-5


class Identifiability(NamedTuple):
    is_maximum: Mask
    flat: Ints  # the number of directions that the data say nothing about
    unidentified: Mask
    bounded: Ints  # how many parameters the data hold on a bound
    depends_on_bound: Mask  # whether each quantity depends on such a parameter
    factor: Floats  # data set by quantity by direction; factor @ factor.T is the covariance

    def se(self) -> Floats:
        """Standard errors, with NaN for a value that depends on bounds alone."""
        se = np.sqrt(np.sum(self.factor**2, axis=2))
        return np.where((se == 0) & self.depends_on_bound, np.nan, se)


def _restricted(hessian: Floats, unit: Floats, moving: Mask) -> Floats:
    """The scaled information of the moving parameters, with the identity for the others."""
    scaled = -hessian * unit[:, :, None] * unit[:, None, :]
    both = moving[:, :, None] & moving[:, None, :]
    return np.where(both, np.nan_to_num(scaled, posinf=0, neginf=0), np.eye(moving.shape[1]))


def _directions(
    observed: Floats, expected: Floats, largest_error: Floats
) -> tuple[Floats, Floats, Mask]:
    """The observed information's eigenvalues and vectors, and which of them are flat.

    On a curved ridge the observed information is as far from singular as the gradient is from 0,
    while the expected information is singular to rounding. So the latter decides the close cases.
    Where the likelihood levels off toward a limit neither is singular, and a direction counts as
    flat if the standard error along it passes `largest_error`.
    """
    sizes, vectors = np.linalg.eigh(observed)
    along = np.sum(vectors * (expected @ vectors), axis=1)
    flat = (np.abs(sizes) < 10 / MAX_INFLATION) & ((np.abs(along) < ROUNDING) | (sizes < ROUNDING))
    level = np.sum((vectors / largest_error[:, :, None]) ** 2, axis=1) > np.abs(sizes)
    return sizes, vectors, flat | level


def identifiability(batch: Batch, x: Floats) -> Identifiability:
    """Find what the data determine at the stationary points `x`, and with what covariance."""
    at, box = Objective(batch).at(x)
    if batch.layout.effects:
        _, jacobian, spread = conditional(batch, x, jointly=True)
        # A marginal likelihood has no expected information at hand, so the observed one decides.
        expected_hessian = 0 * at.hessian
    else:
        jacobian = linearised(batch, x)[1]
        spread = jacobian[:, :0]
        # The log-likelihood is linear in the counts, so at their means its Hessian is its mean.
        means = batch.with_counts(expected_counts(batch, x), batch.problem_of)
        expected_hessian = Objective(means).at(x)[0].hessian

    with np.errstate(all="ignore"):
        diagonal = np.nan_to_num(np.diagonal(at.hessian, axis1=1, axis2=2))
        typical = batch.field(".start")
        unit = information_scale(np, x, typical, box.lower, diagonal) ** -0.5
        free = box.lower < box.upper
        inside = (x > box.lower) & (x < box.upper)
        # A likelihood that levels off only at a parameter's bound still limits it on one side.
        largest_error = np.where(inside, LEVEL_ERROR * extent(x, typical, box.lower) / unit, np.inf)
        loose = free & ~inside & (np.abs(at.gradient) * unit < SLIGHT_GRADIENT)

        def directions(moving: Mask) -> tuple[Floats, Floats, Mask]:
            observed, expected = (
                _restricted(h, unit, moving) for h in (at.hessian, expected_hessian)
            )
            return _directions(observed, expected, largest_error)

        # A parameter that only drifted to a bound along a ridge is not held there by the data.
        _, vectors, flat = directions(inside | loose)
        drifted = loose & (np.sum(vectors**2 * flat[:, None, :], axis=2) > NULL_SHARE**2)
        moving = inside | drifted
        sizes, vectors, flat = directions(moving)

        slopes = np.where(moving[:, :, None], jacobian * unit[:, :, None], 0.0)
        along = slopes.transpose(0, 2, 1) @ vectors
        in_null_space = np.sum(along**2 * flat[:, None, :], axis=2)
        placed = free & ~moving
        factor = along * np.where(flat, 0.0, np.abs(sizes) ** -0.5)[:, None, :]
        return Identifiability(
            is_maximum=np.asarray((flat | (sizes > 0)).all(axis=1)),
            flat=flat.sum(axis=1),
            unidentified=in_null_space > NULL_SHARE**2 * np.sum(along**2, axis=2),
            bounded=placed.sum(axis=1),
            depends_on_bound=(placed[:, :, None] & (jacobian != 0)).any(axis=1),
            factor=np.concatenate([factor, spread.mT], axis=2),
        )
