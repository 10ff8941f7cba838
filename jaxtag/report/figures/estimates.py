"""Figures of a fit's estimates."""

import re
from collections.abc import Sequence
from dataclasses import replace

import pandas as pd

from jaxtag.inference.fit import RESERVED, Fit
from jaxtag.inference.labels import keys_before
from jaxtag.models.single_release.model import SingleRelease
from jaxtag.report.figures.figure import FigureSpec
from jaxtag.report.figures.pairs import pairs_panel
from jaxtag.report.figures.pointrange import PointRange, add_charts
from jaxtag.report.figures.view import MAX_PANELS, View, assign_roles, groups, varying
from jaxtag.report.wording import described, quantity, shortened, wrapped

#: Values that only restate a parameter, and are drawn when they are asked for.
RESTATED = {"F": ("Z", "S", "u", "u_total"), "S": ("Z",)}
NAFO_AREA = re.compile(r"\d[A-Z][A-Za-z]{0,2}")


def fit_figure(fit: Fit, title: str, about: str = "") -> FigureSpec:
    notes = [
        f"{shortened(repr(fit.model), 220)} on {fit._data}",
        f"{about} {fit._count()}.".strip(),
    ]
    return FigureSpec(title, notes, [fit.model])


def marked(estimates: pd.DataFrame) -> pd.DataFrame:
    """A frame of estimates with the columns that charts draw."""
    return estimates.assign(
        _y=estimates["estimate"],
        _low=estimates["lower"],
        _high=estimates["upper"],
        _mark=estimates["flag"].astype(object),
    )


def _is_fixed(rows: pd.DataFrame) -> bool:
    fixed = rows["flag"] == "fixed"
    return bool(fixed.any() and (fixed | (rows["estimate"].isna() & (rows["flag"] == ""))).all())


def by_parameter(
    figure: FigureSpec, frame: pd.DataFrame, view: View
) -> list[tuple[str, pd.DataFrame]]:
    """The rows of the parameters asked for, or else of those neither fixed nor `RESTATED`."""
    found = dict(list(frame.groupby("parameter", sort=False)))
    if view.parameters:
        return [(name, found[name]) for name in dict.fromkeys(view.parameters) if name in found]
    if "flag" in frame:
        found = {name: rows for name, rows in found.items() if not _is_fixed(rows)} or found
        restated = {other for name in found for other in RESTATED.get(name, ())}
        found = {n: rows for n, rows in found.items() if not (figure.built_in and n in restated)}
    names = sorted(found, key=lambda name: name != "F")
    if len(names) > MAX_PANELS:
        figure.notes.append(f"Shows the first {MAX_PANELS} of {len(names):,} parameters.")
    return [(name, found[name]) for name in names[:MAX_PANELS]]


def with_releases(frame: pd.DataFrame, fit: Fit) -> pd.DataFrame:
    """Add what the table says of each experiment as a whole, such as its date and its area."""
    if "experiment" not in frame or "experiment" not in fit._table:
        return frame
    table = fit._table.to_frame().drop(columns=list(fit._table.series.values()))
    by_experiment = table.groupby("experiment")
    alike = by_experiment.nunique().max() <= 1
    facts = by_experiment.first()
    for name in alike.index[alike]:
        own = frame["experiment"].map(facts[name])
        if name not in frame:
            frame = frame.assign(**{name: own})
        elif not pd.api.types.is_numeric_dtype(own) and name not in RESERVED:
            frame = frame.assign(**{name: frame[name].where(frame[name].notna(), own)})
    if "area" in frame and "division" not in frame:
        areas = frame["area"].dropna().unique()
        if len(areas) > MAX_PANELS and all(NAFO_AREA.fullmatch(str(area)) for area in areas):
            frame = frame.assign(division=frame["area"].str[:2])
    return frame


