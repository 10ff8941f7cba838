"""A piece is a run of one scenario's replicates, reduced to sums that add up across pieces.

Short pieces are computed a bundle at a time. No piece's sums depend on the rest of its bundle.
"""

from collections.abc import Iterator, Mapping, Sequence
from itertools import accumulate, zip_longest
from math import ceil, inf
from typing import Any, NamedTuple

import numpy as np

from jaxtag.engine.batch import alike
from jaxtag.engine.problem import Floats, Ints, Mask
from jaxtag.engine.solver.status import Status
from jaxtag.engine.threads import join
from jaxtag.studies.analyse.analysis import pooled
from jaxtag.studies.analyse.hypotheses import ModelTest, pooled_test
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
# A bundle has at most this many pieces, since each has a cost of its own however short it is.
BUNDLE = 50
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


def bundles(pieces: Sequence[Piece], sizes: Sequence[int], workers: int) -> list[list[Piece]]:
    """Runs of pieces that hold no more work than a full one, and enough of them for the workers.

    `sizes` has each scenario's `piece_size`.
    """
    loads = [max((stop - start) / sizes[scenario], 1 / BUNDLE) for scenario, start, stop in pieces]
    most = sum(loads) / (workers * ceil(sum(loads) / workers)) if pieces else 0.0
    found: list[list[Piece]] = []
    filled = inf
    for piece, load in zip(pieces, loads, strict=True):
        if filled >= most or filled + load > 1:
            found.append([])
            filled = 0.0
        found[-1].append(piece)
        filled += load
    return found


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


class Outcomes(NamedTuple):
    """What the fits of a piece gave."""

    rows: dict[str, Any]  # some of `PER_REPLICATE`, by measured value and replicate
    statuses: Ints  # by model and status
    tests: Ints  # by test: the rejections, and the replicates that could be tested


def _fitted(
    jobs: Sequence[Job], pieces: Sequence[Piece], estimates: bool, threads: int | None
) -> Iterator[Outcomes]:
    """Each piece's outcomes, from one fit of them all. Each has its job, and those one `form`."""
    sizes, intervals = [stop - start for _, start, stop in pieces], jobs[0].intervals
    numbers = np.concatenate([np.arange(start, stop) for _, start, stop in pieces])
    counts = join([job.generator.draw(*piece[1:]) for job, piece in zip(jobs, pieces, strict=True)])
    rows, statuses, tests = [], [], []
    for models in zip(*(job.models for job in jobs), strict=True):
        fits = pooled([model.analysis for model in models], sizes).fit(counts, threads, numbers)
        found = {"estimate": fits.field("values"), "se": fits.by_row(lambda fitted: fitted.se)}
        if intervals != "none":
            found["lower"] = fits.by_row(lambda fitted: fitted.limits[0])
            found["upper"] = fits.by_row(lambda fitted: fitted.limits[1])
        if estimates:
            found |= {"flag": fits.field("flags"), "status": fits.field("status")}
            if intervals == "auto":
                found["interval"] = fits.by_row(lambda fitted: fitted.methods)
        rows.append(found)
        statuses.append(
            np.hstack([f.solution.status.reshape(len(counts), -1) for f in fits.fitted])
        )
        for same in zip(*(model.tests for model in models), strict=True):
            tests.append(np.array(pooled_test(same, sizes).outcomes(fits)))
    whole = join(rows)
    for size, end in zip(sizes, accumulate(sizes), strict=True):
        own = slice(end - size, end)
        yield Outcomes(
            {name: array[:, own] for name, array in whole.items()},
            np.array([np.bincount(s[own].ravel(), minlength=len(Status)) for s in statuses]),
            np.array([test[:, own].sum(axis=1) for test in tests], dtype=np.int64).reshape(-1, 2),
        )


def _reduced(
    job: Job, piece: Piece, outcomes: Outcomes, estimates: bool, threads: int | None
) -> PartialSums:
    (_, start, stop), (rows, statuses, tests) = piece, outcomes
    values, centres = rows["estimate"], job.centres
    limits = (rows["lower"], rows["upper"]) if "lower" in rows else None
    # Moving an estimate by its own truth's distance from the usual one measures it against both.
    if (shift := job.shifts(start, stop)) is not None:
        values, rows["shift"] = values - shift, shift
        limits = limits and (limits[0] - shift, limits[1] - shift)
    with np.errstate(all="ignore"):
        moments = _sums(values - centres[:, None], rows["se"], limits, job.truths)
    sums: PartialSums = {"centres": centres, "sums": moments, "ends": _ends(values)}
    sums |= {"statuses": statuses, "tests": tests}
    if start < (end := min(stop, FURTHER_REPLICATES)):
        if any(model.under_nulls for model in job.models):
            sums["sizes"] = _sizes(job, start, end, threads)
        if job.uncertain and (len(tests) or job.cv_targets is not None):
            sums |= _assured(job, job.uncertain.draw(start, end), threads)
    if start < min(EXACT_REPLICATES, EXACT_VALUES // len(values)):
        sums |= {name: rows[name] for name in ("estimate", "shift") if name in rows}
    else:
        sums["bins"], sums["counts"] = binned(values, centres)
    return sums | rows if estimates else sums


def compute(
    jobs: Mapping[int, Job], bundle: Sequence[Piece], estimates: bool, threads: int | None = 1
) -> list[PartialSums]:
    """Draw, fit and sum each piece of the bundle. `jobs` has those of its scenarios."""
    guided, found = [jobs[piece.scenario].guided() for piece in bundle], {}
    for same in alike(job.form for job in guided):
        pieces = [bundle[at] for at in same]
        fitted = _fitted([guided[at] for at in same], pieces, estimates, threads)
        for piece, outcomes in zip(pieces, fitted, strict=True):
            found[piece] = _reduced(jobs[piece.scenario], piece, outcomes, estimates, threads)
    return [found[piece] for piece in bundle]
