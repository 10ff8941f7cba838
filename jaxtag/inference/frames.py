"""The tidy frames of one fitted batch."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from jaxtag.engine.goodness import residuals
from jaxtag.engine.problem import Floats, Ints
from jaxtag.engine.solver.delta import measurement_slopes
from jaxtag.engine.solver.identifiability import identifiability
from jaxtag.engine.solver.status import Status
from jaxtag.inference.fitted_batch import FittedBatch
from jaxtag.inference.labels import words
from jaxtag.inference.settings import C_HATS
from jaxtag.inference.uncertainty.overdispersion import chi_square_tail

FLAGS = ("", "fixed", "boundary", "not_identified")
METHODS = ("", "wald", "profile", "bootstrap", "integrated")
STATUSES = tuple(status.name for status in Status)


def information_criteria(loglik: Any, k: Any, n: Any) -> tuple[Floats, Floats]:
    """AIC and AICc. The correction does not exist with as many parameters as animals."""
    aic = -2 * loglik + 2 * k
    return aic, aic + 2 * k * (k + 1) / np.where(n > k + 1, n - k - 1, np.nan)


def free_name(name: str, keys: Iterable[str]) -> str:
    """The name of a column that is newer than the first release, so a user's key may have it."""
    return f"{name}_" if name in keys else name


def _whole(values: Any, where: Any = True) -> Any:
    return pd.array(np.where(where, values, np.nan), dtype="Int64")


def estimates(fitted: FittedBatch) -> pd.DataFrame:
    labels = fitted.quantities
    sets, records = labels.expand(fitted.batch.problem_of)
    at = (sets, labels.column[records])
    numbers = (fitted.solution.values, fitted.se, *fitted.limits)
    values = {
        name: array[at]
        for name, array in zip(("estimate", "se", "lower", "upper"), numbers, strict=True)
    }
    flag = words(FLAGS, fitted.solution.flags[at])
    columns = {"parameter": labels.name.take(records), **values, "flag": flag}
    method = free_name("interval", [*fitted.key_names, *labels.keys])
    columns[method] = words(METHODS, fitted.methods[at])
    return fitted.frame(
        sets, labels.keys.drop(columns=fitted.key_names, errors="ignore").take(records), columns
    )


def statistics(fitted: FittedBatch, notes: Any) -> pd.DataFrame:
    solution = fitted.solution
    answered = solution.answered
    loglik = solution.loglik + fitted.discrepancy.factorials
    aic, aicc = information_criteria(loglik, solution.k, fitted.released)
    c_hat = fitted.c_hat("pearson") if fitted.settings.c_hat is None else fitted.scale
    values = {
        "status": words(STATUSES, solution.status),
        "loglik": loglik - fitted.log_prior,
        "k": _whole(solution.k, answered),
        "aic": aic,
        "aicc": aicc,
        "deviance": np.where(answered, fitted.discrepancy.deviance, np.nan),
        "df": _whole(fitted.df),
        "c_hat": np.where(answered, c_hat, np.nan),
        "iterations": solution.iterations.astype(np.int64),
        "note": notes,
    }
    if fitted.batch.layout.has_priors:
        values["log_prior"] = np.where(answered, fitted.log_prior, np.nan)
    return fitted.by_data_set(values)


def goodness(fitted: FittedBatch) -> pd.DataFrame:
    settings = fitted.settings
    answered = fitted.solution.answered
    pooled, pooled_df = fitted.pooled[0].pearson, fitted.df_of(fitted.pooled[0].cells)
    nothing = np.full(len(answered), np.nan)
    resampled = settings.resamples
    values = {
        "chi_square": np.where(answered, fitted.discrepancy.pearson, np.nan),
        "df": _whole(fitted.df),
        "p_value": chi_square_tail(fitted.discrepancy.pearson, fitted.df),
        "pooled_chi_square": np.where(answered, pooled, np.nan),
        "pooled_df": _whole(pooled_df),
        "pooled_p_value": chi_square_tail(pooled, pooled_df),
        "bootstrap_p_value": fitted.plain_bootstrap.p_value if resampled else nothing,
    }
    for method in (*C_HATS, "auto"):
        known = resampled or method != "bootstrap"
        values[f"c_hat_{method}"] = fitted.c_hat(method) if known else nothing
    return fitted.by_data_set(values)


def cells(fitted: FittedBatch, at_means: bool = False) -> pd.DataFrame:
    labels = fitted.cells
    sets, records = labels.expand(fitted.batch.problem_of)
    at, answered = (sets, labels.column[records]), fitted.solution.answered[sets]
    keys = labels.keys.take(records)
    if len(fitted.batch.layout.counted) > 1:
        keys.insert(0, "counts", labels.name.take(records))
    names = ("expected", "pearson_residual", "deviance_residual")
    found = residuals(fitted.batch, fitted.solution.x) if at_means else fitted.measure(residuals)
    values = {n: np.where(answered, a[at], np.nan) for n, a in zip(names, found, strict=True)}
    return fitted.frame(sets, keys, {"observed": fitted.batch.counts[at], **values})


def covariances(fitted: FittedBatch, sets: Ints) -> list[pd.DataFrame]:
    """For each data set, the covariance of its reported values, NaN where there is no error."""
    labels = fitted.quantities
    factors = identifiability(fitted.batch.take(sets), fitted.solution.x[sets]).factor
    measured = measurement_slopes(fitted.batch.take(sets), fitted.points[sets])
    matrices = []
    for row, factor, slopes in zip(sets, factors, measured, strict=True):
        records = labels.of(fitted.batch.problem_of[row])
        records = records[
            fitted.solution.flags[row, labels.column[records]] != FLAGS.index("fixed")
        ]
        columns = labels.column[records]
        factor = np.where(np.isnan(fitted.solution.se[row, columns, None]), np.nan, factor[columns])
        names = labels.names(records, without=fitted.key_names)
        matrix = factor @ factor.T * fitted.scale[row] + slopes[:, columns].T @ slopes[:, columns]
        matrices.append(pd.DataFrame(matrix, names, names))
    return matrices


def to_correlation(covariance: pd.DataFrame) -> pd.DataFrame:
    se = np.sqrt(np.diag(covariance))
    return (covariance / np.outer(se, se)).clip(-1, 1)


def correlations(fitted: FittedBatch) -> pd.DataFrame:
    every = np.arange(len(fitted.batch))
    sets, values = [], []
    for cut in np.split(every, range(256, len(every), 256)):
        for row, covariance in zip(cut, covariances(fitted, cut), strict=True):
            matrix, names = covariance.to_numpy(), covariance.index.to_numpy()
            i, j = np.nonzero(np.triu(~np.isnan(matrix), k=1))
            correlation = np.clip(matrix[i, j] / np.sqrt(matrix[i, i] * matrix[j, j]), -1, 1)
            sets.append(np.full(len(i), row))
            values.append((names[i], names[j], matrix[i, j], correlation))
    columns = map(np.concatenate, zip(*values, strict=True))
    named = dict(zip(("first", "second", "covariance", "correlation"), columns, strict=True))
    return fitted.frame(np.concatenate(sets), pd.DataFrame(), named)
