"""A small design's recursion, written out over only the places that its fish can reach.

In the paper's design those are a third of all, and few moves join them. Its Hessian then takes a
small part of the time that whole transition matrices do.
"""

from collections import defaultdict
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxtag.engine.problem import Ints, Mask
from jaxtag.models.migration.cohorts import Cohorts

# Compiling takes longer with every place and move, and past this many costs more than it saves.
MOST_STEPS = 120

Place = tuple[int, int, int]  # period, cohort, region


class Move(NamedTuple):
    to: int
    rate: int  # its position among the estimated rates, or -1
    fixed: float


class Paths(NamedTuple):
    seasons: int
    releases: tuple[Place, ...]
    #: Each place that fish can leave before the study ends, in order of time, with its moves.
    steps: tuple[tuple[Place, tuple[Move, ...]], ...]
    #: Year, cohort and region, wherever some season's fishery can catch the fish.
    columns: tuple[tuple[int, int, int], ...]

    def caught(
        self, u: Float[Array, "period region"], q: Float[Array, " rate"]
    ) -> Float[Array, "season column"]:
        """The chance of capture, for a fish that has not died or lost its tags."""
        regions, taken, rates = u.shape[1], jnp.unstack(u.ravel()), jnp.unstack(q)
        arrivals: dict[Place, list[Any]] = defaultdict(list, {at: [1.0] for at in self.releases})

        def present(place: Place) -> Any:
            return sum(arrivals[place][1:], arrivals[place][0])

        for (period, cohort, region), moves in self.steps:
            escaped = present((period, cohort, region)) * (1 - taken[period * regions + region])
            staying = escaped
            for move in moves:
                leaving = escaped * (move.fixed if move.rate < 0 else rates[move.rate])
                arrivals[period + 1, cohort, move.to].append(leaving)
                staying -= leaving
            if sum(move.fixed for move in moves) < 1:
                arrivals[period + 1, cohort, region].append(staying)
        places = [
            (year * self.seasons + season, cohort, region)
            for season in range(self.seasons)
            for year, cohort, region in self.columns
        ]
        chances = [
            present(at) * taken[at[0] * regions + at[2]] if at in arrivals else 0.0 for at in places
        ]
        return jnp.stack(chances).reshape(self.seasons, -1)


def _places(mask: Mask) -> tuple[Place, ...]:
    return tuple((time, cohort, region) for time, cohort, region in np.argwhere(mask).tolist())


def paths(cohorts: Cohorts, rates: Ints) -> Paths | None:
    """The paths of a small design, given the estimated rates in the equations' order."""
    routes, seasons = cohorts.routes, cohorts.seasons
    position = {int(rate): i for i, rate in enumerate(rates)}
    steps = []
    for period, cohort, region in _places(cohorts.reach[: cohorts.last]):
        row = (period % len(routes.rate), routes.of_cohort[cohort], region)
        moves = tuple(
            Move(to, position.get(rate, -1), fixed)
            for to, (rate, fixed) in enumerate(
                zip(routes.rate[row].tolist(), routes.fixed[row].tolist(), strict=True)
            )
            if to != region and (rate >= 0 or fixed > 0)
        )
        steps.append(((period, cohort, region), moves))
    if cohorts.reach.sum() + sum(len(moves) for _, moves in steps) > MOST_STEPS:
        return None
    columns = _places(cohorts.yearly(cohorts.catchable))
    return Paths(seasons, _places(cohorts.tagged), tuple(steps), columns)
