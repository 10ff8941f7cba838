"""The words that go with each fit's status."""

from collections.abc import Iterator
from functools import cache
from typing import Any

import numpy as np

from jaxtag.engine.goodness import blocks
from jaxtag.engine.layout import spans
from jaxtag.engine.problem import Floats, Mask
from jaxtag.engine.solver.status import Flag, Status
from jaxtag.errors import abridged
from jaxtag.inference.fitted_batch import FittedBatch
from jaxtag.inference.labels import words
from jaxtag.models.base import Model

NO_MAXIMUM = (
    "The likely cause is that every tag of {} came back, which drives its chance of return to 1. "
    "Check its number released, leave it out, or let it share its rates with larger cohorts."
)
TOO_MANY = (
    "The fit expects more returns from {} than it had tags, which cannot happen. Leave that "
    "cohort out, or do not let M go below zero."
)


def cohort_notes(fitted: FittedBatch) -> dict[int, str]:
    """Where a cohort whose tags all came back left no maximum, or a false one, a sentence."""
    failed = fitted.solution.status == Status.not_converged
    uncapped = getattr(fitted.batch.problems[0].equations, "uncapped", False)
    rows = np.flatnonzero(failed | (fitted.solution.answered & uncapped))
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
    for block in blocks(fitted.batch.take(rows), fitted.solution.x[rows]):
        cohorts, size = block.counts.shape[1:]
        if block.trials is not None and block.pools:
            all_back = (block.trials > 0) & (block.rest()[0] == 0)
            excess = block.means.sum(axis=2) > block.trials * (1 + 1e-9)
            for at, cohort in np.argwhere(all_back & (failed[rows, None] | excess)):
                row = int(rows[at])
                which = name(fitted.batch.problem_of[row], first + cohort * size, size)
                found.setdefault(row, (NO_MAXIMUM if failed[row] else TOO_MANY).format(which))
        first += cohorts * size
    return found


NAMED = 12
FAILURES = {
    Status.no_data: "There are no returns to fit.",
    Status.not_converged: (
        "No maximum was found from any start. The structure may not suit these data: try a "
        "simpler one, and check the fixed values."
    ),
}


def _about_estimates(model: Model, fitted: FittedBatch, row: int, missing: Mask) -> Iterator[str]:
    status, position = fitted.solution.status[row], fitted.batch.problem_of[row]
    if status in FAILURES:
        yield FAILURES[status]
        return
    records = fitted.quantities.of(position)
    columns = fitted.quantities.column[records]
    flags = fitted.solution.flags[row, columns]

    def named(chosen: Mask) -> str:
        return abridged(fitted.quantities.names(records[chosen], without=fitted.key_names), NAMED)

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
    elif status == Status.boundary:
        where = spans(fitted.batch.layout.quantities)
        hidden = [
            parameter.name
            for parameter in fitted.batch.problems[position].parameters
            if (fitted.solution.flags[row, where[parameter.name]] == Flag.boundary).any()
        ]
        which = f" ({', '.join(hidden)})" if hidden else ""
        yield f"A nuisance parameter{which} is on its bound. Errors are conditional on that."
    if missing[columns].any():
        hint = (
            ""
            if fitted.settings.intervals == "profile"
            else " A profile interval can reach a bound."
        )
        yield f"No {fitted.settings.intervals} interval for {named(missing[columns])}.{hint}"


def _about_errors(fitted: FittedBatch, c_hat: Floats, row: int) -> Iterator[str]:
    settings = fitted.settings
    if fitted.scale[row] > 1:
        source = f" ({settings.c_hat})" if isinstance(settings.c_hat, str) else ""
        yield f"Errors and intervals are scaled by c_hat = {fitted.scale[row]:.3g}{source}."
    elif np.isnan(c_hat[row]):
        yield "No degrees of freedom are left to estimate c_hat, so nothing is scaled."
    if settings.intervals == "bootstrap":
        if lost := settings.replicates - fitted.scaled_bootstrap.refitted[row]:
            yield f"{lost} of {settings.replicates} bootstrap replicates lacked an estimate."
            if lost > settings.replicates * (1 - settings.level) / 2:
                yield "The limits describe the rest, and may be far too narrow: use a profile."


def notes(model: Model, fitted: FittedBatch, preface: str) -> Any:
    """A note for each data set. Those that would read alike are worded once."""
    missing, c_hat = fitted.missing_limits, fitted.c_hat(fitted.settings.c_hat)
    solution, problem_of = fitted.solution, fitted.batch.problem_of
    texts = [" ".join(filter(None, [preface, problem.note])) for problem in fitted.batch.problems]
    codes = problem_of.copy()
    qualified = fitted.settings.c_hat is not None or fitted.settings.intervals == "bootstrap"
    remarkable = (solution.status != Status.ok) | missing.any(axis=1) | qualified
    remarkable |= (solution.flags == Flag.boundary).any(axis=1)
    about_cohorts = cohort_notes(fitted)
    remarkable[list(about_cohorts)] = True
    worded: dict[Any, str] = {}
    for row in np.flatnonzero(remarkable).tolist():
        marks = solution.flags[row].tobytes(), missing[row].tobytes()
        case = (problem_of[row], solution.status[row], *marks)
        if case not in worded:
            worded[case] = " ".join(_about_estimates(model, fitted, row, missing[row]))
        errors = _about_errors(fitted, c_hat, row) if solution.status[row] not in FAILURES else ()
        codes[row] = len(texts)
        sentences = [worded[case], about_cohorts.get(row), *errors, texts[problem_of[row]]]
        texts.append(" ".join(filter(None, sentences)))
    return words(texts, codes)
