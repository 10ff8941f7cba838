"""Model averages, with errors and intervals that allow for the choice of model.

The error is the unconditional one of Burnham and Anderson (2002), and gives a Wald interval. Where
a weighted model needs a profile interval, the average gets the model-averaged tail area interval
(Fletcher and Turek 2012, J. Agric. Biol. Environ. Stat. 17:38). Its limits are the values at which
the weighted mean of the models' one-sided P values is the nominal tail.
"""

from collections.abc import Iterable, Mapping, Sequence
from itertools import chain

import numpy as np
import pandas as pd

from jaxtag.engine.batch import reach
from jaxtag.engine.problem import RANGES, Floats, Ints
from jaxtag.inference.fit import Fit
from jaxtag.inference.fitted_batch import gather
from jaxtag.inference.frames import free_name
from jaxtag.inference.labels import aligned, keys_before
from jaxtag.inference.uncertainty.intervals import Method, wald
from jaxtag.inference.uncertainty.overdispersion import Dispersion
from jaxtag.tables.table import natural_order

VALUES = ["parameter", "estimate", "se", "lower", "upper", "flag", "note", "_method"]
# A model with less weight than this changes no reported digit, so its flags do not carry over.
NEGLIGIBLE = 1e-8
# Nor is a model with less than this worth a profile.
SLIGHT = 1e-3
# An open end is looked for at this multiple of the finite values.
FAR = 100.0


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


def _average(rows: pd.DataFrame, own: Sequence[pd.DataFrame], weight: Floats) -> pd.DataFrame:
    """`own` has each model's estimates of the rows, and `weight` is model by row."""
    flags = np.array([frame["flag"].to_numpy() for frame in own])
    value = np.where(weight > 0, [frame["estimate"] for frame in own], 0.0)
    variance = np.nan_to_num([frame["se"] ** 2 for frame in own])
    with np.errstate(invalid="ignore"):
        mean = np.sum(weight * value, axis=0)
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


def _wald_limits(rows: pd.DataFrame, fits: Iterable[Fit], critical: Floats) -> Floats:
    """On the widest of the models' scales, and within what some model allows."""
    problems = (problem for fit in fits for each in fit._fitted for problem in each.batch.problems)
    name = rows["parameter"].iloc[0]
    same = [q for problem in problems for q in problem.quantities if q.name == name]
    lows, highs = zip(*(RANGES[quantity.scale] for quantity in same), strict=True)
    half = critical * rows["se"].to_numpy()
    limits = wald(rows["estimate"].to_numpy(), half, min(lows), max(highs))
    least, most = zip(*map(reach, same), strict=True)
    return np.asarray(np.clip(limits, min(map(np.min, least)), max(map(np.max, most))))


def _placed_estimates(fit: Fit) -> pd.DataFrame:
    """The estimates, each with its place among the fitted batches."""
    frames = []
    for number, each in enumerate(fit._fitted):
        sets, records = each.quantities.expand(each.batch.problem_of)
        columns = each.quantities.column[records]
        place = {"_batch": np.full(len(sets), number), "_set": sets, "_column": columns}
        is_profile = each.methods[sets, columns] > Method.wald
        frames.append(each.frame(sets, pd.DataFrame(), place | {"_profile": is_profile}))
    return fit.estimates.join(gather(frames, "_batch").loc[:, "_batch":])


def _chance_below(fit: Fit, own: pd.DataFrame, value: Floats) -> Floats:
    """One model's confidence that each of these rows is below `value`."""
    chance = (1 + np.sign(value - own["estimate"].to_numpy())) / 2  # right for a fixed value
    for number, each in enumerate(fit._fitted):
        chosen = ((own["_batch"] == number) & (own["flag"] != "fixed")).to_numpy()
        sets, columns = own.loc[chosen, ["_set", "_column"]].to_numpy(int).T
        z = each.z(sets, columns, value[chosen], each.test_method)
        tail = each.dispersion.take(sets).p_value(z**2, np.ones(len(z))) / 2
        chance[chosen] = np.where(z > 0, tail, 1 - tail)
    return chance


