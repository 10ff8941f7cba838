"""What a multi-year model's structures may name, and what its parameters then vary by."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from jaxtag.engine.problem import Derived, Mask, Parameter, Scale
from jaxtag.errors import InputError
from jaxtag.models.grid import Grid, Variable
from jaxtag.models.recoveries.cohorts import Cohorts, age_column
from jaxtag.tables.table import Fault, Table
from jaxtag.tables.values.vocabulary import age_class


def _ages(rows: Table, column: str) -> tuple[NDArray[np.int64], bool]:
    """Ages at release, and whether they are the two classes young and adult."""
    words = [str(age).lower() for age in rows[column]]
    if None not in (classes := [age_class(word) for word in words]):
        return np.array(classes), True
    digits = [word.removeprefix("age").strip() for word in words]
    reason = (
        "is not an age: write whole numbers in every row, or young and adult in every row. "
        f"--recode {column}=CODE:young translates a code, and --where keeps only some rows"
    )
    unread = [row for row, word in enumerate(digits) if not word.isdecimal() or len(word) > 3]
    unread = [row for row in unread if classes[row] is None] or unread
    rows.refuse(Fault(row, column, reason) for row in unread)
    return np.array([int(word) for word in digits]), False


def _known_ages(cohorts: Cohorts) -> tuple[NDArray[np.int64], bool] | None:
    """Ages that cannot be read are an error only if a structure needs them."""
    column = age_column(cohorts.rows)
    try:
        return _ages(cohorts.rows, column) if column and column != cohorts.fleet_column else None
    except InputError:
        if {"age", "Age"} & set(cohorts.variables):
            raise
        return None


def _yearly(
    cohorts: Cohorts, table: Table, taken: dict[str, Variable]
) -> Iterator[tuple[str, Variable]]:
    """The columns of a table of covariates by year, but for names that are `taken`."""
    row_of = {year: row for row, year in enumerate(table["year"])}
    rows = np.array([row_of.get(year, -1) for year in cohorts.years])
    for name in (name for name in table.columns if name not in taken):
        is_text = table[name].dtype == object
        values = np.where(rows >= 0, table[name][rows], "" if is_text else np.nan)
        yield name, Variable(values[None, None], is_text, "year")


def grid_of(cohorts: Cohorts, max_age: int | None, by_year: Table | None) -> Grid:
    """Everything that a structure may name."""
    variables = {
        name: Variable(labels[:, None, None], labels.dtype == object)
        for name, labels in cohorts.strata.items()
        if name != "age"
    }
    for name in (name for name in cohorts.covariates if name not in cohorts.strata):
        variables[name] = Variable(cohorts.rows[name][cohorts.first_row][..., None], False)
    since = np.maximum(cohorts.since_release, 0)
    if found := _known_ages(cohorts):
        ages, classes = found
        now = ages[cohorts.first_row.max(axis=1)][:, None, None] + since
        now = np.minimum(now, 1 if classes else now.max() if max_age is None else max_age)
        labels = np.array(["young", "adult"], dtype=object)[now] if classes else now
        variables |= {"age": Variable(labels), "Age": Variable(now, False, "age")}
    years, releases = cohorts.years[None, None], cohorts.years[None, : since.shape[1], None]
    variables |= {
        "cohort": Variable(releases),
        "Cohort": Variable(releases - cohorts.years[0], False, "cohort"),
        "since_release": Variable(since),
        "Since_release": Variable(since, False, "since_release"),
        "newly_tagged": Variable(np.where(since == 0, "yes", "no").astype(object)),
        "year": Variable(years),
        "Year": Variable(years - cohorts.years[0], False, "year"),
    }
    if by_year is not None:
        variables = variables | dict(_yearly(cohorts, by_year, variables))
    return Grid(variables, listed=[list(cohorts.rows.series)])


def with_fleets(grid: Grid, cohorts: Cohorts) -> Grid:
    """The grid of a rate of capture, which has the fleets on an axis before the strata."""
    if cohorts.fleet_column is None:
        return grid
    fleet = {cohorts.fleet_column: Variable(cohorts.fleets[:, None, None, None])}
    return replace(grid, variables={**fleet, **grid.variables})


def by_cohort(grid: Grid) -> Grid:
    """The grid of something that is settled at release: there, `year` is the year of release."""
    variables = {name: v._replace(values=v.values[..., :1]) for name, v in grid.variables.items()}
    cohorts = grid.variables["cohort"].values.shape[1]
    for name, variable in grid.variables.items():
        if (variable.key or name) == "year":
            variables[name] = variable._replace(values=variable.values[0, 0, :cohorts, None][None])
    for name in ("since_release", "Since_release", "newly_tagged"):
        del variables[name]
    return replace(grid, variables=variables)


def span_of(
    grid: Grid, parts: Sequence[Parameter], also: Sequence[str] = ()
) -> tuple[list[str], tuple[int, ...]]:
    """The keys and the shape of a value that varies with `parts` and with the variables `also`."""
    names = [*(key for part in parts for key in part.keys), *also]
    keys = grid.keys_for([name for name in names if name in grid.variables])
    shapes = [*map(extent, parts), *(grid.variables[key].values.shape for key in keys)]
    return keys, np.broadcast_shapes((1, 1, 1), *shapes)


def derived_over(
    name: str,
    scale: Scale,
    grid: Grid,
    used: Mask,
    parts: Sequence[Parameter],
    also: Sequence[str] = (),
) -> Derived:
    """A value that varies wherever one of its parts does, and with the variables in `also`."""
    keys, shape = span_of(grid, parts, also)
    labels = {key: grid.variables[key].values for key in keys}
    shape = np.broadcast_shapes((1,) * used.ndim, shape)
    where = np.zeros(shape, dtype=bool)
    where.flat[grid.distinct(keys, used, shape)[0]] = True
    return Derived(name, scale=scale, keys=labels, where=where)


def extent(parameter: Parameter) -> tuple[int, ...]:
    """Its sizes along stratum, cohort and year."""
    index = parameter.index
    return index.shape[-3:] if index is not None and index.ndim >= 3 else (1, 1, 1)


def varies_by_cohort(parameters: Sequence[Parameter]) -> bool:
    return any(extent(parameter)[1] > 1 for parameter in parameters)
