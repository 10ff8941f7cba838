"""Standard errors and power without simulation, from one fit to the expected counts.

The log-likelihood is linear in the counts, so its Hessian at their means is the expected
information. The estimates of that fit are where a wrong model's estimates would centre.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from jaxtag.engine.problem import Floats
from jaxtag.engine.solver.status import Flag
from jaxtag.inference.fitted_batch import FittedBatch
from jaxtag.studies.analyse.plan import Plan

Record = dict[str, Any]
# An estimate this small beside its standard error is 0 but for rounding, and has no CV.
NEGLIGIBLE = 1e-6


def _with_c_hat(fitted: FittedBatch, c_hat: float) -> FittedBatch:
    given = fitted.dispersion._replace(c_hat=np.full(len(fitted.batch), c_hat))
    return replace(fitted, given_dispersion=given)


def _measurement_se(fitted: FittedBatch) -> Floats:
    se = fitted.measurement_se
    return np.zeros(len(fitted.batch)) if se is None else se


def approximate(plan: Plan) -> Iterator[Record]:
    """A record for each measured value, and then for each test, model by model."""
    generator = plan.job.generator
    for model in plan.job.models:
        fits = model.analysis.fit(generator.means[None])
        values, flags = fits.field("values"), fits.field("flags")[:, 0]
        plain = fits.field("se")
        # Expected counts show no overdispersion, though an estimate of c-hat would find it.
        c_hat = model.analysis.settings.c_hat
        scale = generator.dispersion if isinstance(c_hat, str) else c_hat or 1.0
        fits = fits._replace(fitted=[_with_c_hat(fitted, scale) for fitted in fits.fitted])
        spread, size = plain[:, 0] * np.sqrt(generator.dispersion), np.abs(values[:, 0])
        spread = np.hypot(spread, fits.by_row(_measurement_se)[:, 0])
        with np.errstate(all="ignore"):
            columns = {
                "truth": model.truths,
                "estimate": values[:, 0],
                "se": spread,
                "cv": np.where(size > NEGLIGIBLE * spread, spread / size, np.nan),
            }
        for row, keys in enumerate(model.row_keys()):
            flag = Flag(flags[row]).name if flags[row] else ""
            yield keys | {name: column[row] for name, column in columns.items()} | {"flag": flag}
        for keys, test in zip(model.test_keys(), model.tests, strict=True):
            power = test.power(fits, np.sqrt(generator.dispersion / scale))
            yield keys | {"power": power, "flag": ""}
