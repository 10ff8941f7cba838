"""One experiment of Myers, Barrowman and Hoenig (1995), in plain NumPy."""

from math import sqrt
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import gammaln

from benchmarks.reference.optimise import Floats, Likelihood


class Experiment(NamedTuple):
    """A value for each observed cell, by tag type and then year. Replace `returns` to refit."""

    returns: Floats
    year: np.ndarray
    available: Floats  # tags that would reach that year's fishery if none were caught
    a: float


def experiment(table: pd.DataFrame, M: float = 0.2, years: int = 5) -> Experiment:
    """The arrays of a table that holds one experiment, with the cod table's columns."""
    date, year = pd.to_datetime(table["date"]).dt, np.arange(years + 1)
    t = (1 - date.day_of_year / (365 + date.is_leap_year)).to_numpy()[:, None]
    before, after = table["before"].sum(), table["after"].sum()
    a = float(before / (before + after)) if after else 1.0
    returns = table[[f"y{y}" for y in year]].to_numpy(float)
    seen = ~np.isnan(returns) & ((year > 0) | (a < 1))
    seen &= year <= (table["last_year"] - date.year).to_numpy()[:, None]
    tags = (table["released"] * table["relative_theta"]).to_numpy()[:, None]
    Z = M + table["shedding"].to_numpy()[:, None]
    available = tags * np.exp(-Z * np.maximum(t + year - 0.5, 0))
    return Experiment(returns[seen], np.nonzero(seen)[1], available[seen], a)


def of_arrays(data: Experiment) -> Likelihood:
    """The parameters are theta and u, where F = -log(1 - u)."""
    returns, year, available, a = data
    first, escapes = year == 0, np.maximum(year - 1, 0)
    constant = -gammaln(returns + 1).sum()

    def loglik(x: Floats) -> float:
        theta, u = x.tolist()
        b = a * u + 1
        u0 = u * (1 - 2 * a / (b + sqrt(max(b * b - 4 * a * a * u, 0.0))))
        mean = available * np.where(first, theta * u0, theta * (1 - u0) * u * (1 - u) ** escapes)
        return float(constant + returns @ np.log(mean) - mean.sum())

    return Likelihood(loglik, np.array([0.4, 0.4]), [(1e-6, 1.0), (1e-6, 1 - 1e-9)])


def likelihood(table: pd.DataFrame, M: float = 0.2, years: int = 5) -> Likelihood:
    return of_arrays(experiment(table, M, years))
