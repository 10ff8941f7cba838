"""The parameters and derived values that the rates model's options ask for."""

from collections.abc import Collection, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from jaxtag.engine.problem import Derived, Floats, Mask, Parameter, Scale
from jaxtag.errors import InputError, all_of
from jaxtag.models.grid import Grid, Variable
from jaxtag.models.options import MAX_RATE
from jaxtag.models.rates.fleets import of_each_fleet, parameter_by_fleet
from jaxtag.models.rates.selectivity import Selection
from jaxtag.models.recoveries.cohorts import Cohorts
from jaxtag.models.recoveries.harvest import Rate
from jaxtag.models.recoveries.variables import by_cohort, derived_over, span_of, with_fleets
from jaxtag.models.structure import block_starts

#: Each fleet has its own of these.
CAPTURE = ("F", "F_first", "FA", "FA_first")
#: The options that take a structure, in the order of their estimates. Rates are per year.
RATES = (*CAPTURE, "M", "shedding")
REPORTING = ("reporting", "reporting_released", "high_reward_reporting")
#: These act once, at release, and so belong to a cohort and not to a year of recovery.
AT_RELEASE = ("retention", "tagging_mortality")
SHARES = (*REPORTING, "sampled_fraction", "hooking_mortality", *AT_RELEASE)
#: These may differ by fleet.
BY_FLEET = (*CAPTURE, *REPORTING, "sampled_fraction", "hooking_mortality")
STARTS = {"retention": 0.9, "high_reward_reporting": 0.9, "tagging_mortality": 0.1}


def values_in(spec: Any) -> list[Any]:
    """An option's one value, or its value for each fleet that it names."""
    return list(spec.values()) if isinstance(spec, Mapping) else [spec]


def with_defaults(
    specs: Mapping[str, Any], cohorts: Cohorts, measured: Collection[str]
) -> dict[str, Any]:
    """The structures, with those that the table needs. The losses `measured` are estimated."""
    specs = {n: "constant" if v is None and n in measured else v for n, v in specs.items()}
    if cohorts.fleets_with("released").any():
        specs["hooking_mortality"] = specs["hooking_mortality"] or 0.0
        if specs["FA"] is None:
            F = specs["F"]
            if not all(isinstance(own, str) for own in values_in(F)):
                raise InputError("F is fixed and the table has released fish: give FA as well.")
            each = ["year" if own == "effort" else own for own in values_in(F)]
            specs["FA"] = dict(zip(F, each, strict=True)) if isinstance(F, Mapping) else each[0]
    if "effort" in values_in(specs["F"]):
        specs["F"] = None
    return specs


def harvesting(cohorts: Cohorts) -> Mask:
    """The fleets that have an F. If no row is harvested, the tags still face one."""
    has = cohorts.fleets_with("harvested")
    return np.asarray(has | ~has.any())[:, None, None, None]


def _cells(
    specs: Mapping[str, Any], cohorts: Cohorts, exposed: Mask, planted: Mask
) -> dict[str, Mask]:
    """The cells on which each parameter acts, if not all those with tags at liberty."""
    # As tags returned by fleet by stratum by cohort by year.
    watched = np.zeros((2, *exposed.shape), dtype=bool)
    for position, outcome in enumerate(cohorts.outcomes):
        seen = ~np.isnan(cohorts.returns[:, :, position])
        if outcome.tags_returned == 2:
            seen &= cohorts.double_tagged[:, None, None]
        watched[int(outcome.tags_returned == 2), outcome.fleet] |= seen & exposed[outcome.fleet]
    fished, later = cohorts.at_liberty & exposed, cohorts.since_release > 0
    high = (cohorts.strata["reward"] == "high")[:, None, None]
    keeps, lets_go = harvesting(cohorts), cohorts.fleets_with("released")[:, None, None, None]
    sampled = [outcome.fleet for outcome in cohorts.outcomes if outcome.source == "solicited"]
    is_sampled = np.isin(np.arange(len(exposed)), sampled) | (not sampled)
    # A fleet that only lets fish go has no use for the reporting of harvested ones.
    reports = keeps | (specs["reporting_released"] is None)
    return {
        "F": fished & keeps & (later | (specs["F_first"] is None)),
        "FA": fished & lets_go & (later | (specs["FA_first"] is None)),
        "F_first": fished & keeps & ~later,
        "FA_first": fished & lets_go & ~later,
        "hooking_mortality": fished & lets_go,
        "reporting": (watched & ~high & reports) | planted.any(axis=0),
        "reporting_released": watched & ~high & lets_go,
        "high_reward_reporting": watched & high,
        "sampled_fraction": watched.any(axis=0) & is_sampled[:, None, None, None],
    }


def parameters_of(
    specs: Mapping[str, Any],
    cohorts: Cohorts,
    grid: Grid,
    exposed: Mask,
    planted: Mask,
    negative_M: bool,
) -> list[Parameter]:
    """A parameter for each of RATES and SHARES whose structure in `specs` is not None.

    `exposed` marks the cells in which each fleet can catch a tag, and `planted` the cell whose
    reporting rate each batch of planted tags measures.
    """
    cells = _cells(specs, cohorts, exposed, planted)
    by_fleet = by_outcome = with_fleets(grid, cohorts)
    if cohorts.counts_tags:
        returned = Variable(np.array([1, 2]).reshape(2, 1, 1, 1, 1))
        by_outcome = replace(grid, variables={"tags_returned": returned, **by_fleet.variables})
    steps = []
    for name in (name for name in specs if specs[name] is not None):
        spec, used = specs[name], cells.get(name, cohorts.at_liberty)
        form: dict[str, Any] = {"scale": "logit", "start": STARTS.get(name, 0.3)}
        if name == "M" and negative_M:
            form = {"scale": "plain", "start": 0.2}
        elif name in RATES:
            form = {"scale": "log", "start": 0.3, "bounds": (0.0, MAX_RATE)}
        if not used.any() and name.endswith("reporting"):
            spec, form["report"] = 1.0, False
        if name in BY_FLEET:
            over, form["own"] = by_outcome if name in REPORTING else by_fleet, name in CAPTURE
            steps.append(partial(parameter_by_fleet, over, cohorts, name, spec, used, **form))
        else:
            over = by_cohort(grid) if name in AT_RELEASE else grid
            steps.append(partial(over.parameter, name, spec, used, **form))
    if cohorts.counts_some_tags:
        # Its estimate is the share of blanks, and moves no other.
        steps.append(partial(Parameter, "uncounted", scale="logit", start=0.1, report=False))
    return all_of(*steps)


