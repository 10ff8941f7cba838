"""The overdispersion and the intervals of a fitted batch, as the user's settings ask for them."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from jaxtag.engine.discrepancy import Discrepancy
from jaxtag.engine.layout import spans
from jaxtag.engine.problem import Floats
from jaxtag.engine.status import Flag
from jaxtag.inference import intervals
from jaxtag.inference.bootstrap import Bootstrap, bootstrap
from jaxtag.inference.parts import Part
from jaxtag.inference.settings import Settings


@dataclass(frozen=True, eq=False)
class Uncertainty:
    part: Part
    settings: Settings

    @cached_property
    def _dispersed(self) -> tuple[Discrepancy, Floats]:
        """The discrepancy that estimates c-hat, and its degrees of freedom."""
        part, batch = self.part, self.part.batch
        if self.settings.c_hat_block is None or len(batch.layout.counts) == 1:
            return part.discrepancy, part.df
        name, k = self.settings.c_hat_block
        own, counts = spans(batch.layout.counts)[name], np.full(batch.counts.shape, np.nan)
        counts[:, own] = batch.counts[:, own]
        found = replace(part, batch=batch.with_counts(counts, batch.design_of)).discrepancy
        df = found.cells - (part.solution.k if k is None else k)
        return found, np.where(part.solution.answered, df, np.nan)

    def c_hat(self, method: str) -> Floats:
        """One estimate of the overdispersion, or NaN without degrees of freedom."""
        if method == "bootstrap":
            return self.plain_bootstrap.c_hat
        found, df = self._dispersed
        df = np.where(df > 0, df, np.nan)
        if method == "deviance":
            return found.deviance / df
        return found.pearson / df / (1 + found.skew if method == "fletcher" else 1)

    @cached_property
    def chosen_c_hat(self) -> Floats:
        c_hat = self.settings.c_hat
        if isinstance(c_hat, str):
            return self.c_hat(c_hat)
        return np.broadcast_to(c_hat or 1.0, len(self.part.batch))

    @cached_property
    def scale(self) -> Floats:
        """The factor on each data set's variances: 1, unless a c-hat above 1 is asked for."""
        return np.fmax(self.chosen_c_hat, 1.0)

    @cached_property
    def plain_bootstrap(self) -> Bootstrap:
        return bootstrap(self.part, self.settings, np.ones(len(self.part.batch)))

    @cached_property
    def scaled_bootstrap(self) -> Bootstrap:
        if (self.scale == 1).all():
            return self.plain_bootstrap
        return bootstrap(self.part, self.settings, self.scale)

    @property
    def se(self) -> Floats:
        se = self.part.solution.se
        return se if self.settings.c_hat is None else se * np.sqrt(self.scale)[:, None]

    @cached_property
    def limits(self) -> tuple[Floats, Floats]:
        batch, solution, settings = self.part.batch, self.part.solution, self.settings
        if settings.intervals == "wald":
            limits = intervals.wald(solution.values, self.se, *batch.ranges, settings.level)
            return intervals.within_bounds(batch, *limits)
        if settings.intervals == "bootstrap":
            return self.scaled_bootstrap[:2]
        return intervals.profiled(
            batch, solution, self.part.reported, self.scale, settings.level, settings.threads
        )

    @property
    def missing_limits(self) -> NDArray[np.bool_]:
        """The quantities that should have a profile or bootstrap interval, and lack one."""
        solution = self.part.solution
        if self.settings.intervals == "wald":
            return np.broadcast_to(False, solution.flags.shape)
        due = np.isin(solution.flags, (Flag.none, Flag.boundary)) & solution.answered[:, None]
        return np.asarray(due & self.part.reported & np.isnan(self.limits).any(axis=0))
