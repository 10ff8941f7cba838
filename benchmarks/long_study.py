"""Time and memory of long studies: `python -m benchmarks.long_study`.

Each run has a process of its own, so that its peak memory is its own. Times leave out compiling.
"""

import argparse
import json
import tempfile
import time
from dataclasses import replace
from pathlib import Path
from typing import Any

from benchmarks.processes import python


def measure(replicates: int, threads: int | None, grid: bool, stored: bool) -> dict[str, Any]:
    import jaxtag as jt
    from jaxtag.engine.backend import compiler

    kernels: list[Any] = []
    build = compiler._build
    compiler._build = lambda kernel: kernels.append(kernel) or build(kernel)

    study = replace(jt.Study.load("example:high-reward"), vary=None, intervals="wald")
    jt.simulate(study, replicates=50_000, threads=threads)
    compiled = len(kernels)
    if grid:
        vary = {
            "design.released": list(range(600, 1600, 100)),
            "truth.M": [M / 100 for M in range(12, 32, 2)],
        }
        study = replace(study, vary=vary)
    with tempfile.TemporaryDirectory() as folder:
        start = time.perf_counter()
        result = jt.simulate(
            study, replicates=replicates, threads=threads, out=folder if stored else None
        )
        fits = int(result.frames()["outcomes"]["count"].sum())
        seconds = time.perf_counter() - start
        disk = sum(file.stat().st_size for file in Path(folder).rglob("*.npz"))
    return {
        "fits": fits,
        "seconds": seconds,
        "disk": disk,
        "compilations": len(kernels) - compiled,
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replicates", type=int, default=1_000_000, help="of the shorter runs")
    parser.add_argument("--one", help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.one:
        print(json.dumps(measure(*json.loads(arguments.one))))
        return

    n = arguments.replicates
    runs = {
        "one thread": (n, 1, False, False),
        "all cores": (n, None, False, False),
        "all cores, ten times the replicates": (10 * n, None, False, False),
        "all cores, with a folder": (n, None, False, True),
        "all cores, a grid of 100 scenarios": (n // 100, None, True, False),
    }
    print("| run | replicates | seconds | µs each | peak MB | folder MB | further compilations |")
    print("|---|--:|--:|--:|--:|--:|--:|")
    seconds = []
    for name, settings in runs.items():
        done = python("benchmarks.long_study", "--one", json.dumps(settings))
        run = done.figures
        seconds.append(run["seconds"])
        print(
            f"| {name} | {run['fits']:,} | {run['seconds']:.1f} "
            f"| {1e6 * run['seconds'] / run['fits']:.2f} | {done.megabytes:.0f} "
            f"| {run['disk'] / 1e6:.1f} | {run['compilations']} |",
            flush=True,
        )
    print(f"\nAll cores ran {seconds[0] / seconds[1]:.2f} times as fast as one thread.")
    print(f"Ten times the replicates took {seconds[2] / seconds[1]:.1f} times as long.")


if __name__ == "__main__":
    main()
