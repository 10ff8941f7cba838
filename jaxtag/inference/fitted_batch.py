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
from numpy.typing import ArrayLike, NDArray

from jaxtag.engine.batch import Batch
from jaxtag.engine.goodness import Discrepancy, Pooled, discrepancy, pooled
from jaxtag.engine.layout import spans
from jaxtag.engine.problem import Floats, Ints, Mask, Rows
from jaxtag.engine.solver.delta import measurement_slopes
from jaxtag.engine.solver.laplace.modes import effective_effects, moves_with_effects
from jaxtag.engine.solver.profiles import profile
from jaxtag.engine.solver.solve import solve
from jaxtag.engine.solver.status import Flag, Solution, put_rows
from jaxtag.engine.threads import in_threads, join, pieces
from jaxtag.inference.labels import (
    Labels,
    beside,
    cell_labels,
    key_frame,
    merged_order,
    quantity_labels,
)
from jaxtag.inference.priors import log_priors
from jaxtag.inference.settings import Settings
from jaxtag.inference.uncertainty import bootstrap, intervals
from jaxtag.inference.uncertainty.bootstrap import Bootstrap
from jaxtag.inference.uncertainty.integrated import Integrated
from jaxtag.inference.uncertainty.intervals import Method
from jaxtag.inference.uncertainty.overdispersion import Dispersion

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
    given_dispersion: Dispersion | None = None  # in place of its own, as in a comparison
    seeds: Ints | None = None  # of each data set's bootstrap, in place of the settings' one

    @classmethod
    def of(cls, batch: Batch, settings: Settings, **place: Any) -> "FittedBatch":
        solution = solve(batch, solver=settings.solver, threads=settings.threads)
        return cls(batch, solution, settings, **place)

    def with_settings(self, **changes: Any) -> "FittedBatch":
        return replace(self, settings=replace(self.settings, **changes))

    def measure(self, function: Callable[[Batch, Floats], Result]) -> Result:
        """``function(batch, points)``, a piece at a time to bound its memory."""
        points = self.points

        def one(cut: slice) -> Result:
            return function(self.batch.take(cut), points[cut])

        threads = self.settings.threads if len(self.batch) >= 1000 else 1
        return join(in_threads(one, pieces(self.batch, threads), threads))

    @cached_property
    def log_prior(self) -> Floats:
        """The part of the solution's `loglik` that comes from priors."""
        return log_priors(self.batch, self.solution.x)

    # Random effects

    @cached_property
    def _effective_effects(self) -> Floats:
        return self.measure(effective_effects)

    @property
    def points(self) -> Floats:
        """The solver's vectors, each followed by the conditional modes of any random effects."""
        return self.solution.points

    @cached_property
    def is_predicted(self) -> Mask:
        """By quantity: whether it depends on random effects, and so has no profile."""
        return moves_with_effects(self.batch)

    @cached_property
    def _integrated(self) -> Integrated:
        return Integrated(
            self.batch, self.solution, self.scale, self.critical, self.settings.threads
        )

    @cached_property
    def needs_integral(self) -> Mask:
        """In a fit with random effects, every interval that is no profile."""
        if not self.batch.layout.effects:
            return np.broadcast_to(False, self.solution.flags.shape)
        is_profile = self.needs_profile
        if self.settings.intervals == "profile":
            is_profile = np.broadcast_to(~self.is_predicted, is_profile.shape)
        return self.has_interval & ~is_profile

    def _with_effects_limits(self) -> tuple[Floats, Floats]:
        # The profile of a parameter near its bound is already at hand, from the integration.
        own = self.needs_integral | (self._integrated.is_axis & ~self._integrated.is_deviation)
        found = self._widened(self._integrated.limits(own & self.has_interval), 1.0)
        lower, upper = np.where(own, found, self.profile_limits(self.has_interval & ~own))
        return lower, upper

    # Labels

    @cached_property
    def quantities(self) -> Labels:
        return quantity_labels(self.batch)

    @cached_property
    def coefficients(self) -> Labels:
        return quantity_labels(self.batch, coefficients=True)

    @cached_property
    def cells(self) -> Labels:
        return cell_labels(self.batch)

    @cached_property
    def reported(self) -> Mask:
        """The quantities that get an interval, by problem."""
        if self.measured is not None:
            return self.measured
        reported = np.zeros((len(self.batch.problems), len(self.batch.ranges[0])), dtype=bool)
        for labels in (self.quantities, self.coefficients):
            reported[labels.problem, labels.column] = True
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

    @cached_property
    def pooled(self) -> tuple[Pooled, Pooled]:
        """Along rows, for the test of fit; and across sparse rows too, for c-hat."""
        return self.measure(pooled)

    def df_of(self, cells: ArrayLike) -> Floats:
        """A parameter on a bound that makes cells expect 0 leaves the count with them."""
        solution, found = self.solution, self.discrepancy
        k: Any = solution.k - np.minimum(solution.bounded, found.certain)
        if effects := self.batch.layout.effects:
            k = k - len(effects.terms) - len(effects.pairs) + np.round(self._effective_effects)
        return np.where(solution.answered, np.maximum(np.subtract(cells, k), 0), np.nan)

    @property
    def df(self) -> Floats:
        return self.df_of(self.discrepancy.free)

    @property
    def released(self) -> Floats:
        stated = np.array([p.released for p in self.batch.problems], dtype=float)
        stated = stated[self.batch.problem_of]
        return np.where(np.isnan(stated), np.nansum(self.batch.counts, axis=1), stated)

    @cached_property
    def dispersed(self) -> "FittedBatch":
        """The same fits, of only the counts that estimate c-hat."""
        batch, solution = self.batch, self.solution
        if self.settings.c_hat_block is None or len(batch.layout.counts) == 1:
            return self
        name, k = self.settings.c_hat_block
        own, counts = spans(batch.layout.counts)[name], np.full(batch.counts.shape, np.nan)
        counts[:, own] = batch.counts[:, own]
        if k is not None:
            solution = solution._replace(
                k=np.full_like(solution.k, k), bounded=0 * solution.bounded
            )
        return replace(self, batch=batch.with_counts(counts, batch.problem_of), solution=solution)

    def c_hat(self, method: float | str | None) -> Floats:
        """The overdispersion by one method, or NaN without degrees of freedom."""
        if self.given_dispersion is not None and method == self.settings.c_hat:
            return self.given_dispersion.c_hat
        if not isinstance(method, str):
            return np.broadcast_to(method or 1.0, len(self.batch))
        if method == "bootstrap":
            return self.plain_bootstrap.c_hat
        found, df = self.dispersed.discrepancy, self.c_hat_df(method)
        df = np.where(df > 0, df, np.nan)
        if method == "auto":
            return self.dispersed.pooled[1].pearson / df
        if method == "deviance":
            return found.deviance / df
        return found.pearson / df / (1 + found.skew if method == "fletcher" else 1)

    def c_hat_df(self, method: str) -> Floats:
        own = self.dispersed
        if method == "auto":
            return own.df_of(own.pooled[1].cells)
        if self.settings.c_hat_block is None:
            return own.df
        # The models that follow their paper's c-hat count every cell, as the papers do.
        return np.where(own.solution.answered, own.discrepancy.cells - own.solution.k, np.nan)

    @cached_property
    def dispersion(self) -> Dispersion:
        """What scales the errors. Only "auto" allows for c-hat being an estimate."""
        method = self.settings.c_hat
        if self.given_dispersion is not None:
            return self.given_dispersion
        return Dispersion(self.c_hat(method), self.c_hat_df(method) if method == "auto" else None)

    @cached_property
    def scale(self) -> Floats:
        """The factor on each data set's variances: 1, unless a c-hat above 1 is asked for."""
        return self.dispersion.scale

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
            seed = settings.seed if self.seeds is None else self.seeds[sets]
            draws, points = bootstrap.resample(*given, seed, settings)
            refit = self.of(draws, Settings(threads=settings.threads))
            refits = refit.solution, refit.discrepancy.deviance
            if points is not None:
                own = np.repeat(solution.values[sets], settings.replicates, axis=0)
                moved = bootstrap.by_prediction_error(draws, points, refit.solution.values, own)
                refit.solution.values[:, self.is_predicted] = moved[:, self.is_predicted]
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
    def measurement_se(self) -> Floats | None:
        """The part of each error that comes from measurements, such as a harvest, if any."""
        if self.batch.layout.counted == self.batch.layout.counts:
            return None
        return self.measure(lambda batch, x: np.linalg.norm(measurement_slopes(batch, x), axis=1))

    @cached_property
    def _likelihood_se(self) -> Floats:
        se = self.solution.se
        return se if self.settings.c_hat is None else se * np.sqrt(self.scale)[:, None]

    @cached_property
    def se(self) -> Floats:
        se = self._likelihood_se
        return se if self.measurement_se is None else np.hypot(se, self.measurement_se)

    @cached_property
    def critical(self) -> Floats:
        """An interval's half-width in standard errors, or the root of its profile deviance."""
        return self.dispersion.critical((1 - self.settings.level) / 2)

    @cached_property
    def has_interval(self) -> Mask:
        flags, reported = self.solution.flags, self.reported[self.batch.problem_of]
        estimated = (flags == Flag.none) | (flags == Flag.boundary)
        return np.asarray(estimated & reported & self.solution.answered[:, None])

    @cached_property
    def needs_profile(self) -> Mask:
        """Where a Wald interval or test cannot be trusted."""
        if self.batch.layout.effects:
            return self._integrated.needs_profile(self.is_predicted) & self.has_interval
        doubtful = intervals.needs_profile(self.batch, self.solution, self._likelihood_se)
        return doubtful & self.has_interval

    @cached_property
    def _none_seen(self) -> Mask:
        """Under "auto", the values of 0 or 1 that rest on a count of 0."""
        values, flags = self.solution.values, self.solution.flags
        at_end = (flags == Flag.boundary) & ((values == 0) | (values == 1))
        if self.settings.intervals != "auto" or not at_end.any():
            return np.zeros(values.shape, dtype=bool)
        found = self.discrepancy
        # A share is 1 by a count of 0 only if that count is the rest of some trials.
        certain = found.certain[:, None] - np.where(values == 1, found.certain_poisson[:, None], 0)
        return np.asarray(at_end & (certain > 0))

    @cached_property
    def methods(self) -> NDArray[np.int8]:
        """The `Method` of each interval."""
        if self.settings.intervals == "auto":
            method = np.where(self.needs_profile, Method.profile, Method.wald)
        else:
            method = np.array(Method[self.settings.intervals])
        if self.batch.layout.effects and self.settings.intervals in ("auto", "profile"):
            method = np.where(self.needs_integral, Method.integrated, method)
        return np.where(np.isnan(self.limits).all(axis=0), Method.none, method).astype(np.int8)

    @property
    def critical_deviance(self) -> Floats:
        """The rise in the scaled profile deviance at which each interval ends."""
        root = np.repeat(self.critical[:, None], self._none_seen.shape[1], axis=1)
        root[self._none_seen] = intervals.zero_count_root(root[self._none_seen])
        return root**2

    def profile_limits(self, wanted: Mask, multiple: float = 1.0) -> tuple[Floats, Floats]:
        """Where the deviance of the wanted quantities reaches `multiple` critical values."""
        rise = self.critical_deviance * (multiple * self.scale)[:, None]
        given = wanted & ~self.is_predicted, rise, self.settings.threads
        return self._widened(profile.limits(self.batch, self.solution, *given), multiple)

    def _widened(self, limits: tuple[Floats, Floats], multiple: float) -> tuple[Floats, Floats]:
        if self.measurement_se is None:
            return limits
        half = self.measurement_se * self.critical[:, None] * np.sqrt(multiple)
        return intervals.widened(self.solution.values, limits, half, self.batch.ranges[0])

    @cached_property
    def wald_limits(self) -> tuple[Floats, Floats]:
        columns = np.flatnonzero(self.reported.any(axis=0))
        values = self.solution.values
        return intervals.wald_limits(self.batch, values, self.se, self.critical, columns)

    @cached_property
    def limits(self) -> tuple[Floats, Floats]:
        method = self.settings.intervals
        if method == "bootstrap":
            return self.scaled_bootstrap[:2]
        if self.batch.layout.effects and method != "wald":
            return self._with_effects_limits()
        if method == "profile":
            return self.profile_limits(self.has_interval)
        if method == "wald" or not self.needs_profile.any():
            return self.wald_limits
        both = zip(self.profile_limits(self.needs_profile), self.wald_limits, strict=True)
        lower, upper = (np.where(self.needs_profile, *side) for side in both)
        return lower, upper

    @property
    def missing_limits(self) -> Mask:
        """The quantities that should have a profile or bootstrap interval, and lack one."""
        if self.settings.intervals == "wald":
            return np.broadcast_to(False, self.solution.flags.shape)
        return np.asarray(self.has_interval & np.isnan(self.limits).any(axis=0))

    @property
    def test_method(self) -> str:
        """The method of the tests that go with these intervals."""
        return {"auto": "auto", "profile": "likelihood-ratio"}.get(self.settings.intervals, "wald")

    def z(self, sets: Ints, columns: Ints | int, null: Floats | float, method: str) -> Floats:
        """The signed root of the statistic that tests each of these values against `null`.

        `method` is "wald", "likelihood-ratio", or "auto" for the rule of the intervals.
        """
        sets, columns, null = np.broadcast_arrays(sets, columns, null)
        value, ranges = self.solution.values[sets, columns], np.array(self.batch.ranges)
        z = intervals.wald_z(value, self.se[sets, columns], null, *ranges[:, columns])
        if method != "wald":
            own = (
                self.needs_profile[sets, columns]
                if method == "auto"
                else ~self.is_predicted[columns]
            )
            some = self.batch.take(sets[own]), self.solution.take(sets[own])
            with np.errstate(all="ignore"):
                deviance = profile.deviance_at(*some, columns[own], null[own])
                z[own] = np.sign(value - null)[own] * np.sqrt(deviance / self.scale[sets[own]])
            if self.batch.layout.effects and not own.all():
                z[~own], own = self._integrated.z(sets[~own], columns[~own], null[~own]), own | True
            if self.measurement_se is not None:
                se, low = self.measurement_se[sets, columns], ranges[0, columns]
                z[own] = intervals.widened_z(z, value, null, se, low)[own]
        if method == "auto" and (own := self._none_seen[sets, columns]).any():
            z[own] = intervals.zero_count_z(z[own])
        return z


def gather(frames: Sequence[pd.DataFrame], first_value: str) -> pd.DataFrame:
    """One frame from those of all batches, in the order of the data sets, with keys first."""
    if len(frames) == 1:
        return frames[0].reset_index(drop=True)
    whole = {name for frame in frames for name in frame if frame[name].dtype.kind == "i"}
    joined = pd.concat(frames).sort_index(kind="stable").reset_index(drop=True)
    values = merged_order(list(frame)[list(frame).index(first_value) :] for frame in frames)
    keys = merged_order([name for name in frame if name not in values] for frame in frames)
    nullable = {name: "Int64" for name in keys if name in whole and joined[name].hasnans}
    return joined[[*keys, *values]].astype(nullable)
