"""A close look, in NumPy, at the fits whose Hessian is not clearly positive definite."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from jaxtag.engine.backend.compiler import compiled, precise
from jaxtag.engine.backend.kernels import Evaluate, Prepare
from jaxtag.engine.backend.tiles import batch_slabs, chunks
from jaxtag.engine.batch import Batch
from jaxtag.engine.goodness import expected_counts
from jaxtag.engine.problem import Floats
from jaxtag.engine.solver.delta import linearised
from jaxtag.engine.solver.newton import (
    MAX_INFLATION,
    SLIGHT_PULL,
    VAST,
    extent,
    information_scale,
    unpack_box,
    unpack_derivatives,
)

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
        """Standard errors, as `Fitted` writes them."""
        se = np.sqrt(np.sum(self.root**2, axis=2))
        return np.where((se == 0) & self.leans, np.nan, se)


class Curvature(NamedTuple):
    gradient: Floats
    hessian: Floats
    lower: Floats
    upper: Floats


def curvature(batch: Batch, x: Floats) -> Curvature:
    """The log-likelihood's derivatives at `x`, and the bounds, with a row for each data set."""
    layout, parts = batch.layout, []
    prepare, evaluate = compiled(Prepare(layout)), compiled(Evaluate(layout))
    for span, (design, counts, point) in batch_slabs(batch, x.T):
        used = span.stop - span.start
        with precise():
            known, _, box = prepare(chunks(used, layout.tiling), design, counts, point)
            derivatives = np.asarray(evaluate(chunks(used, layout.tiling), known, point))
        own = *unpack_derivatives(derivatives, layout.size)[1:], *unpack_box(np.asarray(box))[:2]
        parts.append([np.moveaxis(array[..., :used], -1, 0) for array in own])
    return Curvature(*map(np.concatenate, zip(*parts, strict=True)))


def _restricted(hessian: Floats, unit: Floats, moving: NDArray[np.bool_]) -> Floats:
    """The scaled information of the moving parameters, with the identity for the others."""
    scaled = -hessian * unit[:, :, None] * unit[:, None, :]
    both = moving[:, :, None] & moving[:, None, :]
    return np.where(both, np.nan_to_num(scaled, posinf=0, neginf=0), np.eye(moving.shape[1]))


def _directions(
    observed: Floats, expected: Floats, vast: Floats
) -> tuple[Floats, Floats, NDArray[np.bool_]]:
    """The observed information's eigenvalues and vectors, and which of them are flat.

    A ridge bends the observed information by as much as the gradient that is left, while the
    expected information is singular on it to rounding. So that one settles the doubtful cases.
    Where the likelihood levels off toward a limit, both only dwindle, and the errors pass `vast`.
    """
    sizes, vectors = np.linalg.eigh(observed)
    along = np.sum(vectors * (expected @ vectors), axis=1)
    flat = (np.abs(sizes) < 10 / MAX_INFLATION) & ((np.abs(along) < NIL) | (sizes < NIL))
    level = np.sum((vectors / vast[:, :, None]) ** 2, axis=1) > np.abs(sizes)
    return sizes, vectors, flat | level


def diagnose(batch: Batch, x: Floats) -> Diagnosis:
    """Find what the data determine at the stationary points `x`, and with what covariance."""
    at, (values, jacobian) = curvature(batch, x), linearised(batch, x)
    # The log-likelihood is linear in the counts, so at their means its Hessian is its expectation.
    means = batch.with_counts(expected_counts(batch, x), batch.design_of)
    expected_hessian = curvature(means, x).hessian

    with np.errstate(all="ignore"):
        diagonal = np.nan_to_num(np.diagonal(at.hessian, axis1=1, axis2=2))
        typical = batch.field(".start")
        unit = information_scale(np, x, typical, at.lower, diagonal) ** -0.5
        free = at.lower < at.upper
        inside = (x > at.lower) & (x < at.upper)
        # A likelihood that levels off only at a parameter's bound still limits it on one side.
        vast = np.where(inside, VAST * extent(x, typical, at.lower) / unit, np.inf)
        loose = free & ~inside & (np.abs(at.gradient) * unit < SLIGHT_PULL)

        def directions(moving: Any) -> tuple[Floats, Floats, NDArray[np.bool_]]:
            observed, expected = (
                _restricted(h, unit, moving) for h in (at.hessian, expected_hessian)
            )
            return _directions(observed, expected, vast)

        # A parameter that only drifted to a bound along a ridge is not held there by the data.
        _, vectors, flat = directions(inside | loose)
        drifted = loose & (np.sum(vectors**2 * flat[:, None, :], axis=2) > LEAK**2)
        moving = inside | drifted
        sizes, vectors, flat = directions(moving)

        slopes = np.where(moving[:, :, None], jacobian * unit[:, :, None], 0.0)
        along = slopes.transpose(0, 2, 1) @ vectors
        leak = np.sum(along**2 * flat[:, None, :], axis=2)
        placed = free & ~moving
        return Diagnosis(
            is_maximum=np.asarray((flat | (sizes > 0)).all(axis=1)),
            flat=flat.sum(axis=1),
            values=values,
            unidentified=leak > LEAK**2 * np.sum(along**2, axis=2),
            on_bound=placed.any(axis=1),
            leans=(placed[:, :, None] & (jacobian != 0)).any(axis=1),
            root=along * np.where(flat, 0.0, np.abs(sizes) ** -0.5)[:, None, :],
        )
