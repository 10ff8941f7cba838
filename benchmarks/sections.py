"""Each section measures in other processes, and gives the rows of one table."""

import shutil
import sys
from collections.abc import Callable, Iterator
from functools import cache
from pathlib import Path
from statistics import median
from typing import Any

import numpy as np

from benchmarks.places import PEER_DATA, ROOT
from benchmarks.processes import Run, python, run
from benchmarks.sampling import sampling
from benchmarks.timing import check_agreement

Row = dict[str, object]
PEERS = {"SciPy": "study_scipy", "jaxopt": "study_jaxopt", "TMB": ""}
BATCHES = (
    "single release",
    "Brownie",
    "selectivity, 20 experiments",
    "selectivity, 137 experiments",
    "tag loss",
    "stock size",
    "migration",
)
FAMILIES = (
    "single release",
    "rates, few high-reward tags",
    "rates, no high-reward tags",
    "rates, reporting known",
    "Brownie",
    "selectivity",
    "tag loss",
    "stock size",
    "migration",
)


def number(value: float) -> str:
    """Three significant digits."""
    return f"{float(f'{value:.3g}'):,.10g}"


def milli(seconds: float) -> str:
    return number(1e3 * seconds)


def micro(seconds: float) -> str:
    return number(1e6 * seconds)


@cache
def _tmb_compile_time(scratch: Path, name: str = "high_reward") -> float | None:
    probe = "cat(requireNamespace('TMB', quietly = TRUE))"
    if not shutil.which("Rscript") or run(["Rscript", "-e", probe]).output != "TRUE":
        print("TMB is skipped: it needs R with the TMB package (r-cran-tmb).", file=sys.stderr)
        return None
    template = shutil.copy(ROOT / f"benchmarks/peers/{name}.cpp", scratch)
    return run(["Rscript", "-e", "TMB::compile(commandArgs(TRUE), '-O2')", template]).seconds


@cache
def _exported(scratch: Path, years: int) -> Path:
    folder = scratch / f"{years}-years"
    folder.mkdir()
    python("benchmarks.studies", "export", years, 10_000 if years == 3 else 1000, folder)
    return folder


def _peer(scratch: Path, name: str, years: int, n: int) -> Run | None:
    """A peer's run on the study's first data sets, after checking that it agrees."""
    folder = _exported(scratch, years)
    if PEERS[name]:
        done = python(f"benchmarks.peers.{PEERS[name]}", folder, n)
    elif _tmb_compile_time(scratch) is None:
        return None
    else:
        done = run(["Rscript", "benchmarks/peers/study_tmb.R", folder, n])
    ours, theirs = (
        np.loadtxt(folder / file, delimiter=",", ndmin=2, max_rows=min(n, 100))
        for file in ("jaxtag.csv", "fits.csv")
    )
    check_agreement(name, ours, theirs)
    return done


@cache
def _peer_pace(scratch: Path, name: str, years: int) -> float | None:
    n = {"SciPy": 300 if years == 3 else 100 if years <= 10 else 20}.get(name, 1000)
    done = _peer(scratch, name, years, n if years <= 10 else min(n, 100))
    return done and done.figures["seconds"] / (n if years <= 10 else min(n, 100))


@cache
def _study(years: int, fraction: float = 0.05, one_core: bool = False) -> Any:
    replicates = {3: 1_000_000, 10: 100_000}.get(years, 10_000)
    measured = python(
        "benchmarks.studies", "measure", years, replicates, fraction, one_core=one_core
    )
    return measured.figures


def studies(scratch: Path) -> Iterator[Row]:
    for years in (3, 10, 30):
        paces = {"jaxtag": _study(years)["each"], "one core": _study(years, 0.05, True)["each"]}
        paces |= {name: pace for name in PEERS if (pace := _peer_pace(scratch, name, years))}
        row: Row = {"years": years, "parameters": years + 2}
        row |= {f"{name} µs": micro(pace) for name, pace in paces.items()}
        yield row | {"jaxtag's compile s": f"{_study(years)['compiling']:.1f}"}


def batches(scratch: Path) -> Iterator[Row]:
    for name in BATCHES:
        done = python("benchmarks.batches", "measure", name, "with SciPy")
        all_cores = done.figures
        yield {
            "model": name,
            "parameters": all_cores["parameters"],
            "fits": f"{all_cores['fits']:,}",
            "SciPy µs": micro(all_cores["scipy"]),
            "jaxtag µs": micro(all_cores["each"]),
            "times SciPy's rate": number(all_cores["scipy"] / all_cores["each"]),
            "with frame µs": micro(all_cores["framed"]),
            "compile s": f"{all_cores['compiling']:.1f}",
            "peak MB": f"{done.megabytes:,.0f}",
        }


def sizes(scratch: Path) -> Iterator[Row]:
    counts = (1, 100, 10_000, 1_000_000)
    kept = scratch / "study-cache"
    cli = ("jaxtag", "simulate", ROOT / "benchmarks/three-years.toml", "--replicates")
    python(*cli, 1, cache=kept)
    programs: dict[str, Callable[[int], Run | None]] = {
        "jaxtag, cold cache": lambda n: python(*cli, n),
        "jaxtag, warm cache": lambda n: python(*cli, n, cache=kept),
        "SciPy": lambda n: _peer(scratch, "SciPy", 3, n) if n <= 100 else None,
        "jaxopt": lambda n: _peer(scratch, "jaxopt", 3, n) if n <= 10_000 else None,
        "TMB": lambda n: _peer(scratch, "TMB", 3, n) if n <= 10_000 else None,
    }
    runs = {name: [start(n) for n in counts] for name, start in programs.items()}
    for name, own in runs.items():
        if own[0] is None:
            continue
        pace = _peer_pace(scratch, name, 3) if name in PEERS else _study(3)["each"]
        row: Row = {"program": name}
        for n, done in zip(counts, own, strict=True):
            projected = f"({number(own[0].seconds + n * pace)} s)"
            row[f"{n:,}"] = f"{done.seconds:.1f} s, {done.megabytes:.0f} MB" if done else projected
        compiling = {
            "TMB": _tmb_compile_time(scratch),
            "jaxtag, cold cache": _study(3)["compiling"],
        }
        compiling["jaxopt"] = own[1].figures["compiling"] if name == "jaxopt" else None
        row["compile s"] = compiling.get(name) and f"{compiling[name]:.1f}"
        if name not in PEERS:
            behind = own[0].seconds - runs["SciPy"][0].seconds
            row["beats SciPy from"] = (
                f"{behind / (_peer_pace(scratch, 'SciPy', 3) - pace):,.0f} fits"
            )
        yield row


