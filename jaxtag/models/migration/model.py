"""The migration model's options."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

from jaxtag.models import options
from jaxtag.models.base import Model
from jaxtag.models.facts import COMMON_LABELS, ReleaseColumns
from jaxtag.models.migration.completion import complete, count_seasons
from jaxtag.models.migration.moves import unknown_rates
from jaxtag.models.migration.schema import CLOSED, MAX_SEASONS, MOVES, OUTCOME, SCHEMA, idle_columns
from jaxtag.models.options import (
    LEAST,
    MAX_RATE,
    Parser,
    choice,
    is_named,
    items,
    named,
    number,
    numbers,
    option,
)
from jaxtag.models.structure import Structure, structure

if TYPE_CHECKING:
    import pandas as pd

    from jaxtag.engine.problem import Problem
    from jaxtag.tables.table import Table

RATE = choice("constant", otherwise=number(0, MAX_RATE))
Regional = Structure | Mapping[str, float]


def _by_region(low: float) -> Parser:
    """A share with a structure, or with a value for each region."""
    return lambda value: (named(number(low, 1)) if is_named(value) else structure(low, 1))(value)


def _early_duration(value: Any) -> float:
    if (years := float(number(0)(value))) > 2:
        raise ValueError(f"is in years, and at most 2. For {years:g} weeks, write {years / 52:.3g}")
    return years


def _seasons(value: Any) -> int | tuple[float, ...]:
    if len(entries := items(value)) == 1:
        return int(number(1, MAX_SEASONS, whole=True)(entries[0]))
    lengths: tuple[float, ...] = numbers(number(1e-6, 1))(entries)
    if abs(sum(lengths) - 1) > 0.011 or len(lengths) > MAX_SEASONS:
        raise ValueError(f"must be at most {MAX_SEASONS} shares of the year that add to 1")
    return lengths


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Migration(Model):
    """Exploitation by region and season, and the movement of fish among the regions.

    Cadigan and Brattey (1999), equations 1 to 5. Each period applies tag loss and natural
    mortality, then exploitation, then movement. The bundled example is simulated.
    """

    kind = "migration"
    example = (
        "example:migration --moves example:migration-moves --reporting 0.7 "
        "--double-reporting 0.8 --shedding 0.1 --early-shedding 0.45"
    )
    compared = (
        "example:migration --moves example:migration-moves --reporting 0.7 "
        "--model u=region --model 'u=~ region + year'"
    )
    schema = SCHEMA
    parameter_labels = COMMON_LABELS | {
        "movement": ("", "share of fish"),
        "undated": ("", "share of returns"),
        "early_shedding": ("", "per year"),
        **dict.fromkeys(["double_reporting", "high_reward_reporting"], ("", "share")),
    }
    release_columns = ReleaseColumns(outcomes=OUTCOME, high_reward_markers=("tag",))
    default_c_hat = "deviance"
    # The undated cells are nearly all empty, and would dilute the deviance.
    c_hat_block = ("returns", None)

    moves: Any = option(
        options.table(MOVES, "the table of moves"),
        "A table of the allowed moves: from, to, and optionally season, release_region, "
        "release_season and movement (a number, a name to share, or blank to estimate).",
    )
    movement: Any = option(
        named(number(0, 1)), "Known values for named moves, as in north=0.07,south=0.5."
    )
    u: Regional | None = option(
        _by_region(0),
        "Exploitation: a structure such as region or ~ region + year, or known values as in "
        "north=0.1,south=0.2. Default: one for each region and period.",
    )
    closed: Any = option(
        options.table(CLOSED, "the table of closed fisheries", may_lack=True),
        "A table of the fisheries that were closed: region, year, season.",
    )
    seasons: Any = option(
        _seasons,
        "The number of equal seasons in a year, or each one's share of it. Default: the highest "
        "season in the tables.",
    )
    M: float | str = option(RATE, "Natural mortality, per year: a number, or constant.", 0.2)
    shedding: float | str | None = option(
        RATE,
        "Long-term loss of each tag, per year: a number, or constant. Default: constant if there "
        "are double tags, or else 0.",
    )
    early_shedding: float | str | None = option(
        RATE, "Short-term loss of each tag, per year. Default: the same parameter as shedding."
    )
    early_duration: float | None = option(
        _early_duration, "How long short-term loss lasts, in years. Default: 0.288, or 15 weeks."
    )
    reporting: Regional | None = option(
        _by_region(LEAST),
        "Reporting of a fish with one tag: a number, one for each region as in "
        "north=0.6,south=0.7, a list with one for each year, or a structure. Default: constant, "
        "which needs high-reward tags.",
    )
    double_reporting: Regional | None = option(
        _by_region(LEAST),
        "Reporting of a fish with two tags. Default: the same parameter as reporting.",
    )
    high_reward_reporting: Regional = option(
        _by_region(LEAST), "Reporting of high-reward tags.", 1.0
    )
    undated: Structure | None = option(
        structure(0, 0.999),
        "The share of returns whose season is unknown. Default: constant if there are any.",
    )

    @property
    def _stated_seasons(self) -> int | None:
        return len(self.seasons) if isinstance(self.seasons, tuple) else self.seasons

    def conflicts(self) -> Iterator[str]:
        yield from unknown_rates(self.moves, self.movement or {})
        if self.early_duration is not None and self.early_shedding is None:
            yield "early_duration applies only to early_shedding: give that too."

    def table(self, data: Any) -> Table:
        table = complete(super().table(data), self.moves, self.closed, self._stated_seasons)
        notes = (*table.notes, *idle_columns(table, self.moves, self.closed))
        return replace(table, notes=tuple(dict.fromkeys(notes)))

    def problem(self, rows: Table) -> Problem:
        from jaxtag.models.migration.arrays import pose

        return pose(self, rows)

    def details(self, table: Table) -> Mapping[str, pd.DataFrame]:
        from jaxtag.models.migration.cohorts import left_out

        return {"left_out": left_out(self, table)}

    def advice(self, unidentified: Sequence[str]) -> str:
        return (
            "Releases in the regions that fish move to would help, as would fixing or sharing a "
            "move, a simpler u, or listing the closed fisheries."
        )

    def design_table(self, **design: Any) -> pd.DataFrame:
        from jaxtag.models.migration.design import design_table

        return design_table(design, count_seasons(self._stated_seasons, self.moves, self.closed))