def catchability(
    spec: Any,
    F: Any,
    shared: bool,
    gears: NDArray[Any],
    effort: Floats,
    grid: Grid,
    cohorts: Cohorts,
) -> Parameter:
    """q, with a level wherever there is `effort`, which is fleet by gear by year.

    With `shared`, the fleets have one q. A fleet whose `F` is not effort has that structure for q.
    """
    variables = {"gear": Variable(gears[None, :, None])}
    if column := cohorts.fleet_column:
        own = {column: Variable(cohorts.fleets[:, None, None])}
        variables = own | variables if len(gears) > 1 else own
    variables |= {
        name: variable
        for name, variable in grid.variables.items()
        if (variable.key or name) == "year"
    }
    spec = ("gear" if len(gears) > 1 else "constant") if spec is None else spec
    by_effort = np.array([own == "effort" for own in of_each_fleet("F", F, cohorts, False)])
    if not by_effort.all():
        each = zip(cohorts.fleet_names, of_each_fleet("q", spec, cohorts, by_effort), strict=True)
        spec = {fleet: own if F.get(fleet) == "effort" else F.get(fleet) for fleet, own in each}
    over, used = replace(grid, variables=variables), (effort > 0) & harvesting(cohorts)[..., 0]
    build = partial(parameter_by_fleet, own=not shared, scale="log", start=1.0)
    q = build(over, cohorts, "q", spec, used)
    if len(gears) > 1 and "gear" not in q.keys and str(spec).startswith("blocks:"):
        # Each gear gets its own q in each block of years, since its effort has its own units.
        blocks = Variable(np.searchsorted(block_starts(spec), cohorts.years, "right"), key="year")
        over = replace(over, variables=variables | {"block": blocks})
        q = build(over, cohorts, "q", "~ gear:block", used)
    typical = 0.3 / np.maximum(effort.sum(axis=1).mean(axis=1), 1e-300)
    if column is None or column not in q.keys:
        return replace(q, start=typical.min())
    fleet_of = [cohorts.fleets.tolist().index(label) for label in np.ravel(q.keys[column])]
    return replace(q, start=typical[fleet_of])


def _death_parts(p: Mapping[str, Parameter]) -> list[Parameter]:
    """The parameters that decide how fully selected fish die."""
    return [p[name] for name in ("F", "FA", "hooking_mortality", "M") if name in p]


def _fully_mixed(cohorts: Cohorts, p: Mapping[str, Parameter], exposed: Mask) -> Mask:
    """The cells whose rates are those of untagged fish."""
    used = cohorts.at_liberty & exposed.all(axis=0)
    return np.asarray(
        used & (cohorts.since_release > 0) if "F_first" in p or "FA_first" in p else used
    )


def exploitation(
    cohorts: Cohorts,
    grid: Grid,
    p: Mapping[str, Parameter],
    exposed: Mask,
    selection: Selection,
    by_class: bool,
    by_year: bool,
) -> Rate:
    """Where u is known, for a harvest. Unless `by_class`, it is the u of the last class."""
    parts, also = _death_parts(p), ["year"] if "q" in p or by_year else []
    if by_class:
        parts, also = [*parts, *selection.parameters], [*also, *selection.variables]
    usual = dict.fromkeys(selection.variables, selection.last)
    return Rate("F", *span_of(grid, parts, also), _fully_mixed(cohorts, p, exposed), usual)


def derived_values(
    cohorts: Cohorts,
    grid: Grid,
    p: Mapping[str, Parameter],
    exposed: Mask,
    selection: Selection,
    negative_M: bool,
    by_year: Collection[str],
) -> list[Derived]:
    """Z, S and u of untagged, fully mixed fish, F where it comes from effort, and fleets' totals.

    Those in `by_year` vary by year even if the rates do not, as years differ in length or timing.
    """
    used = _fully_mixed(cohorts, p, exposed)
    parts, classes = [*_death_parts(p), *selection.parameters], selection.variables
    fleets, each = with_fleets(grid, cohorts), used & harvesting(cohorts)
    fleet = [cohorts.fleet_column] if cohorts.fleet_column else []
    year = {name: ["year"] if "q" in p or name in by_year else [] for name in "FZSu"}
    share: Scale = "log" if negative_M else "logit"
    derived = [derived_over("F", "log", fleets, each, [], [*fleet, "year"])] if "q" in p else []
    if fleet:
        F = [p["F"]] if "F" in p else []
        derived.append(derived_over("F_total", "log", grid, used, F, year["F"]))
    derived += [
        derived_over(
            "Z", "plain" if negative_M else "log", grid, used, parts, [*classes, *year["Z"]]
        ),
        derived_over("S", share, grid, used, parts, [*classes, *year["S"]]),
        derived_over("u", share, fleets, each, parts, [*fleet, *classes, *year["u"]]),
    ]
    if fleet:
        derived.append(derived_over("u_total", share, grid, used, parts, [*classes, *year["u"]]))
    return derived
