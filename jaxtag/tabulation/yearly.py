"""The tables that count returns by year: recoveries, single releases, and migration."""

from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from jaxtag.errors import InputError
from jaxtag.tables.table import factorise
from jaxtag.tabulation.batches import Batches, Frames
from jaxtag.tabulation.cautions import late_releases, unfinished_year
from jaxtag.tabulation.records import Records
from jaxtag.tabulation.settings import Settings, refuse_cells


def _years(records: Records, settings: Settings) -> tuple[NDArray[Any], NDArray[Any], int]:
    """The year of each release and recapture, and the last that was observed."""
    released = settings.years(records.releases.table["release_date"])
    recaptured = settings.years(records.recaptures.table["recapture_date"])
    if settings.last_year is not None:
        records.releases.leave_out(released > settings.last_year, "after last_year")
        records.settle_releases()
        records.recaptures.leave_out(recaptured > settings.last_year, "after last_year")
        return released, recaptured, settings.last_year
    seen = np.append(released[records.releases.counted], recaptured[records.recaptures.counted])
    last = int(seen.max())
    # One mistyped year would add years of zero returns, which bias the estimates.
    if last - (previous := seen[seen < last].max(initial=seen.min())) > 2:
        records.notes.append(
            f"The table runs to {last}, with no release or return after {previous} until then. "
            "Check the latest dates, or give last_year."
        )
    records.notes += unfinished_year(records, settings, last)
    return released, recaptured, last


def _with_blanks(counts: NDArray[Any], observed: NDArray[Any], names: list[str]) -> pd.DataFrame:
    return pd.DataFrame(np.where(observed, counts, np.nan), columns=names).astype("Int64")


def recoveries(records: Records, settings: Settings) -> Frames:
    labels = records.labels(*settings.by, "group", "age", "reward")
    records.settle_releases(*labels)
    outcomes = [name for name in ("fate", "source") if name in records.recaptures.table]
    for name in outcomes:
        records.recaptures.require(name)
    released, recaptured, last = _years(records, settings)
    records.notes += late_releases(records, settings)
    batches = Batches(records, labels | {"release_year": released})
    cohorts = batches.labels.assign(released=batches.released)
    years = np.arange(cohorts["release_year"].min(), last + 1)
    refuse_cells(len(batches) * len(years) * 2 ** len(outcomes))

    outcome_of = pd.DataFrame({name: records.recaptures.table[name] for name in outcomes})
    seen = outcome_of[records.recaptures.counted].drop_duplicates() if outcomes else outcome_of
    observed = years >= cohorts[["release_year"]].to_numpy()
    blocks = []
    for outcome in seen.sort_values(outcomes).to_dict("records") or [{}]:
        among = np.all([outcome_of[name] == word for name, word in outcome.items()], axis=0)
        counts = batches.returns(among, recaptured - years[0], len(years))
        returns = _with_blanks(counts, observed, [*map(str, years)])
        keys = [*labels, *outcome, "release_year", "released"]
        blocks.append(cohorts.assign(**outcome)[keys].join(returns))
    return {"table": pd.concat(blocks, ignore_index=True)}


def _day_of_calendar(dates: NDArray[Any]) -> NDArray[np.int64]:
    """Ordered as month and day are, whether or not the year is a leap year."""
    months = dates.astype("datetime64[M]")
    return np.asarray(months.astype(np.int64) % 12 * 32 + (dates - months).astype(np.int64))


