"""A study's design as a table: from numbers or a file, with any observed returns put in."""

import inspect
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from jaxtag.engine.own_models import check_equations
from jaxtag.engine.problem import Problem
from jaxtag.errors import InputError, suggest
from jaxtag.models.base import Model, build_problems, options_of, release_columns_of
from jaxtag.models.columns import overlooked_columns
from jaxtag.models.designs import whole_tags
from jaxtag.models.facts import USUAL_RELEASES
from jaxtag.models.options import number, parse_all
from jaxtag.studies.generate import continuation
from jaxtag.studies.spec.digest import digest
from jaxtag.studies.spec.scenarios import Scenario
from jaxtag.tables.table import Table

OWN_KEYS = ("table", "scale", "observed")
MAX_CELLS = 1_000_000
UNCORRECTED = (
    "This folder was begun by jaxtag 1.0.0, whose results for a design like this one have been "
    "corrected: observed releases now go on returning tags, and the design's numbers apply to new "
    "releases only. The folder keeps its old design. For corrected results, choose a new folder."
)


@dataclass(frozen=True, eq=False)
class DesignTable:
    """A study's table. Its observed counts stay the same in every replicate."""

    table: Table
    observed: frozenset[tuple[int, str]] = frozenset()  # the row and column of each real count
    earlier: frozenset[int] = frozenset()  # the rows of releases that have been made already


def table_for(model: Model, data: Any, name: str, by: Sequence[str]) -> Table:
    """The checked table that the study's setting `name` gives."""
    if not isinstance(data, str | pd.DataFrame | Table) and not hasattr(data, "__fspath__"):
        raise InputError(f"{name} must be a table: the path of a file, or example:NAME.")
    table = model.table(data)
    return replace(table, notes=(*table.notes, *overlooked_columns(model, table, by)))


def problems_for(model: Model, table: Table, by: Sequence[str]) -> list[Problem]:
    """The model's problems, but for those whose counts are sums of other problems' counts."""
    tables = {"", *options_of(model)}
    problems = build_problems(model, table, by)
    check_equations(problems[0])
    if (cells := sum(b.values.size for p in problems for b in p.counts.values())) > MAX_CELLS:
        raise InputError(f"One replicate has {cells:,} cells, and the limit is {MAX_CELLS:,}.")
    return [p for p in problems if all(block.table in tables for block in p.counts.values())]


def as_read_by(model: Model, table: Table, reader: Model) -> Table:
    """The table that `reader` checked, for another model. Their rows must mean the same."""
    alike = getattr(model, "schema", None) is getattr(reader, "schema", None)
    own = model.table(table if alike else table.to_frame())
    _, theirs, ours = np.intersect1d(table.rows, own.rows, return_indices=True)
    for name in (name for name in release_columns_of(reader, table).counts if name in own):
        if not np.array_equal(table[name][theirs], own[name][ours], equal_nan=True):
            raise InputError(
                "A fitted model groups the releases differently from the truth. Give both the "
                "same classes."
            )
    return own


def count_columns(table: Table, problems: Iterable[Problem]) -> set[str]:
    """The table's columns of returns, which a replicate draws anew."""
    blocks = [block for p in problems for block in p.counts.values() if not block.table]
    named = {name for b in blocks for name in (*np.ravel(b.columns).tolist(), b.complement)}
    return {*table.series.values(), *named} & set(table.columns)


def _from_numbers(model: Model, numbers: Mapping[str, Any], observed: Table | None) -> Table:
    """The table that the model makes from a design's numbers, such as `released` and `years`."""
    signature = inspect.signature(model.design_table)
    try:
        inspect.signature(type(model).design_table).bind(model, **numbers)
    except TypeError as error:
        known = [name for name, p in signature.parameters.items() if p.kind is not p.VAR_KEYWORD]
        hint = suggest(next((n for n in numbers if n not in known), ""), [*known, *OWN_KEYS])
        raise InputError(f"The design does not suit the model: {error}. {hint}") from None
    if observed is None:
        frame = model.design_table(**numbers)
    else:
        frame = continuation.new_releases(model, numbers, observed)
    frame.attrs["source"] = "the design"
    return model.table(frame)


def _scaled(model: Model, table: Table, scale: float, by: Sequence[str]) -> Table:
    """The table with `scale` times its releases, and returns of 0, which fit any release."""
    counts = set(table.series.values()) or count_columns(table, problems_for(model, table, by))
    if not (releases := release_columns_of(model, table).counts):
        raise InputError(f"design.scale needs a column of releases: {', '.join(USUAL_RELEASES)}.")
    columns = {name: table[name] * 0 for name in counts}
    columns |= {name: whole_tags(table[name] * scale) for name in releases}
    frame = replace(table, columns=table.columns | columns).to_frame()
    frame.attrs["source"] = f"{table.source}, scaled"
    return model.table(frame)


