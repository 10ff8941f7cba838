"""True values that follow from a fit: its estimates, later years, and their uncertainty.

Each such value is a weighted sum of the fit's estimates. So one draw of the estimates, from the
normal distribution on their link scale, gives every value that rests on them.
"""

import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from jaxtag.engine.problem import RANGES, Derived, Floats, Problem
from jaxtag.engine.solver.identifiability import identifiability
from jaxtag.errors import InputError, suggest
from jaxtag.inference.fit import Fit
from jaxtag.inference.labels import Known, Row, listed, placed_rows, rows_of
from jaxtag.inference.uncertainty.intervals import from_link, to_link
from jaxtag.models.designs import labels_in
from jaxtag.models.options import number, parse_all, switch
from jaxtag.studies.generate.continuation import as_text

Levels = list[dict[str, Floats]]  # by problem and parameter, with NaN for what is not known yet
TIMES = ("year", "cohort", "release_year")
RULE = re.compile(r"(?:(\d*\.?\d+)\*)?(last|mean)(?:\*(\d*\.?\d+))?")


def is_about_fit(key: str, value: Any) -> bool:
    """Whether a key of [truth] is this module's to read."""
    is_rule = "[" in key and isinstance(value, str) and bool(re.search("last|mean", value))
    return is_rule or key.partition(".")[0] in ("future", "future_sd", "uncertainty")


class Estimates(NamedTuple):
    """A fit's parameters, a row for each level."""

    rows: Sequence[Row]
    values: Floats
    places: Sequence[tuple[int, int, int]]  # each row's batch, data set and column
    known: Known


@lru_cache(maxsize=8)
def _estimates(origin: Fit) -> Estimates:
    rows, values, places, known = [], [], [], Known()
    for number_, fitted in enumerate(origin._fitted):
        known.add(placed_rows(fitted.batch), fitted.solution.values)
        for position, column, row in placed_rows(fitted.batch):
            rows.append(row)
            values.append(fitted.solution.values[position, column])
            places.append((number_, position, column))
    return Estimates(rows, np.array(values), places, known)


def _covariance_factor(origin: Fit, used: Sequence[int], dispersion: float) -> Floats:
    """L such that L L' is the covariance of the `used` estimates. Data sets are independent."""
    from scipy.linalg import block_diag

    places = _estimates(origin).places
    blocks, order = [], []
    for number_, fitted in enumerate(origin._fitted):
        factors = identifiability(fitted.batch, fitted.solution.x).factor
        for position, factor in enumerate(factors):
            own = [at for at, row in enumerate(used) if places[row][:2] == (number_, position)]
            scale = np.sqrt(max(fitted.scale[position], dispersion))
            blocks.append(np.nan_to_num(factor[[places[used[at]][2] for at in own]]) * scale)
            order += own
    return np.asarray(block_diag(*blocks)[np.argsort(order)])


class Link(NamedTuple):
    """One true value: `weight` times the sum of some of the fit's estimates."""

    position: int  # of its problem
    row: Row
    value: float
    sources: Sequence[int]
    weight: float = 1.0
    rule: str = ""  # for a later year, as the study states it


@dataclass(frozen=True, eq=False)
class FittedTruth:
    origin: Fit
    links: Sequence[Link]
    uncertainty: bool
    #: For each later year's value that varies: its problem, its row, and its sd on the link scale.
    varying: Sequence[tuple[int, Row, float]]

    @property
    def is_random(self) -> bool:
        return self.uncertainty or bool(self.varying)

    def without_overruled(self, levels: Levels) -> "FittedTruth":
        kept = [k for k in self.links if levels[k.position][k.row.name][k.row.place] == k.value]
        return replace(self, links=kept)

    def distribution(self, problems: Sequence[Problem], dispersion: float) -> "TruthDistribution":
        """`problems` are fixed at the true values."""
        links = [link for link in self.links if self.uncertainty and link.sources]
        targets = {(k.position, k.row.name, k.row.place[0]): k.row for k in links}
        targets |= {(at, row.name, row.place[0]): row for at, row, _ in self.varying}
        index = {target: at for at, target in enumerate(targets)}
        fixed = [
            {p.name: np.ravel(np.asarray(p.fixed)) for p in own.parameters} for own in problems
        ]

        estimates = _estimates(self.origin)
        used = sorted({source for link in links for source in link.sources})
        weights = np.zeros((len(targets), len(used)))
        for link in links:
            at = index[link.position, link.row.name, link.row.place[0]]
            weights[at, np.searchsorted(used, link.sources)] = link.weight
        values = estimates.values[used]
        ranges = _ranges([estimates.rows[row] for row in used], values)
        slopes = to_link(values, *ranges)[1]
        factor = _covariance_factor(self.origin, used, dispersion) * slopes[:, None]

        # The groups of one year share its deviation, as they share a fishery and its weather.
        years = list(dict.fromkeys((row.name, _time(row)) for _, row, _ in self.varying))
        yearly = np.zeros((len(targets), len(years)))
        for at, row, sd in self.varying:
            yearly[index[at, row.name, row.place[0]], years.index((row.name, _time(row)))] = sd
        levels = np.array([fixed[at][name][place] for at, name, place in targets])
        return TruthDistribution(
            list(targets),
            levels,
            _ranges(targets.values(), levels),
            np.array([_limits(row) for row in targets.values()]).reshape(-1, 2).T,
            values,
            ranges,
            factor,
            weights,
            yearly,
        )


