"""Add up encounter histories, as MARK and RMark write them, into a recovery table.

A history has two digits a year, in the live-dead (LDLD) format: the first is 1 if the fish was
released in that year, and the second if it was recovered. So 100001 is a fish released in year 1
and recovered in year 3.
"""

import re
from collections import Counter
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from jaxtag.errors import InputError
from jaxtag.tables.faults import BadCell, describe
from jaxtag.tables.sources import refuse_size
from jaxtag.tables.values.cells import Cells
from jaxtag.tables.values.headers import find, key
from jaxtag.tables.values.numerals import Numerals, is_number

MAX_YEARS = 200
#: Columns beside RMark's histories that label a cohort even when they hold numbers.
LABELS = ("group", "age", "reward", "experiment")

_COUNT = re.compile(r"\+?([0-9]{1,12})(?:\.0*)?")


@dataclass
class Recoveries:
    """A recovery table as it is added up, and all that is wrong with its source."""

    source: str
    years: int = 0
    #: By labels and year of release: the first line, the number released, and each year's returns.
    cohorts: dict[tuple[tuple[str, ...], int], list[int]] = field(default_factory=dict)
    errors: list[str] = field(default_factory=list)
    faults: list[BadCell] = field(default_factory=list)

    def fault(self, line: int, column: str, value: str, reason: str) -> None:
        self.faults.append(BadCell(line, column, value, reason))

    def count(self, line: int, column: str, word: str) -> int:
        if match := _COUNT.fullmatch(word):
            return int(match[1])
        reason = "is not a whole number of fish"
        if word.startswith("-") and is_number(word):
            reason = "is a negative count (in MARK, a loss on capture), which no recovery model has"
        self.fault(line, column, word, reason)
        return 0

    def span(self, years: int) -> None:
        if years > MAX_YEARS:
            raise InputError(f"{self.source} spans {years:,} years, and the limit is {MAX_YEARS}.")
        self.years = max(self.years, years)

    def add_history(self, line: int, history: str, counts: dict[tuple[str, ...], int]) -> None:
        if reason := _history_fault(history, 2 * self.years):
            self.fault(line, "history", history, reason)
            return
        release, recovery = history[::2].index("1"), history[1::2].find("1")
        for labels, count in ((labels, count) for labels, count in counts.items() if count):
            if (labels, release) not in self.cohorts:
                refuse_size(self.source, len(self.cohorts), self.years)
                self.cohorts[labels, release] = [line, 0, *[0] * self.years]
            self.cohorts[labels, release][1] += count
            self.cohorts[labels, release][2 + recovery] += count * (recovery >= 0)

    def frame(self, names: Sequence[str], first_year: int) -> pd.DataFrame:
        if (errors := [*self.errors, *describe(self.source, self.faults)]) or not self.cohorts:
            raise InputError(errors or f"{self.source} holds no releases.")
        rows = [
            [*labels, first_year + release, released]
            + [np.nan] * release
            + returns[release:]
            + [np.nan] * (self.years - len(returns))
            for (labels, release), (_, released, *returns) in sorted(self.cohorts.items())
        ]
        years = [str(first_year + year) for year in range(self.years)]
        lines = pd.Index([cohort[0] for _, cohort in sorted(self.cohorts.items())], name="line")
        return pd.DataFrame(rows, lines, [*names, "release_year", "released", *years])


def _history_fault(history: str, length: int) -> str:
    releases, recoveries = history[::2], history[1::2]
    if set(history) - {"0", "1"}:
        return "has characters other than 0 and 1"
    if len(history) % 2:
        return "has an odd length, and needs two characters a year: released, then recovered"
    if len(history) != length:
        return f"has {len(history)} characters, and most have {length}: leading zeros may be lost"
    if releases.count("1") > 1:
        return "has two releases. Those are live recaptures, which recovery models do not take"
    if "1" not in releases:
        return "has no release"
    if recoveries.count("1") > 1:
        return "has two recoveries of one fish"
    early = 0 <= recoveries.find("1") < releases.index("1")
    return "has a recovery before its release" if early else ""


def usual_years(histories: Collection[str]) -> int:
    return Counter(map(len, histories)).most_common(1)[0][0] // 2 if len(histories) else 0


def holds_histories(columns: Collection[str]) -> bool:
    found = find("ch", list(columns))
    return bool(found) and not find("released", list(columns)) and not find("length", list(columns))


def read_histories(
    columns: dict[str, Cells], lines: np.ndarray, source: str, first_year: int, notes: list[str]
) -> pd.DataFrame:
    """RMark's table: `ch`, perhaps `freq`, and columns that describe the fish."""
    table, others = Recoveries(source), dict(columns)
    histories = others.pop(find("ch", list(others))[0]).text()
    frequency = find("freq", list(others)) or find("frequency", list(others))
    counts = others.pop(frequency[0]).text() if frequency else ["1"] * len(lines)
    labels = {}
    for name, cells in others.items():
        if key(name) in LABELS or Numerals.if_all_numbers(cells.words) is None:
            if len(cells.words) < len(lines) or key(name) in LABELS or frequency:
                labels[name] = cells.text()
                continue
        if key(name) in ("count", "n", "number") and not frequency:
            raise InputError(f"{source}: if {name!r} counts the fish, give --columns freq={name}.")
        notes.append(f"{source}: left out {name!r}, as a covariate of single fish.")
    names = list(labels)
    table.span(usual_years(histories))
    for line, history, word, *own in zip(lines, histories, counts, *labels.values(), strict=True):
        count = table.count(line, "column 'freq'", word.removesuffix(";").strip())
        table.add_history(line, history, {tuple(own): count})
    if clash := {"release_year", *map(str, range(first_year, first_year + table.years))} & {*names}:
        raise InputError(f"{source}: the histories give {clash.pop()!r}. Remove that column.")
    frame = table.frame(names, first_year)
    if len(names) == 1 and key(names[0]) not in LABELS:
        notes.append(f"{source}: the column {names[0]!r} is also read as 'group'.")
        frame.insert(0, "group", frame[names[0]])
        frame.attrs["own"] = names  # so that it is not read a second time, as by a synonym
    return frame
