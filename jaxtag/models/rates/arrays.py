"""From a recovery table and the options to the parameters and arrays of the rates equations."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from jaxtag.engine.problem import Arrays, Counts, Derived, Parameter, Problem
from jaxtag.errors import InputError
from jaxtag.models.options import MAX_RATE
from jaxtag.models.rates import timing
from jaxtag.models.rates.equations import RatesEquations
from jaxtag.models.rates.model import Rates
from jaxtag.models.recoveries.cohorts import (
    Cohorts,
    Mask,
    by_cohort,
    derived_over,
    extent,
    varies_by_cohort,
)
from jaxtag.models.recoveries.model import cohorts_of, tagged
from jaxtag.models.structure import Grid, Variable
from jaxtag.tables.schema import Fault
from jaxtag.tables.table import Table

AT_RELEASE = ("retention", "tagging_mortality")


def _mismatches(model: Rates, cohorts: Cohorts) -> Iterator[str]:
    """Options that the table gives nothing to act on, and the reverse."""
    fates, sources = map(set, zip(*cohorts.outcomes, strict=True))
    if "released" not in fates:
        for name in ("FA", "FA_first", "reporting_released", "hooking_mortality"):
            if getattr(model, name) is not None:
                yield f"{name} needs rows whose `fate` is released, and the table has none."
    if "solicited" in sources and model.sampled_fraction is None:
        yield "The table has solicited returns: give sampled_fraction, the share of catch sampled."
    incomplete = (cohorts.row_of < 0) & (cohorts.released > 0)[..., None]
    for stratum, cohort, outcome in np.argwhere(incomplete):
        line = cohorts.rows.lines[cohorts.first_row[stratum, cohort]]
        yield (
            f"{cohorts.rows.source}, row {line}: this cohort has no row for its "
            f"{' '.join(cohorts.outcomes[outcome][::-1])} returns. Add one, with zeros for none "
            "or blanks if they were not recorded."
        )


def _assumptions(model: Rates, cohorts: Cohorts) -> Iterator[str]:
    """Where options and table may not meet as the user meant, though the fit makes sense."""
    fates, sources = map(set, zip(*cohorts.outcomes, strict=True))
    if "released" in fates and model.hooking_mortality is None:
        yield "Z and S take it that no let-go fish dies: set hooking_mortality."
    if model.sampled_fraction not in (None, 0) and "solicited" not in sources:
        yield (
            "No row's `source` is solicited, so sampled_fraction only takes that share of the "
            "catch out of the returns."
        )
    if model.high_reward_reporting is not None and "reward" not in cohorts.rows:
        yield "high_reward_reporting is not used: the table has no column `reward`."


def _planted_cells(cohorts: Cohorts, planted: Table) -> Mask:
    """For each planted batch, the cell whose reporting rate it measures."""
    cells = np.zeros((len(planted), *cohorts.watched.shape), dtype=bool)
    faults = []
    for row in range(len(planted)):
        alike = [labels == planted[name][row] for name, labels in cohorts.strata.items()]
        strata, year = np.flatnonzero(np.all(alike, axis=0)), planted["release_year"][row]
        if planted["fate"][row] != "harvested":
            faults.append(Fault(row, "fate", "cannot be planted: tags are planted in the harvest"))
        elif not strata.size or year not in cohorts.years or planted["reward"][row] == "high":
            reason = "is planted where the table has no standard tags of that year and group"
            faults.append(Fault(row, "release_year", reason))
        else:
            column = year - cohorts.years[0]
            cells[row, strata[0], min(column, cells.shape[2] - 1), column] = True
    planted.refuse(faults)
    return cells


def _planted_counts(planted: Table) -> Counts:
    columns = np.array([planted.series.get(year, "") for year in planted["release_year"]])
    values = [planted[name][row] if name else np.nan for row, name in enumerate(columns)]
    keys = {name: planted[name] for name in ("group", "source") if name in planted}
    keys["year"] = planted["release_year"]
    return Counts(np.array(values), keys=keys, rows=planted.rows, columns=columns)


def _parameters(model: Rates, cohorts: Cohorts, grid: Grid, planted: Mask) -> list[Parameter]:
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
    parameters, problems = [], []
    for name, spec, used in (entry for entry in rates + shares if entry[1] is not None):
        form: dict[str, Any] = {"scale": "logit", "start": starts.get(name, 0.3)}
        if name == "M" and model.negative_M:
            form = {"scale": "plain", "start": 0.2}
        elif any(name == rate[0] for rate in rates):
            form = {"scale": "log", "start": 0.3, "bounds": (0.0, MAX_RATE)}
        if not used.any() and name.endswith("reporting"):
            spec, form["report"] = 1.0, False
        try:
            own = by_cohort(grid) if name in AT_RELEASE else grid
            parameters.append(own.parameter(name, spec, used, **form))
        except InputError as error:
            problems += error.problems
    if problems:
        raise InputError(problems)
    return parameters


def _catchability(model: Rates, cohorts: Cohorts, grid: Grid, data: Arrays) -> Parameter:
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


def _timing(model: Rates, cohorts: Cohorts) -> Arrays:
    table, column = (model.effort, "effort") if model.catch is None else (model.catch, "catch")
    if model.timing is None and timing.has_periods(table):
        periods = timing.tabulate(table, column, cohorts.years, cohorts.rows)
        return {"start": periods.start, "width": periods.width, "share": timing.shares(periods)}
    start, end = timing.season(model.timing or "continuous")
    if (start, end) == (0, 1):
        return {}
    return {"start": [[start]], "width": [[end - start]], "share": [[1.0]]}


def _derived(model: Rates, cohorts: Cohorts, grid: Grid, p: dict[str, Parameter]) -> list[Derived]:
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


def pose(model: Rates, rows: Table, last_year: int | None) -> Problem:
    cohorts = cohorts_of(model, tagged(rows), last_year)
    if problems := list(_mismatches(model, cohorts)):
        raise InputError(problems)
    grid = cohorts.grid(model.max_age, model.covariates)
    planted = rows.take(rows["source"] == "planted")
    planted_cells = _planted_cells(cohorts, planted)
    p = {q.name: q for q in _parameters(model, cohorts, grid, planted_cells)}
    data: Arrays = {
        "released": cohorts.released,
        "estimates_reporting": not p["reporting"].is_fixed,
    }
    data |= _timing(model, cohorts)
    counts = {"returns": cohorts.counts()}
    if model.F == "effort":
        p = {"q": _catchability(model, cohorts, grid, data)} | p
    if model.year_lengths is not None:
        spec = model.year_lengths * (1 if len(model.year_lengths) > 1 else len(cohorts.years))
        data["year_length"] = grid.per_time("year_lengths", spec, cohorts.years)
    if (high := cohorts.strata["reward"] == "high").any():
        data["high_reward"] = high
    if mixes_late := "F_first" in p or "FA_first" in p:
        data["first_year"] = cohorts.since_release == 0
    if len(planted):
        same = tuple(1 + axis for axis, n in enumerate(extent(p["reporting"])) if n == 1)
        data["planted_at"] = planted_cells.any(axis=same, keepdims=True)
        data["planted_tags"], counts["planted"] = planted["released"], _planted_counts(planted)

    yearly = [parameter for name, parameter in p.items() if name not in AT_RELEASE]
    fast = cohorts.gaps_are_whole_years and not mixes_late and not varies_by_cohort(yearly)
    return Problem(
        RatesEquations(fast, cohorts.outcomes, model.adjust_catch, uncapped=model.negative_M),
        parameters=list(p.values()),
        derived=_derived(model, cohorts, grid, p),
        data=data,
        counts=counts,
        released=cohorts.released.sum() + planted["released"].sum(),
        note=" ".join(filter(None, [cohorts.note, *_assumptions(model, cohorts)])),
    )
