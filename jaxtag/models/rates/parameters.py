"""The parameters and derived values that the rates model's options ask for."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from jaxtag.engine.problem import Arrays, Derived, Mask, Parameter
from jaxtag.errors import InputError, all_of
from jaxtag.models.grid import Grid, Variable
from jaxtag.models.options import MAX_RATE
from jaxtag.models.rates import timing
from jaxtag.models.rates.model import Rates
from jaxtag.models.recoveries.cohorts import Cohorts
from jaxtag.models.recoveries.variables import (
    by_cohort,
    derived_over,
)

AT_RELEASE = ("retention", "tagging_mortality")


def parameters_of(model: Rates, cohorts: Cohorts, grid: Grid, planted: Mask) -> list[Parameter]:
    live, later = cohorts.at_liberty, cohorts.since_release > 0
    high = (cohorts.strata["reward"] == "high")[:, None, None]
    lets_go = any(fate == "released" for fate, _ in cohorts.outcomes)
    FA = ("year" if model.F == "effort" else model.F) if model.FA is None else model.FA
    if lets_go and model.FA is None and not isinstance(FA, str):
        raise InputError("F is fixed and the table has released fish: give FA as well.")
    rates = [
        ("F", None if model.F == "effort" else model.F, live & (later | (model.F_first is None))),
        ("F_first", model.F_first, live & ~later),
        ("FA", FA if lets_go else None, live & (later | (model.FA_first is None))),
        ("FA_first", model.FA_first, live & ~later),
        ("M", model.M, live),
        ("shedding", model.shedding, live),
    ]
    standard = cohorts.watched & ~high
    shares = [
        ("reporting", model.reporting, standard | planted.any(axis=0)),
        ("reporting_released", model.reporting_released, standard),
        ("high_reward_reporting", model.high_reward_reporting, cohorts.watched & high),
        ("sampled_fraction", model.sampled_fraction, cohorts.watched),
        ("hooking_mortality", (model.hooking_mortality or 0.0) if lets_go else None, live),
        ("retention", model.retention, live),
        ("tagging_mortality", model.tagging_mortality, live),
    ]
    starts = {"retention": 0.9, "high_reward_reporting": 0.9, "tagging_mortality": 0.1}
    steps = []
    for name, spec, used in (entry for entry in rates + shares if entry[1] is not None):
        form: dict[str, Any] = {"scale": "logit", "start": starts.get(name, 0.3)}
        if name == "M" and model.negative_M:
            form = {"scale": "plain", "start": 0.2}
        elif any(name == rate[0] for rate in rates):
            form = {"scale": "log", "start": 0.3, "bounds": (0.0, MAX_RATE)}
        if not used.any() and name.endswith("reporting"):
            spec, form["report"] = 1.0, False
        own = by_cohort(grid) if name in AT_RELEASE else grid
        steps.append(partial(own.parameter, name, spec, used, **form))
    return all_of(*steps)


def catchability(model: Rates, cohorts: Cohorts, grid: Grid, data: Arrays) -> Parameter:
    """q by gear and year. Adds the effort that it multiplies to `data`."""
    periods = timing.tabulate(model.effort, "effort", cohorts.years, cohorts.rows)
    gears, effort = periods.gears, periods.amount
    if model.q_ratio is not None:
        if set(model.q_ratio) != set(gears):
            raise InputError(
                f"q_ratio must name each gear of the effort table: {', '.join(gears)}."
            )
        ratios = np.array([model.q_ratio[gear] for gear in gears])
        gears, effort = gears[:1], (effort * ratios[:, None]).sum(axis=1, keepdims=True)
    data["effort"] = effort.sum(axis=0)
    if timing.has_periods(model.effort) and model.timing is None and model.catch is None:
        data |= {"period_effort": effort, "start": periods.start, "width": periods.width}
    idle = (np.nansum(cohorts.returns, axis=(0, 1, 2)) > 0) & (effort.sum(axis=(0, 1)) == 0)
    if idle.any():
        year = cohorts.years[idle][0]
        raise InputError(f"{model.effort.source} has no effort in {year}, when tags came back.")
    variables = {"gear": Variable(gears[:, None])} | {
        name: variable._replace(values=variable.values[0])
        for name, variable in grid.variables.items()
        if (variable.key or name) == "year"
    }
    spec = ("gear" if len(gears) > 1 else "constant") if model.q is None else model.q
    typical = 0.3 / max(data["effort"].sum(axis=0).mean(), 1e-300)
    over = replace(grid, variables=variables)
    q = over.parameter("q", spec, data["effort"] > 0, scale="log", start=typical)
    if len(gears) > 1 and "gear" not in q.keys and isinstance(spec, str):
        if not spec.startswith("blocks:"):
            return q
        # Blocks of years apply to each gear: effort in different units never shares a q unasked.
        blocks = Variable(np.asarray(q.shared)[q.index], key="year")
        over = replace(over, variables=variables | {"block": blocks})
        q = over.parameter("q", "~ gear:block", data["effort"] > 0, scale="log", start=typical)
    return q


def derived_values(
    model: Rates, cohorts: Cohorts, grid: Grid, p: dict[str, Parameter]
) -> list[Derived]:
    """Z, S and u are those of untagged, fully mixed fish."""
    parts = [p[name] for name in ("F", "FA", "hooking_mortality", "M") if name in p]
    used = cohorts.at_liberty
    if model.F_first is not None or model.FA_first is not None:
        used = used & (cohorts.since_release > 0)
    share: Any = "log" if model.negative_M else "logit"
    by_effort, unequal = "q" in p, model.year_lengths is not None
    seasonal = model.timing is None and (model.catch is not None or model.effort is not None)
    return [
        *([derived_over("F", "log", grid, used, [], True)] if by_effort else []),
        derived_over("Z", "plain" if model.negative_M else "log", grid, used, parts, by_effort),
        derived_over("S", share, grid, used, parts, by_effort or unequal),
        derived_over("u", share, grid, used, parts, by_effort or unequal or seasonal),
    ]
