"""Likelihood-ratio tests between two fits of the same data."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from jaxtag.engine.goodness import REPRODUCED
from jaxtag.engine.solver.solve import solve
from jaxtag.inference.chi_square import chi_square_tail
from jaxtag.inference.fit import Fit, run
from jaxtag.inference.fitted_batch import Part, gather
from jaxtag.inference.frames import STATUSES
from jaxtag.inference.labels import keys_before


def common_keys(fits: Sequence[Fit]) -> list[str]:
    return [name for name in fits[0]._keys if all(name in fit._keys for fit in fits)]


def group_numbers(frame: pd.DataFrame, keys: Sequence[str]) -> "pd.Series[int]":
    """A number for each combination of `keys`, in order of appearance."""
    if not keys:
        return pd.Series(0, index=frame.index)
    return frame.groupby(list(keys), sort=False, dropna=False).ngroup()


def totals(fit: Fit, keys: Sequence[str]) -> pd.DataFrame:
    """The fit's statistics, added up over the data sets that share `keys`."""
    released = [part.by_data_set({"n": part.released}) for part in fit._parts]
    rows = fit.statistics.assign(n=gather(released, "n")["n"])
    rows = rows.assign(status=rows["status"].map(STATUSES.index), k=rows["k"].astype(float))
    empty = rows["status"] == STATUSES.index("no_data")
    number = group_numbers(rows, keys)
    # An empty data set adds nothing to a log-likelihood, and does not spoil its neighbours' sum.
    kept = ~empty | empty.groupby(number).transform("all")
    groups = rows[kept].groupby(number[kept])
    sums = groups[["loglik", "k", "n"]].sum().assign(status=groups["status"].max())
    sums.loc[sums["status"] >= STATUSES.index("not_converged"), ["loglik", "k"]] = np.nan
    sums["status"] = [STATUSES[code] for code in sums["status"]]
    return pd.concat([groups.head(1)[list(keys)].set_axis(sums.index), sums], axis=1)


def aligned(frame: pd.DataFrame, like: pd.DataFrame, keys: Sequence[str]) -> pd.DataFrame:
    """The rows of `frame` in the order of the keys in `like`."""
    if not keys:
        return frame.iloc[[0] * len(like)].reset_index(drop=True)
    return like[list(keys)].merge(frame, on=list(keys), how="left")


def overdispersion(fit: Fit, keys: Sequence[str], c_hat: float | str | None) -> np.ndarray:
    """c-hat for each row of `totals`, pooled by df and at least 1. NaN without any df."""
    if not isinstance(c_hat, str):
        return np.full(len(totals(fit, keys)), c_hat or 1.0)
    frames = [
        f.part.by_data_set({"weighted": f.c_hat(c_hat) * f.part.df, "df": f.part.df})
        for f in fit._fitted
    ]
    rows = gather(frames, "weighted")
    sums = rows.groupby(group_numbers(rows, keys))[["weighted", "df"]].sum()
    return np.maximum((sums["weighted"] / sums["df"]).to_numpy(), 1.0)


def cell_keys(fits: Sequence[Fit]) -> list[str]:
    """The columns of `cells` that all the fits share, and that label a cell."""
    keys = keys_before(fits[0].cells, "observed")
    return [name for name in keys if all(name in fit.cells for fit in fits)]


TEST_COLUMNS = ["statistic", "df", "p_value", "note"]


def ratio_test(null: Fit, alternative: Fit, keys: Sequence[str], scale: np.ndarray) -> pd.DataFrame:
    """A row for each row of the alternative's `totals`."""
    full = totals(alternative, keys).reset_index(drop=True)
    simple = aligned(totals(null, keys), full, keys)
    statistic = (2 * (full["loglik"] - simple["loglik"]) / np.fmax(scale, 1.0)).to_numpy()
    df = (full["k"] - simple["k"]).to_numpy()
    on_bound = (full["status"] == "boundary") | (simple["status"] == "boundary")
    note = np.select(
        [np.isnan(statistic), ~(df > 0), statistic < -1e-6, on_bound],
        [
            "One of the fits has no answer.",
            "The models estimate the same number of parameters.",
            "The larger model fits worse, so they are not nested.",
            "An estimate is on a bound, so the P value is approximate.",
        ],
        "",
    )
    p_value = np.where(statistic < -1e-6, np.nan, chi_square_tail(statistic, df))
    statistic = np.where(statistic < -1e-6, statistic, np.maximum(statistic, 0.0))
    df_column = pd.array(df, dtype="Int64")
    return full[list(keys)].assign(statistic=statistic, df=df_column, p_value=p_value, note=note)


def is_nested(null: Fit, alternative: Fit) -> bool:
    """Whether the alternative can reproduce the null's expected counts exactly."""
    keys = cell_keys([null, alternative])

    def numbered(cells: pd.DataFrame) -> pd.DataFrame:
        return cells[keys].assign(_repeat=cells.groupby(group_numbers(cells, keys)).cumcount())

    source = numbered(null.cells).assign(expected=null.cells["expected"])
    for part in alternative._parts:
        sets, records = part.cells.expand(part.batch.design_of)
        own = part.frame(
            sets, part.cells.keys.take(records), {"counts": part.cells.name.take(records)}
        )
        means = numbered(own.reset_index(drop=True)).merge(source, how="left")["expected"]
        counts = part.batch.counts.copy()
        counts[sets, part.cells.column[records]] = means
        batch = part.batch.with_counts(counts, part.batch.design_of)
        refit = Part(batch, solve(batch), part.positions)
        if (refit.solution.answered & (refit.discrepancy.deviance > REPRODUCED)).any():
            return False
    return True


def model_tests(fit: Fit) -> pd.DataFrame:
    settings = replace(fit._settings, derive={}, intervals="wald")
    tests = () if fit._is_of_draws else fit.model.tests(fit._table)
    frames: list[pd.DataFrame] = []
    for name, *models in tests:
        simple, full = (run(model, model.table(fit._table), settings) for model in models)
        keys = common_keys([simple, full])
        frame = ratio_test(simple, full, keys, overdispersion(full, keys, settings.c_hat))
        frame.insert(len(keys), "test", name)
        frames.append(frame.set_axis([len(frames)] * len(frame)))
    return gather(frames, "test") if frames else pd.DataFrame(columns=["test", *TEST_COLUMNS])
