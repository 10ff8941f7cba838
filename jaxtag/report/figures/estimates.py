"""Figures of a fit's estimates."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import pandas as pd

from jaxtag.inference.fit import Fit
from jaxtag.inference.labels import keys_before
from jaxtag.inference.summary.of_fit import about_intervals
from jaxtag.inference.summary.values import main_names, with_releases
from jaxtag.models.single_release.model import SingleRelease
from jaxtag.report.figures.drawing.figure import FigureSpec
from jaxtag.report.figures.drawing.pairs import pairs_panel
from jaxtag.report.figures.drawing.pointrange import PointRange, add_charts
from jaxtag.report.figures.view import MAX_PANELS, View, assign_roles, groups, varying
from jaxtag.report.wording import described, quantity, shortened, wrapped

#: Numbers of fish, which have a figure of their own.
ABUNDANCE = ("N", "biomass")


def source_line(fit: Fit) -> str:
    return f"{shortened(repr(fit.model), 220)} fitted to {fit._data}."


def fit_figure(fit: Fit, title: str, about: str = "") -> FigureSpec:
    statuses = f"The result has {fit._count()}."
    if len(fit.statistics) == 1:
        status = fit.statistics["status"].iloc[0]
        statuses = "" if status == "ok" else f"The fit's status is {status}."
    return FigureSpec(title, [source_line(fit), f"{about} {statuses}".strip()], [fit.model])


def marked(estimates: pd.DataFrame) -> pd.DataFrame:
    """A frame of estimates with the columns that charts draw."""
    return estimates.assign(
        _y=estimates["estimate"],
        _low=estimates["lower"],
        _high=estimates["upper"],
        _mark=estimates["flag"].astype(object),
    )


def by_parameter(
    figure: FigureSpec, frame: pd.DataFrame, view: View
) -> list[tuple[str, pd.DataFrame]]:
    """The rows of the parameters asked for, or else of the main ones."""
    found = dict(list(frame.groupby("parameter", sort=False)))
    if view.parameters:
        return [(name, found[name]) for name in dict.fromkeys(view.parameters) if name in found]
    names = sorted(found, key=lambda name: name != "F")
    if "flag" in frame:
        names = main_names(found, figure.built_in) or names
    if len(names) > MAX_PANELS:
        figure.notes.append(f"It shows the first {MAX_PANELS} of {len(names):,} parameters.")
    return [(name, found[name]) for name in names[:MAX_PANELS]]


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
    behind: Mapping[str, str] | None = None,
) -> None:
    """`behind` names further columns to draw faintly, as `PointRange` takes them."""
    frame = view.select(with_releases(frame, fit._table))
    fixed = frame[frame["flag"].eq("fixed").groupby(frame["parameter"]).transform("all")]
    known = fixed.groupby("parameter", sort=False)["_y"].agg(["min", "max"])
    if len(known := known["min"][known["min"] == known["max"]]):
        figure.notes[-1] += f" The fit assumes {described(known.to_dict())}."
    parameters = by_parameter(figure, frame, view)
    if figure.built_in and not view.parameters and "replicate" not in fit._keys:
        parameters = [each for each in parameters if each[0] not in ABUNDANCE] or parameters
    charted = [shortened(name) for name, rows in parameters if len(rows) > 1]
    if 0 < len(charted) <= 2:
        figure.title += " of " + " and ".join(charted)
    charts: list[PointRange] = []
    for name, rows in parameters:
        own = _over_time(rows, view) if isinstance(fit.model, SingleRelease) else view
        roles = assign_roles(rows, keys, own, contrast=contrast)
        chart = PointRange(rows, roles, quantity(name, figure.labels), lines=roles.x != ["window"])
        chart.from_zero, chart.behind = name in figure.labels, behind or {}
        chart.large = roles.x[:1] == ["year"] and not any(other.large for other in charts)
        charts.append(chart)
    add_charts(figure, charts)


def estimates(fit: Fit, view: View) -> FigureSpec:
    settings, keys = fit._settings, keys_before(fit.estimates, "parameter")
    figure = fit_figure(fit, "Estimates", f"The estimates have {about_intervals(fit)}.")
    estimate_charts(figure, marked(fit.estimates), keys, fit, view, [*settings.vary, "period"])
    return figure


def assumptions(fit: Fit, view: View) -> FigureSpec:
    """Each other value of `vary` against the model's own, or else against the first."""
    view.refuse_layout("assumptions")
    figure = fit_figure(
        fit,
        "Estimates under one assumption against another",
        "A point on the dashed line is an estimate that the assumption does not move.",
    )
    varied = list(fit._settings.vary)
    frame = view.select(with_releases(marked(fit.estimates), fit._table))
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
