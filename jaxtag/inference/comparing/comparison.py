"""`compare`: rank several models of the same data, test them, and average over them."""

from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property, partial
from itertools import permutations
from typing import Any

import numpy as np
import pandas as pd

from jaxtag.engine.batch import Batch
from jaxtag.engine.goodness import blocks
from jaxtag.engine.problem import Floats
from jaxtag.errors import InputError
from jaxtag.inference.comparing.averaging import averages
from jaxtag.inference.fit import Fit, common_keys
from jaxtag.inference.fitted_batch import gather
from jaxtag.inference.frames import STATUSES, cells, information_criteria
from jaxtag.inference.labels import group_numbers, keys_before, words
from jaxtag.inference.likelihood_ratio import (
    TEST_COLUMNS,
    Totals,
    distinct_keys,
    is_nested,
    random_terms,
    test_frame,
)
from jaxtag.inference.notes import about_c_hat, about_wald
from jaxtag.inference.priors import assigned
from jaxtag.inference.settings import C_HAT
from jaxtag.inference.summary.of_comparison import brief_of_comparison
from jaxtag.inference.uncertainty.overdispersion import Dispersion, dispersion_of
from jaxtag.models.base import shared_option
from jaxtag.models.options import parse_all
from jaxtag.tables.brief import Brief
from jaxtag.tables.display import Readable


def _trials(batch: Batch, x: Floats) -> Floats:
    """The tags that each count came from, or 0 if it is Poisson, laid out as `batch.counts`."""
    trials = (
        np.broadcast_to(0.0 if b.trials is None else b.trials[..., None], b.counts.shape)
        for b in blocks(batch, x)
    )
    return np.concatenate([each.reshape(len(batch), -1) for each in trials], axis=1)


def _words(frame: pd.DataFrame) -> list[list[str]]:
    return list(frame.astype(str).where(frame.notna(), "").to_numpy().tolist())


def _cell_keys(fits: Sequence[Fit]) -> list[str]:
    """The columns of `cells` that all the fits share, and that label a cell."""
    keys = keys_before(fits[0].cells, "observed")
    return [name for name in keys if all(name in fit.cells for fit in fits)]


def _fingerprint(fit: Fit, keys: Sequence[str]) -> tuple[list[list[str]], float]:
    """What the log-likelihood is a likelihood of."""
    frames = []
    for fitted in fit._fitted:
        sets, records = fitted.cells.expand(fitted.batch.problem_of)
        trials = fitted.measure(_trials)[sets, fitted.cells.column[records]]
        frames.append(fitted.frame(sets, pd.DataFrame(), {"trials": trials}))
    cells = fit.cells[[*keys, "observed"]].assign(_trials=gather(frames, "trials")["trials"])
    return sorted(_words(cells)), sum(fitted.released.sum() for fitted in fit._fitted)


def _difference(fits: Mapping[str, Fit], first: str, second: str, keys: Sequence[str]) -> str:
    """A cell that one fit uses and the other leaves out, if there is one."""
    for own, other in permutations((first, second)) if keys else ():
        theirs = {*map(tuple, _words(fits[other].cells[keys]))}
        for cell in (c for c in _words(fits[own].cells[keys]) if tuple(c) not in theirs):
            where = ", ".join(f"{k} {label}" for k, label in zip(keys, cell, strict=True) if label)
            return f"Only {own} uses the cell of {where}. Fit each model to the same cells."
    return "Fit each model to the same cells of the same table."


def _is_poisson(fit: Fit) -> bool:
    fitted = fit._fitted[0]
    return next(blocks(fitted.batch.take([0]), fitted.solution.x[:1])).trials is None


def _dispersions(fit: Fit) -> set[str]:
    return {dispersion_of(fitted.batch) for fitted in fit._fitted} - {""}


def _random(fit: Fit) -> set[tuple[str, str]]:
    return random_terms(fitted.batch for fitted in fit._fitted)


def _cells_at_means(fit: Fit) -> pd.DataFrame:
    """Without random effects, which another model would shrink and so could not reproduce."""
    return fit._gather(partial(cells, at_means=True), "observed") if _random(fit) else fit.cells


