"""`design`: approximate each scenario, or search for the best design and confirm it."""

from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from jaxtag.errors import InputError
from jaxtag.inference.progress import progress_bar
from jaxtag.studies.analyse.approximation import approximate
from jaxtag.studies.analyse.plan import Plan, is_dispersed, plans_of
from jaxtag.studies.analyse.real_power import with_other_truths
from jaxtag.studies.execute.measures import Summary
from jaxtag.studies.generate.truth import FitCache
from jaxtag.studies.result import (
    Simulation,
    StudyResult,
    about_sizes,
    described,
    keyed,
    with_values,
)
from jaxtag.studies.search.answer import answer
from jaxtag.studies.search.confirmation import Found, confirmed
from jaxtag.studies.search.goals import request_of
from jaxtag.studies.search.optimiser import Search
from jaxtag.studies.simulate import Run, execute
from jaxtag.studies.spec.scenarios import Scenario
from jaxtag.studies.study import PathLike, Study, overridden
from jaxtag.studies.summary.of_design import brief_of_design, brief_of_search
from jaxtag.studies.summary.scenarios import seeds
from jaxtag.studies.truth_report import about_truth
from jaxtag.tables.brief import Brief

VALUES = ["truth", "estimate", "se", "cv", "power", "flag"]
TAGS = ["tags", "high_reward_tags", "total_tags"]


class Design(StudyResult):
    """A study's approximate precision and power, and the result of its search if it has one."""

    def __init__(self, study: Study, plans: Sequence[Plan], found: Sequence[Found] = ()) -> None:
        super().__init__(study, plans)
        self._found = found
        self._simulation = (
            Simulation(study, plans, [own.summary for own in found]) if found else None
        )
        by_plan = [[plan.keys | record for record in approximate(plan)] for plan in plans]
        sizes = ([r.get("size", np.nan) for r in records if "power" in r] for records in by_plan)
        self._sizes = [[None if np.isnan(size) else (size, 0, 0) for size in own] for own in sizes]
        records = [record for own in by_plan for record in own]
        has_size = any("size" in record for record in records)
        self._approximation = with_values(records, [*VALUES, "size"] if has_size else VALUES)

    @property
    def approximation(self) -> pd.DataFrame:
        """A row for each value, with its se and cv, and for each test, with its power."""
        return self._approximation

    @property
    def simulation(self) -> Simulation:
        """The simulation of the designs that the search chose."""
        if self._simulation is None:
            raise InputError("The study has no [search], so no design was chosen.")
        return self._simulation

    def _searches(self) -> Iterator[tuple[Plan, Found]]:
        return zip(self.simulation._plans, self._found, strict=True)

    def _about(self, plan: Plan, text: str) -> str:
        return f"Scenario {plan.scenario.label}: {text}" if len(self._plans) > 1 else text

    @property
    def answer(self) -> str:
        """A sentence for each search: what to tag, what it costs and what it gives."""
        return "\n".join(self._about(plan, answer(found)) for plan, found in self._searches())

    @property
    def best(self) -> pd.DataFrame:
        """A row for each search and goal: the design, its cost, and its CV or power both ways."""
        records = []
        for plan, found in self._searches():
            for at, outcome in enumerate(found.outcomes):
                goal, chosen = outcome.goal, found.chosen
                limits = {"target": goal.target, "budget": found.search.request.budget}
                records.append(
                    plan.keys
                    | {"cost": chosen.cost, "goal": goal.name, "measure": goal.measure}
                    | {name: np.nan if limit is None else limit for name, limit in limits.items()}
                    | {
                        name: getattr(outcome, name)
                        for name in ("approximate", "simulated", "mcse")
                    }
                    | {"reached": found.is_reached(at), "note": " ".join(found.notes(at))}
                    | {"size": outcome.size, "assurance": outcome.assurance}
                    | {name: chosen.amounts[name] for name in TAGS}
                )
        return keyed(records)

    @cached_property
    def frontier(self) -> pd.DataFrame:
        """The cost and approximate CV or power of smaller and larger designs of the same mix."""
        return keyed(
            [
                plan.keys
                | dict(found.search.scenario_at(candidate.point).varied)
                | {"cost": candidate.cost, "measure": goal.measure}
                | {"approximate": value, "chosen": is_chosen, "goal": goal.name}
                | {name: candidate.amounts[name] for name in TAGS}
                for plan, found in self._searches()
                for is_chosen, candidate in found.search.frontier(found.chosen)
                for goal, value in zip(candidate.goals, candidate.values, strict=True)
            ]
        )

    @cached_property
    def marginal(self) -> pd.DataFrame:
        """For each searched number and goal, the change in the CV or power for one more dollar."""
        return keyed(
            [
                {"scenario": plan.scenario.label, **found.search.scenario.varied} | record
                for plan, found in self._searches()
                for record in found.search.marginal(found.chosen)
            ]
        )

    def frames(self) -> dict[str, pd.DataFrame]:
        """Every frame by its name."""
        always = {"approximation": self.approximation, "scenarios": self.scenarios}
        if not self._found:
            return always | self._fitted_truth
        frames = {"best": self.best, "frontier": self.frontier} | always | self.simulation.frames()
        return frames | {"marginal": self.marginal}

    @property
    def _headline(self) -> str:
        return f"{described(self._plans)}: approximated from the expected information"

    def _remarks(self) -> Iterator[str]:
        for plan, found in self._searches() if self._found else ():
            notes = (note for at in range(len(found.outcomes)) for note in found.notes(at))
            if text := " ".join(dict.fromkeys(notes)):
                yield self._about(plan, text)
        if not self._found and any(plan.job.uncertain for plan in self._plans):
            yield "These figures take the truth as known. For assurance, simulate the study."
        frame = self.approximation
        lacking = frame["se"].isna() & frame["power"].isna() & (frame["flag"] != "fixed")
        if names := ", ".join(frame["parameter"][lacking].unique()):
            hint = " For a value on a bound, simulate." if "boundary" in set(frame["flag"]) else ""
            yield f"The approximation has no answer for {names} in some scenarios.{hint}"

    def warnings(self) -> list[str]:
        """What the search could not do, and what qualifies the figures."""
        if self._found:
            return [*self._remarks(), *self.simulation.warnings()]
        sizes = about_sizes(self._plans, self._sizes)
        return [*self._remarks(), *self._unidentified, *sizes, *about_truth(self._plans)]

    def _brief(self, *, roomy: bool = False) -> Brief:
        return brief_of_search(self, roomy) if self._found else brief_of_design(self, roomy)

    def _sections(self, limit: int | None = None) -> list[str | pd.DataFrame]:
        varied = list(self._plans[0].scenario.varied)
        approximation = self.approximation.drop(columns=varied)
        closing = [*self._truth_sections(), "\n".join(self.warnings())]
        if not self._found:
            return [self._headline, self.scenarios, approximation, *closing]
        searched = [span.name for span in self._found[0].search.request.ranges]
        unsearched = [name for name in varied if name not in searched]
        return [
            self.answer,
            f"{described(self._plans)}: searched by approximation, and confirmed by "
            f"{self._study.replicates:,} simulated replicates with {seeds(self._plans)}",
            self.best.drop(columns=["note", *searched, *TAGS]),
            self.scenarios.drop(columns=[*varied, "cost"]).rename(
                columns={"tags": "standard_tags"}
            ),
            "What one more unit of money buys:",
            self.marginal.drop(columns=unsearched, errors="ignore"),
            approximation,
            *closing,
        ]


