"""What stands beside a test's power: its real size, and its assurance if the truth is unsure.

A test keeps its level only if the fitted model holds. Where the truth breaks that model, false
rejections would pass for power. So the test is also run on a truth that is like the study's in all
else, and in which the null holds.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from jaxtag.engine.goodness import REPRODUCED
from jaxtag.errors import InputError
from jaxtag.inference.labels import Known, placed_rows
from jaxtag.models.base import shared_option
from jaxtag.studies.analyse.analysis import Analysis
from jaxtag.studies.analyse.hypotheses import Test, ValueTest
from jaxtag.studies.analyse.plan import (
    EstimationModel,
    Plan,
    derived_values,
    is_dispersed,
    unpenalised,
)
from jaxtag.studies.generate.generator import DataGenerator, generator_of
from jaxtag.studies.generate.other_truths import (
    UncertainGenerator,
    at_null,
    unconditional,
    with_values,
)

# Bradley's (1978) liberal criterion: a test is robust while its size is within 1.5 times its level.
TOLERATED = 1.5


def is_oversized(size: float, mcse: float, alpha: float) -> bool:
    """The size must also pass the level by more than chance allows."""
    return bool(size > max(TOLERATED * alpha, alpha + 3 * np.nan_to_num(mcse)))


def is_misspecified(model: EstimationModel, whole: DataGenerator) -> bool:
    """Whether a fit to the expected counts misses those counts, or the true values."""
    fits = unpenalised(model.analysis).fit(whole.means[None])
    if any((fitted.discrepancy.deviance > REPRODUCED).any() for fitted in fits.fitted):
        return True
    # With no overdispersion, alpha0 and its truth are both infinite.
    with np.errstate(invalid="ignore"):
        miss = np.abs(fits.field("values")[:, 0] - model.truths)
    return bool((miss > 1e-4 * fits.field("se")[:, 0]).any())


def _estimated(analysis: Analysis) -> set[str]:
    problems = (problem for share in analysis.shares for problem in share.batch.problems)
    return {p.name for problem in problems for p in problem.parameters if not p.is_fixed}


def _under_null(
    plan: Plan, analysis: Analysis, test: Test, whole: DataGenerator
) -> DataGenerator | None:
    derive, null = derived_values(plan.scenario), test.hypothesis.null
    if isinstance(test, ValueTest):
        problems = at_null(plan.truth, derive, analysis.rows[test.row], null, _estimated(analysis))
    else:
        known = Known()
        for fitted in test.null.fit(whole.means[None]).fitted:
            known.add(placed_rows(fitted.batch), fitted.solution.values)
        problems = with_values(plan.truth, known, null)
    if problems is None:
        return None
    try:
        return generator_of(unconditional(plan.truth, problems), derive, whole.seed)
    except InputError:
        return None


def with_other_truths(plan: Plan) -> Plan:
    """The plan with the generators that give its tests' sizes, and its assurance."""
    job, truth = plan.job, plan.truth
    changes: dict[str, Any] = {}
    if truth.fitted and truth.fitted.is_random:
        distribution = truth.fitted.distribution(truth.problems, truth.dispersion)
        changes["uncertain"] = UncertainGenerator(job.generator, distribution)
    if job.test_keys:
        # A test's size is over all the data, those observed too.
        whole = job.generator
        if whole.held:
            whole = generator_of(unconditional(truth), derived_values(plan.scenario), whole.seed)
        changes["models"] = models = []
        for model in job.models:
            misspecified = bool(model.tests) and is_misspecified(model, whole)
            fitted = model.analysis.model
            is_wider = truth.dispersion > 1 or is_dispersed(truth.model) > is_dispersed(fitted)
            # A prior that is off the truth moves a test's size too.
            if misspecified or is_wider or shared_option(fitted, "priors"):
                nulls = [
                    whole if holds else _under_null(plan, model.analysis, test, whole)
                    for test, holds in zip(model.tests, model.nulls_hold, strict=True)
                ]
                model = replace(model, under_nulls=nulls, misspecified=misspecified)
            models.append(model)
    return replace(plan, job=replace(job, **changes))
