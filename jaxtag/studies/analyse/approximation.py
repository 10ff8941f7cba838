"""Standard errors and power without simulation, from one fit to the expected counts.

The log-likelihood is linear in the counts, so its Hessian at their means is the expected
information. The estimates of that fit are where a wrong model's estimates would centre.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np

from jaxtag.engine.solver.status import Flag
from jaxtag.studies.analyse.plan import Plan

Record = dict[str, Any]
# An estimate this small beside its standard error is 0 but for rounding, and has no CV.
NIL = 1e-6


def approximate(plan: Plan) -> Iterator[Record]:
    """A record for each measured value, and then for each test, model by model."""
    source = plan.job.source
    counts = source.means[None]
    for fitting in plan.job.models:
        fits = fitting.analysis.fit(counts)
        values, flags = fits.field("values"), fits.field("flags")[:, 0]
        plain = fits.field("se")
        # Expected counts show no overdispersion, though an estimate of c-hat would find it.
        c_hat = fitting.analysis.c_hat
        scale = source.dispersion if isinstance(c_hat, str) else c_hat or 1.0
        fits = fits.scaled_by(scale)
        se = fits.se()
        spread, size = plain[:, 0] * np.sqrt(source.dispersion), np.abs(values[:, 0])
        with np.errstate(all="ignore"):
            columns = {
                "truth": fitting.truths,
                "estimate": values[:, 0],
                "se": spread,
                "cv": np.where(size > NIL * spread, spread / size, np.nan),
            }
        for row, keys in enumerate(fitting.row_keys()):
            flag = Flag(flags[row]).name if flags[row] else ""
            yield keys | {name: column[row] for name, column in columns.items()} | {"flag": flag}
        for keys, test in zip(fitting.test_keys(), fitting.tests, strict=True):
            power = test.power(fits, values, se, counts, np.sqrt(source.dispersion / scale))
            yield keys | {"power": power, "flag": ""}
