"""A close look, in NumPy, at the fits whose Hessian is not clearly positive definite."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from jaxtag.engine import kernels
from jaxtag.engine.batch import Batch, Floats
from jaxtag.engine.chunks import run
from jaxtag.engine.discrepancy import expected_counts
from jaxtag.engine.newton import MAX_INFLATION, SLIGHT_PULL, information_scale

# Eigenvalues of the scaled information below this are rounding error.
NIL = 1e-10
# The share of a quantity's gradient that may lie along a flat direction by rounding alone.
LEAK = 1e-5


class Diagnosis(NamedTuple):
    is_maximum: NDArray[np.bool_]
    flat: NDArray[np.int64]  # the number of directions that the data say nothing about
    values: Floats
    unidentified: NDArray[np.bool_]
    on_bound: NDArray[np.bool_]  # whether a parameter that the data place is on a bound
    leans: NDArray[np.bool_]  # whether each quantity depends on such a parameter
    root: Floats  # data set by quantity by direction; root @ root.T is the covariance

    def se(self) -> Floats:
        """Standard errors, as `kernels.Fitted` writes them."""
        se = np.sqrt(np.sum(self.root**2, axis=2))
        return np.where((se == 0) & self.leans, np.nan, se)


def _restricted(hessian: Floats, unit: Floats, moving: NDArray[np.bool_]) -> Floats:
    """The scaled information of the moving parameters, with the identity for the others."""
    scaled = -hessian * unit[:, :, None] * unit[:, None, :]
    both = moving[:, :, None] & moving[:, None, :]
    return np.where(both, np.nan_to_num(scaled, posinf=0, neginf=0), np.eye(moving.shape[1]))


def _directions(observed: Floats, expected: Floats) -> tuple[Floats, Floats, NDArray[np.bool_]]:
    """The observed information's eigenvalues and vectors, and which of them are flat.

    A ridge bends the observed information by as much as the gradient that is left, while the
    expected information is singular on it to rounding. So that one settles the doubtful cases.
    """
    sizes, vectors = np.linalg.eigh(observed)
    along = np.sum(vectors * (expected @ vectors), axis=1)
    flat = (np.abs(sizes) < 10 / MAX_INFLATION) & ((np.abs(along) < NIL) | (sizes < NIL))
    return sizes, vectors, flat


def diagnose(batch: Batch, x: Floats) -> Diagnosis:
    """Find what the data determine at the stationary points `x`, and with what covariance."""
    at: kernels.Curvature = run(kernels.curvature, batch, x)
    # The log-likelihood is linear in the counts, so at their means its Hessian is its expectation.
    means = batch.with_counts(expected_counts(batch, x), batch.design_of)
    expected_hessian = run(kernels.curvature, means, x).hessian

    with np.errstate(all="ignore"):
        diagonal = np.nan_to_num(np.diagonal(at.hessian, axis1=1, axis2=2))
        unit = information_scale(np, x, batch.field(".start"), diagonal) ** -0.5
        free = at.lower < at.upper
        inside = (x > at.lower) & (x < at.upper)
        loose = free & ~inside & (np.abs(at.gradient) * unit < SLIGHT_PULL)

        def directions(moving: Any) -> tuple[Floats, Floats, NDArray[np.bool_]]:
            pair = (_restricted(h, unit, moving) for h in (at.hessian, expected_hessian))
            return _directions(*pair)

        # A parameter that only drifted to a bound along a ridge is not held there by the data.
        _, vectors, flat = directions(inside | loose)
        drifted = loose & (np.sum(vectors**2 * flat[:, None, :], axis=2) > LEAK**2)
        moving = inside | drifted
        sizes, vectors, flat = directions(moving)

        slopes = np.where(moving[:, :, None], at.jacobian * unit[:, :, None], 0.0)
        along = slopes.transpose(0, 2, 1) @ vectors
        leak = np.sum(along**2 * flat[:, None, :], axis=2)
        placed = free & ~moving
        return Diagnosis(
            is_maximum=(flat | (sizes > 0)).all(axis=1),
            flat=flat.sum(axis=1),
            values=at.values,
            unidentified=leak > LEAK**2 * np.sum(along**2, axis=2),
            on_bound=placed.any(axis=1),
            leans=(placed[:, :, None] & (at.jacobian != 0)).any(axis=1),
            root=along * np.where(flat, 0.0, np.abs(sizes) ** -0.5)[:, None, :],
        )
