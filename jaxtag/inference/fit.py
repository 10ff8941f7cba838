"""`fit`, and its result."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from itertools import product
from math import prod
from typing import Any

import numpy as np
import pandas as pd

from jaxtag.engine.batch import Batch, group
from jaxtag.engine.own_models import check_equations
from jaxtag.engine.problem import Problem
from jaxtag.engine.solver.solve import SOLVERS
from jaxtag.errors import InputError, suggest
from jaxtag.inference import frames
from jaxtag.inference.coefficients import coefficients, with_coefficients
from jaxtag.inference.draws import Draws, draw
from jaxtag.inference.expressions import with_derived
from jaxtag.inference.fitted_batch import FittedBatch, gather
from jaxtag.inference.likelihood_ratio import (
    TEST_COLUMNS,
    Totals,
    distinct_keys,
    test_frame,
)
from jaxtag.inference.notes import cautions, notes
from jaxtag.inference.priors import about_conflicts, with_priors
from jaxtag.inference.profile_curves import curves
from jaxtag.inference.settings import C_HAT, SEED, THREADS, Settings, c_hat_for, parse_level
from jaxtag.inference.summary.of_fit import brief_of_fit
from jaxtag.models.base import Model, build, build_problems, model_for, shared_option, with_shared
from jaxtag.models.columns import table_to_fit, uses_in_fit
from jaxtag.models.options import Parser, choice, items, label_of, number, optional, parse_all
from jaxtag.models.second_tables import list_unused
from jaxtag.tables.brief import Brief
from jaxtag.tables.display import Readable, count_statuses
from jaxtag.tables.examples import SIMULATED
from jaxtag.tables.table import Table, natural_order
from jaxtag.tables.usage import columns_used


def remarks(
    statistics: pd.DataFrame, keys: Sequence[str], table: Table, limit: int | None
) -> list[str]:
    """The table's notes, and then those of up to `limit` data sets."""
    noted = statistics[statistics["note"] != ""]
    if len(noted) == len(statistics) and noted["note"].nunique() == 1:
        return [*table.notes, noted["note"].iloc[0]]
    lines = [
        ", ".join(f"{key} {row[key]}" for key in keys) + f": {row['note']}"
        for row in noted.head(limit or len(noted)).to_dict("records")
    ]
    if len(noted) > len(lines):
        lines.append(f"... and {len(noted) - len(lines):,} more")
    return [*table.notes, *lines]


