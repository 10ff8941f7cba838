"""The tables that count returns by year: recoveries, single releases, and migration."""

from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from jaxtag.errors import InputError
from jaxtag.models.recoveries.columns import EITHER
from jaxtag.tables.table import factorise
from jaxtag.tables.values.headers import key
from jaxtag.tables.values.vocabulary import AGES, age_class, is_unknown
from jaxtag.tabulation.batches import Batches, Frames
from jaxtag.tabulation.cautions import inexact_dates, late_releases, unfinished_year
from jaxtag.tabulation.landings import catch_by_region
from jaxtag.tabulation.losses import SERIOUS_SHARE
from jaxtag.tabulation.recipes import programme
from jaxtag.tabulation.records import Records
from jaxtag.tabulation.settings import Settings, refuse_cells

#: What a blank stands for: the same as in a table that lacks the column.
USUAL_OUTCOMES = {"fate": "harvested", "source": "voluntary"}


def _years(records: Records, settings: Settings) -> tuple[NDArray[Any], NDArray[Any], int]:
    """The year of each release and recapture, and the last that was observed."""
    released = records.releases.period(settings.years)
    if settings.last_year is not None:
        records.releases.leave_out(released > settings.last_year, "after last_year")
    records.settle_releases()
    recaptured = records.recaptures.period(settings.years)
    if settings.last_year is not None:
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
    records.caution(unfinished_year(records, settings, last))
    return released, recaptured, last


def _with_blanks(counts: NDArray[Any], observed: NDArray[Any], names: list[str]) -> pd.DataFrame:
    return pd.DataFrame(np.where(observed, counts, np.nan), columns=names).astype("Int64")


def _age_labels(ages: NDArray[np.object_]) -> NDArray[np.object_]:
    """Banding codes as young and adult. Ages in years, and words of the user's own, stay."""
    codes, words = pd.factorize(ages)
    classes = [age_class(word) for word in words]
    if {key(word) for word in words} <= {"", "young", "juvenile", "adult"} or not any(
        each is not None for each in classes
    ):
        return ages
    labels = [
        AGES[each] if each is not None else "unknown" if is_unknown(word) else word
        for word, each in zip(words, classes, strict=True)
    ]
    return np.array(labels, dtype=object)[codes]


def _outcomes(records: Records, *, pooled: bool) -> pd.DataFrame:
    """Each recapture's fate and source, where the table has them. A blank is the usual one."""
    table, counted = records.recaptures.table, records.recaptures.counted
    outcomes = {}
    for name, usual in ((n, usual) for n, usual in USUAL_OUTCOMES.items() if n in table):
        values = np.where(table[name] == "", usual, table[name])
        if blank := np.sum(counted & (table[name] == "")):
            records.warn(
                f"{blank:,} of {counted.sum():,} returns have a blank {name}, and count as "
                f"{usual}. For another default, give --recode {name}=:VALUE.",
                serious=blank > SERIOUS_SHARE * counted.sum() and not pooled,
            )
        if pooled and len(others := values[counted & (values != usual)]):
            records.notes.append(
                f"The {name} is not used: Brownie's model has one kind of return, so "
                f"{len(others):,} {others[0]} count with the {usual}. To leave them out, give "
                f"--where {name}={usual}. The rates model keeps them apart."
            )
        else:
            outcomes[name] = values
    return pd.DataFrame(outcomes)


