"""A study's tests: of a value against a number, or of a model against a simpler one."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from statistics import NormalDist
from typing import Any

import numpy as np

from jaxtag.engine.problem import Floats, Mask
from jaxtag.errors import InputError
from jaxtag.inference.likelihood_ratio import ratio_test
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

    def z(self, fits: Fits) -> Floats:
        """The signed root of the test's statistic, or NaN where there is none."""
        fitted, sets, column = fits.place(self.row)
        return fitted.z(sets, column, self.hypothesis.null, self.hypothesis.method)

    def outcomes(self, fits: Fits) -> tuple[Mask, Mask]:
        """Whether each replicate rejects the null, and whether it could be tested."""
        z = self.z(fits)
        toward = {"both": np.abs(z), "less": -z, "greater": z}[self.hypothesis.side]
        return toward > self.hypothesis.critical, ~np.isnan(z)

    def power(self, fits: Fits, spread: float) -> float:
        """From the fit to the expected counts. `spread` is the statistic's standard deviation."""
        from scipy.special import ndtr

        z, critical = self.z(fits)[0], self.hypothesis.critical
        less, greater = ndtr((-critical - z) / spread), ndtr((z - critical) / spread)
        return float(
            {"both": less + greater, "less": less, "greater": greater}[self.hypothesis.side]
        )


@dataclass(frozen=True, eq=False)
class ModelTest:
    """An analysis against a simpler one of the same counts."""

    hypothesis: Hypothesis
    null: Analysis

    def statistic(self, fits: Fits) -> tuple[Floats, Floats, Floats]:
        """The likelihood-ratio statistic, its degrees of freedom and its critical value."""
        from scipy.special import chdtri

        settings, full = fits.fitted[0].settings, fits.totals()
        simple = self.null.fit(fits.counts, settings.threads).totals()
        statistic, df = ratio_test(simple, full, full.c_hat(settings.c_hat))
        df = np.where(df > 0, df, np.nan)
        distinct, which = np.unique(df, return_inverse=True)
        return statistic, df, chdtri(distinct, self.hypothesis.alpha)[which]

    def outcomes(self, fits: Fits) -> tuple[Mask, Mask]:
        statistic, _, critical = self.statistic(fits)
        return statistic > critical, ~np.isnan(statistic + critical)

    def power(self, fits: Fits, spread: float) -> float:
        from scipy.special import chndtr

        statistic, df, critical = (array[0] for array in self.statistic(fits))
        return float(1 - chndtr(critical / spread**2, df, np.maximum(statistic, 0) / spread**2))


Test = ValueTest | ModelTest