def _about_focus(fits: Mapping[str, Fit]) -> Iterator[str]:
    """Where one model has a fixed value for each level that another takes as random."""

    def fixed(fit: Fit) -> set[tuple[str, str]]:
        parameters = fit._fitted[0].batch.problems[0].parameters
        free = (p for p in parameters if p.basis is None and p.shape[0] > 2 and not p.is_fixed)
        each = (p for p in free if p.shared is None or p.shared.max() + 1 == p.shape[0])
        return {(p.name, term) for p in each for key in p.keys for term in (key, f"walk({key})")}

    random, fixed_somewhere = (set().union(*map(of, fits.values())) for of in (_random, fixed))
    if both := sorted({name for name, _ in random & fixed_somewhere}):
        yield (
            f"AIC cannot choose between random and fixed effects in {' and '.join(both)}: it "
            "judges the first on new levels, and the second on these. Choose by your question."
        )


def _penalties(fit: Fit) -> list[tuple[str, str]]:
    """Each prior in the fit's objective, as often as it stands there."""
    priors = shared_option(fit.model, "priors") or {}
    problems = (p for fitted in fit._fitted for p in fitted.batch.problems) if priors else ()
    found = (each for problem in problems for each in assigned(problem, priors, False))
    return sorted((each.target.parameter, str(each.prior)) for each in found)


def _unlike(fits: Mapping[str, Fit]) -> Iterator[str]:
    """Where the fits' likelihoods have different constants, so that AIC says nothing."""
    (first, model), *others = fits.items()
    for name, fit in others:
        families = {shared_option(own.model, "family") for own in (model, fit)}
        if families != {None} and _is_poisson(fit) != _is_poisson(model):
            yield (
                f"Of {first} and {name}, one takes the counts as Poisson and one as shares of a "
                "cohort. Their likelihoods have different constants, and cannot be compared. "
                "Compare dirichlet-multinomial with multinomial, and negative-binomial with "
                'family="poisson".'
            )
        if _penalties(fit) != _penalties(model):
            yield (
                f"{first} and {name} have different priors, or put one on different numbers of "
                "values, so their penalised likelihoods cannot be compared."
            )


