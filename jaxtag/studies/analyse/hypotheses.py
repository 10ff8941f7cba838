"""A study's tests: of a value against a number, or of a model against a simpler one."""

import re
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from jaxtag.engine.problem import Floats, Mask
from jaxtag.errors import InputError
from jaxtag.inference.likelihood_ratio import ratio_test
from jaxtag.inference.uncertainty.overdispersion import Dispersion
from jaxtag.models.options import choice, number, parse_all, text
from jaxtag.studies.analyse.analysis import Analysis, Fits, pooled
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
    def tail(self) -> float:
        return self.alpha / 2 if self.side == "both" else self.alpha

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


class Signal(NamedTuple):
    """A value over its standard error, or the root of a test's statistic, at the expected counts.

    It grows as the root of the information, and so is the scale on which a search works.
    """

    strength: float
    measure: Callable[[float], float]  # the CV or the power at any strength


@dataclass(frozen=True, eq=False)
class ValueTest:
    """One row of an analysis against the null value."""

    hypothesis: Hypothesis
    row: int
    method: str  # as for `FittedBatch.z`

    @property
    def form(self) -> Hashable:
        return self.hypothesis, self.row, self.method

    def z(self, fits: Fits) -> tuple[Floats, Dispersion]:
        """The signed root of the test's statistic, or NaN where there is none, and its c-hat."""
        fitted, own, column = fits.place(self.row)
        sets = np.arange(len(fitted.batch))[own]
        return fitted.z(sets, column, self.hypothesis.null, self.method), fitted.dispersion.take(
            own
        )

    def outcomes(self, fits: Fits) -> tuple[Mask, Mask]:
        """Whether each replicate rejects the null, and whether it could be tested."""
        z, dispersion = self.z(fits)
        toward = {"both": np.abs(z), "less": -z, "greater": z}[self.hypothesis.side]
        return toward > dispersion.critical(self.hypothesis.tail), ~np.isnan(z)

    def direction(self, z: float) -> float:
        """1 if the alternative lies above the null, and -1 if below."""
        return {"both": -1.0 if z < 0 else 1.0, "less": -1.0, "greater": 1.0}[self.hypothesis.side]

    def signal(self, fits: Fits, spread: float) -> Signal:
        """From the fit to the expected counts. `spread` is the statistic's standard deviation."""
        from scipy.special import nctdtr, ndtr

        (z,), dispersion = self.z(fits)
        critical = dispersion.critical(self.hypothesis.tail)[0] / spread

        def power(strength: float) -> float:
            sides = [1, -1] if self.hypothesis.side == "both" else [1]
            shifts = np.multiply(sides, strength / spread)
            tails = ndtr(shifts - critical)
            if dispersion.df is not None and dispersion.df[0] > 0:
                # Far out in a tail the noncentral t has no value, and the normal serves.
                exact = 1 - nctdtr(dispersion.df[0], shifts, critical)
                tails = np.where(np.isnan(exact), tails, exact)
            return float(tails.sum())

        return Signal(float(z * self.direction(z)), power)


@dataclass(frozen=True, eq=False)
class ModelTest:
    """An analysis against a simpler one of the same counts."""

    hypothesis: Hypothesis
    null: Analysis

    @property
    def form(self) -> Hashable:
        return self.hypothesis.alpha, self.null.form

    def statistic(self, fits: Fits) -> tuple[Floats, Floats, Dispersion, Floats]:
        """The likelihood-ratio statistic, its df, its c-hat, and the variances that it tests."""
        settings, full = fits.fitted[0].settings, fits.totals()
        simple = self.null.fit(fits.counts, settings.threads).totals()
        dispersion = full.dispersion(settings.c_hat)
        statistic, df = ratio_test(simple, full, dispersion)
        return (
            statistic,
            np.where(df > 0, df, np.nan),
            dispersion,
            full.variances - simple.variances,
        )

    def outcomes(self, fits: Fits) -> tuple[Mask, Mask]:
        statistic, df, dispersion, at_bound = self.statistic(fits)
        p_value = dispersion.mixed_p_value(statistic, df, at_bound)
        return p_value < self.hypothesis.alpha, ~np.isnan(p_value)

    def signal(self, fits: Fits, spread: float) -> Signal:
        from scipy.special import chdtri, chndtr, fdtri, ncfdtr

        (statistic,), (df,), dispersion, _ = self.statistic(fits)
        alpha, variance = self.hypothesis.alpha, spread**2

        def power(strength: float) -> float:
            centrality = np.maximum(strength, 0) ** 2 / variance
            if dispersion.df is not None and (c_df := dispersion.df[0]) > 0:
                critical = fdtri(df, c_df, 1 - alpha) / variance
                if not np.isnan(below := ncfdtr(df, c_df, centrality, critical)):
                    return float(1 - below)
            return float(1 - chndtr(chdtri(df, alpha) / variance, df, centrality))

        return Signal(float(np.sqrt(np.maximum(statistic, 0))), power)


Test = ValueTest | ModelTest


def pooled_test(tests: Sequence[Test], replicates: Sequence[int]) -> Test:
    """The test that goes with a `pooled` analysis, from its scenarios' tests of one `form`."""
    if isinstance(tests[0], ValueTest):
        return tests[0]
    nulls = [test.null for test in tests if isinstance(test, ModelTest)]
    return replace(tests[0], null=pooled(nulls, replicates))
