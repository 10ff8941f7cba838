"""The result of `sample`."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxtag.engine.problem import Ints
from jaxtag.engine.solver.status import Flag, Status
from jaxtag.errors import abridged
from jaxtag.inference.fit import Fit, remarks
from jaxtag.inference.fitted_batch import FittedBatch, gather
from jaxtag.inference.frames import STATUSES, free_name
from jaxtag.inference.labels import Labels
from jaxtag.inference.notes import CLEAR, FAILURES, NAMED
from jaxtag.inference.posteriors.chains import MUCH_OVERLAP, Marginal, Sampled, Sampling
from jaxtag.inference.priors import CONFLICT, Assigned
from jaxtag.inference.summary.of_fit import columns_read
from jaxtag.inference.summary.of_posterior import brief_of_posterior
from jaxtag.models.base import Model
from jaxtag.tables.brief import Brief, counted
from jaxtag.tables.display import Readable, count_statuses
from jaxtag.tables.examples import SIMULATED

NO_START = (
    "No values within the priors can explain these counts. Check the priors and fixed values."
)
MOVED_TAIL = 0.025
# A smaller fall from the prior's variance to the posterior's is lost in the sampler's noise.
LEAST_NARROWING = 0.1
SUMMARIES = ("estimate", "se", "lower", "upper", "flag", "mean", "r_hat", "ess")


class DataSet(NamedTuple):
    """One data set's posterior, beside its fit under the user's own priors alone."""

    fitted: FittedBatch
    row: int
    priors: Sequence[Assigned]
    sampled: Sampled | None

    def records(self, labels: Labels) -> Ints:
        return labels.of(self.fitted.batch.problem_of[self.row])

    def names(self, labels: Labels) -> list[str]:
        return labels.names(self.records(labels), without=self.fitted.key_names)

    @property
    def columns(self) -> Ints:
        """The quantities that are sampled: the reported values, and then the coefficients."""
        both = self.fitted.quantities, self.fitted.coefficients
        return np.concatenate([labels.column[self.records(labels)] for labels in both])

    @property
    def marginals(self) -> Sequence[Marginal]:
        return self.sampled.marginals if self.sampled else ()

    @property
    def status(self) -> Status:
        own = Status(self.fitted.solution.status[self.row])
        if own != Status.no_data and (self.sampled is None or any(self.sampled.faults())):
            return Status.not_converged
        return own if own in (Status.no_data, Status.not_identified) else Status.ok

    def frame(self, inner: pd.DataFrame, values: dict[str, Any]) -> pd.DataFrame:
        rows = np.full(len(next(iter(values.values()))), self.row)
        return self.fitted.frame(rows, inner, values)

    def moved(self) -> list[str]:
        """The values whose fit lies in a tail of their posterior, and far from its median."""
        if self.sampled is None or all(each.key for each in self.priors):
            return []
        names, solution = np.array(self.names(self.fitted.quantities)), self.fitted.solution
        at, draws = (self.row, self.columns[: len(names)]), self.sampled.values[: len(names)]
        fit, se = solution.values[at], solution.se[at]
        below = (draws < fit[:, None, None]).mean(axis=(1, 2))
        is_far = np.abs(np.median(draws, axis=(1, 2)) - fit) > se
        return list(names[is_far & (np.minimum(below, 1 - below) < MOVED_TAIL)])

    def varying(self) -> dict[str, Any]:
        """The draws of each value that varies, by its name."""
        if self.sampled is None:
            return {}
        names = [*self.names(self.fitted.quantities), *self.names(self.fitted.coefficients)]
        each = zip(names, self.sampled.values, self.sampled.ess, strict=True)
        return {name: draws for name, draws, ess in each if not np.isnan(ess)}


def _summaries(own: DataSet, level: float, coefficients: bool) -> pd.DataFrame:
    fitted, sampled = own.fitted, own.sampled
    labels = fitted.coefficients if coefficients else fitted.quantities
    records, solution = own.records(labels), fitted.solution
    first = len(own.records(fitted.quantities)) * coefficients
    at, flags = slice(first, first + len(records)), solution.flags[own.row, labels.column[records]]
    found: dict[str, Any] = dict.fromkeys(SUMMARIES, np.full(len(records), np.nan))
    if sampled is None:
        is_fixed = flags == Flag.fixed
        found["estimate"] = np.where(
            is_fixed, solution.values[own.row, labels.column[records]], np.nan
        )
    else:
        draws = sampled.values[at].reshape(len(records), sampled.divergent.size)
        is_fixed = np.isnan(sampled.ess[at]) & np.isfinite(draws).all(axis=1)
        with np.errstate(invalid="ignore"):
            median, *limits = np.quantile(draws, [0.5, (1 - level) / 2, (1 + level) / 2], axis=1)
            spread = np.where(is_fixed, np.nan, [draws.std(axis=1, ddof=1), *limits])
            found |= dict(zip(("se", "lower", "upper"), spread, strict=True))
            found |= {"estimate": median, "mean": draws.mean(axis=1)}
        found |= {"r_hat": sampled.r_hat[at], "ess": np.round(sampled.ess[at])}
    vague = [m.assigned.target for m in own.marginals if m.overlap > MUCH_OVERLAP]
    as_prior = {name for target in vague for name in (target.label, *target.keys[1])}
    marks = is_fixed, flags == Flag.not_identified, np.isin(own.names(labels), [*as_prior])
    found["flag"] = pd.array(np.select(marks, ["fixed", "not_identified", "prior"], ""), dtype=str)
    keys = labels.keys.drop(columns=fitted.key_names, errors="ignore").take(records)
    names = pd.Series(labels.name.take(records))
    if coefficients:
        named = {"parameter": names.str.removeprefix("beta_").array}
        named[free_name("term", fitted.key_names)] = keys.get("term", names).array
        return own.frame(pd.DataFrame(), named | found)
    taken = [*fitted.key_names, *keys]
    return own.frame(
        keys, {"parameter": names.array} | {free_name(n, taken): found[n] for n in found}
    )


def _is_contradicted(marginal: Marginal) -> bool:
    """Whether the data disagree with a prior of the user's.

    A tight prior holds the posterior near its centre, whatever the data say. On the scale where
    the prior is standard normal, a posterior with mean m and variance v implies data that lie
    m / sqrt(1 - v) predictive standard deviations from it, if the likelihood is normal there.
    """
    from scipy.special import ndtri

    _, prior, key = marginal.assigned
    if not key or marginal.disagrees:
        return bool(key)
    scores = ndtri(marginal.share_below(marginal.draws).clip(1e-12, 1 - 1e-12))
    distance = abs(scores.mean()) / np.sqrt(max(1 - scores.var(), LEAST_NARROWING))
    here, usual = prior.log_density.at(np, np.array([np.median(marginal.draws), prior.typical]))
    # The end of a flat prior is no tail, nor is a half-normal's peak.
    return bool(distance > -ndtri(CONFLICT) and (here < usual - 0.25 or prior.name == "lognormal"))


def _about(own: DataSet) -> Iterator[str]:
    """The sentences of a data set's note."""
    fitted, sampled = own.fitted, own.sampled
    if sampled is None:
        yield FAILURES[Status.no_data] if own.status == Status.no_data else NO_START
        return
    if faults := "; ".join(sampled.faults()):
        remedy = "Try more draws."
        if sampled.divergent.any() or sampled.worst_r_hat > 1.05:
            remedy = "Try narrower priors or a simpler structure."
        yield f"Do not trust these draws: {faults}. {remedy}"
    records = own.records(fitted.quantities)
    lost = fitted.solution.flags[own.row, fitted.quantities.column[records]] == Flag.not_identified
    if fitted.solution.status[own.row] == Status.not_identified:
        parameters = [parameter.name for parameter in fitted.batch.problems[0].parameters]
        lost &= np.isin(np.asarray(fitted.quantities.name[records]), parameters)
        names = abridged(np.array(own.names(fitted.quantities))[lost], NAMED)
        yield (
            f"The data cannot determine {names or 'some nuisance parameters'}, so the answer "
            "comes from default priors. Give priors of your own, or use a simpler structure."
        )
    if moved := own.moved():
        yield (
            f"Default priors move {abridged(moved, NAMED)} far from the fit without them. Try "
            "priors of your own."
        )
    for key, prior in dict.fromkeys(
        (m.assigned.key, m.assigned.prior) for m in sampled.marginals if _is_contradicted(m)
    ):
        yield (
            f"The data disagree with the prior {key} = {prior}: alone, they would put the value "
            "far in a tail of it. The result is a compromise that neither supports. Sample without "
            "the prior, and check where it came from."
        )
    checks: dict[str, Callable[[Marginal], bool]] = {
        "The posterior of {} is little more than its prior.": lambda m: m.overlap > MUCH_OVERLAP,
        "The posterior of {} lies far in a tail of its prior: check that prior.": (
            lambda m: m.disagrees and not m.assigned.key
        ),
    }
    for sentence, holds in checks.items():
        if found := [m.assigned.target.label for m in sampled.marginals if holds(m)]:
            yield sentence.format(abridged(found, NAMED))
    if (p_value := sampled.predictive.p_value) < CLEAR:
        yield (
            f"The model fails its posterior predictive check (P = {p_value:.2g}), so intervals are "
            "too narrow. Try a richer structure, random effects or an overdispersed `family`."
        )


