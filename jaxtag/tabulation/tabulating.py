"""`tabulate`: from releases and recaptures to a model's table."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import pandas as pd

from jaxtag.errors import InputError
from jaxtag.models.options import parse_all
from jaxtag.models.registry import unknown_kind
from jaxtag.tables.codes import Codes
from jaxtag.tables.display import Readable
from jaxtag.tables.reader import read_coded, with_name
from jaxtag.tables.usage import columns_used
from jaxtag.tabulation import losses, spellings
from jaxtag.tabulation.batches import Frames
from jaxtag.tabulation.cautions import whole_months
from jaxtag.tabulation.inputs import Input, own_flag, read_records
from jaxtag.tabulation.recipes import double_tags, pulses, shares, yearly
from jaxtag.tabulation.records import Records
from jaxtag.tabulation.schema import LANDINGS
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
        For stock-size, and for migration with `landings`, the model's `catch`.
    growth : DataFrame or None
        For selectivity with lengths at recapture, the model's `growth`.
    """

    table: pd.DataFrame
    accounts: pd.DataFrame
    left_out: pd.DataFrame
    catch: pd.DataFrame | None = None
    growth: pd.DataFrame | None = None
    _notes: tuple[str, ...] = ()
    _columns: tuple[str, ...] = ()  # a line for each input, on the columns that were used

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
        return [self.table, "\n".join(self.warnings()), "\n".join(self._columns)]


class Recipe(NamedTuple):
    """How one kind of table is counted.

    Among its columns, a ? marks an optional one, and a ~ one that is passed over if it is faulty.
    """

    build: Callable[[Records, Settings], Frames]
    releases: str
    recaptures: str
    options: str


_DATED = "recapture_date days_at_liberty~ months_at_liberty~"
RECIPES = {
    "single-release": Recipe(
        yearly.single_release,
        "release_date experiment? tag_type? reward~",
        _DATED,
        "last_year",
    ),
    "rates": Recipe(
        yearly.recoveries,
        "release_date group? age? reward? tags~ tag_type~",
        f"{_DATED} fate? source? tags_returned~",
        "year_start last_year width top seasons fleets",
    ),
    "brownie": Recipe(
        partial(yearly.recoveries, pooled=True),
        "release_date group? age? reward?",
        f"{_DATED} fate~ source~",
        "year_start last_year",
    ),
    "selectivity": Recipe(
        shares.selectivity,
        "release_date length experiment? period?",
        f"{_DATED} gear? recapture_length?",
        "year_start width top window",
    ),
    "reporting": Recipe(
        shares.reporting, "release_date reward experiment?", _DATED, "year_start window"
    ),
    "tag-loss": Recipe(
        double_tags.tag_loss,
        "release_date tags? tag_type? second_tag_type?",
        f"{_DATED} tags_returned? tag_kept?",
        "window",
    ),
    "holding": Recipe(shares.holding, "gear?", "fate", ""),
    "exploitation": Recipe(
        shares.exploitation,
        "release_date reward? experiment?",
        _DATED,
        "year_start window",
    ),
    "stock-size": Recipe(
        pulses.stock_size,
        "release_date reward? experiment?",
        _DATED,
        "year_start landings pulses mean_weight",
    ),
    "migration": Recipe(
        yearly.migration,
        "release_date region reward? tags? tag_type?",
        f"{_DATED} region tags_returned?",
        "year_start last_year seasons landings mean_weight",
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
    if "mean_weight" in given and "landings" not in given and kind == "migration":
        raise InputError("mean_weight applies only to `landings`: give those too.")
    settings = Settings(**parse_all({n: (PARSERS[n], value) for n, value in given.items()}))
    if reserved := [name for name in settings.by if name in RESERVED]:
        raise InputError(f"`by` cannot name {reserved[0]!r}, which the table makes for itself.")
    if settings.fleets in (
        *RESERVED,
        *settings.by,
        "group",
        "age",
        "reward",
        "length",
        "tags",
        "tags_returned",
    ):
        raise InputError(
            f"`fleets` cannot name {settings.fleets!r}, which has another meaning in the table."
        )
    return settings


def _records(
    kind: str, releases: Any, recaptures: Any, settings: Settings, codes: Codes
) -> tuple[Records, list[Input]]:
    recipe = RECIPES[kind]
    measured = " length" if settings.min_length is not None or settings.has_length_classes else ""
    listed = (recipe.releases + measured, recipe.recaptures)
    records, given = read_records(kind, (releases, recaptures), listed, settings, codes)
    if settings.min_length is not None:
        short = records.releases.table["length"] < settings.min_length
        records.releases.require("length")
        records.releases.leave_out(short, "below min_length")
    return records, given


def _warn_of_bias(kind: str, records: Records, given: list[Input], settings: Settings) -> None:
    losses.lost_returns(kind, records, given[1], settings)
    records.caution(spellings.near_misses(records))
    if kind not in ("holding", "tag-loss"):
        losses.live_sightings(records, given[1])
    records.notes += whole_months(records.recaptures)
    records.notes += losses.lost_releases(records.releases)
    for ledger, each in zip(records.ledgers, given, strict=False):
        losses.unread_columns(records, ledger, each)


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
    fleets: str | None = None,
    recode: Mapping[str, Mapping[Any, Any]] | None = None,
    where: Mapping[str, Any] | None = None,
    ignore: str | Sequence[str] | None = None,
    missing: str | Sequence[Any] | None = None,
) -> Tabulation:
    """Build a model's table from records with one row a fish.

    Parameters
    ----------
    kind : str
        The model, as the command line names it: ``"rates"``, ``"single-release"``, and so on.
    releases, recaptures : DataFrame or path
        Joined on `tag_number`, and dated by `release_date` and `recapture_date`. Releases may
        also be counts, `released`, if each recapture gives its `batch` or its `release_date`.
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
        The number of equal seasons in a year, or each one's share of it. For rates, each season's
        releases get their own rows, with a `release_time`.
    landings : DataFrame or path, optional
        For stock-size: `date`, and `catch` in numbers or `weight`. For migration, `region` too.
    pulses : list of dates, optional
        The first day of each fishing pulse. By default 14 days without landings end one.
    mean_weight : float, optional
        The weight of one fish, in the unit of the landings' `weight`.
    fleets : str, optional
        For rates: the column of the recaptures that names each one's fleet.
    recode, where, ignore, missing : optional
        Your own codes, as for `read`. Each acts on whichever tables have its column.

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
    codes = Codes(recode, where, ignore, missing)
    if landings is not None:
        landed = read_coded(with_name(landings, "the landings"), codes, LANDINGS)
        settings = replace(settings, landings=landed)
    records, inputs = _records(kind, releases, recaptures, settings, codes)
    with own_flag("landing"):
        frames = RECIPES[kind].build(records, settings)
    _warn_of_bias(kind, records, inputs, settings)
    labels = frames["table"].select_dtypes(exclude="number")
    spellings.split_labels(records, {label for _, own in labels.items() for label in own.unique()})
    if "experiment" in frames["table"]:
        frames["table"] = frames["table"].astype({"experiment": "str"})
    if carried := [*records.serious, *records.cautions]:
        frames["table"].attrs["notes"] = carried
    return Tabulation(
        **frames,
        accounts=pd.concat([each.accounts() for each in records.ledgers], ignore_index=True),
        left_out=pd.concat([each.left_out() for each in records.ledgers], ignore_index=True),
        _notes=tuple(dict.fromkeys([*records.serious, *records.notes])),
        _columns=tuple(columns_used(e.table.source, e.table.uses) for e in records.ledgers),
    )
