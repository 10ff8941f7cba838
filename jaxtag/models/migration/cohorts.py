"""Place a migration table's rows by cohort, region and period, and find which can hold returns."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from jaxtag.engine.problem import Ints, Mask
from jaxtag.models.migration.completion import ADDED, count_seasons, region_names
from jaxtag.models.migration.moves import Routes, routes
from jaxtag.models.migration.schema import OUTCOME, RELEASE, own_columns
from jaxtag.tables.table import Table, combine

if TYPE_CHECKING:
    import pandas as pd


NO_ROUTE = "no allowed move leads there"
CLOSED = "the fishery was closed"
NO_SHEDDING = "shedding is 0, so no tag is lost"


@dataclass(frozen=True, eq=False)
class Cohorts:
    """The fish released in each region and period. Periods fill whole years."""

    rows: Table  # those that name a cell
    regions: list[str]
    years: Ints
    seasons: int
    last: int  # the last period in which returns were recorded
    routes: Routes
    tagged: Mask  # period by cohort by region: each cohort's release
    reach: Mask  # the same shape: where its fish can be
    open: Mask  # period by region
    cohort: Ints  # each row's cohort, and below its region and year, counted from 0
    region: Ints
    year: Ints

    @property
    def catchable(self) -> Mask:
        return self.reach & self.open[:, None]

    @property
    def dated(self) -> Mask:
        return np.asarray(~np.isnan(self.rows["season"]))

    @property
    def period(self) -> Ints:
        season = np.nan_to_num(self.rows["season"], nan=1).astype(np.int64)
        return self.year * self.seasons + season - 1

    @property
    def may_be_undated(self) -> Mask:
        """Cohort by year. In the year of a release in the last season, no other is possible."""
        return ~np.asarray(self.tagged.any(axis=2))[self.seasons - 1 :: self.seasons].T

    def yearly(self, places: Mask) -> Mask:
        """Whether some season of each year is among `places`."""
        return np.asarray(places.reshape(-1, self.seasons, *places.shape[1:]).any(axis=1))

    def at_rows(self, places: Mask) -> Mask:
        """Whether each row's period, or some season of its year, is among `places`."""
        yearly, where = self.yearly(places), (self.cohort, self.region)
        return np.where(self.dated, places[self.period, *where], yearly[self.year, *where])


def _last_period(rows: Table, first_year: int, seasons: int) -> int:
    """The last period that the user's rows name. A year without seasons counts in full."""
    own = rows.take((rows.lines != ADDED) | (rows["returns"] > 0))
    released = (own["release_year"] - first_year) * seasons + own["release_season"] - 1
    year = np.nanmax(own["year"], initial=first_year - 1)
    season = np.nanmax(own["season"][own["year"] == year], initial=0) or seasons
    return int(max(released.max(), (year - first_year) * seasons + season - 1))


def _open(closed: Table | None, regions: list[str], years: Ints, seasons: int) -> Mask:
    shape = (len(years), seasons, len(regions))
    is_open = np.ones(shape, dtype=bool)
    for region, year, season in zip(
        *(() if closed is None else closed[name] for name in ("region", "year", "season")),
        strict=True,
    ):
        when = (years == year) | np.isnan(year)
        which = (np.arange(1, seasons + 1) == season) | np.isnan(season)
        is_open[np.ix_(when, which, np.array(regions) == region)] = False
    return is_open.reshape(-1, len(regions))


def positions(names: NDArray[Any], regions: list[str]) -> Ints:
    """Each name's position among the regions, or -1."""
    import pandas as pd

    return np.asarray(pd.Index(regions).get_indexer(names), dtype=np.int64)


def arrange(
    rows: Table,
    moves: Table | None,
    closed: Table | None,
    stated_seasons: int | None,
    movement: Mapping[str, float] | None,
) -> Cohorts:
    """The cohorts of one data set, given the model's options of the same names."""
    seasons = count_seasons(stated_seasons, rows, moves, closed)
    regions, first_year = region_names(rows, moves), int(rows["release_year"].min())
    last = _last_period(rows, first_year, seasons)
    years = np.arange(first_year, first_year + last // seasons + 1)
    inside = (rows["year"] >= rows["release_year"]) & (rows["year"] <= years[-1])
    inside &= (positions(rows["region"], regions) >= 0) & ~(rows["season"] > seasons)
    rows = rows.take(inside & (rows["released"] > 0))

    firsts, cohort = combine([rows[name] for name in RELEASE[:3]], len(rows))
    releases = {name: rows[name][firsts] for name in RELEASE[:3]}
    origin, year, season = releases.values()
    found = routes(moves, movement or {}, releases, regions, years, seasons)
    # The equations want the cohorts of each route side by side.
    order = np.argsort(found.of_cohort, kind="stable")
    found = Routes(found.of_cohort[order], found.names, found.fixed, found.rate)
    release = ((year - first_year) * seasons + season - 1).astype(np.int64)
    tagged = np.zeros((len(years) * seasons, len(order), len(regions)), dtype=bool)
    tagged[release[order], np.arange(len(order)), positions(origin[order], regions)] = True
    reach = found.reach(tagged)
    reach[last + 1 :] = False
    return Cohorts(
        rows=rows,
        regions=regions,
        years=years,
        seasons=seasons,
        last=last,
        routes=found,
        tagged=tagged,
        reach=reach,
        open=_open(closed, regions, years, seasons),
        cohort=np.argsort(order)[cohort],
        region=positions(rows["region"], regions),
        year=(rows["year"] - first_year).astype(np.int64),
    )


def lost_a_tag(rows: Table) -> Mask:
    return np.asarray((rows["tag"] == "double") & (rows["tags_returned"] == 1))


def obstacles(cohorts: Cohorts, never_lost: bool) -> NDArray[Any]:
    """For each row, why the model cannot produce a return there, or nothing if it can."""
    blocked = {
        NO_ROUTE: ~cohorts.at_rows(cohorts.reach),
        CLOSED: ~cohorts.at_rows(cohorts.catchable),
        NO_SHEDDING: lost_a_tag(cohorts.rows) & never_lost,
    }
    return np.select(list(blocked.values()), list(blocked), "")


def left_out(cohorts: Cohorts, never_lost: bool) -> pd.DataFrame:
    """The returns that the model cannot produce, each with its cause."""
    import pandas as pd

    cause = obstacles(cohorts, never_lost)
    chosen = (cause != "") & (cohorts.rows["returns"] > 0)
    rows = cohorts.rows.take(chosen)
    frame = pd.DataFrame({n: rows[n] for n in (*own_columns(rows), *RELEASE, *OUTCOME, "returns")})
    whole = ("release_season", "year", "season", "tags_returned", "returns")
    return frame.astype(dict.fromkeys(whole, "Int64")).assign(cause=cause[chosen])
