"""Profile likelihoods of any reported quantity, for many data sets at once.

A stiff spring pulls the quantity toward a target while the log-likelihood is maximised. The point
reached is exactly on the profile, and the spring's force is the profile's slope there. So derived
values need no reparameterisation, and Newton's method finds the limits.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from jaxtag.engine.backend.kernels import Spring
from jaxtag.engine.batch import Batch
from jaxtag.engine.layout import spans
from jaxtag.engine.problem import Floats, Ints
from jaxtag.engine.solver.delta import linearised
from jaxtag.engine.solver.maximise import climb
from jaxtag.engine.solver.multistart import other_start
from jaxtag.engine.solver.status import Flag, Solution
from jaxtag.engine.threads import in_threads, pieces

# The spring's energy, doubled, when stretched by the whole distance from the estimate.
STIFFNESS = 400.0
TOLERANCE = 1e-11
ROUNDS = 60
# A limit that is this many first steps away is taken to be infinite.
ENDLESS = 1e7


class Point(NamedTuple):
    x: Floats
    deviance: Floats  # NaN where the solver failed
    values: Floats


def _catalogue(batch: Batch) -> tuple[Ints, list[tuple[tuple[str, ...], Ints]]]:
    """The quantity to pull for each quantity, and the sets of them that share a kernel.

    Derived values stay apart from parameters, and those that may be infinite apart from both, so
    that a derivative that is not finite spoils no other profile.
    """
    layout, problem = batch.layout, batch.problems[0]
    every = np.arange(len(batch.ranges[0]))
    where = spans(layout.quantities)
    pulled = every.copy()
    for derived in problem.derived:
        if derived.via:
            own = where[derived.name]
            pulled[own] = np.resize(every[where[derived.via]], own.stop - own.start)
    users = [formula.name for formula in layout.formulas]
    sets = [
        tuple(wire.name for wire in layout.wiring),
        tuple(d.name for d in problem.derived if not d.via and d.name not in users),
        *((d.name,) for d in problem.derived if d.via or d.name in users),
    ]
    return pulled, [(s, np.concatenate([every[where[n]] for n in s])) for s in sets if s]


def _pull(
    batch: Batch, best: Floats, start: Floats, quantity: Ints, rest: Floats, stiffness: Floats
) -> Point:
    """One point on the profile of `quantity` for each data set, whose maximum is `best`."""
    n = len(batch)
    point = Point(start.copy(), np.full(n, np.nan), np.full((n, len(batch.ranges[0])), np.nan))
    for names, members in _catalogue(batch)[1]:
        rows = np.flatnonzero(np.isin(quantity, members))
        for attempt in range(3):
            if not rows.size:
                break
            few = batch.take(rows)
            first = other_start(few, attempt) if attempt else start[rows]
            position = np.searchsorted(members, quantity[rows])
            setting = np.array([position, rest[rows], stiffness[rows]])
            spring = Spring(batch.layout, names), setting
            found = climb(few, first.T, tolerance=TOLERANCE, spring=spring)
            x, done = found.x.T, found.converged
            values = linearised(few, x)[0]
            stretch = values[np.arange(len(rows)), quantity[rows]] - rest[rows]
            loglik = found.loglik + 0.5 * stiffness[rows] * stretch**2
            good = rows[done]
            point.x[good], point.values[good] = x[done], values[done]
            point.deviance[good] = 2 * (best[good] - loglik[done])
            rows = rows[~done]
    return point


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
    aim, force = np.minimum(np.sqrt(rise) * step, 0.8 * room), np.zeros(len(batch))
    start = solution.x.copy()
    rows = np.flatnonzero(room > 0)
    for _ in range(ROUNDS):
        if not rows.size:
            break
        # Close to a bound the profile may bend ever more sharply, and needs a stiffer spring.
        left = np.maximum(room[rows] - inner[rows], 1e-9 * aim[rows])
        gap = np.where(aim[rows] < room[rows], room[rows] - aim[rows], left)
        span = np.clip(4 * gap, 1e-9 * aim[rows], aim[rows])
        stiffness = STIFFNESS * np.maximum(rise[rows], 1) / span**2
        rest = aim[rows] + force[rows] / stiffness
        target = estimate[rows] + side[rows] * rest
        best = solution.loglik[rows]
        point = _pull(batch.take(rows), best, start[rows], quantity[rows], target, stiffness)
        reached = side[rows] * (point.values[np.arange(len(rows)), quantity[rows]] - estimate[rows])
        slope = stiffness * (rest - reached)
        root, wanted = np.sqrt(np.maximum(point.deviance, 0.0)), np.sqrt(rise[rows])
        failed, short = np.isnan(root), root < wanted

        # A bound is in the way if a harder pull gets no further.
        stuck = short & (reached <= inner[rows] + 1e-9 * span) & (aim[rows] > reached + 1e-4 * span)
        stuck |= short & (reached >= room[rows] * (1 - 1e-8))
        endless = short & (reached > ENDLESS * step[rows])
        point.values[endless, quantity[rows[endless]]] = edge[rows[endless]]
        found = (np.abs(root - wanted) < 1e-6 * wanted) | stuck | endless
        result[rows[found]] = point.values[found]

        inner[rows] = np.where(short, np.maximum(reached, inner[rows]), inner[rows])
        beyond = np.where(failed, aim[rows], np.where(short, np.inf, reached))
        outer[rows] = np.minimum(outer[rows], beyond)
        start[rows[short]] = point.x[short]
        newton = reached + (wanted - root) * root / np.maximum(slope, 1e-300)
        newton = np.where(root < 1e-4, np.inf, newton)
        newton = np.minimum(newton, np.minimum(4 * aim[rows], room[rows] + 0.02 * left))
        within = (newton > inner[rows]) & (newton < outer[rows])
        middle = np.where(np.isinf(outer[rows]), 2 * aim[rows], (inner[rows] + outer[rows]) / 2)
        aim[rows] = np.where(within, newton, middle)
        force[rows] = np.where(failed, 0.0, np.minimum(slope, 0.25 * stiffness * span))
        rows = rows[~found]
    return result


def limits(
    batch: Batch, solution: Solution, wanted: NDArray[np.bool_], rise: Floats, threads: int | None
) -> tuple[Floats, Floats]:
    """Lower and upper profile limits, NaN where none was wanted or could be found.

    `wanted` marks quantities by data set, and `rise` is each data set's critical deviance.
    """
    pulled_for = _catalogue(batch)[0]
    has_profile = np.isin(solution.flags, (Flag.none, Flag.boundary)) & ~np.isnan(solution.values)
    sets, quantities = np.nonzero(wanted & has_profile)
    lower, upper = np.full((2, *wanted.shape), np.nan)
    if not sets.size:
        return lower, upper
    jobs, job_of = np.unique([sets, pulled_for[quantities]], axis=1, return_inverse=True)
    row, pulled = np.tile(jobs, 2)
    side = np.repeat([-1.0, 1.0], jobs.shape[1])
    ends = np.full((2, len(sets)), np.nan)

    def work(cut: slice) -> None:
        with np.errstate(all="ignore"):
            rows = row[cut]
            found = _limit(
                batch.take(rows), solution.take(rows), pulled[cut], side[cut], rise[rows]
            )
        for end, job in zip(ends, (job_of, job_of + jobs.shape[1]), strict=True):
            mine = (job >= cut.start) & (job < cut.stop)
            end[mine] = found[job[mine] - cut.start, quantities[mine]]

    in_threads(work, pieces(batch, threads, len(row)), threads)
    estimate = solution.values[sets, quantities]
    falling = (ends[0] > estimate) | (ends[1] < estimate)
    lower[sets, quantities], upper[sets, quantities] = np.where(falling, ends[::-1], ends)
    return lower, upper


def deviance_at(batch: Batch, solution: Solution, quantity: int, value: Any) -> Floats:
    """Twice the fall in the log-likelihood when `quantity` is held at `value`.

    Infinite where the bounds rule the value out, and NaN where the fit or the search failed.
    """
    n = len(batch)
    which, value = np.full(n, quantity), np.broadcast_to(value, n).astype(float)
    estimate, step = _first_step(solution, which)
    with np.errstate(all="ignore"):
        span = np.maximum(np.minimum(np.abs(value - estimate), 3 * step), 1e-3 * step)
    stiffness, force = STIFFNESS / span**2, np.zeros(n)
    start, result = solution.x.copy(), np.full(n, np.nan)
    rows = np.flatnonzero(np.isfinite(estimate))
    for turn in range(12):
        if not rows.size:
            break
        rest = value[rows] + force[rows] / stiffness[rows]
        best = solution.loglik[rows]
        point = _pull(batch.take(rows), best, start[rows], which[rows], rest, stiffness[rows])
        gap = value[rows] - point.values[:, quantity]
        force[rows] += stiffness[rows] * gap
        # The force is the profile's slope, which carries the deviance over the last small gap.
        correction = 2 * force[rows] * gap
        close = np.abs(correction) < 1e-5 * (1 + point.deviance)
        result[rows[close]] = np.maximum(point.deviance + correction, 0.0)[close]
        going = ~close & ~np.isnan(point.deviance)
        result[rows[going]] = np.inf
        start[rows] = point.x
        stiffness[rows] *= 4 if turn else 1
        rows = rows[going]
    return result
