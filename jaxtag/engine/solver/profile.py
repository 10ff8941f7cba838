"""Profile likelihoods of any reported quantity, for many data sets at once.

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

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxtag.engine.batch import Batch
from jaxtag.engine.layout import spans
from jaxtag.engine.problem import Arrays, Floats, Ints, Mask
from jaxtag.engine.solver import held
from jaxtag.engine.solver.barrier import needs_barrier, with_barrier
from jaxtag.engine.solver.delta import linearised
from jaxtag.engine.solver.maximise import maximise
from jaxtag.engine.solver.multistart import other_start, restarts
from jaxtag.engine.solver.objective import Objective, Term
from jaxtag.engine.solver.status import Flag, Solution, put_rows
from jaxtag.engine.threads import in_threads, pieces

# Twice the penalty at the estimate, as a multiple of the deviance sought. At 400, a point falls
# short of its target by about a quarter of a percent, and the Hessian stays well conditioned.
WEIGHT = 400.0
# The solver's tolerance. The penalty adds rounding error, so it is looser than a fit's.
TOLERANCE = 1e-11
# A limit is found when the root of its deviance is this close, as a ratio, to the critical one.
CLOSE = 1e-6
# Points tried for one limit, before it counts as not found.
ROUNDS = 60
# A point is sought from the one before it (0), with a barrier (None), then from other starts.
ATTEMPTS = (0, None, 1, 2)
# A limit that is this many first steps away is taken to be infinite.
ENDLESS = 1e7


@dataclass(frozen=True)
class QuadraticPenalty(Term):
    """-weight / 2 * (quantity - target)^2, for one of the quantities in `names`."""

    names: tuple[str, ...]
    settings = 3  # the quantity's position, the target and the weight

    def value(self, x: Array, data: Arrays, setting: Array) -> Array:
        position, target, weight = setting
        values = self.layout.values(x, data, self.names)
        chosen = jnp.where(np.arange(len(values)) == position, values, 0.0).sum()
        return -0.5 * weight * (chosen - target) ** 2


class Point(NamedTuple):
    x: Floats
    deviance: Floats  # NaN where the solver failed
    values: Floats


def _catalogue(batch: Batch) -> tuple[Ints, list[tuple[tuple[str, ...], Ints]]]:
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


def _point(
    batch: Batch,
    best: Floats,
    start: Floats,
    quantity: Ints,
    target: Floats,
    weight: Floats,
    attempts: Sequence[int | None] = ATTEMPTS,
) -> Point:
    """One point on the profile of `quantity` for each data set, whose maximum is `best`."""
    n = len(batch)
    point = Point(start.copy(), np.full(n, np.nan), np.full((n, len(batch.ranges[0])), np.nan))
    for names, members in _catalogue(batch)[1]:
        rows = np.flatnonzero(np.isin(quantity, members))
        for attempt in attempts:
            some = rows[needs_barrier(batch.take(rows))] if rows.size and attempt is None else rows
            if not some.size:
                continue
            few, position = batch.take(some), np.searchsorted(members, quantity[some])
            setting = np.array([position, target[some], weight[some]])
            objective = Objective(
                few, [(QuadraticPenalty(batch.layout, names), setting)], exact=False
            )
            if attempt is None:
                found = with_barrier(objective, start[some].T, TOLERANCE)[1]
            else:
                first = other_start(few, attempt) if attempt else start[some]
                found = maximise(objective, first.T, tolerance=TOLERANCE)
            x, done = found.x.T, found.converged
            values = linearised(few, x)[0]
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
    rivals = _point(batch.take(each), best[each], np.concatenate(starts), *setting, attempts=(0,))

    def penalised(found: Point, at: Ints, own: Ints) -> Floats:
        gap = found.values[at, quantity[own]] - target[own]
        return np.nan_to_num(found.deviance[at] + weight[own] * gap**2, nan=np.inf)

    theirs = penalised(rivals, np.arange(len(each)), each).reshape(-1, n)
    won = theirs.min(axis=0) < penalised(point, rows, np.arange(n)) - 1e-4
    winners = (theirs.argmin(axis=0) * n + np.arange(n))[won]
    put_rows(point, rows[won], [field[winners] for field in rivals])
    return rows[won]


def _first_step(solution: Solution, quantity: Ints) -> tuple[Floats, Floats]:
    """The estimate, and a distance over which its profile is likely to rise by about 1."""
    rows = np.arange(len(quantity))
    estimate, se = solution.values[rows, quantity], solution.se[rows, quantity]
    size = np.where(estimate == 0, 0.05, np.abs(estimate))
    return estimate, np.where(se > 0, np.minimum(se, 2 * size + 1), 0.2 * size)


def _limit(batch: Batch, solution: Solution, quantity: Ints, side: Floats, rise: Floats) -> Floats:
    """All quantities at the point on `side` where the profile deviance reaches `rise`."""
    estimate, step = _first_step(solution, quantity)
    low, high = np.where(np.isnan(batch.derived_bounds), batch.ranges, batch.derived_bounds)
    edge = np.where(side < 0, low[quantity], high[quantity])
    room = np.abs(edge - estimate)
    result = np.where((room == 0)[:, None], solution.values, np.nan)
    # The limit lies between the distances `inner` and `outer` from the estimate.
    inner, outer = np.zeros(len(batch)), np.full(len(batch), np.inf)
    aim, multiplier = np.minimum(np.sqrt(rise) * step, 0.8 * room), np.zeros(len(batch))
    start, last, boost = solution.x.copy(), np.zeros(len(batch)), np.ones(len(batch))
    rows, reopened = np.flatnonzero(room > 0), np.zeros(len(batch), dtype=bool)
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
        point = _point(batch.take(rows), best, start[rows], quantity[rows], target, weight)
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
        at_edge = endless | (short & (reached >= room[rows] * (1 - 1e-8)))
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
        rows = rows[~found]
    return result


def _ends(
    batch: Batch, solution: Solution, wanted: Mask, rise: Floats, threads: int | None
) -> Floats:
    """By side, data set and quantity: the wanted values where their profiles reach `rise`."""
    ends = np.full(wanted.shape, np.nan)
    sides, sets, quantities = np.nonzero(wanted)
    if not sets.size:
        return ends
    # Quantities that go through the same parameter share one search.
    codes = np.ravel_multi_index((sides, sets, _catalogue(batch)[0][quantities]), wanted.shape)
    jobs, job_of = np.unique(codes, return_inverse=True)
    side, row, constrained = np.unravel_index(jobs, wanted.shape)

    @np.errstate(all="ignore")
    def work(cut: slice) -> None:
        rows, own = row[cut], constrained[cut]
        some = batch.take(rows), solution.take(rows)
        found = _limit(*some, own, 2.0 * side[cut] - 1, rise[rows, own])
        mine = np.flatnonzero((job_of >= cut.start) & (job_of < cut.stop))
        at = sides[mine], sets[mine], quantities[mine]
        ends[at] = found[job_of[mine] - cut.start, quantities[mine]]

    in_threads(work, pieces(batch, threads, len(row)), threads)
    return ends


def _saturated_formulas(batch: Batch) -> Iterator[tuple[slice, slice, Floats]]:
    """Those estimated as levels: their coefficients, their levels, and the matrix between them."""
    where = spans(batch.layout.quantities)
    unlinked = {entry.name for entry in batch.layout.maps if entry.size and not entry.linked}
    for own in (own for own in batch.problems[0].derived if own.coefficients_of in unlinked):
        terms, levels = where[own.name], where[own.coefficients_of]
        projection = batch.field(f".projection.{own.coefficients_of}")
        yield terms, levels, projection.reshape(len(batch), terms.stop - terms.start, -1)


def limits(
    batch: Batch, solution: Solution, wanted: Mask, rise: Floats, threads: int | None
) -> tuple[Floats, Floats]:
    """Lower and upper profile limits, NaN where none was wanted or could be found.

    `wanted` marks quantities by data set, and `rise` has their critical deviances.
    """
    has_profile = np.isin(solution.flags, (Flag.none, Flag.boundary)) & ~np.isnan(solution.values)
    # An infinite coefficient gives the search no point to start from.
    has_profile &= np.isfinite(solution.values) | ~batch.is_coefficient
    wanted, rise = wanted & has_profile, np.broadcast_to(rise, wanted.shape)
    if batch.layout.effects and (direct := wanted & held.is_entry(batch)).any():
        others = limits(batch, solution, wanted & ~direct, rise, threads)
        lower, upper = np.where(direct, held.limits(batch, solution, direct, rise, threads), others)
        return lower, upper
    formulas = list(_saturated_formulas(batch))
    first, later = wanted.copy(), np.zeros((2, *wanted.shape), dtype=bool)
    for terms, levels, projection in formulas:
        first[:, levels] |= (wanted[:, terms, None] & (projection != 0)).any(axis=1)
        first[:, terms], later[..., terms] = False, wanted[:, terms]
    ends = _ends(batch, solution, np.array([first & has_profile] * 2), rise, threads)
    # A coefficient's limit is infinite if and only if the interval of one of its levels reaches
    # the end of its range. No search could show that: the link has no derivative there.
    for terms, levels, projection in formulas:
        at_end = ends[..., None, levels] == np.array(batch.ranges)[:, None, None, levels]
        endless = ((at_end & (projection > 0)) | (at_end[::-1] & (projection < 0))).any(axis=-1)
        ends[..., terms] = np.where(endless, [[[-np.inf]], [[np.inf]]], np.nan)
        later[..., terms] &= ~endless
    if later.any():
        ends[later] = _ends(batch, solution, later, rise, threads)[later]
    falling = (ends[0] > solution.values) | (ends[1] < solution.values)
    lower, upper = np.where(wanted, np.where(falling, ends[::-1], ends), np.nan)
    return lower, upper


def deviance_at(
    batch: Batch, solution: Solution, quantity: int | Ints, value: float | Floats
) -> Floats:
    """Twice the fall in the log-likelihood when `quantity` is held at `value`.

    Infinite where the bounds rule the value out, and NaN where the fit or the search failed.
    """
    n = len(batch)
    which, value = np.full(n, quantity), np.broadcast_to(value, n).astype(float)
    estimate, step = _first_step(solution, which)
    with np.errstate(all="ignore"):
        span = np.maximum(np.minimum(np.abs(value - estimate), 3 * step), 1e-3 * step)
    weight, multiplier = WEIGHT / span**2, np.zeros(n)
    start, result = solution.x.copy(), np.full(n, np.nan)
    if (direct := held.is_entry(batch)[which]).any():
        result = np.where(direct, held.deviance_at(batch, solution, which, value), np.nan)
    rows = np.flatnonzero(np.isfinite(estimate) & ~direct)
    for turn in range(12):
        if not rows.size:
            break
        target = value[rows] + multiplier[rows] / weight[rows]
        best = solution.loglik[rows]
        point = _point(batch.take(rows), best, start[rows], which[rows], target, weight[rows])
        gap = value[rows] - point.values[np.arange(len(rows)), which[rows]]
        multiplier[rows] += weight[rows] * gap
        # The multiplier is the profile's slope, which carries the deviance over the last small gap.
        correction = 2 * multiplier[rows] * gap
        close = np.abs(correction) < 1e-5 * (1 + point.deviance)
        result[rows[close]] = np.maximum(point.deviance + correction, 0.0)[close]
        going = ~close & ~np.isnan(point.deviance)
        result[rows[going]] = np.inf
        start[rows] = point.x
        weight[rows] *= 4 if turn else 1
        rows = rows[going]
    return result
