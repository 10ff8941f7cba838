"""`tabulate`: from releases and recaptures to a model's table."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import pandas as pd

from jaxtag.errors import InputError, all_of, suggest
from jaxtag.models.options import parse_all
from jaxtag.models.registry import unknown_kind
from jaxtag.tables.checking import check
from jaxtag.tables.display import Readable
from jaxtag.tables.matching import match_headers
from jaxtag.tables.reader import read, with_name
from jaxtag.tables.schema import Column, Schema
from jaxtag.tables.table import Table
from jaxtag.tabulation import pulses, shares, yearly
from jaxtag.tabulation.batches import Frames
from jaxtag.tabulation.records import Records
from jaxtag.tabulation.schema import LOSSES, RECAPTURES, RELEASES, schema_of
from jaxtag.tabulation.settings import PARSERS, Settings

#: Columns that the tables make for themselves, and that `by` therefore cannot name.
RESERVED = (
    "released returns release_year release_season release_region release_time year season date "
    "last_year before after time pulse tag tag_number mean_length held died shed fate source"
).split()


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Tabulation(Readable):
    """A model's table, and what became of every row that went into it.

    Attributes
    ----------
    table : DataFrame
        Ready for `fit`.
    accounts : DataFrame
        `table`, `outcome` and `rows`: how many rows of each input were counted, and how many
        were left out for each reason.
    left_out : DataFrame
        `table`, `row`, `tag_number` and `reason` for each row that was not counted.
    catch : DataFrame or None
        For stock-size, the model's `catch`.
    growth : DataFrame or None
        For selectivity with lengths at recapture, the model's `growth`.
    """

    table: pd.DataFrame
    accounts: pd.DataFrame
    left_out: pd.DataFrame
    catch: pd.DataFrame | None = None
    growth: pd.DataFrame | None = None
    _notes: tuple[str, ...] = ()

    def frames(self) -> dict[str, pd.DataFrame]:
        """Every frame, by name."""
        return {name: each for name, each in vars(self).items() if isinstance(each, pd.DataFrame)}

    def warnings(self) -> list[str]:
        """What was assumed, and a line of accounts for each input."""
        lines = []
        for name, own in self.accounts.groupby("table", sort=False):
            parts = [f"{rows:,} {outcome}" for _, outcome, rows in own.to_numpy()]
            left = f"; left out: {', '.join(parts[1:])}" if len(parts) > 1 else ""
            lines.append(f"Of {own['rows'].sum():,} {name}, {parts[0]}{left}.")
        return [*self._notes, *lines]

    def _sections(self, limit: int | None = None) -> list[str | pd.DataFrame]:
        return [self.table, "\n".join(self.warnings())]


class Recipe(NamedTuple):
    """How one kind of table is counted. Among its columns, a ? marks an optional one."""

    build: Callable[[Records, Settings], Frames]
    releases: str
    recaptures: str
    options: str


_RECOVERIES = Recipe(
    yearly.recoveries,
    "release_date group? age? reward?",
    "recapture_date fate? source?",
    "year_start last_year",
)
RECIPES = {
    "single-release": Recipe(
        yearly.single_release,
        "release_date experiment? tag_type? reward?",
        "recapture_date",
        "last_year",
    ),
    "rates": _RECOVERIES,
    "brownie": _RECOVERIES,
    "selectivity": Recipe(
        shares.selectivity,
        "release_date length experiment? period?",
        "recapture_date gear? recapture_length?",
        "year_start width top window",
    ),
    "reporting": Recipe(
        shares.reporting, "release_date reward experiment?", "recapture_date", "year_start window"
    ),
    "tag-loss": Recipe(
        shares.tag_loss, "release_date tags? tag_type?", "recapture_date tags_returned?", "window"
    ),
    "holding": Recipe(shares.holding, "gear?", "fate", ""),
    "exploitation": Recipe(
        shares.exploitation,
        "release_date reward? experiment?",
        "recapture_date",
        "year_start window",
    ),
    "stock-size": Recipe(
        pulses.stock_size,
        "release_date reward? experiment?",
        "recapture_date",
        "year_start landings pulses mean_weight",
    ),
    "migration": Recipe(
        yearly.migration,
        "release_date region reward? tags? tag_type?",
        "recapture_date region tags_returned?",
        "year_start last_year seasons",
    ),
}


def _settings(kind: str, options: dict[str, Any]) -> Settings:
    if not isinstance(kind, str) or kind not in RECIPES:
        raise unknown_kind(kind)
    given = {name: value for name, value in options.items() if value is not None}
    allowed = ["by", "min_length", *RECIPES[kind].options.split()]
    if unused := [name for name in given if name not in allowed]:
        raise InputError(
            f"{name} does not apply to {kind}, whose options are {', '.join(allowed)}."
            for name in unused
        )
    settings = Settings(**parse_all({n: (PARSERS[n], value) for n, value in given.items()}))
    if reserved := [name for name in settings.by if name in RESERVED]:
        raise InputError(f"`by` cannot name {reserved[0]!r}, which the table makes for itself.")
    return settings


def _schema(columns: Sequence[Column], listed: str) -> Schema:
    needs = [name for name in listed.split() if not name.endswith("?")]
    return schema_of(columns, needs, listed.replace("?", "").split())


def _checked(frame: pd.DataFrame, schema: Schema, by: Sequence[str], may_be_empty: bool) -> Table:
    table = check(frame, schema, own=by, may_be_empty=may_be_empty)
    if missing := [name for name in by if name not in table]:
        raise InputError(
            f"{table.source} has no column {name!r} to tabulate by. {suggest(name, frame.columns)}"
            for name in missing
        )
    return table


def _read_twice(frames: Sequence[pd.DataFrame], schemas: Sequence[Schema]) -> list[str]:
    """If one table is given twice, the headers that would describe both release and recapture."""
    releases, recaptures = frames
    if releases.shape != recaptures.shape:
        return []
    if not recaptures.set_axis(releases.columns, axis="columns").equals(releases):
        return []
    taken = []
    for frame, schema in zip(frames, schemas, strict=True):
        declared = {column.name for column in schema.columns} - {"tag_number"}
        names = match_headers(list(frame.columns), schema, "").names
        taken.append([header for header, name in names.items() if name in declared])
    return [header for header in taken[0] if header in taken[1]]


def _records(kind: str, releases: Any, recaptures: Any, settings: Settings) -> Records:
    recipe, held = RECIPES[kind], kind == "holding"
    measured = "" if settings.min_length is None else " length"
    first = _schema(RELEASES, recipe.releases + measured)
    second = _schema(LOSSES if held else RECAPTURES, recipe.recaptures)
    frames = all_of(
        partial(read, with_name(releases, "the releases")),
        partial(read, with_name(recaptures, "the recaptures")),
    )
    shared = _read_twice(frames, (first, second))
    notes = [
        f"One table is given twice, so {header!r} is read for the release only."
        for header in shared
    ]
    try:
        tables = all_of(
            partial(_checked, frames[0], first, settings.by, False),
            partial(_checked, frames[1].drop(columns=shared), second, (), True),
        )
    except InputError as error:
        raise InputError([*error.problems, *notes]) from None
    records = Records(*tables, first_only=not held)
    records.notes += notes
    if settings.min_length is not None:
        records.releases.require("length")
        records.releases.leave_out(tables[0]["length"] < settings.min_length, "below min_length")
    return records


def tabulate(
    kind: str,
    releases: Any,
    recaptures: Any,
    *,
    by: str | Sequence[str] | None = None,
    year_start: int | str | None = None,
    last_year: int | None = None,
    min_length: float | None = None,
    width: float | None = None,
    top: float | None = None,
    window: float | None = None,
    seasons: int | Sequence[float] | None = None,
    landings: Any = None,
    pulses: Sequence[Any] | str | None = None,
    mean_weight: float | None = None,
) -> Tabulation:
    """Build a model's table from records with one row a fish.

    Parameters
    ----------
    kind : str
        The model, as the command line names it: ``"rates"``, ``"single-release"``, and so on.
    releases, recaptures : DataFrame or path
        Joined on `tag_number`, and dated by `release_date` and `recapture_date`.
    by : str or list of str, optional
        Further columns of the releases to keep apart.
    year_start : int or str, optional
        The month in which the tagging year starts. By default January.
    last_year : int, optional
        The last year in which returns were collected. By default the last in the records.
    min_length : float, optional
        Leave out fish that were shorter at release.
    width, top : float, optional
        The width of the length classes, and the length from which they join in one.
    window : float, optional
        Leave out recaptures after this many years at liberty. For selectivity it is 1 by default.
    seasons : int or list of float, optional
        For migration: the number of equal seasons in a year, or each one's share of it.
    landings : DataFrame or path, optional
        For stock-size: `date`, and `catch` in numbers or `weight`.
    pulses : list of dates, optional
        The first day of each fishing pulse. By default 14 days without landings end one.
    mean_weight : float, optional
        The weight of one fish, in the unit of the landings' `weight`.

    Returns
    -------
    Tabulation

    Raises
    ------
    InputError
        With every cell that cannot be read. Blank cells and unmatched tags are listed instead.
    """
    given = locals()
    settings = _settings(kind, {name: given[name] for name in PARSERS})
    records = _records(kind, releases, recaptures, settings)
    frames = RECIPES[kind].build(records, settings)
    if "experiment" in frames["table"]:
        frames["table"] = frames["table"].astype({"experiment": "str"})
    return Tabulation(
        **frames,
        accounts=pd.concat([each.accounts() for each in records.ledgers], ignore_index=True),
        left_out=pd.concat([each.left_out() for each in records.ledgers], ignore_index=True),
        _notes=tuple(records.notes),
    )
