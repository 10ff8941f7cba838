"""A piece is a run of one scenario's replicates, reduced to sums that add up across pieces."""

from itertools import zip_longest
from typing import Any, NamedTuple

import numpy as np

from jaxtag.engine.problem import Floats, Ints, Mask
from jaxtag.engine.solver.status import Status
from jaxtag.studies.analyse.hypotheses import ModelTest
from jaxtag.studies.analyse.plan import Job
from jaxtag.studies.execute.quantile_sketch import binned

#: Named arrays, as a piece's file stores them.
PartialSums = dict[str, Any]

#: The rows of the array "sums". d is an estimate less its centre, v a squared standard error and
#: w an interval's width. n, n_v and n_w count the replicates that have each.
SUMS = "n d d2 d3 d4 n_v v v2 d_if_v d2_if_v vd vd2 n_w w w2 covered".split()
PER_REPLICATE = ("estimate", "se", "lower", "upper", "flag", "status", "interval", "shift")
# Estimates are kept whole, for exact quantiles, up to this many replicates and this many values.
EXACT_REPLICATES = 100_000
EXACT_VALUES = 4_000_000
SIZES = (20_000, 10_000, 5000, 2000, 1000, 500, 200, 100, 50, 20, 10, 5, 2, 1)
# The arithmetic in a piece, which should take well under a second, and the numbers that it holds.
WORK = 30_000_000
NUMBERS = 2_500_000
# A piece may have this many times that arithmetic, to take in a whole run of draws.
LONGEST = 8
# Size and assurance need draws of their own. This many put their Monte Carlo error under 0.005.
FURTHER_REPLICATES = 10_000


class Piece(NamedTuple):
    scenario: int
    start: int
    stop: int


def piece_size(job: Job) -> int:
    """It depends on the scenario alone: never on the clock, the machine or the replicates."""
    work, numbers = 0.0, len(job.generator.means)
    for model in job.models:
        searches = sum(
            1 if isinstance(test, ModelTest) else 4 * (test.hypothesis.method != "wald")
            for test in model.tests
        )
        if job.intervals == "profile":
            # A value's two limits cost about one fit, or ten where the profile must be followed.
            is_followed = any(share.batch.layout.effects for share in model.analysis.shares)
            searches += (10 if is_followed else 1) * len(model.truths)
        shares = model.analysis.shares
        if any(share.batch.layout.effects for share in shares) and job.intervals in (
            "auto",
            "profile",
        ):
            searches += 15
        repeats = 1 + searches / sum(len(share.cells) for share in shares)
        if model.analysis.settings.resamples:
            repeats += model.analysis.settings.replicates
        for share in shares:
            size, (designs, cells) = float(share.batch.layout.size), share.cells.shape
            if effects := share.batch.layout.effects:
                size += effects.width * effects.blocks ** (1 / 3)
            work += designs * size * (cells + size**2 / 4) * repeats
            numbers += designs * (cells + len(share.batch.ranges[0]))
    size = next((n for n in SIZES if n * work <= WORK and n * numbers <= NUMBERS), 1)
    # Each piece draws the whole of every run that it touches, which can cost more than its fits.
    run = job.generator.run_length
    return run if size < run and work * run <= LONGEST * WORK else size


def _present(values: Floats) -> tuple[Mask | None, Ints]:
    """The mask of the missing values, or None, and each row's count. They become 0 in place."""
    missing = np.isnan(values)
    if not missing.any():
        return None, np.full(len(values), values.shape[1])
    values[missing] = 0.0
    return missing, values.shape[1] - np.count_nonzero(missing, axis=1)


def _sums(d: Floats, se: Floats, limits: tuple[Floats, Floats] | None, truths: Floats) -> Floats:
    def total(values: Floats) -> Floats:
        return np.asarray(values.sum(axis=1))

    sums: dict[str, Any] = dict.fromkeys(SUMS, np.zeros(len(d)))
    sums["n"], d2, v = _present(d)[1], d * d, se * se
    sums |= {"d": total(d), "d2": total(d2), "d3": total(d2 * d), "d4": total(d2 * d2)}
    without_se, sums["n_v"] = _present(v)
    if without_se is not None:
        d[without_se] = d2[without_se] = 0.0
    sums |= {"v": total(v), "v2": total(v * v), "vd": total(v * d), "vd2": total(v * d2)}
    sums |= {"d_if_v": total(d), "d2_if_v": total(d2)}
    if limits is not None:
        lower, upper = limits
        w, slack = upper - lower, 1e-12 * np.abs(truths[:, None])
        covers = (lower <= truths[:, None] + slack) & (truths[:, None] - slack <= upper)
        sums |= {"n_w": _present(w)[1], "covered": np.count_nonzero(covers, axis=1)}
        sums |= {"w": total(w), "w2": total(w * w)}
    return np.array([sums[name] for name in SUMS], dtype=float)


