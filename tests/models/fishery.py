"""A fishery described by its hazards, through which fish are followed one stretch at a time.

Nothing here uses equation 5a or the package. `chances` solves the Markov chain of one fish, and
`simulate` lets single fish meet their fates at random.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from types import SimpleNamespace

import numpy as np
import pandas as pd
from scipy.linalg import expm
from scipy.special import xlogy
from scipy.stats import binom

FIRST = 2001


def at(value, fish, year):
    """A setting is a number, a list by year, or a function of the fish and the year."""
    if callable(value):
        return value(fish, year)
    return value[year] if np.ndim(value) else value


@dataclass
class Fishery:
    years: int = 4
    cohorts: tuple = (0, 1, 2, 3)
    kinds: tuple = ({},)  # the further columns of each kind of release
    F: object = (0.3, 0.5, 0.2, 0.4)
    FA: object = 0.0
    M: object = 0.2
    shedding: object = 0.0
    survives_tagging: object = 1.0
    reporting: object = 0.4
    reporting_released: object = None
    sampled: object = 0.0
    length: object = 1.0
    seasons: Callable = lambda fish, year: [(0, 1, 1)]  # (start, end, relative fishing)
    planted: dict = field(default_factory=dict)  # tags by year
    unobserved: tuple = ()  # (cohort, year)

    @property
    def outcomes(self):
        fates = ["harvested"] + ["released"] * (self.FA != 0)
        sources = ["voluntary"] + ["solicited"] * (self.sampled != 0)
        return [(fate, source) for fate in fates for source in sources]

    def fish(self):
        for kind in self.kinds:
            for cohort in self.cohorts:
                yield kind, SimpleNamespace(cohort=cohort, **{"reward": "standard"} | kind)

    def stretches(self, fish, year):
        """The hazards of harvest, of release and of any other loss, summed over each stretch."""
        F, FA, M, shedding = (
            at(rate, fish, year) * at(self.length, fish, year)
            for rate in (self.F, self.FA, self.M, self.shedding)
        )
        seasons, now = self.seasons(fish, year), 0.0
        for start, end, amount in seasons:
            share = amount / sum(season[2] for season in seasons)
            yield 0.0, 0.0, (M + shedding) * (start - now)
            yield F * share, FA * share, (M + shedding) * (end - start)
            now = end
        yield 0.0, 0.0, (M + shedding) * (1 - now)

    def returned(self, fish, year, fate, source):
        sampled = at(self.sampled, fish, year)
        own = fate == "released" and self.reporting_released is not None
        rate = at(self.reporting_released if own else self.reporting, fish, year)
        rate = 1.0 if fish.reward == "high" else rate
        return sampled if source == "solicited" else (1 - sampled) * rate

    def chances(self, fish):
        """Outcome by year."""
        p = np.zeros((len(self.outcomes), self.years))
        alive = at(self.survives_tagging, fish, fish.cohort)
        for year in range(fish.cohort, self.years):
            state = np.array([alive, 0, 0, 0])
            for hazards in self.stretches(fish, year):
                generator = np.zeros((4, 4))
                generator[0] = [-sum(hazards), *hazards]
                state = state @ expm(generator)
            alive, caught = state[0], {"harvested": state[1], "released": state[2]}
            p[:, year] = [caught[o[0]] * self.returned(fish, year, *o) for o in self.outcomes]
        return p

    def follow(self, fish, released, random):
        counts = np.zeros((len(self.outcomes), self.years))
        alive = np.sum(random.random(released) < at(self.survives_tagging, fish, fish.cohort))
        for year in range(fish.cohort, self.years):
            for hazards in self.stretches(fish, year):
                with np.errstate(divide="ignore"):
                    waits = random.exponential(size=(3, alive)) / np.array(hazards)[:, None]
                cause = waits.argmin(axis=0)[waits.min(axis=0) < 1]
                alive -= len(cause)
                for code, fate in enumerate(("harvested", "released")):
                    own = [i for i, outcome in enumerate(self.outcomes) if outcome[0] == fate]
                    shares = [self.returned(fish, year, *self.outcomes[i]) for i in own]
                    drawn = random.multinomial(np.sum(cause == code), [*shares, 0.0])
                    counts[own, year] += drawn[:-1]
        return counts

    def simulate(self, released, seed=0):
        """A table of returns, and its log-likelihood at the truth."""
        random, records, loglik = np.random.default_rng(seed), [], 0.0
        for kind, fish in self.fish():
            counts, p = self.follow(fish, released, random), self.chances(fish)
            seen = [
                year
                for year in range(fish.cohort, self.years)
                if (fish.cohort, year) not in self.unobserved
            ]
            loglik += xlogy(counts[:, seen], p[:, seen]).sum()
            loglik += (released - counts[:, seen].sum()) * np.log1p(-p[:, seen].sum())
            for (fate, source), own in zip(self.outcomes, counts, strict=True):
                labels = {**kind, "fate": fate, "source": source}
                records.append(
                    labels
                    | {"release_year": FIRST + fish.cohort, "released": released}
                    | {str(FIRST + year): own[year] for year in seen}
                )
        for year, tags in self.planted.items():
            rate = at(self.reporting, None, year)
            reported = random.binomial(tags, rate)
            loglik += binom.logpmf(reported, tags, rate)
            labels = {**self.kinds[0], "fate": "harvested", "source": "planted"}
            cells = {"release_year": FIRST + year, "released": tags, str(FIRST + year): reported}
            records.append(labels | cells)
        return pd.DataFrame(records), loglik
