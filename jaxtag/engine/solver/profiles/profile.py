"""Profile-likelihood limits and tests of any reported quantity, for many data sets at once.

Most limits come from one run of Newton's method, in `venzon_moolgavkar.py`. The rest come from
following the profile, in `penalty.py`, which is slower and surer. That also checks, from other
starts, the limits of a fit that may have several maxima.

A second maximum lies along a vague parameter. So a limit needs no check if its quantity hardly
moves between the ends of the vague parameters' own intervals.
"""

from collections.abc import Iterator
from operator import ge, le

import numpy as np

from jaxtag.engine.batch import Batch
from jaxtag.engine.layout import spans, width
from jaxtag.engine.problem import Floats, Ints, Mask
from jaxtag.engine.solver.delta import linearised, values_at
from jaxtag.engine.solver.objective import Objective
from jaxtag.engine.solver.profiles import held, venzon_moolgavkar
from jaxtag.engine.solver.profiles.penalty import (
    WEIGHT,
    QuadraticPenalty,
    catalogue,
    edges,
    first_step,
    follow_to_limit,
    point_on_profile,
)
from jaxtag.engine.solver.status import Flag, Solution
from jaxtag.engine.threads import in_threads, pieces

# A share this near 0 or 1 is far from linear in the parameters, and its logit is sought instead.
EXTREME = 0.05
NEAR_1 = 1e-4
# Here a parameter is vague from this coefficient of variation.
VAGUE = 0.25
# A quantity hardly moves if it goes less than this share of the way to its limit. In the sparse
# data sets of benchmarks/, those with a limit on another branch all went at least 0.47 of the way.
NEGLIGIBLE_SHIFT = 0.1


def _is_linear(batch: Batch) -> Mask:
    """By quantity: whether it is a monotone function of a fixed sum of the solver's parameters."""
    linear, where = np.zeros(len(batch.ranges[0]), dtype=bool), spans(batch.layout.quantities)
    for entry in batch.layout.maps:
        linear[where[entry.name]] = True
        for own in batch.problems[0].derived:
            if own.coefficients_of == entry.name:
                linear[where[own.name]] = entry.linked or entry.scale == "plain"
    return linear


def _directly(
    batch: Batch, solution: Solution, sets: Ints, quantity: Ints, side: Floats, rise: Floats
) -> tuple[Floats, Floats]:
    """All quantities at each limit that Venzon and Moolgavkar's method finds, and the point."""
    points = np.empty((len(sets), batch.layout.size))
    values = np.full((len(sets), len(batch.ranges[0])), np.nan)
    linear, (low, high) = _is_linear(batch)[quantity], edges(batch)[:, quantity]
    kinds = [(names, np.isin(quantity, own) & ~linear, own) for names, own in catalogue(batch)[1]]
    for names, chosen, members in [((), linear, None), *kinds]:
        if not (jobs := np.flatnonzero(chosen)).size:
            continue
        rows, own = np.unique(sets[jobs], return_inverse=True)
        few, x, term = batch.take(rows), solution.x[rows], None
        if members is None:
            g = linearised(few, x)[1][own, :, quantity[jobs]].T * side[jobs]
        else:
            term, none = QuadraticPenalty(batch.layout, names), np.zeros(len(jobs))
            estimate, is_share = solution.values[sets[jobs], quantity[jobs]], high[jobs] == 1
            margin = np.minimum(estimate, 1 - estimate)
            by_logit = is_share & (margin > 0) & (margin < EXTREME)
            slopes = side[jobs] * [~by_logit, by_logit]
            g = np.array([np.searchsorted(members, quantity[jobs]), none, none, *slopes])
        sought = venzon_moolgavkar.Sought(own, rise[jobs] / 2, g)
        ends, found = venzon_moolgavkar.search(Objective(few), x.T, sought, term)
        points[jobs] = ends.T
        if found.any():
            values[jobs[found]] = values_at(few.take(own[found]), ends.T[found])
    reached = values[np.arange(len(sets)), quantity]
    onward = np.where(side < 0, *(f(reached, solution.values[sets, quantity]) for f in (le, ge)))
    values[~(onward & (low <= reached) & (reached <= high))] = np.nan
    return values, points