class Fit(Readable):
    """One model fitted to every data set of a table. Each frame is built on first use."""

    def __init__(self, model: Model, table: Table, fitted: Sequence[FittedBatch]) -> None:
        self._model, self._table, self._fitted = model, table, fitted
        self._settings = fitted[0].settings

    def _gather(self, build: Callable[[FittedBatch], pd.DataFrame], first: str) -> pd.DataFrame:
        return gather([build(fitted) for fitted in self._fitted], first)

    @property
    def _keys(self) -> list[str]:
        """The columns that tell the data sets apart."""
        return list(dict.fromkeys(name for fitted in self._fitted for name in fitted.key_names))

    @property
    def _is_of_draws(self) -> bool:
        return self._fitted[0].replicate is not None

    @property
    def _data(self) -> str:
        """What was fitted, in words."""
        source = self._table.source
        return f"simulated replicates of {source}" if self._is_of_draws else source

    @property
    def _uses(self) -> dict[str, str]:
        """What each of the table's headers was used as, which is empty for an unused one."""
        problems = [fitted.batch.problems[0] for fitted in self._fitted]
        blocks = [block for problem in problems for block in problem.counts.values()]
        keys = [*self._keys, *(key for block in blocks for key in block.keys)]
        keys += re.findall(r"\w+", str(self._settings.vary))
        return uses_in_fit(self._model, self._table, keys)

    @property
    def _unused_elsewhere(self) -> list[str]:
        """A line for each second table that has unused columns."""
        named = [*self._settings.by, *re.findall(r"\w+", str(self._settings.vary))]
        return list(list_unused(self._model, self._table, named))

    @property
    def _is_penalised(self) -> bool:
        return any(fitted.batch.layout.has_priors for fitted in self._fitted)

    def _unscaled(self) -> Fit:
        """The same estimates, with Wald intervals and no c-hat."""
        if self._settings.c_hat is None and self._settings.intervals == "wald":
            return self
        plain = [fitted.with_settings(c_hat=None, intervals="wald") for fitted in self._fitted]
        return Fit(self._model, self._table, plain)

    @property
    def model(self) -> Model:
        return self._model

    @cached_property
    def estimates(self) -> pd.DataFrame:
        """A row for each parameter and derived value: estimate, se, lower, upper and flag."""
        return self._gather(frames.estimates, "parameter")

    @cached_property
    def coefficients(self) -> pd.DataFrame:
        """A row for each term of each formula, on the link scale, with its P value against 0."""
        return self._gather(coefficients, "parameter")

    @cached_property
    def statistics(self) -> pd.DataFrame:
        """A row for each fit: its status, log-likelihood, information criteria and note."""
        simulated = "These data are simulated." if SIMULATED in self._table.source else ""
        return self._gather(
            lambda fitted: frames.statistics(fitted, notes(self._model, fitted, simulated)),
            "status",
        )

    @cached_property
    def cells(self) -> pd.DataFrame:
        """A row for each observed cell: observed, expected, and the two residuals."""
        return self._gather(frames.cells, "observed")

    @cached_property
    def goodness(self) -> pd.DataFrame:
        """A row for each fit: chi-square with and without pooling, and each estimate of c-hat."""
        return self._gather(frames.goodness, "chi_square")

    @cached_property
    def correlations(self) -> pd.DataFrame:
        """A row for each pair of estimates within a fit, with its covariance and correlation."""
        return self._gather(frames.correlations, "first")

    @cached_property
    def tests(self) -> pd.DataFrame:
        """The model's own likelihood-ratio tests, if it has any."""
        settings = replace(self._settings, derive={}, intervals="wald")
        found: list[pd.DataFrame] = []
        # The tested models have other parameters, which the priors would not suit.
        plain = build(self._model, {"priors": None}) if self._is_penalised else self._model
        for name, *models in () if self._is_of_draws else plain.tests(self._table):
            fits = [run(model, model.table(self._table), settings) for model in models]
            groups = distinct_keys(fits[1]._fitted, common_keys(fits))
            simple, full = (Totals.by(fit._fitted, groups) for fit in fits)
            frame = groups.assign(test=name).join(
                test_frame(simple, full, full.dispersion(settings.c_hat))
            )
            if self._is_penalised:
                frame["note"] = ("Tested without the priors. " + frame["note"]).str.strip()
            found.append(frame.set_axis([len(found)] * len(frame)))
        return gather(found, "test") if found else pd.DataFrame(columns=["test", *TEST_COLUMNS])

    @cached_property
    def details(self) -> dict[str, pd.DataFrame]:
        """The model's further frames, such as the rows that it left out."""
        pieces: dict[str, list[pd.DataFrame]] = {}
        for keys, rows in self._table.groups(self._settings.by):
            for name, frame in model_for(self._model, keys).details(rows).items():
                columns = [*keys, *(column for column in frame if column not in keys)]
                pieces.setdefault(name, []).append(frame.assign(**keys)[columns])
        return {name: pd.concat(own, ignore_index=True) for name, own in pieces.items()}

    def covariance(self, **keys: Any) -> pd.DataFrame:
        """One fit's covariance matrix. Among several, choose it as in ``experiment="5401"``."""
        if unknown := [name for name in keys if name not in self._keys]:
            hint = suggest(unknown[0], self._keys) if self._keys else "There is one: give no key."
            raise InputError(f"The fits have no key {unknown[0]!r}. {hint}")
        found = []
        for fitted in self._fitted:
            own = fitted.keys()
            chosen = np.ones(len(own), dtype=bool)
            for name, value in keys.items():
                same = (own[name] == value) | (own[name].astype(str) == str(value))
                chosen &= same.to_numpy(dtype=bool, na_value=False)
            found += [(fitted, row) for row in np.flatnonzero(chosen)]
        if len(found) != 1:
            example = ", ".join(f"{key}={self.statistics[key].tolist()[0]!r}" for key in self._keys)
            raise InputError(f"{len(found)} fits match. Choose one, as in ({example}).")
        return frames.covariances(found[0][0], np.array([found[0][1]]))[0]

    def correlation(self, **keys: Any) -> pd.DataFrame:
        """One fit's correlation matrix, chosen as for `covariance`."""
        return frames.to_correlation(self.covariance(**keys))

    def profile(self, parameter: str, *, points: int = 41) -> pd.DataFrame:
        """The profile deviance along a parameter (``"F"``) or one row of it (``"F[1960]"``)."""
        points = parse_all({"points": (number(3, 10_000, whole=True), points)})["points"]
        frame = self._gather(lambda fitted: curves(fitted, str(parameter), points), "parameter")
        if frame.empty:
            estimated = self.estimates[self.estimates["flag"].isin(["", "boundary"])]
            hint = suggest(parameter, estimated["parameter"].unique())
            raise InputError(f"{parameter!r} is not estimated here, so it has no profile. {hint}")
        source = f"{self._model!r} on {self._table.source}"
        frame.attrs = {"level": self._settings.level, "kind": self._model.kind, "source": source}
        return frame

    def simulate(self, replicates: int, *, seed: int = 0, dispersion: float = 1.0) -> Draws:
        """Draw new data sets from the fitted model, with `dispersion` times its variance."""
        if self._is_of_draws:
            raise InputError("This is a fit of draws. Fit one, `draws.table(1)`, to draw from it.")
        given = {
            "replicates": (number(1, whole=True), replicates),
            "seed": (SEED, seed),
            "dispersion": (number(1), dispersion),
        }
        drawn = draw(self._fitted, **parse_all(given))
        return Draws(self._model, self._table, self._settings.by, *drawn)

    def frames(self) -> dict[str, pd.DataFrame]:
        """Every frame by its name."""
        names = ["estimates", "statistics", "cells", "goodness", "correlations"]
        names += [name for name in ("tests", "coefficients") if not getattr(self, name).empty]
        return {name: getattr(self, name) for name in names} | self.details

    def _remarks(self, limit: int | None) -> list[str]:
        return remarks(self.statistics, self._keys, self._table, limit)

    def _count(self) -> str:
        counts = self.statistics["status"].value_counts()
        return count_statuses((status, counts.get(status, 0)) for status in frames.STATUSES)

    def warnings(self) -> list[str]:
        """A count of the statuses unless all are `ok`, the notes, and what to distrust."""
        return [*self._about_statuses(), *self._cautions()]

    def _cautions(self) -> list[str]:
        priors = shared_option(self._model, "priors")
        fits = ((f.batch, f.solution.x, f.solution.answered) for f in self._fitted if priors)
        # Priors under `vary` differ from fit to fit, and are meant to try the data.
        fits = (own for own in fits if "priors" not in self._settings.vary)
        conflicts = dict.fromkeys(text for own in fits for text in about_conflicts(*own, priors))
        return [*conflicts, *cautions(self._fitted)]

    def _about_statuses(self) -> list[str]:
        all_ok = (self.statistics["status"] == "ok").all()
        return self._remarks(20) if all_ok else [self._count(), *self._remarks(20)]

    def _shown_estimates(self) -> tuple[pd.DataFrame, str]:
        """The estimates, less the fixed values that every fit repeats, and a line with those."""
        frame = self.estimates
        if len(self.statistics) == 1:
            return frame, ""
        fixed = frame["estimate"].where(frame["flag"] == "fixed")
        spans = fixed.groupby(frame["parameter"], sort=False).agg(["min", "max", "count", "size"])
        same = spans.loc[(spans["min"] == spans["max"]) & (spans["count"] == spans["size"]), "min"]
        listed = ", ".join(f"{name} = {value:g}" for name, value in same.items())
        return frame[~frame["parameter"].isin(same.index)], listed and f"Fixed: {listed}"

    def _shown_goodness(self) -> list[pd.DataFrame]:
        """Many fits would bury the estimates, unless the user asked for the bootstrap's results."""
        wanted = self._settings.resamples or len(self.statistics) == 1
        if not wanted or not (self.statistics["df"] > 0).any():
            return []
        c_hats = [name for name in self.goodness if name.startswith("c_hat_")]
        return [self.goodness.drop(columns=c_hats), self.goodness[[*self._keys, *c_hats]]]

    def _brief(self, *, roomy: bool = False) -> Brief:
        return brief_of_fit(self, roomy)

    def _sections(self, limit: int | None = None) -> list[str | pd.DataFrame]:
        return [
            f"{self._model!r} on {self._data}, with {self._settings.about_intervals}",
            *self._shown_estimates(),
            "Coefficients, on the link scale" if len(self.coefficients) else "",
            self.coefficients,
            self.statistics.drop(columns=["note", "iterations"]),
            *self._shown_goodness(),
            self.tests,
            *(item for name, frame in self.details.items() if len(frame) for item in (name, frame)),
            "\n".join([columns_used(self._table.source, self._uses), *self._unused_elsewhere]),
            "\n".join([*self._remarks(limit), *self._cautions()]),
            self._count(),
        ]


