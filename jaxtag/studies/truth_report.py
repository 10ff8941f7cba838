"""What a reader should know about a study's truth, and the true values as a table."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from jaxtag.errors import abridged
from jaxtag.inference.fit import Fit
from jaxtag.inference.labels import name_of, rows_of
from jaxtag.models.second_tables import about_second_tables
from jaxtag.studies.analyse.plan import Plan
from jaxtag.studies.generate.fitted_truth import is_about_fit
from jaxtag.tables.display import rounded


def true_values(plan: Plan) -> Iterator[dict[str, Any]]:
    """Each parameter's true value, and where it came from."""
    truth = plan.truth
    sources = {
        (link.position, link.row.name, link.row.place): link.rule or "fitted"
        for link in (truth.fitted.links if truth.fitted else ())
    }
    stated = {key.partition("[")[0].strip() for key in (*truth.options, *truth.values)}
    for position, (structure, problem) in enumerate(
        zip(truth.structures, truth.problems, strict=True)
    ):
        for parameter, fixed in zip(structure.parameters, problem.parameters, strict=True):
            for row in rows_of(structure, parameter) if parameter.report else ():
                usual = "model" if row.is_fixed and row.name not in stated else "stated"
                yield {"parameter": row.name, **row.keys} | {
                    "truth": float(np.asarray(fixed.fixed)[row.place]),
                    "source": sources.get((position, row.name, row.place), usual),
                }


def _named(keys: Sequence[str]) -> str:
    return ", ".join(f"truth.{key}" for key in keys)


def _about_fit(plan: Plan) -> Iterator[str]:
    """Which settings changed the fit that the truth comes from, and which overrule it."""
    truth = plan.truth
    if truth.origin is None:
        return
    stated = [key for key, value in truth.values.items() if not is_about_fit(key, value)]
    refitted = list(truth.options)
    if isinstance(plan.scenario["truth"]["fit"], Fit):
        stated, refitted = [*refitted, *stated], []
    source = truth.origin._table.source
    if refitted:
        fitted = [own for own in sorted(true_values(plan), key=len) if own["source"] == "fitted"]
        labels = (name_of(own["parameter"], list(own.values())[1:-2]) for own in fitted)
        values = [f"{n} = {rounded(own['truth'])}" for n, own in zip(labels, fitted, strict=True)]
        yield (
            f"{source} was refitted with {_named(refitted)}, which moves the other true values "
            f"too: {abridged(values, 4)}. See the frame `truth`."
        )
    if stated:
        yield f"The fit to {source} is overruled by {_named(stated)}, and not refitted for that."


def about_truth(plans: Sequence[Plan]) -> Iterator[str]:
    undefined = dict.fromkeys(
        keys["parameter"]
        for plan in plans
        for keys, truth in zip(plan.job.row_keys, plan.job.truths, strict=True)
        if np.isnan(truth)
    )
    if undefined:
        yield (
            f"The truth gives no single value for {', '.join(undefined)} in some fits, so there "
            "is no bias or coverage there. A value in `derive`, such as a mean, can have both."
        )
    scenario = plans[0].scenario
    for name in (name.removeprefix("model.") for name in scenario.varied if name[:6] == "model."):
        drawn = {repr(getattr(plan.truth.model, name, None)) for plan in plans}
        estimated = any(row.name == name for p in plans for row in p.job.models[0].analysis.rows)
        if len(drawn) > 1 and name not in ("priors", *scenario["truth"]) and not estimated:
            yield f"The truth follows model.{name} as it varies. Set truth.{name} to hold it still."
    notes = list(dict.fromkeys(note for plan in plans for note in _about_fit(plan)))
    # The frame has every scenario's values, so one note of each kind is enough.
    yield from {note.partition(":")[0]: note for note in reversed(notes)}.values()
    if any(plan.job.generator.held for plan in plans):
        yield "The observed returns are held fixed, so the measures are conditional on them."
    yield from dict.fromkeys(note for plan in plans for note in plan.truth.design.table.notes)
    yield from dict.fromkeys(
        note
        for plan in plans
        for model in (plan.truth.model, *(each.analysis.model for each in plan.job.models))
        for note in about_second_tables(model, plan.truth.design.table, plan.scenario["by"])
    )
