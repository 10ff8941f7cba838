"""Profiles of a marginal likelihood along one entry of the solver's vector.

Such an entry is held simply by closing its bounds, which needs no penalty. That matters for a
standard deviation, which as the root of a variance has no slope at 0. A limit is found by the
secant method on the root of the deviance, within a bracket.

A *restricted* profile also integrates out the effects' means, by Laplace's approximation again. It
is REML's (Cox and Reid 1987, JRSS B 49:1), and allows for the degrees of freedom of the means.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jaxtag.engine.batch import Batch
from jaxtag.engine.layout import spans
from jaxtag.engine.problem import Floats, Ints, Mask
from jaxtag.engine.solver.laplace.kernels import effects_in
from jaxtag.engine.solver.laplace.marginal import Care
from jaxtag.engine.solver.maximise import Maximum, maximise
from jaxtag.engine.solver.objective import Objective
from jaxtag.engine.solver.status import Solution
from jaxtag.engine.threads import in_threads, pieces

# A held fit's deviance may be this far from its least.
TOLERANCE = 1e-6
# A limit is one secant step on from a point whose root deviance is this close, as a ratio.
CLOSE = 2e-3
ROUNDS = 40
# A limit that is this many first steps away is taken to be infinite.
ENDLESS = 1e3
# A parameter with more values than this is left to the general search.
MOST_VALUES = 3


class Entry(NamedTuple):
    slot: int
    columns: Ints  # the quantities that it gives
    power: int  # of those, that the slot holds
    is_deviation: bool

    def fit(self, batch: Batch, values: Floats, start: Floats) -> Maximum:
        held = Objective(batch.holding(self.slot, values**self.power), care=Care.value)
        return maximise(held, start.T, tolerance=TOLERANCE)


def entries(batch: Batch) -> Iterator[Entry]:
    """In a fit with random effects: their standard deviations, and parameters with few values."""
    if (effects := batch.layout.effects) is None:
        return
    deviations, where = {term.sd for term in effects.terms}, spans(batch.layout.quantities)
    for own in (own for own in batch.layout.maps if own.shared and not own.linked):
        if own.name in deviations or own.size <= MOST_VALUES:
            for at in range(own.size):
                columns = where[own.name].start + np.flatnonzero(np.array(own.shared) == at)
                yield Entry(own.offset + at, columns, 1 + own.squared, own.name in deviations)


def is_entry(batch: Batch) -> Mask:
    """By quantity."""
    return np.isin(range(len(batch.ranges[0])), [c for own in entries(batch) for c in own.columns])


def restricted_loglik(batch: Batch, found: Maximum, restriction: Floats) -> Floats:
    """A held fit's log-likelihood, plus `restriction` times the log volume of its means' errors."""
    random = {term.parameter for term in effects_in(batch.layout).terms}
    means = (e.offset + at for e in batch.layout.maps if e.name in random for at in range(e.size))
    with np.errstate(all="ignore"):
        volume = sum(np.log(found.factor[slot, slot]) for slot in means)
    value = np.where(restriction > 0, found.value + restriction * volume, found.value)
    return np.where(found.converged, value, np.nan)


class Profile:
    """The deviance along an entry. `restriction` is 0, or for a restricted one each fit's c-hat."""

    def __init__(self, batch: Batch, solution: Solution, entry: Entry, restriction: Floats) -> None:
        self.batch, self.entry, self.restriction = batch, entry, restriction * entry.is_deviation
        self.best, self.start = solution.loglik, solution.points.copy()
        if self.restriction.any():
            estimate = entry.fit(batch, solution.values[:, entry.columns[0]], self.start)
            self.best = restricted_loglik(batch, estimate, self.restriction)

    def at(self, rows: Ints, values: Floats) -> Floats:
        """NaN where a fit fails. Each fit starts the next."""
        found = self.entry.fit(self.batch.take(rows), values, self.start[rows])
        self.start[rows[found.converged]] = found.point.T[found.converged]
        fall = self.best[rows] - restricted_loglik(self.batch, found, self.restriction[rows])
        return np.maximum(2 * fall, 0.0)