def _over_time(rows: pd.DataFrame, view: View) -> View:
    """Myers, Barrowman and Hoenig's Figure 2: experiments by date, a panel for each area."""
    if "date" not in rows or rows["date"].nunique() < 2:
        return view
    places = varying(rows, [name for name in ("division", "area") if name in rows])
    return replace(view, x=view.x or "date", panels=view.panels or next(iter(places), None))


def estimate_charts(
    figure: FigureSpec,
    frame: pd.DataFrame,
    keys: Sequence[str],
    fit: Fit,
    view: View,
    contrast: Sequence[str],
) -> None:
    frame = view.select(with_releases(frame, fit))
    fixed = frame[frame["flag"].eq("fixed").groupby(frame["parameter"]).transform("all")]
    known = fixed.groupby("parameter", sort=False)["_y"].agg(["min", "max"])
    if len(known := known["min"][known["min"] == known["max"]]):
        figure.notes[-1] += f" Fixed: {described(known.to_dict())}."
    parameters = by_parameter(figure, frame, view)
    if "window" in keys and "year" in keys and not (view.parameters or view.x):
        # A fit by windows shows how the constant rates change as years are added, so draw those.
        constant = [(name, rows) for name, rows in parameters if rows["year"].isna().all()]
        parameters = constant or parameters
    if len(parameters) <= 2:
        figure.title += ": " + " and ".join(shortened(name) for name, _ in parameters)
    charts = []
    for name, rows in parameters:
        own = _over_time(rows, view) if isinstance(fit.model, SingleRelease) else view
        roles = assign_roles(rows, keys, own, contrast=contrast)
        lines = roles.x != ["window"]
        charts.append(PointRange(rows, roles, quantity(name, figure.labels), lines=lines))
    add_charts(figure, charts)


def estimates(fit: Fit, view: View) -> FigureSpec:
    settings, keys = fit._settings, keys_before(fit.estimates, "parameter")
    figure = fit_figure(fit, "Estimates", f"Bars are {settings.about_intervals}.")
    estimate_charts(figure, marked(fit.estimates), keys, fit, view, [*settings.vary, "period"])
    return figure


def assumptions(fit: Fit, view: View) -> FigureSpec:
    """Each other value of `vary` against the model's own, or else against the first."""
    view.refuse_layout("assumptions")
    figure = fit_figure(fit, "Estimates under one assumption against another")
    varied = list(fit._settings.vary)
    frame = view.select(with_releases(marked(fit.estimates), fit))
    keys = ["parameter", *(k for k in keys_before(fit.estimates, "parameter") if k not in varied)]
    levels = [level for level, _ in groups(frame, varied)]
    own = {name: getattr(fit.model, name) for name in varied}
    base = own if own in levels else levels[0]
    panels = []
    for name, rows in by_parameter(figure, frame, view):
        is_base = (rows[varied] == list(base.values())).all(axis=1)
        reference, others = rows[is_base], rows[~is_base] if len(levels) > 1 else rows
        pieces = []
        for _, other in groups(others, varied):
            # A constant pairs with each year of a rate that goes by year.
            on = [k for k in keys if other[k].notna().any() and reference[k].notna().any()]
            if on and not (other.duplicated(on).any() and reference.duplicated(on).any()):
                pieces.append(
                    other.merge(reference[[*on, "_y", "_mark"]], on=on, suffixes=("", "0"))
                )
        if reference.empty or not pieces or (pairs := pd.concat(pieces)).empty:
            figure.notes.append(f"{name} has no rows that pair up between assumptions.")
            continue
        marks = pairs["_mark"].where(pairs["_mark"] != "", pairs["_mark0"])
        label = quantity(name, figure.labels).split("\n")[-1]
        rest = [described(level) for level in levels if level != base]
        instead = f"with {rest[0]}" if len(rest) == 1 else "otherwise"
        labels = wrapped(f"{label} with {described(base)}", 50), wrapped(f"{label} {instead}", 45)
        panels.append(
            pairs_panel(figure, pairs.assign(_x=pairs["_y0"], _mark=marks), varied, labels)
        )
    figure.add_singles(panels, 3.4)
    return figure
