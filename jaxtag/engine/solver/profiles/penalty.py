"""Follow the profile likelihood of any reported quantity, a point at a time.

The profile at a value is the maximum of the log-likelihood with the quantity held there. Here the
constraint is a quadratic penalty, updated by the method of multipliers (Nocedal and Wright 2006,
chapter 17), so a derived value needs no reparameterisation. The penalised maximum falls a little
short of its target, but it lies exactly on the profile, and the Lagrange multiplier is the
profile's slope there. With that slope, Newton's method on the square root of the deviance finds a
confidence limit in a few rounds. Bisection takes over when a step leaves the bracket.

Where the likelihood has a ridge, the constrained maximum may be at either end of it. Following the
lower end would make the interval too short. So in a fit that was itself restarted, each limit is
checked from the same restarts, and the search goes on from any that does better.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxtag.engine.batch import Batch
from jaxtag.engine.layout import spans
from jaxtag.engine.problem import Arrays, Floats, Ints
from jaxtag.engine.solver.barrier import needs_barrier, with_barrier
from jaxtag.engine.solver.delta import values_at
from jaxtag.engine.solver.laplace.marginal import Care
from jaxtag.engine.solver.maximise import maximise
from jaxtag.engine.solver.multistart import other_start, restarts
from jaxtag.engine.solver.objective import Objective, Term
from jaxtag.engine.solver.status import SATURATED, Solution, put_rows

# Twice the penalty at the estimate, as a multiple of the deviance sought. At 400, a point falls
# short of its target by about a quarter of a percent, and the Hessian stays well conditioned.
WEIGHT = 400.0
# The solver's tolerance. The penalty adds rounding error, so it is looser than a fit's.
TOLERANCE = 1e-11
# A restart only has to show which maximum is the higher, and the search then refines that one.
ROUGH = 1e-7
# A limit is found when the root of its deviance is this close, as a ratio, to the critical one.
CLOSE = 1e-6
# Points tried for one limit, before it counts as not found.
ROUNDS = 60
# Or points at which the solver failed from every start.
FAILURES = 8
# A point is sought from the one before it (0), with a barrier (None), then from other starts.
ATTEMPTS = (0, None, 1, 2)
# A limit that is this many first steps away is taken to be infinite.
ENDLESS = 1e7


@dataclass(frozen=True)
class QuadraticPenalty(Term):
    """slope * quantity - weight / 2 * (quantity - target)^2, for one of those in `names`.

    The slope may act on the quantity's logit instead.
    """

    names: tuple[str, ...]
    settings = 5  # the quantity's position, the target, the weight and the two slopes

    def value(self, x: Array, data: Arrays, setting: Array) -> Array:
        position, target, weight, slope, logit_slope = setting
        values = self.layout.values(x, data, self.names)
        chosen = jnp.where(np.arange(len(values)) == position, values, 0.0).sum()
        share = jnp.where(logit_slope != 0, chosen, 0.5)
        tilt = slope * chosen + logit_slope * jnp.log(share / (1 - share))
        return tilt - 0.5 * weight * (chosen - target) ** 2


class Point(NamedTuple):
    x: Floats
    deviance: Floats  # NaN where the solver failed
    values: Floats


def catalogue(batch: Batch) -> tuple[Ints, list[tuple[tuple[str, ...], Ints]]]:
    """The quantity to constrain for each quantity, and the sets of them that share a kernel.

    Derived values stay apart from parameters, and those that may be infinite apart from both, so
    that a derivative that is not finite spoils no other profile.
    """
    layout, problem = batch.layout, batch.problems[0]
    every = np.arange(len(batch.ranges[0]))
    where = spans(layout.quantities)
    constrained = every.copy()
    for derived in problem.derived:
        if derived.via:
            own = where[derived.name]
            constrained[own] = np.resize(every[where[derived.via]], own.stop - own.start)
    users = [expression.name for expression in layout.expressions]
    sets = [
        tuple(entry.name for entry in layout.maps),
        tuple(d.name for d in problem.derived if not d.via and d.name not in users),
        *((d.name,) for d in problem.derived if d.via or d.name in users),
    ]
    return constrained, [(s, np.concatenate([every[where[n]] for n in s])) for s in sets if s]


def point_on_profile(
    batch: Batch,
    best: Floats,
    start: Floats,
    quantity: Ints,
    target: Floats,
    weight: Floats,
    attempts: Sequence[int | None] = ATTEMPTS,
    tolerance: float = TOLERANCE,
) -> Point:
    """One point on the profile of `quantity` for each data set, whose maximum is `best`."""
    n = len(batch)
    point = Point(start.copy(), np.full(n, np.nan), np.full((n, len(batch.ranges[0])), np.nan))
    for names, members in catalogue(batch)[1]:
        rows = np.flatnonzero(np.isin(quantity, members))
        for attempt in attempts:
            some = rows[needs_barrier(batch.take(rows))] if rows.size and attempt is None else rows
            if not some.size:
                continue
            few, position = batch.take(some), np.searchsorted(members, quantity[some])
            setting = np.array([position, target[some], weight[some], *np.zeros((2, len(some)))])
            objective = Objective(
                few, [(QuadraticPenalty(batch.layout, names), setting)], care=Care.value
            )
            if attempt is None:
                found = with_barrier(objective, start[some].T, tolerance)[1]
            else:
                first = other_start(few, attempt) if attempt else start[some]
                found = maximise(objective, first.T, tolerance=tolerance)
            x, done = found.x.T, found.converged
            values = values_at(few, x)
            gap = values[np.arange(len(some)), quantity[some]] - target[some]
            loglik = found.value + 0.5 * weight[some] * gap**2
            good = some[done]
            point.x[good], point.values[good] = x[done], values[done]
            point.deviance[good] = 2 * (best[good] - loglik[done])
            rows = np.setdiff1d(rows, good)
    return point


def _restart(
    batch: Batch,
    point: Point,
    rows: Ints,
    best: Floats,
    quantity: Ints,
    target: Floats,
    weight: Floats,
) -> Ints:
    """Replace these rows of `point` where a restart finds a higher maximum, and return those."""
    starts, n = restarts(batch, point.x[rows]), len(rows)
    each = np.tile(np.arange(n), len(starts))
    setting = quantity[each], target[each], weight[each]
    rivals = point_on_profile(
        batch.take(each),
        best[each],
        np.concatenate(starts),
        *setting,
        attempts=(0,),
        tolerance=ROUGH,
    )

    def penalised(found: Point, at: Ints, own: Ints) -> Floats:
        gap = found.values[at, quantity[own]] - target[own]
        return np.nan_to_num(found.deviance[at] + weight[own] * gap**2, nan=np.inf)

    theirs = penalised(rivals, np.arange(len(each)), each).reshape(-1, n)
    won = theirs.min(axis=0) < penalised(point, rows, np.arange(n)) - 1e-4
    winners = (theirs.argmin(axis=0) * n + np.arange(n))[won]
    put_rows(point, rows[won], [field[winners] for field in rivals])
    return rows[won]


def first_step(solution: Solution, quantity: Ints) -> tuple[Floats, Floats]:
    """The estimate, and a distance over which its profile is likely to rise by about 1."""
    rows = np.arange(len(quantity))
    estimate, se = solution.values[rows, quantity], solution.se[rows, quantity]
    size = np.where(estimate == 0, 0.05, np.abs(estimate))
    return estimate, np.where(se > 0, np.minimum(se, 2 * size + 1), 0.2 * size)


def edges(batch: Batch) -> Floats:
    return np.where(np.isnan(batch.derived_bounds), batch.ranges, batch.derived_bounds)


def follow_to_limit(
    batch: Batch,
    solution: Solution,
    quantity: Ints,
    side: Floats,
    rise: Floats,
    near: tuple[Floats, Floats],
) -> Floats:
    """All quantities at the point on `side` where the profile deviance reaches `rise`.

    `near` has a value and a point to try first, or NaN.
    """
    estimate, step = first_step(solution, quantity)
    guess = np.abs(near[0] - estimate)
    step = np.where(guess > 0, guess / np.sqrt(rise), step)
    low, high = edges(batch)
    edge = np.where(side < 0, low[quantity], high[quantity])
    room = np.abs(edge - estimate)
    # Nearer to 1 than this, rounding leaves a share no room to move.
    resolution = np.where((side > 0) & (edge == 1), SATURATED, 0.0)
    result = np.where((room <= resolution)[:, None], solution.values, np.nan)
    result[room <= resolution, quantity[room <= resolution]] = edge[room <= resolution]
    # The limit lies between the distances `inner` and `outer` from the estimate.
    inner, outer = np.zeros(len(batch)), np.full(len(batch), np.inf)
    aim, multiplier = np.minimum(np.sqrt(rise) * step, 0.8 * room), np.zeros(len(batch))
    aim, start = np.where(guess > 0, guess, aim), np.where(guess[:, None] > 0, near[1], solution.x)
    last, boost = np.zeros(len(batch)), np.ones(len(batch))
    rows, reopened = np.flatnonzero(room > resolution), np.zeros(len(batch), dtype=bool)
    failures = np.zeros(len(batch))
    for _ in range(ROUNDS):
        if not rows.size:
            break
        # Close to a bound the profile may bend ever more sharply, and needs a heavier penalty.
        left = np.maximum(room[rows] - inner[rows], 1e-9 * aim[rows])
        gap = np.where(aim[rows] < room[rows], room[rows] - aim[rows], left)
        span = np.clip(4 * gap, 1e-9 * aim[rows], aim[rows])
        weight = WEIGHT * boost[rows] * np.maximum(rise[rows], 1) / span**2
        shifted = aim[rows] + multiplier[rows] / weight
        target = estimate[rows] + side[rows] * shifted
        best = solution.loglik[rows]
        point = point_on_profile(
            batch.take(rows), best, start[rows], quantity[rows], target, weight
        )
        at_limit = np.abs(np.sqrt(point.deviance / rise[rows]) - 1) < CLOSE
        if (own := np.flatnonzero(at_limit & solution.restarted[rows])).size:
            setting = best[own], quantity[rows[own]], target[own], weight[own]
            outer[rows[_restart(batch.take(rows[own]), point, own, *setting)]] = np.inf
        reached = side[rows] * (point.values[np.arange(len(rows)), quantity[rows]] - estimate[rows])
        slope = weight * (shifted - reached)
        root, wanted = np.sqrt(np.maximum(point.deviance, 0.0)), np.sqrt(rise[rows])
        failed, short = np.isnan(root), root < wanted

        # A bound is in the way if a more distant target gets no further.
        stuck = short & (reached <= inner[rows] + 1e-9 * span) & (aim[rows] > reached + 1e-4 * span)
        endless = short & (reached > ENDLESS * step[rows])
        at_edge = endless | (short & (reached >= room[rows] * (1 - 1e-8) - resolution[rows]))
        point.values[at_edge, quantity[rows[at_edge]]] = edge[rows[at_edge]]
        found = (np.abs(root - wanted) < CLOSE * wanted) | stuck | at_edge
        result[rows[found]] = point.values[found]

        # A point that covers little of its step has met a sharp bend, and needs a heavier penalty.
        lags = np.abs(aim[rows] - reached) > 0.25 * np.abs(aim[rows] - last[rows])
        boost[rows] = np.minimum(np.where(lags, 10, 1) * boost[rows], 1e6)
        last[rows] = np.where(failed, last[rows], reached)
        inner[rows] = np.where(short, np.maximum(reached, inner[rows]), inner[rows])
        beyond = np.where(failed, aim[rows], np.where(short, np.inf, reached))
        outer[rows] = np.minimum(outer[rows], beyond)
        start[rows[short]] = point.x[short]
        newton = reached + (wanted - root) * root / np.maximum(slope, 1e-300)
        newton = np.where(root < 1e-4, np.inf, newton)
        newton = np.minimum(newton, np.minimum(4 * aim[rows], room[rows] + 0.02 * left))
        # A bracket that closes short of the limit had its outer end on the ridge's lower branch.
        width = outer[rows] - inner[rows]
        stale = short & (width < 0.01 * inner[rows]) & (newton > outer[rows] + 4 * width)
        stale &= ~reopened[rows]
        outer[rows[stale]], reopened[rows[stale]] = np.inf, True
        within = (newton > inner[rows]) & (newton < outer[rows])
        middle = np.where(np.isinf(outer[rows]), 2 * aim[rows], (inner[rows] + outer[rows]) / 2)
        aim[rows] = np.where(within, newton, middle)
        multiplier[rows] = np.where(failed, 0.0, np.minimum(slope, 0.25 * weight * span))
        failures[rows] += failed
        rows = rows[~found & (failures[rows] < FAILURES)]
    return result
