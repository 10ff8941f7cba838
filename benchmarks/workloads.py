"""The work that people wait for, through public names alone, so that any release can run it."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from os.path import realpath

import numpy as np
import pandas as pd

import jaxtag as jt
from benchmarks.batches import CASES
from benchmarks.processes import serve
from benchmarks.studies import study
from benchmarks.timing import timed

#: Does the work, and gives a number from its results on which two checkouts must agree.
Work = Callable[[], float]


def _mean_M(planned: jt.Study) -> float:
    means = jt.simulate(planned).measures.query("parameter == 'M' and measure == 'mean'")
    return float(means["value"].mean())


def _mean_loglik(model: jt.Model, data: object) -> float:
    fit = jt.fit(model, data, c_hat=1, intervals="wald")
    return float(fit.statistics["loglik"].mean() + fit.estimates["estimate"].median())


def high_reward(years: int, intervals: str, replicates: int) -> Work:
    return partial(_mean_M, study(str(years), str(replicates), "0.05", intervals))


def grid(scenarios: int) -> Work:
    vary = {
        "design.released": list(range(600, 1600, 100)),
        "truth.M": np.linspace(0.12, 0.3, max(scenarios // 10, 1)).round(4).tolist(),
    }
    return partial(_mean_M, replace(study("3", "1000"), vary=vary))


def experiments(number: int) -> Work:
    """The cod table, copied until it has about this many."""
    cod = jt.example("cod")
    names = cod["experiment"].astype(str)
    copies = range(max(number // names.nunique(), 1))
    table = pd.concat([cod.assign(experiment=names + f"-{n}") for n in copies], ignore_index=True)
    return partial(_mean_loglik, jt.SingleRelease(M=0.2), table)


def draws(name: str, replicates: int) -> Work:
    case = CASES[name]()
    drawn = jt.fit(case.model, case.table, intervals="wald").simulate(replicates)
    return partial(_mean_loglik, case.model, drawn)


def six_structures() -> float:
    trout = jt.example("lake-trout")
    models = [
        jt.Rates(F=F, M=M, reporting=0.18)
        for F in ("year", "constant", "~ Year")
        for M in ("constant", "~ Year")
    ]
    fits = [jt.fit(model, trout, intervals="wald") for model in models]
    return float(jt.compare(fits).models["loglik"].mean())


#: Each one's work at a given size, and its size. One without a size is timed with its compiling.
WORKLOADS: dict[str, tuple[Callable[[int], Work], int]] = {
    "high-reward study, 3 years": (partial(high_reward, 3, "wald"), 600_000),
    "10 years": (partial(high_reward, 10, "wald"), 100_000),
    "30 years": (partial(high_reward, 30, "wald"), 10_000),
    "45 years": (partial(high_reward, 45, "wald"), 4000),
    "60 years": (partial(high_reward, 60, "wald"), 2200),
    "profile intervals, 10 years": (partial(high_reward, 10, "profile"), 2000),
    "scenarios of 1,000 replicates": (grid, 100),
    "single-release experiments from a table": (experiments, 5040),
    "first fits of six structures": (lambda _: six_structures, 0),
    "Brownie, 19 parameters": (partial(draws, "Brownie"), 20_000),
    "migration": (partial(draws, "migration"), 6000),
    "default intervals, 3 years": (partial(high_reward, 3, "auto"), 100_000),
    "ten million replicates": (partial(high_reward, 3, "wald"), 10_000_000),
}


def measure(name: str, repeats: str) -> dict[str, object]:
    """The quickest of the runs, since a shared machine only ever adds time."""
    prepare, size = WORKLOADS[name]
    if size:
        prepare(2)()
    work = prepare(size)
    seconds, value = min(timed(work) for _ in range(int(repeats) if size else 1))
    return {"seconds": seconds, "size": size or 1, "value": value, "package": realpath(jt.__file__)}


if __name__ == "__main__":
    serve({"measure": measure})
