"""Performance measures and their Monte Carlo errors, from the partial sums of a scenario's pieces.

The measures, and the errors of means and proportions, are those of Morris, White and Crowther
(2019, Statistics in Medicine 38:2074, table 6). Their errors for measures of spread assume normal
estimates, which those near a bound are not. So these come from the delta method on the sample's
own first four moments.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from jaxtag.engine.problem import Floats, Ints
from jaxtag.studies.analyse.plan import Plan
from jaxtag.studies.execute.pieces import PER_REPLICATE, SUMS, PartialSums
from jaxtag.studies.execute.quantile_sketch import QuantileSketch

# The even bins of a histogram.
BINS = 40
# The histogram's even bins leave out this share at each end, which gets one bin of its own.
TAIL = 0.002
# A quantile's error comes from the order statistics this many binomial errors to either side.
Z = 1.96

Measure = tuple[Any, Any, Any]  # the value, its Monte Carlo error, and the replicates used


class Summary(NamedTuple):
    """A finished scenario."""

    measures: dict[str, Measure]  # each an array with an entry for each row
    tests: Ints  # by test: the rejections, and the replicates that could be tested
    statuses: Ints  # by model and status
    edges: Floats  # of each row's histogram
    heights: Ints
    estimates: PartialSums  # by row and replicate, if they were asked for
    sizes: Sequence[Measure | None]  # by test, where the truth breaks the model
    assurances: Sequence[Measure | None]  # by test, where the truth is uncertain
    precise: Sequence[Measure | None]  # by row: the assurance of a search's target CV


def quantile_name(share: float) -> str:
    return "q" + f"{share:.9f}"[2:].rstrip("0").ljust(3, "0")


def proportion(count: Any, n: Any) -> Measure:
    share = count / n
    return share, np.sqrt(share * (1 - share) / n), n


def _mean_error(total: Floats, squares: Floats, n: Floats) -> Floats:
    return np.asarray(np.sqrt(np.maximum(squares / n - (total / n) ** 2, 0.0) / (n - 1)))


def _from_sums(sums: Floats, centres: Floats, truths: Floats) -> dict[str, Measure]:
    s = dict(zip(SUMS, sums, strict=True))
    n, n_v, n_w = s["n"], s["n_v"], s["n_w"]
    d, d2, d3, d4 = (s[name] / n for name in ("d", "d2", "d3", "d4"))
    m2 = np.where(np.isinf(d2), np.inf, np.maximum(d2 - d**2, 0.0))
    m3 = d3 - 3 * d * d2 + 2 * d**3
    m4 = d4 - 4 * d * d3 + 6 * d**2 * d2 - 3 * d**4
    mean, sd = centres + d, np.where(n > 1, np.sqrt(m2 * n / (n - 1)), np.nan)
    bias, mean_error, cv = mean - truths, sd / np.sqrt(n), sd / np.abs(mean)
    # The squared relative errors of the empirical and the model's standard errors.
    of_sd = np.where(m2 > 0, np.maximum(m4 / m2**2 - (n - 3) / (n - 1), 0.0) / (4 * n), 0.0)
    v = s["v"] / n_v
    of_se = (_mean_error(s["v"], s["v2"], n_v) / (2 * v)) ** 2
    together = s["vd2"] - v * s["d2_if_v"] - 2 * d * (s["vd"] - v * s["d_if_v"])
    of_ratio = np.maximum(of_sd + of_se - together / (2 * v * m2 * n * n_v), 0.0)
    of_cv = np.maximum(of_sd + m2 / (n * mean**2) - m3 / (n * mean * m2), 0.0)
    rmse = np.sqrt(m2 + bias**2)
    of_mse = np.maximum(m4 - m2**2 + 4 * bias * m3 + 4 * bias**2 * m2, 0.0) / (n - 1)
    size, ratio = np.where(truths == 0, np.nan, truths), np.sqrt(v) / sd
    return {
        "mean": (mean, mean_error, n),
        "bias": (bias, mean_error, n),
        "relative_bias": (bias / size, mean_error / np.abs(size), n),
        "empirical_se": (sd, sd * np.sqrt(of_sd), n),
        "model_se": (np.sqrt(v), np.sqrt(v * of_se), n_v),
        "model_se_relative_error": (ratio - 1, ratio * np.sqrt(of_ratio), n_v),
        "rmse": (rmse, np.sqrt(of_mse) / (2 * rmse), n),
        "cv": (cv, cv * np.sqrt(of_cv), n),
        "coverage": proportion(np.where(np.isfinite(truths), s["covered"], np.nan), n_w),
        "interval_width": (s["w"] / n_w, _mean_error(s["w"], s["w2"], n_w), n_w),
    }


def _quantiles(ranks: Floats, values: Floats, shares: Floats) -> Floats:
    """The quantiles, and their errors from the order statistics that would bracket them."""
    if not len(ranks):
        return np.full((2, len(shares)), np.nan)
    last, spread = ranks[-1], np.sqrt((ranks[-1] + 1) * shares * (1 - shares))
    at = np.clip(shares * last + np.outer([0, -Z, Z], spread), 0, last)
    middle, below, above = np.interp(at, ranks, values)
    return np.array([middle, (above - below) / (at[2] - at[1]) * spread])


def _histogram(ranks: Floats, values: Floats) -> tuple[Floats, Any]:
    finite = values[np.isfinite(values)]
    if not len(finite):
        return np.full(BINS + 3, np.nan), np.zeros(BINS + 2)
    span = np.interp(np.array([TAIL, 1 - TAIL]) * ranks[-1], ranks, values)
    low, high = np.clip(span, finite[0], finite[-1])
    inner = np.linspace(low, high, BINS + 1)
    below = np.ceil(np.interp(inner, values, ranks))
    below[inner <= values[0]] = 0
    below[-1] = np.floor(np.interp(inner[-1], values, ranks)) + 1
    totals = np.maximum.accumulate([0, *below, ranks[-1] + 1])
    return np.array([values[0], *inner, values[-1]]), np.diff(totals)


def _joined_ends(ends: Floats) -> Floats:
    least, most = np.fmin.reduce(ends[:, 0]), np.fmax.reduce(ends[:, 1])
    ties = [
        (ends[:, 2 + side] * (ends[:, side] == end)).sum(0)
        for side, end in enumerate([least, most])
    ]
    return np.array([least, most, *ties])


@dataclass
class Collector:
    """Takes a scenario's pieces in any order, and gives the same summary for every order."""

    plan: Plan
    keeps_estimates: bool
    replicates: int = 0
    sums: dict[int, PartialSums] = field(default_factory=dict)

    def __post_init__(self) -> None:
        self.sketch = QuantileSketch(self.plan.job.centres)

    def add(self, start: int, stop: int, sums: PartialSums) -> None:
        if "bins" in sums:
            self.sketch.add_bins(sums["bins"], sums["counts"])
        else:
            self.sketch.exact.append(sums["estimate"] - sums.get("shift", 0.0))
        names = ["sums", "ends", "statuses", "tests", "sizes", "assurances", "precise"]
        if self.keeps_estimates:
            names += PER_REPLICATE
        self.sums[start] = {name: sums[name] for name in names if name in sums}
        self.replicates += stop - start

    def _all(self, name: str) -> Sequence[Any]:
        return [self.sums[start][name] for start in sorted(self.sums)]

    def _shares(self, name: str, length: int) -> list[Measure | None]:
        """From counts and trials that only some pieces have."""
        parts = [own[name] for own in self.sums.values() if name in own]
        totals = sum(parts, np.zeros((length, 2), dtype=np.int64))
        return [proportion(count, n) if n else None for count, n in totals]

    def summary(self) -> Summary:
        job, shares = self.plan.job, np.array([0.5, *self.plan.scenario["quantiles"]])
        with np.errstate(all="ignore"):
            ends, sums = _joined_ends(np.array(self._all("ends"))), np.sum(self._all("sums"), 0)
            moments = _from_sums(sums, self.sketch.centres, job.truths)
            described = [
                (_quantiles(*curve, shares), *_histogram(*curve))
                for curve in self.sketch.curves(ends)
            ]
        quantiles, edges, heights = map(np.array, zip(*described, strict=True))
        n, none = sums[0], np.full(len(edges), np.nan)
        names = ["median", *map(quantile_name, shares[1:])]
        measures = {"truth": (job.truths, none, none), "mean": moments["mean"]}
        measures |= {name: (*quantiles[:, :, i].T, n) for i, name in enumerate(names)}
        measures |= {"min": (ends[0], none, n), "max": (ends[1], none, n)} | moments
        if job.intervals == "none":
            del measures["coverage"], measures["interval_width"]
        kept = (name for name in PER_REPLICATE if name in self.sums[0])
        return Summary(
            measures,  # type: ignore[arg-type]
            np.sum(self._all("tests"), axis=0),
            np.sum(self._all("statuses"), axis=0),
            edges,
            heights.astype(np.int64),
            {name: np.concatenate(self._all(name), axis=1) for name in kept},
            self._shares("sizes", len(job.test_keys)),
            self._shares("assurances", len(job.test_keys)),
            self._shares("precise", len(job.truths)),
        )
