"""Likelihood-ratio tests between two models of the same counts, for `compare`, fits and studies.

The models may split a table into different data sets, as when one shares a parameter among
experiments. So each model's fits are first added up over groups of data sets that both have.
Within a group, c-hat is the mean of the data sets' own, weighted by their degrees of freedom.
"""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxtag.engine.batch import Batch
from jaxtag.engine.goodness import REPRODUCED
from jaxtag.engine.problem import Floats, Ints
from jaxtag.engine.solver.status import Status
from jaxtag.inference.fitted_batch import FittedBatch, gather
from jaxtag.inference.labels import aligned, group_numbers
from jaxtag.inference.priors import without_priors
from jaxtag.inference.settings import Settings
from jaxtag.inference.uncertainty.overdispersion import Dispersion, dispersion_of

TEST_COLUMNS = ["statistic", "df", "p_value", "note"]


def distinct_keys(fitted: Sequence[FittedBatch], keys: Sequence[str]) -> pd.DataFrame:
    """A row for each combination of `keys`, in the order of the data sets."""
    rows = gather([each.by_data_set({"_": each.solution.k}) for each in fitted], "_")[list(keys)]
    return rows[~group_numbers(rows, keys).duplicated()].reset_index(drop=True)


class Totals(NamedTuple):
    """One model's fits, added up by group."""

    fitted: Sequence[FittedBatch]
    group: Ints  # of each data set, batch after batch. One that is in no group has `size`.
    size: int

    @staticmethod
    def by(fitted: Sequence[FittedBatch], groups: pd.DataFrame) -> "Totals":
        """`groups` has the keys of each."""
        numbered = groups.assign(_group=np.arange(len(groups)))
        found = [aligned(numbered, each.keys(), list(groups))["_group"] for each in fitted]
        return Totals(fitted, pd.concat(found).fillna(len(groups)).to_numpy(int), len(groups))

    def sum(self, of: Callable[[FittedBatch], np.ndarray]) -> Floats:
        """An empty data set adds nothing, and does not spoil its neighbours' sum."""
        own = [np.where(f.solution.status == Status.no_data, 0.0, of(f)) for f in self.fitted]
        return np.asarray(np.bincount(self.group, np.concatenate(own), self.size)[: self.size])

    @property
    def status(self) -> Ints:
        """The worst in each group, but `no_data` only where all are."""
        own = np.concatenate([each.solution.status for each in self.fitted])
        worst = np.full(self.size + 1, -1)
        np.maximum.at(worst, self.group, np.where(own == Status.no_data, -1, own).astype(int))
        return np.where(worst < 0, Status.no_data, worst)[:-1]

    @property
    def k(self) -> Floats:
        k = self.sum(lambda fitted: fitted.solution.k)
        return np.where(self.status < Status.not_converged, k, np.nan)

    @property
    def variances(self) -> Floats:
        """How many parameters measure extra variance, which a simpler model puts at 0."""

        def count(batch: Batch) -> int:
            deviations = (w for w in batch.layout.covariance_maps if w.scale == "log")
            return bool(dispersion_of(batch)) + sum(entry.size for entry in deviations)

        return self.sum(lambda fitted: np.full(len(fitted.batch), float(count(fitted.batch))))

    def dispersion(self, method: float | str | None) -> Dispersion:
        """c-hat is NaN in a group that has no degrees of freedom."""
        if not isinstance(method, str):
            return Dispersion(np.full(self.size, method or 1.0))
        df = self.sum(lambda fitted: np.nan_to_num(fitted.c_hat_df(method)))
        weighted = self.sum(lambda f: np.nan_to_num(f.c_hat(method) * f.c_hat_df(method)))
        with np.errstate(all="ignore"):
            return Dispersion(weighted / df, df if method == "auto" else None)

    def scaled(self, dispersion: Dispersion, method: float | str | None) -> list[FittedBatch]:
        """The fits, with each group's c-hat in place of their own."""
        groups = np.split(self.group, np.cumsum([len(f.batch) for f in self.fitted])[:-1])
        return [
            replace(
                f.with_settings(c_hat=method), given_dispersion=dispersion.take(own % self.size)
            )
            for f, own in zip(self.fitted, groups, strict=True)
        ]


def ratio_test(null: Totals, alternative: Totals, dispersion: Dispersion) -> tuple[Floats, Floats]:
    """The statistic over c-hat, and its degrees of freedom. NaN if a fit has no answer."""
    simple, full = (model.sum(lambda f: f.solution.loglik) for model in (null, alternative))
    df = alternative.k - null.k
    return np.where(np.isnan(df), np.nan, 2 * (full - simple) / dispersion.scale), df


def test_frame(null: Totals, alternative: Totals, dispersion: Dispersion) -> pd.DataFrame:
    """The columns `TEST_COLUMNS`, with a row for each group."""
    statistic, df = ratio_test(null, alternative, dispersion)
    on_bound = (alternative.status == Status.boundary) | (null.status == Status.boundary)
    worse, at_bound = statistic < -1e-6, alternative.variances - null.variances
    note = np.select(
        [np.isnan(statistic), ~(df > 0), worse, at_bound > 0, on_bound],
        [
            "One of the fits has no answer.",
            "The models estimate the same number of parameters.",
            "The larger model fits worse, so they are not nested.",
            "The P value allows for a variance of 0 being on its bound.",
            "An estimate is on a bound, so the P value is approximate.",
        ],
        "",
    )
    p_value = np.where(worse, np.nan, dispersion.mixed_p_value(statistic, df, at_bound))
    statistic = np.where(worse, statistic, np.maximum(statistic, 0.0))
    columns = statistic, pd.array(df, dtype="Int64"), p_value, note
    return pd.DataFrame(dict(zip(TEST_COLUMNS, columns, strict=True)))


def random_terms(batches: Iterable[Batch]) -> set[tuple[str, str]]:
    """Each one's parameter and name. A model can contain another only if it has all of these."""
    parameters = (own for batch in batches for own in batch.problems[0].parameters)
    return {(own.name, term.name) for own in parameters if own.random for term in own.random.terms}


def is_nested(null: pd.DataFrame, alternative: Sequence[FittedBatch], keys: list[str]) -> bool:
    """Whether the alternative can reproduce the expected counts in `null`, a frame of cells."""

    def numbered(cells: pd.DataFrame) -> pd.DataFrame:
        return cells[keys].assign(_repeat=cells.groupby(group_numbers(cells, keys)).cumcount())

    source = numbered(null).assign(expected=null["expected"])
    for fitted in alternative:
        batch, cells = without_priors(fitted.batch), fitted.cells
        sets, records = cells.expand(batch.problem_of)
        own = fitted.frame(sets, cells.keys.take(records), {"counts": cells.name.take(records)})
        means = numbered(own.reset_index(drop=True)).merge(source, how="left")["expected"]
        counts = batch.counts.copy()
        counts[sets, cells.column[records]] = means
        refit = FittedBatch.of(batch.with_counts(counts, batch.problem_of), Settings())
        if (refit.solution.answered & (refit.discrepancy.deviance > REPRODUCED)).any():
            return False
    return True
