"""Intervals that allow for the uncertainty in the random effects' standard deviations.

A Wald interval takes a standard deviation at its estimate. When that is near 0, every year gets
the mean's narrow interval, which covers far too seldom. Here the standard deviation is integrated
out instead, under a flat prior: the Bayes empirical Bayes interval (Deely and Lindley 1981, JASA
76:833; Morris 1983, JASA 78:47). The model is refitted at a grid of its values. Each refit gives
every quantity a normal distribution on its link scale, and these are mixed in proportion to the
likelihood, with the means integrated out too.

Each standard deviation is an *axis* of its own, and so is a parameter such as M when it is near a
bound. Along one axis the others count through the normal errors, and the widest result stands.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jaxtag.engine.batch import Batch
from jaxtag.engine.problem import Floats, Ints, Mask
from jaxtag.engine.solver import held
from jaxtag.engine.solver.delta import values_and_errors
from jaxtag.engine.solver.laplace import effects_in
from jaxtag.engine.solver.status import Solution
from jaxtag.engine.threads import in_threads, join, pieces
from jaxtag.inference.intervals import SHARED_DISTANCE, from_link, to_link

NODES = 8
# The grid runs this many standard errors to each side, as the profile measures them.
REACH = 3.4
NEWTON_STEPS = 6


class Axis(NamedTuple):
    entry: held.Entry
    sets: Mask  # the data sets that need it


def axes(batch: Batch, solution: Solution, se: Floats) -> Iterator[Axis]:
    is_free = batch.field(".lower") < batch.field(".upper")
    for entry in held.entries(batch):
        column = entry.columns[0]
        value, (least, most) = solution.values[:, column], batch.bounds[:, batch.problem_of, column]
        is_far = np.minimum(value - least, most - value) >= SHARED_DISTANCE * se[:, column]
        sets = is_free[:, entry.slot] & np.isfinite(value) & (entry.is_deviation | ~is_far)
        if sets.any():
            yield Axis(entry, sets)


class Mixture(NamedTuple):
    """Normal distributions on the link scale, with the nodes on the last axis."""

    centres: Floats
    spreads: Floats
    weights: Floats  # 0 where a node gives no distribution

    def take(self, *at: Ints) -> "Mixture":
        return Mixture._make(field[at] for field in self)

    def _tail(self, point: Floats) -> tuple[Floats, Floats]:
        """The normal deviate of the chance below `point`, and its slope."""
        from scipy.special import ndtr, ndtri

        each = (point[..., None] - self.centres) / self.spreads
        # The smaller tail keeps its digits.
        side = np.where((self.weights * each).sum(axis=-1) > 0, -1.0, 1.0)
        z = side * ndtri((self.weights * ndtr(side[..., None] * each)).sum(axis=-1))
        density = self.weights * np.exp((z[..., None] ** 2 - each**2) / 2) / self.spreads
        return z, density.sum(axis=-1)

    def z(self, point: Floats) -> Floats:
        return self._tail(point)[0]

    def quantile(self, z: Floats) -> Floats:
        """By Newton's method on the normal deviate, which is nearly linear in the point."""
        mean = (self.weights * self.centres).sum(axis=-1)
        squares = (self.centres - mean[..., None]) ** 2 + self.spreads**2
        sd = np.sqrt((self.weights * squares).sum(axis=-1))
        point = mean + z * sd
        for step in range(NEWTON_STEPS):
            reached, slope = self._tail(point)
            point += np.clip((z - reached) / slope, -sd * 0.7**step, sd * 0.7**step)
        return np.asarray(point)


