"""Random effects' shrunken estimates, against those of a fit that leaves every level free."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from weakref import WeakKeyDictionary

import pandas as pd

from jaxtag.errors import InputError
from jaxtag.inference.fit import Fit, run
from jaxtag.inference.labels import aligned, keys_before
from jaxtag.inference.summary.of_fit import about_intervals
from jaxtag.models.base import build, options_of, shared_option
from jaxtag.report.figures.drawing.figure import FigureSpec
from jaxtag.report.figures.drawing.pairs import pairs_panel
from jaxtag.report.figures.drawing.pointrange import PointRange, add_charts
from jaxtag.report.figures.estimates import fit_figure, marked
from jaxtag.report.figures.view import View, assign_roles
from jaxtag.report.wording import quantity

#: The free fit of each fit, which a second figure need not repeat.
_FREE: WeakKeyDictionary[Fit, pd.DataFrame] = WeakKeyDictionary()


def random_parameters(fit: Fit) -> list[str]:
    """Those that have a standard deviation, and an option by which to set them free."""
    found = set(fit.estimates["parameter"])
    options = (name for name in options_of(fit.model) if name not in fit._settings.vary)
    return [name for name in options if {name, f"sd_{name}"} <= found]


def _keys(fit: Fit, name: str) -> list[str]:
    rows = fit.estimates[fit.estimates["parameter"] == name]
    return [key for key in keys_before(rows, "parameter") if rows[key].notna().any()]


def _free_structure(fit: Fit, name: str) -> str:
    """A value of its own for each of the parameter's rows."""
    keys = [key for key in _keys(fit, name) if key not in fit._keys]
    if len(keys) == 1 or "experiment" in keys:
        return "experiment" if "experiment" in keys else keys[0]
    terms = (f"factor({key})" if key.isidentifier() else f"`{key}`" for key in keys)
    return "~ " + " * ".join(terms)


def priors_of_others(priors: Mapping[str, str], names: Sequence[str]) -> dict[str, str]:
    """Without those on the named parameters, their formulas and their random effects."""
    lost = {f"{prefix}{name}" for prefix in ("", "beta_", "mean_", "sd_") for name in names}
    return {
        key: prior
        for key, prior in priors.items()
        if key.partition("[")[0].strip() not in lost and not key.startswith("cor_")
    }


def _free_estimates(fit: Fit) -> pd.DataFrame:
    if fit not in _FREE:
        names = random_parameters(fit)
        changes: dict[str, object] = {name: _free_structure(fit, name) for name in names}
        if priors := shared_option(fit.model, "priors"):
            changes["priors"] = priors_of_others(priors, names) or None
        model = build(fit.model, changes)
        settings = replace(fit._settings, derive={}, intervals="wald", c_hat=None)
        _FREE[fit] = run(model, model.table(fit._table), settings).estimates
    return _FREE[fit]


def shrinkage(fit: Fit, view: View) -> FigureSpec:
    about = (
        "The random effects pull each free estimate towards the mean, and most where the returns "
        "say least. The free estimates come from a second fit, and are left out where it does not "
        "identify them."
    )
    figure = fit_figure(fit, "Shrunken against free estimates", about)
    try:
        free = _free_estimates(fit)
    except InputError as error:
        figure.notes.append(f"The free model could not be fitted: {error}")
        free = fit.estimates[:0]
    frame, charts, panels = view.select(marked(fit.estimates)), [], []
    for name in (name for name in random_parameters(fit) if name in set(frame["parameter"])):
        rows, keys = frame[frame["parameter"] == name], _keys(fit, name)
        own = free[(free["parameter"] == name) & (free["flag"] != "not_identified")]
        shared = [key for key in keys if key in own and own[key].notna().any()]
        values = aligned(own, rows, shared)["estimate"].to_numpy() if len(own) else float("nan")
        rows, label = rows.assign(_free=values), quantity(name, figure.labels)
        if "experiment" in keys and not (view.x or view.panels):
            short = label.split("\n")[-1]
            pairs = rows.assign(_x=rows["_free"]).dropna(subset="_x")
            panels.append(pairs_panel(figure, pairs, [], (f"{short}, free", f"{short}, shrunken")))
            continue
        means = fit.estimates["estimate"][fit.estimates["parameter"] == f"mean_{name}"]
        chart = PointRange(rows, assign_roles(rows, keys, view), label, from_zero=True, large=True)
        chart.behind = {"_free": "free"}
        chart.rule = (means.iloc[0], "mean") if len(means) == 1 else None
        charts.append(chart)
    if charts:
        figure.notes.append(f"Filled points are shrunken, with {about_intervals(fit)}.")
    add_charts(figure, charts)
    figure.add_singles(panels, 3.6)
    return figure
