"""Overdispersion, and the reference distributions of intervals and tests under it.

Under quasi-likelihood, variances are c-hat times the model's. If c-hat is taken as known, the
references are the normal and the chi-square. If it is an estimate on some degrees of freedom, they
are Student's t and F (McCullagh and Nelder 1989, section 4.5; Venables and Ripley 2002, section
7.1). Underdispersion is taken to be chance: a c-hat below 1 never gives a narrower interval, or a
smaller P value, than no c-hat would.
"""

from math import comb, erfc, exp, inf, lgamma, log, nan, sqrt
from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from jaxtag.engine.batch import Batch
from jaxtag.engine.problem import Floats, Rows
from jaxtag.models.base import OVERDISPERSED

SERIES_TERMS = 2000


def _tail_by_series(statistic: float, df: float) -> float:
    """The closed form for whole degrees of freedom."""
    half = statistic / 2
    if not (0 < half < inf and df > 0):
        return float(half == 0) if half >= 0 and df > 0 else nan
    powers = np.arange(df / 2 - 1, -0.25, -1).tolist()
    terms = sum(exp(power * log(half) - half - lgamma(power + 1)) for power in powers)
    return min(terms + erfc(sqrt(half)) * (df % 2), 1.0)


def chi_square_tail(statistic: Floats, df: Floats) -> Floats:
    statistic, df = np.maximum(statistic, 0.0), np.where(df > 0, df, np.nan)
    # Importing SciPy takes longer than a small fit does.
    if np.size(statistic) + np.nansum(df) < SERIES_TERMS and not np.any(df % 1 > 0):
        return np.array([_tail_by_series(*pair) for pair in zip(statistic, df, strict=True)])
    from scipy.special import chdtrc

    return np.asarray(chdtrc(df, statistic))


def dispersion_of(batch: Batch) -> str:
    """The batch's family, if that has a parameter of dispersion."""
    family = getattr(batch.layout.equations, "family", "")
    return family if family in OVERDISPERSED else ""


class Dispersion(NamedTuple):
    """The c-hat of each data set, NaN if there is none, and its degrees of freedom."""

    c_hat: Floats
    df: Floats | None = None  # None if c-hat is taken as known

    def take(self, sets: Rows) -> "Dispersion":
        return Dispersion(self.c_hat[sets], None if self.df is None else self.df[sets])

    @property
    def scale(self) -> Floats:
        """The factor on variances."""
        return np.fmax(self.c_hat, 1.0)

    def critical(self, tail: float) -> Floats:
        """The multiple of a scaled standard error that leaves `tail` beyond it."""
        z = np.broadcast_to(NormalDist().inv_cdf(1 - tail), self.c_hat.shape)
        if self.df is None:
            return z
        from scipy.special import stdtrit

        distinct, which = np.unique(self.df, return_inverse=True)
        t = stdtrit(distinct, 1 - tail)[which]
        return np.fmax(t * np.sqrt(self.c_hat / self.scale), z)

    def p_value(self, statistic: Floats, df: Floats) -> Floats:
        """For a chi-square statistic on `df` degrees of freedom, already divided by `scale`."""
        known = chi_square_tail(statistic, df)
        if self.df is None:
            return known
        from scipy.special import fdtrc

        with np.errstate(all="ignore"):
            ratio = np.maximum(statistic, 0.0) * self.scale / (self.c_hat * df)
        estimated = fdtrc(df, self.df, ratio)
        return np.where(self.c_hat >= 1, estimated, np.fmax(estimated, known))

    def mixed_p_value(self, statistic: Floats, df: Floats, at_bound: Floats) -> Floats:
        """The same, where the null puts `at_bound` of the tested parameters on their bound.

        Under the null, each is estimated on the bound half the time, and then adds no degree of
        freedom (Self and Liang 1987, JASA 82:605). With several, this takes them as independent.
        """
        p_value = self.p_value(statistic, df)
        at_bound = np.where(np.isnan(p_value), 0, np.clip(at_bound, 0, df))
        for count in (int(own) for own in np.unique(at_bound) if own > 0):
            own = at_bound == count
            mixed = sum(
                comb(count, lost) / 2**count * np.nan_to_num(self.p_value(statistic, df - lost))
                for lost in range(count + 1)
            )
            p_value = np.where(own, np.where(statistic < 1e-8, 1.0, mixed), p_value)
        return p_value
