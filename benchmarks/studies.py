"""The high-reward study in jaxtag, and its data sets for the other programs."""

from pathlib import Path

import numpy as np

import jaxtag as jt
from benchmarks.processes import serve


def study(years: str, replicates: str, fraction: str = "0.05", intervals: str = "wald") -> jt.Study:
    """The design of sims/high-reward.toml, with its three years repeated as needed."""
    released, F = (
        np.resize(three, int(years)).tolist()
        for three in ([1048, 844, 989], [0.5119, 0.6121, 0.3504])
    )
    return jt.Study(
        intervals=intervals,
        model=jt.Rates(F="year", M="constant", reporting="constant"),
        design={"released": released, "high_reward_fraction": float(fraction)},
        truth={"F": F, "M": 0.1575, "reporting": 0.1948},
        seed=1,
        replicates=int(replicates),
    )


def once(*settings: str) -> int:
    return len(jt.simulate(study(*settings)).measures)


def measure(years: str, replicates: str, *settings: str) -> dict[str, float]:
    from benchmarks.timing import compile_time, median_time

    compiling = compile_time(lambda: once(years, "2", *settings))
    seconds = median_time(lambda: once(years, replicates, *settings))
    outcomes = jt.simulate(study(years, str(min(int(replicates), 20_000)), *settings[:1])).outcomes
    bounded = (
        outcomes.loc[outcomes["status"] == "boundary", "count"].sum() / outcomes["count"].sum()
    )
    return {"each": seconds / int(replicates), "compiling": compiling, "boundary": bounded}


def export(years: str, replicates: str, folder: str) -> None:
    """Write the first replicates for the peers, with jaxtag's own fits of the first hundred."""
    from jaxtag.studies.analyse.plan import plans_of

    planned, size = study(years, replicates), int(years)
    first = planned.table(1).sort_values(["reward", "release_year"], ascending=[False, True])
    expected = np.nan_to_num(first[[name for name in first if name.isdigit()]].to_numpy(float))
    # One table at a time would take minutes, so the draws come from inside and are checked.
    drawn = plans_of(planned._expand())[0].job.generator.draw(0, int(replicates))
    strata = np.nan_to_num(drawn[:, :-1]).reshape(-1, 2, size * size)
    returns = next(s for s in (strata, strata[:, ::-1]) if (s[0].ravel() == expected.ravel()).all())
    np.savetxt(Path(folder) / "released.csv", first["released"])
    np.savetxt(Path(folder) / "returns.csv", returns.reshape(len(drawn), -1), "%d", ",")

    rows = []
    for replicate in range(1, min(100, int(replicates)) + 1):
        fit = planned.replay(replicate)
        own = fit.estimates[fit.estimates["parameter"].isin(["F", "M", "reporting"])]
        rows.append([*fit.statistics["loglik"], *own["estimate"], *own["se"]])
    np.savetxt(Path(folder) / "jaxtag.csv", rows, delimiter=",")


if __name__ == "__main__":
    serve({"once": once, "measure": measure, "export": export})
