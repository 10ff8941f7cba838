"""The migration model of Cadigan and Brattey (1999), with known tag loss and reporting."""

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy.special import gammaln

from benchmarks.reference.optimise import Floats, Likelihood

SEASONS = 2
COHORT = ["release_region", "release_year", "release_season"]
EARLY_WEEKS = 15


def _matrices(moves: pd.DataFrame, cohorts: pd.DataFrame, regions: list[str]) -> Floats:
    """Season by cohort by from by to, as a constant and then a slope for each named rate."""
    fixed = pd.to_numeric(moves["movement"], errors="coerce")
    names = sorted(set(moves["movement"][fixed.isna()]))
    terms = np.zeros((SEASONS, len(cohorts), len(regions), len(regions), 1 + len(names)))
    terms[..., 0] = np.eye(len(regions))
    origin, season = cohorts["release_region"].to_numpy(), cohorts["release_season"].to_numpy()
    for move, rate in zip(moves.to_dict("records"), fixed, strict=True):
        who = origin == move["release_region"]
        if not pd.isna(move["release_season"]):
            who &= season == move["release_season"]
        term, size = (1 + names.index(move["movement"]), 1) if np.isnan(rate) else (0, rate)
        start, end = regions.index(move["from"]), regions.index(move["to"])
        terms[int(move["season"]) - 1, who, start, end, term] += size
        terms[int(move["season"]) - 1, who, start, start, term] -= size
    return terms


def _codes(column: pd.Series, labels: list[str]) -> NDArray[np.int64]:
    return np.searchsorted(labels, column.to_numpy(str))


def likelihood(
    table: pd.DataFrame,
    moves: pd.DataFrame,
    M: float = 0.2,
    shedding: float = 0.1,
    early_shedding: float = 0.45,
    reporting: float = 0.7,
    double_reporting: float = 0.8,
) -> Likelihood:
    """The parameters are the square roots of u by region and period, of the named moves, and of
    any undated share. Roots even out the curvature, which more than halves L-BFGS-B's work.

    A year has two equal seasons. Every move names its release region and season, and every
    fishery can meet tagged fish. Returns that no move explains are left out.
    """
    regions, first_year = sorted(set(table["region"])), table["release_year"].min()
    periods = SEASONS * int(table["year"].max() - first_year + 1)
    cohort = table.groupby(COHORT).ngroup().to_numpy()
    cohorts = table[COHORT].iloc[np.unique(cohort, return_index=True)[1]]
    terms = _matrices(moves, cohorts, regions)
    release = (
        SEASONS * (cohorts["release_year"] - first_year) + cohorts["release_season"] - 1
    ).to_numpy(int)
    tagged = np.zeros((periods, len(cohorts), len(regions)))
    tagged[release, np.arange(len(cohorts)), _codes(cohorts["release_region"], regions)] = 1
    size = periods * len(regions)

    def caught(x: Floats) -> Floats:
        """Period by cohort by region: the chance of capture, for a fish that lives until then."""
        u = x[:size].reshape(-1, periods).T[:, None]
        matrices = terms[..., 0] + terms[..., 1:] @ x[size : size + terms.shape[-1] - 1]
        escape, present = 1 - u, tagged.copy()
        for t in range(periods - 1):
            present[t + 1] += ((present[t] * escape[t])[:, None] @ matrices[t % SEASONS])[:, 0]
        return present * u

    # The tag states are double with one left, double with both, high reward, and single.
    tag = _codes(table["tag"], ["double", "high", "single"])
    released = np.zeros((4, len(cohorts)))
    released[tag + 1, cohort] = table["released"]
    released[0] = released[1]
    state = tag + ((tag > 0) | (table["tags_returned"] == 2))
    age = np.maximum(np.arange(periods)[:, None] - release, 0) / SEASONS
    first_loss = (EARLY_WEEKS * early_shedding + (52 / SEASONS - EARLY_WEEKS) * shedding) / 52
    on = np.exp(-first_loss / 2 - shedding * age)
    reported = [reporting * 2 * on * (1 - on), double_reporting * on**2, on, reporting * on]
    tags = (released[:, None] * reported * np.exp(-M * (age + 0.5 / SEASONS)))[..., None]

    # An undated return stands in its year's last season, which it may also have fallen before.
    period = SEASONS * (table["year"] - first_year) + table["season"].fillna(SEASONS) - 1
    period, region = period.to_numpy(int), _codes(table["region"], regions)
    in_doubt = np.arange(periods)[:, None] // SEASONS * SEASONS >= release
    undated = table["season"].isna().to_numpy() & in_doubt[period, cohort]
    counts = np.zeros((2, 4, *tagged.shape))
    np.add.at(counts, (1 * undated, state, period, cohort, region), table["returns"].to_numpy())
    start = np.concatenate([np.full(size, 0.05), np.full(terms.shape[-1] - 1, 0.3)])
    possible = caught(start) > 0
    dated = counts[0] * possible
    yearly = counts[1][:, 1::2] * (possible[::2] | possible[1::2])

    constant = np.sum(dated * np.log(np.where(dated > 0, tags, 1.0)))
    constant -= gammaln(dated + 1).sum() + gammaln(yearly + 1).sum()
    at_risk = np.broadcast_to(tags.sum(axis=0), tagged.shape).ravel()
    seen = np.flatnonzero(dated.sum(axis=0))
    returns = dated.sum(axis=0).ravel()[seen]
    k, year, c, r = np.nonzero(yearly)
    halves = SEASONS * year + np.arange(SEASONS)[:, None]
    cells, weights = np.ravel_multi_index((halves, c, r), tagged.shape), tags[k, halves, c, 0]
    n_undated, n_dated = yearly[k, year, c, r], dated.sum(axis=(0, 3))[in_doubt].sum()
    all_undated = n_undated.sum()

    def loglik(roots: Floats) -> float:
        x = roots * roots
        chance = caught(x).ravel()
        total = constant + returns @ np.log(chance[seen]) - at_risk @ chance
        if all_undated:
            total += n_undated @ np.log((weights * chance[cells]).sum(axis=0))
            total += all_undated * np.log(x[-1]) + n_dated * np.log1p(-x[-1])
        return float(total)

    start = np.append(start, [0.1] * bool(all_undated))
    return Likelihood(loglik, np.sqrt(start), [(1e-5, 1 - 1e-9)] * len(start))
