"""The generating model: a study's truth, as problems with every parameter at its true value."""

import re
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, TypeVar, cast

import numpy as np

from jaxtag.engine.backend.compiler import precise
from jaxtag.engine.batch import LINKS, Batch, group
from jaxtag.engine.layout import INVERSE_LINKS
from jaxtag.engine.problem import (
    RANGES,
    Derived,
    Floats,
    ModelMatrix,
    Parameter,
    Problem,
    RandomPart,
    is_ours,
)
from jaxtag.engine.solver.delta import values_at
from jaxtag.errors import InputError, suggest
from jaxtag.inference.coefficients import with_coefficients
from jaxtag.inference.fit import Fit, fit
from jaxtag.inference.labels import Row, listed, placed_rows, rows_of
from jaxtag.models.base import Model, options_of
from jaxtag.models.options import number, numbers, parse_all
from jaxtag.studies.generate.design_table import (
    DesignTable,
    design_table_of,
    problems_for,
    table_for,
)
from jaxtag.studies.generate.fitted_truth import FittedTruth, Levels, fitted_truth, is_about_fit
from jaxtag.studies.spec.digest import digest
from jaxtag.studies.spec.scenarios import Scenario, over

OWN_KEYS = ("kind", "fit", "dispersion")
# Secant steps toward a parameter that is given through a value derived from it.
STEPS = 60


def values_of(batch: Batch) -> Floats:
    """Every quantity of problems that have nothing to estimate."""
    return values_at(batch, batch.field(".start"))


@lru_cache(maxsize=32)
def _rows(problem: Problem, quantity: Parameter | Derived) -> list[Row]:
    """Every scenario of a design asks for the same ones, and more than once."""
    return list(rows_of(problem, quantity))


def rows_called(problems: Sequence[Problem], key: str) -> list[tuple[int, Row]]:
    """The rows that a key of the truth means. A derived value serves if it has an inverse."""
    name = key.partition("[")[0].strip()
    return [
        (position, row)
        for position, problem in enumerate(problems)
        for quantity in problem.quantities
        if quantity.name == name
        and (
            isinstance(quantity, Parameter)
            or quantity.via
            or quantity.coefficients_of
            or quantity.mean_of
        )
        for row in _rows(problem, quantity)
        if row.is_called(key)
    ]


def suits(rows: Sequence[tuple[int, Row]], value: Any) -> bool:
    """Whether there is one value for all the rows, one for each, or one for each of a data set."""
    sizes = set(np.bincount([position for position, _ in rows]).tolist())
    return np.size(value) in (1, len(rows)) or sizes == {np.size(value)}


def _parsed(key: str, value: Any, rows: Sequence[tuple[int, Row]]) -> Floats:
    quantity = rows[0][1].quantity
    low, high = quantity.bounds or RANGES[quantity.scale]
    parse = numbers(number(float(np.min(low)), float(np.max(high))))
    given = parse_all({key: (parse, value)}, "truth.")[key]
    if not suits(rows, given):
        raise InputError(
            f"truth.{key} lists {len(given)} values, but there are {len(rows)}: "
            f"{listed(row for _, row in rows)}. Give one for each, or a single number."
        )
    return np.resize(given, len(rows))


def _fixed(problems: Sequence[Problem], levels: Levels) -> list[Problem]:
    return [problem.fixed_at(own) for problem, own in zip(problems, levels, strict=True)]


def _invert(problems: Sequence[Problem], levels: Levels, wanted: Mapping[Any, float]) -> None:
    """Move parameters until the values derived from them are those in `wanted`."""
    targets = np.array(list(wanted.values()))
    vias = [
        next(p for p in problems[position].parameters if p.name == via)
        for position, _, _, via in wanted
    ]
    is_share = np.array([via.scale == "logit" for via in vias])
    is_plain = np.array([via.scale == "plain" for via in vias])

    def miss(linked: Floats) -> Floats:
        tried = np.where(is_share, 1 / (1 + np.exp(-linked)), np.exp(linked))
        for (at, _, place, via), value in zip(
            wanted, np.where(is_plain, linked, tried), strict=True
        ):
            levels[at][via][place] = value
        found = {}
        for batch, positions in group(_fixed(problems, levels)):
            values = values_of(batch)
            for problem, column, row in placed_rows(batch):
                found[positions[problem], row.name, row.place] = values[problem, column]
        reached = np.array([found[key[:3]] for key in wanted])
        return np.where(targets > 0, np.log(reached / targets), reached - targets)

    with np.errstate(all="ignore"):
        starts = np.array([np.mean(np.asarray(via.start, float)) for via in vias])
        before = np.where(is_plain, starts, np.log(starts))
        now, missed_before = before + 0.5, miss(before)
        for _ in range(STEPS):
            missed = miss(now)
            if (done := np.abs(missed) < 1e-12).all():
                return
            step = np.clip(missed * (now - before) / (missed - missed_before), -4, 4)
            before, missed_before, now = now, missed, np.where(done, now, now - step)
    if not (np.abs(missed) < 1e-7).all():
        _, name, _, via = next(iter(wanted))
        raise InputError(f"No value of {via} gives the truth's {name}. Give {via} itself.")


