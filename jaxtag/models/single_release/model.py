"""The single-release model: its options, and the problem that it builds from a table."""

from __future__ import annotations

import gc
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from jaxtag.engine.problem import Counts, Derived, Equations, Floats, Ints, Keys, Parameter, Problem
from jaxtag.errors import InputError
from jaxtag.models.base import Model
from jaxtag.models.designs import design_rows
from jaxtag.models.facts import COMMON_LABELS, ReleaseColumns
from jaxtag.models.options import (
    LEAST,
    MAX_RATE,
    choice,
    items,
    number,
    numbers,
    option,
    switch,
    text,
)
from jaxtag.models.rows import column_grid
from jaxtag.models.single_release import tag_types
from jaxtag.models.single_release.schema import SCHEMA, about_gaps, release_years, schema_without
from jaxtag.models.structure import Structure, structure, variables_in
from jaxtag.tables.table import Table, as_labels, factorise

if TYPE_CHECKING:
    import pandas as pd

MAX_YEARS = 100
ANY_SLOPE = -MAX_RATE, MAX_RATE

Quantities = tuple[list[Parameter], list[Derived]]


@contextmanager
def _without_collection() -> Iterator[None]:
    """Thousands of new problems hold no garbage, yet would set off searches of the whole heap."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


def _labels(value: Any) -> tuple[str, ...]:
    names = tuple(str(name) for name in items(value))
    if not 0 < len(set(names) - {""}) == len(names):
        raise ValueError("must name one tag type, or several different ones")
    return names


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class SingleRelease(Model):
    """F and theta from each single release of tags, with M known.

    Myers, Barrowman and Hoenig (1995), equations 2 to 4 and 7. Theta is the share of tags that
    survive tagging, stay on, and would be reported.
    """

    kind = "single-release"
    example = "example:cod --M 0.2"
    compared = "example:cod --model theta=experiment --model theta=area"
    schema = SCHEMA
    parameter_labels = COMMON_LABELS | {
        "a": ("Returns before the date", "share"),
        "theta": ("Recoverable tags", "share"),
        "relative_theta": ("", "ratio"),
    }
    release_columns = ReleaseColumns()

    M: float = option(number(0, MAX_RATE), "Natural mortality, per year.", 0.2)
    years: int = option(
        number(1, MAX_YEARS, whole=True), "Years of returns to use after the year of tagging.", 5
    )
    a: float | str = option(
        choice("data", "estimate", otherwise=number(0, 1)),
        "The share of a year's returns that comes before the tagging date: data (the column a, "
        "or else before and after), estimate (jointly), or a number.",
        "data",
    )
    theta: Structure = option(
        structure(LEAST, 1),
        "What theta varies by: experiment, another column such as area, constant, blocks of "
        "release years, a formula, or a number.",
        "experiment",
    )
    log_linear: bool = option(
        switch, "Fit the paper's log-linear Poisson check, which leaves out year 0.", False
    )
    relative_theta: str = option(
        choice("data", "estimate"),
        "Each tag type's theta over the reference type's: data (the column, or else 1), or "
        "estimate (from the experiments that used several types).",
        "data",
    )
    shedding: str = option(
        choice("data", "estimate"),
        "Each tag type's shedding: data (the column, or else 0), or estimate (for all but the "
        "reference type).",
        "data",
    )
    reference_tag: Any = option(
        _labels,
        "The tag type that the others are estimated against: one for each set of types that were "
        "used together. Default: the first in alphabetical order.",
    )

    F: Structure = option(
        structure(0, MAX_RATE),
        'What F varies by, as for theta. With "~ area + (1 | experiment)", each experiment\'s is '
        "random about its area's mean.",
        "experiment",
    )

    @property
    def _estimated(self) -> list[str]:
        return [name for name in tag_types.PARAMETERS if getattr(self, name) == "estimate"]

    def conflicts(self) -> Iterator[str]:
        if self.log_linear and (self.theta != "experiment" or self.a != "data"):
            yield "log_linear has neither theta nor a: leave those options out."
        if self.log_linear and self.F != "experiment":
            yield "log_linear has an F for each experiment: leave that option out."
        if self.reference_tag is not None and not self._estimated:
            yield 'reference_tag applies only if relative_theta or shedding is "estimate".'

    def table(self, data: Any) -> Table:
        from jaxtag.tables.checking import check

        table = check(data, schema_without(self._estimated) if self._estimated else self.schema)
        needs_dates = self.a == "estimate" or (self.a == "data" and "a" not in table)
        if needs_dates and not self.log_linear:
            if missing := [name for name in ("before", "after") if name not in table]:
                raise InputError(
                    f"{table.source} has no column {name!r}. Add it, or give the share `a` as a "
                    "column or an option."
                    for name in missing
                )
        for name in (*variables_in(self.theta), *variables_in(self.F)):
            if name in table and name != "experiment":
                table.refuse(table.disagreements(["experiment"], name, "experiment"))
        notes = [*table.notes, *about_gaps(table, first=int(self.log_linear))]
        if self._estimated:
            tag_types.refuse_unpaired(table, self._estimated, self.reference_tag or ())
        if self.relative_theta == "estimate" and self.theta != "experiment":
            notes += tag_types.about_shared_theta(table, self.reference_tag or ())
        return replace(table, notes=tuple(dict.fromkeys(notes)))

    def split_by(self, table: Table) -> Sequence[str]:
        """Where tag types are estimated, or nothing is shared, `problems` splits the table."""
        return [] if self._estimated or self._shares_nothing(table) else self._apart(table)

    def _shares_nothing(self, table: Table) -> bool:
        return self.theta == self.F == "experiment" and "experiment" in table

    def _apart(self, table: Table) -> list[str]:
        """The columns that separate experiments which share no theta or F."""
        if self.F not in ("experiment", self.theta) and not isinstance(self.F, float):
            return []
        if not isinstance(self.theta, str):
            return ["experiment"] if isinstance(self.theta, float) else []
        column = self.theta.removeprefix("~").strip()
        is_label = column in table and (column == self.theta or table[column].dtype == object)
        return [column] if is_label else []

    def problems(self, rows: Table) -> Iterable[Problem]:
        """Experiments are fitted together if they share a theta, or an estimated tag type."""
        if not self._estimated:
            with _without_collection():
                return list(self._problems(rows, singly=self._shares_nothing(rows)))
        rows = tag_types.with_references(rows, self._estimated, self.reference_tag or ())
        fits = tag_types.fits(rows, self._apart(rows))
        return [replace(self.problem(own), keys={"experiments": name}) for name, own in fits]

    def problem(self, rows: Table) -> Problem:
        return next(self._problems(rows, singly=False))

    def _parameters(self, theta: Parameter, fishing: Parameter | None, keys: Keys) -> Quantities:
        """Those that may vary by experiment, and the derived values."""
        if self.log_linear:
            F = Parameter("F", scale="plain", start=0.5, keys=keys, bounds=ANY_SLOPE)
            return [F, Parameter("f", start=0.1, keys=keys)], [
                Derived("Z", scale="plain", keys=keys)
            ]
        # An experiment's own F is estimated as u, which can reach its bound of 1.
        if fishing is None:
            fishing = Parameter("u", scale="logit", start=0.4, keys=keys)
            other = Derived("F", keys=keys, via="u")
        else:
            other = Derived("u", scale="logit", keys=fishing.keys, via="F")
        if self.a == "estimate":
            return [theta, fishing, Parameter("a", scale="logit", start=0.5, keys=keys)], [other]
        return [theta, fishing], [other]

    def _about_year_0(self, rows: Table, late: Sequence[str]) -> str:
        note = f"Year 0{' of ' if late else ''}{', '.join(late)} is left out, because a = 1."
        if self.a == "data" and "a" not in rows:
            note += ' No later return came after the tagging date; a="estimate" keeps year 0.'
        return note

    def _problems(self, rows: Table, singly: bool) -> Iterator[Problem]:
        """One problem, or one for each experiment, cut from arrays that are made for them all."""
        from jaxtag.models.single_release import fast

        experiments, slots = _rows_by_tag_type(rows)
        present, returns = slots >= 0, _returns(self, rows, slots)
        years = np.arange(returns.shape[2])
        of_tags, data = tag_types.values(rows, slots, self._estimated)
        data = {"t": _year_left(rows["date"])[slots]} | data
        tags = rows["tag"][slots] if "tag" in rows else np.indices(slots.shape)[1] + 1
        # A column of the user's called year is the year of release, and may label the fits.
        timeline = {"return_year" if "year" in rows else "year": years}
        places, columns = (
            rows.rows[slots],
            np.array([rows.series.get(y, "") for y in years.tolist()]),
        )
        released = (rows["released"][slots] * present).sum(axis=1).tolist()
        M = Parameter("M", fixed=self.M, index=np.zeros(1 if singly else len(slots), np.int64))
        theta, fishing, before, late = (
            _theta(self, rows, slots),
            None,
            None,
            np.zeros(len(slots), bool),
        )
        if self.F != "experiment" and not self.log_linear:
            fishing = _over_experiments(
                rows, slots, "F", self.F, scale="log", start=0.5, bounds=(0.0, MAX_RATE)
            )
        equations: Equations = fast.FastSingleReleaseEquations(self.a == "estimate")
        if self.log_linear:
            equations, returns[..., 0] = fast.FastLogLinearEquations(), np.nan
        else:
            data["a"] = _share_before(self, rows, slots)
            if self.a == "estimate":
                data["dated"] = (rows["before"] + rows["after"])[slots] * present
                before = np.where(data["dated"] > 0, rows["before"][slots], np.nan)
            else:
                late = data["a"] == 1
                returns[late, :, 0] = np.nan

        def of(own: slice, width: int, labels: dict[str, Any]) -> Problem:
            names, at = experiments[own], (own, slice(width))
            keys = {"experiment": names[:, None], "tag": tags[at]}
            by_year = {name: label[..., None] for name, label in keys.items()} | timeline
            counts = {
                "returns": Counts(
                    returns[at], keys=by_year, rows=places[at][..., None], columns=columns
                )
            }
            if before is not None:
                counts["before"] = Counts(
                    before[at], keys=keys, rows=places[at], columns="before", complement="after"
                )
            parameters, derived = self._parameters(theta, fishing, {"experiment": names})
            note = ""
            if np.count_nonzero(late[own]):
                note = self._about_year_0(rows, list(names[late[own]]) if len(names) > 1 else [])
            return Problem(
                equations,
                parameters=[*parameters, *of_tags, M],
                derived=derived,
                data={name: values[at[: values.ndim]] for name, values in data.items()},
                counts=counts,
                released=sum(released[own]),
                keys=labels,
                note=note,
            )

        if not singly:
            yield of(slice(None), slots.shape[1], {})
            return
        widths = (present.sum(axis=1) + 1) // 2 * 2
        for at, (label, width) in enumerate(
            zip(as_labels(experiments), widths.tolist(), strict=True)
        ):
            yield of(slice(at, at + 1), width, {"experiment": label})

    def advice(self, unidentified: Sequence[str]) -> str:
        if self.log_linear:
            return "The log-linear check needs returns from two years after the year of tagging."
        if any(name.partition("[")[0] in self._estimated for name in unidentified):
            return "Each tag type needs returns in several years, beside those of another type."
        return "More years of returns would help, or a theta that is fixed or shared."

    def design_table(self, **design: Any) -> pd.DataFrame:
        """Lists have an entry for each tag type, and every experiment is alike."""
        import pandas as pd

        types = design_rows(
            design,
            released=(numbers(number(1, 1e9, whole=True)), ...),
            date=(lambda value: text(str(value)), "2001-01-01"),
            a=(number(0, 1), 0.0),
            shedding=(numbers(number(0, MAX_RATE)), 0.0),
            relative_theta=(numbers(number(LEAST, 1 / LEAST)), None),
            tag=(_labels, None),
            experiments=(number(1, 1000, whole=True), 1),
        )
        if len(types) > 1 and len(set(types.get("tag", ()))) != len(types):
            raise InputError(f"design.tag must name each of the {len(types)} tag types.")
        names = [str(number + 1) for number in range(types.pop("experiments")[0])]
        returns = {f"y{year}": 0 for year in range(self.years + 1)}
        return pd.DataFrame({"experiment": names}).merge(types, how="cross").assign(**returns)


def _rows_by_tag_type(rows: Table) -> tuple[NDArray[Any], Ints]:
    """The experiments, and the row of each experiment's tag types, with -1 where it has no more."""
    if len(rows) == 1:
        return rows["experiment"], np.array([[0, -1]])
    experiments, codes = factorise(rows["experiment"])
    tags = factorise(rows["tag"])[1] if "tag" in rows else np.arange(len(rows))
    if len(np.unique(codes * len(rows) + tags)) < len(rows):
        rows.refuse(rows.repeats(["tag", "experiment"], "experiment and tag"))
    order, sizes = np.lexsort((tags, codes)), np.bincount(codes)
    # An even width lets tables with one and with two tag types share their compiled code.
    slots = np.full((len(experiments), -(-sizes.max() // 2) * 2), -1)
    slots[codes[order], np.arange(len(rows)) - (np.cumsum(sizes) - sizes)[codes[order]]] = order
    return experiments, slots


def _year_left(dates: NDArray[Any]) -> Floats:
    """The paper's t: the share of the year that is left after each date of release."""
    year = dates.astype("datetime64[Y]")
    first, following = (
        start.astype(dates.dtype) for start in (year, year + np.timedelta64(1, "Y"))
    )
    return np.asarray(1 - (dates - first + np.timedelta64(1, "D")) / (following - first))


def _share_before(model: SingleRelease, rows: Table, slots: Ints) -> NDArray[Any]:
    """Each experiment's a: the share of a year's returns that precede the date of tagging."""
    if not isinstance(model.a, str):
        return np.full(len(slots), model.a)
    if model.a == "data" and "a" in rows:
        rows.refuse(rows.disagreements(["experiment"], "a", "experiment"))
        return np.asarray(rows["a"][slots[:, 0]])
    before, after = ((rows[name][slots] * (slots >= 0)).sum(axis=1) for name in ("before", "after"))
    return np.where(after > 0, before / np.maximum(before + after, 1), 1.0)


def _returns(model: SingleRelease, rows: Table, slots: Ints) -> Floats:
    """The returns as experiment by tag type by year, with NaN where they were not observed."""
    years = list(range(max(1, min(model.years, max(rows.series))) + 1))
    blank = np.full(len(rows), np.nan)
    returns = np.array([rows[rows.series[y]] if y in rows.series else blank for y in years]).T
    if "last_year" in rows:
        returns[release_years(rows)[:, None] + years > rows["last_year"][:, None]] = np.nan
    returns[rows["released"] == 0] = np.nan
    return np.where((slots >= 0)[..., None], returns[slots], np.nan)


def _theta(model: SingleRelease, rows: Table, slots: Ints) -> Parameter:
    if model.theta == "experiment" and not model._estimated and model._apart(rows):
        return Parameter("theta", scale="logit", start=0.4, index=np.zeros(1, dtype=np.int64))
    return _over_experiments(rows, slots, "theta", model.theta, scale="logit", start=0.4)


def _over_experiments(
    rows: Table, slots: Ints, name: str, spec: Structure, **form: Any
) -> Parameter:
    own = {name: rows[name] for name in rows.columns if name not in rows.series.values()}
    columns = {"year": release_years(rows)} | own
    grid = column_grid({name: values[slots[:, 0]] for name, values in columns.items()})
    every = np.ones(len(slots), dtype=bool)
    return grid.parameter(name, spec, every, **form)