class TruthDistribution(NamedTuple):
    """The true values that are random. It holds only arrays, so that it can go to a worker."""

    targets: Sequence[tuple[int, str, int]]  # each one's problem, parameter and level
    levels: Floats
    ranges: Floats  # of the levels' scales, which choose their links
    limits: Floats
    estimates: Floats
    estimate_ranges: Floats
    factor: Floats  # of the estimates' covariance, on their link scale
    weights: Floats  # target by estimate
    yearly: Floats  # target by year: standard deviations on the link scale

    def draw(self, stream: np.random.Generator) -> Floats:
        errors = self.factor @ stream.standard_normal(self.factor.shape[1])
        drawn = shifted(self.estimates, errors, self.estimate_ranges)
        levels = np.clip(self.levels + self.weights @ (drawn - self.estimates), *self.limits)
        deviations = self.yearly @ stream.standard_normal(self.yearly.shape[1])
        # A lognormal keeps its mean if its log is lowered by half its variance.
        is_log = np.equal(self.ranges.T, RANGES["log"]).all(axis=1)
        deviations -= np.where(is_log, (self.yearly**2).sum(axis=1) / 2, 0.0)
        return np.clip(shifted(levels, deviations, self.ranges), *self.limits)


def shifted(values: Any, by: Floats, ranges: Any) -> Floats:
    """The values after a move on the link scale of their `ranges`."""
    return from_link(to_link(values, *ranges)[0] + by, *ranges)


def _ranges(rows: Iterable[Row], values: Floats) -> Floats:
    """By side and row. A value on a bound has no link, and stays on its own scale."""
    low, high = ranges = np.reshape([RANGES[row.quantity.scale] for row in rows], (-1, 2)).T
    return np.where((low < values) & (values < high), ranges, np.reshape(RANGES["plain"], (2, 1)))


def _limits(row: Row) -> tuple[float, float]:
    low, high = row.quantity.bounds or RANGES[row.quantity.scale]
    return float(np.min(low)), float(np.max(high))


def _time(row: Row) -> Any:
    return next((row.keys[name] for name in TIMES if name in row.keys), None)


def _agree(row: Row, other: Row, ignored: Sequence[str] = ()) -> bool:
    shared = (name for name in row.keys if name in other.keys and name not in ignored)
    return all(row.keys[name] == other.keys[name] for name in shared)


def _earlier(row: Row, estimates: Estimates) -> list[int]:
    """The estimates of the same value in the years before the row's, in order."""
    found = (
        (_time(other), at)
        for at, other in enumerate(estimates.rows)
        if other.name == row.name and _time(other) is not None and _agree(row, other, TIMES)
    )
    return [
        at for year, at in sorted(found) if year < _time(row) and np.isfinite(estimates.values[at])
    ]


