"""Each fleet's effort and seasons, as the equations take them."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from jaxtag.engine.problem import Arrays, Floats, Mask
from jaxtag.errors import InputError, suggest
from jaxtag.models.rates import timing
from jaxtag.models.rates.fleets import of_each_fleet
from jaxtag.models.rates.timing import NO_GEAR, Periods
from jaxtag.models.recoveries.cohorts import Cohorts
from jaxtag.models.second_tables import fleet_column
from jaxtag.tables.table import Fault, Table, as_labels, factorise


class Fishing(NamedTuple):
    data: Arrays
    gears: NDArray[Any]  # within a fleet, those that have a q of their own
    exposed: Mask  # fleet by stratum by cohort by year: whether any fishing follows the release
    by_year: bool  # whether a table gives the seasons, which may then differ by year
    notes: list[str]


def _unused(table: Table | None, used: Mask, cohorts: Cohorts) -> Iterator[str]:
    """A note if the options leave a table, or some fleet's rows of it, with nothing to do."""
    if table is None:
        return
    if not used.any():
        yield f"{table.source} is not used, as `timing` names every fleet."
    elif column := fleet_column(table, cohorts.rows, cohorts.fleet_column):
        listed = as_labels(table[column]).astype(str)
        for fleet in np.array(cohorts.fleet_names)[~used]:
            if fleet in listed:
                yield f"{table.source}: the rows for {fleet} are not used, given its F and timing."


def _by_fleet(table: Table, what: str, cohorts: Cohorts, wanted: Mask) -> dict[int, Periods]:
    """The periods of each wanted fleet. A table without fleets holds for them all."""
    parts = dict.fromkeys(np.flatnonzero(wanted).tolist(), table)
    if column := fleet_column(table, cohorts.rows, cohorts.fleet_column):
        fleets, labels = cohorts.fleet_names, as_labels(table[column]).astype(str)
        table.refuse(
            Fault(row, column, f"is not a fleet. {suggest(str(labels[row]), fleets)}".rstrip("."))
            for row in np.unique(labels, return_index=True)[1]
            if labels[row] not in fleets
        )
        rest = replace(table, columns={n: v for n, v in table.columns.items() if n != column})
        for fleet in parts:
            if fleets[fleet] not in labels:
                raise InputError(
                    f"{table.source} has no {what} for the fleet {fleets[fleet]!r}. Add it, or "
                    "give `F` or `timing` a value for each fleet."
                )
            named = replace(rest, source=f"{table.source} ({fleets[fleet]})")
            parts[fleet] = named.take(labels == fleets[fleet])
    return {
        fleet: timing.tabulate(part, what, cohorts.years, cohorts.rows)
        for fleet, part in parts.items()
    }


def _in_one_unit(
    efforts: dict[int, Periods], q_ratio: Mapping[str, float], cohorts: Cohorts
) -> dict[int, Periods]:
    """Effort times its gear's ratio, so that one q serves. Fleets without gears stand for them."""
    names = {
        fleet: [gear or cohorts.fleet_names[fleet] for gear in own.gears]
        if cohorts.fleet_column
        else list(own.gears)
        for fleet, own in efforts.items()
    }
    gears = [*dict.fromkeys(gear for own in names.values() for gear in own)]
    if set(q_ratio) != set(gears):
        raise InputError(f"q_ratio must name each gear of the effort table: {', '.join(gears)}.")
    scaled = {}
    for fleet, own in efforts.items():
        ratios = np.array([q_ratio[gear] for gear in names[fleet]])[:, None]
        amount = (own.amount * ratios).sum(axis=1, keepdims=True)
        scaled[fleet] = own._replace(
            gears=NO_GEAR if len(names) > 1 else own.gears[:1], amount=amount
        )
    return scaled


def _refuse_unfished(source: str, effort: Floats, cohorts: Cohorts) -> None:
    returns = np.nansum(cohorts.returns, axis=(0, 1))
    for outcome, by_year in zip(cohorts.outcomes, returns, strict=True):
        if (unfished := (by_year > 0) & (effort[outcome.fleet].sum(axis=0) == 0)).any():
            whose = f" for {cohorts.fleet_names[outcome.fleet]}" if cohorts.fleet_column else ""
            year = cohorts.years[unfished][0]
            raise InputError(f"{source} has no effort{whose} in {year}, when tags came back.")


