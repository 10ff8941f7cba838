"""The options of tabulating, and the calendar that they define."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from jaxtag.errors import InputError
from jaxtag.models.base import options_of
from jaxtag.models.migration.model import Migration
from jaxtag.models.options import Parser, items, number, text
from jaxtag.tables.values.cells import spell
from jaxtag.tables.values.dates import read_dates

MAX_CELLS = 20_000_000
MAX_PULSES = 1000
DAY, MONTH = np.timedelta64(1, "D"), np.timedelta64(1, "M")


@dataclass(frozen=True, kw_only=True)
class Settings:
    by: tuple[str, ...] = ()
    year_start: int = 1
    last_year: int | None = None
    min_length: float | None = None
    width: float | None = None
    top: float | None = None
    window: float | None = None
    seasons: tuple[float, ...] = ()  # none means that the year is not divided
    fleets: str | None = None
    landings: Any = None
    pulses: NDArray[Any] | None = None
    mean_weight: float | None = None

    @property
    def has_length_classes(self) -> bool:
        return self.width is not None or self.top is not None

    def years(self, dates: NDArray[Any]) -> NDArray[np.int64]:
        """The tagging year of each date, named for the calendar year in which it starts."""
        months = dates.astype("datetime64[M]").astype(np.int64)
        return np.where(np.isnat(dates), 0, (months - (self.year_start - 1)) // 12 + 1970)

    def opening(self, years: Any) -> NDArray[Any]:
        """The first day of each tagging year."""
        months = (np.asarray(years) - 1970) * 12 + self.year_start - 1
        return np.asarray(months.astype("datetime64[M]").astype("datetime64[D]"))

    def times(self, dates: NDArray[Any], first_year: int) -> NDArray[np.float64]:
        """Years since `first_year` opened: day 102 of a year of 365 is at 102 / 365."""
        years = self.years(dates)
        opening, following = self.opening(years), self.opening(years + 1)
        return np.asarray(years - first_year + (dates - opening + DAY) / (following - opening))

    def seasons_of(self, dates: NDArray[Any]) -> NDArray[np.int64]:
        """Shares of the year are measured in months, so that quarters start on the 1st."""
        dates = np.where(np.isnat(dates), np.datetime64(0, "D"), dates)
        month = dates.astype("datetime64[M]")
        first, following = month.astype(dates.dtype), (month + MONTH).astype(dates.dtype)
        months = (month.astype(np.int64) - (self.year_start - 1)) % 12
        edges = np.cumsum(self.seasons)[:-1] / (sum(self.seasons) or 1.0) * 12
        if (np.abs(edges - np.round(edges)) < 0.125).all():  # 0.33 stands for four months
            edges = np.round(edges)
        position = months + (dates - first) / (following - first)
        return np.searchsorted(edges, position + 1e-9) + 1


def refuse_cells(cells: int) -> None:
    if cells > MAX_CELLS:
        raise InputError(
            f"The table would have {cells:,} cells, and the limit is {MAX_CELLS:,}. Use fewer "
            "`by` columns, and look for a mistyped year."
        )


def _month(value: Any) -> int:
    if isinstance(value, str) and value.isalpha():
        if np.isnat(date := read_dates([f"1 {value} 2001"]).values[0]):
            raise ValueError("is not a month")
        return int(date.item().month)
    return int(number(1, 12, whole=True)(value))


def _seasons(value: Any) -> tuple[float, ...]:
    """The model's own option, as each season's share of the year."""
    seasons = options_of(Migration)["seasons"].metadata["parse"](value)
    return seasons if isinstance(seasons, tuple) else (1.0,) * seasons


def _pulses(value: Any) -> NDArray[Any]:
    dates = read_dates([spell(entry) for entry in items(value)])
    if dates.ambiguity or dates.assumed or np.isnat(dates.values).any():
        raise ValueError("must list the first day of each pulse, as in 1997-05-01,1997-06-20")
    if not 0 < len(dates.values) <= MAX_PULSES or (np.diff(dates.values).astype(int) <= 0).any():
        raise ValueError(f"must be from 1 to {MAX_PULSES:,} dates, each after the one before")
    return dates.values


PARSERS: dict[str, Parser] = {
    "by": lambda by: tuple(dict.fromkeys(map(str, items(by)))),
    "year_start": _month,
    "last_year": number(1800, 2200, whole=True),
    "min_length": number(0),
    "width": number(1e-6),
    "top": number(0),
    "window": number(1e-6, 100),
    "seasons": _seasons,
    "fleets": text,
    "landings": lambda table: table,
    "pulses": _pulses,
    "mean_weight": number(1e-12),
}
