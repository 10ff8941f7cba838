"""Warnings for a tag number or a label that is written in two ways. Neither is merged unasked."""

import re
import shlex
import string
from collections.abc import Collection, Iterable, Iterator, Mapping
from typing import Any

import pandas as pd

from jaxtag.errors import abridged
from jaxtag.tables.brief import counted
from jaxtag.tabulation.ledger import Ledger
from jaxtag.tabulation.records import Records
from jaxtag.tabulation.schema import NUMBERS

#: The most codes that a suggested --recode lists, and the most labels that are compared.
MAX_RECODED, MAX_LABELS = 6, 1000
#: The longest code that may be short for a word: M for Male, but not North for Northeast.
ABBREVIATION = 3
_LEADING_ZEROS = re.compile(r"(?<!\d)0+(?=\d)")
_SEPARATORS = str.maketrans("", "", string.punctuation + string.whitespace + "\xa0\u2013")
_SEPARATORS_AND_ZEROS = _SEPARATORS | {ord("0"): None}


def _plain_number(tag: str) -> str:
    return _LEADING_ZEROS.sub("", tag.removesuffix(".0").upper().translate(_SEPARATORS))


def _recode(column: str, pairs: Mapping[str, str]) -> str:
    codes = ",".join(f"{old}:{new}" for old, new in pairs.items())
    return f"--recode {shlex.quote(f'{column}={codes}')}"


def _tags(ledger: Ledger, rows: Any = slice(None)) -> Iterator[tuple[str, Iterable[str]]]:
    return ((name, ledger.table[name][rows]) for name in NUMBERS if name in ledger.table)


def near_misses(records: Records) -> Iterator[str]:
    """Warn of unknown tags that nearly match a release, as when leading zeros were lost."""
    rows = records.recaptures.left_out_for(["unknown tag"])
    if not rows.any():
        return
    unknown = dict(_tags(records.recaptures, rows))
    # This rougher form is quicker to find, for what may be millions of releases.
    rough = {
        tag.upper().translate(_SEPARATORS_AND_ZEROS) for tags in unknown.values() for tag in tags
    }
    released = {
        _plain_number(tag): tag
        for _, tags in _tags(records.releases)
        for tag in tags
        if tag and tag.upper().translate(_SEPARATORS_AND_ZEROS) in rough
    }
    pairs, count = dict[str, str](), 0
    for tags in zip(*unknown.values(), strict=True):
        near = {tag: released[n] for tag in tags if tag and (n := _plain_number(tag)) in released}
        pairs |= near
        count += bool(near)
    if not pairs:
        return
    written, meant = next(iter(pairs.items()))
    advice = "write them alike in both tables, as text (for case, Excel has UPPER and R toupper)"
    if len(pairs) <= MAX_RECODED and len(unknown) == 1:
        advice = f"give {_recode('tag_number', pairs)}"
    yield (
        f"{counted(count, 'recapture')} {'is' if count == 1 else 'are'} left out for a tag that "
        "differs from a released one only in "
        f"case, spacing, punctuation or leading zeros, as {written!r} does from {meant!r}. If they "
        f"are the same tags, {advice}."
    )


def _variants(labels: Iterable[str]) -> dict[str, str]:
    """Each label that seems to be another spelling of an earlier one, and that one."""
    # Between digits, punctuation has a meaning: 1.5 is not 15.
    plain = {
        label: (label if re.search(r"\d", label) else label.translate(_SEPARATORS)).casefold()
        for label in labels
    }
    plain = {label: "".join(word.split()) or label for label, word in plain.items()}
    words = {word for word in plain.values() if word.isalpha() and len(word) > ABBREVIATION}
    singular = {word: word[:-1] for word in words if word[-1] == "s" and word[:-1] in words}
    first, found = dict[str, str](), {}
    for label, word in plain.items():
        if word.isalpha() and len(word) <= ABBREVIATION:
            longer = [each for each in words if each.startswith(word) and each not in singular]
            word = longer[0] if len(longer) == 1 else word
        if (usual := first.setdefault(singular.get(word, word), label)) != label:
            found[label] = usual
    return found


def split_labels(records: Records, kept: Collection[object]) -> None:
    """Warn of groups that look like one. `kept` are the labels that reached the model's table."""
    for ledger in (records.releases, records.recaptures):
        table = ledger.table
        for name, values in table.columns.items():
            if values.dtype != object or name in NUMBERS:
                continue
            counts = pd.Series(values[ledger.counted], dtype=object).value_counts()
            labels = [label for label in counts.index if isinstance(label, str) and label in kept]
            if len(labels) > MAX_LABELS or not (pairs := _variants(labels)):
                continue
            # This says more than the reader's own note on the column's first such pair.
            opening, ending = f"{table.source}, column {name!r}:", "read as different labels."
            records.notes = [
                note
                for note in records.notes
                if not (note.startswith(opening) and note.endswith(ending))
            ]
            each = [f"{old!r} ({counts[old]:,} rows) and {new!r}" for old, new in pairs.items()]
            advice = "write them alike"
            if len(pairs) <= MAX_RECODED:
                advice = f"give {_recode(name, pairs)}"
            records.caution(
                [
                    f"{opening} some labels look alike, and are counted apart: "
                    f"{abridged(each, MAX_RECODED)}. If they mean the same, {advice}."
                ]
            )