def _keys(table: Table, names: Sequence[str]) -> list[tuple[Any, ...]]:
    """Each row's labels. They are compared as text, so that blanks match."""
    columns = (map(continuation.as_text, table[name].tolist()) for name in names)
    return list(zip(*columns, strict=True)) if names else [()] * len(table)


def _joined(
    model: Model,
    planned: Table,
    unscaled: Table,
    observed: Table,
    by: Sequence[str],
    continues: bool,
) -> DesignTable:
    """Observed rows take the place of the planned rows that they match, and others are added."""
    # The design alone may release nothing, or lack the years that the model's options name.
    counts = {*planned.series.values(), *observed.series.values()}
    if not counts:
        whole = observed if "release_year" in observed else planned
        counts = count_columns(whole, problems_for(model, whole, by))
    columns, is_dated = release_columns_of(model, planned), continues and "release_year" in observed
    # A dated release is known by its labels, whatever size the design would give it.
    unnamed = {*counts, *columns.counts} if is_dated else counts
    keys = [name for name in planned.columns if name in observed.columns and name not in unnamed]
    old, new = (
        pd.DataFrame({n: t[n] for n in t.columns if n in planned or n in observed})
        for t in (observed, planned)
    )
    row_of = {key: row for row, key in enumerate(_keys(unscaled, keys))}
    old.index = pd.Index(
        row_of.pop(key, len(new) + row) for row, key in enumerate(_keys(observed, keys))
    )
    frame = old.combine_first(new)[list(dict.fromkeys([*new, *old]))].sort_index()
    notes = list(observed.notes)
    if is_dated:
        frame = continuation.continued(frame, old.index, planned, observed, notes)
    held = old[[name for name in old if name in counts]].reindex(frame.index).notna()
    frame = frame.reset_index(drop=True)
    frame.attrs["source"] = f"the design joined to {observed.source}"
    places = frozenset((row, name) for name in held for row in np.flatnonzero(held[name]).tolist())
    table = model.table(frame)
    table = replace(table, notes=tuple(dict.fromkeys([*table.notes, *notes])))
    earlier = {row for row, _ in places}
    if is_dated:
        releases = _keys(table, [name for name in keys if name not in columns.outcomes])
        made = {releases[row] for row in earlier}
        earlier = {row for row, release in enumerate(releases) if release in made}
    return DesignTable(table, places, frozenset(earlier))


def _design_table(model: Model, scenario: Scenario, default: Any, continues: bool) -> DesignTable:
    design, by = scenario["design"], scenario["by"]
    numbers = {name: value for name, value in design.items() if name not in OWN_KEYS}
    if "table" in design and numbers:
        raise InputError(
            f"design.{name} cannot go with design.table, which takes only scale and observed. "
            f"{suggest(name, OWN_KEYS)}"
            for name in numbers
        )
    observed = None
    if "observed" in design:
        observed = table_for(model, scenario.path(design["observed"]), "design.observed", by)
    if "table" in design or (default is not None and not numbers):
        table = table_for(model, scenario.path(design.get("table", default)), "design.table", by)
    else:
        table = _from_numbers(model, numbers, observed if continues else None)
    unscaled = table
    if "scale" in design:
        scale = parse_all({"scale": (number(0, 1e6), design["scale"])}, "design.")["scale"]
        table = _scaled(model, table, scale, by)
    if observed is None:
        return DesignTable(table)
    return _joined(model, table, unscaled if continues else table, observed, by, continues)


def design_table_of(model: Model, scenario: Scenario, default: Any = None) -> DesignTable:
    """A scenario's table. `default` serves if its design has neither numbers nor a table."""
    if not scenario["_first_release"] or "observed" not in scenario["design"]:
        return _design_table(model, scenario, default, continues=True)
    # A folder's pieces add up only under the design that it began with, and 1.0.0 only set the
    # observed rows beside the planned ones.
    begun = _design_table(model, scenario, default, continues=False)
    with suppress(InputError):
        now = _design_table(model, scenario, default, continues=True)
        if digest(now.table) == digest(begun.table):
            return now
    return replace(begun, table=replace(begun.table, notes=(*begun.table.notes, UNCORRECTED)))
