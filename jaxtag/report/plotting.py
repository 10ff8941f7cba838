"""`plot`: any result as a figure."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

from jaxtag.errors import InputError, suggest

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def plot(
    result: Any,
    figure: str | None = None,
    *,
    parameters: str | Sequence[str] | None = None,
    x: str | None = None,
    panels: str | None = None,
    where: Mapping[str, Any] | None = None,
) -> Figure:
    """Draw a result. Estimates on a bound and fits without an answer get marks of their own.

    Parameters
    ----------
    result : Fit, Posterior, Comparison, Simulation, Design, or the frame from `Fit.profile`
    figure : str, optional
        By default, the result's main figure. Each result has those of these that apply to it.
        A fit: "estimates", "abundance", "tag_loss", "shrinkage", "assumptions", "residuals" and
        "expected". A posterior: "estimates", "abundance", "trace", "priors" and "predictive".
        A comparison: "estimates", "weights" and "abundance". A study: "power", "histograms",
        "estimates", "precision", "bias", "coverage", "cost" and "outcomes".
    parameters : str or list of str, optional
        Which to draw, in this order. By default, those that are estimated.
    x, panels : str, optional
        The column for the horizontal axis, and the one whose values each get a panel.
    where : dict, optional
        The rows to keep, as in ``{"gear": ["trap", "otter"], "year": 1960}``.

    Returns
    -------
    matplotlib.figure.Figure
        It shows itself in a notebook. Elsewhere, call its `savefig` or its `show`.
    """
    from jaxtag.report.catalogue import draw, figures_of
    from jaxtag.report.figures.view import View

    makers = figures_of(result)
    if figure is not None and not (isinstance(figure, str) and figure in makers):
        raise InputError(f"This result has no figure {figure!r}. {suggest(figure, makers)}")
    if not all(isinstance(name, str | None) for name in (x, panels)) or (x and x == panels):
        raise InputError('`x` and `panels` each name one column of their own, as in x="year".')
    if not isinstance(where, Mapping | None):
        raise InputError('`where` must be a dict, as in where={"year": [1960, 1961]}.')
    if isinstance(parameters, str):
        parameters = [parameters]
    names = [] if parameters is None else list(parameters)
    return draw(makers[figure or next(iter(makers))], View(names, x, panels, where or {}))
