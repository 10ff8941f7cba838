"""Releases and recaptures, joined on the tag number, and what became of each row.

A tag number belongs to its earliest release. A recapture counts if its numbers belong to one
counted fish, it is not before that release nor after a later release of the same number, and it is
the first such recapture. Each table has a `Ledger`, which records why any other row was left out.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from jaxtag.engine.problem import Floats, Mask
from jaxtag.errors import InputError
from jaxtag.tables.table import Table

COUNTED = "counted"
REPEATED = "repeated tag"
NUMBERS = ("tag_number", "second_tag_number")


class Ledger:
    """Every row is counted, or is left out for the first reason that applied to it."""

    def __init__(self, name: str, table: Table) -> None:
        self.name, self.table = name, table
        self._outcomes = [COUNTED]
        self._codes = np.zeros(len(table), dtype=np.int16)

    @property
    def counted(self) -> NDArray[np.bool_]:
        return np.asarray(self._codes == 0)

    def leave_out(self, rows: Mask, reason: str) -> None:
        """`rows` is a mask."""
        if (newly := rows & self.counted).any():
            if reason not in self._outcomes:
                self._outcomes.append(reason)
            self._codes[newly] = self._outcomes.index(reason)

    def require(self, name: str, *, among: Mask | bool = True) -> None:
        """Leave out the rows that are blank in a column, if the table has it."""
        if name in self.table:
            values = self.table[name]
            blank = values == "" if values.dtype == object else np.isnan(values)
            what = "date" if values.dtype.kind == "M" else name
            self.leave_out(blank & among, f"missing {what}")

    def accounts(self) -> pd.DataFrame:
        rows = np.bincount(self._codes, minlength=len(self._outcomes))
        return pd.DataFrame({"table": self.name, "outcome": self._outcomes, "rows": rows})

    def left_out(self) -> pd.DataFrame:
        rows = ~self.counted
        tags = self.table["tag_number"][rows] if "tag_number" in self.table else ""
        reasons = np.array(self._outcomes, dtype=object)[self._codes[rows]]
        lines = self.table.lines[rows]
        listed = {"table": self.name, "row": lines, "tag_number": tags, "reason": reasons}
        return pd.DataFrame(listed).astype({"tag_number": "str", "reason": "str"})


def days(dates: NDArray[Any]) -> NDArray[np.float64]:
    """Days since 1970, with NaN for a missing date."""
    return np.asarray((dates - np.datetime64(0, "D")) / np.timedelta64(1, "D"))


def _dates(table: Table, name: str) -> NDArray[np.float64]:
    return days(table[name]) if name in table else np.zeros(len(table))


def _later_uses(keys: NDArray[Any], rows: NDArray[Any], dates: NDArray[Any]) -> NDArray[np.bool_]:
    """Whether each entry has the key of an earlier one, by date and then by row."""
    later = np.zeros(len(keys), dtype=bool)
    shared = np.flatnonzero(np.bincount(keys)[keys] > 1)
    shared = shared[np.lexsort((rows[shared], dates[shared], keys[shared]))]
    later[shared[1:]] = keys[shared[1:]] == keys[shared[:-1]]
    return later


def _number_codes(tables: Sequence[Table]) -> tuple[list[NDArray[np.intp]], int]:
    """For each table, a code for every row's one or two tag numbers, with -1 for none."""
    columns = [[table[name] for name in NUMBERS if name in table] for table in tables]
    numbers = np.concatenate([column for own in columns for column in own])
    codes, distinct = pd.factorize(numbers)
    codes[numbers == ""] = -1
    first, second = np.split(codes, [len(columns[0]) * len(tables[0])])
    both = [first.reshape(len(columns[0]), -1), second.reshape(len(columns[1]), -1)]
    for own in both:
        own[1:][own[1:] == own[:1]] = -1
    return both, len(distinct)