def intervals(scratch: Path) -> Iterator[Row]:
    for years, fraction, n in ((3, 0.05, 100_000), (3, 0.01, 10_000), (10, 0.05, 5000)):
        own = _study(years) if fraction == 0.05 else _study(years, fraction)
        row: Row = {"years": years, "high-reward tags": f"{fraction:.0%}"}
        row |= {"fits on a bound": f"{own['boundary']:.1%}", "wald µs": micro(own["each"])}
        for method in ("auto", "profile"):
            done = python("benchmarks.studies", "measure", years, n, fraction, method)
            row[f"{method} µs"] = micro(done.figures["each"])
        yield row


def _bass_file(scratch: Path) -> Path | None:
    import pandas as pd

    folder = PEER_DATA / "striped-bass"
    if not folder.is_dir():
        print("Striped bass is skipped: its data are not part of the project.", file=sys.stderr)
        return None
    fates = [pd.read_csv(folder / f"{f}.csv").assign(fate=f) for f in ("harvested", "released")]
    pd.concat(fates).to_csv(scratch / "bass.csv", index=False)
    return scratch / "bass.csv"


def startup(scratch: Path) -> Iterator[Row]:
    def row(name: str, ours: Callable[[], Run], theirs: Callable[[], Run]) -> Row:
        pairs = [(ours().seconds, theirs().seconds) for _ in range(6)][1:]
        own, other = map(median, zip(*pairs, strict=True))
        times = {
            "jaxtag s": f"{own:.2f}",
            "script s": f"{other:.2f}",
            "ratio": f"{own / other:.2f}",
        }
        return {"command": name, **times}

    def cod_script() -> Run:
        return python("benchmarks.peers.cod_script", ROOT / "jaxtag/tables/data/cod.csv")

    cod, kept = ("jaxtag", "fit", "single-release", "example:cod"), scratch / "cli-cache"
    fresh = (scratch / f"cold-{n}" for n in range(100))
    yield row("cod, warm cache", lambda: python(*cod, cache=kept), cod_script)
    yield row("cod, cold cache", lambda: python(*cod, cache=next(fresh)), cod_script)
    if file := _bass_file(scratch):
        options = "--reporting", 0.43, "--hooking-mortality", 0.09, "--M", "blocks:1991,2000"
        yield row(
            "striped bass, warm cache",
            lambda: python("jaxtag", "fit", "rates", file, *options, cache=kept),
            lambda: python("benchmarks.peers.bass_script", file),
        )
    bare = [sys.executable, "-c", "pass"]
    yield row("`--help`", lambda: python("jaxtag", "--help"), lambda: run(bare))


def awkward(scratch: Path) -> Iterator[Row]:
    statuses = "ok", "boundary", "not_identified", "no_data", "not_converged"
    counted = (*statuses, "checked", "matched", "beaten")
    totals = dict.fromkeys(counted, 0)
    for name in FAMILIES:
        found = python("benchmarks.awkward", "measure", name, 11_200, 120).figures
        totals = {key: totals[key] + found.get(key, 0) for key in counted}
        yield {"data": name} | {key: f"{found.get(key, 0):,}" for key in counted}
    yield {"data": "all"} | {key: f"{totals[key]:,}" for key in counted}


def random_years(scratch: Path) -> Iterator[Row]:
    for years in (9, 20):
        (folder := scratch / f"{years}-random-years").mkdir()
        done = python("benchmarks.random_effects", "years", years, folder)
        ours = done.figures
        row: Row = {"years": years, "wald ms": milli(ours["each"])}
        row |= {"auto ms": milli(ours["default"]), "compile s": f"{ours['compiling']:.1f}"}
        row["peak MB"] = f"{done.megabytes:,.0f}"
        if (compiling := _tmb_compile_time(scratch, "random_years")) is not None:
            pace = run(["Rscript", "benchmarks/peers/random_years.R", folder, 100]).figures
            fits = (np.loadtxt(folder / file, delimiter=",") for file in ("jaxtag.csv", "fits.csv"))
            check_agreement("TMB", *fits)
            row |= {"TMB ms": milli(pace["seconds"] / 100), "TMB's compile s": f"{compiling:.0f}"}
            row["times TMB's rate"] = number(pace["seconds"] / 100 / ours["each"])
        yield row


def pooled(scratch: Path) -> Iterator[Row]:
    for copies in (1, 4, 16):
        done = python("benchmarks.random_effects", "experiments", copies)
        row: Row = {"experiments": f"{done.figures['experiments']:,}"}
        row |= {"wald ms": milli(done.figures["each"]), "peak MB": f"{done.megabytes:,.0f}"}
        yield row | {"compile s": f"{done.figures['compiling']:.1f}"}


EVERY = studies, intervals, batches, sizes, startup, awkward, random_years, pooled, sampling
SECTIONS = {section.__name__: section for section in EVERY}
