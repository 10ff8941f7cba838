"""A whole tagging programme, fish by fish. Nothing here uses the package or its equations.

`records` gives each fish a time and cause of capture or death, and each of its tags a time of loss.
`chances` solves the Markov chain of one fish through the states two tags, one tag and gone.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from itertools import pairwise, product

import numpy as np
import pandas as pd
from scipy.linalg import expm
from scipy.special import xlogy

FIRST = 2001
FATES = ("harvested", "released")


@dataclass
class Fleet:
    F: tuple
    FA: tuple | None = None
    reporting: float = 0.5
    reporting_two_tags: float | None = None
    seasons: tuple = ((0, 1, 1),)  # start, end, and share of the year's fishing

    def intensity(self, time):
        return sum(share / (b - a) for a, b, share in self.seasons if a <= time < b)

    def reports(self, fish, tags):
        if fish.get("reward") == "high":
            return 1.0
        return self.reporting_two_tags if tags == 2 and self.reporting_two_tags else self.reporting


@dataclass
class Programme:
    fleets: dict
    kinds: list  # the columns of each kind of release, which is repeated every year
    years: int = 4
    cohorts: int = 4
    M: Callable = lambda fish, age: 0.2
    selectivity: Callable = lambda fish, age, gear: 1.0
    first_year_factor: float = 1.0  # on every rate of capture, as before the fish have mixed
    retention: float = 1.0
    shedding: float = 0.0
    tagging_mortality: float = 0.0
    causes: list = field(init=False)

    def __post_init__(self):
        self.causes = [
            (gear, fate)
            for gear, fleet in self.fleets.items()
            for fate in FATES[: 1 if fleet.FA is None else 2]
        ]

    def stretches(self, fish, cohort):
        """The year, start, end and hazards of each stretch. Natural death is the last hazard."""
        edges = {0, 1, *(t for f in self.fleets.values() for s in f.seasons for t in s[:2])}
        for year in range(cohort, self.years):
            begins = fish.get("release_time", 0) if year == cohort else 0
            age = fish.get("age", 0) + year - cohort
            for a, b in pairwise(sorted({begins, *(edge for edge in edges if edge > begins)})):
                hazards = []
                for gear, fate in self.causes:
                    fleet = self.fleets[gear]
                    rate = (fleet.F if fate == "harvested" else fleet.FA)[year]
                    rate *= self.first_year_factor if year == cohort else 1
                    hazards.append(rate * fleet.intensity(a) * self.selectivity(fish, age, gear))
                yield year, a, b, np.array([*hazards, self.M(fish, age)])

    def chances(self, fish, cohort):
        """By cause, tags on the returned fish (one, two) and year."""
        r, size = self.retention, len(self.causes)
        state = np.array([2 * r * (1 - r), r * r] if fish.get("tags") == 2 else [r, 0.0])
        state *= 1 - self.tagging_mortality
        p = np.zeros((size, 2, self.years))
        for year, a, b, hazards in self.stretches(fish, cohort):
            # The last two states add up the time spent with one tag and with two.
            generator = np.zeros((4, 4))
            generator[0, 0] = -hazards.sum() - self.shedding
            generator[1, :2] = 2 * self.shedding, -hazards.sum() - 2 * self.shedding
            generator[0, 2] = generator[1, 3] = 1
            state, exposure = np.split(np.array([*state, 0, 0]) @ expm(generator * (b - a)), 2)
            p[:, :, year] += hazards[:-1, None] * exposure
        reported = [[self.fleets[g].reports(fish, n) for n in (1, 2)] for g, _ in self.causes]
        return p * np.array(reported)[..., None]

    def table(self, released, seed=None, counted=lambda cohort: True):
        """Returns drawn from `chances`, or without a seed their rounded means; and the loglik.

        The tags on returned fish are counted only for the cohorts that `counted` picks.
        """
        random, rows, loglik = np.random.default_rng(seed), [], 0.0
        for fish, cohort in product(self.kinds, range(self.cohorts)):
            p, splits = self.chances(fish, cohort), [1, 2][: fish.get("tags", 1)]
            if not counted(cohort):
                p, splits = p.sum(axis=1, keepdims=True), [np.nan]
            drawn = random.multinomial(released, [*p.ravel(), 1 - p.sum()])[:-1].reshape(p.shape)
            counts = np.round(released * p) if seed is None else drawn
            loglik += xlogy(counts, p).sum() + (released - counts.sum()) * np.log1p(-p.sum())
            for (gear, fate), own in zip(self.causes, counts, strict=True):
                for tags, returns in zip(splits, own, strict=False):
                    labels = {**fish, "gear": gear, "fate": fate, "tags_returned": tags}
                    labels |= {"release_year": FIRST + cohort, "released": released}
                    years = range(cohort, self.years)
                    rows.append(labels | {str(FIRST + year): returns[year] for year in years})
        frame = pd.DataFrame(rows)
        return frame if "tags" in frame else frame.drop(columns="tags_returned"), loglik

    def follow(self, fish, cohort, number, random):
        """When each fish is caught or dies, in years from FIRST, and its cause or else -1."""
        time, cause = np.full(number, np.inf), np.full(number, -1)
        for year, a, b, hazards in self.stretches(fish, cohort):
            alive = np.flatnonzero(cause < 0)
            with np.errstate(divide="ignore"):
                waits = random.exponential(size=(len(alive), len(hazards))) / hazards
            ends = waits.min(axis=1) < b - a
            time[alive[ends]] = year + a + waits.min(axis=1)[ends]
            cause[alive[ends]] = waits.argmin(axis=1)[ends]
        return time, cause

    def records(self, released, random):
        """A table of releases and one of reported recaptures, each with a row for a fish."""
        releases, recaptures = [], []
        for batch, (fish, cohort) in enumerate(product(self.kinds, range(self.cohorts))):
            numbers = batch * released + np.arange(released)
            start = cohort + fish.get("release_time", 0)
            labels = {name: value for name, value in fish.items() if name != "release_time"}
            releases.append(
                pd.DataFrame({"tag_number": numbers, "release_date": dates([start])[0], **labels})
            )
            time, cause = self.follow(fish, cohort, released, random)
            shape = (released, fish.get("tags", 1))
            with np.errstate(divide="ignore"):
                lost = start + random.exponential(size=shape) / self.shedding
            tags = ((random.random(shape) < self.retention) & (lost > time[:, None])).sum(axis=1)
            tags[random.random(released) < self.tagging_mortality] = 0
            for (code, (gear, fate)), on in product(enumerate(self.causes), (1, 2)):
                reported = random.random(released) < self.fleets[gear].reports(fish, on)
                own = (cause == code) & (tags == on) & reported
                columns = {"tag_number": numbers[own], "recapture_date": dates(time[own])}
                recaptures.append(columns | {"gear": gear, "fate": fate, "tags_returned": on})
        recaptures = [pd.DataFrame(own) for own in recaptures if len(own["tag_number"])]
        return pd.concat(releases, ignore_index=True), pd.concat(recaptures, ignore_index=True)

    def pens(self, held, random):
        died = random.binomial(held, self.tagging_mortality)
        shed = random.binomial(held - died, 1 - self.retention)
        return pd.DataFrame({"held": [held], "died": died, "shed": shed})

    def harvest(self, fish, year, stock, random):
        """How many of a stock of untagged fish are landed in one year. Those let go all live."""
        fleets = {gear: replace(fleet, FA=None) for gear, fleet in self.fleets.items()}
        untagged = replace(self, fleets=fleets, years=year + 1)
        cause = untagged.follow(fish, year, stock, random)[1]
        return np.sum((cause >= 0) & (cause < len(fleets)))


def dates(times):
    """The days on which these times, in years from FIRST, fall."""
    years = np.floor(times).astype(int)
    opens, closes = ((years + FIRST - 1970 + n).astype("datetime64[Y]") for n in (0, 1))
    opens, closes = opens.astype("datetime64[D]"), closes.astype("datetime64[D]")
    return opens + np.floor((times - years) * (closes - opens).astype(int)).astype(int)


def crossed(**columns):
    """Every combination of the columns' values, as kinds of release."""
    return [dict(zip(columns, row, strict=True)) for row in product(*columns.values())]
