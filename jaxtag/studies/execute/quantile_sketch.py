"""A quantile sketch: the distribution of estimates in bounded memory.

The first values are kept as they are. Beyond those they are counted in logarithmic bins, as in
DDSketch (Masson, Rim and Lee 2019, Proc. VLDB Endowment 12:2195). A value's bin is the first
`BITS` bits of its distance from the centre as a 32-bit float: the sign, the exponent and seven
binary digits. A bin is therefore under 1% of that distance wide. Counts in fixed bins add up to
the same whatever the order of the pieces.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from jaxtag.engine.problem import Floats, Ints

Codes = NDArray[np.int32]

BITS = 16
SIGN = 1 << BITS - 1
LAST = (1 << BITS) - 1


def binned(values: Floats, centres: Floats) -> tuple[Codes, Codes]:
    """The ascending codes of the bins that are in use, with the row above the bin, and counts."""
    with np.errstate(over="ignore"):
        bits = (values - centres[:, None]).astype(np.float32).view(np.int32) >> BITS
    codes = (bits ^ (bits >> BITS) & SIGN - 1) + SIGN
    codes += (np.arange(len(values), dtype=np.int32) << BITS)[:, None]
    missing = np.isnan(values)
    codes, counts = np.unique(codes[~missing] if missing.any() else codes, return_counts=True)
    return codes, counts.astype(np.int32)


def _edge(codes: Codes) -> Floats:
    """The distance from the centre at which each bin starts."""
    steps = np.minimum(np.abs(codes - SIGN), 0x7F80).astype(np.int32)
    return np.asarray(np.sign(codes - SIGN) * (steps << BITS).view(np.float32), dtype=float)


@dataclass
class QuantileSketch:
    centres: Floats
    exact: list[Floats] = field(default_factory=list)
    codes: Codes = field(default_factory=lambda: np.zeros(0, np.int32))
    counts: Ints = field(default_factory=lambda: np.zeros(0, np.int64))
    is_binned: bool = False

    def add_bins(self, codes: Codes, counts: Codes) -> None:
        self.is_binned = True
        at = np.searchsorted(self.codes, codes)
        if (new := np.append(self.codes, -1)[at] != codes).any():
            self.codes = np.insert(self.codes, at[new], codes[new])
            self.counts = np.insert(self.counts, at[new], 0)
            at += np.cumsum(new) - new
        self.counts[at] += counts

    def curves(self, ends: Floats) -> Iterator[tuple[Floats, Floats]]:
        """For each row, ranks from 0 and the values at them, with straight lines between.

        `ends` has the least and the greatest value of each row, and how often each occurred.
        """
        if not self.is_binned:
            for values in np.sort(np.concatenate(self.exact, axis=1), axis=1):
                used = np.searchsorted(values, np.nan)
                yield np.arange(used, dtype=float), values[:used]
            return
        while self.exact:
            self.add_bins(*binned(self.exact.pop(), self.centres))
        for row, (least, most, at_least, at_most) in enumerate(ends.T):
            own = slice(*np.searchsorted(self.codes, [row << BITS, row + 1 << BITS]))
            codes, above = self.codes[own] & LAST, np.cumsum(self.counts[own])
            if not len(codes):
                yield np.zeros(0), np.zeros(0)
                continue
            ranks = np.column_stack([above - self.counts[own], above]).ravel() - 0.5
            values = np.column_stack([_edge(codes), _edge(codes + 1)]).ravel() + self.centres[row]
            # Estimates pile up on a bound, and a quantile among them is the bound exactly.
            first, last = at_least - 1, max(above[-1] - at_most, at_least - 1)
            inner = (ranks > first) & (ranks < last)
            yield (
                np.concatenate([[0, first], ranks[inner], [last, above[-1] - 1]]),
                np.concatenate([[least] * 2, np.clip(values[inner], least, most), [most] * 2]),
            )
