"""One design's standing against the goals, and a smooth model of the designs near it."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from jaxtag.engine.problem import Floats
from jaxtag.studies.analyse.analysis import Analysis
from jaxtag.studies.analyse.approximation import Approximation
from jaxtag.studies.analyse.costs import priced
from jaxtag.studies.analyse.hypotheses import ModelTest, Signal
from jaxtag.studies.analyse.information import Information, Quadratic, is_alike
from jaxtag.studies.analyse.plan import Plan
from jaxtag.studies.search.goals import Goal

Point = tuple[float, ...]
# No power needs a signal outside these, in standard errors.
WEAKEST, STRONGEST = 1e-3, 60.0


def needed(goal: Goal, signal: Signal, value: float | None) -> float:
    """The strength of signal that gives this CV or power. Without one, the unit is 1."""
    from scipy.optimize import brentq

    if value is None:
        return 1.0
    if goal.measure == "cv":
        return 1 / value if value else np.inf
    if not signal.measure(WEAKEST) < value:
        return WEAKEST
    if not signal.measure(STRONGEST) > value:
        return STRONGEST
    return float(brentq(lambda strength: signal.measure(strength) - value, WEAKEST, STRONGEST))


class Term(NamedTuple):
    """One row or test of one goal."""

    goal: int
    model: int
    position: int  # among the model's rows or tests
    signal: Signal
    needed: float


class Candidate:
    """A design, approximated from its own fit to the expected counts."""

    def __init__(self, point: Point, plan: Plan, goals: Sequence[Goal]) -> None:
        self.point, self.plan, self.goals, self.amounts = point, plan, goals, priced(plan)
        self.cost = self.amounts["cost"]
        self.approximations: dict[int, Approximation] = {}
        self.terms = []
        for number, goal in enumerate(goals):
            for model, position in goal.concerns(plan):
                signal = self._signal(goal, model, position)
                self.terms.append(
                    Term(number, model, position, signal, needed(goal, signal, goal.target))
                )
        strengths = np.array([term.signal.strength for term in self.terms])
        self.values = self.values_at(strengths)
        self.needs = np.array([term.needed for term in self.terms])
        self.goal_of = np.array([term.goal for term in self.terms])
        ratios = np.where(np.isnan(strengths), -np.inf, strengths / self.needs)
        #: For each goal, its weakest signal over what the target needs. 1 meets the target.
        self.ratios = np.array([ratios[self.goal_of == at].min() for at in range(len(goals))])

    def _signal(self, goal: Goal, model: int, position: int) -> Signal:
        job = self.plan.job
        if model not in self.approximations:
            self.approximations[model] = Approximation(job.models[model], job.generator)
        own = self.approximations[model]
        if goal.measure == "power":
            return own.signal(own.model.tests[position])
        with np.errstate(divide="ignore"):
            return Signal(1 / own.cv[position], lambda strength: 1 / strength)

    def values_at(self, strengths: Floats) -> list[float]:
        """Each goal's CV or power."""
        found: list[list[float]] = [[] for _ in self.goals]
        for term, strength in zip(self.terms, strengths, strict=True):
            found[term.goal].append(term.signal.measure(strength))
        return [own[goal.worst(own)] for goal, own in zip(self.goals, found, strict=True)]


def same_parameters(one: Plan, other: Plan) -> bool:
    pairs = zip(one.job.models, other.job.models, strict=True)
    return all(is_alike(a.analysis, b.analysis) and len(a.tests) == len(b.tests) for a, b in pairs)


class LocalModel:
    """The cost and the signals of any design near `anchor`, from the gradient of the information.

    `neighbours` has, for each design number, a plan in which it differs and by how much, or None
    if the number is to stay as it is.
    """

    def __init__(self, anchor: Candidate, neighbours: Sequence[tuple[Plan, float] | None]) -> None:
        self.anchor, self._neighbours = anchor, neighbours
        self.movable = np.array([own is not None for own in neighbours])
        self.prices = np.array(
            [(priced(own[0])["cost"] - anchor.cost) / own[1] if own else 0.0 for own in neighbours]
        )
        self._models = {at: self._information(at, None) for at in anchor.approximations}
        self._terms = [self._strength(term) for term in anchor.terms]

    def _information(self, model: int, test: int | None) -> Information:
        """That of a model, or of the simpler one in a test of it."""

        def analysis_in(plan: Plan) -> Analysis:
            own = plan.job.models[model]
            return own.analysis if test is None else own.tests[test].null  # type: ignore[union-attr]

        fits = self.anchor.approximations[model].fits
        if test is not None:
            fits = analysis_in(self.anchor.plan).fit(fits.counts)
        return Information(
            fits,
            [
                own and (analysis_in(own[0]), own[0].job.generator.means, own[1])
                for own in self._neighbours
            ],
        )

    def _strength(self, term: Term) -> Callable[[Floats, Quadratic], float]:
        """A term's signal, from a change of the design and the model's maximum there."""
        information, own = self._models[term.model], self.anchor.approximations[term.model]
        here, row = term.signal.strength, term.position
        if self.anchor.goals[term.goal].measure == "cv":
            toward, scale = np.sign(own.estimate[row]), self.anchor.plan.truth.dispersion
        elif isinstance(test := own.model.tests[term.position], ModelTest):
            null = self._information(term.model, term.position)

            def root(change: Floats, maximum: Quadratic) -> float:
                statistic = 2 * (maximum.loglik - null.at(change).loglik) / own.scale
                return float(np.sqrt(max(statistic, 1e-12)))

            return root
        else:
            row, scale = test.row, own.scale
            toward = test.direction(own.estimate[row] - test.hypothesis.null)
        se = information.value(row, information.at())[1]

        def standardised(change: Floats, maximum: Quadratic) -> float:
            shift, new_se = information.value(row, maximum)
            return float((here * se + toward * shift / np.sqrt(scale)) / new_se)

        return standardised

    def cost(self, point: Floats) -> float:
        return float(self.anchor.cost + self.prices @ (point - self.anchor.point))

    def strengths(self, point: Floats) -> Floats:
        change = point - self.anchor.point
        maxima = {at: information.at(change) for at, information in self._models.items()}
        pairs = zip(self.anchor.terms, self._terms, strict=True)
        return np.array([strength(change, maxima[term.model]) for term, strength in pairs])
