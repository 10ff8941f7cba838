"""Intervals that allow for the uncertainty in the random effects' standard deviations.

A Wald interval takes a standard deviation at its estimate. When that is near 0, every year gets
the mean's narrow interval, which covers far too seldom. Here the standard deviation is integrated
out instead, under a flat prior: the Bayes empirical Bayes interval (Deely and Lindley 1981, JASA
76:833; Morris 1983, JASA 78:47). The model is refitted at a grid of its values. Each refit gives
every quantity a normal distribution on its link scale, and these are mixed in proportion to the
likelihood, with the means integrated out too.

Each standard deviation is an *axis* of its own, and so is a parameter such as M when it is near a
bound. Along one axis the others count through the normal errors, and the widest result stands.
A standard deviation's own interval is that of its profile with the means integrated out.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from jaxtag.engine.batch import Batch
from jaxtag.engine.layout import spans
from jaxtag.engine.problem import Floats, Ints, Mask
from jaxtag.engine.solver.delta import values_and_errors
from jaxtag.engine.solver.laplace.kernels import effects_in
from jaxtag.engine.solver.profiles import held
from jaxtag.engine.solver.status import Flag, Solution
from jaxtag.engine.threads import in_threads, join, pieces
from jaxtag.inference.uncertainty.intervals import (
    SHARED_DISTANCE,
    from_link,
    needs_profile,
    to_link,
)
from jaxtag.inference.uncertainty.mixture import Mixture

NODES = 8
# The grid runs this many standard errors to each side, as the profile measures them.
REACH = 3.4


class Axis(NamedTuple):
    entry: held.Entry
    sets: Mask  # the data sets that need it


@dataclass(frozen=True, eq=False)
class Integrated:
    """The intervals of a batch of fits with random effects. `scale` is each one's c-hat."""

    batch: Batch
    solution: Solution
    scale: Floats
    critical: Floats
    threads: int | None

    @cached_property
    def _se(self) -> Floats:
        return np.asarray(self.solution.se * np.sqrt(self.scale)[:, None])

    def _bounds(self, column: int) -> Floats:
        return self.batch.bounds[:, self.batch.problem_of, column]

    @cached_property
    def _axes(self) -> list[Axis]:
        is_free, axes = self.batch.field(".lower") < self.batch.field(".upper"), []
        for entry in held.entries(self.batch):
            column = entry.columns[0]
            value, (least, most) = self.solution.values[:, column], self._bounds(column)
            is_far = (
                np.minimum(value - least, most - value) >= SHARED_DISTANCE * self._se[:, column]
            )
            sets = is_free[:, entry.slot] & np.isfinite(value) & (entry.is_deviation | ~is_far)
            axes.append(Axis(entry, sets))
        return [axis for axis in axes if axis.sets.any()]

    @cached_property
    def is_axis(self) -> Mask:
        marks = np.zeros(self.solution.values.shape, dtype=bool)
        for axis in self._axes:
            marks[np.ix_(axis.sets, axis.entry.columns)] = True
        return marks

    def _named(self, names: set[str]) -> Mask:
        marks = np.zeros(len(self.batch.ranges[0]), dtype=bool)
        for name, span in spans(self.batch.layout.quantities).items():
            marks[span] = name in names
        return marks

    @cached_property
    def is_deviation(self) -> Mask:
        """By quantity."""
        return self._named({term.sd for term in effects_in(self.batch.layout).terms})

    def needs_profile(self, is_predicted: Mask) -> Mask:
        """The usual rule, but an axis near its bound casts no doubt on the values around it."""
        solution, columns = self.solution, [axis.entry.columns[0] for axis in self._axes]
        bounded = solution.bounded - (solution.flags[:, columns] == Flag.boundary).sum(axis=1)
        se = np.where(self.is_axis | is_predicted, np.nan, self._se)
        doubtful = needs_profile(self.batch, solution._replace(bounded=bounded), se)
        random = [name for name, _ in effects_in(self.batch.layout).means]
        means = self._named({f"{kind}_{name}" for kind in ("mean", "beta") for name in random})
        return np.asarray((doubtful | self.is_axis) & ~(is_predicted | means | self.is_deviation))

    @cached_property
    def axis_limits(self) -> Floats:
        rise = np.broadcast_to((self.critical**2 * self.scale)[:, None], self.is_axis.shape)
        return held.limits(self.batch, self.solution, self.is_axis, rise, self.threads, self.scale)

    @np.errstate(all="ignore")
    def _mixture(self, entry: held.Entry, nodes: Floats, rows: Ints) -> Mixture:
        """By data set, quantity and node."""
        batch, x, scale = self.batch.take(rows), self.solution.points[rows], self.scale[rows]
        found, start = [], x
        for node in nodes[rows].T:
            maximum = entry.fit(batch, node, start)
            start = np.where(maximum.converged, maximum.point, x.T).T
            values, se = values_and_errors(batch, maximum)
            centre, slope = to_link(values, *batch.ranges)
            loglik = held.restricted_loglik(batch, maximum, scale) / scale
            loglik = np.broadcast_to(loglik[:, None], se.shape)
            found.append((centre, se * slope * np.sqrt(scale)[:, None], loglik))
        centres, spreads, loglik = (np.stack(same, axis=-1) for same in zip(*found, strict=True))
        usable = np.isfinite(centres + spreads + loglik) & (spreads > 0)
        loglik = np.where(usable, loglik, -np.inf)
        weights = np.exp(loglik - loglik.max(axis=-1, keepdims=True))
        weights /= weights.sum(axis=-1, keepdims=True)
        return Mixture(np.where(usable, centres, 0.0), np.where(usable, spreads, 1.0), weights)

    @cached_property
    def _mixtures(self) -> list[tuple[Mask, Mixture]]:
        """For each axis, the data sets that have a grid along it, and their mixtures."""
        mixtures = []
        for entry, sets in self._axes:
            estimate = self.solution.values[:, entry.columns[0]]
            reach = (self.axis_limits[..., entry.columns[0]] - estimate) * REACH / self.critical
            first, last = np.clip(estimate + reach, *self._bounds(entry.columns[0]))
            nodes = first[:, None] + (last - first)[:, None] * (np.arange(NODES) + 0.5) / NODES
            if (rows := np.flatnonzero(has := sets & np.isfinite(last - first))).size:
                cuts = [rows[cut] for cut in pieces(self.batch, self.threads, len(rows))]
                parts = in_threads(partial(self._mixture, entry, nodes), cuts, self.threads)
                mixtures.append((has, join(parts)))
        return mixtures

    def _each(self, sets: Ints, columns: Ints) -> Iterator[tuple[Mask, Mixture]]:
        for has, mixture in self._mixtures if len(sets) else ():
            own = has[sets]
            yield own, mixture.take(np.cumsum(has)[sets[own]] - 1, columns[own])

    @np.errstate(all="ignore")
    def limits(self, wanted: Mask) -> tuple[Floats, Floats]:
        sets, columns = np.nonzero(wanted & ~self.is_axis)
        ends, whole = np.full((2, len(sets)), np.nan), self.axis_limits.copy()
        for own, mixture in self._each(sets, columns):
            ends[0, own] = np.fmin(ends[0, own], mixture.quantile(-self.critical[sets[own]]))
            ends[1, own] = np.fmax(ends[1, own], mixture.quantile(self.critical[sets[own]]))
        whole[:, sets, columns] = from_link(ends, *np.array(self.batch.ranges)[:, columns])
        values = np.where(wanted, self.solution.values, np.nan)
        return np.minimum(whole[0], values), np.maximum(whole[1], values)

    @np.errstate(all="ignore")
    def z(self, sets: Ints, columns: Ints, null: Floats) -> Floats:
        """The statistic that agrees with the limits: the least extreme among the axes."""
        point = to_link(null, *np.array(self.batch.ranges)[:, columns])[0]
        least, most = np.full((2, len(sets)), np.nan)
        mixed = np.flatnonzero(~self.is_deviation[columns])
        for has, mixture in self._each(sets[mixed], columns[mixed]):
            own = mixed[has]
            z = -mixture.z(point[own])
            least[own], most[own] = np.fmin(least[own], z), np.fmax(most[own], z)
        z = np.clip(0.0, least, most)
        if (own := np.flatnonzero(self.is_deviation[columns])).size:
            rows, scale = sets[own], self.scale[sets[own]]
            some = self.batch.take(rows), self.solution.take(rows), columns[own], null[own]
            side = np.sign(self.solution.values[rows, columns[own]] - null[own])
            z[own] = side * np.sqrt(held.deviance_at(*some, scale) / scale)
        return np.asarray(z)
