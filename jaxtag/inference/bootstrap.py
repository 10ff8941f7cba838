"""The parametric bootstrap: draw from each fit, and refit all the draws as one batch."""

import hashlib
import warnings
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from numpy.typing import NDArray

from jaxtag.engine.problem import Floats
from jaxtag.engine.sampling import samplers
from jaxtag.engine.solver.solve import solve
from jaxtag.engine.solver.status import Flag
from jaxtag.engine.threads import join
from jaxtag.inference.settings import Settings

if TYPE_CHECKING:
    from jaxtag.inference.fitted_batch import Part

# Refits held in memory at a time.
REFITS = 200_000


class Bootstrap(NamedTuple):
    lower: Floats
    upper: Floats
    refitted: NDArray[np.int64]  # the replicates that gave every estimate that the data did
    c_hat: Floats  # the deviance over the replicates' mean deviance
    p_value: Floats  # the share of replicates with a deviance at least as large


def stream_for(seed: int, keys: object) -> np.random.Generator:
    """Random numbers that depend on a data set's own keys, and not on its neighbours."""
    return np.random.default_rng([seed, *hashlib.sha256(str(keys).encode()).digest()[:16]])


def _some(part: "Part", sets: NDArray[np.int64], settings: Settings, scale: Floats) -> Bootstrap:
    batch, n = part.batch.take(sets), settings.replicates
    keys = part.keys(sets).astype(str).to_numpy().tolist()
    drawn = [
        sampler.draw(n, stream_for(settings.seed, key), dispersion)
        for sampler, key, dispersion in zip(
            samplers(batch, part.solution.x[sets]), keys, scale[sets], strict=True
        )
    ]
    draws = batch.with_counts(np.concatenate(drawn), np.repeat(batch.design_of, n))
    refit = type(part)(draws, solve(draws, threads=settings.threads), part.positions)
    answered = refit.solution.answered.reshape(-1, n)
    deviance = np.where(answered, refit.discrepancy.deviance.reshape(-1, n), np.nan)
    observed = part.discrepancy.deviance[sets]
    tails = [(1 - settings.level) / 2, (1 + settings.level) / 2]
    with warnings.catch_warnings():
        # A quantity that no replicate identifies has no limits, which the note reports.
        warnings.simplefilter("ignore", RuntimeWarning)
        # Order statistics need no arithmetic, which an infinite estimate would spoil.
        values = refit.solution.values.reshape(len(sets), n, -1)
        lower, upper = np.nanquantile(values, tails, axis=1, method="inverted_cdf")
        c_hat = np.where(part.df[sets] > 0, observed / np.nanmean(deviance, axis=1), np.nan)
    larger = np.sum(deviance >= observed[:, None] - 1e-9, axis=1)
    p_value = np.where(part.df[sets] > 0, (larger + 1) / (answered.sum(axis=1) + 1), np.nan)
    due = (part.solution.flags[sets] == Flag.none) & part.reported[sets]
    complete = answered & ~(np.isnan(values) & due[:, None]).any(axis=2)
    return Bootstrap(lower, upper, complete.sum(axis=1), c_hat, p_value)


def bootstrap(part: "Part", settings: Settings, scale: Floats) -> Bootstrap:
    """Percentile limits and goodness of fit, from draws with `scale` times the model's variance."""
    n, solution = len(part.batch), part.solution
    nothing = np.full(solution.values.shape, np.nan)
    whole = Bootstrap(nothing, nothing.copy(), np.zeros(n, np.int64), *np.full((2, n), np.nan))
    sets = np.flatnonzero(solution.answered)
    if sets.size:
        step = max(1, REFITS // settings.replicates)
        cuts = np.split(sets, range(step, len(sets), step))
        found = join([_some(part, cut, settings, scale) for cut in cuts])
        for target, source in zip(whole, found, strict=True):
            target[sets] = source
    # Draws from an estimate on a bound say nothing of how far from it the truth may be.
    undefined = solution.flags != Flag.none
    whole.lower[undefined] = whole.upper[undefined] = np.nan
    return whole
