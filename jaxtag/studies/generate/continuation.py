"""Continue a programme: new releases shaped like the observed ones, and new years for those."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from jaxtag.errors import InputError, abridged
from jaxtag.models.base import Model, release_columns_of
from jaxtag.models.migration.model import Migration
from jaxtag.models.recoveries.columns import numbers_in
from jaxtag.models.recoveries.design import CLASSES
from jaxtag.models.recoveries.model import RecoveryModel
from jaxtag.tables.table import Table, factorise


def as_text(label: Any) -> str:
    """The same for 2 and 2.0."""
    return f"{label:.15g}" if isinstance(label, float) else str(label)


def last_year(table: Table) -> int:
    """The last year of returns that a table of dated releases has."""
    if table.series:
        years = np.array(list(table.series))[~np.isnan(table.wide()).all(axis=0)]
    else:
        years = table.columns.get("year", np.zeros(0))
    return int(np.nanmax([*years, *table["release_year"]]))


def _labels(table: Table, column: str) -> list[str]:
    return [as_text(label) for label in factorise(table[column])[0].tolist()]


def _own_columns(model: Model, observed: Table) -> list[str]:
    """The user's columns, such as sex, that tell apart the releases of one year."""
    columns = release_columns_of(model, observed)
    known = {"release_year", "reward", "tags", *columns.outcomes, *CLASSES.values()}
    frame = pd.DataFrame({n: observed[n] for n in observed.columns if n in known})
    found = []
    for name in (n for n in observed.columns if n not in known and observed[n].dtype == object):
        if frame.assign(**{name: observed[name]}).duplicated().sum() < frame.duplicated().sum():
            frame[name] = observed[name]
            found.append(name)
    return found


def _like_recoveries(model: Model, observed: Table) -> dict[str, Any]:
    """The design numbers that give new releases the classes and outcomes of the observed ones."""
    live = observed.take(observed["source"] != "planted")
    usual: dict[str, Any] = {
        name: _labels(live, column)
        for name, column in CLASSES.items()
        if column in live and name in ("groups", "ages", "regions")
    }
    if fleets := getattr(model, "fleets", None):
        usual["fleets"] = _labels(live, fleets)
    usual["catch_and_release"] = bool((live["fate"] == "released").any())
    usual["port_sampling"] = bool((live["source"] == "solicited").any())
    return usual


def new_releases(model: Model, numbers: Mapping[str, Any], observed: Table) -> pd.DataFrame:
    """The design's own table. What its numbers leave out follows the observed programme."""
    if not isinstance(model, RecoveryModel | Migration):
        return model.design_table(**numbers)
    usual: dict[str, Any] = {"released": 0}
    # Where the observed years count from 1, as a design's do, the design starts beside them.
    if observed["release_year"].min() > 1:
        usual["first_year"] = last_year(observed) + 1
    if isinstance(model, Migration):
        regions = [*_labels(observed, "release_region"), *_labels(observed, "region")]
        usual["regions"] = [name for name in dict.fromkeys(regions) if name]
        seasons = int(np.nanmax(observed["season"], initial=1))
        if model.seasons is None and seasons > 1:
            model = replace(model, seasons=seasons)
        return model.design_table(**usual | dict(numbers))

    usual |= _like_recoveries(model, observed)
    # A column of the user's own serves as the groups, or as the regions beside those.
    spare = [name for name in ("groups", "regions") if CLASSES[name] not in observed]
    own = dict(zip(spare, _own_columns(model, observed), strict=False))
    usual |= {name: _labels(observed, column) for name, column in own.items()}
    frame = model.design_table(**usual | dict(numbers))
    frame = frame.rename(columns={CLASSES[name]: column for name, column in own.items()})
    for name in ("tags", "tags_returned"):
        if name not in frame and numbers_in(observed, name) is not None:
            frame[name] = 1
    return frame


def _require_labels(frame: pd.DataFrame, is_old: Any, planned: Table, observed: Table) -> None:
    """Fill the columns that only one of the two tables has, where they can mean only one thing."""
    for name in frame.columns.difference([*planned.series.values(), *observed.series.values()]):
        if name in planned.columns and name in observed.columns:
            continue
        lacking = ~is_old if name in observed.columns else is_old
        blank = lacking & frame[name].isna().to_numpy()
        values = frame[name].dropna().unique()
        if not blank.any():
            continue
        if name in ("tags", "tags_returned", "release_time") and name in planned.columns:
            frame.loc[blank, name] = 0 if name == "release_time" else 1
        elif len(values) == 1:
            frame.loc[blank, name] = values[0]
        elif name in CLASSES.values():
            setting = next(key for key, column in CLASSES.items() if column == name)
            raise InputError(
                f"design.{setting} is missing: {observed.source} has a column {name!r}."
                if name in observed.columns
                else f"design.{setting} needs a column {name!r} in {observed.source} too."
            )


def continued(
    frame: pd.DataFrame, old: pd.Index, planned: Table, observed: Table, notes: list[str]
) -> pd.DataFrame:
    """The joined table, with the observed releases watched in the design's new years.

    `old` holds the index of the observed rows. A design that ends with the observed years asks
    what more tags would have done then, and is left as it is.
    """
    last, end = last_year(observed), last_year(planned)
    if end <= last:
        return frame
    is_old = frame.index.isin(old)
    if (planned["release_year"] > last).any():
        is_past = ~is_old & frame["release_year"].isin(observed["release_year"])
        if years := sorted(set(frame["release_year"][is_past & (frame["released"] > 0)])):
            notes.append(
                f"The design's numbers apply to new releases only, so it adds no tags in "
                f"{abridged(list(map(as_text, years)), 5)}, which {observed.source} covers."
            )
        frame, is_old = frame[~is_past], is_old[~is_past]
    frame = frame.copy()
    if not observed.series:
        return frame
    _require_labels(frame, is_old, planned, observed)
    at_large = is_old & (frame["source"] != "planted" if "source" in frame else True)
    for year in range(last + 1, end + 1):
        frame.loc[at_large, observed.series.get(year) or planned.series.get(year, str(year))] = 0.0
    return frame
