"""A piece is a run of one scenario's replicates, reduced to sums that add up across pieces."""

from typing import Any, NamedTuple

import numpy as np

from jaxtag.engine.problem import Floats
from jaxtag.engine.solver.status import Status
from jaxtag.studies.analyse.hypotheses import ModelTest
from jaxtag.studies.analyse.plan import Job
from jaxtag.studies.execute.quantile_sketch import binned

PartialSums = dict[str, Any]

#: The rows of a tally's `sums`. d is an estimate less its centre, v a squared standard error and
#: w an interval's width. n, n_v and n_w count the replicates that have each.
SUMS = "n d d2 d3 d4 n_v v v2 d_if_v d2_if_v vd vd2 n_w w w2 covered".split()
PER_REPLICATE = ("estimate", "se", "lower", "upper", "flag", "status")
# Estimates are kept whole, for exact quantiles, up to this many replicates and this many values.
EXACT_REPLICATES = 100_000
EXACT_VALUES = 4_000_000
SIZES = (20_000, 10_000, 5000, 2000, 1000, 500, 200, 100, 50, 20, 10, 5, 2, 1)
# The arithmetic in a piece, which should take well under a second, and the numbers that it holds.
WORK = 30_000_000
NUMBERS = 2_500_000


class Piece(NamedTuple):
    scenario: int
    start: int
    stop: int


def piece_size(job: Job) -> int:
    """It depends on the scenario alone: never on the clock, the machine or the replicates."""
    work, numbers = 0.0, len(job.source.means)
    for fitting in job.models:
        searches = sum(
            1 if isinstance(test, ModelTest) else 4 * (test.hypothesis.method != "wald")
            for test in fitting.tests
        )
        searches += 10 * len(fitting.truths) * (job.intervals == "profile")
        shares = fitting.analysis.shares
        repeats = 1 + searches / sum(len(share.cells) for share in shares)
        for share in shares:
            size, (designs, cells) = share.batch.layout.size, share.cells.shape
            work += designs * size * (cells + size**2 / 4) * repeats
            numbers += designs * (cells + len(share.batch.ranges[0]))
    return next((n for n in SIZES if n * work <= WORK and n * numbers <= NUMBERS), 1)


def _present(values: Floats) -> tuple[Any, Any]:
    """The mask of the missing values, or None, and each row's count. They become 0 in place."""
    missing = np.isnan(values)
    if not missing.any():
        return None, np.full(len(values), values.shape[1])
    values[missing] = 0.0
    return missing, values.shape[1] - np.count_nonzero(missing, axis=1)


def _sums(d: Floats, se: Floats, limits: Any, truths: Floats) -> Floats:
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


def compute(
    job: Job, start: int, stop: int, estimates: bool, threads: int | None = 1
) -> PartialSums:
    """Draw, fit and sum the replicates from `start` up to `stop`."""
    counts = job.source.draw(start, stop)
    kept: dict[str, list[Any]] = {name: [] for name in PER_REPLICATE}
    statuses, tests = [], []
    for fitting in job.models:
        fits = fitting.analysis.fit(counts, threads)
        values, se = fits.field("values"), fits.se()
        found = {"estimate": values, "se": se}
        if job.intervals == "wald":
            found["lower"], found["upper"] = fits.wald(values, se, job.level)
        elif job.intervals == "profile":
            found["lower"], found["upper"] = fits.profile(job.level)
        if estimates:
            found |= {"flag": fits.field("flags"), "status": fits.field("status")}
        for name, array in found.items():
            kept[name].append(array)
        status = fits.by_data_set(lambda solved: solved.solution.status)
        statuses.append(np.bincount(status.ravel(), minlength=len(Status)))
        tests += [np.sum(test.outcomes(fits, values, se, counts), 1) for test in fitting.tests]

    rows = {n: a[0] if len(a) == 1 else np.concatenate(a) for n, a in kept.items() if a}
    values, centres = rows["estimate"], job.centres
    limits = (rows["lower"], rows["upper"]) if "lower" in rows else None
    with np.errstate(all="ignore"):
        sums = _sums(values - centres[:, None], rows["se"], limits, job.truths)
    tally: PartialSums = {"centres": centres, "sums": sums, "ends": _ends(values)}
    tally["statuses"] = np.array(statuses)
    tally["tests"] = np.array(tests, dtype=np.int64).reshape(-1, 2)
    if start < min(EXACT_REPLICATES, EXACT_VALUES // len(values)):
        tally["estimate"] = values
    else:
        tally["bins"], tally["counts"] = binned(values, centres)
    return tally | rows if estimates else tally