def _unknown(problems: Sequence[Problem], levels: Levels, fitted: bool) -> Iterator[str]:
    missing: dict[str, list[Row]] = {}
    for problem, own in zip(problems, levels, strict=True):
        for parameter in (p for p in problem.parameters if np.isnan(own[p.name]).any()):
            rows = (r for r in rows_of(problem, parameter) if np.isnan(own[r.name][r.place]))
            missing.setdefault(parameter.name, []).extend(rows)
    for name, lacking in missing.items():
        if fitted:
            yield (
                f"The truth's fit has no estimate of {listed(lacking)}. Give truth.{name}, or for "
                f'later years future.{name} = "last", or give the design the same years and labels '
                "as the fit."
            )
        else:
            yield f"truth.{name} is missing: the model needs a true value for {listed(lacking)}."


def _coefficients(parameter: Parameter, levels: Mapping[str, Floats]) -> Floats:
    """Those of the formula that come nearest to the levels so far. NaN if some level is unknown."""
    with np.errstate(all="ignore"):
        linear = LINKS[parameter.scale](levels[parameter.name])
        return cast(ModelMatrix, parameter.terms).projection @ linear


def _levels(parameter: Parameter, coefficients: Floats) -> Floats:
    terms = cast(ModelMatrix, parameter.terms)
    linear = terms.matrix @ np.where(terms.aliased, 0.0, coefficients)
    with precise():
        return np.array(INVERSE_LINKS[parameter.scale](linear))


def _precedence(key: str) -> int:
    """Coefficients overrule a whole parameter, and single rows, such as F[1962], overrule both."""
    if key.startswith("beta_"):
        return 2 if "[" in key else 1
    return 3 if "[" in key else 0


def at_true_values(
    model: Model, problems: Sequence[Problem], given: Mapping[str, Any], origin: Fit | None
) -> tuple[list[Problem], FittedTruth | None]:
    levels = [
        {p.name: p.per_level(np.nan if p.fixed is None else p.fixed) for p in problem.parameters}
        for problem in problems
    ]
    about_fit = {key: value for key, value in given.items() if is_about_fit(key, value)}
    given = {key: value for key, value in given.items() if key not in about_fit}
    if origin is None and about_fit:
        raise InputError(
            f"truth.{key} starts from a fit: give truth.fit, the table to fit." for key in about_fit
        )
    fitted = None if origin is None else fitted_truth(problems, levels, origin, about_fit)
    errors: list[str] = []
    wanted = {}
    named = [with_coefficients(problem) for problem in problems]
    betas: dict[tuple[int, str], Floats] = {}
    for key in sorted(given, key=_precedence):
        if not (rows := rows_called(named, key)):
            names = [*(p.name for p in problems[0].parameters), *options_of(model), *OWN_KEYS]
            names += ["future", "future_sd", "uncertainty"]
            labels = [row.label for _, row in rows_called(named, key.partition("[")[0])]
            hint = suggest(key, labels or dict.fromkeys(names))
            raise InputError(f"truth.{key} is neither a parameter nor an option. {hint}")
        try:
            values = _parsed(key, given[key], rows)
        except InputError as error:
            errors += error.problems
            continue
        for (position, row), value in zip(rows, values, strict=True):
            if not isinstance(row.quantity, Derived):
                levels[position][row.name][row.place] = value
            elif name := row.quantity.mean_of:
                part = next(p.random for p in problems[position].parameters if p.name == name)
                levels[position][name][cast(RandomPart, part).mean_of == row.place[0]] = value
            elif name := row.quantity.coefficients_of:
                parameter = next(p for p in problems[position].parameters if p.name == name)
                own = betas.setdefault((position, name), _coefficients(parameter, levels[position]))
                own[row.place] = value
                levels[position][name] = _levels(parameter, own)
            elif levels[position][via := str(row.quantity.via)].size == np.prod(row.quantity.shape):
                wanted[position, row.name, row.place, via] = value
                levels[position][via][row.place] = 0.5
            else:
                errors.append(f"truth.{key} follows from {via}: give that instead.")
    for (position, name), own in betas.items():
        terms = (row for _, row in rows_called([named[position]], f"beta_{name}"))
        if lacking := [row for row in terms if not np.isfinite(own[row.place])]:
            errors.append(
                f"The truth needs {listed(lacking)} too, or a value of {name} to start from."
            )
    if errors := errors or list(_unknown(problems, levels, origin is not None)):
        raise InputError(dict.fromkeys(errors))
    if wanted:
        _invert(problems, levels, wanted)
    return _fixed(problems, levels), fitted and fitted.without_overruled(levels)


