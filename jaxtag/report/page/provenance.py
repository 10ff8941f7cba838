"""The call that makes a result again, and the files that it reads."""

import inspect

from jaxtag.engine.problem import is_ours
from jaxtag.inference.comparison import Comparison
from jaxtag.inference.fit import Fit
from jaxtag.inference.fit import fit as fit_function
from jaxtag.models.base import tables_of
from jaxtag.report.page.settings import Result, varied_values
from jaxtag.studies.design import Design
from jaxtag.studies.result import Simulation
from jaxtag.tables.examples import SIMULATED


def call(result: Result) -> str:
    """The Python that makes the result again, from the user's `table` or `study`."""
    if isinstance(result, Comparison):
        fits = "".join(f"    {name!r}: {call(fit)},\n" for name, fit in result.fits.items())
        return f"jt.compare({{\n{fits}}}, c_hat={result._c_hat!r})"
    if isinstance(result, Fit):
        defaults = inspect.signature(fit_function).parameters
        given = (vars(result._settings) | {"vary": varied_values(result), "threads": None}).items()
        options = [
            f"{n}={v!r}" for n, v in given if n in defaults and v and v != defaults[n].default
        ]
        options += [f"{name}={value!r}" for name, value in result._table.coding.items()]
        model = ("jt." if is_ours(result.model) else "") + repr(result.model)
        for table in tables_of(result.model).values():
            model = model.replace(repr(table), repr(table.source.removesuffix(SIMULATED)))
        data = "draws" if result._is_of_draws else "table"
        return f"jt.fit({', '.join([model, data, *options])})"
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
    if isinstance(result, Comparison):
        return [name for fit in result.fits.values() for name in inputs(fit)]
    if isinstance(result, Fit):
        return [table.source for table in (result._table, *tables_of(result.model).values())]
    return result.study._inputs()
