"""The tables that give the share of each batch that came back, or was lost."""

from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from jaxtag.engine.problem import Mask
from jaxtag.models.rows import DAYS_PER_YEAR
from jaxtag.models.selectivity.classes import lower_edges
from jaxtag.tables.table import factorise
from jaxtag.tabulation.batches import Batches, Frames
from jaxtag.tabulation.cautions import inexact_dates, several_seasons, undated_returns
from jaxtag.tabulation.ledger import INEXACT, UNDATED
from jaxtag.tabulation.records import Records, days
from jaxtag.tabulation.settings import Settings, refuse_cells

#: Fish grow out of their length class, so later recaptures say little about it.
GROWTH_WINDOW = 1.0

#: A time at liberty is close enough if both of its dates are known to the month.
MAX_DAYS_UNSURE = 62


def require_times(records: Records, settled: Mask | bool = False) -> None:
    """Leave out the recaptures whose time at liberty is too vague, unless `settled`."""
    least, most = records.liberty.T
    records.recaptures.leave_out(np.isnan(least), UNDATED)
    records.recaptures.leave_out((most - least > MAX_DAYS_UNSURE) & ~np.asarray(settled), INEXACT)


def within(records: Records, window: float | None) -> None:
    if window is not None:
        limit, (least, most) = window * DAYS_PER_YEAR, records.liberty.T
        released = days(records.releases.dates[records.fish])
        records.recaptures.doubt(lambda dates: days(dates) - released > limit)
        require_times(records, (most <= limit) | (least > limit))
        records.recaptures.leave_out(records.days_at_liberty > limit, "outside the window")


def experiments_of(
    records: Records, settings: Settings, *, timed: bool = True
) -> dict[str, NDArray[Any]]:
    """The `by` columns and the experiment. Without that column, each tagging year is one."""
    if timed:
        records.releases.require_date()
    named = records.labels("experiment") or {"experiment": records.releases.period(settings.years)}
    records.settle_releases(*settings.by, "experiment")
    return records.labels(*settings.by) | named


def selectivity(records: Records, settings: Settings) -> Frames:
    records.settle_releases("length", "period")
    labels = records.labels("period") | experiments_of(records, settings)
    within(records, settings.window or GROWTH_WINDOW)
    records.recaptures.require("gear")
    length = records.releases.table["length"]
    classes = lower_edges(length, settings.width, settings.top)
    batches = Batches(records, labels | {"length": classes})
    mean = batches.total(length) / batches.released
    table = batches.labels.assign(mean_length=mean.round(9), released=batches.released)

    recaptures, counted = records.recaptures.table, records.recaptures.counted
    if "gear" in recaptures and counted.any():
        gears, gear = factorise(
            np.where(counted, recaptures["gear"], recaptures["gear"][counted][0])
        )
        refuse_cells(len(gears) * len(batches))
        # Every gear had the chance to catch every fish.
        table = pd.DataFrame({"gear": gears}).merge(table, how="cross")
        frames = {"table": table.assign(returns=batches.returns(True, gear, len(gears)).T.ravel())}
    else:
        frames = {"table": table.assign(returns=batches.returns()[:, 0])}
    if "recapture_length" in recaptures:
        measured = counted & ~np.isnan(recaptures["recapture_length"])
        sizes = records.labels("period", "length")
        growth = pd.DataFrame({name: own[records.fish[measured]] for name, own in sizes.items()})
        frames["growth"] = growth.assign(recapture_length=recaptures["recapture_length"][measured])
    return frames


def _rewards(records: Records, settings: Settings, *, timed: bool) -> tuple[Batches, pd.DataFrame]:
    """The experiments, and their table."""
    records.settle_releases("reward")
    batches = Batches(records, experiments_of(records, settings, timed=timed))
    within(records, settings.window)
    releases = records.releases.table
    high = releases["reward"] == "high" if "reward" in releases else np.zeros(len(releases), bool)
    table = batches.labels.copy()
    tags = {"standard": ~high, "high_reward": high} if "reward" in releases else {"standard": ~high}
    for name, own in tags.items():
        table[f"{name}_released"] = batches.total(own).astype(np.int64)
        table[f"{name}_returned"] = batches.returns(own[records.fish])[:, 0]
    return batches, table


def reporting(records: Records, settings: Settings) -> Frames:
    table = _rewards(records, settings, timed=settings.window is not None)[1]
    records.notes += undated_returns(records)
    return {"table": table}


def exploitation(records: Records, settings: Settings) -> Frames:
    """Time runs from the median release to the mean recapture, as in Brattey and Cadigan (1998)."""
    batches, table = _rewards(records, settings, timed=True)
    if settings.window is None:
        records.notes += several_seasons(records)
    records.notes += [*undated_returns(records), *inexact_dates(*records.ledgers)]
    dated = records.recaptures.counted & ~np.isnat(records.recaptures.dates)
    batch = batches.of_recapture[dated]
    elapsed = days(records.recaptures.dates[dated]) - days(batches.median_date())[batch]
    returns = np.maximum(np.bincount(batch, minlength=len(batches)), 1)
    mean = np.bincount(batch, elapsed, minlength=len(batches)) / returns
    return {"table": table.assign(days_at_liberty=np.maximum(mean, 0))}


def holding(records: Records, settings: Settings) -> Frames:
    """Shed tags count among the survivors only."""
    labels = records.labels(*settings.by, "gear")
    records.settle_releases(*labels)
    losses = records.recaptures
    losses.require("fate")
    losses.leave_out(losses.table["fate"] == "survived", "survived with its tag")
    died = losses.table["fate"] == "died"
    records.keep_first(2 * records.fish + died, np.zeros(len(died)))
    dead = np.isin(records.fish, records.fish[died & losses.counted])
    losses.leave_out(dead & ~died, "shed by a fish that died")
    batches = Batches(records, labels)
    shed, deaths = batches.returns(True, died, 2).T
    return {"table": batches.labels.assign(held=batches.released, died=deaths, shed=shed)}
