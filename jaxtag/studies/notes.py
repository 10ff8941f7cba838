"""What a reader should know about a study's scenarios, whether simulated or approximated."""

from collections.abc import Iterator, Sequence
from itertools import compress

import numpy as np

from jaxtag.engine.status import Flag
from jaxtag.errors import abridged
from jaxtag.studies.plan import Plan


def described(plans: Sequence[Plan]) -> str:
    """For instance "Rates() in 4 scenarios"."""
    models = [repr(fitting.analysis.model) for plan in plans for fitting in plan.job.fittings]
    kinds = dict.fromkeys(model.partition("(")[0] for model in models)
    fitted = models[0] if len(set(models)) == 1 else " and ".join(kinds)
    return f"{fitted} in {len(plans):,} scenario{'s' * (len(plans) != 1)}"


def seeds(plans: Sequence[Plan]) -> str:
    """For instance "seed 1", or "seeds 1, 2" where they are varied."""
    used = list(dict.fromkeys(str(plan.scenario["seed"]) for plan in plans))
    return f"seed{'s' * (len(used) > 1)} {abridged(used, 5)}"


def about_identification(plans: Sequence[Plan]) -> Iterator[str]:
    """Measured values that a fit to the expected counts cannot determine.

    Statuses do not show this: noise tilts the ridge, so most replicates end on a bound or `ok`.
    """
    found: dict[tuple[str, str], list[str]] = {}
    for plan in plans:
        for analysis in (fitting.analysis for fitting in plan.job.fittings):
            fits = analysis.fit(plan.job.source.means[None])
            lost = fits.field("flags")[:, 0] == Flag.not_identified
            if labels := [row.label for row in compress(analysis.rows, lost)]:
                values = abridged(labels, 6) + f" in model {analysis.name}" * bool(analysis.name)
                advice = analysis.model.advice(fits.unidentified())
                found.setdefault((values, advice), []).append(str(plan.scenario.label))
    for (values, advice), scenarios in found.items():
        where = f" of scenario{'s' * (len(scenarios) > 1)} {abridged(scenarios, 5)}"
        yield (
            f"At the true values, the design{where * (len(scenarios) < len(plans))} cannot "
            f"determine {values}. {advice}"
        )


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
        estimated = any(row.name == name for p in plans for row in p.job.fittings[0].analysis.rows)
        if len(drawn) > 1 and name not in scenario["truth"] and not estimated:
            yield f"The truth follows model.{name} as it varies. Set truth.{name} to hold it still."
    if any(plan.job.source.held for plan in plans):
        yield "The observed returns are held fixed, so the measures are conditional on them."
    yield from dict.fromkeys(note for plan in plans for note in plan.truth.programme.table.notes)
