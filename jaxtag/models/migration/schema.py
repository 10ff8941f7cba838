"""The migration model's tables: returns, allowed moves, closed fisheries and catches."""

import re
from collections.abc import Iterator
from itertools import pairwise

import numpy as np

from jaxtag.models.rows import release_faults
from jaxtag.tables.schema import Column, Schema
from jaxtag.tables.table import Fault, Table, combine

MAX_SEASONS = 52
LONGEST_GAP = 30
TAGS = ("single", "double", "high")
#: With any columns of the user's own, these tell one release from another.
RELEASE = ("release_region", "release_year", "release_season", "tag")
#: These tell a release's returns apart.
OUTCOME = ("region", "year", "season", "tags_returned")
#: Each measure of a stock, and the column of the catch table that gives it.
STOCKS = {"N": "catch", "biomass": "weight"}


def own_columns(table: Table) -> list[str]:
    """The columns that the model gives no meaning, and `experiment`."""
    known = {*RELEASE, *OUTCOME, "released", "returns"}
    return [name for name in table.columns if name not in known]


def _return_faults(table: Table) -> Iterator[Fault]:
    returned, year, season = table["returns"] > 0, table["year"], table["season"]
    for name, blank in (("region", table["region"] == ""), ("year", np.isnan(year))):
        for row in np.flatnonzero(returned & blank):
            yield Fault(row, name, "is not allowed in a row that has returns: fill it in")
    release_year, release_season = table["release_year"], table["release_season"]
    for row in np.flatnonzero(returned & (year < release_year)):
        yield Fault(row, "year", f"is a return before the release in {release_year[row]}")
    for row in np.flatnonzero(returned & (year == release_year) & (season < release_season)):
        reason = f"is a return before the release in season {release_season[row]:g} of that year"
        yield Fault(row, "season" if "season" in table else "release_season", reason)
    double, tags = table["tag"] == "double", table["tags_returned"]
    reason = "needs a column 'tags_returned' that says whether 1 or 2 came back"
    for row in np.flatnonzero(returned & double & np.isnan(tags)):
        if "tags_returned" in table:
            yield Fault(row, "tags_returned", "is not allowed for double tags: write 1 or 2")
        else:
            yield Fault(row, "tag", reason)
    if "reward" in table and table["reward"].dtype == object:
        high = np.array([word.lower() == "high" for word in table["reward"]])
        for row in np.flatnonzero(high & (table["tag"] != "high")):
            yield Fault(row, "reward", "is not read by this model: write high in a column 'tag'")
    for row in np.flatnonzero(~double & (tags == 2)):
        yield Fault(row, "tags_returned", "is more tags than the fish carried")


def _release_faults(table: Table) -> Iterator[Fault]:
    release = [table[name] for name in (*RELEASE, *own_columns(table))]
    outcome = [table[name] for name in OUTCOME[:-1]] + [table["tags_returned"] == 2]
    same, cell = combine([*release, *outcome], len(table))
    repeated = same[cell] != np.arange(len(table))
    for row in np.flatnonzero(repeated):
        line = table.lines[same[cell[row]]]
        reason = f"is for the same release, place and time as row {line}: add them up"
        yield Fault(row, "returns", reason)
    yield from release_faults(table, release, table["returns"] * ~repeated, "release")


def _year_faults(table: Table) -> Iterator[Fault]:
    """A mistyped year would add hundreds of parameters, one for each fishery in the gap."""
    named = {"release_year": table["release_year"], "year": table["year"]}
    named["year"] = np.where(table["returns"] > 0, named["year"], np.nan)
    years = np.unique(np.concatenate(list(named.values())))
    middle = np.median(table["release_year"])
    for before, after in pairwise(years[~np.isnan(years)]):
        if after - before > LONGEST_GAP:
            reason = f"is {after - before:.0f} years from the other years: check it"
            for name, values in named.items():
                stray = np.flatnonzero(values == (before if after <= middle else after))
                yield from (Fault(row, name, reason) for row in stray)


def _season_faults(table: Table) -> Iterator[Fault]:
    if "season" in table and "release_season" not in table:
        for row in np.flatnonzero(table["season"] > 1)[:1]:
            yield Fault(row, "season", "needs a column 'release_season' to go with it")


def fixed_rate(text: str) -> float | None:
    """The number in a move's `movement` cell, if it holds one."""
    is_number = re.fullmatch(r"[-+]?(\d+[.,]?\d*|[.,]\d+)([eE][-+]?\d+)?", text)
    return float(text.replace(",", ".")) if is_number else None


def is_rate_name(text: str) -> bool:
    return text[:1].isalpha() and text.lower() not in ("estimate", "estimated")


def _move_faults(moves: Table) -> Iterator[Fault]:
    for row in np.flatnonzero((moves["from"] == moves["to"]) & (moves["to"] != "")):
        yield Fault(row, "to", "is where the move starts. Fish that make no move stay: remove it")
    for row, text in zip(np.arange(len(moves)), moves["movement"], strict=True):
        if (rate := fixed_rate(text)) is not None:
            if not 0 <= rate <= 1:
                yield Fault(row, "movement", "must be between 0 and 1")
        elif (text and not text[0].isalpha()) or text.lower() in ("fixed", "shared"):
            reason = "must be a number to fix the move, a name to share it, or blank to estimate it"
            yield Fault(row, "movement", reason)


def _season(name: str, default: float, *, blank: bool = True) -> Column:
    return Column(name, "count", default=default, blank=blank, low=1, high=MAX_SEASONS)


def _any_year(name: str) -> Column:
    """A year, or a blank for every year."""
    return Column(name, "count", default=np.nan, blank=True, high=9999)


SCHEMA = Schema(
    [
        Column("experiment", "text", required=False),
        Column("release_region", "text", synonyms=("release_area",)),
        Column("release_year", "year", low=0, high=9999),
        _season("release_season", 1.0, blank=False),
        Column("tag", "text", default="single", choices=TAGS, synonyms=("tag_type",)),
        Column("released", "count"),
        Column("region", "text", blank=True, synonyms=("recapture_region", "recapture_area")),
        Column("year", "count", blank=True, high=9999, synonyms=("recapture_year",)),
        Column(
            "season", "count", default=np.nan, blank=True, low=1, high=MAX_SEASONS,
            synonyms=("recapture_season",),
        ),
        Column("tags_returned", "count", default=np.nan, blank=True, low=1, high=2),
        Column("returns", "count"),
    ],
    checks=[_return_faults, _release_faults, _year_faults, _season_faults],
)  # fmt: skip

MOVES = Schema(
    [
        Column("release_region", "text", default="", blank=True),
        _season("release_season", np.nan),
        _season("season", np.nan),
        Column("from", "text"),
        Column("to", "text"),
        Column("movement", "text", default="", blank=True, synonyms=("rate",)),
        _any_year("year"),
        _any_year("release_year"),
    ],
    checks=[_move_faults],
)

CLOSED = Schema(
    [
        Column("region", "text"),
        _any_year("year"),
        _season("season", np.nan),
    ]
)

CATCH = Schema(
    [
        Column("region", "text"),
        Column("year", "year", low=0, high=9999),
        _season("season", np.nan),
        Column("catch", required=False, blank=True, low=0, synonyms=("catch_numbers", "harvest")),
        Column("weight", required=False, blank=True, low=0, synonyms=("landed_weight",)),
    ]
)


def idle_columns(table: Table) -> Iterator[str]:
    """A warning for each column that looks as if the model used it."""
    for name in (name for name in ("tagging_mortality", "retention") if name in table):
        yield f"{table.source}: the column {name!r} is not used. Lower `released` to allow for it."
