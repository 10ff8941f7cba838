"""Other places to start from, for fits that failed or may have found a local maximum."""

from functools import lru_cache

import numpy as np

from jaxtag.engine.batch import Batch, Floats


@lru_cache(maxsize=1024)
def _offsets(attempt: int, position: int, size: int) -> Floats:
    """Log-ratios to the typical values of one parameter.

    Each parameter has its own stream, so padding another one changes nothing. The first two
    attempts push neighbouring parameters apart, each way, since most ridges trade one for another.
    """
    stream = np.random.default_rng([attempt, position])
    common = 1.5 * (-1) ** (attempt + position) if attempt < 2 else stream.normal()
    return common + stream.normal(scale=0.7 * (attempt >= 2), size=size)


def other_start(batch: Batch, attempt: int) -> Floats:
    """A start inside the bounds, the same for every data set with the same design."""
    lower, upper, typical = (batch.field(name) for name in (".lower", ".upper", ".start"))
    wiring = [wire for wire in batch.layout.wiring if wire.size]
    offsets = [_offsets(attempt, position, wire.size) for position, wire in enumerate(wiring)]
    offset = np.concatenate(offsets) if offsets else np.zeros(1)
    with np.errstate(all="ignore"):
        distance = (typical - lower) * np.exp(offset)
        # In a bounded range the ratio applies to the odds.
        squeezed = distance / (1 + (distance - (typical - lower)) / (upper - lower))
        start = np.where(np.isfinite(lower), lower + squeezed, typical + 0.2 * offset)
    return np.where(np.isfinite(start), start, typical)
