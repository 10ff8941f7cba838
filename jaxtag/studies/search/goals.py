"""What a design search looks for, read from a study's [search]."""

from collections.abc import Iterable, Iterator, Mapping
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from jaxtag.errors import InputError, suggest
from jaxtag.models.options import number, parse_all
from jaxtag.studies.analyse.plan import Plan
from jaxtag.studies.spec.scenarios import Scenario
from jaxtag.studies.spec.settings import checked_goals

#: The endings of design numbers that count nothing, so that [0, 1] means all that lies between.
RATIOS = ("scale", "fraction")


def plain_name(key: str) -> str:
    """``released``, from ``design.released[female]``."""
    return key.removeprefix("design.").partition("[")[0].strip()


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

    def rounded(self, value: float) -> float:
        return round(value) if self.whole else float(f"{value:.3g}")

    def nearest(self, value: float) -> float:
        return min(max(self.rounded(value), self.low), self.high)

    @property
    def is_share(self) -> bool:
        """Whether it sets the mix of tags, and not their number."""
        return plain_name(self.name).endswith("fraction")


def _range(value: Any, counts: bool) -> tuple[float, float, bool]:
    if not isinstance(value, list | tuple) or len(value) != 2:
        raise ValueError("must be the least and the greatest value, as in [100, 5000]")
    whole = counts and all(isinstance(end, int | np.integer) for end in value)
    low, high = map(number(0, 1e9, whole=whole), value)
    if low >= high:
        raise ValueError("must have the least value first")
    return low, high, whole


class Goal(NamedTuple):
    """A CV or a power. A goal for several rows, such as every year's F, is about the worst."""

    name: str  # of the parameter or the test
    measure: str  # "cv" or "power"
    target: float | None  # None asks for the best that the budget buys

    @property
    def noun(self) -> str:
        return "a CV" if self.measure == "cv" else "a power"

    def loss(self, value: float) -> float:
        """Smaller is better, and no answer is worst."""
        return np.inf if np.isnan(value) else value if self.measure == "cv" else -value

    def worst(self, values: Iterable[float]) -> int:
        return int(np.argmax([self.loss(value) for value in values]))

    def concerns(self, plan: Plan) -> list[tuple[int, int]]:
        """The rows, or else the tests, that the goal is about: each one's model and position."""
        models = list(enumerate(plan.job.models))
        if self.measure == "power":
            tests = ((at, n, test) for at, own in models for n, test in enumerate(own.tests))
            return [(at, n) for at, n, test in tests if test.hypothesis.name == self.name]
        rows = [(at, n, row) for at, own in models for n, row in enumerate(own.analysis.rows)]
        if not (found := [(at, n) for at, n, row in rows if row.is_called(self.name)]):
            known = dict.fromkeys(name for _, _, row in rows for name in (row.name, row.label))
            raise InputError(
                f"The search's parameter {self.name!r} is not among the values that the study "
                f"measures. {suggest(self.name, known)}"
            )
        return found


class Request(NamedTuple):
    """All that a study's [search] asks for."""

    ranges: tuple[Range, ...]
    goals: tuple[Goal, ...]
    budget: float | None


def _goals(given: Mapping[str, Any]) -> Iterator[Goal]:
    for subject, measure in (("parameter", "cv"), ("test", "power")):
        if subject in given:
            yield Goal(given[subject], measure, given.get(measure))
        for key in (key for key in given if key.startswith(f"{measure}.")):
            yield Goal(key.partition(".")[2], measure, given[key])


def _conflicts(given: Mapping[str, Any], ranges: int, scenario: Scenario) -> Iterable[str]:
    goals, tests = list(_goals(given)), scenario["tests"]
    open_ended = [goal for goal in goals if goal.target is None]
    if not ranges:
        yield 'The search needs a range, as in "design.released" = [100, 5000].'
    if ("cv" in given and "parameter" not in given) or ("power" in given and "test" not in given):
        yield "search.cv goes with search.parameter, and search.power with search.test."
    elif not goals:
        yield "The search needs a goal, as in cv = { M = 0.2 } or power = { NAME = 0.8 }."
    elif len(open_ended) > 1:
        yield "A budget can buy the best CV or the best power, but not both. Give one a target."
    elif open_ended and "budget" not in given:
        yield f"The search needs a budget, or a {open_ended[0].measure} for {open_ended[0].name}."
    for goal in (goal for goal in goals if goal.measure == "power" and goal.name not in tests):
        hint = suggest(goal.name, tests)
        yield f"The search's test {goal.name!r} names no entry of [tests]. {hint}"
    if not any(price for name, price in scenario["costs"].items() if name != "fixed"):
        yield "The search needs prices: add [costs], as in tag = 5 and high_reward = 100."


def request_of(scenario: Scenario) -> Request:
    search = scenario["search"]
    spans = {
        name: (partial(_range, counts=not plain_name(name).endswith(RATIOS)), value)
        for name, value in search.items()
        if name.startswith("design.")
    }
    given = checked_goals({name: value for name, value in search.items() if name not in spans})
    errors = list(_conflicts(given, len(spans), scenario))
    errors += [f"{name} is both searched and varied." for name in spans if name in scenario.varied]
    if errors:
        raise InputError(errors)
    ranges = (Range(name, *span) for name, span in parse_all(spans, "search.").items())
    return Request(tuple(ranges), tuple(_goals(given)), given.get("budget"))