MAX_SEARCHES = 100


def _approximable(plans: Sequence[Plan]) -> Sequence[Plan]:
    """The expected counts show no variation among years, and so would promise too much."""
    for plan in plans:
        batches = (share.batch for model in plan.job.models for share in model.analysis.shares)
        models = [plan.truth.model, *(model.analysis.model for model in plan.job.models)]
        if any(map(is_dispersed, models)):
            raise InputError(
                "design works from the expected counts, which show nothing of an overdispersed "
                'family. Use simulate, or else truth.dispersion with c_hat = "auto".'
            )
        if plan.job.generator.random.entries or any(own.layout.effects for own in batches):
            raise InputError(
                "design works from the expected counts, which show nothing of random effects. "
                "Use simulate, with the numbers of tags under `vary`."
            )
    return plans


def _searched(study: Study, scenarios: Sequence[Scenario], run: Run) -> list[Found]:
    if len(scenarios) > MAX_SEARCHES:
        raise InputError(f"A search can have at most {MAX_SEARCHES} scenarios: vary fewer values.")
    fits: FitCache = {}
    searches = [Search(scenario, request_of(scenario), fits) for scenario in scenarios]
    for end in ("high", "low"):
        ends = ([getattr(span, end) for span in s.request.ranges] for s in searches)
        corners = [
            s.scenario_at(s.with_some_tags(own)) for s, own in zip(searches, ends, strict=True)
        ]
        for search, plan in zip(searches, _approximable(plans_of(corners, fits)), strict=True):
            for goal in search.request.goals:
                goal.concerns(plan)
    chosen = []
    with progress_bar(len(searches), 0, run.progress, "searches") as advance:
        for search in searches:
            chosen.append(search.best())
            advance(1)

    def simulate(plans: Sequence[Plan]) -> list[Summary]:
        simulation = execute(study, plans, run)
        return [summary for _, summary in simulation._finished] if simulation else []

    return confirmed(searches, chosen, simulate, study.replicates)


def design(
    study: Study | PathLike,
    *,
    replicates: int | None = None,
    seed: int | None = None,
    scheduler: Any = None,
    threads: int | None = None,
    progress: bool | None = None,
) -> Design:
    """Approximate a study's standard errors and power at once, from the expected information.

    If the study has a `search`, find each scenario's best design, and confirm it by simulation.

    Parameters
    ----------
    study : Study or path
    replicates, seed, scheduler, threads, progress
        As in `simulate`, for the confirmation.

    Returns
    -------
    Design
        It says so when no design in range reaches the target.
    """
    run = Run.of(scheduler=scheduler, threads=threads, progress=progress)
    study = overridden(study, replicates, seed)
    scenarios = study._expand()
    if not any(scenario["search"] for scenario in scenarios):
        plans = _approximable(plans_of(scenarios, progress=run.progress))
        return Design(study, [with_other_truths(plan) for plan in plans])
    found = _searched(study, scenarios, run)
    return Design(study, [own.plan for own in found], found)
