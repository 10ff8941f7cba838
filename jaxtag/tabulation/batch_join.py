"""Join recaptures to releases that are counts of fish, with no tag numbers.

A recapture names its release by `batch`, or else by its experiment or its date of release. If
releases that share the name differ in something that the table keeps apart, such as age, the
recaptures must give that too.
"""

from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from jaxtag.errors import InputError
from jaxtag.tables.table import Fault, combine
from jaxtag.tables.values.cells import Cells
from jaxtag.tabulation.dating import Ranges, known_to
from jaxtag.tabulation.ledger import Ledger
from jaxtag.tabulation.settings import Settings

#: What may name a release, in order of preference.
NAMES: tuple[str, ...] = ("batch", "experiment", "release_date")
#: A description of each release, and the same for each recapture's release if it is given.
Pair = tuple[NDArray[Any], NDArray[Any] | None]


def _labels(releases: Ledger, recaptures: Ledger, by: tuple[str, ...]) -> dict[str, Pair]:
    pairs: dict[str, Pair] = {}
    for name in (name for name in releases.table.columns if name != "released"):
        names = [f"release_{name}", *([name] if name in ("batch", *by) else [])]
        theirs = [Cells.of(recaptures.table[n]).text() for n in names if n in recaptures.table]
        pairs[name] = (Cells.of(releases.table[name]).text(), theirs[0] if theirs else None)
    return pairs


def _dates(releases: Ledger, carried: Ranges | None, settings: Settings, yearly: bool) -> Pair:
    """Dates of release to compare: days where both tables have them, and otherwise years."""
    ranges = [releases.ranges] if carried is None else [releases.ranges, carried]
    exact = all((known_to(each, 1) | np.isnat(each[:, 0])).all() for each in ranges)
    if yearly and (carried is None or not exact):
        years = [settings.years(each) for each in ranges]
        keys = [np.where(each[:, 0] == each[:, 1], each[:, 0], 0) for each in years]
    else:
        keys = [each[:, 0].astype(np.int64) for each in ranges]
    return keys[0], None if carried is None else keys[1]


def join_batches(
    releases: Ledger, recaptures: Ledger, carried: Ranges | None, settings: Settings, yearly: bool
) -> NDArray[np.int64]:
    """The release row of each recapture, or -1. `carried` has the recaptures' dates of release."""
    pairs = _labels(releases, recaptures, settings.by)
    pairs["release_date"] = _dates(releases, carried, settings, yearly)
    given = [name for name, (_, theirs) in pairs.items() if theirs is not None]
    keys = [name for name in NAMES if name in given][:1]
    sources = releases.table.source, recaptures.table.source
    if not keys:
        raise InputError(
            f"{sources[0]} counts batches of fish, so {sources[1]} must name each return's "
            "release: give both a column 'batch', or give the recaptures 'release_date'."
        )
    size = len(releases.table)

    def distinct(names: list[str]) -> int:
        return len(combine([pairs[name][0] for name in names], size)[0])

    for name in (name for name in given if name != "batch"):
        if distinct([*keys, name]) > distinct(keys):
            keys.append(name)
    for name in (name for name in pairs if name not in given and name != "batch"):
        if distinct([*keys, name]) > distinct(keys):
            header = name if name in (*settings.by, "release_date") else f"release_{name}"
            raise InputError(
                f"{sources[0]} has releases with the same {' and '.join(keys)} that differ in "
                f"{name}, and {sources[1]} does not say which a return came from. Give it the "
                f"column {header!r}, or give each release a 'batch' of its own in both tables."
            )

    joined = [np.append(ours, theirs) for ours, theirs in map(pairs.__getitem__, keys)]  # type: ignore[arg-type]
    firsts, codes = combine(joined, size + len(recaptures.table))
    # Rows that agree in everything are one batch, and its earliest row stands for it.
    order = np.lexsort((releases.ranges[:, 0], ~releases.counted))[::-1]
    owner = np.full(len(firsts), -1)
    owner[codes[:size][order]] = order
    fish = np.where(pd.Series(joined[0][size:]) == "", -1, owner[codes[size:]])

    released = np.bincount(codes[:size], np.nan_to_num(releases.table["released"]), len(firsts))
    returned = np.bincount(codes[size:], (fish >= 0) & recaptures.counted, len(firsts))
    releases.table.refuse(
        Fault(owner[code], "released", f"is fewer than the batch's {returned[code]:.0f} returns")
        for code in np.flatnonzero(returned > released)
        if releases.counted[owner[code]]
    )
    return fish
