"""The stock-size tables: fishing pulses from daily landings, and the returns in each.

The model takes each pulse's catch at one instant, which is the catch-weighted mean time of its
landings. A recapture belongs to the last pulse that started on or before its date.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from jaxtag.errors import InputError, abridged
from jaxtag.tables.table import combine
from jaxtag.tables.values.cells import spell
from jaxtag.tabulation.batches import Batches, Frames
from jaxtag.tabulation.cautions import inexact_dates, straddled_pulses
from jaxtag.tabulation.landings import read_landings
from jaxtag.tabulation.ledger import Ledger
from jaxtag.tabulation.recipes.shares import experiments_of
from jaxtag.tabulation.records import Records
from jaxtag.tabulation.schema import LANDINGS
from jaxtag.tabulation.settings import Settings, refuse_cells

#: Unless the user dates the pulses, this many days without landings end one.
QUIET_DAYS = 14


def _first_days(fished: NDArray[Any], records: Records) -> NDArray[Any]:
    fished = np.unique(fished)
    starts = fished[np.append(True, np.diff(fished).astype(np.int64) > QUIET_DAYS)]
    listed = abridged(starts, 10)
    records.notes.append(
        f"Pulses start on {listed}, each after {QUIET_DAYS} days or more without landings. "
        "To date them yourself, give `pulses`."
    )
    return starts


def _stocks(landings: Ledger, batches: Batches, by: Sequence[str]) -> tuple[pd.DataFrame, Any, Any]:
    """The labels of the landings' groups, and the group of each landing and of each batch."""
    table = landings.table.take(landings.counted)
    shared = [name for name in by if name in table]
    if unshared := [name for name in by if name not in table]:
        batches.records.notes.append(
            f"{table.source} has no column {unshared[0]!r}, so every {unshared[0]} is given the "
            "whole catch. That is right only if they are one stock."
        )
    firsts, of_landing = combine([table[name] for name in shared], len(table))
    labels = pd.DataFrame({name: table[name][firsts] for name in shared}, range(len(firsts)))
    known = {tuple(map(spell, row)): number for number, row in enumerate(labels.to_numpy(object))}
    wanted = [tuple(map(spell, row)) for row in batches.labels[shared].to_numpy(object)]
    if absent := [label for label in dict.fromkeys(wanted) if label not in known]:
        raise InputError(
            f"{table.source} has no catch for {', '.join(shared)} {', '.join(label)}."
            for label in absent
        )
    return labels, of_landing, np.array([known[label] for label in wanted])


def stock_size(records: Records, settings: Settings) -> Frames:
    if settings.landings is None:
        raise InputError("stock-size needs `landings`: a table of date and catch, day by day.")
    landings, amounts = read_landings(records, settings, LANDINGS)
    dates, fish = landings.table["date"], amounts["catch"]
    if not len(fished := dates[landings.counted & (fish > 0)]):
        raise InputError(f"{landings.table.source} has no catch.")
    starts = _first_days(fished, records) if settings.pulses is None else settings.pulses
    landings.leave_out(dates < starts[0], "before the first pulse")
    end = dates[landings.counted].max(initial=starts[0])
    dates, fish = dates[landings.counted], fish[landings.counted]
    pulse = np.searchsorted(starts, dates, side="right") - 1
    if not (landed := np.bincount(pulse, fish, minlength=len(starts))).all():
        empty = starts[np.argmin(landed)]
        raise InputError(f"{landings.table.source} has no catch in the pulse from {empty}.")

    releases = records.releases.table
    if "reward" in releases:
        # Their reporting rate differs. They enter the fit through its `rewards` table.
        records.releases.leave_out(releases["reward"] == "high", "high-reward tag")
    records.settle_releases("reward")
    batches = Batches(records, experiments_of(records, settings))
    refuse_cells(len(batches) * len(starts))
    stocks, of_landing, stock = _stocks(landings, batches, settings.by)

    first_year = int(settings.years(starts)[0])
    catch, moment = np.zeros((2, len(stocks), len(starts)))
    np.add.at(catch, (of_landing, pulse), fish)
    np.add.at(moment, (of_landing, pulse), fish * settings.times(dates, first_year))
    # A stock that a pulse did not touch takes the others' time. Rounding keeps a pulse of one day
    # from falling just before a release on that day.
    times = np.tile(moment.sum(axis=0) / landed, (len(stocks), 1))
    times = np.divide(moment, catch, out=times, where=catch > 0).round(12)
    release_time = settings.times(batches.median_date(), first_year).round(12)
    at_liberty = release_time[:, None] <= times[stock]
    released = settings.times(records.releases.dates[batches.rows], first_year).round(12)
    records.notes += straddled_pulses(batches, released, times[stock], at_liberty)

    records.notes += inexact_dates(records.releases)

    def pulse_of(dates: NDArray[Any]) -> NDArray[Any]:
        """A date before the first pulse goes with it, as a vague date that reaches it would."""
        return np.maximum(np.searchsorted(starts, dates, side="right") - 1, 0)

    earliest, latest = records.recaptures.ranges.T
    caught_in = records.recaptures.period(pulse_of)
    unfished = catch[stock[batches.of_recapture], caught_in] == 0
    outside = (latest < starts[0]) | (earliest > end) | unfished
    records.recaptures.leave_out(outside, "outside the pulses")
    too_soon = ~at_liberty[batches.of_recapture, caught_in]
    records.recaptures.leave_out(too_soon, "pulse timed before the release")

    numbers = pd.DataFrame({"pulse": np.arange(len(starts)) + 1})
    table = batches.labels.assign(release_time=release_time, released=batches.released)
    returns = np.where(at_liberty, batches.returns(True, caught_in, len(starts)), np.nan)
    return {
        "table": table.merge(numbers, how="cross").assign(
            returns=pd.array(returns.ravel(), "Int64")
        ),
        "catch": stocks.merge(numbers, how="cross").assign(time=times.ravel(), catch=catch.ravel()),
    }