class Posterior(Readable):
    """The posterior of one model for every data set of a table."""

    def __init__(self, fit: Fit, sampling: Sampling, data_sets: Sequence[DataSet]) -> None:
        self._fit, self._sampling, self._data_sets = fit, sampling, data_sets

    def _gather(self, build: Callable[[DataSet], pd.DataFrame], first: str) -> pd.DataFrame:
        return gather([build(own) for own in self._data_sets], first)

    @property
    def model(self) -> Model:
        return self._fit.model

    @cached_property
    def estimates(self) -> pd.DataFrame:
        """A row for each parameter and derived value. `estimate` is the median, and `se` the sd."""
        level = self._fit._settings.level
        return self._gather(lambda own: _summaries(own, level, False), "parameter")

    @cached_property
    def coefficients(self) -> pd.DataFrame:
        """The same for each term of each formula, on the link scale."""
        level = self._fit._settings.level
        return self._gather(lambda own: _summaries(own, level, True), "parameter")

    @cached_property
    def statistics(self) -> pd.DataFrame:
        """A row for each posterior: its status, worst diagnostics, predictive P value and note."""
        simulated = "These data are simulated." if SIMULATED in self._fit._table.source else ""

        def one(own: DataSet) -> pd.DataFrame:
            found: dict[str, Any] = dict.fromkeys(
                ["divergences", "r_hat", "ess", "tail_ess", "p_value"], np.nan
            )
            if sampled := own.sampled:
                sizes = np.round([sampled.least_ess, sampled.least_tail_ess])
                figures = (
                    sampled.divergent.sum(),
                    sampled.worst_r_hat,
                    *sizes,
                    sampled.predictive.p_value,
                )
                found = dict(zip(found, map(float, figures), strict=True))
            problem = own.fitted.batch.problems[own.fitted.batch.problem_of[own.row]]
            note = " ".join(filter(None, [*_about(own), simulated, problem.note]))
            values = {"status": own.status.name, **found, "note": note}
            return own.frame(pd.DataFrame(), {name: [value] for name, value in values.items()})

        return self._gather(one, "status").astype({"divergences": "Int64"})

    @cached_property
    def priors(self) -> pd.DataFrame:
        """A row for each prior: whether it is a default, and its overlap with the posterior."""

        def one(own: DataSet) -> pd.DataFrame:
            priors = [m.assigned for m in own.marginals] if own.sampled else own.priors
            values = {
                "parameter": pd.array([each.target.label for each in priors], dtype=str),
                "prior": pd.array([str(each.prior) for each in priors], dtype=str),
                "default": np.array([not each.key for each in priors], dtype=bool),
                "overlap": np.array([m.overlap for m in own.marginals] or [np.nan] * len(priors)),
            }
            return own.frame(pd.DataFrame(), values)

        return self._gather(one, "parameter")

    @cached_property
    def draws(self) -> pd.DataFrame:
        """A row for each draw: the keys, `chain`, `draw`, and a column for each value that varies.

        For ArviZ, use ``draws.set_index(["chain", "draw"]).to_xarray()``.
        """
        shape = self._sampling.chains, self._sampling.draws
        chain, draw = np.indices(shape).reshape(2, -1) + 1

        def one(own: DataSet) -> pd.DataFrame:
            taken, rows = own.fitted.key_names, slice(None if own.sampled else 0)
            values = {"chain": chain[rows], "draw": draw[rows]}
            values |= {name: draws.ravel() for name, draws in own.varying().items()}
            return own.frame(pd.DataFrame(), {free_name(n, taken): v for n, v in values.items()})

        return self._gather(one, free_name("chain", self._fit._keys))

    @cached_property
    def cells(self) -> pd.DataFrame:
        """A row for each observed cell: its posterior mean, and the limits of a new count."""

        def one(own: DataSet) -> pd.DataFrame:
            labels = own.fitted.cells
            records = own.records(labels)
            keys, columns = labels.keys.take(records), labels.column[records]
            if len(own.fitted.batch.layout.counted) > 1:
                keys.insert(0, "counts", labels.name.take(records))
            found = (
                own.sampled.predictive.cells[:, columns]
                if own.sampled
                else np.full((3, len(columns)), np.nan)
            )
            values = dict(zip(("expected", "lower", "upper"), found, strict=True))
            return own.frame(
                keys, {"observed": own.fitted.batch.counts[own.row, columns], **values}
            )

        return self._gather(one, "observed")

    def frames(self) -> dict[str, pd.DataFrame]:
        """Every frame by its name."""
        names = ["estimates", "statistics", "priors", "cells", "draws"]
        names += ["coefficients"] if len(self.coefficients) else []
        return {name: getattr(self, name) for name in names} | self._fit.details

    def _count(self) -> str:
        counts = self.statistics["status"].value_counts()
        counted = count_statuses((status, counts.get(status, 0)) for status in STATUSES)
        return counted.replace(" fit", " posterior", 1)

    def _remarks(self, limit: int | None) -> list[str]:
        return remarks(self.statistics, self._fit._keys, self._fit._table, limit)

    def _shown_priors(self) -> pd.DataFrame:
        """One row for all the levels and data sets that have the same prior."""
        frame = self.priors.assign(name=self.priors["parameter"].str.partition("[").get(0, ""))
        alike = frame.groupby(["name", "prior", "default"], sort=False)["parameter"].unique()
        rows = [
            (name if len(labels) > 1 else labels[0], prior, "default" if default else "yours")
            for (name, prior, default), labels in alike.items()
        ]
        return pd.DataFrame(rows, columns=["parameter", "prior", "source"])

    def warnings(self) -> list[str]:
        """A count of the statuses unless all are `ok`, the notes, and any default priors."""
        found = [] if (self.statistics["status"] == "ok").all() else [self._count()]
        shown = self._shown_priors().query("source == 'default'")
        defaults = [f"{row.parameter} ~ {row.prior}" for row in shown.itertuples()]
        listed = [f"Default priors: {abridged(defaults, NAMED)}."] if defaults else []
        return [*found, *self._remarks(20), *listed]

    @property
    def _title(self) -> str:
        level, chains = self._fit._settings.level, self._sampling.chains
        return (
            f"Posterior of {self.model!r} on {self._fit._data}: medians with {100 * level:g}% "
            f"intervals, from {counted(chains, 'chain')} of {self._sampling.draws:,} draws"
        )

    def _brief(self, *, roomy: bool = False) -> Brief:
        return brief_of_posterior(self, roomy)

    def _sections(self, limit: int | None = None) -> list[str | pd.DataFrame]:
        fit = self._fit
        return [
            self._title,
            self.estimates,
            "Coefficients, on the link scale" if len(self.coefficients) else "",
            self.coefficients,
            self._shown_priors(),
            self.statistics.drop(columns="note"),
            "\n".join(columns_read(fit)),
            "\n".join(self._remarks(limit)),
            self._count(),
        ]
