"""Other places to start from, for fits that failed or may have found a local maximum."""

from functools import lru_cache

import numpy as np

from jaxtag.engine.batch import Batch
from jaxtag.engine.problem import Floats

FAR = 1.5
# Rows of an orthogonal array: every mix of high and low for three parameters, and pairs beyond.
COLUMNS = (1, 2, 4, 7, 3, 5, 6)
MIXES = 8


@lru_cache(maxsize=1024)
def _offsets(attempt: int, position: int, size: int) -> Floats:
    """Log-ratios to the typical values of one parameter: high or low at first, then at random.

    Each parameter has its own stream, so padding another one changes nothing.
    """
    if attempt < MIXES:
        return np.full(size, FAR * (-1) ** (attempt & COLUMNS[position % len(COLUMNS)]).bit_count())
    stream = np.random.default_rng([attempt, position])
    return stream.normal() + stream.normal(scale=0.7, size=size)


def rival_starts(batch: Batch, x: Floats) -> list[Floats]:
    """Starts from which to look for a higher maximum than the one at `x`."""
    parameters = sum(wire.size > 0 for wire in batch.layout.wiring)
    mixes = [other_start(batch, attempt) for attempt in range(min(2**parameters, MIXES))]
    # A ridge may peak at both ends, so one start lies across the typical values from `x`.
    return [_shifted(batch, -FAR * np.sign(x - batch.field(".start"))), *mixes]


def other_start(batch: Batch, attempt: int) -> Floats:
    """A start inside the bounds, the same for every data set with the same design."""
    wiring = [wire for wire in batch.layout.wiring if wire.size]
    offsets = [_offsets(attempt, position, wire.size) for position, wire in enumerate(wiring)]
    return _shifted(batch, np.concatenate(offsets) if offsets else np.zeros(1))


def _shifted(batch: Batch, offset: Floats) -> Floats:
    lower, upper, typical = (batch.field(name) for name in (".lower", ".upper", ".start"))
    with np.errstate(all="ignore"):
        distance = (typical - lower) * np.exp(offset)
        # In a bounded range the ratio applies to the odds.
        squeezed = distance / (1 + (distance - (typical - lower)) / (upper - lower))
        start = np.where(np.isfinite(lower), lower + squeezed, typical + 0.2 * offset)
    return np.where(np.isfinite(start), start, typical)
