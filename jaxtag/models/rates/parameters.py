"""The parameters and derived values that the rates model's options ask for."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from jaxtag.engine.problem import Derived, Floats, Mask, Parameter, Scale
from jaxtag.errors import InputError, all_of
from jaxtag.models.grid import Grid, Variable
from jaxtag.models.options import MAX_RATE
from jaxtag.models.recoveries.cohorts import Cohorts
from jaxtag.models.recoveries.variables import by_cohort, derived_over
from jaxtag.models.structure import Structure

#: The options that take a structure, in the order of their estimates. Rates are per year.
RATES = ("F", "F_first", "FA", "FA_first", "M", "shedding")
REPORTING = ("reporting", "reporting_released", "high_reward_reporting")
#: These act once, at release, and so belong to a cohort and not to a year of recovery.
AT_RELEASE = ("retention", "tagging_mortality")
SHARES = (*REPORTING, "sampled_fraction", "hooking_mortality", *AT_RELEASE)
STARTS = {"retention": 0.9, "high_reward_reporting": 0.9, "tagging_mortality": 0.1}


def parameters_of(
    specs: Mapping[str, Any], cohorts: Cohorts, grid: Grid, planted: Mask, negative_M: bool
) -> list[Parameter]:
    """A parameter for each of RATES and SHARES whose structure in `specs` is not None.

    `planted` marks the cell whose reporting rate each batch of planted tags measures.
    """
    specs = dict(specs)
    if any(fate == "released" for fate, _ in cohorts.outcomes):
        specs["hooking_mortality"] = specs["hooking_mortality"] or 0.0
        if specs["FA"] is None:
            if not isinstance(specs["F"], str):
                raise InputError("F is fixed and the table has released fish: give FA as well.")
            specs["FA"] = "year" if specs["F"] == "effort" else specs["F"]
    if specs["F"] == "effort":
        specs["F"] = None

    # The cells on which a parameter acts, if not all those with tags at liberty.
    live, later = cohorts.at_liberty, cohorts.since_release > 0
    high = (cohorts.strata["reward"] == "high")[:, None, None]
    cells = {
        "F": live & (later | (specs["F_first"] is None)),
        "FA": live & (later | (specs["FA_first"] is None)),
        **dict.fromkeys(["F_first", "FA_first"], live & ~later),
        "reporting": (cohorts.watched & ~high) | planted.any(axis=0),
        "reporting_released": cohorts.watched & ~high,
        "high_reward_reporting": cohorts.watched & high,
        "sampled_fraction": cohorts.watched,
    }
    steps = []
    for name in (name for name in specs if specs[name] is not None):
        spec, used = specs[name], cells.get(name, live)
        form: dict[str, Any] = {"scale": "logit", "start": STARTS.get(name, 0.3)}
        if name == "M" and negative_M:
            form = {"scale": "plain", "start": 0.2}
        elif name in RATES:
            form = {"scale": "log", "start": 0.3, "bounds": (0.0, MAX_RATE)}
        if not used.any() and name.endswith("reporting"):
            spec, form["report"] = 1.0, False
        own = by_cohort(grid) if name in AT_RELEASE else grid
        steps.append(partial(own.parameter, name, spec, used, **form))
    return all_of(*steps)


def catchability(
    spec: Structure | None, gears: NDArray[Any], effort: Floats, grid: Grid
) -> Parameter:
    """q, with a level wherever there is `effort`, which is gear by year."""
    variables = {"gear": Variable(gears[:, None])} | {
        name: variable._replace(values=variable.values[0])
        for name, variable in grid.variables.items()
        if (variable.key or name) == "year"
    }
    spec = ("gear" if len(gears) > 1 else "constant") if spec is None else spec
    typical = 0.3 / max(effort.sum(axis=0).mean(), 1e-300)
    over = replace(grid, variables=variables)
    q = over.parameter("q", spec, effort > 0, scale="log", start=typical)
    if len(gears) > 1 and "gear" not in q.keys and str(spec).startswith("blocks:"):
        # Each gear gets its own q in each block of years, since its effort has its own units.
        blocks = Variable(np.asarray(q.shared)[q.index], key="year")
        over = replace(over, variables=variables | {"block": blocks})
        q = over.parameter("q", "~ gear:block", effort > 0, scale="log", start=typical)
    return q


def derived_values(
    cohorts: Cohorts, grid: Grid, p: Mapping[str, Parameter], negative_M: bool, by_year: set[str]
) -> list[Derived]:
    """Z, S and u of untagged, fully mixed fish, and F where it comes from effort.

    Those in `by_year` vary by year even if the rates do not, as years differ in length or timing.
    """
    parts = [p[name] for name in ("F", "FA", "hooking_mortality", "M") if name in p]
    used = cohorts.at_liberty
    if "F_first" in p or "FA_first" in p:
        used = used & (cohorts.since_release > 0)
    share: Scale = "log" if negative_M else "logit"
    by_effort = "q" in p
    return [
        *([derived_over("F", "log", grid, used, [], True)] if by_effort else []),
        derived_over("Z", "plain" if negative_M else "log", grid, used, parts, by_effort),
        derived_over("S", share, grid, used, parts, by_effort or "S" in by_year),
        derived_over("u", share, grid, used, parts, by_effort or "u" in by_year),
    ]
