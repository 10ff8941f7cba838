"""The words that go with each fit's status, and the warnings about a result's uncertainty."""

from collections.abc import Callable, Iterator, Sequence
from functools import cache
from typing import Any

import numpy as np

from jaxtag.engine.goodness import blocks
from jaxtag.engine.layout import spans
from jaxtag.engine.problem import Floats, Mask, unwrapped
from jaxtag.engine.solver.status import Flag, Status
from jaxtag.errors import abridged
from jaxtag.inference.fitted_batch import FittedBatch
from jaxtag.inference.labels import words
from jaxtag.inference.uncertainty.overdispersion import chi_square_tail, dispersion_of
from jaxtag.models.base import Model

AT_LIMIT = (
    "Every tag of {} came back, which drives its chance of return to the limit of 1. Standard "
    "errors take that as known. Check its number released."
)
NO_MAXIMUM = (
    "The likely cause is that every tag of {} came back, which drives its chance of return to 1. "
    "Check its number released, leave it out, or let it share its rates with larger cohorts."
)
TOO_MANY = (
    "The fit expects more returns from {} than it had tags, which cannot happen. Leave that "
    "cohort out, or do not let M go below zero."
)


def cohort_notes(fitted: FittedBatch) -> dict[int, str]:
    """A sentence for each fit that a cohort whose tags all came back has taken to a limit."""
    status = fitted.solution.status
    failed = status == Status.not_converged
    uncapped = getattr(unwrapped(fitted.batch.problems[0].equations), "uncapped", False)
    rows = np.flatnonzero((status != Status.no_data) & ((status != Status.ok) | uncapped))
    if not rows.size:
        return {}

    @cache
    def name(position: int, start: int, size: int) -> str:
        """The labels that all of a cohort's cells share."""
        records = fitted.cells.of(position)
        records = records[np.isin(fitted.cells.column[records] - start, range(size))]
        keys = fitted.cells.keys.iloc[records].drop(
            columns=[*fitted.key_names, "year"], errors="ignore"
        )
        shared = keys.loc[:, keys.nunique() == 1]
        return ", ".join(f"{key} {shared[key].iloc[0]}" for key in shared) or "one release"

    found: dict[int, str] = {}
    first = 0
    for block in blocks(fitted.batch.take(rows), fitted.points[rows]):
        cohorts, size = block.counts.shape[1:]
        for at, cohort in np.argwhere(block.all_returned()):
            row, excess = int(rows[at]), block.means[at, cohort].sum() - block.trials[at, cohort]
            if failed[row] or excess > -1e-3:
                text = NO_MAXIMUM if failed[row] else TOO_MANY if excess > 1e-6 else AT_LIMIT
                which = name(fitted.batch.problem_of[row], first + cohort * size, size)
                found.setdefault(row, text.format(which))
        first += cohorts * size
    return found


PENALISED = "A penalised fit: estimates, errors and intervals rest on the priors too."
NAMED = 12
# A profile interval this many times as wide as Wald's shows that the error is far too small.
WIDER = 1.5
# A test of fit rejects clearly below this P value.
CLEAR = 0.01
# With more than this share of the cells expecting under 1, the named estimates of c-hat run low.
SPARSE_SHARE = 0.2
# On fewer degrees of freedom, taking c-hat as known brings a 95% interval's coverage under 92%.
FEW_DF = 10
FAILURES = {
    Status.no_data: "There are no returns to fit.",
    Status.not_converged: (
        "No maximum was found from any start. The structure may not suit these data: try a "
        "simpler one, and check the fixed values."
    ),
}


