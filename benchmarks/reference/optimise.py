"""L-BFGS-B and a finite-difference Hessian, as a competent SciPy user would write them."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import minimize

Floats = NDArray[np.float64]


class Likelihood(NamedTuple):
    """One data set's log-likelihood, with the constants that jaxtag reports."""

    loglik: Callable[[Floats], float]
    start: Floats
    bounds: Sequence[tuple[float, float]]


class Estimate(NamedTuple):
    x: Floats
    se: Floats
    loglik: float


def hessian(function: Callable[[Floats], float], x: Floats, centre: float) -> Floats:
    """Central differences that reuse the axis points: n (n + 1) evaluations."""
    sizes = 1e-4 * np.maximum(np.abs(x), 1e-2)
    steps = np.diag(sizes)
    along = np.array([function(x + step) + function(x - step) - 2 * centre for step in steps])
    second = np.diag(along)
    for i, j in zip(*np.triu_indices(len(x), 1), strict=True):
        both = function(x + steps[i] + steps[j]) + function(x - steps[i] - steps[j]) - 2 * centre
        second[i, j] = second[j, i] = (both - along[i] - along[j]) / 2
    return second / np.outer(sizes, sizes)


def maximise(likelihood: Likelihood, start: Floats, ftol: float) -> tuple[Floats, float]:
    with np.errstate(all="ignore"):
        found = minimize(
            lambda x: -likelihood.loglik(x),
            start,
            method="L-BFGS-B",
            bounds=likelihood.bounds,
            options={"ftol": ftol, "maxfun": 200_000},
        )
    return found.x, -found.fun


def fit(likelihood: Likelihood) -> Estimate:
    """The tolerance is the loosest that gives estimates to about a thousandth of an error."""
    x, loglik = maximise(likelihood, likelihood.start, 1e-11)
    with np.errstate(all="ignore"):
        try:
            se = np.sqrt(np.diag(np.linalg.inv(-hessian(likelihood.loglik, x, loglik))))
        except np.linalg.LinAlgError:
            se = np.full(len(x), np.nan)
    return Estimate(x, se, loglik)


def best_of(likelihood: Likelihood, starts: int, stream: np.random.Generator) -> float:
    """The highest log-likelihood from the usual start and from others scattered around it."""
    lower, upper = np.array(likelihood.bounds, dtype=float).T
    scatter = np.exp(stream.normal(size=(starts, len(lower))) * (np.arange(starts) > 0)[:, None])
    points = np.clip(likelihood.start * scatter, lower, upper)
    return float(np.nanmax([maximise(likelihood, point, 1e-15)[1] for point in points]))
