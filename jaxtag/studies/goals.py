"""What a design search looks for, read from a study's [search]."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from jaxtag.errors import InputError, suggest
from jaxtag.models.options import number, parse_all
from jaxtag.studies.plan import Plan
from jaxtag.studies.scenarios import Scenario
from jaxtag.studies.settings import GOALS, checked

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
        offset = self.high / 1000 * (self.low == 0)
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
        rows = [row for fitting in plan.job.fittings for row in fitting.analysis.rows]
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
    problems = list(_conflicts(given, len(spans), scenario))
    problems += [
        f"{name} is both searched and varied." for name in spans if name in scenario.varied
    ]
    if problems:
        raise InputError(problems)
    ranges = (Range(name, *span) for name, span in parse_all(spans, "search.").items())
    return Goal(tuple(ranges), **given)
