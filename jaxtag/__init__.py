"""Tag-return models for fisheries and wildlife, fitted in batches with JAX."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from jaxtag.version import __version__ as __version__

# Names load on first use, so that `jaxtag --help` imports neither JAX nor pandas.
if TYPE_CHECKING:
    from jaxtag.engine.backend.cache import use_cache as use_cache
    from jaxtag.engine.families import Binomial as Binomial
    from jaxtag.engine.families import Multinomial as Multinomial
    from jaxtag.engine.families import Poisson as Poisson
    from jaxtag.engine.problem import Derived as Derived
    from jaxtag.engine.problem import Equations as Equations
    from jaxtag.engine.problem import Parameter as Parameter
    from jaxtag.engine.problem import Problem as Problem
    from jaxtag.errors import InputError as InputError
    from jaxtag.inference.comparing.comparison import Comparison as Comparison
    from jaxtag.inference.comparing.comparison import compare as compare
    from jaxtag.inference.draws import Draws as Draws
    from jaxtag.inference.fit import Fit as Fit
    from jaxtag.inference.fit import fit as fit
    from jaxtag.inference.posteriors.posterior import Posterior as Posterior
    from jaxtag.inference.posteriors.sample import sample as sample
    from jaxtag.models.base import Model as Model
    from jaxtag.models.brownie.model import Brownie as Brownie
    from jaxtag.models.exploitation.model import Exploitation as Exploitation
    from jaxtag.models.holding.model import Holding as Holding
    from jaxtag.models.migration.model import Migration as Migration
    from jaxtag.models.rates.model import Rates as Rates
    from jaxtag.models.reporting.model import Reporting as Reporting
    from jaxtag.models.selectivity.model import Selectivity as Selectivity
    from jaxtag.models.single_release.model import SingleRelease as SingleRelease
    from jaxtag.models.stock_size.model import StockSize as StockSize
    from jaxtag.models.tag_loss.model import TagLoss as TagLoss
    from jaxtag.r import r_file as r_file
    from jaxtag.report.folder import write_report as write_report
    from jaxtag.report.plotting import plot as plot
    from jaxtag.studies.design import Design as Design
    from jaxtag.studies.design import design as design
    from jaxtag.studies.result import Simulation as Simulation
    from jaxtag.studies.simulate import simulate as simulate
    from jaxtag.studies.study import Study as Study
    from jaxtag.tables.reader import example as example
    from jaxtag.tables.reader import read as read
    from jaxtag.tables.schema import Column as Column
    from jaxtag.tables.schema import Schema as Schema
    from jaxtag.tabulation.tabulating import Tabulation as Tabulation
    from jaxtag.tabulation.tabulating import tabulate as tabulate

_HOMES = {
    "fit": "inference.fit",
    "compare": "inference.comparing.comparison",
    "sample": "inference.posteriors.sample",
    "simulate": "studies.simulate",
    "design": "studies.design",
    "plot": "report.plotting",
    "write_report": "report.folder",
    "Study": "studies.study",
    "read": "tables.reader",
    "tabulate": "tabulation.tabulating",
    "example": "tables.reader",
    "use_cache": "engine.backend.cache",
    "r_file": "r",
    "InputError": "errors",
    # Models
    "SingleRelease": "models.single_release.model",
    "Rates": "models.rates.model",
    "Brownie": "models.brownie.model",
    "Selectivity": "models.selectivity.model",
    "Reporting": "models.reporting.model",
    "TagLoss": "models.tag_loss.model",
    "Holding": "models.holding.model",
    "Exploitation": "models.exploitation.model",
    "StockSize": "models.stock_size.model",
    "Migration": "models.migration.model",
    # Results
    "Fit": "inference.fit",
    "Posterior": "inference.posteriors.posterior",
    "Draws": "inference.draws",
    "Comparison": "inference.comparing.comparison",
    "Simulation": "studies.result",
    "Design": "studies.design",
    "Tabulation": "tabulation.tabulating",
    # For writing a model
    "Model": "models.base",
    "Schema": "tables.schema",
    "Column": "tables.schema",
    "Equations": "engine.problem",
    "Problem": "engine.problem",
    "Parameter": "engine.problem",
    "Derived": "engine.problem",
    "Poisson": "engine.families",
    "Binomial": "engine.families",
    "Multinomial": "engine.families",
}
__all__ = list(_HOMES)

if not TYPE_CHECKING:

    def __getattr__(name: str) -> Any:
        if name not in _HOMES:
            raise AttributeError(f"module 'jaxtag' has no attribute {name!r}")
        return getattr(import_module(f"jaxtag.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
