"""A study's tests: of a value against a number, or of a model against a simpler one."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from statistics import NormalDist
from typing import Any

import numpy as np

from jaxtag.engine.problem import Floats
from jaxtag.engine.solver.status import Status
from jaxtag.errors import InputError
from jaxtag.models.options import choice, number, parse_all, text
from jaxtag.studies.analyse.analysis import Analysis, Fits
from jaxtag.studies.spec.settings import checked, section

NAME = re.compile(r"\s*[^\W\d]\w*\s*(\[[^\]]*\])?\s*")
PARSERS = {
    "parameter": text,
    "null": lambda value: section(value) if isinstance(value, Mapping) else number()(value),
    "method": choice("wald", "likelihood-ratio"),
    "side": choice("both", "less", "greater"),
    "alpha": number(1e-9, 0.5),
}


@dataclass(frozen=True)
class Hypothesis:
    name: str
    null: Any  # a number, or the options that make the simpler model
    parameter: str = ""
    method: str = "wald"
    side: str = "both"
    alpha: float = 0.05

    @property
    def is_expression(self) -> bool:
        return bool(self.parameter) and not NAME.fullmatch(self.parameter)

    @property
    def critical(self) -> float:
        return NormalDist().inv_cdf(1 - self.alpha / (2 if self.side == "both" else 1))

    def check_null(self, low: float, high: float) -> None:
        """A null that the value cannot take would be rejected every time, and look like power."""
        if not low <= self.null <= high:
            parse_all({"null": (number(low, high), self.null)}, f"tests.{self.name}.")


def hypothesis(name: str, given: Mapping[str, Any]) -> Hypothesis:
    settings = checked(given, PARSERS, f"tests.{name}.")
    if not isinstance(settings.get("null"), dict):
        if not settings.get("parameter") or "null" not in settings:
            raise InputError(
                f'tests.{name} needs a parameter and its null value, as in parameter = "M" and '
                'null = 0.2; or the options of a simpler model, as in null = { F = "constant" }.'
            )
    elif "parameter" in settings or "side" in settings or settings.get("method") == "wald":
        raise InputError(
            f"tests.{name} compares two models by their likelihood ratio, and so takes only null "
            "and alpha."
        )
    return Hypothesis(name, **settings)


@dataclass(frozen=True, eq=False)
class ValueTest:
    """One row of an analysis against the null value."""

    hypothesis: Hypothesis
    row: int

    def z(self, fits: Fits, values: Floats, se: Floats) -> Floats:
        """The signed root of the test's statistic, or NaN where there is none."""
        null, value = self.hypothesis.null, values[self.row]
        low, high = fits.analysis.ranges[self.row, :2]
        with np.errstate(all="ignore"):
            if self.hypothesis.method == "likelihood-ratio":
                return np.sign(value - null) * np.sqrt(fits.deviance_at(self.row, null))
            if not (np.isfinite(low) and low < null < high):
                return np.asarray((value - null) / se[self.row])
            # On the scale of the Wald interval, so that the two agree.
            rest, null_rest = (1 - value, 1 - null) if np.isfinite(high) else (1.0, 1.0)
            return np.asarray(np.log(value / rest * null_rest / null) * value * rest / se[self.row])

    def outcomes(self, fits: Fits, values: Floats, se: Floats, _: Floats) -> tuple[Any, Any]:
        """Whether each replicate rejects the null, and whether it could be tested."""
        z = self.z(fits, values, se)
        toward = {"both": np.abs(z), "less": -z, "greater": z}[self.hypothesis.side]
        return toward > self.hypothesis.critical, ~np.isnan(z)

    def power(self, fits: Fits, values: Floats, se: Floats, _: Floats, spread: float) -> float:
        """From the fit to the expected counts. `spread` is the statistic's standard deviation."""
        from scipy.special import ndtr

        z, critical = self.z(fits, values, se)[0], self.hypothesis.critical
        less, greater = ndtr((-critical - z) / spread), ndtr((z - critical) / spread)
        return float(
            {"both": less + greater, "less": less, "greater": greater}[self.hypothesis.side]
        )


def _totals(fits: Fits) -> tuple[Floats, Floats]:
    """The log-likelihood and the number of parameters, over the data sets that have data."""
    empty = fits.by_data_set(lambda solved: solved.solution.status) == Status.no_data
    loglik = np.where(empty, 0.0, fits.by_data_set(lambda solved: solved.solution.loglik))
    return loglik.sum(axis=0), fits.by_data_set(lambda solved: solved.solution.k).sum(axis=0)


@dataclass(frozen=True, eq=False)
class ModelTest:
    """An analysis against a simpler one of the same counts."""

    hypothesis: Hypothesis
    null: Analysis

    def statistic(self, fits: Fits, counts: Floats) -> tuple[Floats, Floats, Floats]:
        """The likelihood-ratio statistic, its degrees of freedom and its critical value."""
        from scipy.special import chdtri

        (full, k), (simple, null_k) = _totals(fits), _totals(self.null.fit(counts, fits.threads))
        scale = fits.by_data_set(lambda solved: solved.scale).mean(axis=0)
        df = np.where(k > null_k, k - null_k, np.nan)
        distinct, which = np.unique(df, return_inverse=True)
        return 2 * (full - simple) / scale, df, chdtri(distinct, self.hypothesis.alpha)[which]

    def outcomes(self, fits: Fits, values: Floats, se: Floats, counts: Floats) -> tuple[Any, Any]:
        statistic, _, critical = self.statistic(fits, counts)
        return statistic > critical, ~np.isnan(statistic + critical)

    def power(self, fits: Fits, values: Floats, se: Floats, counts: Floats, spread: float) -> float:
        from scipy.special import chndtr

        statistic, df, critical = (array[0] for array in self.statistic(fits, counts))
        return float(1 - chndtr(critical / spread**2, df, np.maximum(statistic, 0) / spread**2))


Test = ValueTest | ModelTest
