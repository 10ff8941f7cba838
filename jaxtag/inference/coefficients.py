"""The coefficients of a parameter's formula, on its link scale.

The solver works with an orthogonal basis, or with the levels themselves where the formula is
saturated. The coefficients are linear in the levels' linear predictor, so they are derived values,
named as in ``beta_F``, and get errors, intervals and tests as any other does.
"""

from collections.abc import Collection
from dataclasses import replace

import numpy as np
import pandas as pd

from jaxtag.engine.batch import LINKS
from jaxtag.engine.layout import spans
from jaxtag.engine.problem import Derived, Parameter, Problem
from jaxtag.engine.solver.status import Flag
from jaxtag.inference.fitted_batch import FittedBatch
from jaxtag.inference.frames import FLAGS, METHODS, free_name
from jaxtag.inference.labels import words


def _follows_formula(parameter: Parameter) -> bool:
    """A study's truth may fix the levels at values that no coefficients give."""
    if parameter.terms is None or parameter.fixed is None:
        return parameter.terms is not None
    with np.errstate(all="ignore"):
        linear = LINKS[parameter.scale](parameter.per_level(parameter.fixed))
        again = parameter.terms.matrix @ (parameter.terms.projection @ linear)
    return bool(np.allclose(again, linear, rtol=0, atol=1e-9))


def with_coefficients(problem: Problem, taken: Collection[str] = ()) -> Problem:
    """The problem with its formulas' coefficients among its derived values."""
    derived, data = list(problem.derived), dict(problem.data)
    for parameter in filter(_follows_formula, problem.parameters):
        name, terms = f"beta_{parameter.name}", parameter.terms
        if terms is not None and name not in taken:
            own = Derived(name, scale="plain", keys={"term": terms.names}, where=~terms.aliased)
            derived.append(replace(own, coefficients_of=parameter.name))
            data[f".projection.{parameter.name}"] = terms.projection
    return (
        replace(problem, derived=derived, data=data) if len(data) > len(problem.data) else problem
    )


def coefficients(fitted: FittedBatch) -> pd.DataFrame:
    """A row for each term of each formula, in the formula's order."""
    batch, where = fitted.batch, spans(fitted.batch.layout.quantities)
    terms = pd.DataFrame(
        (
            (position, own.coefficients_of, term, where[own.name].start + place, not is_estimable)
            for position, problem in enumerate(batch.problems)
            for own in problem.derived
            if own.coefficients_of
            for place, (term, is_estimable) in enumerate(
                zip(np.ravel(own.keys["term"]), np.ravel(own.where), strict=True)
            )
        ),
        columns=["problem", "parameter", "term", "column", "aliased"],
    ).astype({"problem": int, "parameter": str, "term": str, "column": int, "aliased": bool})
    rows = pd.DataFrame({"problem": batch.problem_of}).reset_index().merge(terms)
    sets, columns, aliased = (rows[name].to_numpy() for name in ("index", "column", "aliased"))
    at = sets, columns
    numbers = dict.fromkeys(("estimate", "se", "lower", "upper", "p_value"), np.zeros(0))
    method = np.zeros(0, dtype=int)
    if len(rows):
        tested = ~aliased & (fitted.solution.flags[at] == Flag.none)
        p_value = np.full(len(rows), np.nan)
        z = fitted.z(sets[tested], columns[tested], 0.0, fitted.test_method)
        p_value[tested] = fitted.dispersion.take(sets[tested]).p_value(z**2, np.ones(len(z)))
        found = (*(a[at] for a in (fitted.solution.values, fitted.se, *fitted.limits)), p_value)
        numbers = {n: np.where(aliased, np.nan, a) for n, a in zip(numbers, found, strict=True)}
        method = fitted.methods[at]
    values = {
        "parameter": rows["parameter"].array,
        free_name("term", fitted.key_names): rows["term"].array,
        **numbers,
        "flag": words((*FLAGS, "aliased"), np.where(aliased, -1, fitted.solution.flags[at])),
        free_name("interval", fitted.key_names): words(METHODS, method),
    }
    return fitted.frame(sets, pd.DataFrame(), values)
