"""MARK's .inp files, in matrix or history form, as recovery tables."""

import re
from collections import Counter
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import pandas as pd

from jaxtag.errors import InputError
from jaxtag.tables.formats.histories import Recoveries, usual_years

_COMMENT = re.compile(r"/\*.*?(\*/|\Z)", re.DOTALL)
_HEADING = re.compile(r"recovery\s+matrix(?:\s+group\s*=\s*([0-9]{1,6}))?", re.IGNORECASE)
_LABEL = re.compile(r"glabel ?\( ?([0-9]{1,6}) ?\) ?= ?(.+)", re.IGNORECASE)
_OPENING = re.compile(
    rb"\s*(recovery\s+matrix\b|glabel\s*\(|[01.]{2,}(\s+[-+\d.]+)+\s*;\s*(\n|/\*|$))", re.I
)


class Statement(NamedTuple):
    line: int
    words: list[str]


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
        table.errors.append(
            f"{table.source}, row {rows[-1].line if rows else line}: the matrix must end with the "
            f"numbers released, one for each of its {max(len(rows) - 1, 0)} rows of recoveries. "
            "Is a row or a ';' missing?"
        )
        return
    *cohorts, last = rows
    years = len(cohorts[0].words)
    table.span(years)
    for release, (cohort, word) in enumerate(zip(cohorts, last.words, strict=True)):
        faults = len(table.faults)
        released = table.count(last.line, f"column {release + 1}", word)
        returns = [
            table.count(cohort.line, f"column {n}", w) for n, w in enumerate(cohort.words, 1)
        ]
        if len(returns) != years - release:
            table.errors.append(
                f"{table.source}, row {cohort.line} has {len(returns)} counts, and cohort "
                f"{release + 1} of a {years}-year matrix needs {max(years - release, 0)}."
            )
        elif sum(returns) > released and faults == len(table.faults):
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
    """Name a group for each number after a history, or raise if some may be covariates.

    The numbers are surely counts by group only if no history has two that differ from 0.
    """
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
    table.span(usual_years([each.words[0] for each in statements]))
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


def _without_labels(statements: list[Statement], source: str) -> tuple[list[Statement], list[str]]:
    """The other statements, and the names that glabel(1)=Adults; and its like give the groups."""
    found = [_LABEL.fullmatch(" ".join(statement.words)) for statement in statements]
    labels = {int(match[1]): match[2].strip("'\"") for match in found if match}
    names = [labels.get(number + 1) for number in range(sum(map(bool, found)))]
    if None in names or len(set(names)) < len(names):
        raise InputError(f"{source}: glabel must give each group, from 1 up, a name of its own.")
    others = [each for each, match in zip(statements, found, strict=True) if not match]
    return others, [str(name) for name in names]


def read_inp(
    text: str, source: str, groups: Sequence[str], first_year: int, notes: list[str]
) -> pd.DataFrame:
    """Matrix or history form. `groups` holds the groups' names, if they are known."""
    statements, labels = _without_labels(list(_statements(text, source)), source)
    table, groups = Recoveries(source), groups or labels
    if not statements:
        raise InputError(f"{source} is empty, but for comments.")
    if statements[0].words[0].lower() == "recovery":
        count = _matrices(table, statements, groups)
    else:
        count = _histories(table, statements, groups, notes)
    frame = table.frame(["group"], first_year)
    return frame.drop(columns="group") if count == 1 and list(groups) in ([], ["1"]) else frame
