"""Search the approximation for the cheapest design that meets a target, or the best in a budget.

More tags cost more and never tell less. So for each value of the second range, bisection finds the
value of the first at which the target or the budget is just met. Along that edge there is one
best point, and a grid closes in on it.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from jaxtag.studies.approximation import approximate
from jaxtag.studies.costs import priced
from jaxtag.studies.goals import Goal
from jaxtag.studies.plan import Plan
from jaxtag.studies.planning import plan_of
from jaxtag.studies.scenarios import Scenario
from jaxtag.studies.truth import FitCache

Point = tuple[float, ...]

ROUNDS = 6
# The frontier follows the chosen mix of tags from a quarter of its size to four times it.
MULTIPLES = 2 ** np.linspace(-2, 2, 13)


class Candidate(NamedTuple):
    point: Point
    cost: float
    value: float  # the CV or the power


@dataclass
class Search:
    scenario: Scenario
    goal: Goal
    fits: FitCache
    tried: dict[Point, Candidate] = field(default_factory=dict)

    def scenario_at(self, point: Point) -> Scenario:
        names = (span.name for span in self.goal.ranges)
        return self.scenario.changed(dict(zip(names, point, strict=True)))

    def value_of(self, plan: Plan) -> float:
        measure = self.goal.measure
        values = [record[measure] for record in approximate(plan) if measure in record]
        values = list(np.compress(self.goal.concerns(plan), values))
        return float(values[self.goal.worst(values)])

    def at(self, *point: float) -> Candidate:
        if point not in self.tried:
            plan = plan_of(self.scenario_at(point), self.fits)
            self.tried[point] = Candidate(point, priced(plan)["cost"], self.value_of(plan))
        return self.tried[point]

    def allows(self, candidate: Candidate) -> bool:
        if self.goal.target is None:
            return candidate.cost <= (self.goal.budget or 0.0)
        return self.goal.loss(candidate.value) <= self.goal.loss(self.goal.target)

    def rank(self, candidate: Candidate) -> tuple[float, ...]:
        """The best comes first. Among designs that fail, the one that comes nearest."""
        order = (candidate.cost, self.goal.loss(candidate.value))
        allowed = self.allows(candidate)
        return (not allowed, *(order if allowed == (self.goal.budget is None) else order[::-1]))

    def _is_past(self, candidate: Candidate) -> bool:
        """Whether it has enough tags to meet the target, or too many for the budget."""
        return self.allows(candidate) == (self.goal.budget is None)

    def _edge(self, *rest: float) -> Candidate:
        """The best design with these values of the other range."""
        span = self.goal.ranges[0]
        # What was tried with other values of the second range narrows the bracket.
        before = (c for c in self.tried.values() if c.point[1:] >= rest and not self._is_past(c))
        past = (c for c in self.tried.values() if c.point[1:] <= rest and self._is_past(c))
        low, high = (
            max((c.point[0] for c in before), default=span.low),
            min((c.point[0] for c in past), default=span.high),
        )
        low, high = sorted((low, high))
        if not self._is_past(self.at(low, *rest)) and self._is_past(self.at(high, *rest)):
            while low < (middle := self._between(low, high)) < high:
                if self._is_past(self.at(middle, *rest)):
                    high = middle
                else:
                    low = middle
        return min(self.at(low, *rest), self.at(high, *rest), key=self.rank)

    def _between(self, low: float, high: float) -> float:
        span = self.goal.ranges[0]
        middle = span.nearest(np.sqrt(max(low, high / 1e4) * high))
        return middle if low < middle < high else span.nearest((low + high) / 2)

    def best(self, advance: Callable[[int], None]) -> Candidate:
        """The best design found, or if none is allowed, the one that comes nearest."""
        if len(self.goal.ranges) == 1:
            found = self._edge()
            advance(ROUNDS)
            return found
        edges: dict[float, Candidate] = {}
        span, centre, step = self.goal.ranges[1], 0.5, 0.25
        for _ in range(ROUNDS):
            positions = np.clip(centre + step * np.arange(-2, 3), 0, 1).tolist()
            edges |= {at: self._edge(span.at(at)) for at in positions if at not in edges}
            centre, step = min(edges, key=lambda at: self.rank(edges[at])), step / 2
            advance(1)
        return min(self.tried.values(), key=self.rank)

    def frontier(self, chosen: Candidate) -> Iterator[Candidate]:
        pairs = list(zip(self.goal.ranges, chosen.point, strict=True))
        points = (tuple(span.nearest(k * value) for span, value in pairs) for k in MULTIPLES)
        return (self.at(*point) for point in dict.fromkeys(points))