def _over_gears(each: Sequence[Periods], gears: NDArray[Any], years: int) -> Floats:
    """The fleets' amounts in one array: period by fleet by gear by year."""
    amounts = np.zeros((max(len(own.amount) for own in each), len(each), len(gears), years))
    for fleet, own in enumerate(each):
        amounts[: len(own.amount), fleet, np.isin(gears, own.gears)] = own.amount
    return amounts


def fishing_of(
    cohorts: Cohorts,
    words: str | Mapping[str, str] | None,
    effort: Table | None,
    catch: Table | None,
    by_effort: Mask,
    q_ratio: Mapping[str, float] | None,
    year_length: Floats,
) -> Fishing:
    """`words` is the option `timing`, and `by_effort` marks the fleets whose F is effort."""
    word_of = of_each_fleet("timing", words, cohorts, needed=False)
    table, what = (effort, "effort") if catch is None else (catch, "catch")
    by_table = np.array([word is None and timing.has_periods(table) for word in word_of])
    if catch is None and by_effort.any():
        by_table &= by_effort
    seasons = {fleet: timing.whole_year(word or "continuous") for fleet, word in enumerate(word_of)}
    if table is not None and by_table.any():
        seasons |= _by_fleet(table, what, cohorts, by_table)

    data: Arrays = {}
    gears, years = NO_GEAR, len(cohorts.years)
    effort_is_timed = by_effort.any() and by_table.any() and catch is None
    if effort is not None and by_effort.any():
        efforts = _by_fleet(effort, "effort", cohorts, by_effort)
        if q_ratio is not None:
            efforts = _in_one_unit(efforts, q_ratio, cohorts)
        gears = factorise(np.concatenate([own.gears for own in efforts.values()]))[0]
        # A fleet without a record of effort fishes one unit a year, so that its q is its F.
        unit = seasons[0]._replace(gears=gears[:1], amount=year_length[None, None])
        each = [efforts.get(fleet, unit) for fleet in seasons]
        data["effort"] = _over_gears(each, gears, years).sum(axis=0)
        _refuse_unfished(effort.source, data["effort"], cohorts)
        for fleet, own in enumerate(each) if effort_is_timed else ():
            yearly = own.amount.sum(axis=0, keepdims=True)
            untimed = seasons[fleet]._replace(gears=own.gears, amount=yearly)
            seasons[fleet] = own if by_table[fleet] else untimed

    is_common = not by_table.any() and len(set(word_of)) == 1
    periods = timing.on_common_periods([seasons[0]] if is_common else list(seasons.values()))
    start, width = periods[0].start, periods[0].width
    share = np.stack([timing.shares(own) for own in periods], axis=1)
    if is_seasonal := by_table.any() or width.tolist() != [[1.0]]:
        data |= {"start": start, "width": width, "share": share}
    if effort_is_timed:
        data["period_effort"] = _over_gears(periods, gears, years)
    if catch is not None:
        data["from_catch"] = by_table

    exposed = np.ones((len(seasons), *cohorts.watched.shape), dtype=bool)
    if cohorts.release_time.any():
        unreleased = years - cohorts.release_time.shape[1]
        time = data["release_time"] = np.pad(cohorts.release_time, ((0, 0), (0, unreleased)))[
            :, None
        ]
        after = timing.after_release(start[:, None, None], width[:, None, None], time)
        if is_seasonal:
            data["after_release"] = after
        follows = (share[:, :, None, None] * after[:, None]).sum(axis=0) > 0
        exposed &= follows | (cohorts.since_release != 0)
    effort_used = by_effort | by_table if catch is None else by_effort
    notes = [*_unused(effort, effort_used, cohorts), *_unused(catch, by_table, cohorts)]
    return Fishing(data, gears, exposed, bool(by_table.any()), notes)
