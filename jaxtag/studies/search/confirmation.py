"""Simulate each search's design, and search again wherever the approximation was too hopeful."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from jaxtag.studies.analyse.plan import Plan
from jaxtag.studies.analyse.real_power import is_oversized, with_other_truths
from jaxtag.studies.execute.measures import Summary, proportion
from jaxtag.studies.search.goals import Goal
from jaxtag.studies.search.local import Candidate, needed
from jaxtag.studies.search.optimiser import Search
from jaxtag.tables.display import rounded

MAX_SIMULATIONS = 12
# A target is missed if the simulation falls short by this many Monte Carlo errors.
SLACK = 2
# The least and the most by which one round raises the signal that it asks for.
RAISES = 1.02, 1.5


class Outcome(NamedTuple):
    """One goal, in simulation."""

    goal: Goal
    approximate: float
    simulated: float
    mcse: float
    size: float = np.nan
    oversized: bool = False
    assurance: float = np.nan

    @property
    def is_missed(self) -> bool:
        goal, slack = self.goal, SLACK * np.nan_to_num(self.mcse)
        return (
            goal.target is not None and goal.loss(self.simulated) > goal.loss(goal.target) + slack
        )


def _positions(goal: Goal, plan: Plan) -> list[int]:
    """Of the goal's rows or tests, among those of all the models."""
    each = (m.analysis.rows if goal.measure == "cv" else m.tests for m in plan.job.models)
    starts = np.cumsum([0, *map(len, each)])
    return [int(starts[model]) + position for model, position in goal.concerns(plan)]


def _outcome(goal: Goal, value: float, plan: Plan, summary: Summary, replicates: int) -> Outcome:
    own = _positions(goal, plan)
    if goal.measure == "power":
        values, errors, _ = proportion(summary.tests[own, 0], replicates)
    elif plan.job.generator.held:
        # Observed returns do not vary, so the estimates' spread leaves out most of their error.
        size = np.abs(summary.measures["mean"][0][own])
        values, errors = (column[own] / size for column in summary.measures["model_se"][:2])
    else:
        values, errors = (column[own] for column in summary.measures["cv"][:2])
    shares = summary.precise if goal.measure == "cv" else summary.assurances
    assured = [
        share[0] for at in own if (share := shares[at]) and (goal.target or goal.measure == "power")
    ]
    worst = goal.worst(values)
    outcome = Outcome(
        goal, value, values[worst], errors[worst], assurance=min(assured, default=np.nan)
    )
    if goal.measure == "cv" or not (sizes := [size for at in own if (size := summary.sizes[at])]):
        return outcome
    size, mcse, _ = max(sizes)
    alpha = [test for model in plan.job.models for test in model.tests][own[0]].hypothesis.alpha
    return outcome._replace(size=size, oversized=is_oversized(size, mcse, alpha))


@dataclass(frozen=True, eq=False)
class Found:
    """A search's answer."""

    search: Search
    chosen: Candidate
    plan: Plan
    summary: Summary
    outcomes: Sequence[Outcome]
    first_cost: float  # of the design that the approximation alone chose

    def _is_approximated(self, at: int) -> bool:
        """Being within a budget is not enough, if the design has no CV or power."""
        goal, value = self.outcomes[at][:2]
        is_met = goal.target is None or self.chosen.ratios[at] >= 1 - 1e-9
        return bool(is_met and not np.isnan(value) and self.search.is_affordable(self.chosen))

    def is_reached(self, at: int) -> bool:
        outcome = self.outcomes[at]
        return self._is_approximated(at) and not outcome.is_missed and not outcome.oversized

    def too_hopeful(self) -> list[int]:
        """The goals that the approximation meets and the simulation misses."""
        missed = (at for at, outcome in enumerate(self.outcomes) if outcome.is_missed)
        return [at for at in missed if self._is_approximated(at)]

    def notes(self, at: int) -> Iterator[str]:
        outcome, request = self.outcomes[at], self.search.request
        goal = outcome.goal
        within = "" if request.budget is None else " and budget"
        subject = f" for {goal.name}" if len(self.outcomes) > 1 else ""
        if not self.search.is_affordable(self.chosen):
            yield "No design in range is within the budget. This is the cheapest."
        elif np.isnan(outcome.approximate):
            yield (
                f"No design in range{within} has {goal.noun}{subject} by approximation, "
                "so none is the best."
            )
        elif not self._is_approximated(at):
            beside = ", beside the other goals" if subject and within else ""
            yield (
                f"No design in range{within} reaches {goal.noun} of {goal.target:g}"
                f"{subject}{beside}. This comes nearest."
            )
        elif outcome.is_missed:
            given = rounded(float(outcome.simulated)) or "nothing"
            yield (
                f"Simulation gives {goal.noun} of {given}{subject}, which misses the target. The "
                f"search went on, and found no design in range{within} that meets it."
            )
        elif outcome.oversized:
            yield f"The goal for {goal.name} is not reached, as the test is well over its size."
        else:
            if self.search.margins[at] > 1:
                yield (
                    f"The approximation was too hopeful about {goal.name}, so the search went on "
                    f"from a cost of {self.first_cost:,.0f} until the simulation met the target."
                )
            for span, value in zip(request.ranges, self.chosen.point, strict=True):
                if value == span.high or value == span.low > 0:
                    yield f"{span.name} is at an end of its range, and a wider one may do better."


def _to_simulate(chosen: Candidate) -> Plan:
    plan = with_other_truths(chosen.plan)
    targets = np.full(len(plan.job.truths), np.nan)
    for goal in (goal for goal in chosen.goals if goal.measure == "cv" and goal.target):
        own = _positions(goal, plan)
        targets[own] = np.fmin(targets[own], goal.target or np.nan)
    return (
        plan
        if np.isnan(targets).all()
        else replace(plan, job=replace(plan.job, cv_targets=targets))
    )


def _ask_for_more(found: Found) -> None:
    """Raise each missed goal's signal by the share that the simulation found lacking."""
    for at in found.too_hopeful():
        goal, _, simulated = found.outcomes[at][:3]
        signal = next(term.signal for term in found.chosen.terms if term.goal == at)
        with np.errstate(all="ignore"):
            lacking = np.divide(needed(goal, signal, goal.target), needed(goal, signal, simulated))
        raised = np.clip(np.nan_to_num(lacking, nan=np.inf), *RAISES)
        found.search.margins[at] = found.chosen.ratios[at] * raised


def confirmed(
    searches: Sequence[Search],
    chosen: Sequence[Candidate],
    simulate: Callable[[Sequence[Plan]], Sequence[Summary]],
    replicates: int,
) -> list[Found]:
    found: dict[int, Found] = {}
    pending = dict(enumerate(chosen))
    for remaining in reversed(range(MAX_SIMULATIONS)):
        plans = [_to_simulate(own) for own in pending.values()]
        simulated, pending = zip(pending.items(), plans, simulate(plans), strict=True), {}
        for (at, own), plan, summary in simulated:
            with np.errstate(all="ignore"):
                outcomes = [
                    _outcome(goal, value, plan, summary, replicates)
                    for goal, value in zip(own.goals, own.values, strict=True)
                ]
            found[at] = Found(searches[at], own, plan, summary, outcomes, chosen[at].cost)
            if remaining and found[at].too_hopeful():
                _ask_for_more(found[at])
                if (further := searches[at].best()).point != own.point:
                    pending[at] = further
        if not pending:
            break
    return [found[at] for at in range(len(searches))]