def recoveries(records: Records, settings: Settings, *, pooled: bool = False) -> Frames:
    """With `pooled`, the table is Brownie's, in which all returns count as one kind."""
    labels = records.labels(*settings.by, "group", "age", "reward")
    further = {} if pooled else programme.release_labels(records, settings)
    records.settle_releases(*labels)
    if "age" in labels:
        labels["age"] = _age_labels(labels["age"])
    released, recaptured, last = _years(records, settings)
    outcome_of = _outcomes(records, pooled=pooled)
    if settings.fleets:
        outcome_of.insert(0, settings.fleets, programme.fleet_of(records, settings.fleets))
    outcomes, tags_back = list(outcome_of), None if pooled else programme.tags_back(records)
    if not settings.seasons:
        records.caution(late_releases(records, settings, has_seasons=not pooled))
    batches = Batches(records, labels | further | {"release_year": released})
    cohorts = programme.with_means(batches.labels, batches, settings)
    labelled = list(cohorts.columns[:-1])
    cohorts = cohorts.assign(released=batches.released)
    years = np.arange(cohorts["release_year"].min(), last + 1)

    seen = outcome_of[records.recaptures.counted].drop_duplicates() if outcomes else outcome_of
    kinds = seen.sort_values(outcomes).to_dict("records") or [{}]
    if tags_back is not None:
        outcome_of["tags_returned"] = np.nan_to_num(tags_back).astype(np.int64)
        uncounted = [EITHER] if np.isnan(tags_back[records.recaptures.counted]).any() else []
        kinds = [kind | {"tags_returned": n} for kind in kinds for n in (1, 2, *uncounted)]
    refuse_cells(len(batches) * len(years) * len(kinds))
    observed = years >= cohorts[["release_year"]].to_numpy()
    blocks = []
    for outcome in kinds:
        among = np.all([outcome_of[name] == word for name, word in outcome.items()], axis=0)
        counts = batches.returns(among, recaptured - years[0], len(years))
        returns = _with_blanks(counts, observed, [*map(str, years)])
        keys = [*labelled, *outcome, "release_year", "released"]
        block = cohorts.assign(**outcome)[keys].join(returns)
        blocks.append(block if outcome.get("tags_returned", 1) == 1 else block[block["tags"] == 2])
    table = pd.concat(blocks, ignore_index=True)
    if tags_back is not None:
        table["tags_returned"] = table["tags_returned"].astype("Int64").replace(EITHER, pd.NA)
    return {"table": table}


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
    # A return that could be on either side of that day counts in its year, and on neither side.
    earliest, latest = map(_day_of_calendar, records.recaptures.ranges.T)
    records.notes += inexact_dates(records.releases)
    table = batches.labels.assign(
        last_year=last,
        released=batches.released,
        before=batches.returns((elapsed > 0) & (latest < tagging_day))[:, 0],
        after=batches.returns((elapsed > 0) & (earliest >= tagging_day))[:, 0],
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
    release_season = records.releases.period(settings.seasons_of)
    records.settle_releases()
    records.recaptures.require("region")
    double = (tag == "double")[records.fish] & records.recaptures.counted
    came_back = np.where(double, records.tags_returned(), 1) if double.any() else 1.0 + double
    records.recaptures.leave_out(np.isnan(came_back), "missing tags_returned")
    released, recaptured, last = _years(records, settings)
    labels = records.labels(*settings.by) | {
        "release_region": releases["region"],
        "release_year": released,
        "release_season": release_season,
        "tag": tag,
    }
    batches, counted = Batches(records, labels), records.recaptures.counted
    regions, region = factorise(np.append(releases["region"][batches.rows], recaptures["region"]))
    home = np.zeros(len(batches), dtype=np.int64)
    home[batches.codes] = region[: len(batches.rows)]
    # The model takes a return whose year is known, and whose season is blank.
    earliest, latest = map(settings.seasons_of, records.recaptures.ranges.T)
    records.recaptures.doubt(settings.seasons_of)
    cells = {
        "batch": batches.of_recapture,
        "region": region[len(batches.rows) :],
        "year": recaptured,
        "season": np.where(earliest == latest, earliest, 0),
        "tags_returned": np.nan_to_num(came_back).astype(np.int64),
    }
    # A row for the last period shows how long each release was observed, returns or none.
    closing = [range(len(batches)), home, last, len(settings.seasons) or 1, 1]
    rows = pd.concat(
        [
            pd.DataFrame(cells)[counted].assign(returns=1),
            pd.DataFrame(dict(zip(cells, closing, strict=True))).assign(returns=0),
        ]
    )
    counts = rows.groupby([*cells], as_index=False).sum()
    counts["region"] = regions[counts["region"]]
    if (unknown := counts["season"] == 0).any():
        counts["season"] = counts["season"].astype("Int64").mask(unknown)
    cohorts = batches.labels.assign(released=batches.released).iloc[counts.pop("batch")]
    frames = {"table": cohorts.reset_index(drop=True).join(counts)}
    if settings.landings is not None:
        named = {*counts["region"], *cohorts["release_region"]}
        years = range(cohorts["release_year"].min(), last + 1)
        frames["catch"] = catch_by_region(records, settings, named, years)
    return frames