MAX_DISPERSION = 1000

#: The fits, tables, problems and labels that scenarios share, by what decides each.
FitCache = dict[Hashable, Any]
Kept = TypeVar("Kept")


def once(fits: FitCache, key: Hashable, make: Callable[[], Kept]) -> Kept:
    if key not in fits:
        fits[key] = make()
    return cast(Kept, fits[key])


@dataclass(frozen=True, eq=False)
class Truth:
    model: Model
    design: DesignTable
    problems: Sequence[Problem]
    dispersion: float
    values: Mapping[str, Any]  # as the study gave them, beside the model's options
    origin: Fit | None  # the fit that gave the values
    fitted: FittedTruth | None  # how they follow from it
    structures: Sequence[Problem]  # the problems before their parameters were fixed
    options: Sequence[str]  # those of its model that [truth] set


def _is_numeric(value: Any) -> bool:
    entries = value if isinstance(value, list | tuple) or np.ndim(value) == 1 else [value]
    return all(isinstance(v, int | float | np.number) and not isinstance(v, bool) for v in entries)


def _origin(model: Model, scenario: Scenario, fits: FitCache) -> Fit | None:
    given = scenario["truth"].get("fit")
    if isinstance(given, Fit) and (given._is_of_draws or given._settings.vary):
        raise InputError("truth.fit must be a fit to one table, without `vary`.")
    if given is None or isinstance(given, Fit):
        return given
    table = table_for(model, scenario.path(given), "truth.fit", scenario["by"])
    by = scenario["by"]
    return once(fits, digest([model, table, by]), lambda: fit(model, table, by=by))


def _designed(
    model: Model, scenario: Scenario, source: Any, fits: FitCache
) -> tuple[DesignTable, list[Problem]]:
    """The design's table and its problems, which a grid of truths needs only once."""
    design, by = scenario["design"], scenario["by"]

    def build() -> tuple[DesignTable, list[Problem]]:
        planned = design_table_of(model, scenario, source)
        return planned, problems_for(model, planned.table, by)

    # A digest may not tell a user's models apart, and is slow on tables.
    if source is not None or not is_ours(model) or {"table", "observed"} & design.keys():
        return build()
    return once(fits, digest(["design", model, by, design]), build)


def _as_truth(message: str, names: set[str]) -> str:
    """A model's message about an option, when it was the truth that gave that option."""
    if message.partition(" ")[0] not in names:
        return message
    return "truth." + re.sub(r" To fit at several.*", "", message)


def truth_of(scenario: Scenario, fits: FitCache) -> Truth:
    """`fits` remembers the work that scenarios share."""
    given = scenario["truth"]
    parse = {"dispersion": (number(1, MAX_DISPERSION), given.get("dispersion", 1))}
    dispersion = parse_all(parse, "truth.")["dispersion"]
    source = given.get("fit")
    first = next(iter(scenario.specs().values()))
    spec = scenario["model"] if "kind" in scenario["model"] else first
    if isinstance(source, Fit):
        spec, source = {"kind": source.model}, source._table
    spec = over(spec, {"kind": given["kind"]} if "kind" in given else {})
    stated = {key: value for key, value in given.items() if key not in OWN_KEYS}
    options = stated.keys() & options_of(scenario.kind(spec)).keys()
    known: dict[frozenset[str], tuple[Model, DesignTable, list[Problem]]] = {}

    def built(names: set[str]) -> tuple[Model, DesignTable, list[Problem]]:
        if (key := frozenset(names)) not in known:
            try:
                model = scenario.model(spec | {n: v for n, v in stated.items() if n in names})
                known[key] = model, *_designed(model, scenario, source, fits)
            except InputError as error:
                raise InputError(_as_truth(line, names) for line in error.problems) from None
        return known[key]

    def attempt(names: set[str]) -> Truth:
        model, planned, problems = built(names)
        origin = _origin(model, scenario, fits)
        values = {key: value for key, value in stated.items() if key not in names}
        fixed, fitted = at_true_values(model, problems, values, origin)
        return Truth(
            model, planned, fixed, dispersion, values, origin, fitted, problems, sorted(names)
        )

    # Values keep the model's own structure where they can, so that both have the same rows.
    numeric, by_row = {name for name in options if _is_numeric(stated[name])}, set()
    try:
        problems = built(options - numeric)[2]
    except InputError as error:
        # The model may need one of those numbers, but none corrects a faulty design.
        if error.problems[0].startswith("design."):
            raise
    else:
        for name, rows in ((name, rows_called(problems, name)) for name in numeric):
            if not all(row.is_fixed for _, row in rows) and suits(rows, stated[name]):
                by_row.add(name)
    try:
        return attempt(options - by_row)
    except InputError:
        # As options they may also settle what the structure adds, such as Brownie's Sf.
        with suppress(InputError):
            return attempt(options)
        raise
