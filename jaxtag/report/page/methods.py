"""What was fitted and assumed, and with which versions and seed."""

import inspect
import platform
from collections.abc import Iterator, Mapping
from dataclasses import fields
from importlib.metadata import version
from typing import Any, NamedTuple, TypeAlias

import pandas as pd

from jaxtag.inference.comparison import Comparison
from jaxtag.inference.fit import Fit
from jaxtag.models.base import Model, options_of
from jaxtag.models.options import label_of
from jaxtag.report.wording import shortened
from jaxtag.studies.design import Design
from jaxtag.studies.result import Simulation, seeds
from jaxtag.studies.study import Study
from jaxtag.tables.table import Table
from jaxtag.version import __version__

Result = Fit | Comparison | Simulation | Design
LIBRARIES = ("jax", "jaxlib", "numpy", "pandas", "scipy", "matplotlib")


class Collapsed(NamedTuple):
    """A table that the reader opens at will."""

    summary: str
    frame: pd.DataFrame


Section: TypeAlias = str | pd.DataFrame | Collapsed


def _text(value: Any) -> str:
    if isinstance(value, Fit):
        return f"the fit of {value.model!r} to {value._table.source}"
    if isinstance(value, Table):
        return f"{value.source}, {len(value):,} rows"
    return shortened(label_of(value), 1000)


def _table(settings: Mapping[str, Any]) -> pd.DataFrame:
    given = {name: value for name, value in settings.items() if value is not None}
    rows = [(name, text) for name, value in given.items() if (text := _text(value))]
    return pd.DataFrame(rows, columns=["setting", "value"])


def _model(
    model: Model, varied: Mapping[str, Any], name: str, described: bool
) -> Iterator[Section]:
    """Every option, as the defaults are assumptions too."""
    about = " ".join(inspect.cleandoc(vars(type(model)).get("__doc__") or "").split())
    yield (f"{name}: " if name else "") + f"{type(model).__name__}. {about if described else ''}"
    stated, unset = [], []
    for option, field in options_of(model).items():
        value, meaning = getattr(model, option), field.metadata.get("help", "")
        if option in varied:
            stated.append((option, "varied: " + "; ".join(map(_text, varied[option])), meaning))
        elif value is None:
            unset.append((option, meaning))
        else:
            stated.append((option, _text(value), meaning))
    yield pd.DataFrame(stated, columns=["option", "value", "meaning"])
    if unset:
        frame = pd.DataFrame(unset, columns=["option", "meaning"])
        yield Collapsed("Options that were not set", frame)


def varied_values(fit: Fit) -> dict[str, list[Any]]:
    return {name: fit.statistics[name].unique().tolist() for name in fit._settings.vary}


def _fitting(fit: Fit) -> pd.DataFrame:
    settings = fit._settings
    names = ["by", "derive", "intervals", "level", "solver"]
    if settings.resamples:
        names.append("replicates")
    return _table(
        {"data": f"{fit._data}, {len(fit._table):,} rows"}
        | {name: getattr(settings, name) for name in names}
        | {"c_hat": settings.c_hat or "none, so errors are not scaled for overdispersion"}
    )


def _flat(value: Any, name: str) -> Iterator[tuple[str, Any]]:
    """Nested settings under their dotted names, as a study file's [vary] writes them."""
    if isinstance(value, Mapping):
        for key, inner in value.items():
            yield from _flat(inner, f"{name}.{key}")
    elif name == "scenarios":
        for number, inner in enumerate(value or (), 1):
            yield from _flat(inner, f"scenarios.{number}")
    else:
        yield name, value


def assumed(result: Result) -> Iterator[Section]:
    kinds: set[type] = set()

    def model(own: Model, varied: Mapping[str, Any], name: str = "") -> Iterator[Section]:
        yield from _model(own, varied, name, described=type(own) not in kinds)
        kinds.add(type(own))

    if isinstance(result, Fit):
        yield from model(result.model, varied_values(result))
        yield _fitting(result)
    elif isinstance(result, Comparison):
        for name, fit in result.fits.items():
            yield from model(fit.model, varied_values(fit), name)
            yield _fitting(fit)
    else:
        yield "The results describe data simulated from these settings, or expected under them."
        names = [field.name for field in fields(Study) if not field.name.startswith("_")]
        yield _table(dict(pair for n in names for pair in _flat(getattr(result.study, n), n)))
        first = result._plans[0]
        varied = {
            name.removeprefix("model."): result.scenarios[name].unique()
            for name in first.scenario.varied
            if name.startswith("model.")
        }
        for fitting in first.job.models:
            yield from model(fitting.analysis.model, varied, fitting.analysis.name)


def subject(result: Result) -> str:
    if isinstance(result, Fit):
        return f"{type(result.model).__name__} fitted to {result._table.source}"
    if isinstance(result, Comparison):
        return f"Models of {next(iter(result.fits.values()))._table.source}"
    kind, file = type(result).__name__, result.study._file
    return kind if file is None else f"{kind} of {file.name}"


def _seed(result: Result) -> str:
    if isinstance(result, Fit | Comparison):
        fits = [result] if isinstance(result, Fit) else list(result.fits.values())
        resampled = isinstance(result, Comparison) and result._c_hat == "bootstrap"
        used = dict.fromkeys(
            str(f._settings.seed) for f in fits if resampled or f._settings.resamples
        )
        drawn = "the one given to fit.simulate" if any(fit._is_of_draws for fit in fits) else ""
        return ", ".join(filter(None, [*used, drawn])) or "none: no random numbers were used"
    return seeds(result._plans).partition(" ")[2]


def versions(result: Result) -> pd.DataFrame:
    return _table(
        {"seed": _seed(result), "jaxtag": __version__, "Python": platform.python_version()}
        | {name: version(name) for name in LIBRARIES}
    )
