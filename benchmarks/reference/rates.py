"""Instantaneous rates with continuous fishing, in plain NumPy."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from benchmarks.reference.brownie import Recoveries, multinomial, recoveries
from benchmarks.reference.optimise import Floats, Likelihood

RATE = (1e-6, 5.0)


def of_arrays(data: Recoveries, high: np.ndarray, reporting: float | None = None) -> Likelihood:
    """The parameters are F by year, M, and the reporting rate unless it is given.

    `high` marks the rows of high-reward tags, which are all reported.
    """
    years, cohorts, high = data.returns.shape[1], multinomial(*data), high[:, None]

    def loglik(x: Floats) -> float:
        F = x[:years]
        Z = F + x[years]
        reported = np.where(high, 1.0, x[-1] if reporting is None else reporting)
        return cohorts(Z, reported * (F / Z * -np.expm1(-Z)))

    estimated = reporting is None
    start = np.array([0.4] * years + [0.2] + [0.25] * estimated)
    return Likelihood(loglik, start, [RATE] * years + [(0.0, 5.0)] + [(1e-3, 1.0)] * estimated)


def is_high_reward(table: pd.DataFrame) -> np.ndarray:
    return np.asarray(table.get("reward", np.full(len(table), "")) == "high")


def likelihood(table: pd.DataFrame, reporting: float | None = None) -> Likelihood:
    """Hoenig and others (1998), for any number of years, with or without high-reward tags."""
    return of_arrays(recoveries(table), is_high_reward(table), reporting)


def catch_and_release(
    table: pd.DataFrame, reporting: float = 0.43, M_from: Sequence[int] = (1991, 2000)
) -> Likelihood:
    """Jiang and others (2007). The parameters are F by year, FA by year, and M by block."""
    ordered = table.sort_values("release_year")
    kept, let_go = (recoveries(ordered[ordered["fate"] == f]) for f in ("harvested", "released"))
    cohorts = multinomial(kept.released, kept.cohort, np.array([kept.returns, let_go.returns]))
    years = kept.returns.shape[1]
    calendar = table["release_year"].min() + np.arange(years)
    M_at = 2 * years + np.searchsorted(M_from, calendar, side="right") - 1

    def loglik(x: Floats) -> float:
        capture = x[: 2 * years].reshape(2, 1, years)
        Z = capture[0, 0] + capture[1, 0] + x[M_at]
        return cohorts(Z, capture * (reporting / Z * -np.expm1(-Z)))

    start = np.array([0.15] * 2 * years + [0.2] * len(M_from))
    return Likelihood(loglik, start, [RATE] * len(start))
