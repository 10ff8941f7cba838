"""A fitted batch, with its labels, overdispersion, errors, intervals and tests.

`fit`, the bootstrap and studies all fit through this one class, so a study measures exactly what
a user of `fit` would get. Everything but the solution is computed on first use.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from jaxtag.engine.batch import Batch
from jaxtag.engine.goodness import Discrepancy, discrepancy
from jaxtag.engine.layout import spans
from jaxtag.engine.problem import Floats, Ints, Mask, Rows
from jaxtag.engine.solver import profile
from jaxtag.engine.solver.solve import solve
from jaxtag.engine.solver.status import Flag, Solution, put_rows
from jaxtag.engine.threads import in_threads, join, pieces
from jaxtag.inference import bootstrap, intervals
from jaxtag.inference.bootstrap import Bootstrap
from jaxtag.inference.labels import (
    Labels,
    beside,
    cell_labels,
    key_frame,
    merged_order,
    quantity_labels,
)
from jaxtag.inference.settings import Settings

Result = TypeVar("Result")


@dataclass(frozen=True, eq=False)
class FittedBatch:
    """Arrays have a row for each data set, and a column for each quantity where they have two."""

    batch: Batch
    solution: Solution
    settings: Settings
    positions: Ints | None = None  # of each problem, among all those of a result
    replicate: Ints | None = None  # of each data set, where they are draws
    measured: Mask | None = None  # by problem, the quantities that get intervals, if not all

    @classmethod
    def of(cls, batch: Batch, settings: Settings, **place: Any) -> "FittedBatch":
        solution = solve(batch, solver=settings.solver, threads=settings.threads)
        return cls(batch, solution, settings, **place)

    def with_settings(self, **changes: Any) -> "FittedBatch":
        return replace(self, settings=replace(self.settings, **changes))

    def measure(self, function: Callable[[Batch, Floats], Result]) -> Result:
        """``function(batch, x)``, a piece at a time to bound its memory."""

        def one(cut: slice) -> Result:
            return function(self.batch.take(cut), self.solution.x[cut])

        threads = self.settings.threads if len(self.batch) >= 1000 else 1
        return join(in_threads(one, pieces(self.batch, threads), threads))

    # Labels

    @cached_property
    def quantities(self) -> Labels:
        return quantity_labels(self.batch)

    @cached_property
    def cells(self) -> Labels:
        return cell_labels(self.batch)

    @cached_property
    def reported(self) -> Mask:
        """The quantities that get an interval, by problem."""
        if self.measured is not None:
            return self.measured
        reported = np.zeros((len(self.batch.problems), len(self.batch.ranges[0])), dtype=bool)
        reported[self.quantities.problem, self.quantities.column] = True
        return reported

    @cached_property
    def _problem_keys(self) -> pd.DataFrame:
        return key_frame([problem.keys for problem in self.batch.problems])

    @property
    def key_names(self) -> list[str]:
        return list(self.keys([0]))

    def keys(self, sets: Rows = slice(None)) -> pd.DataFrame:
        """The keys of the data sets at these rows of the batch."""
        keys = self._problem_keys.take(self.batch.problem_of[sets]).reset_index(drop=True)
        return keys if self.replicate is None else keys.assign(replicate=self.replicate[sets])

    def by_data_set(self, values: Mapping[str, Any]) -> pd.DataFrame:
        return self.frame(np.arange(len(self.batch)), pd.DataFrame(), values)

    def frame(self, sets: Ints, inner: pd.DataFrame, values: Mapping[str, Any]) -> pd.DataFrame:
        """A frame with a row for each entry of `sets`, indexed by the data sets' order."""
        order = self.batch.problem_of[sets]
        frame = beside(self.keys(sets), inner, values)
        frame.index = pd.Index(order if self.positions is None else self.positions[order])
        return frame

    # Goodness of fit and overdispersion

    @cached_property
    def discrepancy(self) -> Discrepancy:
        return self.measure(discrepancy)

    @property
    def df(self) -> Floats:
        return np.where(self.solution.answered, self.discrepancy.cells - self.solution.k, np.nan)

    @property
    def released(self) -> Floats:
        stated = np.array([p.released for p in self.batch.problems], dtype=float)
        stated = stated[self.batch.problem_of]
        return np.where(np.isnan(stated), np.nansum(self.batch.counts, axis=1), stated)

    @cached_property
    def _dispersed(self) -> tuple[Discrepancy, Floats]:
        """The discrepancy that estimates c-hat, and its degrees of freedom."""
        batch = self.batch
        if self.settings.c_hat_block is None or len(batch.layout.counts) == 1:
            return self.discrepancy, self.df
        name, k = self.settings.c_hat_block
        own, counts = spans(batch.layout.counts)[name], np.full(batch.counts.shape, np.nan)
        counts[:, own] = batch.counts[:, own]
        found = replace(self, batch=batch.with_counts(counts, batch.problem_of)).discrepancy
        df = found.cells - (self.solution.k if k is None else k)
        return found, np.where(self.solution.answered, df, np.nan)

    def c_hat(self, method: float | str | None) -> Floats:
        """The overdispersion by one method, or NaN without degrees of freedom."""
        if not isinstance(method, str):
            return np.broadcast_to(method or 1.0, len(self.batch))
        if method == "bootstrap":
            return self.plain_bootstrap.c_hat
        found, df = self._dispersed
        df = np.where(df > 0, df, np.nan)
        if method == "deviance":
            return found.deviance / df
        return found.pearson / df / (1 + found.skew if method == "fletcher" else 1)

    @cached_property
    def scale(self) -> Floats:
        """The factor on each data set's variances: 1, unless a c-hat above 1 is asked for."""
        return np.fmax(self.c_hat(self.settings.c_hat), 1.0)

    # The bootstrap

    def _bootstrap(self, scale: Floats) -> Bootstrap:
        """From draws with `scale` times the model's variance."""
        solution, settings = self.solution, self.settings
        whole, answered = Bootstrap.blank(*solution.values.shape), np.flatnonzero(solution.answered)
        due = (solution.flags == Flag.none) & self.reported[self.batch.problem_of]
        observed = np.where(self.df > 0, self.discrepancy.deviance, np.nan)
        step = max(1, bootstrap.REFITS // settings.replicates)
        for sets in (answered[first : first + step] for first in range(0, len(answered), step)):
            given = self.batch.take(sets), solution.x[sets], self.keys(sets), scale[sets]
            refit = self.of(
                bootstrap.resample(*given, settings), Settings(threads=settings.threads)
            )
            refits = refit.solution, refit.discrepancy.deviance
            put_rows(whole, sets, bootstrap.summarise(*refits, observed[sets], due[sets], settings))
        # Draws from an estimate on a bound say nothing of how far from it the truth may be.
        undefined = solution.flags != Flag.none
        whole.lower[undefined] = whole.upper[undefined] = np.nan
        return whole

    @cached_property
    def plain_bootstrap(self) -> Bootstrap:
        return self._bootstrap(np.ones(len(self.batch)))

    @cached_property
    def scaled_bootstrap(self) -> Bootstrap:
        return self.plain_bootstrap if (self.scale == 1).all() else self._bootstrap(self.scale)

    # Errors, intervals and tests

    @cached_property
    def se(self) -> Floats:
        se = self.solution.se
        return se if self.settings.c_hat is None else se * np.sqrt(self.scale)[:, None]

    def profile_limits(self, wanted: Mask, multiple: float = 1.0) -> tuple[Floats, Floats]:
        """Where the deviance of the wanted quantities reaches `multiple` critical values."""
        rise = intervals.critical(self.settings.level) ** 2 * (multiple * self.scale)
        return profile.limits(self.batch, self.solution, wanted, rise, self.settings.threads)

    @cached_property
    def limits(self) -> tuple[Floats, Floats]:
        settings = self.settings
        if settings.intervals == "bootstrap":
            return self.scaled_bootstrap[:2]
        if settings.intervals == "profile":
            return self.profile_limits(self.reported[self.batch.problem_of])
        columns = np.flatnonzero(self.reported.any(axis=0))
        return intervals.wald_limits(
            self.batch, self.solution.values, self.se, columns, settings.level
        )

    @property
    def missing_limits(self) -> Mask:
        """The quantities that should have a profile or bootstrap interval, and lack one."""
        solution = self.solution
        if self.settings.intervals == "wald":
            return np.broadcast_to(False, solution.flags.shape)
        due = np.isin(solution.flags, (Flag.none, Flag.boundary)) & solution.answered[:, None]
        due &= self.reported[self.batch.problem_of]
        return np.asarray(due & np.isnan(self.limits).any(axis=0))

    def z(self, sets: Rows, column: int, null: float, method: str) -> Floats:
        """The signed root of the "wald" or "likelihood-ratio" statistic, for a value of `null`."""
        value = self.solution.values[sets, column]
        if method == "wald":
            low, high = (limit[column] for limit in self.batch.ranges)
            return intervals.wald_z(value, self.se[sets, column], null, low, high)
        some = self.batch.take(sets), self.solution.take(sets)
        with np.errstate(all="ignore"):
            deviance = profile.deviance_at(*some, column, null) / self.scale[sets]
            return np.asarray(np.sign(value - null) * np.sqrt(deviance))


def gather(frames: Sequence[pd.DataFrame], first_value: str) -> pd.DataFrame:
    """One frame from those of all batches, in the order of the data sets, with keys first."""
    if len(frames) == 1:
        return frames[0].reset_index(drop=True)
    whole = {name for frame in frames for name in frame if frame[name].dtype.kind == "i"}
    joined = pd.concat(frames).sort_index(kind="stable").reset_index(drop=True)
    values = list(frames[0].columns[list(frames[0].columns).index(first_value) :])
    keys = merged_order([name for name in frame if name not in values] for frame in frames)
    nullable = {name: "Int64" for name in keys if name in whole and joined[name].hasnans}
    return joined[[*keys, *values]].astype(nullable)
