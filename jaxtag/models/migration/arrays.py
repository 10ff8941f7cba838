"""From a migration table to the counts and arrays of the equations."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from itertools import islice
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxtag.engine.problem import Counts, Derived, Ints, Mask, Parameter, Problem
from jaxtag.errors import InputError
from jaxtag.models.migration.cohorts import Cohorts, arrange, lost_a_tag, obstacles
from jaxtag.models.migration.equations import BOTH, HIGH, ONE_LEFT, SINGLE
from jaxtag.models.migration.fast import QuickEquations
from jaxtag.models.migration.parameters import (
    exploitation,
    grid_of,
    movement_parameter,
    tag_parameters,
    times_of,
)
from jaxtag.models.migration.paths import paths
from jaxtag.models.migration.schema import RELEASE, own_columns
from jaxtag.tables.table import Fault, Table, combine

if TYPE_CHECKING:
    from jaxtag.models.migration.model import Migration

# The paper's 15 weeks, of the 26 in its half year.
EARLY_DURATION = 15 / 52


def _release_columns(rows: Table) -> list[str]:
    return ["experiment"] * ("experiment" in rows) + list(RELEASE)


def _split_releases(rows: Table) -> Iterator[Fault]:
    """Rows of one release that another column parts. Their `released` would count twice."""
    mend = (
        ". Fit `by` that column, call it `experiment` if it names separate releases, or else add "
        "its rows up and remove it"
    )
    for name in own_columns(rows):
        for fault in islice(rows.disagreements(_release_columns(rows), name, "release"), 1):
            yield fault._replace(reason=fault.reason + mend)


def _slots(cohorts: Cohorts) -> tuple[Ints, Ints]:
    """Each row's slot, and a row for each cohort and slot, with -1 where it has no more."""
    rows = cohorts.rows
    states = [cohorts.cohort, *(rows[name] for name in (*_release_columns(rows), "tags_returned"))]
    firsts, state = combine(states, len(rows))
    cohort = cohorts.cohort[firsts]
    slot = np.arange(len(firsts)) - np.searchsorted(cohort, cohort)
    example = np.full((cohort.max() + 1, slot.max() + 1), -1)
    example[cohort, slot] = firsts
    return slot[state], example


def _counts(cohorts: Cohorts, slot: Ints, example: Ints, chosen: Mask, dated: bool) -> Counts:
    rows, times = cohorts.rows, times_of(cohorts, dated)
    source = np.full((*example.shape, len(cohorts.regions), len(times["year"])), -1)
    place = (cohorts.cohort, slot, cohorts.region, cohorts.period if dated else cohorts.year)
    source[tuple(axis[chosen] for axis in place)] = np.flatnonzero(chosen)
    keys = {
        n: rows[n][example][..., None, None] for n in (*_release_columns(rows), "tags_returned")
    }
    keys |= {name: keys[name].astype(np.int64) for name in ("release_season", "tags_returned")}
    return Counts(
        np.where(source >= 0, rows["returns"][source], np.nan),
        keys=keys | {"region": np.array(cohorts.regions, dtype=object)[:, None]} | times,
        rows=rows.rows[source],
        columns="returns",
    )


def _exposure(model: Migration, cohorts: Cohorts) -> dict[str, Any]:
    """Years at liberty by each period's end, and how many of them were of early tag loss."""
    stated = model.seasons if isinstance(model.seasons, tuple) else [1.0] * cohorts.seasons
    lengths = np.tile(np.divide(stated, np.sum(stated)), len(cohorts.years))
    is_release = cohorts.tagged.any(axis=2).T
    since_period_began = np.cumsum(lengths * np.cumsum(is_release, axis=1), axis=1)
    early = EARLY_DURATION if model.early_duration is None else model.early_duration
    spans = {"at_liberty": since_period_began, "early": np.minimum(since_period_began, early)}
    # Fish are released in the middle of their first period, and so feel half of it.
    return {name: span - 0.5 * span[is_release][:, None] for name, span in spans.items()}


def _unfished(u: Parameter, cohorts: Cohorts, chosen: Mask) -> Iterator[Fault]:
    """Returns from a fishery whose exploitation is fixed at 0."""
    if u.fixed is not None:
        is_fished = (u.per_level(u.fixed)[u.index] != 0).T[:, None] & cohorts.catchable
        impossible = chosen & ~cohorts.at_rows(is_fished) & (cohorts.rows["returns"] > 0)
        for row in np.flatnonzero(impossible):
            yield Fault(row, "returns", "comes from a fishery whose u is fixed at 0. Use `closed`")


