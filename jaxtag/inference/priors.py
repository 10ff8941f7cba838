"""Match the user's priors to a problem's parameters, and choose defaults for the sampler.

`engine/priors.py` says what a prior's target is. A prior that is wider than its target's range is
cut to the range, and one that is narrower narrows the solver's bounds.

Under a formula, the default priors are on the mean and the slopes, each slope scaled by the spread
of its column (Gelman and others 2008, Annals of Applied Statistics 2:1360).
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from jaxtag.engine.batch import LINKS, Batch, reach
from jaxtag.engine.distributions import LogDensity, Prior, parse_prior
from jaxtag.engine.effects import TYPICAL_SD
from jaxtag.engine.layout import spans, unpack
from jaxtag.engine.priors import RECIPROCAL, log_prior, targets
from jaxtag.engine.problem import RANGES, Floats, Mask, Parameter, Problem
from jaxtag.errors import InputError, suggest
from jaxtag.inference.labels import name_of, rows_of, shown

# A default prior lets a slope move the link by about this much over one sd of its column.
SLOPE_SD = 2.5
# The sd of the log in the default prior of a positive value: a factor of 50 each way, at 95%.
LOG_SD = 2.0
# An estimate with less of its prior beyond it than this shows that the data disagree with it.
CONFLICT = 0.001


class Target(NamedTuple):
    """A value that can take a prior."""

    parameter: str
    place: int  # among the parameter's targets
    label: str
    #: The keys of `priors` that mean it, by precedence: its whole parameter's, then its own.
    keys: tuple[tuple[str, ...], tuple[str, ...]]
    low: float
    high: float
    default: Prior
    is_level: bool = True  # the solver can bound a level, but not a formula's mean or slope


class Assigned(NamedTuple):
    target: Target
    prior: Prior
    key: str  # the user's, or empty for a default


def _squeezed(text: str) -> str:
    return "".join(text.split()).replace("'", "").replace('"', "")


def _rounded(value: float) -> float:
    return float(f"{value:.2g}") + 0.0  # and never -0


def _default(parameter: Parameter, low: float, high: float, typical: float) -> Prior:
    """Proper, and vague beside the parameter's typical value."""
    name, is_positive = parameter.name, parameter.scale != "plain"
    if name.startswith("sd_") and is_positive:
        return Prior("halfnormal", _rounded(typical / TYPICAL_SD))
    if low >= -1 and high <= 1:
        return Prior("uniform", low, high)
    if not is_positive:
        return Prior("normal", _rounded(typical), _rounded(10 * abs(typical) or 10))
    # A rate has an upper bound and may well be 0. The size of any other value is in more doubt.
    if low == 0 and high < 1000 * typical:
        return Prior("halfnormal", _rounded(5 * typical))
    return Prior("lognormal", _rounded(typical), LOG_SD)


def _level_targets(problem: Problem, parameter: Parameter) -> Iterator[Target]:
    name = parameter.name
    shared = np.arange(parameter.shape[0]) if parameter.shared is None else parameter.shared
    low, high, start = map(parameter.per_level, (*reach(parameter), parameter.start))
    labels: dict[int, list[Any]] = {}
    for row in (row for row in rows_of(problem, parameter) if not row.is_fixed):
        labels.setdefault(int(shared[row.place]), []).append(row)
    for place, rows in labels.items():
        at, inner = rows[0].place, [name_of(name, row.inner.values()) for row in rows]
        label = inner[0] if len(labels) > 1 else name
        keys = (name,), (*inner, *(row.label for row in rows))
        if name.startswith(RECIPROCAL):
            label, usual = name.removeprefix(RECIPROCAL), _rounded(1 / start[at])
            default = Prior("lognormal", usual, LOG_SD)
            yield Target(name, place, label, ((label,), ()), 1 / high[at], np.inf, default)
        else:
            default = _default(parameter, low[at], high[at], start[at])
            yield Target(name, place, label, keys, low[at], high[at], default)


