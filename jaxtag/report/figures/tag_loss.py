"""The share of tags that are still on, against time at liberty."""

from collections.abc import Iterator, Mapping
from statistics import NormalDist
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from jaxtag.engine.backend.compiler import precise
from jaxtag.engine.problem import Floats
from jaxtag.inference.fit import Fit
from jaxtag.inference.labels import keys_before, name_of
from jaxtag.models.tag_loss.equations import retained
from jaxtag.models.tag_loss.model import EARLY_DURATION
from jaxtag.report.figures.drawing.figure import FigureSpec, Panel, number_ticks
from jaxtag.report.figures.drawing.style import INK
from jaxtag.report.figures.estimates import fit_figure
from jaxtag.report.figures.view import MAX_COLOURS, View

PARAMETERS = ("retention", "shedding", "decline", "early_shedding")
MAX_BINS, STEP = 10, 1e-6


class Curve(NamedTuple):
    level: dict[str, Any]
    #: The row of `estimates` for each of its parameters.
    rows: dict[str, dict[Any, Any]]


def _rows(fit: Fit) -> pd.DataFrame:
    return fit.estimates[fit.estimates["parameter"].isin(PARAMETERS)]


def has_curves(fit: Fit) -> bool:
    """Whether shedding is estimated, and is the same rate from one year to the next."""
    rows = _rows(fit)
    known = rows["estimate"].notna() & ~rows["flag"].isin(["fixed", "not_identified"])
    by_time = any(rows[key].notna().any() for key in ("year", "time") if key in rows)
    # The regression's rate is that at which a fish loses either of its tags.
    is_regression = getattr(fit.model, "method", "") == "regression"
    return bool(known[rows["parameter"] == "shedding"].any()) and not (by_time or is_regression)


def _curves(rows: pd.DataFrame) -> Iterator[Curve]:
    """One for each combination of keys. A parameter that lacks a key holds at all of its values."""
    own = {str(name): frame for name, frame in rows.groupby("parameter", sort=False)}
    keys = {
        name: [key for key in keys_before(rows, "parameter") if frame[key].notna().any()]
        for name, frame in own.items()
    }
    levels = pd.DataFrame({"_all": [0]})
    for name, frame in own.items():
        levels = levels.merge(frame[keys[name]].assign(_all=0, **{f"_{name}": frame.index}))
    for level in levels.to_dict("records"):
        found = {name: rows.loc[level[f"_{name}"]].to_dict() for name in own}
        if all(row["flag"] != "not_identified" and row["estimate"] >= 0 for row in found.values()):
            yield Curve({str(k): v for k, v in level.items() if not str(k).startswith("_")}, found)


def _retained(fit: Fit, values: Mapping[str, float], time: Floats) -> Floats:
    duration = getattr(fit.model, "early_duration", None) or EARLY_DURATION
    early: Any = np.minimum(time, duration) if "early_shedding" in values else None
    given: Any = {"retention": 1.0, **values}
    with precise():
        return np.asarray(retained(given, time, early))  # type: ignore[arg-type]


def _band(fit: Fit, curve: Curve, time: Floats) -> Floats | None:
    """By the delta method on log(-log Q). A parameter on a bound has no error to carry."""
    free = [name for name, row in curve.rows.items() if row["flag"] != "fixed"]
    if not free or any(pd.isna(curve.rows[name]["se"]) for name in free):
        return None
    inner = [key for key in keys_before(fit.estimates, "parameter") if key not in fit._keys]
    names = [name_of(name, (curve.rows[name][key] for key in inner)) for name in free]
    covariance = fit.covariance(**{key: curve.level[key] for key in fit._keys}).loc[names, names]
    values = {name: row["estimate"] for name, row in curve.rows.items()}
    hazard = -np.log(_retained(fit, values, time))
    moved = (_retained(fit, values | {name: values[name] + STEP}, time) for name in free)
    slopes = (-np.log(list(moved)) - hazard) / STEP
    se = np.sqrt(np.einsum("it,ij,jt->t", slopes, covariance.to_numpy(), slopes))
    z = NormalDist().inv_cdf((1 + fit._settings.level) / 2)
    factor = np.exp(np.minimum(z * se / np.maximum(hazard, 1e-12), 50))
    return np.exp(-hazard * np.array([factor, 1 / factor]))


