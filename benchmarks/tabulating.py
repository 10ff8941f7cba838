"""Time and memory of `jaxtag tabulate`, from CSV files of up to two million simulated releases.

    python -m benchmarks.tabulating [--releases 2000000] [--kinds rates migration]

Costs per million are net of a process that tabulates a thousand fish. The benchmark fails
if a table is wrong, or if a release costs over half as much again at the full size as at a quarter.
"""

import argparse
import multiprocessing
import sys
import tempfile
from pathlib import Path

from benchmarks.processes import python

KINDS = {
    "rates": ["--year-start", "4"],
    "single-release": [],
    "selectivity": ["--width", "5", "--window", "100"],
    "migration": ["--seasons", "4"],
}
SMALLEST = 1000
RETURN_EVERY = 5
ALLOWED_GROWTH = 1.5


def write_records(folder: Path, size: int) -> None:
    import numpy as np
    import pandas as pd

    rng = np.random.default_rng(0)
    experiment = rng.integers(200, size=size)
    opening = (experiment // 10 + 25).astype("datetime64[Y]").astype("datetime64[D]")
    dates = opening + experiment % 10 * 30 + rng.integers(10, size=size)
    regions = np.array(["3K", "3L", "3Ps"])
    tags = np.char.zfill(rng.permutation(size).astype(str), 8)
    releases = {
        "tag_number": tags,
        "release_date": dates,
        "experiment": experiment,
        "length": rng.normal(60, 8, size).round(1),
        "region": regions[experiment % 3],
    }
    pd.DataFrame(releases).to_csv(folder / "releases.csv", index=False)
    back = rng.choice(size, size // RETURN_EVERY, replace=False)
    recaptures = {
        "tag_number": tags[back],
        "recapture_date": dates[back] + rng.exponential(500, len(back)).astype(int),
        "region": rng.choice(regions, len(back)),
    }
    pd.DataFrame(recaptures).to_csv(folder / "recaptures.csv", index=False)


def measure(kind: str, folder: Path, size: int) -> tuple[float, float]:
    """Seconds and peak megabytes of one command."""
    files = [folder / name for name in ("releases.csv", "recaptures.csv")]
    done = python("jaxtag", "tabulate", kind, *files, *KINDS[kind])
    header, *rows = (line.split(",") for line in done.output.splitlines())
    counts = [i for i, name in enumerate(header) if name == "returns" or name.strip("y").isdigit()]
    returns = sum(int(row[i] or 0) for row in rows for i in counts)
    if returns != size // RETURN_EVERY:
        sys.exit(f"{kind} counted {returns:,} returns of {size // RETURN_EVERY:,}.")
    return done.seconds, done.megabytes


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--releases", type=int, default=2_000_000)
    parser.add_argument("--kinds", nargs="+", choices=KINDS, default=list(KINDS))
    options = parser.parse_args()
    sizes = [SMALLEST, options.releases // 4, options.releases // 2, options.releases]
    costs = {}
    with tempfile.TemporaryDirectory() as name:
        for size in sizes:
            # A child's peak memory starts from its parent's, so this process stays small.
            writer = multiprocessing.Process(target=write_records, args=(Path(name), size))
            writer.start()
            writer.join()
            costs |= {(kind, size): measure(kind, Path(name), size) for kind in options.kinds}

    print(f"{'kind':<16}{'releases':>10}{'s':>8}{'MB':>8}{'s/million':>12}{'MB/million':>12}")
    worst = 0.0
    for kind in options.kinds:
        rates = []
        for size in sizes[1:]:
            pairs = zip(costs[kind, size], costs[kind, SMALLEST], strict=True)
            rates.append([(cost - base) / (size - SMALLEST) * 1e6 for cost, base in pairs])
            (seconds, peak), (pace, weight) = costs[kind, size], rates[-1]
            print(f"{kind:<16}{size:>10,}{seconds:>8.1f}{peak:>8.0f}{pace:>12.2f}{weight:>12.0f}")
        if min(rates[0]) <= 0:
            sys.exit("The costs are lost in the noise. Give more --releases, on a quiet machine.")
        worst = max(worst, *(last / first for first, last in zip(rates[0], rates[-1], strict=True)))
    print(f"At four times the size, a release costs at most {worst:.2f} times as much.")
    sys.exit(worst > ALLOWED_GROWTH)


if __name__ == "__main__":
    main()
