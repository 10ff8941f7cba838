"""Warnings for records that bias a table: lost returns, live sightings and unread columns."""

from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from jaxtag.tables.usage import (
    codes_in,
    counts_in,
    how_to_keep,
    how_to_read,
    named_counts,
    seems_to_count,
    unread_codes,
)
from jaxtag.tables.values.cells import Cells
from jaxtag.tables.values.codings import states_in
from jaxtag.tabulation.inputs import Input
from jaxtag.tabulation.ledger import INEXACT, UNSELECTED, Ledger
from jaxtag.tabulation.records import FAILED_JOINS, REPEATED, Records
from jaxtag.tabulation.settings import Settings
from jaxtag.tabulation.tally import tally

#: A warning about more than this share of the returns comes first, and goes on to the fit.
SERIOUS_SHARE = 0.03
#: Dead fish do not come back, so more than this share seen again is no slip of the pen.
MAX_SEEN_AGAIN = 0.05
TOO_LOW = "Recovery and fishing rates will be too low by about that share"
EFFECTS = {
    "rates": f"{TOO_LOW}, and M too high",
    "stock-size": "Exploitation will be too low by about that share, and N0 too high",
    "reporting": "Reporting will be too low if they were mostly standard tags, or else too high",
    "selectivity": "Return rates will be too low, and so will selectivity where most were lost",
    "tag-loss": "Shedding will be too low if they had lost a tag more often than the others",
    "holding": "Deaths and shedding will be too low",
}


def _live_and_dead(given: Input) -> Iterator[tuple[str, dict[str, str], NDArray[np.bool_]]]:
    """Each column that holds both alive and dead: its header, its words' states, its live rows."""
    for header, values in given.frame.items():
        states = states_in("life", header, codes_in(values))
        if len({*states.values()}) > 1:
            live = [word for word, state in states.items() if state == "alive"]
            yield header, states, Cells.of(values).where(live.__contains__)


def lost_returns(kind: str, records: Records, given: Input, settings: Settings) -> None:
    """Warn of fish that came back, and that count as released and never seen again."""
    ledger = records.recaptures
    reasons = [
        reason
        for reason in ledger.reasons
        if reason.startswith("missing") or reason in (INEXACT, UNSELECTED, *FAILED_JOINS)
    ]
    failed = ledger.left_out_for(reasons) | (records.ambiguous & ledger.left_out_for([REPEATED]))
    accounted = records.animal[~failed & ~ledger.left_out_for([REPEATED])]
    lost = failed & ~np.isin(records.animal, accounted) & ~records.no_return
    lost &= ~records.found | records.releases.counted[records.fish]
    if settings.last_year is not None:
        lost &= settings.years(ledger.ranges[:, 0]) <= settings.last_year
    for _, _, alive in _live_and_dead(given) if given.selections else ():
        lost &= ~(alive[ledger.table.rows] & ledger.left_out_for([UNSELECTED]))
    rows = np.flatnonzero(lost)
    rows = rows[np.unique(records.animal[rows], return_index=True)[1]]
    if not len(rows):
        return
    counts = {reason: ledger.left_out_for([reason])[rows].sum() for reason in ledger.reasons}
    total = len(rows) + ledger.counted.sum()
    count, is_serious = tally(len(rows), total, counts), len(rows) > SERIOUS_SHARE * total
    doubt = "" if records.found[rows].all() else " Returns of tags from other studies do no harm."
    records.warn(f"{count} {EFFECTS.get(kind, TOO_LOW)}.{doubt}", serious=is_serious, first=True)
    if not is_serious:
        records.cautions.append(count)


def lost_releases(releases: Ledger) -> Iterator[str]:
    """Many releases may be left out for a blank label that the user does not need."""
    for name in ("group", "age", "reward", "tag_type", "period"):
        if (share := releases.left_out_for([f"missing {name}"]).mean()) > SERIOUS_SHARE:
            yield (
                f"{share:.0%} of the releases have no {name}, and are left out with their returns. "
                f"To keep them, give --ignore {name}, or fill the blanks: --recode {name}=:VALUE."
            )


def live_sightings(records: Records, given: Input) -> None:
    """The models take a fish's one return for its end, so a live sighting hides its death."""
    ledger = records.recaptures
    effect = "Each fish's first record counts as its death, so survival will be too low."
    for header, states, alive in _live_and_dead(given):
        count = np.sum(alive[ledger.table.rows] & ledger.counted)
        if count and ledger.table.uses.get(header) != "fate":
            records.warn(
                f"{ledger.table.source}: the column {header!r} marks {count:,} of the counted "
                f"returns as alive. {effect} To count only the deaths, give "
                f"{how_to_keep(header, states, 'dead')}.",
                serious=True,
            )
            return
    first = ledger.counted
    if "fate" in ledger.table:  # a fish that was let go may well be caught again
        first = first & (ledger.table["fate"] != "released")
    seen = np.full(records.animal.max(initial=0) + 1, np.datetime64("NaT", "D"))
    seen[records.animal[first]] = ledger.ranges[first, 1]
    later = ledger.left_out_for([REPEATED]) & ~records.ambiguous
    again = len(np.unique(records.animal[later & (ledger.ranges[:, 0] > seen[records.animal])]))
    if again > max(2, MAX_SEEN_AGAIN * ledger.counted.sum()):
        records.warn(
            f"{again:,} of {ledger.counted.sum():,} returned fish were seen again later, so the "
            f"records seem to include live sightings. {effect} To count only the deaths, give "
            "--where COLUMN=VALUE.",
            serious=True,
        )


def unread_columns(records: Records, ledger: Ledger, given: Input) -> None:
    """Warn of each column of one table that is not used, and that looks as if it matters."""
    source, flag = ledger.table.source, f"--{given.event}-columns"
    # Recaptures often repeat the columns of their releases, and one table may be given twice.
    tables = [records.releases.table, records.recaptures.table]
    used = {header for table in tables for header, use in table.uses.items() if use}
    lacking = {column.name for column in given.columns} - {*ledger.table.columns}
    readable = lacking - ({*given.dispensable} - {"tags"})
    topics = [name for name in ("fate", "reward") if not any(name in table for table in tables)]
    if "tags" in lacking and records.tags_carried() is None:
        topics.append("tags")
    in_batches = "released" in records.releases.table
    frame = given.frame[given.kept] if given.selections else given.frame
    for header, values in frame.items():
        if header in used:
            continue
        if warnings := list(unread_codes(source, header, values, topics, readable, flag)):
            records.caution(warnings)
        elif "returns" in lacking:
            # A batch's returns are often counted, under any header at all.
            if (counts := counts_in(header, values)) is not None and (counts != 1).any():
                advice = how_to_read("returns", header, flag)
                effect = f"Each row counts as one return. If these are numbers of returns, {advice}"
                records.warn(seems_to_count(source, header, counts, effect), serious=True)
        elif (counts := named_counts(header, values)) is not None and counts.max() > 1:
            effect = (
                "Each row counts as one fish. For batches, name the column that joins the tables "
                "'batch', in place of tag numbers"
            )
            if in_batches:
                name = "released" if given.event == "release" else "returns"
                effect = f"To read it in place of another, {how_to_read(name, header, flag)}"
            records.notes.append(seems_to_count(source, header, counts, effect))