def _about_estimates(
    model: Model, fitted: FittedBatch, row: int, missing: Mask, keys: Sequence[str]
) -> Iterator[str]:
    status, position = fitted.solution.status[row], fitted.batch.problem_of[row]
    if status in FAILURES:
        yield FAILURES[status]
        return
    records = fitted.quantities.of(position)
    columns = fitted.quantities.column[records]
    flags = fitted.solution.flags[row, columns]

    def named(chosen: Mask) -> str:
        return abridged(fitted.quantities.names(records[chosen], without=keys), NAMED)

    if status == Status.not_identified:
        confounded = flags == Flag.not_identified
        names = np.asarray(fitted.quantities.name[records])
        advice = model.advice(list(names[confounded]))
        # The parameters are the cause. Values derived from them carry the flag, and need no words.
        causes = confounded & np.isin(names, [p.name for p in fitted.batch.problems[0].parameters])
        confounded = causes if causes.any() else confounded
        verb = "determine" if confounded.sum() == 1 else "separate"
        yield f"The data cannot {verb} {named(confounded) or 'some nuisance parameters'}. {advice}"
    if (flags == Flag.boundary).any():
        yield f"On a bound: {named(flags == Flag.boundary)}. Other errors are conditional on that."
    elif status == Status.boundary and fitted.solution.bounded[row]:
        where = spans(fitted.batch.layout.quantities)
        hidden = [
            parameter.name
            for parameter in fitted.batch.problems[position].parameters
            if (fitted.solution.flags[row, where[parameter.name]] == Flag.boundary).any()
        ]
        which = f" ({', '.join(hidden)})" if hidden else ""
        yield f"A nuisance parameter{which} is on its bound. Errors are conditional on that."
    if missing[columns].any():
        method = "bootstrap" if fitted.settings.intervals == "bootstrap" else "profile"
        if method == "profile" and fitted.needs_integral[row, columns[missing[columns]]].any():
            method = "profile or integrated"
        hint = " A profile interval can reach a bound." if method == "bootstrap" else ""
        yield f"No {method} interval for {named(missing[columns])}.{hint}"


def _understated(fitted: FittedBatch, row: int, keys: Sequence[str]) -> list[str]:
    """The values whose profile interval is far wider than their standard error implies."""
    records = fitted.quantities.of(fitted.batch.problem_of[row])
    at = row, fitted.quantities.column[records]
    with np.errstate(invalid="ignore"):
        profile, wald = (
            upper[at] - lower[at] for lower, upper in (fitted.limits, fitted.wald_limits)
        )
    return fitted.quantities.names(records[profile > WIDER * wald], without=keys)


def _about_errors(fitted: FittedBatch, row: int, keys: Sequence[str]) -> Iterator[str]:
    settings = fitted.settings
    if fitted.solution.bounded[row] and settings.intervals in ("auto", "profile"):
        if understated := _understated(fitted, row, keys):
            yield (
                f"The bound makes the standard errors of {abridged(understated, NAMED)} far too "
                "small: use the intervals."
            )
    if fitted.scale[row] > 1:
        source = f" ({settings.c_hat})" if isinstance(settings.c_hat, str) else ""
        if (df := fitted.dispersion.df) is not None:
            source = f" (auto, on {df[row]:.0f} df)"
        yield f"Errors and intervals are scaled by c_hat = {fitted.scale[row]:.3g}{source}."
        if fitted.batch.layout.has_priors:
            yield "That widens the priors as well, which `family` would not."
    elif np.isnan(fitted.dispersion.c_hat[row]):
        yield "No degrees of freedom are left to estimate c_hat, so nothing is scaled."
    if settings.intervals == "bootstrap":
        if lost := settings.replicates - fitted.scaled_bootstrap.refitted[row]:
            yield f"{lost} of {settings.replicates} bootstrap replicates lacked an estimate."
            if lost > settings.replicates * (1 - settings.level) / 2:
                yield "The limits describe the rest, and may be far too narrow: use a profile."


def notes(model: Model, fitted: FittedBatch, preface: str) -> Any:
    """A note for each data set. Those that would read alike are worded once."""
    missing = fitted.missing_limits
    solution, problem_of = fitted.solution, fitted.batch.problem_of
    if fitted.batch.layout.has_priors:
        preface = f"{preface} {PENALISED}".strip()
    texts = [" ".join(filter(None, [preface, problem.note])) for problem in fitted.batch.problems]
    codes = problem_of.copy()
    is_plain = (solution.status == Status.ok) & ~(missing | (solution.flags == Flag.boundary)).any(
        1
    )
    remarkable = ~is_plain | (fitted.settings.intervals == "bootstrap")
    if fitted.settings.c_hat is not None:
        remarkable |= (
            (fitted.scale > 1) | np.isnan(fitted.dispersion.c_hat) | (solution.bounded > 0)
        )
    about_cohorts = cohort_notes(fitted)
    remarkable[list(about_cohorts)] = True
    worded: dict[Any, str] = {}
    keys = fitted.key_names
    for row in np.flatnonzero(remarkable).tolist():
        marks = solution.flags[row].tobytes(), missing[row].tobytes()
        case = (problem_of[row], solution.status[row], *marks)
        if is_plain[row]:
            worded[case] = ""
        elif case not in worded:
            worded[case] = " ".join(_about_estimates(model, fitted, row, missing[row], keys))
        errors = _about_errors(fitted, row, keys) if solution.status[row] not in FAILURES else ()
        codes[row] = len(texts)
        sentences = [worded[case], about_cohorts.get(row), *errors, texts[problem_of[row]]]
        texts.append(" ".join(filter(None, sentences)))
    return words(texts, codes)