def _vague(batch: Batch, solution: Solution) -> Mask:
    """By data set and quantity: the vague parameters of the fits that were restarted."""
    levels = width(batch.layout.quantities[: len(batch.layout.maps)])
    vague = ~(solution.se < VAGUE * np.abs(solution.values)) & (solution.flags != Flag.fixed)
    return np.asarray(vague & solution.restarted[:, None] & (np.arange(vague.shape[1]) < levels))


def _ends(
    batch: Batch, solution: Solution, wanted: Mask, rise: Floats, threads: int | None
) -> Floats:
    """By side, data set and quantity: the wanted values where their profiles reach `rise`."""
    ends, shape = np.full(wanted.shape, np.nan), (*wanted.shape[1:], 2)
    sets, quantities, sides = np.nonzero(np.moveaxis(wanted, 0, -1))
    if not sets.size:
        return ends
    # Quantities that go through the same parameter share one search.
    constrained_for, vague = catalogue(batch)[0], _vague(batch, solution)
    is_sought = np.zeros(shape, dtype=bool)
    is_sought[vague & np.isin(np.arange(len(vague)), sets)[:, None]] = True
    is_sought[sets, constrained_for[quantities], sides] = True
    row, constrained, upper = np.nonzero(is_sought)
    job_of = (is_sought.cumsum().reshape(shape) - 1)[sets, constrained_for[quantities], sides]
    side, rise = 2.0 * upper - 1, rise[row, constrained]
    # The limit of each job, and how far each quantity moves at the vague parameters' limits.
    limit, shift = np.full(len(row), np.nan), np.zeros(vague.shape)
    points = np.empty((len(row), batch.layout.size))

    def keep(jobs: Ints, found: Floats) -> None:
        """Every point found is in the confidence region, so the furthest stands."""
        own = found[np.arange(len(jobs)), constrained[jobs]]
        further = np.flatnonzero(~np.isnan(own) & ~(side[jobs] * (own - limit[jobs]) <= 0))
        place = np.full(len(row), -1)
        place[jobs[further]], limit[jobs[further]] = further, own[further]
        mine = np.flatnonzero(place[job_of] >= 0)
        ends[sides[mine], sets[mine], quantities[mine]] = found[
            place[job_of[mine]], quantities[mine]
        ]

    @np.errstate(all="ignore")
    def directly(jobs: Ints) -> tuple[Ints, Floats]:
        sought = row[jobs], constrained[jobs], side[jobs], rise[jobs]
        found, points[jobs] = _directly(batch, solution, *sought)
        keep(jobs, found)
        own = vague[row[jobs], constrained[jobs]]
        return row[jobs[own]], np.abs(found[own] - solution.values[row[jobs[own]]])

    @np.errstate(all="ignore")
    def stepwise(jobs: Ints) -> None:
        few = batch.take(row[jobs]), solution.take(row[jobs])
        # A search that begins afresh may find another branch. Very near 1 it would find nothing.
        gap = 1 - solution.values[row[jobs], constrained[jobs]]
        near = np.where((gap > 0) & (gap < NEAR_1), limit[jobs], np.nan), points[jobs]
        keep(jobs, follow_to_limit(*few, constrained[jobs], side[jobs], rise[jobs], near))

    def shared_out(jobs: Ints) -> list[Ints]:
        return [jobs[cut] for cut in pieces(batch, threads, len(jobs))]

    with np.errstate(all="ignore"):
        # A marginal likelihood has no exact Hessian but at great cost.
        if not batch.layout.effects:
            for own, moved in in_threads(directly, shared_out(np.arange(len(row))), threads):
                np.maximum.at(shift, own, moved)
        distance = np.abs(limit - solution.values[row, constrained])
        is_steady = vague[row].any(axis=1) & (shift[row, constrained] < NEGLIGIBLE_SHIFT * distance)
    is_sure = ~solution.restarted[row] | is_steady | (limit == edges(batch)[upper, constrained])
    is_needed = np.bincount(job_of, minlength=len(row)) > 0
    in_threads(
        stepwise, shared_out(np.flatnonzero(is_needed & (np.isnan(limit) | ~is_sure))), threads
    )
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
    estimate, step = first_step(solution, which)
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
        point = point_on_profile(
            batch.take(rows), best, start[rows], which[rows], target, weight[rows]
        )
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
