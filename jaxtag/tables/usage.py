"""Say which of a table's columns were used, and warn of unused ones that look as if they matter."""

import re
import shlex
from collections.abc import Collection, Iterator, Mapping
from typing import Any

import numpy as np

from jaxtag.errors import abridged
from jaxtag.tables.values.cells import BLANKS, Cells
from jaxtag.tables.values.headers import is_identifier, key
from jaxtag.tables.values.vocabulary import amounts, choice_of

#: A column with more distinct words than this holds no codes.
MAX_CODES = 30
#: The pairs of words that mark a column, and what comes of not reading it.
TELLING = {
    "fate": (("harvested", "released"), "fish that were let go count as harvested"),
    "reward": (("standard", "high"), "high-reward tags count as standard ones"),
}
_RETURNS = re.compile(
    r"(^|_)(returns?|returned|recap\w*|recover\w*|unk|unknown|undated|no_(date|year)|later"
    r"|count|freq|frequency|n|(n|no|num|number)_(of_)?(fish|birds|released|tagged|banded|marked)"
    r"|released|tagged)(_|$)|^number$"
)
_NOT_COUNTS = re.compile(
    r"(^|_)(date|(?<!no_)year(?!_unk)|yr|month|days?|age|length|weight|area|region|site|zone|depth"
    r"|lat\w*|lon\w*|gear|effort|season|tags|by|type|method|time)(_|$)"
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


def _holds_counts(header: str, values: Any) -> bool:
    plain = key(header)
    if not _RETURNS.search(plain) or _NOT_COUNTS.search(plain) or is_identifier(header):
        return False
    if values.dtype.kind not in "iuf":
        return False
    counts = np.nan_to_num(np.array(values, dtype=float))
    return bool((counts >= 0).all() and (counts % 1 == 0).all() and counts.sum() > 0)


def overlooked(
    source: str, header: str, values: Any, readable: Collection[str], *, of_fish: bool = False
) -> Iterator[str]:
    """A warning if an unused column holds fates, rewards or counts.

    `readable` names the columns that the model could read and the table lacks. `of_fish` says that
    each row is taken for one fish.
    """
    about, quoted = f"{source}: the column {header!r}", shlex.quote(header)
    words = codes_in(values)
    for name, (choices, effect) in TELLING.items():
        is_named = name in key(header) or (name == "fate" and "disposition" in key(header))
        # Single letters could mean anything, unless the header says what they are.
        held = {choice_of(word, choices) for word in words if len(word) > 1 or is_named}
        is_money = name == "reward" and is_named and len(amounts(words)) > 1
        if held >= {*choices} or is_money:
            what = "rewards of several sizes" if is_money else " and ".join(choices)
            advice = f"To keep one kind, give --where {quoted}=VALUE"
            if name in readable:
                advice = f"To read it, give --columns {name}={quoted}"
            yield f"{about} holds {what} and is not read, so {effect}. {advice}."
    if _holds_counts(header, values):
        counts = np.nan_to_num(np.array(values, dtype=float))
        effect = "If they are returns, the rates come out too low without them"
        if of_fish:
            effect = (
                "Each row counts as one fish. For batches, name the column that joins the tables "
                "'batch', in place of tag numbers"
            )
        if counts.max() > 1 or not of_fish:
            yield (
                f"{about} seems to count fish ({counts.sum():,.0f} in all), and is not used. "
                f"{effect}. If it does not matter, give --ignore {quoted}."
            )