class Comparison(Readable):
    """Several fits of the same data, side by side."""

    def __init__(self, fits: Mapping[str, Fit], c_hat: float | str | None) -> None:
        self._given, self._c_hat = dict(fits), c_hat
        # One c-hat serves every model here, in place of any that a fit has of its own.
        self._fits = {name: fit._unscaled() for name, fit in fits.items()}
        self._keys = common_keys(list(fits.values()))

    @property
    def fits(self) -> dict[str, Fit]:
        return dict(self._given)

    @cached_property
    def _general(self) -> str:
        """The model with the most parameters, whose c-hat serves them all."""
        return max(self._fits, key=lambda name: self._fits[name].statistics["k"].sum())

    @cached_property
    def _groups(self) -> pd.DataFrame:
        """The keys of the data sets that are compared apart."""
        return distinct_keys(self._fits[self._general]._fitted, self._keys)

    @cached_property
    def _totals(self) -> dict[str, Totals]:
        return {name: Totals.by(fit._fitted, self._groups) for name, fit in self._fits.items()}

    @cached_property
    def _dispersion(self) -> Dispersion:
        return self._totals[self._general].dispersion(self._c_hat)

    @cached_property
    def _scaled(self) -> dict[str, Fit]:
        """The fits with the shared c-hat. Averages cannot use a bootstrap, so they take "auto"."""
        scaled = {}
        for name, fit in self._given.items():
            method, c_hat = fit._settings.intervals, self._c_hat
            if (
                method != "bootstrap"
                and not isinstance(c_hat, str)
                and fit._settings.c_hat == c_hat
            ):
                scaled[name] = fit
                continue
            fitted = self._totals[name].scaled(self._dispersion, c_hat)
            fitted = [
                f.with_settings(intervals=method.replace("bootstrap", "auto")) for f in fitted
            ]
            scaled[name] = Fit(fit.model, fit._table, fitted)
        return scaled

    def _rows_of(self, name: str) -> pd.DataFrame:
        totals = self._totals[name]
        loglik = totals.sum(lambda fitted: fitted.solution.loglik + fitted.discrepancy.factorials)
        return self._groups.assign(
            model=name,
            status=words(STATUSES, totals.status),
            loglik=np.where(np.isnan(totals.k), np.nan, loglik),
            k=totals.k,
            n=totals.sum(lambda fitted: fitted.released),
            c_hat=np.maximum(self._dispersion.c_hat, 1.0),
            log_prior=totals.sum(lambda fitted: fitted.log_prior),
        )

    @cached_property
    def models(self) -> pd.DataFrame:
        """A row for each model, in the order given, with its criteria and weight."""
        keys, rows = self._keys, pd.concat(map(self._rows_of, self._fits))
        rows = rows.sort_index(kind="stable").reset_index(drop=True)
        unscaled = rows["c_hat"].isna()
        rows["c_hat"] = rows["c_hat"].fillna(1.0)
        rows["aic"], rows["aicc"] = information_criteria(rows["loglik"], rows["k"], rows["n"])
        # An estimated overdispersion is one more parameter.
        quasi = information_criteria(rows["loglik"] / rows["c_hat"], rows["k"] + 1, rows["n"])[1]
        rows["qaicc"] = np.nan if self._c_hat is None else quasi
        score = rows["aicc" if self._c_hat is None else "qaicc"]
        data_set = group_numbers(rows, keys)
        rows["delta"] = score - score.groupby(data_set).transform("min")
        support = np.exp(-rows["delta"] / 2)
        rows["weight"] = support / support.groupby(data_set).transform("sum")
        rows["note"] = np.select(
            [rows["loglik"].isna(), score.isna(), unscaled],
            [
                "No answer, so left out of weights and averages.",
                "Too many parameters for AICc, so left out of weights and averages.",
                "The largest model gives no estimate of c_hat, so 1 is used.",
            ],
            "",
        )
        rows["k"] = rows["k"].astype("Int64")
        values = "model status loglik k aic aicc qaicc c_hat delta weight note".split()
        if any(fit._is_penalised for fit in self._fits.values()):
            # The criteria count the priors as further data, which every model shares.
            rows["loglik"] -= rows["log_prior"]
            values.append("log_prior")
        return rows[[*keys, *values]]

    @cached_property
    def tests(self) -> pd.DataFrame:
        """A likelihood-ratio test for each pair in which one model contains the other."""
        frames = []
        for (null, simple), (alternative, full) in permutations(self._fits.items(), 2):
            larger = full.statistics["k"].sum() > simple.statistics["k"].sum()
            answered = simple.statistics["loglik"].notna().any()
            keys = _cell_keys([simple, full])
            larger &= _dispersions(simple) <= _dispersions(full)
            larger &= _random(simple) <= _random(full)
            if larger and answered and is_nested(_cells_at_means(simple), full._fitted, keys):
                frame = test_frame(self._totals[null], self._totals[alternative], self._dispersion)
                frames.append(self._groups.assign(null=null, alternative=alternative).join(frame))
        columns = [*self._keys, "null", "alternative", *TEST_COLUMNS]
        if not frames:
            return pd.DataFrame(columns=columns)
        return pd.concat(frames).sort_index(kind="stable").reset_index(drop=True)[columns]

    @cached_property
    def averages(self) -> pd.DataFrame:
        """Weighted means with unconditional errors. `note` says when a model was left out."""
        frame = averages(self._scaled, self.models, self._keys, self._dispersion)
        failed = self.models[self.models["weight"].isna()]
        note = frame["note"].astype(str)
        for row in failed.to_dict("records"):
            own = (frame[self._keys] == [row[key] for key in self._keys]).all(axis=1)
            note[own] += f" Leaves out {row['model']} ({row['status']})."
        return frame.assign(note=note.str.strip())

    def frames(self) -> dict[str, pd.DataFrame]:
        """Every frame by its name."""
        return {"models": self.models, "tests": self.tests, "averages": self.averages}

    def warnings(self) -> list[str]:
        """The models that were left out, and each fit's own warnings."""
        failed = self.models.loc[self.models["weight"].isna(), "model"].value_counts(sort=False)
        sets = len(self._groups)
        shared = set.intersection(*(set(fit.estimates["parameter"]) for fit in self._fits.values()))
        unmatched = sorted(shared - set(self.averages["parameter"]))
        own = [
            f"{name}: {text}" for name, fit in self._fits.items() for text in fit._about_statuses()
        ]
        own += _about_focus(self._fits)
        # A simple model may fit badly for being too simple, which says nothing of overdispersion.
        own += (f"{self._general}: {t}" for t in about_c_hat(self._scaled[self._general]._fitted))
        own += (
            f"{n}: {text}" for n, fit in self._scaled.items() for text in about_wald(fit._fitted)
        )
        return [
            *(
                f"{name} is left out of the weights and averages"
                + (f" for {count} of the {sets} data sets." if sets > 1 else ".")
                for name, count in failed.items()
            ),
            *(
                f"{name} has no average: the models' rows of it do not pair up."
                for name in unmatched
            ),
            *own,
        ]

    def _brief(self, *, roomy: bool = False) -> Brief:
        return brief_of_comparison(self, roomy)

    def _sections(self, limit: int | None = None) -> list[str | pd.DataFrame]:
        quasi = self._c_hat is not None
        first = next(iter(self._fits.values()))
        return [
            f"Models of {first._table.source}, weighted by {'QAICc' if quasi else 'AICc'}",
            self.models if quasi else self.models.drop(columns="c_hat"),
            "Likelihood-ratio tests" if len(self.tests) else "",
            self.tests,
            "Model averages" if len(self.averages) else "",
            self.averages,
            "\n".join(self.warnings()),
        ]


