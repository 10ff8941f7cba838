"""Follow single fish through the migration model, and write the bundled example from them.

Nothing here uses jaxtag, so the tests can hold its expected counts against these fish.
`python scripts/migration_example.py` writes the example, and the releases of sims/migration.toml.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pandas as pd

RELEASE = ["release_region", "release_year", "release_season", "tag", "released"]
OUTCOME = ["region", "year", "season", "tags_returned"]
PB, SOUTH, NORTH = REGIONS = ("3Psc", "3L-south", "3KL-north")
ROOT = Path(__file__).parents[1]
EXAMPLE = ROOT / "jaxtag" / "tables" / "data" / "migration.csv"
DESIGN = ROOT / "sims" / "migration-releases.csv"

#: Given the region and season of release, the season that is ending and where a fish is, the
#: chance of its moving to each other region.
Moves = Callable[[str, int, int, str], Mapping[str, float]]


@dataclass(frozen=True)
class Sea:
    """What is true in a simulation. Rates are per year."""

    first_year: int
    lengths: Sequence[float]  # of the seasons
    u: Mapping[str, Sequence[float]]  # by region, then period
    moves: Moves
    M: float
    shedding: float
    early_shedding: float
    early_duration: float
    reporting: Mapping[str, float]
    double_reporting: Mapping[str, float]
    undated: float = 0.0


def _follow(sea: Sea, release: tuple, stream: np.random.Generator) -> list[tuple]:
    origin, year, season, tag, released = release
    regions, seasons = list(sea.u), len(sea.lengths)
    where = np.full(released, regions.index(origin))
    tags = np.full(released, 2 if tag == "double" else 1)
    first = (year - sea.first_year) * seasons + season - 1
    returns, early_left = [], sea.early_duration
    for period in range(first, len(sea.u[origin])):
        length, part = sea.lengths[period % seasons], 0.5 if period == first else 1.0
        early = min(early_left, length)
        early_left -= early
        loss = sea.early_shedding * early + sea.shedding * (length - early)
        tags = stream.binomial(tags, np.exp(-part * loss))
        alive = stream.random(len(tags)) < np.exp(-part * sea.M * length)
        caught = stream.random(len(tags)) < np.array([sea.u[r][period] for r in regions])[where]
        for fish in np.flatnonzero(alive & caught & (tags > 0)):
            region = regions[where[fish]]
            reporting = (sea.double_reporting if tags[fish] == 2 else sea.reporting)[region]
            if tag == "high" or stream.random() < reporting:
                when = np.nan if stream.random() < sea.undated else period % seasons + 1
                returns.append(
                    (*release, region, sea.first_year + period // seasons, when, tags[fish])
                )
        where, tags = where[alive & ~caught], tags[alive & ~caught]
        before = where.copy()
        for i, region in enumerate(regions):
            moves = sea.moves(origin, season, period % seasons + 1, region)
            chances = np.array([moves.get(to, 0.0) for to in regions])
            chances[i] = max(1 - chances.sum(), 0.0)
            where[before == i] = stream.choice(len(regions), (before == i).sum(), p=chances)
    return returns


def simulate(sea: Sea, releases: Sequence[tuple], stream: np.random.Generator) -> pd.DataFrame:
    """A migration table. Each release has a row for the last period, even if it holds 0."""
    fish = [one for release in releases for one in _follow(sea, release, stream)]
    years, seasons = divmod(len(sea.u[releases[0][0]]) - 1, len(sea.lengths))
    ends = [(*release, release[0], sea.first_year + years, seasons + 1, 1) for release in releases]
    table = pd.DataFrame(fish + ends, columns=RELEASE + OUTCOME)
    table["returns"] = np.arange(len(table)) < len(fish)
    table = table.groupby(RELEASE + OUTCOME, dropna=False, as_index=False)["returns"].sum()
    return table.astype({"season": "Int64"})


# Table 1 of Cadigan and Brattey (1999), by region, year and season. Season 2 starts on 16 June.
TAGGED = {
    (PB, 1997, 1): 996 + 966 + 817 + 709,
    (PB, 1997, 2): 963 + 793 + 778,
    (PB, 1998, 1): 2073 + 1212 + 1037,
    (PB, 1998, 2): 511 + 883,
    (SOUTH, 1997, 1): 788,
    (SOUTH, 1997, 2): 701 + 618 + 88 + 220,
    (NORTH, 1997, 1): 314,
    (NORTH, 1997, 2): 464 + 260,
    (NORTH, 1998, 2): 118,
}


def paper_releases(times: int = 1) -> list[tuple]:
    """Single, double and high-reward tags in the paper's ratio of 45:45:10."""
    releases = []
    for cohort, fish in TAGGED.items():
        each = round(0.45 * fish * times)
        counts = {"single": each, "double": each, "high": fish * times - 2 * each}
        releases += [(*cohort, tag, count) for tag, count in counts.items()]
    return releases


def paper_moves(origin: str, tagged_in: int, season: int, region: str) -> dict[str, float]:
    """Equations 1 to 4, with the estimates of Table 2."""
    return {
        (PB, 1, PB): {SOUTH: 0.070},
        (PB, 2, SOUTH): {PB: 1.0},
        (SOUTH, 1, PB): {SOUTH: 0.070},
        (SOUTH, 1, SOUTH): {NORTH: 0.534},
        (SOUTH, 2, SOUTH): {PB: 0.540 * (tagged_in == 2)},
        (SOUTH, 2, NORTH): {SOUTH: 1.0},
    }.get((origin, season, region), {})


# Exploitation is Table 3. The paper prints no mortality, tag loss or reporting: these stand in.
PAPER = Sea(
    first_year=1997,
    lengths=(0.5, 0.5),
    u={
        PB: (0.071, 0.043, 0.004, 0.097),
        SOUTH: (0.001, 0.010, 0.000, 0.123),
        NORTH: (0.000, 0.004, 0.004, 0.062),
    },
    moves=paper_moves,
    M=0.2,
    shedding=0.1,
    early_shedding=0.45,
    early_duration=15 / 52,
    reporting=dict.fromkeys(REGIONS, 0.7),
    double_reporting=dict.fromkeys(REGIONS, 0.8),
)


def _with_strays(origin: str, tagged_in: int, season: int, region: str) -> dict[str, float]:
    strays = {NORTH: 0.01} if (origin, season, region) == (PB, 1, PB) else {}
    return paper_moves(origin, tagged_in, season, region) | strays


def example() -> pd.DataFrame:
    """As in real records, some returns lack a season and a few fish go where the model forbids."""
    sea = replace(PAPER, moves=_with_strays, undated=0.05)
    return simulate(sea, paper_releases(), np.random.default_rng(1999))


def design() -> pd.DataFrame:
    """The paper's releases, watched until the end of 1998, with no returns yet."""
    table = pd.DataFrame(paper_releases(), columns=RELEASE)
    return table.assign(region=table["release_region"], year=1998, season=2, returns=0)


if __name__ == "__main__":
    design().to_csv(DESIGN, index=False, lineterminator="\n")
    example().to_csv(EXAMPLE, index=False, lineterminator="\n")
