"""The stock-size model of Brattey and Cadigan (1998), section 2.5, in plain NumPy."""

import numpy as np
import pandas as pd
from scipy.special import gammaln

from benchmarks.reference.optimise import Floats, Likelihood

MILLION = 1e6


def likelihood(
    table: pd.DataFrame,
    catch: pd.DataFrame,
    M: float = 0.2,
    shedding: float = 0.0,
    tagging_mortality: float = 0.0,
) -> Likelihood:
    """The one parameter is N0, in millions. Every pulse after a release must have its row."""
    catch = catch.sort_values("pulse")
    times, catches = catch["time"].to_numpy(float), catch["catch"].to_numpy(float)
    available = np.broadcast_to(catch.get("availability", 1.0), times.shape)
    first, experiment = np.unique(table["experiment"], return_index=True, return_inverse=True)[1:]
    release, released, reporting = (
        table[name].to_numpy(float)[first] for name in ("release_time", "released", "reporting")
    )
    returns = np.zeros((len(times), len(first)))
    returns[np.searchsorted(catch["pulse"], table["pulse"]), experiment] = table["returns"]
    out = times[:, None] >= release
    previous = np.concatenate([[-np.inf], times[:-1]])[:, None]
    kept = np.exp(-(M + shedding) * (times[:, None] - np.maximum(previous, release)) * out)
    survival = np.exp(-M * np.diff(times, prepend=0.0))
    constant, seen = -gammaln(returns + 1).sum(), returns > 0

    def loglik(x: Floats) -> float:
        stock, tags = x[0] * MILLION, (1 - tagging_mortality) * released
        means = np.empty_like(returns)
        for i in range(len(times)):
            stock, tags = stock * survival[i], tags * kept[i]
            u = out[i] * (catches[i] / (available[i] * stock))
            means[i] = reporting * u * tags
            stock, tags = stock - catches[i], (1 - (1 - reporting) * u) * tags - returns[i]
        return float(constant + returns[seen] @ np.log(means[seen]) - means.sum())

    floor = np.sum(catches / available * np.exp(M * times)) / MILLION
    return Likelihood(loglik, np.array([10 * floor]), [(floor, 1e6 * floor)])
