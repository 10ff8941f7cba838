"""`design`: approximate each scenario, or search for the best design and confirm it."""

from collections.abc import Sequence
from typing import Any

from jaxtag.errors import InputError
from jaxtag.studies.design_result import Design, Found
from jaxtag.studies.goals import goal_of
from jaxtag.studies.planning import plans_of
from jaxtag.studies.progress import progress_bar
from jaxtag.studies.run import Run
from jaxtag.studies.running import execute
from jaxtag.studies.scenarios import Scenario
from jaxtag.studies.search import ROUNDS, Search
from jaxtag.studies.study import PathLike, Study, overridden
from jaxtag.studies.truth import FitCache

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
