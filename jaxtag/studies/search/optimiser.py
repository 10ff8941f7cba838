"""Find the best design by approximation.

Precision is concave in the numbers of tags and cost is linear, so a local optimum is the best.
Sequential quadratic programming (Kraft 1988, in SciPy) finds it on a smooth model that is built
from the gradient of the expected information. The model is built again there until the design
stays put. Bisection along that mix of tags then finds the whole numbers that just meet the goal.
A number that changes the model's parameters, such as the years, has no gradient and gets a grid.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from jaxtag.engine.problem import Floats
from jaxtag.errors import InputError
from jaxtag.models.designs import whole_tags
from jaxtag.studies.analyse.plan import Plan, plan_of
from jaxtag.studies.generate.truth import FitCache
from jaxtag.studies.search.goals import Range, Request, plain_name
from jaxtag.studies.search.local import Candidate, LocalModel, Point, same_parameters
from jaxtag.studies.spec.scenarios import Scenario

ROUNDS = 10
# A design has stayed put if no number moved by this share.
SETTLED = 0.02
GRID_ROUNDS = 6
# The frontier follows the chosen mix of tags from a quarter of its size to four times it.
MULTIPLES = 2 ** np.linspace(-2, 2, 13)
TAG_NUMBERS = ("released", "high_reward", "planted")


def _times(value: Any, multiple: float) -> Any:
    if isinstance(value, Mapping):
        return {label: _times(own, multiple) for label, own in value.items()}
    return whole_tags(np.asarray(value, float) * multiple).astype(int).tolist()


@dataclass(eq=False)
class Search:
    scenario: Scenario
    request: Request
    fits: FitCache
    tried: dict[Point, Candidate] = field(default_factory=dict)

    def __post_init__(self) -> None:
        goals = self.request.goals
        self._has_target = np.array([goal.target is not None for goal in goals])
        #: By goal, how much more signal is asked for than the approximation says is needed.
        self.margins = np.ones(len(goals))
        self._latest: Candidate | None = None
        # A release of nothing has no cells, and so no slope. A few tags stand in for it.
        self._least = [1 if span.whole else span.high / 100 for span in self.request.ranges]

    def scenario_at(self, point: Point) -> Scenario:
        names = (span.name for span in self.request.ranges)
        return self.scenario.changed(dict(zip(names, point, strict=True)))

    def with_some_tags(self, numbers: Sequence[float] | Floats) -> Point:
        raised = zip(self.request.ranges, np.maximum(numbers, self._least), strict=True)
        return tuple(span.nearest(number) for span, number in raised)

    def _plan(self, point: Point) -> Plan:
        return plan_of(self.scenario_at(point), self.fits)

    def at(self, numbers: Sequence[float] | Floats) -> Candidate:
        point = tuple(r.nearest(n) for r, n in zip(self.request.ranges, numbers, strict=True))
        if point not in self.tried:
            try:
                self.tried[point] = Candidate(point, self._plan(point), self.request.goals)
            except InputError:
                # A new programme without any tags has no data, so the fewest tags stand for it.
                if 0 not in point or self.with_some_tags(point) == point:
                    raise
                self.tried[point] = self._anchor(point)
        return self.tried[point]

    def meets_targets(self, candidate: Candidate) -> bool:
        return bool((candidate.ratios >= self.margins * (1 - 1e-9))[self._has_target].all())

    def is_affordable(self, candidate: Candidate) -> bool:
        return self.request.budget is None or candidate.cost <= self.request.budget

    def rank(self, candidate: Candidate) -> tuple[float, ...]:
        """The best comes first. Among designs that fail, the one that comes nearest."""
        if not self.is_affordable(candidate):
            return 2, candidate.cost
        if not self.meets_targets(candidate):
            return 1, -(candidate.ratios / self.margins)[self._has_target].min(), candidate.cost
        return 0, -candidate.ratios[~self._has_target].sum(), candidate.cost

    # The smooth model

    def _neighbour(self, anchor: Candidate, position: int) -> tuple[Plan, float] | None:
        """A design that differs in one number, unless that changes the model's parameters."""
        span, here = self.request.ranges[position], anchor.point[position]
        # The information is linear, so a long step is exact, and it drowns the rounding of tags.
        step = max(here / 2, (span.high - span.low) / 20, span.whole)
        there = span.nearest(here + step if here < span.high else max(here - step, here / 2))
        if there == here:
            return None
        plan = self._plan((*anchor.point[:position], there, *anchor.point[position + 1 :]))
        return (plan, there - here) if same_parameters(anchor.plan, plan) else None

    def _anchor(self, numbers: Sequence[float] | Floats) -> Candidate:
        return self.at(self.with_some_tags(numbers))

    def _local(self, anchor: Candidate) -> LocalModel:
        neighbours = [
            None if at in self._stepped else self._neighbour(anchor, at)
            for at in range(len(anchor.point))
        ]
        return LocalModel(anchor, neighbours)

    @cached_property
    def _stepped(self) -> list[int]:
        """The positions of the numbers that have no gradient."""
        middle = self._anchor([span.at(0.5) for span in self.request.ranges])
        return [at for at in range(len(middle.point)) if self._neighbour(middle, at) is None]

    def _optimum(self, model: LocalModel, low: Floats, high: Floats, aim: str) -> Floats:
        """The "cheapest" design, the "nearest" to the targets, or the "best" in the open goal."""
        from scipy.optimize import minimize

        anchor = model.anchor
        here = np.array(anchor.point, float)
        low, high = np.where(model.movable, low, here), np.where(model.movable, high, here)
        unit = np.maximum(here, high / 20)
        money = max(float(np.abs(model.prices) @ unit), 1e-9)
        needs, targeted = (
            anchor.needs * self.margins[anchor.goal_of],
            self._has_target[anchor.goal_of],
        )
        if aim == "best":
            # Rounding to whole tags must not undo a target.
            weakest = np.abs(anchor.ratios[~self._has_target]).min()
            needs = np.where(targeted, needs * 1.003, np.clip(weakest, 1e-6, 1e6))
        raised = {"cheapest": targeted & False, "nearest": targeted, "best": ~targeted}[aim]

        # The last variable is the level that all the raised signals reach.
        def slack(x: Floats) -> Floats:
            signals = model.strengths(x[:-1] * unit) / needs - np.where(raised, x[-1], 1.0)
            signals = np.nan_to_num(signals[targeted | raised], posinf=1.0, neginf=-1.0)
            if aim == "cheapest":
                return signals
            return np.append(
                signals, ((self.request.budget or 0) - model.cost(x[:-1] * unit)) / money
            )

        slope = (
            np.append(model.prices * unit / money, 0.0)
            if aim == "cheapest"
            else -np.eye(len(here) + 1)[-1]
        )
        found = minimize(
            lambda x: slope @ x,
            np.append(here / unit, 0.0),
            jac=lambda x: slope,
            method="SLSQP",
            bounds=[*zip(low / unit, high / unit, strict=True), (-1e3, 1e3)],
            constraints={"type": "ineq", "fun": slack},
            options={"ftol": 1e-8, "maxiter": 200, "eps": 1e-6},
        )
        return np.clip(np.where(np.isnan(found.x[:-1]), here, found.x[:-1] * unit), low, high)

    def _mix(self, low: Floats, high: Floats, aim: str) -> Floats:
        """The best design if tags could be split."""
        start = self._latest.point if self._latest else [r.at(0.6) for r in self.request.ranges]
        numbers = np.clip(start, low, high)
        if (low < high).sum() < 2:
            return numbers
        for _ in range(ROUNDS):
            anchor = self._anchor(numbers)
            if not np.isfinite(anchor.ratios).all():
                # Too few tags may leave a value without an error, so go back toward more.
                numbers = (numbers + high) / 2
                continue
            # A share multiplies a number of tags, and their product is linear only nearby.
            reach = 4.0 if any(span.is_share for span in self.request.ranges) else np.inf
            here = np.array(anchor.point, float)
            near = (
                np.where(here > high / 50, here / reach, 0.0),
                np.maximum(here, high / 50) * reach,
            )
            least, most = np.clip(near, low, high)
            numbers = self._optimum(self._local(anchor), least, most, aim)
            moved = np.abs(np.maximum(numbers, self._least) - here)
            if (moved <= SETTLED * here + [span.whole for span in self.request.ranges]).all():
                break
        return numbers

    # Whole numbers

    def _edge(
        self, mix: Floats, low: Floats, high: Floats, is_past: Callable[[Candidate], bool]
    ) -> tuple[Candidate, Candidate]:
        """The last design that is not past, and the first that is, on a path through `mix`."""
        grows = np.array([not span.is_share for span in self.request.ranges])
        smaller, larger = (np.clip(np.where(grows, mix * k, mix), low, high) for k in (0.25, 4))
        path = np.array([low, smaller, mix, larger, high])

        def along(t: float) -> Candidate:
            return self.at([np.interp(t, [-2, -1, 0, 1, 2], own) for own in path.T])

        sign = -1.0 if is_past(along(0)) else 1.0
        near, far = 0.0, 1e-3 if (low < high).sum() > 1 else 1.0
        while far < 2 and is_past(along(sign * far)) == (sign < 0):
            near, far = far, min(4 * far, 2.0)
        before, past = sorted((sign * near, sign * far))
        # Past this, only designs that have been tried already would be met.
        while past - before > 1e-7:
            middle = (before + past) / 2
            before, past = (before, middle) if is_past(along(middle)) else (middle, past)
        return along(before), along(past)

    def _within(self, low: Floats, high: Floats) -> Candidate:
        """The best design between two corners, whose stepped numbers are the same."""
        least, most = self.at(low), self.at(high)
        if not self.is_affordable(least):
            return least
        found, aim = [], "nearest"
        if self.meets_targets(most):
            cheapest = least
            if not self.meets_targets(least):
                cheapest = self._edge(
                    self._mix(low, high, "cheapest"), low, high, self.meets_targets
                )[1]
            if self.is_affordable(cheapest):
                if self._has_target.all():
                    return cheapest
                found, aim = [cheapest], "best"
        if self.is_affordable(most):
            return most
        mix = self._mix(low, high, aim)
        found.append(self._edge(mix, low, high, lambda own: not self.is_affordable(own))[0])
        return min(found, key=self.rank)

    def _over_grid(self, low: Floats, high: Floats, stepped: Sequence[int]) -> Candidate:
        if not stepped:
            return self._within(low, high)
        span = self.request.ranges[stepped[0]]
        found: dict[float, Candidate] = {}
        is_it, centre, step = np.arange(len(low)) == stepped[0], 0.5, 0.25
        for _ in range(GRID_ROUNDS):
            positions = np.clip(centre + step * np.arange(-2, 3), 0, 1).tolist()
            for value in {span.at(position) for position in positions} - found.keys():
                least, most = (np.where(is_it, value, corner) for corner in (low, high))
                found[value] = self._over_grid(least, most, stepped[1:])
            ranks = {position: self.rank(found[span.at(position)]) for position in positions}
            centre, step = min(ranks, key=ranks.__getitem__), step / 2
        return min(found.values(), key=self.rank)

    def best(self) -> Candidate:
        """The best design found, or if none will do, the one that comes nearest."""
        low, high = np.array([(span.low, span.high) for span in self.request.ranges], float).T
        self._latest = self._over_grid(low, high, self._stepped if len(low) > 1 else [])
        # Each candidate holds a whole plan.
        self.tried.clear()
        return self._latest

    # What more money would buy

    def frontier(self, chosen: Candidate) -> Iterator[tuple[bool, Candidate]]:
        """Smaller and larger designs of the same mix, and whether each is the chosen one."""
        ranges, design = self.request.ranges, self.scenario["design"]
        scaled = [
            not span.is_share and (at not in self._stepped or len(ranges) == 1)
            for at, span in enumerate(ranges)
        ]
        names = [plain_name(span.name) for span in ranges]
        # Tags that were not searched belong to the mix too.
        others = {key: value for key, value in design.items() if plain_name(key) in TAG_NUMBERS}
        if any(own and name not in TAG_NUMBERS for name, own in zip(names, scaled, strict=True)):
            others = {}

        def grown(span: Range, value: float, multiple: float) -> float:
            return value if multiple == 1 else span.rounded(value * multiple)

        points = {
            multiple: tuple(
                grown(span, value, multiple if own else 1)
                for span, value, own in zip(ranges, chosen.point, scaled, strict=True)
            )
            for multiple in MULTIPLES.tolist()
        }
        costs = {chosen.cost}
        for multiple, point in points.items():
            if multiple == 1:
                yield True, chosen
            elif all(span.low <= own <= span.high for span, own in zip(ranges, point, strict=True)):
                fixed = {f"design.{key}": _times(own, multiple) for key, own in others.items()}
                scenario = self.scenario.changed(fixed).changed(
                    {r.name: own for r, own in zip(ranges, point, strict=True)}
                )
                candidate = Candidate(point, plan_of(scenario, self.fits), self.request.goals)
                if candidate.cost not in costs:
                    costs.add(candidate.cost)
                    yield False, candidate

    def marginal(self, chosen: Candidate) -> Iterator[dict[str, Any]]:
        """For each design number and goal: what one more costs, and what a unit of money buys."""
        anchor = self._anchor(chosen.point)
        model = self._local(anchor) if np.isfinite(anchor.ratios).any() else None
        here = np.array(anchor.point, float)
        for at, span in enumerate(self.request.ranges):
            price, slopes = np.nan, np.full(len(anchor.goals), np.nan)
            if model and model.movable[at]:
                step = 1e-3 * here * (np.arange(len(here)) == at)
                less, more = (anchor.values_at(model.strengths(here + k * step)) for k in (-1, 1))
                price, slopes = model.prices[at], np.subtract(more, less) / (2 * step[at])
            for goal, slope in zip(anchor.goals, slopes, strict=True):
                yield {"setting": span.name, "goal": goal.name, "measure": goal.measure} | {
                    "unit_cost": price,
                    "change_per_cost": slope / price if price else np.nan,
                }
