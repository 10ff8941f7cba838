"""The parameters of selectivity: one for each class of fish, or those of a curve.

The rate of capture is a year's rate times a class's selectivity (a separable model, as in Jiang
2005). Only the product is known, so the oldest or longest class is held at 1.
"""

import re
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from jaxtag.engine.problem import Arrays, Derived, Floats, Mask, Parameter
from jaxtag.errors import InputError, suggest
from jaxtag.models import formulas
from jaxtag.models.grid import Grid
from jaxtag.models.recoveries.cohorts import Cohorts
from jaxtag.models.recoveries.variables import derived_over, with_fleets
from jaxtag.models.selectivity.classes import mean_lengths
from jaxtag.models.structure import structure, variables_in
from jaxtag.tables.table import combine, factorise

#: The bound that a free selectivity reaches if the last class has no returns.
MAX_SELECTIVITY = 1000.0


@dataclass(frozen=True, eq=False, kw_only=True)
class Curve(Derived):
    """A curve's value in each class. Studies do not measure the one that is 1 by definition."""

    fixed: Floats  # NaN elsewhere


class Selection(NamedTuple):
    """What selectivity adds to a problem."""

    variables: list[str]  # the one whose classes it runs over, if there is selectivity
    last: Mask  # the cells of the class that is held at 1
    parameters: list[Parameter]
    derived: list[Derived]
    data: Arrays


def parse_selectivity(value: Any) -> str:
    spec = structure(0, MAX_SELECTIVITY)(value)
    if not isinstance(spec, str) or spec.startswith("blocks:") or not variables_in(spec):
        raise ValueError("must name the classes, as age or length does, or be a formula of them")
    return spec


def class_variable(spec: str, fleets: str | None) -> str:
    """The variable that the curve runs along. Any others give each of their values a curve."""
    names = variables_in(spec)
    sizes = [name for name in names if re.search(r"^age$|length|size", name, re.IGNORECASE)]
    return [*sizes, *(name for name in names if name not in (fleets, "group")), *names][0]


def _order(name: str, grid: Grid, cohorts: Cohorts) -> Floats:
    """The classes as numbers that rise to the last. Plain words keep the table's order."""
    values: NDArray[Any] = grid.variables["Age" if name == "age" else name].values
    if values.dtype != object:
        return values.astype(float)
    labels, codes = factorise(values.ravel())
    if name in cohorts.rows and not all(re.search(r"\d", label) for label in labels):
        listed = list(dict.fromkeys(cohorts.rows[name]))
        codes = np.array([listed.index(label) for label in values.ravel()])
    else:
        # A class such as <40 comes before 40-50, and >=60 after it.
        sizes = [float([*re.findall(r"\d+\.?\d*", label), "0"][0]) for label in labels]
        codes = (np.array(sizes) - [1e-6 * ("<" in label) for label in labels])[codes]
    return codes.reshape(values.shape).astype(float)


def _mean_lengths(classes: Floats, cohorts: Cohorts) -> Floats:
    """Each stratum's class by the mean length of its fish, since it is named by its lower edge."""
    rows = cohorts.rows.take(cohorts.first_row[cohorts.first_row >= 0])
    if rows["mean_length"].dtype == object or np.isnan(rows["mean_length"]).any():
        raise InputError(f"{rows.source}: mean_length needs a number in every row.")
    edges, codes = factorise(rows["length"])
    return np.asarray(mean_lengths(rows, codes)[np.searchsorted(edges, classes)])