def _mixture(batch: Batch, x: Floats, axis: Axis, nodes: Floats, scale: Floats) -> Mixture:
    """By data set, quantity and node."""
    random = {term.parameter for term in effects_in(batch.layout).terms}
    means = [e.offset + at for e in batch.layout.maps if e.name in random for at in range(e.size)]
    found, start = [], x
    for node in nodes.T:
        maximum = axis.entry.fit(batch, node, start)
        start = np.where(maximum.converged, maximum.x, x.T).T
        values, se = values_and_errors(batch, maximum)
        centre, slope = to_link(values, *batch.ranges)
        volume = sum(np.log(maximum.factor[slot, slot]) for slot in means)
        support = np.where(maximum.converged, maximum.value / scale + volume, np.nan)
        spread = se * slope * np.sqrt(scale)[:, None]
        found.append((centre, spread, np.broadcast_to(support[:, None], se.shape)))
    centres, spreads, support = (np.stack(same, axis=-1) for same in zip(*found, strict=True))
    usable = np.isfinite(centres + spreads + support) & (spreads > 0)
    support = np.where(usable, support, -np.inf)
    weights = np.exp(support - support.max(axis=-1, keepdims=True))
    weights /= weights.sum(axis=-1, keepdims=True)
    return Mixture(np.where(usable, centres, 0.0), np.where(usable, spreads, 1.0), weights)


class Integrated:
    """A mixture for each axis, from its profile `limits` at `critical` standard errors."""

    @np.errstate(all="ignore")
    def __init__(
        self,
        batch: Batch,
        solution: Solution,
        along: list[Axis],
        limits: tuple[Floats, Floats],
        critical: Floats,
        scale: Floats,
        threads: int | None,
    ) -> None:
        self.ranges, self.values = np.array(batch.ranges), solution.values
        self.mixtures: list[tuple[Mask, Mixture]] = []
        for axis in along:
            column = axis.entry.columns[0]
            estimate = solution.values[:, column]
            ends = [estimate + (own[:, column] - estimate) * REACH / critical for own in limits]
            first, last = np.clip(ends, *batch.bounds[:, batch.problem_of, column])
            nodes = first[:, None] + (last - first)[:, None] * (np.arange(NODES) + 0.5) / NODES
            if not (rows := np.flatnonzero(sets := axis.sets & np.isfinite(last - first))).size:
                continue

            @np.errstate(all="ignore")
            def one(own: Ints, axis: Axis = axis, nodes: Floats = nodes) -> Mixture:
                return _mixture(batch.take(own), solution.x[own], axis, nodes[own], scale[own])

            cuts = [rows[cut] for cut in pieces(batch, threads, len(rows))]
            self.mixtures.append((sets, join(in_threads(one, cuts, threads))))

    def _each(self, sets: Ints, columns: Ints) -> Iterator[tuple[Mask, Mixture]]:
        for has, mixture in self.mixtures:
            own = has[sets]
            yield own, mixture.take(np.cumsum(has)[sets[own]] - 1, columns[own])

    @np.errstate(all="ignore")
    def limits(self, wanted: Mask, critical: Floats) -> tuple[Floats, Floats]:
        sets, columns = np.nonzero(wanted)
        ends, whole = np.full((2, len(sets)), np.nan), np.full((2, *wanted.shape), np.nan)
        for own, mixture in self._each(sets, columns):
            ends[0, own] = np.fmin(ends[0, own], mixture.quantile(-critical[sets[own]]))
            ends[1, own] = np.fmax(ends[1, own], mixture.quantile(critical[sets[own]]))
        whole[:, sets, columns] = from_link(ends, *self.ranges[:, columns])
        return np.minimum(whole[0], self.values), np.maximum(whole[1], self.values)

    @np.errstate(all="ignore")
    def z(self, sets: Ints, columns: Ints, null: Floats) -> Floats:
        """The statistic that agrees with the limits: the least extreme among the axes."""
        point = to_link(null, *self.ranges[:, columns])[0]
        least, most = np.full((2, len(sets)), np.nan)
        for own, mixture in self._each(sets, columns):
            z = -mixture.z(point[own])
            least[own], most[own] = np.fmin(least[own], z), np.fmax(most[own], z)
        return np.asarray(np.clip(0.0, least, most))
