"""Profile curves: the deviance along one quantity, out to a little beyond its interval."""

import numpy as np
import pandas as pd

from jaxtag.engine.solver.profiles.profile import deviance_at
from jaxtag.engine.solver.status import Flag
from jaxtag.errors import InputError
from jaxtag.inference.fitted_batch import FittedBatch
from jaxtag.inference.frames import free_name

# The curve runs to this multiple of the interval's critical deviance.
BEYOND = 2.0


def curves(fitted: FittedBatch, parameter: str, points: int) -> pd.DataFrame:
    batch, solution, labels = fitted.batch, fitted.solution, fitted.quantities
    if parameter.partition("[")[0] in set(fitted.coefficients.name):
        labels = fitted.coefficients
    sets, records = labels.expand(batch.problem_of)
    names = np.array(labels.names(np.arange(len(labels.problem)), without=fitted.key_names))
    chosen = (
        np.asarray(labels.name == parameter)
        | (np.char.replace(names, " ", "") == parameter.replace(" ", ""))
    )[records]
    chosen &= solution.flags[sets, labels.column[records]] != Flag.fixed
    if (chosen & fitted.is_predicted[labels.column[records]]).any():
        raise InputError(
            f"{parameter!r} depends on random effects, so it has no profile. Their means and "
            "standard deviations have one."
        )
    sets, records = sets[chosen], records[chosen]
    at = (sets, labels.column[records])
    wanted = np.zeros(solution.values.shape, dtype=bool)
    wanted[at] = True

    def limits(multiple: float) -> list[np.ndarray]:
        return [limit[at] for limit in fitted.profile_limits(wanted, multiple)]

    (lower, upper), (first, last), estimate = limits(1.0), limits(BEYOND), solution.values[at]
    # A side whose end was not found is drawn as far as is known.
    first = np.where(np.isnan(first), np.fmin(lower, estimate), first)
    last = np.where(np.isnan(last), np.fmax(upper, estimate), last)
    # An open side is drawn out to a few times the finite values.
    finite = np.array([first, lower, estimate, upper, last])
    size = np.abs(np.where(np.isfinite(finite), finite, 0.0)).max(axis=0)
    first, last = (
        np.where(np.isinf(first), -3 * size, first),
        np.where(np.isinf(last), 3 * size, last),
    )
    grid = np.column_stack(
        [np.linspace(first, last, points - 1, axis=1), np.minimum(estimate, last)]
    )
    curve = np.repeat(np.arange(len(sets)), points)
    value = np.sort(grid, axis=1).ravel()
    drawn = np.isfinite(value) & (
        (np.diff(value, prepend=np.nan) != 0) | (np.diff(curve, prepend=-1) > 0)
    )
    curve, value = curve[drawn], value[drawn]
    deviance = np.full(len(curve), np.nan)
    for column in np.unique(at[1][curve]):
        own = at[1][curve] == column
        rows = sets[curve[own]]
        best = solution.take(rows)
        # An infinite estimate gives the search no scale, so the curve's far end stands in for it.
        infinite = np.isinf(best.values[:, column])
        best.values[infinite, column] = 2 * last[curve[own]][infinite]
        deviance[own] = deviance_at(batch.take(rows), best, column, value[own])
    values = {
        "parameter": labels.name.take(records[curve]),
        "value": value,
        "deviance": deviance / fitted.scale[sets[curve]],
        "estimate": estimate[curve],
        "lower": lower[curve],
        "upper": upper[curve],
        free_name("critical", [*fitted.key_names, *labels.keys]): fitted.critical_deviance[at][
            curve
        ],
    }
    keys = labels.keys.take(records[curve]).dropna(axis=1, how="all")
    return fitted.frame(sets[curve], keys, values)