def _cut_off(given: Mapping[str, float], cohorts: Cohorts, chosen: Mask) -> Iterator[Fault]:
    """Returns from places that a known rate of 0 or 1 keeps the fish out of."""
    reach = cohorts.routes.settled(given).reach(cohorts.tagged) & cohorts.catchable
    for row in np.flatnonzero(chosen & ~cohorts.at_rows(reach) & (cohorts.rows["returns"] > 0)):
        reason = (
            "comes from where `movement` lets no fish be. Change that value, or write it in the "
            "table of moves to have such returns left out"
        )
        yield Fault(row, "returns", reason)


def _note(left_out: float, returns: float, idle_rates: Any) -> str:
    notes = []
    if left_out:
        notes.append(
            f"The fit leaves out {left_out:.0f} of {returns:.0f} returns, which the model cannot "
            "produce: see `left_out`."
        )
    if len(idle_rates):
        notes.append(
            f"No tagged fish can move before the study ends by: {', '.join(idle_rates)}. So there "
            "is no estimate."
        )
    return " ".join(notes)


def pose(model: Migration, table: Table) -> Problem:
    table.refuse(_split_releases(table))
    if not (table["released"] > 0).any():
        raise InputError(f"{table.source} has a data set in which no fish were released.")
    cohorts = arrange(model, table)
    rows, dated, routes = cohorts.rows, cohorts.dated, cohorts.routes
    possible, (slot, example) = obstacles(model, cohorts) == "", _slots(cohorts)
    fished, grid = np.asarray(cohorts.catchable.any(axis=1)).T, grid_of(cohorts)
    if not fished.any():
        raise InputError("`closed` shuts every fishery that tagged fish meet. Leave one open.")
    released = np.where(example >= 0, rows["released"][example], 0.0)
    states = [rows["tags_returned"] == 2, lost_a_tag(rows), rows["tag"] == "high"]
    state = np.select(states, [BOTH, ONE_LEFT, HIGH], SINGLE)[example]
    data = _exposure(model, cohorts) | {
        "released": released,
        "state": state,
        "tagged": cohorts.tagged * 1.0,
        "fished": fished * 1.0,
        "fixed_moves": routes.fixed,
    }
    counts = {"returns": _counts(cohorts, slot, example, possible & dated, dated=True)}
    parameters = [exploitation(model.u, grid, fished)]
    derived: list[Derived] = []
    rows.refuse(_unfished(parameters[0], cohorts, possible))
    if model.movement:
        rows.refuse(_cut_off(model.movement, cohorts, possible))

    rates = routes.taken(cohorts.reach[: cohorts.last])
    if len(rates):
        movement, derived, arrays = movement_parameter(routes, rates, model.movement or {})
        parameters.append(movement)
        data |= arrays
        rates = rates if movement.index is None else rates[movement.index]
    about_tags = tag_parameters(model, rows, grid, fished)
    parameters += about_tags

    in_doubt = ~np.asarray(cohorts.tagged.any(axis=2))[cohorts.seasons - 1 :: cohorts.seasons].T
    undated = possible & ~dated & in_doubt[cohorts.cohort, cohorts.year]
    if model.undated == 0:
        blamed = np.flatnonzero(undated & (rows["returns"] > 0))
        rows.refuse(Fault(row, "season", "is not allowed where undated = 0") for row in blamed)
    elif rows["returns"][undated].any() or (model.undated is not None and undated.any()):
        counts["undated"] = _counts(cohorts, slot, example, undated, dated=False)
        used = ~np.asarray(np.isnan(counts["undated"].values).all(axis=(0, 1)))
        spec = "constant" if model.undated is None else model.undated
        parameters.append(
            grid_of(cohorts, dated=False).parameter("undated", spec, used, scale="logit", start=0.1)
        )
        data["season_in_doubt"] = in_doubt * 1.0

    equations = QuickEquations(
        cohorts.seasons,
        tuple(np.bincount(routes.of_cohort).tolist()),
        all(parameter.is_fixed for parameter in about_tags),
        paths(cohorts, rates),
    )
    returns = rows["returns"]
    return Problem(
        equations,
        parameters=parameters,
        counts=counts,
        data=data,
        derived=derived,
        released=released[state != BOTH].sum(),
        note=_note(returns[~possible].sum(), returns.sum(), np.delete(routes.names, rates)),
    )
