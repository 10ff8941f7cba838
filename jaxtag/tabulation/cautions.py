"""Warnings for records that count correctly into a table that a model would misread."""

from calendar import month_name
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from jaxtag.engine.problem import Floats, Mask
from jaxtag.tables.brief import counted
from jaxtag.tabulation.batches import Batches
from jaxtag.tabulation.dating import known_to
from jaxtag.tabulation.ledger import Ledger
from jaxtag.tabulation.records import Records
from jaxtag.tabulation.settings import Settings

#: Tagging takes some weeks, so releases this many days into the year still count as at its start.
MAX_DAYS_LATE = 61
#: Fish released this many days into the year belong to another season, and so many of them matter.
OTHER_SEASON, MAX_OTHER_SEASON = 122, 0.1
#: The share of an experiment's fish that may be released on the other side of a pulse.
MAX_MISPLACED = 0.05


def _option(name: str, value: str | int) -> str:
    return f"--{name.replace('_', '-')} {value} (in Python, {name}={value!r})"


def _days_into_year(dates: NDArray[Any], settings: Settings) -> NDArray[np.int64]:
    return np.asarray((dates - settings.opening(settings.years(dates))).astype(np.int64))


def _is_late(elapsed: NDArray[np.int64], shares: Floats) -> bool:
    return bool(
        shares[elapsed > MAX_DAYS_LATE].sum() > 0.5
        or shares[elapsed > OTHER_SEASON].sum() > MAX_OTHER_SEASON
    )


def late_releases(records: Records, settings: Settings, has_seasons: bool) -> Iterator[str]:
    """Warn of releases late in the year: the models give each cohort a whole first year."""
    rows = records.releases.counted & known_to(records.releases.ranges, 31)
    if not rows.any():
        return
    codes, distinct = pd.factorize(records.releases.dates[rows].astype(np.int64))
    dates, fish = distinct.astype("datetime64[D]"), np.bincount(codes, records.sizes[rows])
    shares = fish / fish.sum()
    elapsed = _days_into_year(dates, settings)
    if not _is_late(elapsed, shares):
        return
    delays = {m: _days_into_year(dates, replace(settings, year_start=m)) for m in range(1, 13)}
    advice = []
    if better := [month for month, days in delays.items() if not _is_late(days, shares)]:
        best = min(better, key=lambda month: delays[month] @ shares)
        advice.append(f"Consider {_option('year_start', month_name[best])}.")
    seasons = "--seasons 12 (in Python, seasons=12), to keep each month's time of release."
    if has_seasons:
        advice.append(f"Or give {seasons}" if better else f"Give {seasons}")
    elif not better:
        advice.append(f"For the rates model, give {seasons}")
    late = elapsed > MAX_DAYS_LATE
    yield (
        f"{shares[late].sum():.0%} of the fish were released late, on average "
        f"{np.average(elapsed[late], weights=fish[late]):.0f} days into a tagging year that starts "
        f"in {month_name[settings.year_start]}. The model takes releases to be at its start, so "
        f"its rates may be biased. {' '.join(advice)}"
    )


def unfinished_year(records: Records, settings: Settings, last: int) -> Iterator[str]:
    """Warn if the records stop in mid-year, which biases the last fishing rate low."""
    recaptures = records.recaptures
    dates = recaptures.ranges[recaptures.counted & known_to(recaptures.ranges, 31), 1]
    elapsed, final = _days_into_year(dates, settings), settings.years(dates) == last
    if final.all() or not final.any():
        return
    # In a leap year the same date is a day further on.
    usual = np.mean(elapsed[~final] <= elapsed[final].max() + 1)
    # Warn if under 85% of returns usually come by this date, and the chance that all of a whole
    # year's would do so is under 1%.
    if usual < 0.85 and usual ** final.sum() < 0.01:
        yield (
            f"The last recapture is on {dates.max()}, and in earlier years {1 - usual:.0%} came "
            f"later in the year than that. The table counts {last} as a whole year. If it is "
            f"not, give {_option('last_year', last - 1)}."
        )


def inexact_dates(*ledgers: Ledger) -> Iterator[str]:
    """For a table of times, in which the middle of its month or year stands in for a date."""
    for ledger in ledgers:
        if count := np.sum(ledger.counted & (ledger.ranges[:, 1] > ledger.ranges[:, 0])):
            yield (
                f"{count:,} of the {ledger.name} are dated only by month or year. Each is timed "
                "at the middle of the days that it could be."
            )


def whole_months(recaptures: Ledger) -> Iterator[str]:
    if count := recaptures.doubtful.sum():
        yield (
            f"For {counted(count, 'recapture')}, whole months at liberty do not settle the year, "
            "season, pulse or window. Each is dated that many calendar months after its release. "
            "If the months were rounded or cut short, some are misplaced: give dates or days for "
            "them."
        )


def undated_returns(records: Records) -> Iterator[str]:
    if count := np.sum(records.recaptures.counted & np.isnat(records.recaptures.ranges[:, 0])):
        yield f"Recaptures with no date still count as returns ({count:,} here)."


def several_seasons(records: Records) -> Iterator[str]:
    """Warn of recaptures after a year, since an exploitation rate is that of one season."""
    if late := np.sum(records.days_at_liberty[records.recaptures.counted] > 366):
        yield (
            f"{counted(late, 'recapture')} came over a year after release, and the model takes "
            f"them all as one season's. To leave them out, give {_option('window', 1)}."
        )


def straddled_pulses(
    batches: Batches, released: Floats, times: Floats, at_liberty: Mask
) -> Iterator[str]:
    """The stock-size model puts all of an experiment's fish in the water on its median date.

    `released` has a time for each fish. The other two are by batch and pulse.
    """
    misplaced = np.zeros(len(released), dtype=bool)
    for time, is_out in zip(times.T, at_liberty.T, strict=True):
        misplaced |= (released <= time[batches.codes]) != is_out[batches.codes]
    shares = np.bincount(batches.codes, misplaced * batches.sizes) / batches.released
    if shares.max() > MAX_MISPLACED:
        experiment = batches.labels["experiment"].iloc[shares.argmax()]
        yield (
            f"In experiment {experiment}, {shares.max():.0%} of the fish were released on the "
            "other side of a pulse from the median one. The model releases them together, so N0 "
            "may be biased. Give the fish released before each pulse an `experiment` of their own."
        )
