"""Complete a migration table with a row of 0 for each cell that it leaves out.

People list only the cells with returns, but the likelihood needs the empty ones too, and a
simulated table needs a row for every count that can be drawn.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from jaxtag.engine.problem import Arrays, Ints
from jaxtag.errors import InputError, abridged, suggest
from jaxtag.models.migration.schema import OUTCOME, RELEASE, own_columns
from jaxtag.tables.table import Fault, Table, combine, factorise

MAX_REGIONS = 100
MAX_YEARS = 200
MAX_CELLS = 5_000_000
#: The line number of a row that the user did not write.
ADDED = 0

SEASONS = ("release_season", "season")


def count_seasons(stated: int | None, *tables: Table | None) -> int:
    """The seasons in a year: as stated, or else the highest that any table names."""
    columns = [(t, name) for t in tables if t is not None for name in SEASONS if name in t]
    if stated is None:
        return int(max((np.nanmax(table[name], initial=1) for table, name in columns), default=1))
    reason = f"is past the {stated} in a year that the option `seasons` gives"
    for table, name in columns:
        beyond = (table[name] > stated) & (table.lines != ADDED)
        table.refuse(Fault(row, name, reason) for row in np.flatnonzero(beyond))
    return stated


def region_names(table: Table, moves: Table | None) -> list[str]:
    own = table.lines != ADDED
    names = {*table["release_region"][own], *table["region"][own]}
    if moves is not None:
        names |= {*moves["from"], *moves["to"]}
    return list(factorise(np.array(sorted(names - {""}), dtype=object))[0])


def _misspelt(table: Table, moves: Table | None, closed: Table | None) -> Iterator[str]:
    """A region must appear in two of the tables, or in the main one."""
    seen = region_names(table, None)
    outside = set() if closed is None else set(closed["region"]) & {*region_names(table, moves)}
    named = [(moves, name) for name in ("release_region", "from", "to")] + [(closed, "region")]
    for other, name in ((other, name) for other, name in named if other is not None):
        for row in np.flatnonzero([r not in {*seen, *outside, ""} for r in other[name]]):
            fault = Fault(row, name, f"is not a region in {table.source}")
            yield (
                f"{other.describe(fault)} {suggest(other[name][row], seen)} A region with no "
                "returns needs a row with 0 there."
            )


def stray_years(table: Table, moves: Table | None) -> Iterator[str]:
    """A warning for the moves whose years the study does not cover."""
    if moves is None:
        return
    first = table["release_year"].min()
    last = np.nanmax([*table["year"], *table["release_year"]])
    covered = {"year": np.arange(first, last + 1), "release_year": table["release_year"]}
    for name, years in covered.items():
        if len(stray := np.setdiff1d(moves[name][~np.isnan(moves[name])], years)):
            listed = abridged([f"{year:.0f}" for year in stray], 5)
            yield (
                f"{moves.source}: rows with {name} {listed} are not used, as {table.source} has "
                f"no such {name}."
            )


def _refuse_size(table: Table, regions: int, years: int, cells: int) -> None:
    if regions > MAX_REGIONS or years > MAX_YEARS or cells > MAX_CELLS:
        raise InputError(
            f"{table.source} has {regions:,} regions and spans {years:,} years, which makes "
            f"{cells:,} cells. The limits are {MAX_REGIONS} regions, {MAX_YEARS} years and "
            f"{MAX_CELLS:,} cells. Check the years, and remove columns that the model does not use."
        )


def _every_cell(table: Table, firsts: Ints, regions: list[str], seasons: int) -> Arrays:
    """Each release's cells up to the table's last year. Season 0 stands for an unknown one."""
    last = int(np.nanmax([*table["year"], *table["release_year"]]))
    years = last - table["release_year"][firsts] + 1
    states = 1 + (table["tag"][firsts] == "double")
    per_year = (len(regions), seasons + (seasons > 1))
    sizes = years * states * np.prod(per_year)
    _refuse_size(table, len(regions), int(years.max()), int(sizes.sum()))
    release = np.repeat(np.arange(len(firsts)), sizes)
    within = np.arange(sizes.sum()) - (np.cumsum(sizes) - sizes)[release]
    within, season = np.divmod(within, per_year[1])
    within, region = np.divmod(within, per_year[0])
    age, state = np.divmod(within, states[release])
    season = season + (seasons == 1)
    too_early = (age == 0) & (season > 0) & (season < table["release_season"][firsts][release])
    cells = {
        "release": release,
        "region": np.array(regions, dtype=object)[region],
        "year": 1.0 * table["release_year"][firsts][release] + age,
        "season": np.where(season > 0, season, np.nan),
        "tags_returned": state + 1.0,
    }
    return {name: values[~too_early] for name, values in cells.items()}


def complete(table: Table, moves: Table | None, closed: Table | None, stated: int | None) -> Table:
    """The table, then a row of 0 for each cell that it lacks."""
    seasons = count_seasons(stated, table, moves, closed)
    if errors := list(_misspelt(table, moves, closed)):
        raise InputError(errors)
    firsts, release = combine([table[n] for n in (*RELEASE, *own_columns(table))], len(table))
    cells = _every_cell(table, firsts, region_names(table, moves), seasons)

    written = {name: table[name] for name in OUTCOME} | {"release": release}
    written["tags_returned"] = np.nan_to_num(table["tags_returned"], nan=1.0)
    if seasons == 1:
        written["season"] = np.ones(len(table))
    joined = {name: np.concatenate([written[name], cells[name]]) for name in cells}
    kept = np.sort(combine(list(joined.values()), len(joined["release"]))[0])
    kept = np.concatenate([np.arange(len(table)), kept[kept >= len(table)]])
    added = kept[len(table) :]

    whole = table.take(np.concatenate([np.arange(len(table)), firsts[joined["release"][added]]]))
    columns = whole.columns | {name: joined[name][kept] for name in OUTCOME}
    columns["returns"] = np.concatenate([table["returns"], np.zeros(len(added))])
    whole = replace(
        whole,
        columns=columns,
        lines=np.concatenate([table.lines, np.full(len(added), ADDED)]),
        rows=np.arange(len(kept)),
        defaulted=table.defaulted - {*SEASONS, "tags_returned"},
    )
    _date_the_certain(whole, joined["release"][kept], seasons)
    return whole


def _date_the_certain(table: Table, release: Ints, seasons: int) -> None:
    """After a release in the year's last season, that year's returns can have no other season."""
    certain = (table["year"] == table["release_year"]) & (table["release_season"] == seasons)
    undated = np.flatnonzero(certain & np.isnan(table["season"]) & (table["returns"] > 0))
    if undated.size:
        keys = [release, table["region"], table["tags_returned"]]
        cell = combine(keys, len(table))[1]
        dated = np.flatnonzero(certain & (table["season"] == seasons))
        home = np.zeros(cell.max() + 1, dtype=np.int64)
        home[cell[dated]] = dated
        np.add.at(table["returns"], home[cell[undated]], table["returns"][undated])
        table["returns"][undated] = 0