def _ends(values: Floats) -> Floats:
    ends = [np.fmin.reduce(values, axis=1), np.fmax.reduce(values, axis=1)]
    return np.array(ends + [np.count_nonzero(values == end[:, None], axis=1) for end in ends])


def _sizes(job: Job, start: int, stop: int, threads: int | None) -> Ints:
    """By test: the rejections under its null, and the replicates."""
    found = []
    for model in job.models:
        for test, generator in zip_longest(model.tests, model.under_nulls):
            if generator is None:
                found.append((0, 0))
            else:
                fits = model.analysis.fit(generator.draw(start, stop), threads)
                found.append((test.outcomes(fits)[0].sum(), stop - start))
    return np.array(found, dtype=np.int64).reshape(-1, 2)


def _assured(job: Job, counts: Floats, threads: int | None) -> PartialSums:
    """Under uncertain truths: each test's rejections, and how often each row has its target CV."""
    rejections, cvs = [], []
    for model in job.models:
        fits = model.analysis.fit(counts, threads)
        rejections += [(test.outcomes(fits)[0].sum(), len(counts)) for test in model.tests]
        with np.errstate(all="ignore"):
            cvs.append(fits.by_row(lambda fitted: fitted.se) / np.abs(fits.field("values")))
    sums = {"assurances": np.array(rejections, dtype=np.int64).reshape(-1, 2)}
    if job.cv_targets is not None:
        met = np.sum(np.concatenate(cvs) <= job.cv_targets[:, None], axis=1)
        sums["precise"] = np.column_stack([met, np.full(len(met), len(counts))])
    return sums


def compute(
    job: Job, start: int, stop: int, estimates: bool, threads: int | None = 1
) -> PartialSums:
    """Draw, fit and sum the replicates from `start` up to `stop`."""
    counts = job.generator.draw(start, stop)
    kept: dict[str, list[Any]] = {name: [] for name in PER_REPLICATE}
    statuses, tests = [], []
    for model in job.models:
        fits = model.analysis.guided(job.generator.means).fit(counts, threads, start)
        found = {"estimate": fits.field("values"), "se": fits.by_row(lambda fitted: fitted.se)}
        if job.intervals != "none":
            found["lower"] = fits.by_row(lambda fitted: fitted.limits[0])
            found["upper"] = fits.by_row(lambda fitted: fitted.limits[1])
        if estimates:
            found |= {"flag": fits.field("flags"), "status": fits.field("status")}
            if job.intervals == "auto":
                found["interval"] = fits.by_row(lambda fitted: fitted.methods)
        for name, array in found.items():
            kept[name].append(array)
        status = np.concatenate([fitted.solution.status for fitted in fits.fitted])
        statuses.append(np.bincount(status, minlength=len(Status)))
        tests += [np.sum(test.outcomes(fits), 1) for test in model.tests]

    rows = {n: a[0] if len(a) == 1 else np.concatenate(a) for n, a in kept.items() if a}
    values, centres = rows["estimate"], job.centres
    limits = (rows["lower"], rows["upper"]) if "lower" in rows else None
    # Moving an estimate by its own truth's distance from the usual one measures it against both.
    if (shift := job.shifts(start, stop)) is not None:
        values, rows["shift"] = values - shift, shift
        limits = limits and (limits[0] - shift, limits[1] - shift)
    with np.errstate(all="ignore"):
        moments = _sums(values - centres[:, None], rows["se"], limits, job.truths)
    sums: PartialSums = {"centres": centres, "sums": moments, "ends": _ends(values)}
    sums["statuses"] = np.array(statuses)
    sums["tests"] = np.array(tests, dtype=np.int64).reshape(-1, 2)
    if start < (end := min(stop, FURTHER_REPLICATES)):
        if any(model.under_nulls for model in job.models):
            sums["sizes"] = _sizes(job, start, end, threads)
        if job.uncertain and (tests or job.cv_targets is not None):
            sums |= _assured(job, job.uncertain.draw(start, end), threads)
    if start < min(EXACT_REPLICATES, EXACT_VALUES // len(values)):
        sums |= {name: rows[name] for name in ("estimate", "shift") if name in rows}
    else:
        sums["bins"], sums["counts"] = binned(values, centres)
    return sums | rows if estimates else sums