MAX_VARIED = 10_000
#: Columns of the results, which a key of the user's must not shadow.
RESERVED = (
    "parameter estimate se lower upper flag status loglik k aic aicc deviance df c_hat iterations "
    "note observed expected"
).split()


def common_keys(fits: Sequence[Fit]) -> list[str]:
    return [name for name in fits[0]._keys if all(name in fit._keys for fit in fits)]


def _mapping(value: Any) -> dict[str, Any]:
    if value is not None and not isinstance(value, Mapping):
        raise ValueError("must be a dict")
    return dict(value or {})


def _varied(model: Model, vary: Mapping[str, Any]) -> Iterator[tuple[dict[str, Any], Model]]:
    """The model at each combination of the varied options, and the keys that label it."""
    lists = {name: [v] if isinstance(v, str) else items(v) for name, v in vary.items()}
    if not 0 < prod(map(len, lists.values())) <= MAX_VARIED:
        raise InputError(f"`vary` must give from 1 to {MAX_VARIED:,} combinations of values.")
    seen = set()
    for values in product(*lists.values()):
        varied = build(model, dict(zip(lists, values, strict=True))) if lists else model
        settings = {name: getattr(varied, name) for name in lists}
        labels = {n: "None" if v is None else label_of(v) for n, v in settings.items()}
        if (combination := tuple(labels.values())) in seen:
            listed = ", ".join(f"{name} = {label}" for name, label in labels.items())
            raise InputError(f"`vary` gives {listed} twice.")
        seen.add(combination)
        yield labels, varied