def compare(
    *fits: Fit | Mapping[str, Fit] | Sequence[Fit],
    names: Sequence[str] | None = None,
    c_hat: float | str | None = None,
) -> Comparison:
    """Compare fits of the same data by AICc, or by QAICc where there is a c-hat.

    Parameters
    ----------
    *fits : Fit
        Two or more fits, or one list of them, or one dict that names them.
    names : list of str, optional
        By default each is named after its model.
    c_hat : float or {"auto", "pearson", "deviance", "fletcher", "bootstrap"}, optional
        A method is applied to the model with the most parameters. By default, the c-hat that the
        fits were made with.

    Raises
    ------
    InputError
        If the fits are not of the same counts.
    """
    given: Any = fits[0] if len(fits) == 1 and not isinstance(fits[0], Fit) else fits
    if isinstance(given, Mapping):
        names, given = names or list(map(str, given)), list(given.values())
    if (
        not isinstance(given, Sequence)
        or len(given) < 2
        or not all(isinstance(f, Fit) for f in given)
    ):
        raise InputError("compare needs two or more results of fit.")
    if names is None:
        names = [repr(fit.model) for fit in given]
        names = [f"{n} #{i + 1}" if names.count(n) > 1 else n for i, n in enumerate(names)]
    if len(set(names)) != len(given):
        raise InputError(f"Give {len(given)} different names, one for each fit.")
    if len({frozenset(fit._settings.vary) for fit in given}) > 1:
        raise InputError("Give every fit the same `vary`, or none: each value is compared apart.")
    keys, named = _cell_keys(given), dict(zip(names, given, strict=True))
    if unlike := list(_unlike(named)):
        raise InputError(unlike)
    first = _fingerprint(given[0], keys)
    if others := [n for n, f in zip(names, given, strict=True) if _fingerprint(f, keys) != first]:
        raise InputError(
            f"{name} was fitted to different data than {names[0]}, so their likelihoods cannot "
            f"be compared. {_difference(named, names[0], name, keys)}"
            for name in others
        )
    is_dispersed = any(map(_dispersions, given))
    if is_dispersed and c_hat is not None:
        raise InputError("A family estimates the overdispersion, and c_hat would count it twice.")
    if c_hat is None and not is_dispersed:
        used = {fit._settings.c_hat for fit in given} - {None}
        if len(used) > 1:
            raise InputError(
                "The fits were made with different c_hat. Give compare the one to use."
            )
        c_hat = next(iter(used), None)
    if c_hat is not None:
        c_hat = parse_all({"c_hat": (C_HAT, c_hat)})["c_hat"]
    return Comparison(named, c_hat)
