"""MARK's .inp files and RMark's tables of histories, as recovery tables."""

import re
from collections import Counter
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxtag.errors import InputError
from jaxtag.tables.cells import Cells
from jaxtag.tables.headers import find, key
from jaxtag.tables.numerals import Numerals, is_number
from jaxtag.tables.sources import refuse_size

MAX_YEARS = 200
#: Columns beside RMark's histories that label a cohort even when they hold numbers.
LABELS = ("group", "age", "reward", "experiment")

_COMMENT = re.compile(r"/\*.*?(\*/|\Z)", re.DOTALL)
_HEADING = re.compile(r"recovery\s+matrix(?:\s+group\s*=\s*([0-9]{1,6}))?", re.IGNORECASE)
_OPENING = re.compile(rb"\s*(recovery\s+matrix\b|[01.]{2,}(\s+[-+\d.]+)+\s*;\s*(\n|/\*|$))", re.I)
_COUNT = re.compile(r"\+?([0-9]{1,12})(?:\.0*)?")


class Statement(NamedTuple):
    line: int
    words: list[str]


@dataclass
class Recoveries:
    """A recovery table as it is added up, and all that is wrong with its source."""

    source: str
    years: int = 0
    #: By labels and year of release: the first line, the number released, and each year's returns.
    cohorts: dict[tuple[tuple[str, ...], int], list[int]] = field(default_factory=dict)
    problems: list[str] = field(default_factory=list)

    def fault(self, line: int, column: str, value: str, reason: str) -> None:
        self.problems.append(f"{self.source}, row {line}, {column}: {value[:60]!r} {reason}.")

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
        if self.problems or not self.cohorts:
            raise InputError(self.problems or f"{self.source} holds no releases.")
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


def _usual_years(histories: Collection[str]) -> int:
    return Counter(map(len, histories)).most_common(1)[0][0] // 2 if len(histories) else 0


def is_inp(content: bytes, name: str) -> bool:
    """By content, since RMark's tables are often named .inp too."""
    opening = content[:4096].lstrip()
    if opening.startswith(b"/*") or _OPENING.match(opening):
        return True
    return name.lower().endswith(".inp") and not re.search(rb"(?i)\bch\b|release", opening)


def _statements(text: str, source: str) -> Iterator[Statement]:
    def blank(comment: re.Match[str]) -> str:
        if not comment[1]:
            line = text.count("\n", 0, comment.start()) + 1
            raise InputError(f"{source}, row {line}: a comment opens with /* and never closes.")
        return " " + "\n" * comment[0].count("\n")

    line, pieces = 1, _COMMENT.sub(blank, text).split(";")
    for position, piece in enumerate(pieces, 1):
        start = line + piece[: len(piece) - len(piece.lstrip())].count("\n")
        line += piece.count("\n")
        if (words := piece.split()) and position == len(pieces):
            raise InputError(f"{source}, row {start}: the last statement does not end with ';'.")
        if words:
            yield Statement(start, words)


def _add_matrix(table: Recoveries, line: int, label: str, rows: Sequence[Statement]) -> None:
    if len(rows) < 2 or len(rows[-1].words) != len(rows) - 1:
        table.problems.append(
            f"{table.source}, row {rows[-1].line if rows else line}: the matrix must end with the "
            f"numbers released, one for each of its {max(len(rows) - 1, 0)} rows of recoveries. "
            "Is a row or a ';' missing?"
        )
        return
    *cohorts, last = rows
    years = len(cohorts[0].words)
    table.span(years)
    for release, (cohort, word) in enumerate(zip(cohorts, last.words, strict=True)):
        faults = len(table.problems)
        released = table.count(last.line, f"column {release + 1}", word)
        returns = [
            table.count(cohort.line, f"column {n}", w) for n, w in enumerate(cohort.words, 1)
        ]
        if len(returns) != years - release:
            table.problems.append(
                f"{table.source}, row {cohort.line} has {len(returns)} counts, and cohort "
                f"{release + 1} of a {years}-year matrix needs {max(years - release, 0)}."
            )
        elif sum(returns) > released and faults == len(table.problems):
            reason = f"is fewer than the {sum(returns)} returns in row {cohort.line}"
            table.fault(last.line, f"column {release + 1}", word, reason)
        table.cohorts[(label,), release] = [cohort.line, released, *[0] * release, *returns]


