"""P values of chi-square statistics."""

from math import erfc, exp, inf, lgamma, log, nan, sqrt
from typing import Any

import numpy as np

from jaxtag.engine.problem import Floats

SERIES_TERMS = 2000


def _tail_by_series(statistic: float, df: float) -> float:
    """The closed form for whole degrees of freedom."""
    half = statistic / 2
    if not (0 < half < inf and df > 0):
        return float(half == 0) if half >= 0 and df > 0 else nan
    powers = np.arange(df / 2 - 1, -0.25, -1).tolist()
    terms = sum(exp(power * log(half) - half - lgamma(power + 1)) for power in powers)
    return min(terms + erfc(sqrt(half)) * (df % 2), 1.0)


def chi_square_tail(statistic: Any, df: Any) -> Floats:
    statistic, df = np.maximum(statistic, 0.0), np.where(df > 0, df, np.nan)
    # Importing SciPy takes longer than a small fit does.
    if np.size(statistic) + np.nansum(df) < SERIES_TERMS and not np.any(df % 1 > 0):
        return np.array([_tail_by_series(*pair) for pair in zip(statistic, df, strict=True)])
    from scipy.special import chdtrc

    return np.asarray(chdtrc(df, statistic))
