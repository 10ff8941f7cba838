"""This checkout beside another, on the work that people wait for. The two take turns."""

import sys
from collections.abc import Iterator
from pathlib import Path

from benchmarks.places import ROOT
from benchmarks.processes import Run, python
from benchmarks.sections import Row, number

WORK = (
    "high-reward study, 3 years",
    "10 years",
    "30 years",
    "45 years",
    "60 years",
    "profile intervals, 10 years",
    "scenarios of 1,000 replicates",
    "single-release experiments from a table",
    "first fits of six structures",
    "Brownie, 19 parameters",
    "migration",
)
# The two fit the same data sets, so their results agree to the solver's tolerance.
AGREEMENT = 1e-5


def _measure(name: str, checkout: Path, repeats: int = 2, one_core: bool = False) -> Run:
    options = {"checkout": checkout, "one_core": one_core}
    done = python("benchmarks.workloads", "measure", name, repeats, **options)
    if not Path(done.figures["package"]).is_relative_to(checkout):
        raise SystemExit(f"jaxtag came from {done.figures['package']}, and not from {checkout}.")
    return done


def _pace(done: Run) -> float:
    return 1e6 * done.figures["seconds"] / done.figures["size"]


def _row(name: str, ours: Run, other: Run, against: str) -> Row:
    print(f"{name}: {number(_pace(other) / _pace(ours))} times {against}", file=sys.stderr)
    return {
        "work": name,
        "µs each": number(_pace(ours)),
        "peak MB": f"{ours.megabytes:,.0f}",
        "against": against,
        "its µs each": number(_pace(other)),
        "speed ratio": number(_pace(other) / _pace(ours)),
    }


def against(baseline: Path) -> Iterator[Row]:
    runs = {}
    for name in WORK:
        theirs, runs[name] = _measure(name, baseline), _measure(name, ROOT)
        if abs(runs[name].figures["value"] / theirs.figures["value"] - 1) > AGREEMENT:
            raise SystemExit(f"The two checkouts disagree on {name}.")
        yield _row(name, runs[name], theirs, "the baseline")
    wald = runs[WORK[0]]
    yield _row(WORK[0], wald, _measure(WORK[0], ROOT, one_core=True), "one core")
    default, long = "default intervals, 3 years", "ten million replicates"
    yield _row(default, _measure(default, ROOT), wald, "Wald intervals")
    yield _row(long, _measure(long, ROOT, repeats=1), wald, "the shorter study")
