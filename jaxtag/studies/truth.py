"""The generating model: a study's truth, as problems in which every parameter is fixed."""

import re
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxtag.engine.problem import Problem
from jaxtag.errors import InputError
from jaxtag.inference.fitting import fit
from jaxtag.inference.result import Fit
from jaxtag.models.base import Model, options_of
from jaxtag.models.options import number, parse_all
from jaxtag.studies.identity import digest
from jaxtag.studies.pinning import OWN_KEYS, pinned_at, rows_called, suits
from jaxtag.studies.programme import Programme, problems_for, programme, table_for
from jaxtag.studies.scenarios import Scenario, over

MAX_DISPERSION = 1000

FitCache = dict[str, Fit]


@dataclass(frozen=True, eq=False)
class Truth:
    model: Model
    programme: Programme
    problems: Sequence[Problem]
    dispersion: float
    values: Mapping[str, Any]  # as the study gave them, beside the model's options
    origin: Fit | None  # the fit that gave the values


def _is_numeric(value: Any) -> bool:
    entries = value if isinstance(value, list | tuple) or np.ndim(value) == 1 else [value]
    return all(isinstance(v, int | float | np.number) and not isinstance(v, bool) for v in entries)


def _origin(model: Model, scenario: Scenario, fits: FitCache) -> Fit | None:
    given = scenario["truth"].get("fit")
    if isinstance(given, Fit) and (given._is_of_draws or given._settings.vary):
        raise InputError("truth.fit must be a fit to one table, without `vary`.")
    if given is None or isinstance(given, Fit):
        return given
    table = table_for(model, scenario.path(given), "truth.fit")
    if (key := digest([model, table, scenario["by"]])) not in fits:
        fits[key] = fit(model, table, by=scenario["by"])
    return fits[key]


def _blamed(message: str, names: set[str]) -> str:
    """A model's message about an option, when it was the truth that gave that option."""
    if message.partition(" ")[0] not in names:
        return message
    return "truth." + re.sub(r" To fit at several.*", "", message)


def truth_of(scenario: Scenario, fits: FitCache) -> Truth:
    """`fits` remembers the fits that scenarios share."""
    given, by = scenario["truth"], scenario["by"]
    parse = {"dispersion": (number(1, MAX_DISPERSION), given.get("dispersion", 1))}
    dispersion = parse_all(parse, "truth.")["dispersion"]
    source = given.get("fit")
    first = next(iter(scenario.specs().values()))
    spec = scenario["model"] if "kind" in scenario["model"] else first
    if isinstance(source, Fit):
        spec, source = {"kind": source.model}, source._table
    spec = over(spec, {"kind": given["kind"]} if "kind" in given else {})
    stated = {key: value for key, value in given.items() if key not in OWN_KEYS}
    options = stated.keys() & options_of(scenario.kind(spec)).keys()
    posed: dict[frozenset[str], tuple[Model, Programme, list[Problem]]] = {}

    def pose(names: set[str]) -> tuple[Model, Programme, list[Problem]]:
        if (key := frozenset(names)) not in posed:
            try:
                model = scenario.model(spec | {n: v for n, v in stated.items() if n in names})
                planned = programme(model, scenario, source)
                posed[key] = model, planned, problems_for(model, planned.table, by)
            except InputError as error:
                raise InputError(_blamed(line, names) for line in error.problems) from None
        return posed[key]

    def attempt(names: set[str]) -> Truth:
        model, planned, problems = pose(names)
        origin = _origin(model, scenario, fits)
        values = {key: value for key, value in stated.items() if key not in names}
        pinned = pinned_at(model, problems, values, origin)
        return Truth(model, planned, pinned, dispersion, values, origin)

    # Values keep the model's own structure where they can, so that both have the same rows.
    numeric, by_row = {name for name in options if _is_numeric(stated[name])}, set()
    try:
        problems = pose(options - numeric)[2]
    except InputError as error:
        # The model may need one of those numbers, but they cannot mend a design.
        if error.problems[0].startswith("design."):
            raise
    else:
        for name, rows in ((name, rows_called(problems, name)) for name in numeric):
            if not all(row.is_fixed for _, row in rows) and suits(rows, stated[name]):
                by_row.add(name)
    try:
        return attempt(options - by_row)
    except InputError:
        # As options they may also settle what the structure adds, such as Brownie's Sf.
        with suppress(InputError):
            return attempt(options)
        raise
