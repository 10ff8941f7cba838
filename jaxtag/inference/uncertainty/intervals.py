"""Wald intervals and tests, and the rule that says where they can be trusted.

Wald limits are made on the log or logit scale, so that they stay in range. They assume that the
log-likelihood is quadratic on that scale, which fails as an estimate comes within a few standard
errors of a bound. `intervals="auto"` then takes the profile likelihood, whose limits do not depend
on the scale (Meeker and Escobar 1995, The American Statistician 49:48). The distances below
come from the calibration in benchmarks/.
"""

from enum import IntEnum
from math import erfc, log, sqrt

import numpy as np
from numpy.typing import ArrayLike

from jaxtag.engine.batch import Batch
from jaxtag.engine.layout import spans
from jaxtag.engine.problem import Floats, Ints, Mask
from jaxtag.engine.solver.status import Flag, Solution

# A value gets a profile interval within this many standard errors of its lower bound.
LOWER_DISTANCE = 6.0
# Or within this many of a bound that the likelihood runs straight into: an upper one, or 0 for a
# rate that adds to others, such as M. The link scale then bends the limits the wrong way.
STRAIGHT_DISTANCE = 10.0
# A parameter within this many gives one to every value of its fit, since they may depend on it.
SHARED_DISTANCE = 2.5
# The same for a parameter that the model lists in `Equations.skewing`.
SKEWING_DISTANCE = 25.0


class Method(IntEnum):
    none = 0
    wald = 1
    profile = 2
    bootstrap = 3
    integrated = 4


def _bounds(batch: Batch, columns: Ints | slice) -> Floats:
    bounds = batch.bounds[..., columns]
    return bounds if len(batch.problems) == 1 else bounds[:, batch.problem_of]


def needs_profile(batch: Batch, solution: Solution, se: Floats) -> Mask:
    """By data set and quantity: where a Wald interval cannot be trusted."""
    layout, (least, most) = batch.layout, _bounds(batch, slice(None))
    own, shared = (
        np.full(len(batch.ranges[0]), LOWER_DISTANCE),
        np.full(len(batch.ranges[0]), -np.inf),
    )
    where = spans(layout.quantities)
    for name in (entry.name for entry in layout.maps):
        skews = name in layout.equations.skewing
        shared[where[name]] = SKEWING_DISTANCE if skews else SHARED_DISTANCE
        if name in layout.equations.additive:
            own[where[name]] = STRAIGHT_DISTANCE
    with np.errstate(all="ignore"):
        above, below = (solution.values - least) / se, (most - solution.values) / se
    whole = (solution.bounded > 0) | (np.minimum(above, below) < shared).any(axis=1)
    near = (above < own) | (below < STRAIGHT_DISTANCE) | (solution.flags == Flag.boundary)
    return np.asarray(whole[:, None] | near)


def to_link(values: Floats, low: Floats, high: Floats) -> tuple[Floats, Floats]:
    """The log if `low` is finite, or the logit if `high` is too, and its slope."""
    with np.errstate(all="ignore"):
        rest, is_linked = np.where(np.isfinite(high), 1 - values, 1.0), np.isfinite(low)
        linear = np.where(is_linked, np.log(values / rest), values)
        return linear, np.where(is_linked, 1 / (values * rest), 1.0)


def from_link(linear: Floats, low: Floats, high: Floats) -> Floats:
    """The inverse of `to_link`."""
    with np.errstate(all="ignore"):
        linked = np.where(np.isfinite(high), 1 / (1 + np.exp(-linear)), np.exp(linear))
    return np.where(np.isfinite(low), linked, linear)


