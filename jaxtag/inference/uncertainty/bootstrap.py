"""The parametric bootstrap: draw from each fit, and refit all the draws as one batch.

Intervals are percentiles of the refitted estimates (Efron and Tibshirani 1993, chapter 13). The
refits' deviances give a test of fit, and an estimate of c-hat.

Each replicate draws new random effects. A value that depends on them has another truth in each, so
its interval comes from the refits' errors (Hall and Maiti 2006, JRSS B 68:221).
"""

import hashlib
import warnings
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxtag.engine.batch import Batch
from jaxtag.engine.problem import Floats, Ints, Mask
from jaxtag.engine.sampling import samplers
from jaxtag.engine.solver.laplace.modes import values_given_effects
from jaxtag.engine.solver.status import Solution
from jaxtag.inference.settings import Settings
from jaxtag.inference.uncertainty.intervals import from_link, to_link

# Refits held in memory at a time.
REFITS = 200_000


class Bootstrap(NamedTuple):
    lower: Floats
    upper: Floats
    refitted: Ints  # the replicates that gave every estimate that the data did
    c_hat: Floats  # the deviance over the replicates' mean deviance
    p_value: Floats  # the share of replicates with a deviance at least as large

    @staticmethod
    def blank(sets: int, quantities: int) -> "Bootstrap":
        (lower, upper), tests = np.full((2, sets, quantities), np.nan), np.full((2, sets), np.nan)
        return Bootstrap(lower, upper, np.zeros(sets, np.int64), *tests)


def streams(seed: int | Ints, keys: pd.DataFrame) -> list[np.random.Generator]:
    """Random numbers that depend on each data set's own keys, and not on its neighbours."""
    digests = (hashlib.sha256(str(own).encode()) for own in keys.astype(str).to_numpy().tolist())
    each = zip(np.broadcast_to(seed, len(keys)).tolist(), digests, strict=True)
    return [np.random.default_rng([own, *digest.digest()[:16]]) for own, digest in each]


def resample(
    batch: Batch, x: Floats, keys: pd.DataFrame, scale: Floats, seed: int | Ints, settings: Settings
) -> tuple[Batch, Floats | None]:
    """The replicates of each data set in turn, with `scale` times the model's variance.

    With random effects, the points at which they were drawn come too.
    """
    n, drawn, points = settings.replicates, [], []
    for sampler, stream, c in zip(samplers(batch, x), streams(seed, keys), scale, strict=True):
        points.append(sampler.points(n, stream))
        drawn.append(sampler.draw(n, stream, c, points[-1]))
    draws = batch.with_counts(np.concatenate(drawn), np.repeat(batch.problem_of, n))
    return draws, np.concatenate(points) if batch.layout.effects else None


def by_prediction_error(draws: Batch, points: Floats, refitted: Floats, values: Floats) -> Floats:
    """The estimates `values`, less each refit's error on the link scale."""
    own, found, true = (
        to_link(each, *draws.ranges)[0]
        for each in (values, refitted, values_given_effects(draws, points))
    )
    with np.errstate(invalid="ignore"):
        return from_link(own - (found - true), *draws.ranges)


def summarise(
    refits: Solution, deviance: Floats, observed: Floats, due: Mask, settings: Settings
) -> Bootstrap:
    """`observed` is each data set's own deviance, and `due` marks the values that it estimated."""
    answered = refits.answered.reshape(len(observed), -1)
    deviance = np.where(answered, deviance.reshape(answered.shape), np.nan)
    values = refits.values.reshape(*answered.shape, -1)
    tails = [(1 - settings.level) / 2, (1 + settings.level) / 2]
    with warnings.catch_warnings():
        # A quantity that no replicate identifies has no limits, which the note reports.
        warnings.simplefilter("ignore", RuntimeWarning)
        # Order statistics need no arithmetic, which an infinite estimate would spoil.
        lower, upper = np.nanquantile(values, tails, axis=1, method="inverted_cdf")
        c_hat = observed / np.nanmean(deviance, axis=1)
    larger = np.sum(deviance >= observed[:, None] - 1e-9, axis=1)
    p_value = np.where(np.isnan(observed), np.nan, (larger + 1) / (answered.sum(axis=1) + 1))
    complete = answered & ~(np.isnan(values) & due[:, None]).any(axis=2)
    return Bootstrap(lower, upper, complete.sum(axis=1), c_hat, p_value)
