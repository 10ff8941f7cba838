"""Which figures each result has, with its default first."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import pandas as pd

from jaxtag.errors import InputError
from jaxtag.inference.comparing.comparison import Comparison
from jaxtag.inference.fit import Fit
from jaxtag.inference.posteriors.posterior import Posterior
from jaxtag.inference.summary.values import are_built_in
from jaxtag.models.options import label_of
from jaxtag.report.figures import (
    comparisons,
    estimates,
    measures,
    posterior,
    profiles,
    replicates,
    residuals,
)
from jaxtag.report.figures.drawing.figure import FigureSpec
from jaxtag.report.figures.drawing.style import Picture, styled
from jaxtag.report.figures.frontier import frontier
from jaxtag.report.figures.ridgeline import MAX_ROWS, MAX_VALUES
from jaxtag.report.figures.shrinkage import random_parameters, shrinkage
from jaxtag.report.figures.tag_loss import has_curves, tag_loss
from jaxtag.report.figures.view import View, count
from jaxtag.report.wording import described
from jaxtag.studies.design import Design
from jaxtag.studies.result import Simulation

Maker = Callable[[View], FigureSpec]
Makers = dict[str, Maker]
#: The models whose main figure is not their estimates.
LEADS = {"tag-loss": "tag_loss", "stock-size": "abundance"}


def _bind(result: Any, *makers: Callable[[Any, View], FigureSpec]) -> Makers:
    return {maker.__name__: partial(maker, result) for maker in makers}


def _with_first(name: str, makers: Makers) -> Makers:
    return {name: makers[name]} | makers


def _with_abundance(makers: Makers, frame: pd.DataFrame) -> Makers:
    """Numbers of fish get the figure `estimates` over again, to themselves."""
    names = [name for name in estimates.ABUNDANCE if (frame["parameter"] == name).any()]

    def abundance(view: View) -> FigureSpec:
        figure = makers["estimates"](replace(view, parameters=view.parameters or names))
        figure.title = "Abundance"
        return figure

    return makers | {"abundance": abundance} if names else makers


def _of_fit(fit: Fit) -> Makers:
    if fit._is_of_draws:
        makers = _bind(fit, replicates.histograms, replicates.estimates)
        sets = sum(len(fitted.batch.problems) for fitted in fit._fitted)
        return _with_first("estimates", makers) if sets > MAX_ROWS else makers
    makers, varied = _bind(fit, estimates.estimates), list(fit._settings.vary)
    if are_built_in([fit.model]):
        makers = _with_abundance(makers, fit.estimates)
        if has_curves(fit):
            makers |= _bind(fit, tag_loss)
        if (lead := LEADS.get(fit.model.kind, "")) in makers:
            makers = _with_first(lead, makers)
    if random_parameters(fit):
        makers |= _bind(fit, shrinkage)
    if count(fit.statistics, varied) > 1:
        makers |= _bind(fit, estimates.assumptions)
        if count(fit.statistics, [key for key in fit._keys if key not in varied]) > MAX_ROWS:
            makers = _with_first("assumptions", makers)
    curves = fit.details.get("profile")
    if curves is not None and is_profile(curves):
        makers |= _bind(curves, profiles.profile)
    return makers | (_bind(fit, residuals.residuals, residuals.expected) if len(fit.cells) else {})


def _of_posterior(result: Posterior) -> Makers:
    makers = _bind(result, posterior.estimates)
    if are_built_in([result.model]):
        makers = _with_abundance(makers, result.estimates)
    if result.statistics["r_hat"].notna().any():
        makers |= _bind(result, posterior.trace, posterior.priors, posterior.predictive)
    return makers


def _of_comparison(comparison: Comparison) -> Makers:
    makers = _bind(comparison, comparisons.estimates, comparisons.weights)
    built_in = are_built_in([fit.model for fit in comparison.fits.values()])
    return _with_abundance(makers, comparison.averages) if built_in else makers


def _of_simulation(result: Simulation) -> Makers:
    frame = result.measures
    known = set(frame["measure"][frame["value"].notna()])
    makers = _bind(result, measures.power) if "power" in known else {}
    spreads = _bind(result, measures.histograms, measures.estimates)
    rows = max(len(plan.job.row_keys) / len(plan.job.models) for plan in result._plans)
    if len(result._plans) > MAX_ROWS or rows > MAX_VALUES:
        spreads = _with_first("estimates", spreads)
    if rows:
        makers |= spreads | _bind(result, measures.precision)
    makers |= _bind(result, *(m for m in (measures.bias, measures.coverage) if m.__name__ in known))
    if rows and "cost" in result.scenarios:
        makers |= _bind(result, measures.cost)
    if result.outcomes["count"][result.outcomes["status"] != "ok"].any():
        makers |= _bind(result, measures.outcomes)
    return makers


def _of_design(design: Design) -> Makers:
    if design._found:
        makers = _of_simulation(design.simulation) | {"cost": partial(frontier, design)}
        return _with_first("cost", makers)
    makers = _bind(design, measures.power) if "test" in design.approximation else {}
    if any(plan.job.row_keys for plan in design._plans):
        makers |= _bind(design, measures.precision)
        if "cost" in design.scenarios:
            makers |= _bind(design, measures.cost)
    return makers


def is_profile(frame: pd.DataFrame) -> bool:
    return set(profiles.COLUMNS) <= set(frame)


def figures_of(result: Any) -> Makers:
    if isinstance(result, Fit):
        return _of_fit(result)
    if isinstance(result, Comparison):
        return _of_comparison(result)
    if isinstance(result, Posterior):
        return _of_posterior(result)
    if isinstance(result, Simulation):
        return _of_simulation(result)
    if isinstance(result, Design):
        return _of_design(result)
    if isinstance(result, pd.DataFrame) and is_profile(result):
        return _bind(result, profiles.profile)
    raise InputError(
        f"A {type(result).__name__} cannot be plotted. Give the whole result of fit, sample, "
        "compare, simulate or design, or the frame from fit.profile."
    )


def draw(maker: Maker, view: View) -> Picture:
    with styled():
        figure = maker(view)
        if view.where:
            figure.notes.append(
                f"It shows only {described({k: label_of(v) for k, v in view.where.items()})}."
            )
        return figure.render()
