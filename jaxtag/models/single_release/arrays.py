"""From single-release rows to the arrays of the equations."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from jaxtag.engine.problem import Counts, Derived, Parameter, Problem
from jaxtag.models.options import MAX_RATE
from jaxtag.models.rows import column_grid
from jaxtag.models.single_release.equations import LogLinearEquations, SingleReleaseEquations
from jaxtag.models.single_release.schema import release_years
from jaxtag.tables.table import Table, factorise

if TYPE_CHECKING:
    from jaxtag.models.single_release.model import SingleRelease


def _slots(rows: Table) -> tuple[NDArray[Any], NDArray[np.int64]]:
    """The experiments, and the row of each experiment's tag types, with -1 where it has no more."""
    if len(rows) == 1:
        return rows["experiment"], np.array([[0, -1]])
    experiments, codes = factorise(rows["experiment"])
    if "tag" in rows and len(rows) > len(experiments):
        rows.refuse(rows.repeats(["tag", "experiment"], "experiment and tag"))
    order = np.argsort(factorise(rows["tag"])[1]) if "tag" in rows else np.arange(len(rows))
    # An even width lets tables with one and with two tag types share their compiled code.
    slots = np.full((len(experiments), -(-np.bincount(codes).max() // 2) * 2), -1)
    for row in order:
        slots[codes[row], np.argmin(slots[codes[row]])] = row
    return experiments, slots


def _year_left(dates: NDArray[Any]) -> NDArray[np.float64]:
    year = dates.astype("datetime64[Y]")
    first, following = (
        start.astype(dates.dtype) for start in (year, year + np.timedelta64(1, "Y"))
    )
    return np.asarray(1 - (dates - first + np.timedelta64(1, "D")) / (following - first))


def _share_before(model: SingleRelease, rows: Table, slots: NDArray[np.int64]) -> NDArray[Any]:
    if not isinstance(model.a, str):
        return np.full(len(slots), model.a)
    if model.a == "data" and "a" in rows:
        rows.refuse(rows.disagreements(["experiment"], "a", "experiment"))
        return np.asarray(rows["a"][slots[:, 0]])
    before, after = ((rows[name][slots] * (slots >= 0)).sum(axis=1) for name in ("before", "after"))
    return np.where(after > 0, before / np.maximum(before + after, 1), 1.0)


def _returns(model: SingleRelease, rows: Table, slots: NDArray[np.int64]) -> NDArray[np.float64]:
    years = list(range(max(1, min(model.years, max(rows.series))) + 1))
    blank = np.full(len(rows), np.nan)
    returns = np.array([rows[rows.series[y]] if y in rows.series else blank for y in years]).T
    if "last_year" in rows:
        returns[release_years(rows)[:, None] + years > rows["last_year"][:, None]] = np.nan
    returns[rows["released"] == 0] = np.nan
    return np.where((slots >= 0)[..., None], returns[slots], np.nan)


def _theta(model: SingleRelease, rows: Table, slots: NDArray[np.int64]) -> Parameter:
    if model.theta == "experiment":
        return Parameter("theta", scale="logit", start=0.4, index=np.zeros(1, dtype=np.int64))
    own = {name: rows[name] for name in rows.columns if name not in rows.series.values()}
    columns = {"year": release_years(rows)} | own
    grid = column_grid({name: values[slots[:, 0]] for name, values in columns.items()})
    every = np.ones(len(slots), dtype=bool)
    return grid.parameter("theta", model.theta, every, scale="logit", start=0.4)


def pose(model: SingleRelease, rows: Table) -> Problem:
    experiments, slots = _slots(rows)
    real, each = slots >= 0, np.arange(len(experiments))
    returns = _returns(model, rows, slots)
    years = np.arange(returns.shape[2])
    data = {
        "t": _year_left(rows["date"])[slots],
        "shedding": rows["shedding"][slots],
        "tagged": (rows["released"] * rows["relative_theta"])[slots] * real,
    }
    keys = {"experiment": experiments}
    tags = rows["tag"][slots] if "tag" in rows else np.arange(slots.shape[1])[None] + 1
    cell_keys = {"experiment": experiments[:, None], "tag": tags}
    # A column of the user's called year is the year of release, and may label the fits.
    timeline = {"return_year" if "year" in rows else "year": years}
    counts = {
        "returns": Counts(
            returns,
            keys={name: label[..., None] for name, label in cell_keys.items()} | timeline,
            rows=rows.rows[slots][..., None],
            columns=np.array([rows.series.get(year, "") for year in years.tolist()]),
        )
    }
    M = Parameter("M", fixed=model.M, index=np.zeros(len(each), dtype=np.int64))
    common: dict[str, Any] = {"data": data, "counts": counts, "released": rows["released"].sum()}
    if model.log_linear:
        returns[..., 0] = np.nan
        F = Parameter("F", scale="plain", start=0.5, keys=keys, bounds=(-MAX_RATE, MAX_RATE))
        parameters = [F, Parameter("f", start=0.1, keys=keys), M]
        derived = [Derived("Z", scale="plain", keys=keys)]
        return Problem(LogLinearEquations(), parameters=parameters, derived=derived, **common)

    data["a"] = _share_before(model, rows, slots)
    parameters = [_theta(model, rows, slots), Parameter("u", scale="logit", start=0.4, keys=keys)]
    note = ""
    if model.a == "estimate":
        data["dated"] = (rows["before"] + rows["after"])[slots] * real
        before = np.where(data["dated"] > 0, rows["before"][slots], np.nan)
        counts["before"] = Counts(
            before, keys=cell_keys, rows=rows.rows[slots], columns="before", complement="after"
        )
        parameters.append(Parameter("a", scale="logit", start=0.5, keys=keys))
    elif (late := data["a"] == 1).any():
        returns[late, :, 0] = np.nan
        which = f" of {', '.join(experiments[late])}" if len(each) > 1 else ""
        note = f"Year 0{which} is left out, because a = 1."
        if model.a == "data" and "a" not in rows:
            note += ' No later return came after the tagging date; a="estimate" keeps year 0.'
    return Problem(
        SingleReleaseEquations(model.a == "estimate"),
        parameters=[*parameters, M],
        derived=[Derived("F", keys=keys, via="u")],
        note=note,
        **common,
    )
