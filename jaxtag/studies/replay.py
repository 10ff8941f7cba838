"""One replicate of a study as an ordinary table, and its ordinary fit."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from jaxtag.errors import InputError, suggest
from jaxtag.inference.draws import Draws
from jaxtag.inference.fit import Fit, fit
from jaxtag.models.base import build
from jaxtag.models.options import parse_all
from jaxtag.studies.analyse.analysis import bootstrap_seed
from jaxtag.studies.analyse.plan import Plan, derived_values, plan_of
from jaxtag.studies.execute.checkpoint import require_same_draws
from jaxtag.studies.spec.scenarios import Scenario
from jaxtag.studies.spec.settings import REPLICATES
from jaxtag.tables.examples import SIMULATED


def _chosen(options: dict[str, Any], label: object, what: str) -> Any:
    if label is None and len(options) == 1:
        return next(iter(options.values()))
    if label is None or str(label) not in options:
        problem = f"There is no {what} {label!r}." if label is not None else f"Give the {what}."
        raise InputError(f"{problem} {suggest(label or '', options)}")
    return options[str(label)]


def _drawn(scenarios: Sequence[Scenario], label: object, replicate: int) -> tuple[Plan, Draws]:
    replicate = parse_all({"replicate": (REPLICATES, replicate)})["replicate"]
    plan = plan_of(_chosen({str(s.label): s for s in scenarios}, label, "scenario"), {})
    generator, truth = plan.job.generator, plan.truth
    cells = pd.DataFrame(list(generator.columns), columns=["table", "row", "column", "complement"])
    if (cells["row"] < 0).any():
        raise InputError(
            "A replicate cannot be written as a table, since some of the model's counts have no "
            "cell of their own in it. Give the design a row for each class."
        )
    counts = generator.draw(replicate - 1, replicate)[:, list(generator.columns.values())].T
    return plan, Draws(truth.model, truth.design.table, plan.scenario["by"], cells, counts)


def _table(draws: Draws, replicate: int, option: str) -> pd.DataFrame:
    frame = draws.table(1, option=option)
    frame.attrs["source"] = f"replicate {replicate}{SIMULATED}"
    return frame


def replicate_table(
    scenarios: Sequence[Scenario], label: object, replicate: int, option: str
) -> pd.DataFrame:
    return _table(_drawn(scenarios, label, replicate)[1], replicate, option)


def replicate_fit(
    scenarios: Sequence[Scenario], label: object, replicate: int, name: str | None, folder: Any
) -> Fit:
    plan, draws = _drawn(scenarios, label, replicate)
    if folder is not None:
        require_same_draws(Path(folder).expanduser(), plan, replicate)
    scenario, generator = plan.scenario, plan.job.generator
    analysis = _chosen({f.analysis.name: f.analysis for f in plan.job.models}, name, "model")
    drawn = {address[0] for address in generator.columns}
    further = {
        option: _table(draws, replicate, option)
        for option in sorted(drawn)
        if getattr(analysis.model, option, None) is not None
    }
    formulas = {formula.name for formula in analysis.shares[0].batch.layout.expressions}
    table = _table(draws, replicate, "")
    result = fit(
        build(analysis.model, further),
        table,
        by=scenario["by"],
        derive={name: text for name, text in derived_values(scenario).items() if name in formulas},
        intervals=analysis.settings.intervals,
        level=analysis.settings.level,
        c_hat=analysis.settings.c_hat,
        replicates=analysis.settings.replicates,
        seed=bootstrap_seed(scenario["seed"], replicate - 1),
    )
    result.details["table"] = table
    return result
