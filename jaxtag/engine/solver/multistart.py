"""Other places to start from, for fits that failed or may have found a local maximum."""

from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from jaxtag.engine.batch import Batch
from jaxtag.engine.problem import Floats
from jaxtag.engine.solver.cholesky import inverse_root
from jaxtag.engine.solver.delta import Fitted
from jaxtag.engine.solver.identifiability import curvature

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


# A standard error is vague from this share of the estimate plus the parameter's typical value.
VAGUE = 0.5


def _freed_variance(batch: Batch, x: Floats) -> Floats:
    """Variances when parameters at 0 may leave it. Infinite at other bounds, or on a ridge."""
    at, axis = curvature(batch, x), np.arange(x.shape[1])
    free = at.lower < at.upper
    on_bound = free & ((x <= at.lower) | (x >= at.upper))
    information = np.where(free[:, None] & free[..., None], -np.nan_to_num(at.hessian), 0.0)
    # A slope that falls by 1 over some distance confines a parameter as that standard error would.
    information[:, axis, axis] += np.where(free, on_bound * np.nan_to_num(at.gradient) ** 2, 1.0)
    root, definite = inverse_root(information.transpose(1, 2, 0).copy(), np.zeros(x.shape).T)
    settled = definite & ~(on_bound & (x != 0)).any(axis=1)
    return np.where(settled[:, None], free * (root**2).sum(axis=0).T, np.inf)


def is_doubtful(batch: Batch, fitted: Fitted) -> NDArray[np.bool_]:
    variance = fitted.variance.copy(order="K")
    if (bounded := np.flatnonzero(fitted.on_bound & fitted.regular)).size:
        variance[bounded] = _freed_variance(batch.take(bounded), fitted.x[bounded])
    size = np.abs(fitted.x) + np.abs(batch.field(".start"))
    for wire in batch.layout.wiring:
        size[:, wire.offset : wire.offset + wire.size] += wire.linked or wire.scale == "plain"
    return np.asarray(~fitted.regular | ~(variance <= (VAGUE * size) ** 2).all(axis=1))
