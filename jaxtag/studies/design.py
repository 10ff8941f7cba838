"""`design`: approximate each scenario, or search for the best design and confirm it."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxtag.errors import InputError
from jaxtag.studies.analyse.approximation import approximate
from jaxtag.studies.analyse.plan import Plan, plans_of
from jaxtag.studies.execute.measures import Summary, proportion
from jaxtag.studies.generate.truth import FitCache
from jaxtag.studies.progress import progress_bar
from jaxtag.studies.result import Simulation, StudyResult, about_truth, described, keyed, seeds
from jaxtag.studies.search import ROUNDS, Candidate, Search, goal_of
from jaxtag.studies.simulate import Run, execute
from jaxtag.studies.spec.scenarios import Scenario
from jaxtag.studies.study import PathLike, Study, overridden
from jaxtag.tables.display import rounded

VALUES = ["truth", "estimate", "se", "cv", "power", "flag"]


class Found(NamedTuple):
    search: Search
    chosen: Candidate
    frontier: Sequence[Candidate]

    @property
    def reached(self) -> bool:
        """Being within a budget is not enough, if the design has no CV or power."""
        return self.search.allows(self.chosen) and not np.isnan(self.chosen.value)


def _simulated(found: Found, plan: Plan, summary: Summary, replicates: int) -> tuple[float, float]:
    goal = found.search.goal
    measure = (
        summary.measures["cv"] if goal.test is None else proportion(summary.tests[:, 0], replicates)
    )
    values, errors = (np.compress(goal.concerns(plan), column) for column in measure[:2])
    return values[goal.worst(values)], errors[goal.worst(values)]


def _note(found: Found, simulated: float, mcse: float) -> str:
    (search, chosen, _), goal = found, found.search.goal
    name = "a CV" if goal.test is None else "a power"
    if goal.target is None and not search.allows(chosen):
        return "No design in range is within the budget. This is the cheapest."
    if np.isnan(chosen.value):
        within = " and budget" if goal.target is None else ""
        return f"No design in range{within} has {name} by approximation, so none is the best."
    if not found.reached:
        return f"No design in range reaches {name} of {goal.target:g}. This comes nearest."
    notes = []
    slack = 2 * np.nan_to_num(mcse)
    if goal.target is not None and goal.loss(simulated) > goal.loss(goal.target) + slack:
        notes.append(
            f"Simulation gives {name} of {rounded(float(simulated))}, which misses the target. "
            "The approximation is too hopeful here: search again with a stricter target."
        )
    for span, value in zip(goal.ranges, chosen.point, strict=True):
        if value == span.high or value == span.low > 0:
            notes.append(f"{span.name} is at an end of its range, and a wider one may do better.")
    return " ".join(notes)


class Design(StudyResult):
    """A study's approximate precision and power, and the result of its search if it has one."""

    def __init__(
        self,
        study: Study,
        plans: Sequence[Plan],
        found: Sequence[Found] = (),
        simulation: Simulation | None = None,
    ) -> None:
        super().__init__(study, plans)
        self._found, self._simulation = found, simulation
        records = [plan.keys | record for plan in plans for record in approximate(plan)]
        keys = keyed([{k: v for k, v in record.items() if k not in VALUES} for record in records])
        self._approximation = keys.join(pd.DataFrame(records, columns=VALUES))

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

    @property
    def best(self) -> pd.DataFrame:
        """A row for each search: the design, its cost, and its CV or power by both methods."""
        records = []
        for found, (plan, summary) in zip(self._found, self.simulation._finished, strict=True):
            goal, chosen = found.search.goal, found.chosen
            simulated, mcse = _simulated(found, plan, summary, self._study.replicates)
            limits = {"target": goal.target, "budget": goal.budget}
            records.append(
                plan.keys
                | {
                    "cost": chosen.cost,
                    "goal": goal.parameter or goal.test,
                    "measure": goal.measure,
                }
                | {name: np.nan if limit is None else limit for name, limit in limits.items()}
                | {"approximate": chosen.value, "simulated": simulated, "mcse": mcse}
                | {"reached": found.reached, "note": _note(found, simulated, mcse)}
            )
        return keyed(records)

    @property
    def frontier(self) -> pd.DataFrame:
        """The cost and approximate CV or power of smaller and larger designs of the same mix."""
        return keyed(
            [
                plan.keys
                | search.scenario_at(candidate.point).varied  # type: ignore[operator]
                | {"cost": candidate.cost, "measure": search.goal.measure}
                | {"approximate": candidate.value, "chosen": candidate.point == chosen.point}
                for plan, (search, chosen, frontier) in zip(
                    self.simulation._plans, self._found, strict=True
                )
                for candidate in frontier
            ]
        )

    def frames(self) -> dict[str, pd.DataFrame]:
        """Every frame by its name."""
        always = {"approximation": self.approximation, "scenarios": self.scenarios}
        if not self._found:
            return always
        return {"best": self.best, "frontier": self.frontier} | always | self.simulation.frames()

    @property
    def _headline(self) -> str:
        return f"{described(self._plans)}: approximated from the expected information"

    def _remarks(self) -> Iterator[str]:
        for row in self.best.to_dict("records") if self._found else ():
            if row["note"]:
                where = f"Scenario {row['scenario']}: " if len(self._found) > 1 else ""
                yield where + row["note"]
        frame = self.approximation
        lacking = frame["se"].isna() & frame["power"].isna() & (frame["flag"] != "fixed")
        if names := ", ".join(frame["parameter"][lacking].unique()):
            hint = " For a value on a bound, simulate." if "boundary" in set(frame["flag"]) else ""
            yield f"The approximation has no answer for {names} in some scenarios.{hint}"

    def warnings(self) -> list[str]:
        """What the search could not do, and what qualifies the figures."""
        if self._found:
            return [*self._remarks(), *self.simulation.warnings()]
        return [*self._remarks(), *self._unidentified, *about_truth(self._plans)]

    def _sections(self, limit: int | None = None) -> list[str | pd.DataFrame]:
        varied = list(self._plans[0].scenario.varied)
        approximation = self.approximation.drop(columns=varied)
        if not self._found:
            return [self._headline, self.scenarios, approximation, "\n".join(self.warnings())]
        return [
            f"{described(self._plans)}: searched by approximation, and confirmed by "
            f"{self._study.replicates:,} simulated replicates with {seeds(self._plans)}",
            self.best.drop(columns="note"),
            self.scenarios.drop(columns=[*varied, "cost"]),
            approximation,
            "\n".join(self.warnings()),
        ]


MAX_SEARCHES = 100


def _searched(scenarios: Sequence[Scenario], fits: FitCache, progress: bool | None) -> list[Found]:
    if len(scenarios) > MAX_SEARCHES:
        raise InputError(f"A search can have at most {MAX_SEARCHES} scenarios: vary fewer values.")
    searches = [Search(scenario, goal_of(scenario), fits) for scenario in scenarios]
    for end in ("high", "low"):
        corners = [s.scenario_at(tuple(getattr(r, end) for r in s.goal.ranges)) for s in searches]
        for search, plan in zip(searches, plans_of(corners, fits), strict=True):
            search.goal.concerns(plan)
    with progress_bar(ROUNDS * len(searches), 0, progress, "rounds of search") as advance:
        chosen = [search.best(advance) for search in searches]
    return [Found(s, c, list(s.frontier(c))) for s, c in zip(searches, chosen, strict=True)]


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
        return Design(study, plans_of(scenarios, progress=run.progress))
    fits: FitCache = {}
    found = _searched(scenarios, fits, run.progress)
    plans = plans_of([search.scenario_at(chosen.point) for search, chosen, _ in found], fits)
    return Design(study, plans, found, execute(study, plans, run))
