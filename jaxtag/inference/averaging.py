"""Model averages, with errors that allow for the choice of model."""

from collections.abc import Iterable, Mapping, Sequence
from itertools import chain
from typing import Any

import numpy as np
import pandas as pd

from jaxtag.engine.problem import RANGES
from jaxtag.inference.fit import Fit
from jaxtag.inference.fitted_batch import gather
from jaxtag.inference.intervals import reach, wald
from jaxtag.inference.labels import aligned, keys_before
from jaxtag.tables.table import natural_order

VALUES = ["parameter", "estimate", "se", "lower", "upper", "flag", "note"]
# A model with less weight than this changes no reported digit, so its flags do not carry over.
NEGLIGIBLE = 1e-8


def _labels(rows: pd.DataFrame) -> list[str]:
    return [name for name in keys_before(rows, "parameter") if rows[name].notna().any()]


def _finest(frames: Sequence[pd.DataFrame], fits: Iterable[Fit]) -> pd.DataFrame:
    """The rows to average over. A constant stands for every year that another model tells apart.

    Where one model goes by area and another by experiment, the cells say which go together.
    """
    labels = list(dict.fromkeys(name for frame in frames for name in _labels(frame)))
    sources = chain(frames, (fit.cells for fit in fits))
    complete = (source[labels].dropna() for source in sources if set(labels) <= set(source))
    found = next((source for source in complete if len(source)), None)
    if found is None:
        return pd.DataFrame()
    rows = (found.drop_duplicates() if labels else found.head(1)).assign(
        parameter=frames[0]["parameter"].iloc[0]
    )
    for frame in frames:
        rows = rows.merge(frame[["parameter", *_labels(frame)]].drop_duplicates())
    return rows.sort_values(labels, key=lambda column: column.map(natural_order), ignore_index=True)


def _average(
    rows: pd.DataFrame,
    frames: Sequence[pd.DataFrame],
    weights: Sequence[pd.DataFrame],
    keys: Sequence[str],
) -> pd.DataFrame:
    own = [aligned(frame, rows, ["parameter", *_labels(frame)]) for frame in frames]
    shares = [aligned(frame, rows, keys) for frame in weights]
    weight = np.nan_to_num([share["weight"].to_numpy() for share in shares])
    weight[weight < NEGLIGIBLE] = 0.0
    flags = np.array([frame["flag"].to_numpy() for frame in own])
    value = np.where(weight > 0, [frame["estimate"] for frame in own], 0.0)
    variance = np.nan_to_num([frame["se"] ** 2 for frame in own]) * shares[0]["c_hat"].to_numpy()
    with np.errstate(invalid="ignore"):
        weight /= weight.sum(axis=0)
        mean = np.sum(weight * value, axis=0)
        # The unconditional variance of Burnham and Anderson (2002), which fishmethods uses too.
        se = np.sqrt(np.sum(weight * (variance + (value - mean) ** 2), axis=0))
    certain = ~(se > 1e-12 * np.abs(mean))
    unknown, bounded = (
        ((flags == flag) & (weight > 0)).any(axis=0) for flag in ("not_identified", "boundary")
    )
    flag = np.select(
        [unknown, bounded & certain, certain & np.isfinite(mean)],
        ["not_identified", "boundary", "fixed"],
        "",
    )
    note = np.select(
        [unknown, bounded & ~certain],
        [
            "A model does not identify it.",
            "A model has it on a bound, where its error counts as 0.",
        ],
        "",
    )
    return rows.assign(estimate=mean, se=np.where(certain, np.nan, se), flag=flag, note=note)


def _limits(rows: pd.DataFrame, name: str, fits: Iterable[Fit], level: float) -> Any:
    """Wald limits on the widest of the models' scales, within what some model allows."""
    problems = (problem for fit in fits for each in fit._fitted for problem in each.batch.problems)
    same = [q for problem in problems for q in problem.quantities if q.name == name]
    lows, highs = zip(*(RANGES[quantity.scale] for quantity in same), strict=True)
    limits = wald(rows["estimate"].to_numpy(), rows["se"].to_numpy(), min(lows), max(highs), level)
    least, most = zip(*map(reach, same), strict=True)
    return np.clip(limits, min(map(np.min, least)), max(map(np.max, most)))


def averages(fits: Mapping[str, Fit], models: pd.DataFrame, keys: Sequence[str]) -> pd.DataFrame:
    """The weighted mean of each value that all the models report. The fits are not scaled."""
    frames = [fit.estimates for fit in fits.values()]
    weights = [models.loc[models["model"] == name, [*keys, "weight", "c_hat"]] for name in fits]
    first = next(iter(fits.values()))
    results = []
    for name in frames[0]["parameter"].unique():
        own = [frame[frame["parameter"] == name] for frame in frames]
        if all(len(frame) for frame in own) and len(rows := _finest(own, fits.values())):
            rows = _average(rows, own, weights, keys)
            lower, upper = _limits(rows, name, fits.values(), first._settings.level)
            rows = rows.assign(lower=lower, upper=upper)
            results.append(rows[[*rows.columns.difference(VALUES, sort=False), *VALUES]])
    if not results:
        return pd.DataFrame(columns=[*keys, *VALUES])
    order = models[list(keys)].drop_duplicates().assign(_position=lambda f: np.arange(len(f)))

    def group_of(rows: pd.DataFrame) -> pd.Index:
        return pd.Index(aligned(order, rows, keys)["_position"])

    return gather([rows.set_axis(group_of(rows)) for rows in results], "parameter")
