"""The migration model: its options, and the problem that it builds from a table."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import islice
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from jaxtag.engine.problem import Arrays, Counts, Derived, Ints, Mask, Parameter, Problem
from jaxtag.errors import InputError
from jaxtag.models import options
from jaxtag.models.base import Model
from jaxtag.models.facts import COMMON_LABELS, ReleaseColumns
from jaxtag.models.migration import parameters as params
from jaxtag.models.migration import schema as tables
from jaxtag.models.migration.catches import stocks
from jaxtag.models.migration.cohorts import Cohorts, arrange, left_out, lost_a_tag, obstacles
from jaxtag.models.migration.completion import complete, count_seasons, stray_years
from jaxtag.models.migration.moves import unknown_rates
from jaxtag.models.options import LEAST, MAX_RATE, choice, named, number, numbers, option
from jaxtag.models.structure import Structure, structure, structure_or_named
from jaxtag.models.tag_loss.model import EARLY_DURATION, parse_early_duration
from jaxtag.tables.table import Fault, Table, combine

if TYPE_CHECKING:
    import pandas as pd

RATE = choice("constant", otherwise=number(0, MAX_RATE))
Regional = Structure | Mapping[str, float]


def _seasons(value: Any) -> int | tuple[float, ...]:
    if len(entries := options.items(value)) == 1:
        return int(number(1, tables.MAX_SEASONS, whole=True)(entries[0]))
    lengths: tuple[float, ...] = numbers(number(1e-6, 1))(entries)
    if abs(sum(lengths) - 1) > 0.011 or len(lengths) > tables.MAX_SEASONS:
        raise ValueError(f"must be at most {tables.MAX_SEASONS} shares of the year that add to 1")
    return lengths


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Migration(Model):
    """Exploitation by region and season, and the movement of fish among the regions.

    Cadigan and Brattey (1999), equations 1 to 5. Each period applies tag loss and natural
    mortality, then exploitation, then movement. The bundled example is simulated.
    """

    kind = "migration"
    example = (
        "example:migration --moves example:migration-moves --reporting 0.7 "
        "--double-reporting 0.8 --shedding 0.1 --early-shedding 0.45"
    )
    compared = (
        "example:migration --moves example:migration-moves --reporting 0.7 "
        "--model u=region --model 'u=~ region + year'"
    )
    schema = tables.SCHEMA
    parameter_labels = COMMON_LABELS | {
        "movement": ("", "share of fish"),
        "undated": ("", "share of returns"),
        "early_shedding": ("", "per year"),
        "N": ("Stock", "fish"),
        "biomass": ("", "units of the weights"),
        **dict.fromkeys(["double_reporting", "high_reward_reporting"], ("", "share")),
    }
    release_columns = ReleaseColumns(outcomes=tables.OUTCOME, high_reward_markers=("tag",))
    default_c_hat = "deviance"
    # The undated cells are nearly all empty, and would dilute the deviance.
    c_hat_block = ("returns", None)

    moves: Any = option(
        options.table(tables.MOVES, "the table of moves", others="none"),
        "A table of the allowed moves: from, to, and optionally year, season, release_region, "
        "release_year, release_season and movement (a number, a name to share, or blank to "
        "estimate).",
    )
    movement: Any = option(
        named(number(0, 1)), "Known values for named moves, as in north=0.07,south=0.5."
    )
    u: Regional | None = option(
        structure_or_named(0, 1),
        "Exploitation: a structure such as region or ~ region + year, or known values as in "
        "north=0.1,south=0.2. Default: one for each region and period.",
    )
    closed: Any = option(
        options.table(tables.CLOSED, "the table of closed fisheries", may_lack=True, others="none"),
        "A table of the fisheries that were closed: region, year, season.",
    )
    seasons: Any = option(
        _seasons,
        "The number of equal seasons in a year, or each one's share of it. Default: the highest "
        "season in the tables.",
    )
    M: float | str = option(RATE, "Natural mortality, per year: a number, or constant.", 0.2)
    shedding: float | str | None = option(
        RATE,
        "Long-term loss of each tag, per year: a number, or constant. Default: constant if there "
        "are double tags, or else 0.",
    )
    early_shedding: float | str | None = option(
        RATE, "Short-term loss of each tag, per year. Default: the same parameter as shedding."
    )
    early_duration: float | None = option(
        parse_early_duration,
        "How long short-term loss lasts, in years. Default: 0.288, or 15 weeks.",
    )
    reporting: Regional | None = option(
        structure_or_named(LEAST, 1),
        "Reporting of a fish with one tag: a number, one for each region as in "
        "north=0.6,south=0.7, a list with one for each year, or a structure. Default: constant, "
        "which needs high-reward tags.",
    )
    double_reporting: Regional | None = option(
        structure_or_named(LEAST, 1),
        "Reporting of a fish with two tags. Default: the same parameter as reporting.",
    )
    high_reward_reporting: Regional = option(
        structure_or_named(LEAST, 1), "Reporting of high-reward tags.", 1.0
    )
    undated: Structure | None = option(
        structure(0, 0.999),
        "The share of returns whose season is unknown. Default: constant if there are any.",
    )
    catch: Any = option(
        options.table(tables.CATCH, "the catch table", others="labels"),
        "A table of region, year, season, and catch in numbers of fish or its weight. It gives "
        "the stock N, or the biomass, that each fishery met.",
    )

    @property
    def _stated_seasons(self) -> int | None:
        return len(self.seasons) if isinstance(self.seasons, tuple) else self.seasons

    @property
    def _never_lost(self) -> bool:
        return self.shedding == 0 and self.early_shedding in (0, None)

    def conflicts(self) -> Iterator[str]:
        yield from unknown_rates(self.moves, self.movement or {})
        if self.early_duration is not None and self.early_shedding is None:
            yield "early_duration applies only to early_shedding: give that too."

    def table(self, data: Any) -> Table:
        table = complete(super().table(data), self.moves, self.closed, self._stated_seasons)
        notes = (*table.notes, *tables.idle_columns(table), *stray_years(table, self.moves))
        return replace(table, notes=tuple(dict.fromkeys(notes)))

    def problem(self, rows: Table) -> Problem:
        from jaxtag.models.migration.equations import BOTH, HIGH, ONE_LEFT, SINGLE
        from jaxtag.models.migration.fast import FastMigrationEquations
        from jaxtag.models.migration.paths import paths

        rows.refuse(_split_releases(rows))
        if not (rows["released"] > 0).any():
            raise InputError(f"{rows.source} has a data set in which no fish were released.")
        cohorts = arrange(rows, self.moves, self.closed, self._stated_seasons, self.movement)
        rows, dated, routes = cohorts.rows, cohorts.dated, cohorts.routes
        possible, (slot, example) = obstacles(cohorts, self._never_lost) == "", _slots(cohorts)
        fished, grid = np.asarray(cohorts.catchable.any(axis=1)).T, params.grid_of(cohorts)
        if not fished.any():
            raise InputError("`closed` shuts every fishery that tagged fish meet. Leave one open.")
        released = np.where(example >= 0, rows["released"][example], 0.0)
        states = [rows["tags_returned"] == 2, lost_a_tag(rows), rows["tag"] == "high"]
        state = np.select(states, [BOTH, ONE_LEFT, HIGH], SINGLE)[example]
        data = _exposure(self, cohorts) | {
            "released": released,
            "state": state,
            "tagged": cohorts.tagged * 1.0,
            "fished": fished * 1.0,
            "fixed_moves": routes.fixed,
        }
        counts = {"returns": _counts(cohorts, slot, example, possible & dated, dated=True)}
        parameters = [params.exploitation(self.u, grid, fished)]
        derived: list[Derived] = []
        rows.refuse(_unfished(parameters[0], cohorts, possible))
        if known := self.movement or {}:
            rows.refuse(_cut_off(known, cohorts, possible))

        rates = routes.taken(cohorts.reach[: cohorts.last])
        if len(rates):
            movement, derived, arrays = params.movement_parameter(routes, rates, known)
            parameters.append(movement)
            data |= arrays
            rates = rates if movement.index is None else rates[movement.index]
        about_catch = ""
        if self.catch is not None:
            sizes, landed, about_catch = stocks(self.catch, cohorts, parameters[0], fished)
            derived += sizes
            data |= landed
        specs = {name: getattr(self, name) for name in params.TAG_OPTIONS}
        about_tags = params.tag_parameters(specs, rows, grid, fished)
        parameters += about_tags

        undated = possible & ~dated & cohorts.may_be_undated[cohorts.cohort, cohorts.year]
        if self.undated == 0:
            refused = np.flatnonzero(undated & (rows["returns"] > 0))
            rows.refuse(Fault(row, "season", "is not allowed where undated = 0") for row in refused)
        elif rows["returns"][undated].any() or (self.undated is not None and undated.any()):
            counts["undated"] = _counts(cohorts, slot, example, undated, dated=False)
            used = ~np.asarray(np.isnan(counts["undated"].values).all(axis=(0, 1)))
            spec = "constant" if self.undated is None else self.undated
            yearly = params.grid_of(cohorts, dated=False)
            parameters.append(yearly.parameter("undated", spec, used, scale="logit", start=0.1))
            data["may_be_undated"] = cohorts.may_be_undated * 1.0

        equations = FastMigrationEquations(
            cohorts.seasons,
            tuple(np.bincount(routes.of_cohort).tolist()),
            all(parameter.is_fixed for parameter in about_tags),
            paths(cohorts, rates),
        )
        returns = rows["returns"]
        note = _note(returns[~possible].sum(), returns.sum(), np.delete(routes.names, rates))
        return Problem(
            equations,
            parameters=parameters,
            counts=counts,
            data=data,
            derived=derived,
            released=released[state != BOTH].sum(),
            note=f"{note} {about_catch}".strip(),
        )

    def details(self, table: Table) -> Mapping[str, pd.DataFrame]:
        cohorts = arrange(table, self.moves, self.closed, self._stated_seasons, self.movement)
        return {"left_out": left_out(cohorts, self._never_lost)}

    def advice(self, unidentified: Sequence[str]) -> str:
        return (
            "Releases in the regions that fish move to would help, as would fixing or sharing a "
            "move, a simpler u, or listing the closed fisheries."
        )

    def design_table(self, **design: Any) -> pd.DataFrame:
        from jaxtag.models.migration.design import design_table

        return design_table(design, count_seasons(self._stated_seasons, self.moves, self.closed))


def _release_keys(rows: Table) -> list[str]:
    return ["experiment", *tables.RELEASE] if "experiment" in rows else list(tables.RELEASE)


def _split_releases(rows: Table) -> Iterator[Fault]:
    """Rows of one release that differ in a user's column. Their `released` would count twice."""
    hint = (
        ". Fit `by` that column, call it `experiment` if it names separate releases, or else add "
        "its rows up and remove it"
    )
    for name in tables.own_columns(rows):
        for fault in islice(rows.disagreements(_release_keys(rows), name, "release"), 1):
            yield fault._replace(reason=fault.reason + hint)


