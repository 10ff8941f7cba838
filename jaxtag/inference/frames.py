"""The tidy frames of one fitted batch."""

from typing import Any

import numpy as np
import pandas as pd

from jaxtag.engine.goodness import pooled_pearson, residuals
from jaxtag.engine.problem import Floats, Ints
from jaxtag.engine.solver.identifiability import diagnose
from jaxtag.engine.solver.status import Status
from jaxtag.inference.chi_square import chi_square_tail
from jaxtag.inference.fitted_batch import Uncertainty
from jaxtag.inference.labels import words
from jaxtag.inference.settings import C_HATS

FLAGS = ("", "fixed", "boundary", "not_identified")
STATUSES = tuple(status.name for status in Status)


def information_criteria(loglik: Any, k: Any, n: Any) -> tuple[Floats, Floats]:
    """AIC and AICc. The correction does not exist with as many parameters as animals."""
    aic = -2 * loglik + 2 * k
    return aic, aic + 2 * k * (k + 1) / np.where(n > k + 1, n - k - 1, np.nan)


def _whole(values: Any, where: Any = True) -> Any:
    return pd.array(np.where(where, values, np.nan), dtype="Int64")


def estimates(fitted: Uncertainty) -> pd.DataFrame:
    part, labels = fitted.part, fitted.part.quantities
    sets, records = labels.expand(part.batch.design_of)
    at = (sets, labels.column[records])
    numbers = (part.solution.values, fitted.se, *fitted.limits)
    values = {
        name: array[at]
        for name, array in zip(("estimate", "se", "lower", "upper"), numbers, strict=True)
    }
    flag = words(FLAGS, part.solution.flags[at])
    columns = {"parameter": labels.name.take(records), **values, "flag": flag}
    return part.frame(
        sets, labels.keys.drop(columns=part.key_names, errors="ignore").take(records), columns
    )


def statistics(fitted: Uncertainty, notes: Any) -> pd.DataFrame:
    part, solution = fitted.part, fitted.part.solution
    answered = solution.answered
    loglik = solution.loglik + part.discrepancy.factorials
    aic, aicc = information_criteria(loglik, solution.k, part.released)
    c_hat = fitted.c_hat("pearson") if fitted.settings.c_hat is None else fitted.scale
    values = {
        "status": words(STATUSES, solution.status),
        "loglik": loglik,
        "k": _whole(solution.k, answered),
        "aic": aic,
        "aicc": aicc,
        "deviance": np.where(answered, part.discrepancy.deviance, np.nan),
        "df": _whole(part.df),
        "c_hat": np.where(answered, c_hat, np.nan),
        "iterations": solution.iterations.astype(np.int64),
        "note": notes,
    }
    return part.by_data_set(values)


def goodness(fitted: Uncertainty) -> pd.DataFrame:
    part, settings = fitted.part, fitted.settings
    answered = part.solution.answered
    pooled, cells = part.measure(pooled_pearson, settings.threads)
    pooled_df = np.where(answered, np.maximum(cells - part.solution.k, 0), np.nan)
    nothing = np.full(len(answered), np.nan)
    resampled = settings.resamples
    values = {
        "chi_square": np.where(answered, part.discrepancy.pearson, np.nan),
        "df": _whole(part.df),
        "p_value": chi_square_tail(part.discrepancy.pearson, part.df),
        "pooled_chi_square": np.where(answered, pooled, np.nan),
        "pooled_df": _whole(pooled_df),
        "pooled_p_value": chi_square_tail(pooled, pooled_df),
        "bootstrap_p_value": fitted.plain_bootstrap.p_value if resampled else nothing,
    }
    for method in C_HATS:
        known = resampled or method != "bootstrap"
        values[f"c_hat_{method}"] = fitted.c_hat(method) if known else nothing
    return part.by_data_set(values)


def cells(fitted: Uncertainty) -> pd.DataFrame:
    part, labels = fitted.part, fitted.part.cells
    sets, records = labels.expand(part.batch.design_of)
    at, answered = (sets, labels.column[records]), part.solution.answered[sets]
    keys = labels.keys.take(records)
    if len(part.batch.layout.counts) > 1:
        keys.insert(0, "counts", labels.name.take(records))
    names = ("expected", "pearson_residual", "deviance_residual")
    found = part.measure(residuals, fitted.settings.threads)
    values = {n: np.where(answered, a[at], np.nan) for n, a in zip(names, found, strict=True)}
    return part.frame(sets, keys, {"observed": part.batch.counts[at], **values})


def covariances(fitted: Uncertainty, sets: Ints) -> list[pd.DataFrame]:
    """For each data set, the covariance of its reported values, NaN where there is no error."""
    part, labels = fitted.part, fitted.part.quantities
    roots = diagnose(part.batch.take(sets), part.solution.x[sets]).root
    matrices = []
    for row, root in zip(sets, roots, strict=True):
        records = labels.of(part.batch.design_of[row])
        records = records[part.solution.flags[row, labels.column[records]] != FLAGS.index("fixed")]
        columns = labels.column[records]
        root = np.where(np.isnan(part.solution.se[row, columns, None]), np.nan, root[columns])
        names = labels.names(records, without=part.key_names)
        matrices.append(pd.DataFrame(root @ root.T * fitted.scale[row], names, names))
    return matrices


def to_correlation(covariance: pd.DataFrame) -> pd.DataFrame:
    se = np.sqrt(np.diag(covariance))
    return (covariance / np.outer(se, se)).clip(-1, 1)


def correlations(fitted: Uncertainty) -> pd.DataFrame:
    every = np.arange(len(fitted.part.batch))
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
    return fitted.part.frame(np.concatenate(sets), pd.DataFrame(), named)