def _chosen(
    key: str, later: Sequence[tuple[int, Row]], names: Sequence[str]
) -> list[tuple[int, Row]]:
    """The rows of later years that a key such as ``future.F[male]`` means."""
    target = re.sub(r"^future(_sd)?\.?", "", key)
    name, labels = target.partition("[")[0].strip(), set(labels_in(target))
    rows = [
        (position, row)
        for position, row in later
        if name in ("", row.name) and labels <= set(map(as_text, row.keys.values()))
    ]
    if rows:
        return rows
    if name and name not in names:
        raise InputError(f"truth.{key} names no parameter. {suggest(name, names)}")
    if f"sd_{name}" in names:
        raise InputError(
            f"truth.{key} has nothing to set: {name} has random effects, which are drawn anew in "
            f'every year. To continue a programme, use {name} = "year" and truth.future_sd.'
        )
    if own := [row for _, row in later if row.name == name]:
        raise InputError(f"truth.{key} matches none of the later years' {listed(own)}.")
    raise InputError(
        f"truth.{key} has nothing to set: {name or 'each parameter'} has no value of its own in "
        "a year after the fit's. It must vary by year in the model, and the design must add a year."
    )


def _later_value(key: str, given: Any, position: int, row: Row, estimates: Estimates) -> Link:
    low, high = _limits(row)
    if not isinstance(given, str):
        value = parse_all({key: (number(low, high), given)}, "truth.")[key]
        return Link(position, row, value, (), rule="stated")
    if not (rule := RULE.fullmatch(given.replace(" ", ""))):
        raise InputError(f'truth.{key} must be a number, "last", "mean", or as in "0.7 * last".')
    if not (sources := _earlier(row, estimates)):
        raise InputError(f"truth.{key}: the fit has no earlier estimate of {row.label}.")
    if rule[2] == "last":
        latest = _time(estimates.rows[sources[-1]])
        sources = [at for at in sources if _time(estimates.rows[at]) == latest]
    weight = float(rule[1] or 1) * float(rule[3] or 1) / len(sources)
    if not low <= (value := weight * estimates.values[sources].sum()) <= high:
        raise InputError(f"truth.{key} makes {row.label} {value:.4g}, which it cannot be.")
    return Link(position, row, value, sources, weight, given)


def _estimated(problems: Sequence[Problem]) -> Iterator[tuple[int, Row]]:
    for position, problem in enumerate(problems):
        rows = (row for parameter in problem.parameters for row in rows_of(problem, parameter))
        yield from ((position, row) for row in rows if not row.is_fixed)


def fitted_truth(
    problems: Sequence[Problem], levels: Levels, origin: Fit, given: Mapping[str, Any]
) -> FittedTruth:
    """Fill `levels` from the fit, and from what `given` says of later years."""
    estimates, links, later = _estimates(origin), {}, []
    by_name: dict[str, list[int]] = {}
    for at, row in enumerate(estimates.rows):
        by_name.setdefault(row.name, []).append(at)
    uncertainty = parse_all({"uncertainty": (switch, given.get("uncertainty", False))}, "truth.")
    for position, row in _estimated(problems):
        own = row
        if getattr(row.quantity, "random", None) and f"mean_{row.name}" in by_name:
            # New effects are drawn about the fit's means, and not about its yearly values.
            own = row._replace(quantity=Derived(f"mean_{row.name}"))
        peers = by_name.get(own.name, [])
        # The fit of a single experiment serves a design that labels its own differently.
        own = own._replace(keys={}) if len(peers) == 1 else own
        years = [_time(estimates.rows[at]) for at in peers if _time(row) is not None]
        is_later = bool(years) and None not in years and _time(row) > max(years)
        if is_later:
            later.append((position, row))
        if not np.isnan(value := estimates.known.value(own)):
            # Only a draw needs to know which estimate it was, and a long fit is slow to search.
            found = (at for at in peers if _agree(own, estimates.rows[at]))
            sources = [next(found)] if uncertainty["uncertainty"] else []
            links[position, row.name, row.place] = Link(position, row, value, sources)
        elif years and not is_later and _time(row) == max(years):
            later.append((position, row))

    names = [p.name for p in problems[0].parameters]
    varying = {}
    # The most particular key has the last word.
    for key in sorted(
        given.keys() - {"uncertainty"}, key=lambda k: (len(labels_in(k)), "." in k, k)
    ):
        for position, row in _chosen(key, later, names):
            place = position, row.name, row.place
            if key.startswith("future_sd"):
                varying[place] = (
                    position,
                    row,
                    parse_all({key: (number(0, 5), given[key])}, "truth.")[key],
                )
            else:
                links[place] = _later_value(key, given[key], position, row, estimates)
    for link in links.values():
        levels[link.position][link.row.name][link.row.place] = link.value
    return FittedTruth(origin, [*links.values()], uncertainty["uncertainty"], [*varying.values()])
