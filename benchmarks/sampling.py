"""Effective draws a second, beside JAGS, for the ten years of lake trout.

Both sample yearly F and a constant M under the same priors, with 4 chains on one core. A rate is
the least bulk effective size among those 11 values, by one formula for both, over the processor
time of the warm-up and the draws, in the quickest of three runs that take turns. The whole call of
`sample` also reads the table, fits it, and makes the diagnostics and the frames, which JAGS leaves
to its user. The posterior means must agree within their Monte Carlo errors.

Run it as `python -m benchmarks.sampling`.
"""

import shutil
import sys
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path
from time import process_time
from typing import Any
from unittest.mock import patch

import numpy as np

from benchmarks.places import ROOT
from benchmarks.processes import Run, python, run, serve
from benchmarks.reference.optimise import Floats
from benchmarks.timing import REPEATS

CASES = {"known": "0.18", "with a prior": "NA"}
PRIOR_SD = 1.5
CHAINS, WARM_UP, DRAWS = 4, 500, 5000


def _clocked(function: Callable[..., Any], seconds: list[float]) -> Callable[..., Any]:
    """The function, which adds the processor time of each call to `seconds`."""

    def call(*positional: Any, **named: Any) -> Any:
        began = process_time()
        result = function(*positional, **named)
        seconds.append(process_time() - began)
        return result

    return call


def ours(folder: str, reporting: str) -> dict[str, float]:
    """Writes the table for JAGS, and jaxtag's draws."""
    import jaxtag as jt
    from jaxtag.engine import nuts

    table = jt.example("lake-trout")
    returns = table.iloc[:, 2:].to_numpy(float)
    fates = np.column_stack([returns, table["released"] - np.nansum(returns, axis=1)])
    Path(folder, "fates.csv").write_text(
        "".join(",".join(f"{n:.0f}".replace("nan", "NA") for n in row) + "\n" for row in fates)
    )
    priors = dict.fromkeys("FM", f"halfnormal({PRIOR_SD})")
    priors |= {"reporting": "beta(18, 82)"} if reporting == "NA" else {}
    model = jt.Rates(reporting="constant" if reporting == "NA" else reporting)
    chains: list[float] = []
    calls: list[float] = []
    sample = _clocked(lambda **given: jt.sample(model, table, **given).frames(), calls)
    with patch.object(nuts, "sample_chains", _clocked(nuts.sample_chains, chains)):
        for seed in range(2):
            chains.clear()
            frames = sample(priors=priors, chains=CHAINS, draws=DRAWS, seed=seed)
    np.savetxt(Path(folder, "draws.csv"), frames["draws"].filter(regex=r"^F\[|^M$"), delimiter=",")
    return {"seconds": sum(chains), "whole": calls[1], "compiling": calls[0] - calls[1]}


def _summary(folder: Path) -> tuple[Floats, Floats, Floats]:
    """Each value's mean, its Monte Carlo error, and its effective draws."""
    from jaxtag.engine.convergence import diagnose

    draws = np.loadtxt(folder / "draws.csv", delimiter=",").T
    ess = diagnose(draws.reshape(len(draws), CHAINS, -1))[1]
    return draws.mean(axis=1), draws.std(axis=1) / np.sqrt(ess), ess


def _jags(folder: Path, reporting: str) -> Run | None:
    probe = "cat(requireNamespace('rjags', quietly = TRUE))"
    if not shutil.which("Rscript") or run(["Rscript", "-e", probe]).output != "TRUE":
        print("JAGS is skipped: it needs jags, and R with rjags (r-cran-rjags).", file=sys.stderr)
        return None
    settings = folder, reporting, PRIOR_SD, WARM_UP, DRAWS
    return run(["Rscript", ROOT / "benchmarks/peers/sample_jags.R", *settings], one_core=True)


def sampling(scratch: Path) -> Iterator[dict[str, object]]:
    for case, reporting in CASES.items():
        every: dict[str, list[Run]] = {"jaxtag": [], "JAGS": []}
        for _ in range(REPEATS):
            every["jaxtag"] += [
                python("benchmarks.sampling", "ours", scratch, reporting, one_core=True)
            ]
            found = {"jaxtag": _summary(scratch)}
            if theirs := _jags(scratch, reporting):
                every["JAGS"] += [theirs]
                found["JAGS"] = _summary(scratch)
        runs = {name: min(every[name], key=lambda own: own.figures["seconds"]) for name in found}
        if theirs:
            means, errors, _ = zip(*found.values(), strict=True)
            if (gap := np.max(np.abs(np.subtract(*means)) / np.hypot(*errors))) > 4:
                raise SystemExit(f"JAGS disagrees with jaxtag, by {gap:.1f} Monte Carlo errors.")
        rates = {name: found[name][2].min() / own.figures["seconds"] for name, own in runs.items()}
        for name, own in runs.items():
            yield {
                "reporting": case,
                "program": name,
                "effective draws": f"{found[name][2].min():,.0f}",
                "chains, s": f"{own.figures['seconds']:.2f}",
                "effective draws a second": f"{rates[name]:,.0f}",
                "times JAGS's": f"{rates[name] / rates['JAGS']:.0f}" if theirs else "",
                "whole call, s": f"{own.figures['whole']:.2f}" if "whole" in own.figures else "",
                "compiling, s": f"{own.figures['compiling']:.2f}",
                "peak memory, MB": f"{own.megabytes:,.0f}",
            }


if __name__ == "__main__":
    if sys.argv[1:]:
        serve({"ours": ours})
    else:
        from scripts.markdown import table

        with tempfile.TemporaryDirectory() as temporary:
            print(table(list(sampling(Path(temporary)))))
