"""Line up the fits of models that split one table into different data sets."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from jaxtag.inference.frames import STATUSES
from jaxtag.inference.labels import keys_before
from jaxtag.inference.parts import gather
from jaxtag.inference.result import Fit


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