def _slots(cohorts: Cohorts) -> tuple[Ints, Ints]:
    """Each row's slot, and a row to stand for each cohort and slot (-1 where there is none).

    A slot is one tag state of one release within a cohort.
    """
    rows = cohorts.rows
    states = [cohorts.cohort, *(rows[name] for name in (*_release_keys(rows), "tags_returned"))]
    firsts, state = combine(states, len(rows))
    cohort = cohorts.cohort[firsts]
    slot = np.arange(len(firsts)) - np.searchsorted(cohort, cohort)
    example = np.full((cohort.max() + 1, slot.max() + 1), -1)
    example[cohort, slot] = firsts
    return slot[state], example


def _counts(cohorts: Cohorts, slot: Ints, example: Ints, chosen: Mask, dated: bool) -> Counts:
    """The `chosen` rows as cohort by slot by region by period, or by year if not `dated`."""
    rows, times = cohorts.rows, params.times_of(cohorts, dated)
    source = np.full((*example.shape, len(cohorts.regions), len(times["year"])), -1)
    place = (cohorts.cohort, slot, cohorts.region, cohorts.period if dated else cohorts.year)
    source[tuple(axis[chosen] for axis in place)] = np.flatnonzero(chosen)
    keys = {n: rows[n][example][..., None, None] for n in (*_release_keys(rows), "tags_returned")}
    keys |= {name: keys[name].astype(np.int64) for name in ("release_season", "tags_returned")}
    return Counts(
        np.where(source >= 0, rows["returns"][source], np.nan),
        keys=keys | {"region": np.array(cohorts.regions, dtype=object)[:, None]} | times,
        rows=rows.rows[source],
        columns="returns",
    )


def _exposure(model: Migration, cohorts: Cohorts) -> Arrays:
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


def _note(omitted: float, returns: float, unused_rates: NDArray[Any]) -> str:
    notes = []
    if omitted:
        notes.append(
            f"The fit leaves out {omitted:,.0f} of {returns:,.0f} returns, which the model cannot "
            "produce: see `left_out`."
        )
    if len(unused_rates):
        notes.append(
            f"No tagged fish can move before the study ends by: {', '.join(unused_rates)}. So "
            "there is no estimate."
        )
    return " ".join(notes)
