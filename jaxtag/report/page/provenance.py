"""The call that makes a result again, and the files that it reads."""

import inspect
from collections.abc import Callable, Mapping
from typing import Any

from jaxtag.engine.problem import is_ours
from jaxtag.inference.comparing.comparison import Comparison
from jaxtag.inference.fit import Fit
from jaxtag.inference.fit import fit as fit_function
from jaxtag.inference.posteriors.posterior import Posterior
from jaxtag.inference.posteriors.sample import sample
from jaxtag.models.base import tables_of
from jaxtag.report.page.settings import Result, sampling_of, varied_values
from jaxtag.studies.design import Design
from jaxtag.studies.result import Simulation
from jaxtag.tables.examples import SIMULATED


def _fitting(verb: str, fit: Fit, given: Mapping[str, Any], function: Callable[..., Any]) -> str:
    """A call of `function`, with those of the `given` arguments that are not its defaults."""
    defaults = inspect.signature(function).parameters
    chosen = {n: v for n, v in given.items() if n in defaults and v and v != defaults[n].default}
    options = [f"{name}={value!r}" for name, value in (chosen | fit._table.coding).items()]
    model = ("jt." if is_ours(fit.model) else "") + repr(fit.model)
    for table in tables_of(fit.model).values():
        model = model.replace(repr(table), repr(table.source.removesuffix(SIMULATED)))
    data = "draws" if fit._is_of_draws else "table"
    return f"jt.{verb}({', '.join([model, data, *options])})"


def call(result: Result) -> str:
    """The Python that makes the result again, from the user's `table` or `study`."""
    if isinstance(result, Comparison):
        fits = "".join(f"    {name!r}: {call(fit)},\n" for name, fit in result.fits.items())
        return f"jt.compare({{\n{fits}}}, c_hat={result._c_hat!r})"
    if isinstance(result, Posterior):
        return _fitting("sample", result._fit, sampling_of(result), sample)
    if isinstance(result, Fit):
        given = vars(result._settings) | {"vary": varied_values(result), "threads": None}
        return _fitting("fit", result, given, fit_function)
    study, verb = result.study, "design" if isinstance(result, Design) else "simulate"
    source = repr(str(study._file)) if study._is_as_saved() else "study"
    options = [source, f"replicates={study.replicates}"]
    if "seed" not in result._plans[0].scenario.varied:
        options.append(f"seed={study.seed}")
    if isinstance(result, Simulation) and result._has_estimates:
        options.append("estimates=True")
    return f"jt.{verb}({', '.join(options)})"


def inputs(result: Result) -> list[str]:
    """The names of everything that the result may have been read from."""
    if isinstance(result, Posterior):
        return inputs(result._fit)
    if isinstance(result, Comparison):
        return [name for fit in result.fits.values() for name in inputs(fit)]
    if isinstance(result, Fit):
        return [table.source for table in (result._table, *tables_of(result.model).values())]
    return result.study._inputs()