def problems_of(
    model: Model, table: Table, settings: Settings, default_priors: bool = False
) -> list[Problem]:
    """Every problem that the settings ask for, ascending by key."""

    def built(own: Model) -> list[Problem]:
        found = build_problems(own, table if own is model else own.table(table), settings.by)
        check_equations(found[0])
        return with_priors(found, shared_option(own, "priors"), default_priors)

    problems = [
        replace(problem, keys={**problem.keys, **keys}) if keys else problem
        for keys, varied in _varied(model, settings.vary)
        for problem in built(varied)
    ]
    derive = settings.derive
    if derive or any(own.terms for problem in problems for own in problem.parameters):
        problems = [with_derived(with_coefficients(own, derive), derive) for own in problems]
    if settings.vary:
        problems.sort(key=lambda problem: [*map(natural_order, problem.keys.values())])
    named = [*problems[0].keys, *(key for q in problems[0].quantities for key in q.keys)]
    if clash := [name for name in named if name in RESERVED]:
        raise InputError(f"The results have a column {clash[0]!r} of their own: rename yours.")
    return problems


def batches_of(
    model: Model, data: Table | Draws, settings: Settings, default_priors: bool = False
) -> tuple[Table, list[tuple[Batch, dict[str, Any]]]]:
    """The table, and each batch with its place among the results, as `FittedBatch` takes it."""
    table = data._table if isinstance(data, Draws) else data

    def structures(problem: Problem) -> tuple[str | None, ...]:
        """Varied numbers share a batch. Varied structures do not: padding would confuse them."""
        labels = (problem.keys[name] for name in settings.vary)
        return tuple(label if isinstance(label, str) else None for label in labels)

    placed, problems = [], problems_of(model, table, settings, default_priors)
    for batch, positions in group(problems, apart=structures):
        replicate = None
        if isinstance(data, Draws):
            batch, replicate = data._fill(batch), np.tile(np.arange(1, len(data) + 1), len(batch))
        placed.append((batch, {"positions": positions, "replicate": replicate}))
    return table, placed


def run(model: Model, data: Table | Draws, settings: Settings) -> Fit:
    table, placed = batches_of(model, data, settings)
    return Fit(model, table, [FittedBatch.of(batch, settings, **place) for batch, place in placed])


PARSERS: dict[str, Parser] = {
    "by": lambda by: (by,) if isinstance(by, str) else tuple(items(by or ())),
    "vary": _mapping,
    "derive": _mapping,
    "intervals": choice("auto", "wald", "profile", "bootstrap"),
    "level": parse_level,
    "c_hat": optional(C_HAT),
    "solver": choice(*SOLVERS),
    "replicates": number(2, 1e6, whole=True),
    "seed": SEED,
    "threads": optional(THREADS),
}