def wald(values: Floats, half: Floats, low: ArrayLike, high: ArrayLike) -> tuple[Floats, Floats]:
    """Limits made on the log scale if `low` is finite, and on the logit scale if `high` is too.

    `half` is the standard error times the critical value.
    """
    with np.errstate(all="ignore"):
        rest = np.where(np.isfinite(high), 1 - values, 1.0)
        ratio = np.exp(np.minimum(half / (values * rest), 700))
        lower, upper = values / ratio, values * ratio
        lower = np.where(np.isfinite(high), lower / (rest + lower), lower)
        upper = np.where(np.isfinite(high), upper / (rest + upper), upper)
    # A value that its model lets stray from the range gets plain limits.
    linked = np.isfinite(low) & (values > 0) & (rest > 0)
    return np.where(linked, lower, values - half), np.where(linked, upper, values + half)


def wald_limits(
    batch: Batch, values: Floats, se: Floats, critical: Floats, columns: Ints
) -> tuple[Floats, Floats]:
    """The limits in `columns`, cut where a quantity has narrower bounds than its scale."""
    low, high = (limit[columns] for limit in batch.ranges)
    least, most = _bounds(batch, columns)
    found = wald(values[:, columns], critical[:, None] * se[:, columns], low, high)
    lower, upper = np.full((2, *values.T.shape), np.nan).transpose(0, 2, 1)
    # Where neither bound is narrower, a value that strays from the range keeps its limits.
    is_plain = (least == low) & (most == high)
    cut = np.where(is_plain, -np.inf, least), np.where(is_plain, np.inf, most)
    lower[:, columns], upper[:, columns] = (np.clip(limit, *cut, out=limit) for limit in found)
    return lower, upper


def wald_z(value: Floats, se: Floats, null: Floats, low: Floats, high: Floats) -> Floats:
    """The Wald statistic on the scale of the interval, so that the test and the interval agree."""
    with np.errstate(all="ignore"):
        rest, null_rest = (np.where(np.isfinite(high), 1 - v, 1.0) for v in (value, null))
        linked = np.log(value / rest * null_rest / null) * value * rest
        return np.where(np.isfinite(low) & (low < null) & (null < high), linked, value - null) / se


def zero_count_root(z: Floats) -> Floats:
    """The root of the deviance at which a count of 0 has the mid-P value of the normal deviate z.

    A count of 0 with mean m has the deviance 2m and the chance exp(-m). The chi-square's 3.84 would
    put its 95% limit at m = 1.92, which covers as little as 84%. The mid-P value, half that chance,
    puts it at m = 3: the rule of three (Hanley and Lippman-Hand 1983, JAMA 249:1743).
    """
    return np.sqrt([-2 * log(max(erfc(own / sqrt(2)), 1e-300)) for own in z])


def zero_count_z(root: Floats) -> Floats:
    """The inverse of `zero_count_root`, with the root's sign."""
    from scipy.special import ndtri

    return np.asarray(-np.sign(root) * ndtri(np.exp(-(root**2) / 2) / 2))


def widened(
    values: Floats, limits: tuple[Floats, Floats], half: Floats, low: Floats
) -> tuple[Floats, Floats]:
    """Limits that also allow for an independent error, whose own half-width is `half`.

    On each side the two distances add as squares, on the log scale for a positive value. That is
    the method of variance estimates recovery (Zou and Donner 2008, Statistics in Medicine 27:1693).
    """
    is_log, sides = np.isfinite(low) & (values > 0), []
    with np.errstate(all="ignore"):
        for limit, sign in zip(limits, (-1, 1), strict=True):
            ratio = np.exp(sign * np.hypot(np.log(limit / values), half / values))
            wider = np.where(is_log, values * ratio, values + sign * np.hypot(limit - values, half))
            sides.append(np.where(half > 0, wider, limit))
    return sides[0], sides[1]


def widened_z(z: Floats, value: Floats, null: Floats, se: Floats, low: Floats) -> Floats:
    """The statistic that agrees with `widened`, where the independent error is `se`."""
    with np.errstate(all="ignore"):
        distance = np.where(
            np.isfinite(low) & (value > 0), value * np.log(value / null), value - null
        )
        return np.where(se > 0, np.sign(z) / np.hypot(1 / z, se / distance), z)
