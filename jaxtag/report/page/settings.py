"""The settings that a report ends with, and the versions and seed."""

import platform
from collections.abc import Iterator, Mapping
from dataclasses import fields
from importlib.metadata import version
from typing import Any

import pandas as pd

from jaxtag.inference.comparing.comparison import Comparison
from jaxtag.inference.fit import Fit
from jaxtag.inference.posteriors.posterior import Posterior
from jaxtag.inference.summary.assumptions import model_name, setting
from jaxtag.inference.summary.of_comparison import short_names
from jaxtag.models.base import Model, options_of
from jaxtag.studies.design import Design
from jaxtag.studies.result import Simulation
from jaxtag.studies.study import Study
from jaxtag.studies.summary.scenarios import flattened, seeds
from jaxtag.tables.brief import Exhibit
from jaxtag.tables.table import Table
from jaxtag.version import __version__

Result = Fit | Posterior | Comparison | Simulation | Design
LIBRARIES = ("jax", "jaxlib", "numpy", "pandas", "scipy", "matplotlib", "blackjax")


def _text(value: Any) -> str:
    if isinstance(value, Fit):
        return f"the fit of {value.model!r} to {value._table.source}"
    if isinstance(value, Table):
        return f"{value.source}, {len(value):,} rows"
    return setting(value, 1000)


def _table(settings: Mapping[str, Any]) -> pd.DataFrame:
    given = {name: value for name, value in settings.items() if value is not None}
    rows = [(name, text) for name, value in given.items() if (text := _text(value))]
    return pd.DataFrame(rows, columns=["setting", "value"])


def _options(model: Model, varied: Mapping[str, Any]) -> dict[str, Any]:
    """Every option that has a value, as the defaults are assumptions too."""
    given = {name: getattr(model, name) for name in options_of(model)}
    in_turn = {name: "varied: " + "; ".join(map(_text, own)) for name, own in varied.items()}
    return {"model": type(model).__name__} | given | in_turn


def varied_values(fit: Fit) -> dict[str, list[Any]]:
    return {name: fit.statistics[name].unique().tolist() for name in fit._settings.vary}


def _of_fit(fit: Fit) -> dict[str, Any]:
    settings = fit._settings
    names = ["by", "derive", "intervals", "level", "solver"]
    if settings.resamples:
        names.append("replicates")
    return (
        _options(fit.model, varied_values(fit))
        | {"data": f"{fit._data}, {len(fit._table):,} rows"}
        | {name: getattr(settings, name) for name in names}
        | {"c_hat": settings.c_hat or "none, so errors are not scaled for overdispersion"}
    )


def sampling_of(posterior: Posterior) -> dict[str, Any]:
    """The arguments that `sample` was given."""
    own, sampling = posterior._fit._settings, posterior._sampling
    names = ("seed", "by", "derive", "level")
    return {"chains": sampling.chains, "draws": sampling.draws} | {
        n: getattr(own, n) for n in names
    }


def _differences(comparison: Comparison) -> Exhibit:
    short, _ = short_names(comparison.fits)
    each = [
        {n: _text(v) for n, v in _of_fit(f).items() if v is not None}
        for f in comparison.fits.values()
    ]
    frame = pd.DataFrame(each).fillna("").rename(columns={"model": "kind"})
    frame = frame.loc[:, frame.nunique() > 1]
    frame.insert(0, "model", list(short.values()))
    return Exhibit("The settings in which the models differ.", frame)


def settings(result: Result) -> Iterator[Exhibit]:
    if isinstance(result, Fit):
        yield Exhibit("The settings of the fit, defaults included.", _table(_of_fit(result)))
    elif isinstance(result, Posterior):
        given = _options(result.model, {}) | {"data": result._fit._table} | sampling_of(result)
        yield Exhibit("The settings of the sampler, defaults included.", _table(given))
    elif isinstance(result, Comparison):
        yield _differences(result)
    else:
        names = [field.name for field in fields(Study) if not field.name.startswith("_")]
        given = dict(pair for n in names for pair in flattened(getattr(result.study, n), n))
        yield Exhibit("The settings of the study.", _table(given))
        first = result._plans[0]
        varied = {
            name.removeprefix("model."): result.scenarios[name].unique()
            for name in first.scenario.varied
            if name.startswith("model.")
        }
        for analysis in (fitting.analysis for fitting in first.job.models):
            caption = f"The options of the fitted model {analysis.name}".strip()
            yield Exhibit(
                f"{caption}, defaults included.", _table(_options(analysis.model, varied))
            )


def subject(result: Result) -> str:
    if isinstance(result, Posterior):
        return f"The {model_name(result.model)} model sampled on {result._fit._table.source}"
    if isinstance(result, Fit):
        return f"The {model_name(result.model)} model fitted to {result._table.source}"
    if isinstance(result, Comparison):
        return f"Models compared on {next(iter(result.fits.values()))._table.source}"
    kind, file = "Study design" if isinstance(result, Design) else "Simulation", result.study._file
    return kind if file is None else f"{kind} from {file.name}"


def _seed(result: Result) -> str:
    if isinstance(result, Posterior):
        return str(result._fit._settings.seed)
    if isinstance(result, Fit | Comparison):
        fits = [result] if isinstance(result, Fit) else list(result.fits.values())
        resampled = isinstance(result, Comparison) and result._c_hat == "bootstrap"
        used = dict.fromkeys(
            str(f._settings.seed) for f in fits if resampled or f._settings.resamples
        )
        drawn = "the one given to fit.simulate" if any(fit._is_of_draws for fit in fits) else ""
        return ", ".join(filter(None, [*used, drawn])) or "none, as no random numbers were used"
    return seeds(result._plans).partition(" ")[2]


def versions(result: Result) -> str:
    libraries = ", ".join(f"{name} {version(name)}" for name in LIBRARIES)
    software = f"jaxtag {__version__}, on Python {platform.python_version()} with {libraries}"
    return f"Made by {software}. Seed: {_seed(result)}."
