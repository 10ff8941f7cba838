"""One data set's posterior: its chains, their diagnostics, and checks of the priors and the fit.

A prior's *overlap* is the area that its density shares with the posterior's (Garrett and Zeger
2000, Biometrics 56:1055). It is the same on any scale, so it is measured on that of the prior's own
quantiles, where the prior is flat.

The posterior predictive check draws new counts from each draw of the parameters. Its P value is the
share of them that lie further from their means than the data do (Gelman, Meng and Stern 1996,
Statistica Sinica 6:733). The distance is Freeman and Tukey's, which needs no pooling of sparse
cells (Brooks, Catchpole and Morgan 2000, Statistical Science 15:357).
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from jaxtag.engine import nuts
from jaxtag.engine.batch import Batch
from jaxtag.engine.convergence import diagnose
from jaxtag.engine.goodness import blocks
from jaxtag.engine.layout import unpack, width
from jaxtag.engine.priors import targets
from jaxtag.engine.problem import Floats, Ints, Mask
from jaxtag.engine.solver.laplace.modes import values_given_effects
from jaxtag.inference.priors import Assigned

# The acceptance rate that sets the step size, and those to try after divergences. The last is
# slow, and helps only if no more than that share diverged.
ACCEPTANCE, CAREFUL, MOST_CAREFUL, FEW_DIVERGED = 0.9, 0.99, 0.999, 0.002
# Chains that mix slowly are run again, this many times as long, unless each transition already
# takes that many gradients.
THINNING, MOST_STEPS = 5, 200
# Vehtari and others' (2021) limits for R-hat and for the effective draws.
MAX_R_HAT, MIN_ESS = 1.01, 400
# For normal densities with one centre, the prior then gives over half of the information.
MUCH_OVERLAP = 0.85
BINS = 20
# A posterior whose median is this far into a tail of its prior disagrees with it.
TAIL = 0.005
# The most draws, and the most counts in all, that the predictive check takes.
CHECKED, CHECKED_CELLS = 1000, 4_000_000


@dataclass(frozen=True)
class Sampling:
    """The arguments of `sample` that `fit` lacks."""

    chains: int
    draws: int
    priors: Mapping[str, str]


class Marginal(NamedTuple):
    """One prior, and the posterior draws of its target."""

    assigned: Assigned
    draws: Floats  # by chain and draw

    def share_below(self, values: Floats | float) -> Floats:
        """The prior's distribution function, within the target's range."""
        target, prior, _ = self.assigned
        first, last = prior.cdf([target.low, target.high])
        return np.asarray((prior.cdf(values) - first) / (last - first))

    @property
    def overlap(self) -> float:
        counts = np.histogram(self.share_below(self.draws), BINS, (0, 1))[0]
        return float(np.minimum(counts / self.draws.size, 1 / BINS).sum())

    @property
    def disagrees(self) -> bool:
        prior, median = self.assigned.prior, float(np.median(self.draws))
        here, usual = prior.log_density.at(np, np.array([median, prior.typical]))
        # The end of a flat prior is no tail. A wide lognormal is dense even far into its own.
        is_thin = here < usual - 2 or prior.name == "lognormal"
        return bool(is_thin and not TAIL < self.share_below(median) < 1 - TAIL)


class Predictive(NamedTuple):
    observed: Floats  # the discrepancy of the data, at each draw that was checked
    replicated: Floats
    cells: Floats  # the mean, and the limits of new counts, laid out as the batch's counts

    @property
    def p_value(self) -> float:
        return float((np.sum(self.replicated >= self.observed) + 1) / (len(self.observed) + 1))


class Sampled(NamedTuple):
    values: Floats  # by quantity, chain and draw
    r_hat: Floats  # by quantity, and NaN for one that does not vary
    ess: Floats
    worst_r_hat: float  # these three cover the nuisance parameters too
    least_ess: float
    least_tail_ess: float
    divergent: Mask  # by chain and draw
    marginals: Sequence[Marginal]
    predictive: Predictive

    def faults(self) -> Iterator[str]:
        """Why the draws cannot be trusted."""
        if count := int(self.divergent.sum()):
            yield f"{count:,} of {self.divergent.size:,} transitions diverged"
        if not self.worst_r_hat <= MAX_R_HAT:
            yield f"R-hat reaches {self.worst_r_hat:.3f}, and should be under {MAX_R_HAT}"
        if not (least := min(self.least_ess, self.least_tail_ess)) >= MIN_ESS:
            yield f"a value has {least:.0f} effective draws, and should have {MIN_ESS}"


def _copies(batch: Batch, n: int) -> Batch:
    return batch.take(np.zeros(n, dtype=np.int64))


def _values(batch: Batch, points: Floats, stream: np.random.Generator) -> Floats:
    """By draw and quantity. Measurements, such as a harvest, are drawn with their errors."""
    layout, copies = batch.layout, _copies(batch, len(points))
    if measured := list(blocks(batch, points[:1]))[len(layout.counted) :]:
        drawn = [
            block.draw(len(points), stream, 1.0).reshape(len(points), -1) for block in measured
        ]
        own = copies.counts[:, width(layout.counted) :]
        own[:] = np.where(np.isnan(own), np.nan, np.concatenate(drawn, axis=1))
    return values_given_effects(copies, points)


def _check(batch: Batch, points: Floats, level: float, stream: np.random.Generator) -> Predictive:
    most = min(CHECKED, max(100, CHECKED_CELLS // batch.counts.shape[1]))
    points = points[:: -(-len(points) // most)]
    n, cells = len(points), []
    distances = np.zeros((2, n))
    for block, _ in zip(blocks(_copies(batch, n), points), batch.layout.counted, strict=False):
        drawn, root = (
            block.draw(n, stream, 1.0).reshape(block.means.shape),
            block.means.clip(0) ** 0.5,
        )
        for total, counts in zip(distances, (block.counts, drawn), strict=True):
            total += np.where(block.is_cell(), (np.sqrt(counts) - root) ** 2, 0.0).sum(axis=(1, 2))
        limits = np.quantile(drawn, [(1 - level) / 2, (1 + level) / 2], 0, method="inverted_cdf")
        cells.append(np.reshape([block.means.mean(axis=0), *limits], (3, -1)))
    return Predictive(distances[0], distances[1], np.concatenate(cells, axis=1))


def _marginals(batch: Batch, points: Floats, priors: Sequence[Assigned]) -> list[Marginal]:
    data = unpack(batch.layout.inputs, batch.inputs[batch.problem_of[0]])
    found = {name: values for name, values, _ in targets(batch.layout.maps, points, data, np)}
    every = (Marginal(p, found[p.target.parameter][..., p.target.place].copy()) for p in priors)
    # A model may hold a value still, by its counts.
    return [marginal for marginal in every if np.ptp(marginal.draws) > 0]


def _examined(
    batch: Batch,
    found: nuts.Transitions,
    columns: Ints,
    priors: Sequence[Assigned],
    level: float,
    stream: np.random.Generator,
) -> Sampled:
    points = found.points.reshape(-1, found.points.shape[2])
    values = _values(batch, points, stream).T[columns].reshape(-1, *found.divergent.shape)
    marginals = _marginals(batch, found.points, priors)
    every = np.concatenate([values, found.free.transpose(2, 0, 1)[: batch.layout.size]])
    # A derived value may be constant but for rounding. The sampler's own places always count.
    varies = np.ptp(every, axis=(1, 2)) > 1e-12 * np.abs(every).max(axis=(1, 2))
    varies[len(values) :] = True
    r_hat, ess, tails = figures = np.full((3, len(every)), np.nan)
    figures[:, varies] = diagnose(every[varies])
    worst = r_hat[varies].max(), ess[varies].min(), np.nanmin(tails, initial=np.inf)
    own = r_hat[: len(values)], ess[: len(values)]
    predictive = _check(batch, points, level, stream)
    return Sampled(values, *own, *worst, found.divergent, marginals, predictive)


def _safer(plan: nuts.Plan, sampled: Sampled, steps: float) -> nuts.Plan:
    """The plan for another attempt, or the same one if none is needed or none would help."""
    if sampled.divergent.any():
        is_close = plan.acceptance >= CAREFUL and sampled.divergent.mean() <= FEW_DIVERGED
        acceptance = MOST_CAREFUL if is_close else max(plan.acceptance, CAREFUL)
        return plan._replace(acceptance=acceptance, gives_up=False)
    # Thinning cannot make up for too few draws.
    is_hopeful = plan.chains * plan.draws >= 2 * MIN_ESS and steps < MOST_STEPS
    return plan._replace(thinning=THINNING) if is_hopeful and any(sampled.faults()) else plan


@np.errstate(all="ignore")
def sample_one(
    batch: Batch,
    start: Floats,
    bounds: tuple[Floats, Floats],
    columns: Ints,
    priors: Sequence[Assigned],
    sampling: Sampling,
    level: float,
    stream: np.random.Generator,
    threads: int,
    count: Callable[[int], None],
) -> Sampled | None:
    """The posterior of the quantities in `columns`, for a batch of one. None if it has none."""
    target = nuts.Target(batch.inputs[batch.problem_of[0]], batch.counts[0], *bounds)
    # One divergence is enough to call for smaller steps, so the first plan need not be finished.
    plan = nuts.Plan(sampling.chains, sampling.draws, ACCEPTANCE, gives_up=True)
    typical = batch.field(".start")[0]
    while True:
        found = nuts.sample_chains(
            batch.layout, target, start, typical, plan, stream, threads, count
        )
        if found is None:
            return None
        sampled = _examined(batch, found, columns, priors, level, stream)
        if (safer := _safer(plan, sampled, found.steps.mean())) == plan:
            return sampled
        plan = safer
        count(-sampling.chains * (nuts.WARM_UP + found.steps.shape[1]))