def _how_many(marked: Mask, among: int) -> str:
    return f"In {marked.sum():,} of {among:,} fits, the" if len(marked) > 1 else "The"


def _each(fitted: Sequence[FittedBatch], of: Callable[[FittedBatch], Any]) -> Any:
    return np.concatenate([of(each) for each in fitted])


def p_values_of_fit(fitted: FittedBatch) -> Floats:
    """A stray return in a sparse row can fail the pooled test alone, so pool those rows too."""
    along, across = (chi_square_tail(own.pearson, fitted.df_of(own.cells)) for own in fitted.pooled)
    return np.where(across >= CLEAR, np.where(along >= CLEAR, along, across), along)


def _lack_of_fit(fitted: Sequence[FittedBatch]) -> Iterator[str]:
    p_value = _each(fitted, p_values_of_fit)
    failed, tested = p_value < CLEAR, int(np.count_nonzero(~np.isnan(p_value)))
    # Among many good fits some fail by chance, so it takes one very small P, or too many failures.
    chance = CLEAR * tested
    if (p_value * tested < CLEAR).any() or failed.sum() > chance + 3 * chance**0.5 + 1:
        at = f"P = {p_value[0]:.2g}" if len(p_value) == 1 else f"P < {CLEAR}"
        remedy = ', or allow for overdispersion with --c-hat auto (c_hat="auto")'
        yield (
            f"{_how_many(failed, tested)} model fails its pooled goodness-of-fit test ({at}), so "
            "errors and intervals are too small. Try a richer structure"
            f"{'' if dispersion_of(fitted[0].batch) else remedy}."
        )


def about_c_hat(fitted: Sequence[FittedBatch]) -> Iterator[str]:
    """Where no c-hat is used and one is needed, or the one that is used is not sound."""
    method = fitted[0].settings.c_hat
    if method is None:
        yield from _lack_of_fit(fitted)
    elif isinstance(method, str) and method != "auto":
        df = _each(fitted, lambda f: f.c_hat_df(method))
        # Any cells that expect 0, and are counted all the same, are sparse too.
        counted = df - _each(fitted, lambda f: f.dispersed.df)
        sparse = _each(fitted, lambda f: f.dispersed.discrepancy.sparse) + counted
        cells = _each(fitted, lambda f: f.dispersed.discrepancy.free) + counted
        reasons = {
            "comes from a sparse table, where it is unreliable": sparse > SPARSE_SHARE * cells,
            f"rests on fewer than {FEW_DF} degrees of freedom, and is taken as known": df < FEW_DF,
        }
        for reason, marked in reasons.items():
            if (marked := marked & (df > 0)).any():
                yield (
                    f"{_how_many(marked, len(df))} {method} c-hat {reason}. Intervals may be too "
                    'narrow: --c-hat auto (c_hat="auto") allows for that.'
                )


def about_wald(fitted: Sequence[FittedBatch]) -> Iterator[str]:
    if fitted[0].settings.intervals == "wald":
        marked = _each(fitted, lambda f: (f.needs_profile | f.needs_integral).any(axis=1))
        if marked.any():
            yield (
                f"{_how_many(marked, len(marked))} Wald intervals cannot be trusted, since an "
                "estimate is on or near a bound. They and the standard errors may be far too "
                'small: use --intervals auto (intervals="auto"), which takes the profile there.'
            )


def cautions(fitted: Sequence[FittedBatch]) -> list[str]:
    """A line for each reason to distrust the errors, however many fits it concerns."""
    return [*about_c_hat(fitted), *about_wald(fitted)]
