"""Options that may differ by fleet, and the parameters that they make."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from jaxtag.engine.problem import Mask, Parameter
from jaxtag.errors import InputError, suggest
from jaxtag.models import formulas
from jaxtag.models.grid import Grid
from jaxtag.models.options import Parser, is_gap, is_named
from jaxtag.models.recoveries.cohorts import Cohorts
from jaxtag.models.structure import Structure, is_formula, variables_in

ByFleet = Structure | Mapping[str, Structure | None]


def or_by_fleet(parse: Parser, gap: str | None = "constant") -> Parser:
    """`parse`, or a dict of such values, or text such as ``net=0.9,line=season:0.5,1``.

    A fleet's value of NA stands for `gap`.
    """

    def parse_each(value: Any) -> Any:
        if not is_named(value) or is_formula(value):
            return parse(value)
        if isinstance(value, str):
            pairs = [pair.partition("=")[::2] for pair in re.split(r",(?=[^,=]*=)", value)]
            value = {name.strip(): own.strip() for name, own in pairs}
            if len(value) < len(pairs):
                raise ValueError("names a fleet twice")
        if not value:
            raise ValueError("is empty")
        return {str(name): parse(gap if is_gap(own) else own) for name, own in value.items()}

    return parse_each


def of_each_fleet(name: str, spec: Any, cohorts: Cohorts, needed: Mask | bool = True) -> list[Any]:
    """An option's value for each fleet. A dict must name those that are `needed`."""
    fleets = cohorts.fleet_names
    if not isinstance(spec, Mapping):
        return [spec] * len(fleets)
    errors = [
        f"{name} names {fleet!r}, which is not a fleet of {cohorts.rows.source}. "
        f"{suggest(fleet, fleets)}"
        for fleet in spec
        if fleet not in fleets
    ]
    missing = np.array(fleets)[np.array([fleet not in spec for fleet in fleets]) & needed]
    if errors := errors or [f"{name} has no value for the fleet '{fleet}'." for fleet in missing]:
        raise InputError(errors)
    return [spec.get(fleet) for fleet in fleets]


def parameter_by_fleet(
    grid: Grid, cohorts: Cohorts, name: str, spec: Any, used: Mask, *, own: bool, **form: Any
) -> Parameter:
    """The parameter of a structure, or of a dict with one for each fleet.

    With `own`, each fleet has its own values under one structure, unless that names the fleets.
    """
    column = cohorts.fleet_column
    if column is None:
        return grid.parameter(name, spec, used, **form)
    if not isinstance(spec, Mapping):
        names = variables_in(spec)
        if not own or column in names:
            return grid.parameter(name, spec, used, **form)
        if is_formula(spec) and names:
            return grid.parameter(name, formulas.within(spec, column), used, **form)
    is_fleet = [grid.variables[column].values == label for label in cohorts.fleets]
    needed = np.array([(used & mask).any() for mask in is_fleet])
    specs = of_each_fleet(name, spec, cohorts, needed)
    parts = [
        (is_fleet[fleet], grid.parameter(name, specs[fleet], used & is_fleet[fleet], **form))
        for fleet in np.flatnonzero(needed)
    ]
    if not parts:
        return grid.parameter(name, "constant", used, **form)
    if any(part.basis is not None for _, part in parts):
        raise InputError(
            f"{name} gives one fleet a formula with slopes, added or random effects. Write one "
            f"formula for all the fleets, such as ~ {column} * Year."
        )
    return _joined(grid, column, parts, used)


def _joined(
    grid: Grid, column: str, parts: Sequence[tuple[Mask, Parameter]], used: Mask
) -> Parameter:
    """One parameter from those of the fleets, each with the cells in which it holds."""
    keys = grid.keys_for([column, *(key for _, part in parts for key in part.keys)])
    shapes = [np.shape(part.index) for _, part in parts]  # type: ignore[arg-type]
    shape = np.broadcast_shapes(*shapes, *(grid.variables[key].values.shape for key in keys))
    cells, index = grid.distinct(keys, used, shape)
    fixed, shared, offset = np.full(len(cells), np.nan), np.zeros(len(cells), np.int64), 0
    for is_own, part in parts:
        own = np.broadcast_to(is_own, shape).ravel()[cells]
        level = np.broadcast_to(np.asarray(part.index), shape).ravel()[cells[own]]
        fixed[own] = part.per_level(np.nan if part.fixed is None else part.fixed)[level]
        shared[own] = offset + (level if part.shared is None else part.shared[level])
        offset += part.shape[0]
    return replace(
        parts[0][1],
        keys={key: grid.at(key, shape, cells) for key in keys},
        index=index,
        fixed=None if np.isnan(fixed).all() else fixed,
        shared=np.unique(shared, return_inverse=True)[1],
        terms=None,
    )