def _observed(fit: Fit, level: Mapping[str, Any]) -> pd.DataFrame | None:
    """Of like tags, the share Q = 2 both / (one + 2 both) that returned fish imply, by time."""
    table = fit._table.to_frame()
    needed = {
        "time",
        "one_tag",
        "two_tags",
        *(key for key in level if key not in fit._settings.vary),
    }
    if fit.model.kind != "tag-loss" or not needed <= set(table) or "first_only" in table:
        return None
    for key in set(level) & set(table):
        table = table[table[key] == level[key]]
    many = table["time"].nunique() > MAX_BINS
    bins = pd.qcut(table["time"], MAX_BINS, duplicates="drop") if many else table["time"]
    table = table.assign(fish=table["one_tag"] + table["two_tags"])
    sums = table.assign(time=table["time"] * table["fish"]).groupby(bins.to_numpy(), observed=True)
    found = sums[["time", "fish", "two_tags"]].sum().query("fish > 0")
    share = 2 * found["two_tags"] / (found["fish"] + found["two_tags"])
    return found.assign(time=found["time"] / found["fish"], share=share)


def _longest(fit: Fit) -> float:
    """The years at liberty that the data span."""
    if fit.model.kind == "tag-loss":
        return float(np.nanmax(fit._table["time"]))
    years = fit.cells["year"].dropna() if "year" in fit.cells else []
    return float(np.ptp(years) + 1) if len(years) else 1.0


def tag_loss(fit: Fit, view: View) -> FigureSpec:
    view.refuse_layout("tag_loss")
    figure = fit_figure(fit, "Tag loss", "Curves are the chance that one tag is still on.")
    selected = view.select(fit.estimates)
    curves = list(_curves(_rows(fit).loc[lambda rows: rows.index.isin(selected.index)]))
    if len(curves) > MAX_COLOURS:
        figure.notes.append(f"It shows the first {MAX_COLOURS} of {len(curves):,} curves.")
    curves, time = curves[:MAX_COLOURS], np.linspace(0, 1.05 * _longest(fit), 80)
    bands = [_band(fit, curve, time) for curve in curves]
    if any(band is not None for band in bands):
        figure.notes.append(f"Bands are {100 * fit._settings.level:g}% Wald intervals.")
    if any(band is None for band in bands):
        figure.notes.append("A curve with a parameter on its bound, or all fixed, has no band.")

    def draw(ax: Axes) -> None:
        colours = figure.colours([curve.level for curve in curves])
        for curve, band, colour in zip(curves, bands, colours, strict=True):
            values = {name: row["estimate"] for name, row in curve.rows.items()}
            ax.plot(time, _retained(fit, values, time), color=colour, gid="curve")
            if band is not None:
                ax.fill_between(time, band[0], band[1], color=colour, alpha=0.18, lw=0, gid="band")
            if (seen := _observed(fit, curve.level)) is not None:
                meaning = "observed (area shows the number of fish)"
                figure.add_legend(meaning, marker="o", linestyle="none", color=INK, alpha=0.6)
                sizes = 8 + 160 * seen["fish"] / seen["fish"].max()
                look: Any = {"color": colour, "alpha": 0.6, "lw": 0, "clip_on": False}
                ax.scatter(seen["time"], seen["share"], sizes, gid="observed", **look)
        number_ticks(ax.xaxis)
        number_ticks(ax.yaxis)
        ax.set(xlim=(0, time[-1]), xlabel="time at liberty (years)")
        ax.set(ylim=(0, 1.04), ylabel="Share of tags still on")

    figure.add_singles([Panel(draw, width=3)] if curves else [], 3.2)
    return figure