@np.errstate(all="ignore")
def _limit(profile: Profile, solution: Solution, side: Ints, rise: Floats) -> Floats:
    batch, entry = profile.batch, profile.entry
    column, wanted = entry.columns[0], np.sqrt(rise)
    estimate, se = solution.values[:, column], solution.se[:, column]
    room = np.abs(batch.bounds[(side + 1) // 2, batch.problem_of, column] - estimate)
    typical = np.abs(batch.field(".start")[:, entry.slot]) ** (1 / entry.power)
    size = np.abs(estimate) + np.where(typical > 0, typical, 1.0)
    step = np.fmin(wanted * se, size)
    # Distances from the estimate. The limit lies between `inner` and `outer`.
    aim, (inner, last, last_root, last_outer) = np.minimum(step, room), np.zeros((4, len(batch)))
    outer, found = np.full(len(batch), np.inf), np.where(room > 0, np.nan, 0.0)
    rows = np.flatnonzero(room > 0)
    for _ in range(ROUNDS):
        if not rows.size:
            break
        now = aim[rows]
        root = np.sqrt(profile.at(rows, estimate[rows] + side[rows] * now))
        short, is_known = root < wanted[rows], ~np.isnan(root)
        secant = now + (wanted[rows] - root) * (now - last[rows]) / (root - last_root[rows])
        inner[rows], outer[rows] = np.where(short, [now, outer[rows]], [inner[rows], now])
        last_outer[rows] = np.where(short, last_outer[rows], root)
        within = (secant > inner[rows]) & (secant < outer[rows])
        middle = np.where(np.isinf(outer[rows]), np.inf, (inner[rows] + outer[rows]) / 2)
        aim[rows] = np.minimum(np.where(within, secant, middle), np.minimum(4 * now, room[rows]))
        close = np.abs(root / wanted[rows] - 1) < CLOSE
        # A limit that the bound cuts off is the bound.
        at_edge = short & ((now >= room[rows]) | (now > ENDLESS * size[rows]))
        # So is one that lies beyond where the fits fail, as when a mean runs off.
        at_edge |= np.isnan(last_outer[rows]) & (outer[rows] - inner[rows] < 0.05 * inner[rows])
        ends = [room[rows], np.where(within, aim[rows], now)]
        found[rows] = np.select([at_edge, close], ends, np.nan)
        last[rows[is_known]], last_root[rows[is_known]] = now[is_known], root[is_known]
        rows = rows[~at_edge & ~close]
    return np.asarray(estimate + side * found)


def limits(
    batch: Batch,
    solution: Solution,
    wanted: Mask,
    rise: Floats,
    threads: int | None,
    restriction: Floats | float = 0.0,
) -> Floats:
    """By side, data set and quantity."""
    ends = np.full((2, *wanted.shape), np.nan)
    restriction = np.broadcast_to(restriction, len(batch))
    for entry in entries(batch):
        own = wanted[:, entry.columns].any(axis=1)
        sides, sets = np.nonzero(np.array([own, own]))

        def work(cut: slice, entry: Entry = entry, sides: Ints = sides, sets: Ints = sets) -> None:
            rows, side = sets[cut], sides[cut]
            some = solution.take(rows)
            profile = Profile(batch.take(rows), some, entry, restriction[rows])
            found = _limit(profile, some, 2 * side - 1, rise[rows, entry.columns[0]])
            ends[side[:, None], rows[:, None], entry.columns] = found[:, None]

        in_threads(work, pieces(batch, threads, len(sets)), threads)
    return ends


def deviance_at(
    batch: Batch,
    solution: Solution,
    quantity: Ints,
    value: Floats,
    restriction: Floats | float = 0.0,
) -> Floats:
    """Infinite where the bounds rule the value out."""
    least, most = batch.bounds[:, batch.problem_of, quantity]
    deviance = np.where((value < least) | (value > most), np.inf, np.nan)
    is_open = np.isnan(deviance) & np.isfinite(solution.values[np.arange(len(batch)), quantity])
    for entry in entries(batch):
        if (rows := np.flatnonzero(np.isin(quantity, entry.columns) & is_open)).size:
            own = np.broadcast_to(restriction, len(batch))[rows]
            profile = Profile(batch.take(rows), solution.take(rows), entry, own)
            deviance[rows] = profile.at(np.arange(len(rows)), value[rows])
    return deviance
