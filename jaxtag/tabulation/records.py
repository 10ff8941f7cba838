"""Releases and recaptures, joined on the tag number or the batch.

A tag number belongs to its earliest release. A recapture counts if its numbers belong to one
counted fish, it is not before that release nor after a later release of the same number, and it is
the first such recapture. Each table has a `Ledger`, which records why any other row was left out.
"""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from jaxtag.engine.problem import Floats, Mask
from jaxtag.errors import InputError
from jaxtag.models.rows import DAYS_PER_YEAR
from jaxtag.tables.table import Table
from jaxtag.tabulation.dating import Ranges, after, known_to, months_after
from jaxtag.tabulation.ledger import UNDATED, Ledger
from jaxtag.tabulation.schema import AT_LIBERTY, NUMBERS

REPEATED = "repeated tag"
FAILED_JOINS = ("unknown tag", "unknown batch", "tags of two fish", "recapture before release")


def days(dates: NDArray[Any]) -> NDArray[np.float64]:
    """Days since 1970, with NaN for a missing date."""
    return np.asarray((dates - np.datetime64(0, "D")) / np.timedelta64(1, "D"))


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
    """A fish is its first release, and at most one recapture: the first after that release.

    `batches` gives the release row of each recapture, where releases are counts of fish. `silent`
    marks the recaptures that hold nothing but a tag number.
    """

    def __init__(
        self,
        releases: Ledger,
        recaptures: Ledger,
        *,
        batches: NDArray[np.int64] | None,
        silent: Mask,
        first_only: bool,
    ) -> None:
        self.releases, self.recaptures = releases, recaptures
        self.ledgers = [releases, recaptures]
        self.notes = [*releases.table.notes, *recaptures.table.notes]
        #: Warnings of a bias so large that they come first, and go with the table to its fit.
        self.serious: list[str] = []
        self.cautions: list[str] = []  # the notes that a fit repeats too
        #: The number of fish in each row of the releases.
        self.sizes = np.ones(len(releases.table), dtype=np.int64)
        if batches is None:
            fish, reused, brought_back = self._join_tags()
        else:
            fish, reused, brought_back = batches, np.inf, np.full((1, len(batches)), -1)
            self.sizes = np.nan_to_num(releases.table["released"]).astype(np.int64)
            self.numbers = [np.ones(len(each.table), dtype=int) for each in self.ledgers]
            recaptures.leave_out(fish < 0, "unknown batch")
        #: Whether each recapture has a release, and the row of that release.
        self.found, self.fish = fish >= 0, np.maximum(fish, 0)
        #: A code for each recapture, which those of one fish share.
        self.animal = self._animals(by_release=batches is None)
        self.follow_releases()
        # A table with a row for every fish released also lists those that never came back.
        lists_all = np.bincount(fish + 1, minlength=len(self.sizes) + 1)[1:][releases.counted].all()
        self.no_return = silent & (first_only and lists_all)
        recaptures.leave_out(self.no_return, UNDATED)
        self._time()
        # After a second release of its number, a tag could be on either fish.
        self.ambiguous = np.nan_to_num(days(recaptures.ranges[:, 1]), nan=1e9) > reused
        recaptures.leave_out(self.ambiguous, REPEATED)
        if first_only:
            recaptured = days(recaptures.dates)
            self.keep_first(self.animal, recaptured)
            self._join_separate_tags(brought_back, recaptured)

    def caution(self, warnings: Iterable[str]) -> None:
        for warning in warnings:
            self.notes.append(warning)
            self.cautions.append(warning)

    def warn(self, warning: str, *, serious: bool, first: bool = False) -> None:
        warnings = self.serious if serious else self.notes
        warnings.insert(0 if first and serious else len(warnings), warning)

    def _join_tags(self) -> tuple[NDArray[Any], Any, NDArray[Any]]:
        """Each recapture's release row or -1, the day of its number's reuse, and its numbers."""
        (put_on, brought_back), size = _number_codes([self.releases.table, self.recaptures.table])
        #: How many tag numbers each release, and each recapture, gives.
        self.numbers = [(codes >= 0).sum(axis=0) for codes in (put_on, brought_back)]
        self.releases.leave_out(self.numbers[0] == 0, "missing tag number")
        self.recaptures.leave_out(self.numbers[1] == 0, "missing tag number")
        selected = self.releases.counted
        owner, reused = self._owners(
            np.where(selected, put_on, -1), size, days(self.releases.dates)
        )
        for numbers in put_on:  # the tags of fish that `where` excluded are still known
            rows = np.flatnonzero(~selected & (numbers >= 0) & (owner[numbers] < 0))
            owner[numbers[rows]] = rows
        owners = owner[brought_back]
        fish = owners.max(axis=0)
        self.recaptures.leave_out(fish < 0, "unknown tag")
        two_fish = (owners >= 0).all(axis=0) & (owners.min(axis=0) != fish)
        self.recaptures.leave_out(two_fish, "tags of two fish")
        return fish, reused[brought_back].min(axis=0), brought_back

    def _animals(self, *, by_release: bool) -> NDArray[np.int64]:
        table = self.recaptures.table
        codes = np.arange(len(table))
        nameless = ~self.found if by_release else np.ones(len(table), dtype=bool)
        if "tag_number" in table and "returns" not in table:
            tagged = nameless & (table["tag_number"] != "")
            codes[tagged] = len(table) + pd.factorize(table["tag_number"][tagged])[0]
        return np.where(nameless, len(self.sizes) + codes, self.fish)

    def _by_months(self, months: Floats, rows: Mask) -> Ranges:
        """The dates so many calendar months after release, with `leeway` for whole months.

        A whole number m may be rounded or may count completed months, so the time is from m - 1/2
        to m + 1. A year or month of recapture, if the row has one, narrows that.
        """
        released, own = self.releases.ranges[self.fish], self.recaptures.ranges
        dates = months_after(released, months)
        if (months[rows] % 1 != 0).any():
            return dates
        earliest = months_after(released, np.maximum(months - 0.5, 0))[:, 0]
        latest = months_after(released, months + 1)[:, 1] - np.timedelta64(1, "D")
        leeway = np.column_stack([earliest, latest])
        agree = (own[:, 0] <= latest) & (earliest <= own[:, 1])
        for each in (dates, leeway):
            each[agree] = np.minimum(np.maximum(each[agree], own[agree, :1]), own[agree, 1:])
        self.recaptures.leeway = np.where(rows[:, None], leeway, np.datetime64("NaT", "D"))
        return dates

    def _time(self) -> None:
        """Work out the times at liberty, and narrow each recapture's range of days."""
        recaptures, released = self.recaptures, self.releases.ranges[self.fish]
        table, blank = recaptures.table, np.full(len(self.fish), np.nan)
        stated, months = (table.columns.get(name, blank) for name in AT_LIBERTY)
        undated = self.found & ~known_to(recaptures.ranges, 1)
        by_months = undated & np.isnan(stated) & ~np.isnan(months)
        stated = np.where(by_months, months * (DAYS_PER_YEAR / 12), stated)
        timed = undated & ~np.isnan(stated)
        ranges = np.where(timed[:, None], after(released, stated), recaptures.ranges)
        if by_months.any():
            ranges[by_months] = self._by_months(months, by_months)[by_months]
        early = ranges[:, 1] < released[:, 0]
        exact = known_to(ranges, 1) & known_to(released, 1) & recaptures.counted
        if 2 * np.sum(ranges[exact, 0] <= released[exact, 0]) > exact.sum() > 2:
            self.notes.append(
                "Most recaptures are dated on or before their release. Check that the releases "
                "come first, and that each table's date is read from the right column."
            )
        recaptures.leave_out(early, "recapture before release")
        narrowed = self.found & ~early & (ranges[:, 0] < released[:, 0])
        ranges[narrowed, 0] = released[narrowed, 0]
        recaptures.ranges = ranges
        #: The least and the most days that each fish can have been at liberty.
        self.liberty = np.maximum(days(ranges) - days(released[:, ::-1]), 0)
        self.liberty[timed] = stated[timed, None]
        self.days_at_liberty = self.liberty.mean(axis=1)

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

    def _join_separate_tags(self, codes: NDArray[Any], dates: NDArray[Any]) -> None:
        """A fish whose two tags have a row each, on one date, came back with both."""
        if "second_tag_number" not in self.releases.table:
            return
        first = np.full(len(self.releases.table), -1)
        first[self.fish[self.recaptures.counted]] = np.flatnonzero(self.recaptures.counted)
        twin, number = first[self.fish], codes.max(axis=0)
        own = np.zeros(len(number), dtype=bool)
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
