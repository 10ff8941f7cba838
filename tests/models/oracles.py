"""Plain NumPy calculations that share no code with the package, and ways to read a result."""

from pathlib import Path

import numpy as np
import pandas as pd
from scipy.optimize import minimize
from scipy.special import xlogy


def reference(name):
    path = Path(__file__).parent / "reference" / f"{name}.csv"
    return pd.read_csv(path, dtype={"experiment": str})


def rows(fit, parameter):
    frame = fit if isinstance(fit, pd.DataFrame) else fit.estimates
    return frame[frame["parameter"] == parameter]


def values(fit, parameter, column="estimate"):
    return rows(fit, parameter)[column].to_numpy()


def statistic(fit, column):
    return fit.statistics[column].item()


def means(simulation):
    """The mean estimate of each of a study's parameters."""
    return simulation.measures.query("measure == 'mean'")["value"].to_numpy()


def matrix(table):
    """The numbers released, and the returns by cohort and year."""
    years = [name for name in table if str(name).isdigit()]
    return table["released"].to_numpy(float), table[years].to_numpy(float)


def brownie_cells(S, f, cohorts):
    p = np.zeros((cohorts, len(f)))
    for i in range(cohorts):
        for j in range(i, len(f)):
            p[i, j] = np.prod(S[i:j]) * f[j]
    return p


def multinomial_loglik(released, returns, p):
    p, returns = np.where(np.isnan(returns), 0.0, p), np.nan_to_num(returns)
    return xlogy(returns, p).sum() + xlogy(released - returns.sum(1), 1 - p.sum(1)).sum()


def continuous_cells(F, M, reporting):
    """Table 2B of Hoenig and others (1998)."""
    Z = np.asarray(F) + M
    return brownie_cells(np.exp(-Z), reporting * np.asarray(F) / Z * -np.expm1(-Z), len(Z))


def continuous_loglik(table, F, M, reporting):
    return multinomial_loglik(*matrix(table), continuous_cells(F, M, reporting))


def maximise(function, start, bounds=None):
    """The highest point, and its height."""
    options = {"ftol": 1e-15, "gtol": 1e-9, "maxiter": 5000}
    found = minimize(
        lambda x: -function(x), start, method="L-BFGS-B", jac="3-point", bounds=bounds,
        options=options,
    )  # fmt: skip
    return found.x, -found.fun


def covariance(function, x, step=1e-4):
    """The inverse of minus the Hessian, by central differences."""
    moves = step * np.eye(len(x))
    hessian = [
        [
            function(x + a + b) - function(x + a - b) - function(x - a + b) + function(x - a - b)
            for b in moves
        ]
        for a in moves
    ]
    return np.linalg.inv(-np.array(hessian) / (4 * step**2))
