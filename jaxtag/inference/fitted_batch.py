"""A fitted batch, and its place among the data sets of a result."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from jaxtag.engine.batch import Batch
from jaxtag.engine.goodness import Discrepancy, discrepancy
from jaxtag.engine.layout import spans
from jaxtag.engine.problem import Floats, Ints
from jaxtag.engine.solver.status import Flag, Solution
from jaxtag.engine.threads import in_threads, join, pieces
from jaxtag.inference import intervals
from jaxtag.inference.bootstrap import Bootstrap, bootstrap
from jaxtag.inference.labels import (
    Labels,
    beside,
    cell_labels,
    key_frame,
    merged_order,
    quantity_labels,
)
from jaxtag.inference.settings import Settings


@dataclass(frozen=True, eq=False)
class Part:
    batch: Batch
    solution: Solution
    positions: Ints  # of each design, among all the result's problems
    replicate: Ints | None = None  # of each data set, where they are draws

    @cached_property
    def quantities(self) -> Labels:
        return quantity_labels(self.batch)

    @cached_property
    def reported(self) -> NDArray[np.bool_]:
        """Which quantities have a row in `estimates`, by data set."""
        by_design = np.zeros((len(self.batch.problems), len(self.batch.ranges[0])), dtype=bool)
        by_design[self.quantities.design, self.quantities.column] = True
        return by_design[self.batch.design_of]

    @cached_property
    def cells(self) -> Labels:
        return cell_labels(self.batch)

    @cached_property
    def discrepancy(self) -> Discrepancy:
        return self.measure(discrepancy)

    @property
    def df(self) -> NDArray[np.float64]:
        return np.where(self.solution.answered, self.discrepancy.cells - self.solution.k, np.nan)

    @property
    def released(self) -> NDArray[np.float64]:
        stated = np.array([p.released for p in self.batch.problems], dtype=float)
        stated = stated[self.batch.design_of]
        return np.where(np.isnan(stated), np.nansum(self.batch.counts, axis=1), stated)

    def measure(self, function: Callable[..., Any], threads: int | None = None) -> Any:
        """``function(batch, x)``, a piece at a time to bound its memory."""

        def one(cut: slice) -> Any:
            return function(self.batch.take(cut), self.solution.x[cut])

        small = len(self.batch) < 1000
        return join(in_threads(one, pieces(self.batch, 1 if small else threads), threads))

    @cached_property
    def _design_keys(self) -> pd.DataFrame:
        return key_frame([problem.keys for problem in self.batch.problems])

    @property
    def key_names(self) -> list[str]:
        return [*self._design_keys, *["replicate"] * (self.replicate is not None)]

    def keys(self, sets: Any = slice(None)) -> pd.DataFrame:
        """The keys of the data sets at these rows of the batch."""
        keys = self._design_keys.take(self.batch.design_of[sets]).reset_index(drop=True)
        return keys if self.replicate is None else keys.assign(replicate=self.replicate[sets])

    def by_data_set(self, values: Mapping[str, Any]) -> pd.DataFrame:
        return self.frame(np.arange(len(self.batch)), pd.DataFrame(), values)

    def frame(self, sets: Ints, inner: pd.DataFrame, values: Mapping[str, Any]) -> pd.DataFrame:
        """A frame with a row for each entry of `sets`, indexed by the data sets' order."""
        frame = beside(self.keys(sets), inner, values)
        frame.index = pd.Index(self.positions[self.batch.design_of[sets]])
        return frame


def gather(frames: Sequence[pd.DataFrame], first_value: str) -> pd.DataFrame:
    """One frame from those of all parts, in the order of the data sets, with keys first."""
    if len(frames) == 1:
        return frames[0].reset_index(drop=True)
    whole = {name for frame in frames for name in frame if frame[name].dtype.kind == "i"}
    joined = pd.concat(frames).sort_index(kind="stable").reset_index(drop=True)
    values = list(frames[0].columns[list(frames[0].columns).index(first_value) :])
    keys = merged_order([name for name in frame if name not in values] for frame in frames)
    nullable = {name: "Int64" for name in keys if name in whole and joined[name].hasnans}
    return joined[[*keys, *values]].astype(nullable)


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