def prepared(
    model: Model,
    data: Any,
    family: str | None,
    priors: Mapping[str, str] | None,
    options: Mapping[str, Any],
    coding: dict[str, Any],
) -> tuple[Model, Table | Draws, Settings]:
    """The arguments of `fit` or `sample`, checked."""
    if not isinstance(model, Model) or not hasattr(model, "schema"):
        raise InputError(
            "The first argument must be a model, such as jt.SingleRelease(M=0.2), or your own "
            "with a `schema`."
        )
    model = with_shared(model, family=family, priors=priors)
    if isinstance(data, Draws) and options["by"] is None:
        options = {**options, "by": data._by}
    given = {name: (PARSERS[name], value) for name, value in options.items()}
    settings = Settings(**parse_all(given), c_hat_block=model.c_hat_block)
    shared = {name: own for name, own in settings.vary.items() if name in ("family", "priors")}
    used = {c_hat_for(own, settings.c_hat, settings.intervals) for _, own in _varied(model, shared)}
    settings = replace(settings, c_hat=used.pop() if len(used) == 1 else None)
    if not isinstance(data, Draws):
        varied = re.findall(r"\w+", str(settings.vary))
        data, by = table_to_fit(model, data, settings.by, varied, coding)
        settings = replace(settings, by=by)
    elif any(coding.values()):
        raise InputError("recode, where, ignore and missing are for tables, and not for draws.")
    return model, data, settings


def fit(
    model: Model,
    data: Any,
    *,
    by: str | Sequence[str] | None = None,
    vary: Mapping[str, Sequence[Any]] | None = None,
    derive: Mapping[str, str | Callable[[dict[str, Any]], Any]] | None = None,
    intervals: str = "auto",
    level: float = 0.95,
    c_hat: float | str | None = None,
    solver: str = "newton",
    replicates: int = 1000,
    seed: int = 0,
    threads: int | None = None,
    recode: Mapping[str, Mapping[Any, Any]] | None = None,
    where: Mapping[str, Any] | None = None,
    ignore: str | Sequence[str] | None = None,
    missing: str | Sequence[Any] | None = None,
    family: str | None = None,
    priors: Mapping[str, str] | None = None,
) -> Fit:
    """Fit a model to every data set in a table.

    Parameters
    ----------
    model : Model
        For instance ``SingleRelease(M=0.2)``.
    data : DataFrame, path or Draws
    by : str or list of str, optional
        Columns whose values are fitted apart, in one batch.
    vary : dict, optional
        Options to refit at several values, as in ``{"M": [0.1, 0.2]}``. Each adds a key column.
    derive : dict, optional
        Further values to report, by name: an expression such as ``"F[1962] / F[1960]"``, or a
        function of a dict that holds each parameter's estimates.
    intervals : {"auto", "wald", "profile", "bootstrap"}
        "auto" is Wald where that can be trusted, and the profile likelihood elsewhere.
    level : float
        The intervals' coverage.
    c_hat : float or {"auto", "pearson", "deviance", "fletcher", "bootstrap"}, optional
        Scale errors and intervals by this overdispersion, or by 1 if it is less. "auto" is
        sound on sparse tables, and allows for being an estimate.
    solver : {"newton", "bfgs"}
    replicates, seed : int
        For the bootstrap.
    threads : int, optional
        By default, one for each core.
    recode, where, ignore, missing : optional
        Your own codes for `data`, as for `read`.
    family : str, optional
        "dirichlet-multinomial" or "negative-binomial" estimates the overdispersion, as `alpha0` or
        `size`. The others are "negative-binomial-1", "multinomial" and "poisson".
    priors : dict, optional
        Densities on the parameters' own scales, as in ``{"M": "lognormal(0.2, 0.3)"}``, which make
        the fit a penalised one. Every model takes this and `family` as options too.

    Returns
    -------
    Fit
        A data set that has no answer gets a status that says so, and never raises.

    Raises
    ------
    InputError
        Before any fitting, with every problem in the table or the options.
    """
    options = {
        "by": by,
        "vary": vary,
        "derive": derive,
        "intervals": intervals,
        "level": level,
        "c_hat": c_hat,
        "solver": solver,
        "replicates": replicates,
        "seed": seed,
        "threads": threads,
    }
    coding = {"recode": recode, "where": where, "ignore": ignore, "missing": missing}
    return run(*prepared(model, data, family, priors, options, coding))
