"""Brownie's model, and the multinomial cohorts that it shares with the rates model, in NumPy."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd

from benchmarks.reference.optimise import Floats, Likelihood

# The least chance of never being seen. It keeps the line search finite where the chances add up to
# more than 1. A cohort with only a tag or two unseen needs a lower one, or it gains there.
FLOOR = 1e-12


class Recoveries(NamedTuple):
    """A value for each row of a table. Replace `returns` to refit."""

    released: Floats
    cohort: np.ndarray  # the year of release, counted from 0
    returns: Floats  # row by year, with 0 before the release


def recoveries(table: pd.DataFrame) -> Recoveries:
    """The arrays of a table whose returns start with its first release, and have no gaps."""
    years = sorted((name for name in table if str(name).isdigit()), key=int)
    cohort = table["release_year"].to_numpy(int) - int(years[0])
    returns = np.nan_to_num(table[years].to_numpy(float))
    return Recoveries(table["released"].to_numpy(float), cohort, returns)


def multinomial(
    released: Floats, cohort: np.ndarray, returns: Floats, floor: float = FLOOR
) -> Callable[[Floats, Floats], float]:
    """The log-likelihood given Z by year, and recovery rates that broadcast to `returns`.

    `returns` is row by year, with an axis in front if a cohort's returns have several fates.
    """
    at_liberty = np.arange(returns.shape[-1]) >= cohort[:, None]
    seen = np.flatnonzero(returns)
    counts = returns.ravel()[seen]
    cells = (0, 2) if returns.ndim == 3 else 1
    never_seen = released - returns.sum(axis=cells)

    def loglik(Z: Floats, f: Floats) -> float:
        before = Z.cumsum() - Z
        p = np.exp(before[cohort, None] - before) * at_liberty * f
        unseen = np.maximum(1 - p.sum(axis=cells), floor)
        return float(counts @ np.log(p.take(seen)) + never_seen @ np.log(unseen))

    return loglik


def of_arrays(data: Recoveries, floor: float = FLOOR) -> Likelihood:
    """The parameters are S for each year but the last, and then f for each year."""
    years, cohorts = data.returns.shape[1], multinomial(*data, floor)
    Z = np.zeros(years)

    def loglik(x: Floats) -> float:
        Z[:-1] = -np.log(x[: years - 1])
        return cohorts(Z, x[years - 1 :])

    start = np.array([0.5] * (years - 1) + [0.05] * years)
    return Likelihood(loglik, start, [(1e-3, 1.0)] * (years - 1) + [(1e-6, 1.0)] * years)


def likelihood(table: pd.DataFrame, floor: float = FLOOR) -> Likelihood:
    return of_arrays(recoveries(table), floor)
