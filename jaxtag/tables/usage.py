"""Say which of a table's columns were used, and warn of unused ones that look as if they matter."""

import re
import shlex
from collections.abc import Collection, Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from jaxtag.errors import abridged
from jaxtag.tables.values.cells import BLANKS, Cells
from jaxtag.tables.values.codings import STATES, TOPICS, states_in
from jaxtag.tables.values.headers import is_identifier, key
from jaxtag.tables.values.vocabulary import amounts, choice_of, how_to_recode

#: A column with more distinct words than this holds no codes.
MAX_CODES = 30
#: What comes of not reading a column that tells each of these.
EFFECTS = {
    "fate": "fish that were let go count as harvested",
    "reward": "high-reward tags count as standard ones",
    "tags": "double-tagged fish count as having one tag to lose",
    "life": "live sightings count as deaths",
}
_RETURNS = re.compile(
    r"(^|_)(returns?|returned|recap\w*|recover\w*|unk|unknown|undated|no_(date|year)|later"
    r"|count|freq|frequency|n|(n|no|num|number)_(of_)?(fish|birds|released|tagged|banded|marked)"
    r"|released|tagged)(_|$)|^number$"
)
_NOT_COUNTS = re.compile(
    r"(^|_)(date|(?<!no_)year(?!_unk)|yr|month|days?|age|length|weight|area|region|site|zone|depth"
    r"|lat\w*|lon\w*|gear|effort|season|by|type|method|time)(_|$)"
)


def columns_used(source: str, uses: Mapping[str, str]) -> str:
    """One line from each header's use, which is empty for an unused one."""
    by_use: dict[str, list[str]] = {}
    for header, use in uses.items():
        by_use.setdefault(use, []).append(header)
    unused, parts = by_use.pop("", []), []
    for use, headers in by_use.items():
        named = " and ".join(headers) if len(headers) < 3 else f"{headers[0]} to {headers[-1]}"
        parts.append(named if named == use else f"{named} {'in' if use == 'where' else 'as'} {use}")
    line = f"Columns of {source}: {', '.join(parts)}."
    return f"{line} Not used: {abridged(unused, 30)}." if unused else line


def codes_in(values: Any) -> list[str]:
    """The words of a column that has few, and otherwise none."""
    if len(Cells.of(values[:500]).words) > MAX_CODES:
        return []
    words = [word for word in dict.fromkeys(Cells.of(values).words) if word not in BLANKS]
    return words if len(words) <= MAX_CODES else []


def counts_in(header: str, values: Any) -> NDArray[np.float64] | None:
    """A column's whole numbers, unless its header says that they are not numbers of fish."""
    if _NOT_COUNTS.search(key(header)) or is_identifier(header) or values.dtype.kind in "bmM":
        return None
    if values.dtype.kind not in "iuf":
        cells = Cells.of(values)
        numbers = pd.to_numeric(pd.Series(cells.words).str.replace(",", ""), errors="coerce")
        values = numbers.to_numpy(dtype=float)[cells.codes]
        if np.isfinite(values).sum() <= np.sum(~cells.where(BLANKS.__contains__)) / 2:
            return None
    counts = np.array(values, dtype=float)
    counts = counts[np.isfinite(counts)]
    return counts if (counts >= 0).all() and (counts % 1 == 0).all() and counts.any() else None


def how_to_read(name: str, header: str, flag: str, recode: str = "") -> str:
    """The options that read a header as one of jaxtag's columns."""
    options = f"{flag} {shlex.quote(f'{name}={header}')}"
    if recode:
        options += f" --recode {shlex.quote(f'{name}={recode}')}"
    return f'give {options} (in Python, jt.read(..., columns={{"{name}": "{header}"}}))'


def how_to_keep(header: str, states: Mapping[str, str], state: str) -> str:
    words = [word for word in states if states[word] == state]
    return f"--where {shlex.quote(header + '=' + ','.join(words))}"


def _recoding(topic: str, states: Mapping[str, str]) -> str:
    """The pairs for --recode, for the words that would not be read as they are."""
    if topic == "tags":
        numbers = {word: str(STATES[topic].index(state) + 1) for word, state in states.items()}
        return ",".join(f"{word}:{number}" for word, number in numbers.items() if word != number)
    return ",".join(f"{w}:{state}" for w, state in states.items() if not choice_of(w, [state]))


def unread_codes(
    source: str,
    header: str,
    values: Any,
    topics: Collection[str],
    readable: Collection[str],
    flag: str = "--columns",
) -> Iterator[str]:
    """A warning for each of `topics` that an unused column tells.

    `readable` names the columns that the model could read and the table lacks, and `flag` is the
    option that names the table's headers.
    """
    words = codes_in(values)
    told = {topic: states_in(topic, header, words) for topic in STATES}
    # One column of single, double and high tells two things, and can be read as only one.
    is_shared = bool(told["tags"]) and "high" in told["reward"].values()
    for topic in topics:
        states, (usual, other) = told[topic], STATES[topic]
        held = {*states.values()}
        is_money = topic == "reward" and not states and len(amounts(words)) > 1
        is_money = is_money and TOPICS[topic].search(key(header)) is not None
        if not (is_money or (other in held and (usual in held or topic == "tags" or is_shared))):
            continue
        if topic == "life":
            if len({*told["fate"].values()}) > 1:
                continue
            advice = f"To count only the deaths, give {how_to_keep(header, states, usual)}"
        elif topic not in readable:
            advice = f"To keep one kind, give --where {shlex.quote(header)}=VALUE"
        elif is_shared:
            codes = "1 or 2" if topic == "tags" else f"{usual} or {other}"
            advice = f"Add a column {topic!r}, with {codes}"
        else:
            advice = f"To read it, {how_to_read(topic, header, flag, _recoding(topic, states))}"
            if is_money:
                advice += f". {how_to_recode(topic, words, STATES[topic])}"
        what = " and ".join(state for state in STATES[topic] if state in held)
        yield (
            f"{source}: the column {header!r} holds {what or 'rewards of several sizes'} and is "
            f"not read, so {EFFECTS[topic]}. {advice}."
        )


def seems_to_count(source: str, header: str, counts: NDArray[np.float64], effect: str) -> str:
    return (
        f"{source}: the column {header!r} seems to count fish ({counts.sum():,.0f} in all), and is "
        f"not used. {effect}. If it does not matter, give --ignore {shlex.quote(header)}."
    )


def named_counts(header: str, values: Any) -> NDArray[np.float64] | None:
    """A column's whole numbers, if its header speaks of fish released or returned."""
    plain = key(header)
    if values.dtype.kind in "iuf" and _RETURNS.search(plain) and "tags" not in plain.split("_"):
        return counts_in(header, values)
    return None
