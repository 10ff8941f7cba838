"""Myers and Hoenig (1996) in plain NumPy: one gear and period, with a value for each class."""

import numpy as np
import pandas as pd
from scipy.special import gammaln

from benchmarks.reference.optimise import Floats, Likelihood

EDGE = 1e-9


def likelihood(table: pd.DataFrame, capped: bool = False) -> Likelihood:
    """The parameters are the selectivities, then each experiment's recovery rate.

    The selectivities ascend by length, and leave out the class with the most returns, which is
    1. Divide by the largest to scale them as jaxtag does.

    That form lets a chance pass 1 in a cell where every fish came back. `capped` frees every class
    and holds all to at most 1, which gives the right maximum there, but no standard errors.
    """
    experiment = np.unique(table["experiment"], return_inverse=True)[1]
    length = np.unique(table["length"], return_inverse=True)[1]
    released, returns = table["released"].to_numpy(float), table["returns"].to_numpy(float)
    missed = released - returns
    constant = np.sum(gammaln(released + 1) - gammaln(returns + 1) - gammaln(missed + 1))
    by_length, by_experiment = np.bincount(length, returns), np.bincount(experiment, returns)
    classes, reference = len(by_length), int(by_length.argmax())
    free = capped | (np.arange(classes) != reference)
    size = int(free.sum())

    def loglik(x: Floats) -> float:
        selectivity = np.ones(classes)
        selectivity[free] = x[:size]
        p = np.minimum(x[size:][experiment] * selectivity[length], 1 - EDGE)
        return float(constant + returns @ np.log(p) + missed @ np.log1p(-p))

    rate = by_length / np.bincount(length, released)
    relative = rate / rate[reference]
    recovery = by_experiment / np.bincount(experiment, released * relative[length])
    start = np.maximum(np.concatenate([relative[free], recovery]), 1e-4)
    bounds = [(EDGE, 1.0 if capped else 100.0)] * size + [(EDGE, 1.0)] * len(recovery)
    return Likelihood(loglik, start, bounds)