def _free(spec: str, variable: str, grid: Grid, used: Mask, order: Floats) -> Parameter:
    form: dict[str, Any] = {"scale": "log", "start": 1.0, "bounds": (0.0, MAX_SELECTIVITY)}
    free = grid.parameter("selectivity", spec, used, **form)
    if free.shared is None or free.index is None:
        raise InputError(
            f"selectivity = {spec!r} must give each class a value of its own, as ~ age * gear or "
            "~ blocks(age, 3, 4, 6) does. For a smooth shape, set `curve`."
        )
    cells = grid.distinct(list(free.keys), used, free.index.shape)[0]
    size = np.broadcast_to(order, free.index.shape).ravel()[cells]
    others = [np.asarray(labels) for key, labels in free.keys.items() if key != variable]
    firsts, curve = combine(others, len(cells))
    largest = np.full(len(firsts), -np.inf)
    np.maximum.at(largest, curve, size)
    is_held = np.isin(free.shared, free.shared[size == largest[curve]])
    return replace(free, fixed=np.where(is_held, 1.0, np.nan), terms=None)


def _curve(
    spec: str, curve: str, variable: str, grid: Grid, used: Mask, sizes: Floats
) -> list[Parameter]:
    """The curve's two parameters. Bounds keep them finite where the data do not determine them."""
    terms, random = formulas.parse(spec)[1:3] if spec.startswith("~") else ((), ())
    if random or any(term.df for term in terms):
        raise InputError(f"selectivity = {spec!r}: a curve takes no random term or spline.")
    others = [str(t) if t.as_factor else f"`{t.name}`" for t in terms if t.name != variable]
    each = f"~ {':'.join(others)}" if others else "constant"
    least, span = sizes[0], sizes[-1] - sizes[0]
    places = (least - span, least + 3 * span)
    if curve == "logistic":
        place, width = "A50" if variable == "age" else "L50", "selection_range"
        starts, widths = (least + span / 4, span / 3), (span / 200, 20 * span)
    else:
        place, width = "peak", "spread"
        starts, widths = (least + span / 2, span / 2), (span / 20, 20 * span)
    return [
        grid.parameter(place, each, used, scale="plain", start=starts[0], bounds=places),
        grid.parameter(width, each, used, scale="log", start=starts[1], bounds=widths),
    ]


def selection_of(
    spec: str | None, curve: str, grid: Grid, cohorts: Cohorts, exposed: Mask
) -> Selection:
    """`exposed` marks the cells in which each fleet can catch a tag."""
    if spec is None:
        return Selection([], np.ones((1, 1, 1), dtype=bool), [], [], {})
    grid, used = with_fleets(grid, cohorts), cohorts.at_liberty & exposed
    variable = class_variable(spec, cohorts.fleet_column)
    classes = [n for n in grid.variables if n == "age" or n in cohorts.rows]
    classes = [name for name in classes if name not in (cohorts.fleet_column, "reward")]
    if variable not in classes:
        hint = suggest(variable, classes) if classes else "Add a column `age` or `length`."
        raise InputError(
            f"selectivity = {spec!r} needs classes of fish, and {cohorts.rows.source} has no "
            f"column {variable!r} of them. {hint}"
        )
    order = _order(variable, grid, cohorts)
    sizes = np.unique(np.broadcast_to(order, used.shape)[used])
    if np.isnan(sizes).any():
        raise InputError(f"selectivity = {spec!r} needs {variable!r}, which has blanks.")
    if len(sizes) < (least := 2 if curve == "classes" else 3):
        raise InputError(
            f"selectivity = {spec!r} needs at least {least} classes of {variable}, and the fish "
            f"at liberty are in {len(sizes)}."
        )
    last = order == sizes[-1]
    if curve == "classes":
        return Selection([variable], last, [_free(spec, variable, grid, used, order)], [], {})
    if grid.variables[variable].values.dtype == object:
        raise InputError(
            f"A {curve} curve needs {variable} in numbers, such as each class's middle."
        )
    if variable == "length" and "mean_length" in cohorts.rows:
        order = _mean_lengths(order, cohorts)
        sizes = np.unique(np.broadcast_to(order, used.shape)[used])
    parameters = _curve(spec, curve, variable, grid, used, sizes)
    each = derived_over("selectivity", "log", grid, used, parameters, [variable])
    derived = Curve(each.name, keys=each.keys, where=each.where, fixed=np.where(last, 1.0, np.nan))
    return Selection([variable], last, parameters, [derived], {"size": order, "largest": sizes[-1]})
