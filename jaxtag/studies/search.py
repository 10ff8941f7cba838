"""What a design search looks for, read from a study's [search]."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from jaxtag.errors import InputError, suggest
from jaxtag.models.options import number, parse_all
from jaxtag.studies.analyse.approximation import approximate
from jaxtag.studies.analyse.costs import priced
from jaxtag.studies.analyse.plan import Plan, plan_of
from jaxtag.studies.generate.truth import FitCache
from jaxtag.studies.spec.scenarios import Scenario
from jaxtag.studies.spec.settings import GOALS, checked

TARGETS = ("cv", "power", "budget")
#: The endings of design numbers that count nothing, so that [0, 1] means all that lies between.
RATIOS = ("scale", "fraction")


class Range(NamedTuple):
    """A design number that the search may set. A count is whole if both its ends are."""

    name: str
    low: float
    high: float
    whole: bool

    def at(self, position: float) -> float:
        """From 0 to 1 through the range, in nearly even ratios."""
        offset = self.high / 1000 if self.low == 0 else 0.0
        ends = self.low + offset, self.high + offset
        return self.nearest(ends[0] * (ends[1] / ends[0]) ** position - offset)

    def nearest(self, value: float) -> float:
        value = round(value) if self.whole else float(f"{value:.3g}")
        return min(max(value, self.low), self.high)


def _range(value: Any, counts: bool) -> tuple[float, float, bool]:
    if not isinstance(value, list | tuple) or len(value) != 2:
        raise ValueError("must be the least and the greatest value, as in [100, 5000]")
    whole = counts and all(isinstance(end, int | np.integer) for end in value)
    low, high = map(number(0, 1e9, whole=whole), value)
    if low >= high:
        raise ValueError("must have the least value first")
    return low, high, whole


@dataclass(frozen=True)
class Goal:
    ranges: tuple[Range, ...]
    parameter: str | None = None
    test: str | None = None
    cv: float | None = None
    power: float | None = None
    budget: float | None = None

    @property
    def measure(self) -> str:
        return "cv" if self.test is None else "power"

    @property
    def target(self) -> float | None:
        return self.cv if self.test is None else self.power

    def loss(self, value: float) -> float:
        """Smaller is better, and no answer is worst."""
        return np.inf if np.isnan(value) else value if self.test is None else -value

    def worst(self, values: Iterable[float]) -> int:
        """A goal for several rows, such as every year's F, is met when the worst one meets it."""
        return int(np.argmax([self.loss(value) for value in values]))

    def concerns(self, plan: Plan) -> list[bool]:
        """Which of the plan's rows, or else which of its tests, the goal is about."""
        if self.test is not None:
            return [keys["test"] == self.test for keys in plan.job.test_keys]
        rows = [row for model in plan.job.models for row in model.analysis.rows]
        found = [row.is_called(str(self.parameter)) for row in rows]
        if not any(found):
            known = dict.fromkeys(name for row in rows for name in (row.name, row.label))
            raise InputError(
                f"search.parameter = {self.parameter!r} is not among the values that the study "
                f"measures. {suggest(self.parameter, known)}"
            )
        return found


def _conflicts(given: Mapping[str, Any], ranges: int, scenario: Scenario) -> Iterable[str]:
    if not 1 <= ranges <= 2:
        yield 'The search needs one range or two, as in "design.released" = [100, 5000].'
    if sum(name in given for name in TARGETS) != 1:
        yield "The search needs just one of cv, power and budget."
    if ("parameter" in given) == ("test" in given):
        yield "The search needs either a parameter, for its CV, or a test, for its power."
    elif ("cv" in given and "test" in given) or ("power" in given and "parameter" in given):
        yield "search.cv goes with search.parameter, and search.power with search.test."
    if "test" in given and given["test"] not in scenario["tests"]:
        yield f"search.test names no entry of [tests]. {suggest(given['test'], scenario['tests'])}"
    if not any(price for name, price in scenario["costs"].items() if name != "fixed"):
        yield "The search needs prices: add [costs], as in tag = 5 and high_reward = 100."


def goal_of(scenario: Scenario) -> Goal:
    search = scenario["search"]
    spans = {
        name: (partial(_range, counts=not name.endswith(RATIOS)), value)
        for name, value in search.items()
        if name.startswith("design.")
    }
    rest = {name: value for name, value in search.items() if name not in spans}
    given = checked(rest, GOALS, "search.")
    errors = list(_conflicts(given, len(spans), scenario))
    errors += [f"{name} is both searched and varied." for name in spans if name in scenario.varied]
    if errors:
        raise InputError(errors)
    ranges = (Range(name, *span) for name, span in parse_all(spans, "search.").items())
    return Goal(tuple(ranges), **given)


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
