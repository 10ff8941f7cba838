"""Standard errors and power without simulation, from one fit to the expected counts.

The log-likelihood is linear in the counts, so its Hessian at their means is the expected
information. The estimates of that fit are where a wrong model's estimates would centre.
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from jaxtag.engine.problem import Floats
from jaxtag.engine.solver.status import Flag
from jaxtag.inference.fitted_batch import FittedBatch
from jaxtag.studies.analyse.analysis import Fits
from jaxtag.studies.analyse.hypotheses import Signal, Test, ValueTest
from jaxtag.studies.analyse.information import Information, fitted_counts, share_to_come
from jaxtag.studies.analyse.plan import EstimationModel, Plan
from jaxtag.studies.generate.generator import DataGenerator

Record = dict[str, Any]
# An estimate this small beside its standard error is 0 but for rounding, and has no CV.
NEGLIGIBLE = 1e-6


def _with_c_hat(fitted: FittedBatch, c_hat: float) -> FittedBatch:
    given = fitted.dispersion._replace(c_hat=np.full(len(fitted.batch), c_hat))
    return replace(fitted, given_dispersion=given)


def _measurement_se(fitted: FittedBatch) -> Floats:
    se = fitted.measurement_se
    return np.zeros(len(fitted.batch)) if se is None else se


class Approximation:
    """One model, fitted to the counts that a generator expects."""

    def __init__(self, model: EstimationModel, generator: DataGenerator) -> None:
        self.model, self._generator = model, generator
        fits = model.analysis.fit(generator.means[None])
        # Expected counts show no overdispersion, though an estimate of c-hat would find it.
        c_hat = model.analysis.settings.c_hat
        self.scale = generator.dispersion if isinstance(c_hat, str) else c_hat or 1.0
        self.fits: Fits = fits._replace(fitted=[_with_c_hat(f, self.scale) for f in fits.fitted])
        self.estimate = fits.field("values")[:, 0]
        spread = fits.field("se")[:, 0] * np.sqrt(generator.dispersion)
        self.se = np.hypot(spread, fits.by_row(_measurement_se)[:, 0])
        with np.errstate(all="ignore"):
            size = np.abs(self.estimate)
            self.cv = np.where(size > NEGLIGIBLE * self.se, self.se / size, np.nan)

    @cached_property
    def _information(self) -> Information:
        return Information(self.fits)

    def signal(self, test: Test) -> Signal:
        generator, share = self._generator, 1.0
        if generator.held and all(f.solution.answered.all() for f in self.fits.fitted):
            if isinstance(test, ValueTest):
                other = self._information.nudged(test.row)
            else:
                other = fitted_counts(test.null.fit(self.fits.counts))
            share = share_to_come(self.fits, other, generator.held)
        return test.signal(self.fits, np.sqrt(share * generator.dispersion / self.scale))

    def power(self, test: Test) -> float:
        strength, power = self.signal(test)
        return power(strength)


def approximate(plan: Plan) -> Iterator[Record]:
    """A record for each measured value, and then for each test, model by model."""
    for model in plan.job.models:
        own = Approximation(model, plan.job.generator)
        flags = own.fits.field("flags")[:, 0]
        columns = {"truth": model.truths, "estimate": own.estimate, "se": own.se, "cv": own.cv}
        for row, keys in enumerate(model.row_keys()):
            flag = Flag(flags[row]).name if flags[row] else ""
            yield keys | {name: column[row] for name, column in columns.items()} | {"flag": flag}
        for at, (keys, test) in enumerate(zip(model.test_keys(), model.tests, strict=True)):
            record = keys | {"power": own.power(test), "flag": ""}
            if model.under_nulls:
                null = model.under_nulls[at]
                record["size"] = Approximation(model, null).power(test) if null else np.nan
            yield record