def single_release(records: Records, settings: Settings) -> Frames:
    records.settle_releases("experiment", "tag_type", *settings.by)
    released, recaptured, last = _years(records, settings)
    name = records.labels("experiment") or {"experiment": released}
    experiments = Batches(records, name)
    year = settings.years(dates := experiments.median_date())
    if len(outside := np.flatnonzero(released[experiments.rows] != year[experiments.codes])):
        row, table = experiments.rows[outside[0]], records.releases.table
        raise InputError(
            f"{table.source}, row {table.lines[row]}: experiment {name['experiment'][row]!r} has "
            f"releases in {released[row]} and in {year[experiments.codes[outside[0]]]}. A single "
            "release lies within one calendar year: give each year's an experiment of its own."
        )
    tags = {"tag": types["tag_type"]} if (types := records.labels("tag_type")) else {}
    batches = Batches(records, name | tags | records.labels(*settings.by))
    experiment = np.zeros(len(batches), dtype=np.int64)
    experiment[batches.codes] = experiments.codes
    if len(batches.labels.drop_duplicates([*name, *tags])) < len(batches):
        raise InputError(
            f"{', '.join(settings.by)} must not vary within an experiment and tag type. To split "
            "an experiment, give its parts names of their own in the column 'experiment'."
        )
    if "reward" in records.releases.table:
        high = batches.total(records.releases.table["reward"] == "high")
        if ((high > 0) & (high < batches.released)).any():
            records.notes.append(
                "Standard and high-reward tags share a row, so theta would mix their reporting "
                "rates. Give them different values of tag_type."
            )
    since = np.arange(max(last - year.min(), 1) + 1)
    refuse_cells(len(batches) * len(since))

    elapsed = recaptured - released[records.fish]
    tagging_day = _day_of_calendar(dates)[experiments.of_recapture]
    earlier = _day_of_calendar(records.recaptures.table["recapture_date"]) < tagging_day
    table = batches.labels.assign(
        last_year=last,
        released=batches.released,
        before=batches.returns((elapsed > 0) & earlier)[:, 0],
        after=batches.returns((elapsed > 0) & ~earlier)[:, 0],
    )
    table.insert(1, "date", dates[experiment].astype(str))
    counts = batches.returns(True, elapsed, len(since))
    observed = year[experiment, None] + since <= last
    return {"table": table.join(_with_blanks(counts, observed, [f"y{n}" for n in since]))}


def _tag_states(records: Records) -> NDArray[np.object_]:
    table, carried = records.releases.table, records.tags_carried()
    state = np.zeros(len(table), dtype=np.int64) if carried is None else 1 * (carried == 2)
    high = np.zeros(len(table), dtype=bool)
    if "reward" in table:
        high = table["reward"] == "high"
    elif "tag_type" in table:
        codes, words = pd.factorize(table["tag_type"])
        high = np.array([word.lower() == "high" for word in words])[codes]
    if carried is not None:
        records.releases.leave_out(np.isnan(carried) & ~high, "missing tags")
    elif "tag_type" in table:
        records.notes.append(
            "tag_type is not single, double or high, so every tag counts as single."
        )
    return np.array(["single", "double", "high"], dtype=object)[np.where(high, 2, state)]


def migration(records: Records, settings: Settings) -> Frames:
    releases, recaptures = records.releases.table, records.recaptures.table
    tag = _tag_states(records)
    records.settle_releases("region", "reward", *settings.by)
    records.recaptures.require("region")
    double = (tag == "double")[records.fish] & records.recaptures.counted
    came_back = np.where(double, records.tags_returned(), 1) if double.any() else 1.0 + double
    records.recaptures.leave_out(np.isnan(came_back), "missing tags_returned")
    released, recaptured, last = _years(records, settings)
    labels = records.labels(*settings.by) | {
        "release_region": releases["region"],
        "release_year": released,
        "release_season": settings.seasons_of(releases["release_date"]),
        "tag": tag,
    }
    batches, counted = Batches(records, labels), records.recaptures.counted
    regions, region = factorise(np.append(releases["region"][batches.rows], recaptures["region"]))
    home = np.zeros(len(batches), dtype=np.int64)
    home[batches.codes] = region[: len(batches.rows)]
    cells = {
        "batch": batches.of_recapture,
        "region": region[len(batches.rows) :],
        "year": recaptured,
        "season": settings.seasons_of(recaptures["recapture_date"]),
        "tags_returned": np.nan_to_num(came_back).astype(np.int64),
    }
    # A row for the last period shows how long each release was observed, returns or none.
    closing = [range(len(batches)), home, last, len(settings.seasons), 1]
    rows = pd.concat(
        [
            pd.DataFrame(cells)[counted].assign(returns=1),
            pd.DataFrame(dict(zip(cells, closing, strict=True))).assign(returns=0),
        ]
    )
    counts = rows.groupby([*cells], as_index=False).sum()
    counts["region"] = regions[counts["region"]]
    cohorts = batches.labels.assign(released=batches.released).iloc[counts.pop("batch")]
    return {"table": cohorts.reset_index(drop=True).join(counts)}
