"""Fits with random effects: batches of random years, and ever more experiments in one fit."""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import jaxtag as jt
from benchmarks.processes import serve
from benchmarks.timing import compile_time, median_time, timed

MODEL = jt.Brownie(S="~ (1 | year)", f="~ (1 | year)")
POOLED = "~ blocks(year, 1954, 1978) + (1 | experiment)"
FITS, EXPORTED = 4000, 100


def years(count: str, folder: str) -> dict[str, Any]:
    """Also writes the first data sets for a peer, with our fits of them."""
    released = [800] * int(count)
    truth = {"mean_S": 0.6, "mean_f": 0.08, "sd_S": 0.25, "sd_f": 0.15}
    table = jt.Study(model=MODEL, design={"released": released}, truth=truth).table(replicate=1)
    compiling = compile_time(lambda: jt.fit(MODEL, table, intervals="wald"))
    origin = jt.fit(MODEL, table, intervals="wald")
    draws, few = origin.simulate(FITS), origin.simulate(EXPORTED)
    each = median_time(lambda: jt.fit(MODEL, draws, intervals="wald").estimates) / FITS

    fit, columns = jt.fit(MODEL, few, intervals="wald"), [str(n + 1) for n in range(int(count))]
    returns = [few.table(n + 1)[columns].fillna(0).to_numpy().ravel() for n in range(EXPORTED)]
    yearly = fit.estimates[fit.estimates["parameter"].isin(["S", "f"])]
    ours = [yearly[name].to_numpy().reshape(EXPORTED, -1) for name in ("estimate", "se")]
    np.savetxt(Path(folder) / "released.csv", released)
    np.savetxt(Path(folder) / "returns.csv", returns, delimiter=",")
    whole = np.column_stack([fit.statistics["loglik"], *ours])
    np.savetxt(Path(folder) / "jaxtag.csv", whole, delimiter=",")
    some = origin.simulate(400)
    default = timed(lambda: jt.fit(MODEL, some).estimates)[0] / len(some)
    return {"each": each, "default": default, "compiling": compiling}


def experiments(copies: str) -> dict[str, Any]:
    """The cod, several times over."""
    cod = jt.example("cod")
    table = pd.concat(
        cod.assign(experiment=cod["experiment"].astype(str) + f"-{n:02}")
        for n in range(int(copies))
    )
    model = jt.SingleRelease(theta=POOLED, F=POOLED)
    compiling = compile_time(lambda: jt.fit(model, table, intervals="wald"))
    each = median_time(lambda: jt.fit(model, table, intervals="wald").estimates)
    return {"experiments": table["experiment"].nunique(), "each": each, "compiling": compiling}


if __name__ == "__main__":
    serve({"years": years, "experiments": experiments})
