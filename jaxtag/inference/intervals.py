"""Wald intervals and tests, made on the log or logit scale so that limits stay in range."""

from statistics import NormalDist

import numpy as np
from numpy.typing import ArrayLike

from jaxtag.engine.batch import Batch, pad
from jaxtag.engine.layout import spans
from jaxtag.engine.problem import RANGES, Derived, Floats, Ints, Parameter


def critical(level: float) -> float:
    return NormalDist().inv_cdf((1 + level) / 2)


def wald(
    values: Floats, se: Floats, low: ArrayLike, high: ArrayLike, level: float
) -> tuple[Floats, Floats]:
    """Limits made on the log scale if `low` is finite, and on the logit scale if `high` is too."""
    half = critical(level) * se
    with np.errstate(all="ignore"):
        rest = np.where(np.isfinite(high), 1 - values, 1.0)
        ratio = np.exp(np.minimum(half / (values * rest), 700))
        lower, upper = values / ratio, values * ratio
        lower = np.where(np.isfinite(high), lower / (rest + lower), lower)
        upper = np.where(np.isfinite(high), upper / (rest + upper), upper)
    # A value that its model lets stray from the range gets plain limits.
    linked = np.isfinite(low) & (values > 0) & (rest > 0)
    return np.where(linked, lower, values - half), np.where(linked, upper, values + half)


def reach(quantity: Parameter | Derived) -> tuple[ArrayLike, ArrayLike]:
    """The least and greatest values that it can take. A formula's are not held to the bounds."""
    is_held = getattr(quantity, "basis", None) is None
    return quantity.bounds if quantity.bounds and is_held else RANGES[quantity.scale]


def wald_limits(
    batch: Batch, values: Floats, se: Floats, columns: Ints, level: float
) -> tuple[Floats, Floats]:
    """The limits in `columns`, cut where a quantity has narrower bounds than its scale."""
    low, high = (limit[columns] for limit in batch.ranges)
    lower, upper = np.full((2, *values.T.shape), np.nan).transpose(0, 2, 1)
    lower[:, columns], upper[:, columns] = wald(
        values[:, columns], se[:, columns], low, high, level
    )
    where = spans(batch.layout.quantities)
    for same in zip(*(problem.quantities for problem in batch.problems), strict=True):
        own = where[same[0].name]
        if same[0].bounds is not None and ((columns >= own.start) & (columns < own.stop)).any():
            sides = [[np.full(q.shape, side, float) for side in reach(q)] for q in same]
            ends = pad(sides, np.nan).reshape(len(same), 2, -1)
            least, most = (ends[batch.problem_of] if len(same) > 1 else ends).transpose(1, 0, 2)
            for limit in (lower[:, own], upper[:, own]):
                np.clip(limit, least, most, out=limit)
    return lower, upper


def wald_z(value: Floats, se: Floats, null: float, low: float, high: float) -> Floats:
    """The Wald statistic on the scale of the interval, so that the test and the interval agree."""
    with np.errstate(all="ignore"):
        if not (np.isfinite(low) and low < null < high):
            return (value - null) / se
        rest, null_rest = (1 - value, 1 - null) if np.isfinite(high) else (1.0, 1.0)
        return np.asarray(np.log(value / rest * null_rest / null) * value * rest / se)