def _tail_area_limits(
    fits: Sequence[Fit], own: Sequence[pd.DataFrame], weight: Floats, level: float
) -> Floats:
    """Each limit lies between the models' own. Where it is not found, the outermost stands."""
    from scipy.optimize.elementwise import find_root
    from scipy.special import ndtri

    weight = np.where(weight < SLIGHT, 0.0, weight)
    weight, rows = weight / weight.sum(axis=0), weight.shape[1]
    limits = np.array(
        [
            [f[end].mask(f["flag"] == "fixed", f["estimate"]) for f in own]
            for end in ("lower", "upper")
        ]
    )
    least = np.where(weight > 0, limits, np.inf).min(axis=1).ravel()
    most = np.where(weight > 0, limits, -np.inf).max(axis=1).ravel()
    target = ndtri(np.repeat([(1 - level) / 2, (1 + level) / 2], rows))

    def miss(value: Floats, at: Ints) -> Floats:
        """On the normal scale, where it is nearly straight."""
        row, total = at % rows, np.zeros(len(at))
        for fit, frame, share in zip(fits, own, weight[:, row], strict=True):
            used = share > 0
            total[used] += share[used] * _chance_below(fit, frame.iloc[row[used]], value[used])
        return np.asarray(ndtri(np.clip(total, 1e-9, 1 - 1e-9)) - target[at])

    found = np.concatenate([least[:rows], most[rows:]])
    if (at := np.flatnonzero(least < most)).size:
        far = FAR * np.abs(np.nan_to_num(limits, posinf=0, neginf=0)).max(axis=(0, 1))[at % rows]
        bracket = np.maximum(least[at], -far), np.minimum(most[at], far)
        tolerances = {"fatol": 1e-3, "xrtol": 1e-4}
        root = find_root(miss, bracket, args=(at,), tolerances=tolerances, maxiter=25)
        found[at] = np.where(np.isin(root.status, (0, -2)), root.x, found[at])
    return found.reshape(2, rows)


def averages(
    fits: Mapping[str, Fit], models: pd.DataFrame, keys: Sequence[str], dispersion: Dispersion
) -> pd.DataFrame:
    """The weighted mean of each value that all the models report. The fits share `dispersion`."""
    given = list(fits.values())
    frames, level = [_placed_estimates(fit) for fit in given], given[0]._settings.level
    weights = [models.loc[models["model"] == name, [*keys, "weight"]] for name in fits]
    weights[0] = weights[0].assign(_critical=dispersion.critical((1 - level) / 2))
    results = []
    for name in frames[0]["parameter"].unique():
        own = [frame[frame["parameter"] == name] for frame in frames]
        if not all(len(frame) for frame in own) or not len(rows := _finest(own, given)):
            continue
        own = [aligned(frame, rows, ["parameter", *_labels(frame)]) for frame in own]
        shares = [aligned(frame, rows, keys) for frame in weights]
        weight = np.nan_to_num([share["weight"].to_numpy() for share in shares])
        weight[weight < NEGLIGIBLE] = 0.0
        with np.errstate(invalid="ignore"):
            weight /= weight.sum(axis=0)
        rows = _average(rows, own, weight)
        limits = _wald_limits(rows, given, shares[0]["_critical"].to_numpy())
        profiled = np.array([frame["_profile"] for frame in own], dtype=bool) & (weight >= SLIGHT)
        if (profiled := profiled.any(axis=0) & rows["estimate"].notna().to_numpy()).any():
            some = [frame[profiled] for frame in own]
            limits[:, profiled] = _tail_area_limits(given, some, weight[:, profiled], level)
        method = np.select([np.isnan(limits).all(axis=0), profiled], ["", "profile"], "wald")
        rows = rows.assign(lower=limits[0], upper=limits[1], _method=method)
        results.append(rows[[*rows.columns.difference(VALUES, sort=False), *VALUES]])
    if not results:
        return pd.DataFrame(columns=[*keys, *VALUES[:-1], free_name("interval", keys)])
    order = models[list(keys)].drop_duplicates().assign(_position=lambda f: np.arange(len(f)))

    def group_of(rows: pd.DataFrame) -> pd.Index:
        return pd.Index(aligned(order, rows, keys)["_position"])

    frame = gather([rows.set_axis(group_of(rows)) for rows in results], "parameter")
    return frame.rename(columns={"_method": free_name("interval", frame)})
