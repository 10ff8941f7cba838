"""The per-tag likelihood of double tags, in plain NumPy."""

import numpy as np
import pandas as pd
from scipy.special import gammaln, xlogy

from benchmarks.reference.optimise import Floats, Likelihood


def likelihood(table: pd.DataFrame) -> Likelihood:
    """The parameters are retention and shedding."""
    time, one, two = (table[name].to_numpy(float) for name in ("time", "one_tag", "two_tags"))
    constant = np.sum(gammaln(one + two + 1) - gammaln(one + 1) - gammaln(two + 1))

    def loglik(x: Floats) -> float:
        on = x[0] * np.exp(-x[1] * time)
        both, either = on * on, 2 * on * (1 - on)
        seen = both + either
        return float(constant + np.sum(xlogy(two, both / seen) + xlogy(one, either / seen)))

    return Likelihood(loglik, np.array([0.95, 0.2]), [(1e-6, 1.0), (1e-9, 20.0)])