class Records:
    """A fish is its first release, and at most one recapture: the first after that release."""

    def __init__(self, releases: Table, recaptures: Table, *, first_only: bool = True) -> None:
        self.releases = Ledger("releases", releases)
        self.recaptures = Ledger("recaptures", recaptures)
        self.ledgers = [self.releases, self.recaptures]
        self.notes = [*releases.notes, *recaptures.notes]
        (put_on, brought_back), size = _number_codes([releases, recaptures])
        #: How many tag numbers each release, and each recapture, gives.
        self.numbers = [(codes >= 0).sum(axis=0) for codes in (put_on, brought_back)]
        self.releases.leave_out(self.numbers[0] == 0, "missing tag number")
        self.recaptures.leave_out(self.numbers[1] == 0, "missing tag number")
        self.releases.require("release_date")
        released = _dates(releases, "release_date")
        recaptured = _dates(recaptures, "recapture_date")

        owner, reused = self._owners(put_on, size, released)
        owners = owner[brought_back]
        #: The release row of each recapture.
        self.fish = owners.max(axis=0)
        self.recaptures.leave_out(self.fish < 0, "unknown tag")
        self._note_near_misses(self.fish < 0)
        two_fish = (owners >= 0).all(axis=0) & (owners.min(axis=0) != self.fish)
        self.recaptures.leave_out(two_fish, "tags of two fish")
        self.fish = np.maximum(self.fish, 0)
        self.follow_releases()
        self.recaptures.require("recapture_date")
        self.days_at_liberty = recaptured - released[self.fish]
        self._note_misplaced_dates()
        self.recaptures.leave_out(self.days_at_liberty < 0, "recapture before release")
        # After a second release of its number, a tag could be on either fish.
        self.recaptures.leave_out(recaptured > reused[brought_back].min(axis=0), REPEATED)
        if first_only:
            self.keep_first(self.fish, recaptured)
            self._join_separate_tags(brought_back, recaptured)

    def _owners(self, codes: np.ndarray, size: int, dates: Floats) -> tuple[np.ndarray, Floats]:
        """Each number's first release row, and the date of its reuse.

        Both arrays have an extra last entry, which the code -1, for no number, selects.
        """
        rows = np.nonzero(codes >= 0)[1]
        numbers = codes[codes >= 0]
        later = _later_uses(numbers, rows, dates[rows])
        self.releases.leave_out(np.bincount(rows[later], minlength=len(dates)) > 0, REPEATED)
        owner, reused = np.full(size + 1, -1), np.full(size + 1, np.inf)
        owner[numbers[~later]] = rows[~later]
        again = later & (dates[rows] > dates[owner[numbers]])
        np.minimum.at(reused, numbers[again], dates[rows[again]])
        return owner, reused

    def _note_near_misses(self, unknown: NDArray[np.bool_]) -> None:
        """Note unknown tags that nearly match a release, as when leading zeros were lost."""

        def plain(number: str) -> str:
            return number.lstrip("0").upper().removesuffix(".0")

        unmatched = {plain(tag): tag for tag in self.recaptures.table["tag_number"][unknown] if tag}
        released = self.releases.table["tag_number"] if unmatched else ()
        if near := [tag for tag in released if tag and plain(tag) in unmatched]:
            self.notes.append(
                f"{len(near):,} unknown tag(s) differ from a released one only in leading zeros, "
                f"case or a final .0, as {unmatched[plain(near[0])]!r} does from {near[0]!r}. "
                "If they are the same, write them alike."
            )

    def _note_misplaced_dates(self) -> None:
        """Note dates that suggest swapped tables, or one column read as both dates."""
        known = self.days_at_liberty[self.recaptures.counted]
        if "recapture_date" in self.recaptures.table and 2 * np.sum(known <= 0) > len(known) > 2:
            self.notes.append(
                "Most recaptures are dated on or before their release. Check that the releases "
                "come first, and that each table's date is read from the right column."
            )

    def _join_separate_tags(self, codes: NDArray[Any], dates: NDArray[Any]) -> None:
        """A fish whose two tags have a row each, on one date, came back with both."""
        first = np.full(len(self.releases.table), -1)
        first[self.fish[self.recaptures.counted]] = np.flatnonzero(self.recaptures.counted)
        twin, number = first[self.fish], codes.max(axis=0)
        own = np.zeros(len(number), dtype=bool)
        if "second_tag_number" in self.releases.table:
            for name in NUMBERS:
                carried = self.releases.table[name][self.fish]
                own |= (carried == self.recaptures.table["tag_number"]) & (carried != "")
        both = own & (twin >= 0) & (dates == dates[twin]) & (number != number[twin])
        self.numbers[1][twin[both]] = 2

    def keep_first(self, keys: NDArray[Any], dates: NDArray[Any]) -> None:
        """Of the counted recaptures that share a key, keep the earliest."""
        rows = np.flatnonzero(self.recaptures.counted)
        later = np.zeros(len(keys), dtype=bool)
        later[rows] = _later_uses(keys[rows], rows, dates[rows])
        self.recaptures.leave_out(later, REPEATED)

    def follow_releases(self) -> None:
        self.recaptures.leave_out(~self.releases.counted[self.fish], "release left out")

    def settle_releases(self, *needed: str) -> None:
        """Leave out releases that are blank in `needed`, and the recaptures of all left out."""
        for name in needed:
            self.releases.require(name)
        self.follow_releases()
        if not self.releases.counted.any():
            reasons = self.releases.accounts().to_numpy()[1:]
            why = ", ".join(f"{rows:,} {reason}" for _, reason, rows in reasons)
            raise InputError(f"No row of {self.releases.table.source} can be counted: {why}.")

    def labels(self, *names: str) -> dict[str, NDArray[Any]]:
        """Those of the named columns that the releases have."""
        table = self.releases.table
        return {name: table[name] for name in names if name in table}

    def tags_carried(self) -> NDArray[np.float64] | None:
        """1 or 2 for each release, if the table tells."""
        table = self.releases.table
        if "tags" in table:
            return table["tags"]
        if "second_tag_number" in table:
            return np.asarray(self.numbers[0], dtype=float)
        if "tag_type" in table:
            codes, words = pd.factorize(table["tag_type"])
            known = {"single": 1.0, "double": 2.0, "high": 1.0, "": np.nan}
            if all(word.lower() in known for word in words):
                return np.array([known[word.lower()] for word in words])[codes]
        return None

    def tags_returned(self) -> NDArray[np.float64]:
        table = self.recaptures.table
        if "tags_returned" in table:
            return np.where(self.numbers[1] == 2, 2.0, table["tags_returned"])
        if "second_tag_number" in table or (self.numbers[1] == 2).any():
            return np.asarray(self.numbers[1], dtype=float)
        raise InputError(
            f"{table.source} must say how many tags came back from double-tagged fish: add the "
            "column 'tags_returned', with 1 or 2, or the column 'second_tag_number'."
        )