def _formula_targets(parameter: Parameter, keys: Sequence[str]) -> tuple[list[Target], Floats]:
    """The mean and the slopes, and the matrix that gives them from the solver's coefficients."""
    name, basis = parameter.name, np.asarray(parameter.basis)
    if parameter.terms is None:
        terms, columns = [str(place + 1) for place in range(basis.shape[1])], basis
    else:
        kept = ~parameter.terms.aliased
        terms, columns = list(parameter.terms.names[kept]), parameter.terms.matrix[:, kept]
    matrix = np.linalg.lstsq(columns, basis)[0]
    typical = float(np.mean(parameter.per_level(parameter.start)))
    usual = np.linalg.lstsq(columns, LINKS[parameter.scale](np.full(len(basis), typical)))[0]
    found = []
    for place, (term, column) in enumerate(zip(terms, columns.T, strict=True)):
        label, spread = f"beta_{name}[{term}]", column.std()
        is_intercept = spread < 1e-9 * np.abs(column).max()
        size = SLOPE_SD / (np.abs(column).max() if is_intercept else spread)
        default = Prior("normal", _rounded(round(usual[place], 9)), _rounded(size))
        own = (() if is_intercept else (f"beta_{name}",)), (label,)
        found.append(Target(name, place, label, own, -np.inf, np.inf, default, is_level=False))
        if is_intercept and _squeezed(label) not in keys:
            matrix[place], ends = basis.mean(axis=0), RANGES[parameter.scale]
            low, high = (parameter.per_level(side)[0] for side in parameter.bounds or ends)
            default = _default(parameter, low, high, typical)
            if default.support[0] > ends[0] or default.support[1] < ends[1]:
                default = _default(parameter, *ends, typical)
            # With random terms alone, the mean is the row mean_NAME of the estimates.
            label = f"mean_{name}" if len(terms) == 1 else f"mean of {name}"
            names = (name, label) if len(terms) == 1 else (name,)
            found[-1] = Target(name, place, label, (names, ()), *ends, default, is_level=False)
    return found, matrix


def _targets(problem: Problem, parameter: Parameter, keys: Sequence[str]) -> list[Target]:
    if parameter.is_fixed:
        return []
    if parameter.basis is None:
        return list(_level_targets(problem, parameter))
    return _formula_targets(parameter, keys)[0]


def assigned(problem: Problem, priors: Mapping[str, str], defaults: bool) -> list[Assigned]:
    """Each target that has a prior. That of one row overrules that of its whole parameter."""
    given, found = {_squeezed(key): key for key in priors}, []
    for parameter in problem.parameters:
        for target in _targets(problem, parameter, list(given)):
            whole, own = (
                {given.get(_squeezed(k), "") for k in keys} - {""} for keys in target.keys
            )
            if len(own := own - whole) > 1 or len(whole) > 1:
                listed = " and ".join(sorted(own or whole))
                raise InputError(f"{listed} are estimated as one value: give it one prior.")
            if key := next(iter(own or whole), ""):
                found.append(Assigned(target, parse_prior(priors[key]), key))
            elif defaults:
                found.append(Assigned(target, target.default, ""))
    return found


def _conflicts(each: Assigned, problem: Problem, needs_mode: bool) -> Iterator[str]:
    target, prior, key = each
    scale = next(p.scale for p in problem.parameters if p.name == target.parameter)
    (least, most), about = prior.support, f"The prior {key} = {prior}"
    is_beyond = prior.name == "uniform" and (least < RANGES[scale][0] or most > RANGES[scale][1])
    # A half-normal is highest at 0, however wide it is.
    is_off = prior.name not in ("uniform", "halfnormal") and not (
        target.low <= prior.typical <= target.high
    )
    if not target.is_level and (least > target.low or most < target.high):
        wanted = "normal" if target.low < 0 else "beta" if target.high == 1 else "lognormal"
        yield (
            f"{about} rules out part of the range of {target.label}, and a formula cannot be "
            f"held within limits. Use a {wanted} prior."
        )
    elif is_beyond or is_off or most <= target.low or least >= target.high:
        name = key.partition("[")[0]
        yield f"{about} lies outside the range of {name}, {target.low:g} to {target.high:g}."
    elif needs_mode and not prior.has_mode:
        yield (
            f"{about} is infinite at an end of its range, so a penalised fit has no maximum. Use "
            "shapes of 1 or more, or sample the posterior."
        )


def _unused(key: str, problem: Problem, keys: Sequence[str]) -> str:
    """Why no target has this key."""
    name, about = key.partition("[")[0].strip(), f"The prior on {key} would not be used"
    every = [t for p in problem.parameters for t in _targets(problem, p, keys)]
    parameter = next((p for p in problem.parameters if name in (p.name, f"beta_{p.name}")), None)
    known = [k for target in every for own in target.keys for k in own]
    if _squeezed(key) in map(_squeezed, known):
        return f"{about}: each of its rows has a prior of its own."
    if parameter is None:
        hidden = {p.name for p in problem.parameters if not p.report}
        names = [*dict.fromkeys(k for t in every for k in t.keys[0] if k not in hidden)]
        if any(own.name == name and shown(own).any() for own in problem.derived):
            return f"{about}: {name} is derived. Give priors to {', '.join(names)}."
        return f"{about}: the model has no such parameter. {suggest(name, names)}"
    own = [target for target in every if target.parameter == parameter.name]
    rows = [row for row in rows_of(problem, parameter) if row.is_called(key)]
    if not own or (rows and all(row.is_fixed for row in rows)):
        return f"{about}: it is fixed. To estimate it, give {parameter.name} a structure instead."
    labels = [t.keys[1][0] if t.keys[1] else parameter.name for t in own]
    if parameter.basis is not None and name == parameter.name:
        return f"{about}: {name} follows a formula. Give priors to {', '.join(labels)}."
    if parameter.basis is None and name != parameter.name:
        return f"{about}: {parameter.name} is estimated level by level. Give priors to its rows."
    return f"{about}: there is no such row. {suggest(key, labels)}"


