"""From a recovery table and the options to the arrays of the rates equations."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from jaxtag.engine.problem import Arrays, Counts, Mask, Problem
from jaxtag.errors import InputError
from jaxtag.models.rates import timing
from jaxtag.models.rates.equations import RatesEquations
from jaxtag.models.rates.model import Rates
from jaxtag.models.rates.parameters import AT_RELEASE, catchability, derived_values, parameters_of
from jaxtag.models.recoveries.cohorts import Cohorts
from jaxtag.models.recoveries.model import cohorts_of, tagged
from jaxtag.models.recoveries.variables import (
    extent,
    grid_of,
    varies_by_cohort,
)
from jaxtag.tables.table import Fault, Table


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


def _timing(model: Rates, cohorts: Cohorts) -> Arrays:
    table, column = (model.effort, "effort") if model.catch is None else (model.catch, "catch")
    if model.timing is None and timing.has_periods(table):
        periods = timing.tabulate(table, column, cohorts.years, cohorts.rows)
        return {"start": periods.start, "width": periods.width, "share": timing.shares(periods)}
    start, end = timing.season(model.timing or "continuous")
    if (start, end) == (0, 1):
        return {}
    return {"start": [[start]], "width": [[end - start]], "share": [[1.0]]}


def pose(model: Rates, rows: Table, last_year: int | None) -> Problem:
    cohorts = cohorts_of(model, tagged(rows), last_year)
    if problems := list(_mismatches(model, cohorts)):
        raise InputError(problems)
    grid = grid_of(cohorts, model.max_age, model.covariates)
    planted = rows.take(rows["source"] == "planted")
    planted_cells = _planted_cells(cohorts, planted)
    p = {q.name: q for q in parameters_of(model, cohorts, grid, planted_cells)}
    data: Arrays = {
        "released": cohorts.released,
        "estimates_reporting": not p["reporting"].is_fixed,
    }
    data |= _timing(model, cohorts)
    counts = {"returns": cohorts.counts()}
    if model.F == "effort":
        p = {"q": catchability(model, cohorts, grid, data)} | p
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
        derived=derived_values(model, cohorts, grid, p),
        data=data,
        counts=counts,
        released=cohorts.released.sum() + planted["released"].sum(),
        note=" ".join(filter(None, [cohorts.note, *_assumptions(model, cohorts)])),
    )