def _matrices(table: Recoveries, statements: list[Statement], groups: Sequence[str]) -> int:
    blocks: dict[int, tuple[int, list[Statement]]] = {}
    for statement in statements:
        if heading := _HEADING.fullmatch(" ".join(statement.words)):
            if (number := int(heading[1] or len(blocks) + 1)) in blocks:
                raise InputError(f"{table.source}, row {statement.line}: group {number} repeats.")
            blocks[number] = (statement.line, rows := [])  # type: ignore[var-annotated]
        elif not blocks:
            raise InputError(
                f"{table.source}, row {statement.line}: write the heading as "
                "'recovery matrix group=1;'."
            )
        else:
            rows.append(statement)
    if groups and len(groups) != len(blocks):
        raise InputError(f"{table.source} holds {len(blocks)} groups, not {len(groups)}.")
    for position, (number, block) in enumerate(sorted(blocks.items())):
        _add_matrix(table, block[0], groups[position] if groups else str(number), block[1])
    return len(blocks)


def _groups_shown(table: Recoveries, statements: list[Statement], width: int) -> list[str]:
    """Several numbers are surely groups only if no history has two that differ from 0."""
    for line, (_, *numbers) in statements:
        if len(numbers) == width and sum(bool(word.strip("0.")) for word in numbers) > 1:
            raise InputError(
                f"{table.source}, row {line} has {width} numbers after its history, and the file "
                "does not say which count groups and which are covariates. Give the number of "
                f"groups or their names, as in --groups {width} or --groups adult,young "
                f"(in Python, jt.read(..., groups={width}))."
            )
    return [str(number + 1) for number in range(width)]


def _histories(
    table: Recoveries, statements: list[Statement], groups: Sequence[str], notes: list[str]
) -> int:
    width = Counter(len(each.words) - 1 for each in statements).most_common(1)[0][0]
    if width < max(len(groups), 1):
        raise InputError(
            f"{table.source}, row {statements[0].line}: each history needs a count for "
            f"{max(len(groups), 1)} group(s) after it, and has {width}."
        )
    groups = groups or _groups_shown(table, statements, width)
    if width > len(groups):
        notes.append(f"{table.source}: left out {width - len(groups)} covariate(s) of single fish.")
    table.span(_usual_years([each.words[0] for each in statements]))
    for line, (history, *numbers) in statements:
        if len(numbers) != width:
            reason = f"has {len(numbers)} numbers after it, and most have {width}: check each ';'"
            table.fault(line, "history", history, reason)
            continue
        counts: dict[tuple[str, ...], int] = {
            (label,): table.count(line, f"group {label}", word)
            for label, word in zip(groups, numbers, strict=False)
        }
        table.add_history(line, history, counts)
    return len(groups)


def read_inp(
    text: str, source: str, groups: Sequence[str], first_year: int, notes: list[str]
) -> pd.DataFrame:
    """Matrix or history form. `groups` holds the groups' names, if they are known."""
    table, statements = Recoveries(source), list(_statements(text, source))
    if not statements:
        raise InputError(f"{source} is empty, but for comments.")
    if statements[0].words[0].lower() == "recovery":
        count = _matrices(table, statements, groups)
    else:
        count = _histories(table, statements, groups, notes)
    frame = table.frame(["group"], first_year)
    return frame.drop(columns="group") if count == 1 and list(groups) in ([], ["1"]) else frame


def holds_histories(columns: Collection[str]) -> bool:
    found = find("ch", list(columns))
    return bool(found) and not find("released", list(columns)) and not find("length", list(columns))


def read_histories(
    columns: dict[str, Cells], lines: Any, source: str, first_year: int, notes: list[str]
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
    if len(names) == 1 and key(names[0]) not in LABELS:
        notes.append(f"{source}: the column {names[0]!r} is read as 'group'.")
        names = ["group"]
    table.span(_usual_years(histories))
    for line, history, word, *own in zip(lines, histories, counts, *labels.values(), strict=True):
        count = table.count(line, "column 'freq'", word.removesuffix(";").strip())
        table.add_history(line, history, {tuple(own): count})
    if clash := {"release_year", *map(str, range(first_year, first_year + table.years))} & {*names}:
        raise InputError(f"{source}: the histories give {clash.pop()!r}. Remove that column.")
    return table.frame(names, first_year)
