"""The expected information at a fit, and how it changes with the design.

The expected log-likelihood is linear in the numbers of tags. So are its score and its Hessian,
which JAX differentiates, and the Hessians of two designs give the information's exact gradient
between them. That gradient gives the variance of any nearby design without another fit, as in the
theory of approximate designs (Atkinson, Donev and Tobias 2007, Optimum Experimental Designs).
"""

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxtag.engine.backend.kernels import Derivatives
from jaxtag.engine.families import pearson_terms
from jaxtag.engine.goodness import blocks, expected_counts
from jaxtag.engine.problem import Floats
from jaxtag.engine.solver.delta import linearised
from jaxtag.engine.solver.objective import Objective
from jaxtag.studies.analyse.analysis import Analysis, Fits

# The least eigenvalue of a scaled information. A direction with none gets a huge variance.
FLAT = 1e-10


def is_alike(one: Analysis, other: Analysis) -> bool:
    """Whether two designs give a model the same parameters."""

    def form(analysis: Analysis) -> Any:
        maps = [(share.batch.layout.maps, len(share.cells)) for share in analysis.shares]
        return maps, analysis.places

    return bool(form(one) == form(other))


def _derivatives(fits: Fits, analysis: Analysis, means: Floats) -> list[Derivatives]:
    """Of the expected log-likelihood of the design in `analysis`, at the estimates of `fits`."""
    found = []
    for (batch, cells, _), fitted in zip(analysis.shares, fits.fitted, strict=True):
        own = batch.with_counts(means[cells], np.arange(len(cells)))
        found.append(Objective(own).at(fitted.solution.x)[0])
    return found


@dataclass(frozen=True)
class Quadratic:
    """One design's maximum, a Newton step away from the fit. Lists have an entry for each share."""

    loglik: float
    steps: Sequence[Floats]
    covariances: Sequence[Floats]


class Information:
    """One model's information about one design, and its slope along each design number."""

    def __init__(
        self, fits: Fits, neighbours: Sequence[tuple[Analysis, Floats, float] | None] = ()
    ) -> None:
        """A neighbour is another design, its expected counts, and its step in one number."""
        self.fits = fits
        self._own = _derivatives(fits, fits.analysis, fits.counts[0])
        self._slopes = {
            position: [
                Derivatives(*((b - a) / neighbour[2] for a, b in zip(here, there, strict=True)))
                for here, there in zip(self._own, _derivatives(fits, *neighbour[:2]), strict=True)
            ]
            for position, neighbour in enumerate(neighbours)
            if neighbour is not None
        }
        self._jacobians = [linearised(f.batch, f.solution.x)[1] for f in fits.fitted]
        self._inside = [
            (f.solution.x > f.batch.field(".lower")) & (f.solution.x < f.batch.field(".upper"))
            for f in fits.fitted
        ]

    def at(self, change: Sequence[float] | Floats = ()) -> Quadratic:
        """For the design whose numbers differ by `change`."""
        loglik, steps, covariances = 0.0, [], []
        for share, (own, inside) in enumerate(zip(self._own, self._inside, strict=True)):
            moves = [
                (by, self._slopes[at][share]) for at, by in enumerate(change) if at in self._slopes
            ]
            value, score, hessian = (
                np.nan_to_num(own[part] + sum(by * slope[part] for by, slope in moves))
                for part in range(3)
            )
            diagonal = np.abs(np.nan_to_num(np.diagonal(own.hessian, axis1=1, axis2=2)))
            unit = np.where(inside, np.where(diagonal > 0, diagonal, 1.0) ** -0.5, 0.0)
            sizes, vectors = np.linalg.eigh(-hessian * unit[:, :, None] * unit[:, None, :])
            root = unit[:, :, None] * vectors / np.sqrt(np.maximum(sizes, FLAT))[:, None, :]
            # Along a flat direction the score is rounding error, and no step is taken.
            along = np.where(sizes > 100 * FLAT, np.einsum("dp,dpk->dk", score, root), 0.0)
            loglik += value.sum() + (along**2).sum() / 2
            steps.append(np.einsum("dpk,dk->dp", root, along))
            covariances.append(root @ root.transpose(0, 2, 1))
        return Quadratic(loglik, steps, covariances)

    def value(self, row: int, maximum: Quadratic) -> tuple[float, float]:
        """How far a measured value moves from the fit's, and its standard error."""
        share, problem, column = self.fits.analysis.places[row]
        slope = np.nan_to_num(self._jacobians[share][problem, :, column])
        variance = slope @ maximum.covariances[share][problem] @ slope
        return float(slope @ maximum.steps[share][problem]), float(np.sqrt(max(variance, 1e-300)))

    def nudged(self, row: int) -> Floats:
        """The fitted counts once a measured value has moved a little, and the others with it."""
        maximum, (share, problem, column) = self.at(), self.fits.analysis.places[row]
        points = [fitted.solution.x.copy() for fitted in self.fits.fitted]
        slope = np.nan_to_num(self._jacobians[share][problem, :, column])
        step = maximum.covariances[share][problem] @ slope / self.value(row, maximum)[1]
        points[share][problem] += 1e-3 * step
        return fitted_counts(self.fits, points)


def fitted_counts(fits: Fits, points: Sequence[Floats] | None = None) -> Floats:
    """The means of one replicate's fits, or those at other `points`, laid out as a replicate."""
    means = np.full(fits.counts.shape[1], np.nan)
    for at, (share, fitted) in enumerate(zip(fits.analysis.shares, fits.fitted, strict=True)):
        x = fitted.solution.x if points is None else points[at]
        means[share.cells] = expected_counts(fitted.batch, x)
    return means


def share_to_come(fits: Fits, other: Floats, held: Collection[int]) -> float:
    """Of the information that tells the fitted counts from `other`, the share not yet observed.

    Observed counts cannot vary, so this is the share of a statistic's variance that remains.
    """
    totals = np.zeros(2)
    for share, fitted in zip(fits.analysis.shares, fits.fitted, strict=True):
        start = 0
        for block in blocks(fitted.batch, fitted.solution.x):
            cells = share.cells[:, start : start + block.means[0].size].reshape(block.means.shape)
            start += block.means[0].size
            for at, seen in enumerate((cells >= 0, np.isin(cells, list(held)))):
                ours, theirs = (np.where(seen, own, 0.0) for own in (block.means, other[cells]))
                totals[at] += np.nansum(pearson_terms(theirs, ours))
                if block.trials is not None:
                    rests = (block.trials - own.sum(axis=2) for own in (theirs, ours))
                    totals[at] += np.nansum(pearson_terms(*rests))
    return float(np.clip(1 - totals[1] / totals[0], 1e-6, 1)) if 0 < totals[0] < np.inf else 1.0
