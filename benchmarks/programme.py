"""How often the intervals of a whole programme cover: `python -m benchmarks.programme REPLICATES`.

Each replicate follows single fish, tabulates their records, and fits the table with its defaults.
A fit without an interval counts as a miss.
"""

import sys

import numpy as np
import pandas as pd

import jaxtag as jt
from tests.models.programme import FIRST, Fleet, Programme, crossed

SELECTIVITY = {2: 0.4, 3: 0.8, 4: 1.0}
STOCK, HARVEST_CV = 200_000, 0.1
TAGS = [(1, "standard"), (2, "standard"), (1, "high")]


def natural_mortality(fish: dict[str, object], age: int) -> float:
    return (0.35 if age < 4 else 0.2) * (1.3 if fish["group"] == "male" else 1.0)


PROGRAMME = Programme(
    {
        "line": Fleet(F=(0.1, 0.15, 0.2, 0.1), FA=(0.05, 0.1, 0.08, 0.12), reporting=0.4),
        "net": Fleet(F=(0.3, 0.2, 0.4, 0.25), reporting=0.8, seasons=((0.25, 0.75, 1),)),
    },
    [
        fish | {"tags": tags, "reward": reward}
        for tags, reward in TAGS
        for fish in crossed(group=["female", "male"], age=[2, 4], release_time=[0.15, 0.8])
    ],
    M=natural_mortality,
    selectivity=lambda fish, age, gear: SELECTIVITY[min(age, 4)],
    retention=0.9,
    shedding=0.15,
    tagging_mortality=0.1,
)


def truth_of(row: pd.Series) -> float:
    if (name := row["parameter"]) in ("F", "FA"):
        return float(getattr(PROGRAMME.fleets[row["gear"]], name)[row["year"] - FIRST])
    if name == "reporting":
        return float(PROGRAMME.fleets[row["gear"]].reporting)
    if name == "M":
        return natural_mortality(dict(row), row["age"])
    if name == "selectivity":
        return SELECTIVITY[row["age"]]
    return STOCK if name == "N" else float(getattr(PROGRAMME, name, np.nan))


def replicate(seed: int, released: int = 100) -> pd.DataFrame:
    """The estimates of one simulated programme, beside their true values."""
    random = np.random.default_rng(seed)
    table = jt.tabulate("rates", *PROGRAMME.records(released, random), fleets="gear", seasons=12)
    fish = {"group": "female", "age": 4}
    landed = np.array([PROGRAMME.harvest(fish, year, STOCK, random) for year in range(4)])
    surveyed = landed * np.exp(random.normal(0, HARVEST_CV, 4))
    harvest = {
        "year": FIRST + np.arange(4),
        "harvest": surveyed,
        "harvest_se": HARVEST_CV * surveyed,
    }
    model = jt.Rates(
        fleets="gear",
        timing="net=season:0.25,0.75",
        reporting="gear",
        M="~ blocks(age, 2, 4) + group",
        selectivity="age",
        max_age=4,
        hooking_mortality=0,
        holding=PROGRAMME.pens(2 * released, random),
        harvest=pd.DataFrame(fish | harvest),
    )
    fit = jt.fit(model, table.table)
    found = fit.estimates.query("flag != 'fixed'")
    found = found.assign(truth=found.apply(truth_of, axis=1)).dropna(subset="truth")
    covers = (found["lower"] <= found["truth"]) & (found["truth"] <= found["upper"])
    return found.assign(covers=covers, status=fit.statistics["status"].item(), seed=seed)


def summary(found: pd.DataFrame) -> pd.DataFrame:
    errors = found.assign(error=found["estimate"] - found["truth"]).groupby("parameter")
    bias = errors["error"].mean() / errors["se"].mean()
    return pd.DataFrame({"coverage": errors["covers"].mean(), "bias_in_se": bias})


if __name__ == "__main__":
    results = pd.concat(replicate(seed) for seed in range(1, int(sys.argv[1]) + 1))
    print(summary(results).round(3))
    print(f"all intervals: {results['covers'].mean():.3f}")
    print(results.groupby("seed")["status"].first().value_counts().to_string())
