"""From the table of allowed moves to transition matrices, and where they can take a fish."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from jaxtag.engine.problem import Floats, Ints, Mask
from jaxtag.errors import InputError, suggest
from jaxtag.models.migration.schema import fixed_rate, is_rate_name
from jaxtag.tables.table import Fault, Table, factorise

# Typed shares such as 0.1, 0.2 and 0.7 miss 1 by rounding.
ROUNDING = 1e-9


def _period(season: float, year: float) -> str:
    """Such as "season 2 of 1998", less whatever is blank."""
    parts = {f"season {season:g}": season, f"{year:g}": year}
    return " of ".join(text for text, value in parts.items() if not np.isnan(value))


def _label(moves: Table, row: int) -> str:
    """The name of a move's rate: the user's, or else a description of the move."""
    if is_rate_name(moves["movement"][row]):
        return str(moves["movement"][row])
    move = f"{moves['from'][row]} to {moves['to'][row]}"
    if period := _period(moves["season"][row], moves["year"][row]):
        move += f" after {period}"
    tagged = _period(moves["release_season"][row], moves["release_year"][row])
    if release := [part for part in (moves["release_region"][row], tagged) if part]:
        move += f" if released in {' in '.join(release)}"
    return move


def rate_names(moves: Table | None) -> list[str]:
    """The name of the rate of each move, which is empty where the table fixes it."""
    if moves is None:
        return []
    fixed = (fixed_rate(text) is not None for text in moves["movement"])
    return ["" if is_fixed else _label(moves, row) for row, is_fixed in enumerate(fixed)]


def unknown_rates(moves: Table | None, given: Mapping[str, float]) -> Iterator[str]:
    names = dict.fromkeys(filter(None, rate_names(moves)))
    for name in (name for name in given if name not in names):
        hint = suggest(name, names) if names else "Name it in the table of moves."
        yield f"movement gives a value for {name!r}, which is no estimated move. {hint}"


@dataclass(frozen=True, eq=False)
class Routes:
    """The moves of some cohorts. Cohorts that may make the same moves share a route.

    The moves repeat in a cycle of periods. That is one year, unless some move names its year.
    """

    of_cohort: Ints
    names: NDArray[Any]  # of the rates that the table leaves open, ascending
    fixed: Floats  # period of the cycle by route by from by to. The diagonal has those that stay.
    rate: Ints  # the same shape: the position in `names`, or -1

    def reach(self, tagged: Mask) -> Mask:
        """Where each cohort can be, given its release. Both are period by cohort by region."""
        allowed = ((self.fixed > 0) | (self.rate >= 0))[:, self.of_cohort]
        reach = tagged.copy()
        for t in range(1, len(reach)):
            reach[t] |= (reach[t - 1, :, :, None] & allowed[(t - 1) % len(allowed)]).any(axis=1)
        return reach

    def settled(self, given: Mapping[str, float]) -> "Routes":
        """The same routes, had the table itself fixed the rates that are `given`."""
        known = np.array([*(given.get(name, np.nan) for name in self.names), np.nan])[self.rate]
        moved = np.nan_to_num(known)
        fixed = self.fixed + moved - np.eye(moved.shape[3]) * moved.sum(axis=3, keepdims=True)
        rate = np.where(np.isnan(known), self.rate, -1)
        return replace(self, fixed=np.where(fixed > ROUNDING, fixed, 0.0), rate=rate)

    def taken(self, leaving: Mask) -> Ints:
        """The rates that act on fish in `leaving`, which is period by cohort by region."""
        period, cohort, region = np.nonzero(leaving)
        rates = np.unique(self.rate[period % len(self.rate), self.of_cohort[cohort], region])
        return rates[rates >= 0]


def _matching(moves: Table, labels: Mapping[str, NDArray[Any]]) -> Mask:
    """Whether each move (columns) applies to each set of labels (rows). A blank matches all."""
    matches = []
    for name, values in labels.items():
        blank = moves[name] == "" if moves[name].dtype == object else np.isnan(moves[name])
        matches.append(blank | (moves[name] == values[:, None]))
    return np.asarray(np.all(matches, axis=0))


def _matrix_rows(moves: Table, applies: Mask, regions: list[str]) -> Ints:
    """Period by from by to: the row of `moves` that allows the move, or -1.

    `applies` is period by move.
    """
    rows = np.full((len(applies), len(regions), len(regions)), -1)
    for row in np.flatnonzero(applies.any(axis=0)):
        cells = applies[:, row], regions.index(moves["from"][row]), regions.index(moves["to"][row])
        if (earlier := rows[cells].max()) >= 0:
            reason = f"is a move that row {moves.lines[earlier]} already gives the same fish"
            moves.refuse([Fault(row, "to", reason)])
        rows[cells] = row
    return rows


def _excesses(moves: Table, rows: Ints, known: Floats) -> Iterator[str]:
    """A message for each set of moves out of one region that claims more fish than there are."""
    for leaving in np.unique(rows.reshape(-1, rows.shape[-1]), axis=0):
        own = np.sort(leaving[leaving >= 0])
        total, lines = np.nansum(known[own]), ", ".join(map(str, moves.lines[own]))
        if total > 1 + ROUNDING:
            cause = f"add to {total:g}, which is more than 1. Lower them"
        elif total > 1 - ROUNDING and np.isnan(known[own]).any():
            cause = "already add to 1, which leaves no fish for the estimated one. Remove it"
        else:
            continue
        origin = moves["from"][own[0]]
        yield f"{moves.source}, rows {lines}: the fixed moves out of {origin!r} {cause}."


def routes(
    moves: Table | None,
    given: Mapping[str, float],
    releases: Mapping[str, NDArray[Any]],
    regions: list[str],
    years: Ints,
    seasons: int,
) -> Routes:
    """The routes of cohorts with these regions, years and seasons of release."""
    stay = np.eye(len(regions))
    if moves is None:
        fixed = np.tile(stay, (seasons, 1, 1, 1))
        same = np.zeros(len(releases["release_year"]), int)
        return Routes(same, np.array([]), fixed, np.full(fixed.shape, -1))
    cycle = years[:1] if np.isnan(moves["year"]).all() else years
    year, season = np.meshgrid(cycle, np.arange(1, seasons + 1), indexing="ij")
    when = _matching(moves, {"year": year.ravel(), "season": season.ravel()})
    patterns, of_cohort = np.unique(_matching(moves, releases), axis=0, return_inverse=True)
    rows = np.stack([_matrix_rows(moves, when & own, regions) for own in patterns], axis=1)

    typed = np.array([fixed_rate(text) for text in moves["movement"]], dtype=float)
    labels = np.array(rate_names(moves), dtype=object)
    known = np.where(np.isnan(typed), [given.get(label, np.nan) for label in labels], typed)
    if errors := list(dict.fromkeys(_excesses(moves, rows, known))):
        raise InputError(errors)
    names, codes = factorise(labels[labels != ""])
    rate = np.full(len(moves) + 1, -1)
    rate[np.flatnonzero(labels != "")] = codes
    fixed = np.append(np.nan_to_num(typed), 0.0)[rows]
    left = 1 - fixed.sum(axis=3, keepdims=True)
    fixed += stay * np.where(left > ROUNDING, left, 0.0)
    return Routes(of_cohort.ravel(), names, fixed, rate[rows])