def _narrowed(parameter: Parameter, own: Sequence[Assigned]) -> Parameter:
    """The parameter with its bounds, and its start, inside its priors' supports."""
    shared = np.arange(parameter.shape[0]) if parameter.shared is None else parameter.shared
    low, high, start = map(parameter.per_level, (*reach(parameter), parameter.start))
    is_narrower = False
    for target, prior, _ in own:
        least, most = max(prior.support[0], target.low), min(prior.support[1], target.high)
        if (least, most) == (target.low, target.high):
            continue
        is_narrower, at = True, shared == target.place
        inside = prior.typical if least < prior.typical < most else (least + most) / 2
        if parameter.name.startswith(RECIPROCAL):
            least, most, inside = 1 / most, 1 / least, 1 / inside
        low[at], high[at] = least, most
        start[at] = np.where((start[at] > least) & (start[at] < most), start[at], inside)
    return replace(parameter, bounds=(low, high), start=start) if is_narrower else parameter


def _with(problem: Problem, found: Sequence[Assigned], keys: Sequence[str]) -> Problem:
    data, parameters = dict(problem.data), []
    for parameter in problem.parameters:
        name = parameter.name
        own = [each for each in found if each.target.parameter == name]
        if own and parameter.basis is not None:
            every, data[f".targets.{name}"] = _formula_targets(parameter, keys)
            data[f".is_mean.{name}"] = np.array([not target.keys[1] for target in every])
            size = len(every)
        elif own:
            size = parameter.shape[0] if parameter.shared is None else parameter.shared.max() + 1
            parameter = _narrowed(parameter, own)
        if own:
            data[f".prior.{name}"] = table = np.zeros((len(LogDensity._fields), size))
            for target, prior, _ in own:
                table[:, target.place] = prior.log_density
        parameters.append(parameter)
    return replace(problem, parameters=parameters, data=data)


def with_priors(
    problems: Sequence[Problem], priors: Mapping[str, str] | None, defaults: bool = False
) -> list[Problem]:
    """The problems with their priors among their data. With `defaults`, every target has one."""
    if not priors and not defaults:
        return list(problems)
    priors = priors or {}
    keys = [_squeezed(key) for key in priors]
    found = [assigned(problem, priors, defaults) for problem in problems]
    used = {each.key for own in found for each in own}
    errors = [_unused(key, problems[0], keys) for key in priors if key not in used]
    for problem, own in zip(problems, found, strict=True):
        errors += (e for each in own if each.key for e in _conflicts(each, problem, not defaults))
    if errors:
        raise InputError(dict.fromkeys(errors))
    return [_with(problem, own, keys) for problem, own in zip(problems, found, strict=True)]


def without_priors(batch: Batch) -> Batch:
    """The same batch, and so the same compiled code, with every log density at 0."""
    if not batch.layout.has_priors:
        return batch
    inputs = batch.inputs.copy()
    for name, span in spans(batch.layout.inputs).items():
        if name.startswith(".prior."):
            inputs[:, span] = 0.0
    return replace(batch, inputs=inputs)


def log_priors(batch: Batch, x: Floats) -> Floats:
    """The log prior of each data set at its point."""
    total = np.zeros(len(batch))
    for problem in np.unique(batch.problem_of) if batch.layout.has_priors else ():
        own, data = batch.problem_of == problem, unpack(batch.layout.inputs, batch.inputs[problem])
        with np.errstate(all="ignore"):
            total[own] = log_prior(batch.layout.maps, x[own], data, np)
    return total


def about_conflicts(
    batch: Batch, x: Floats, answered: Mask, priors: Mapping[str, str]
) -> Iterator[str]:
    """A warning for each prior that the data have pulled an estimate far into the tail of."""
    for position, problem in enumerate(batch.problems):
        data = unpack(batch.layout.inputs, batch.inputs[position])
        own = x[answered & (batch.problem_of == position)]
        with np.errstate(all="ignore"):
            values = {name: v for name, v, _ in targets(batch.layout.maps, own, data, np)}
            for target, prior, key in assigned(problem, priors, False):
                value, density = values[target.parameter][:, target.place], prior.log_density
                below = prior.cdf(value)
                # A half-normal's lower tail is its peak.
                is_low = density.at(np, value) < density.at(np, np.array(prior.typical)) - 1
                if (is_low & (np.minimum(below, 1 - below) < CONFLICT)).any():
                    yield (
                        f"The data disagree with the prior {key} = {prior}: an estimate lies far "
                        "in its tail. The result is a compromise that neither supports. Fit "
                        "without the prior, and check where it came from."
                    )
