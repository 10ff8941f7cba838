"""Multistart: which fits may be only local maxima, and where to start them again.

A local search is repeated from several points, and the highest maximum stands (Marti 2003,
Handbook of Metaheuristics, chapter 12). Restarting every fit would cost ten times as much, so a
criterion chooses them. It comes from the sparse data sets in benchmarks/: nearly every fit that
another start bettered had a vague estimate, or had run along a ridge into an upper bound.

The first restarts put each parameter high or low, in the pattern of a two-level orthogonal array.
Later ones are random. None depends on the other data sets of the batch.
"""

from functools import lru_cache

import numpy as np

from jaxtag.engine.batch import Batch
from jaxtag.engine.layout import Layout
from jaxtag.engine.problem import Floats, Mask
from jaxtag.engine.solver.cholesky import inverse_cholesky
from jaxtag.engine.solver.maximise import Maximum
from jaxtag.engine.solver.objective import Objective

# A standard error is vague from this share of the estimate plus the parameter's typical value.
VAGUE = 0.5
# A high or low start is this far from the typical value on the log scale: a factor of 4.5.
FAR = 1.5
# Columns of the orthogonal array L8, as bit masks of the attempt's number. Its 8 rows hold every
# mix of high and low for the first three parameters, and for each pair of the first seven.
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


def restarts(batch: Batch, x: Floats) -> list[Floats]:
    """Starts from which to look for a higher maximum than the one at `x`."""
    parameters = sum(entry.size > 0 for entry in batch.layout.maps)
    mixes = [other_start(batch, attempt) for attempt in range(min(2**parameters, MIXES))]
    # A ridge may peak at both ends, so one start lies across the typical values from `x`.
    return [_shifted(batch, -FAR * np.sign(x - batch.field(".start"))), *mixes]


def other_start(batch: Batch, attempt: int) -> Floats:
    """A start inside the bounds, the same for every data set with the same inputs."""
    maps = [entry for entry in batch.layout.maps if entry.size]
    offsets = [_offsets(attempt, position, entry.size) for position, entry in enumerate(maps)]
    return _shifted(batch, np.concatenate(offsets) if offsets else np.zeros(1))


def _shifted(batch: Batch, offset: Floats) -> Floats:
    lower, upper, typical = (batch.field(name) for name in (".lower", ".upper", ".start"))
    with np.errstate(all="ignore"):
        distance = (typical - lower) * np.exp(offset)
        # In a bounded range the ratio applies to the odds.
        squeezed = distance / (1 + (distance - (typical - lower)) / (upper - lower))
        start = np.where(np.isfinite(lower), lower + squeezed, typical + 0.2 * offset)
    return np.where(np.isfinite(start), start, typical)


def _freed_variance(batch: Batch, x: Floats) -> Floats:
    """Variances when parameters at 0 may leave it. Infinite at other bounds, or on a ridge."""
    (at, box), axis = Objective(batch).at(x), np.arange(x.shape[1])
    free = box.lower < box.upper
    on_bound = free & ((x <= box.lower) | (x >= box.upper))
    information = np.where(free[:, None] & free[..., None], -np.nan_to_num(at.hessian), 0.0)
    # A slope that falls by 1 over some distance confines a parameter as that standard error would.
    information[:, axis, axis] += np.where(free, on_bound * np.nan_to_num(at.gradient) ** 2, 1.0)
    factor, definite = inverse_cholesky(information.transpose(1, 2, 0), np.zeros(x.shape).T)
    settled = definite & ~(on_bound & (x != 0)).any(axis=1)
    return np.where(settled[:, None], free * (factor**2).sum(axis=0).T, np.inf)


def is_multimodal(layout: Layout) -> bool:
    """Whether the likelihood may have more than one maximum."""
    equations = layout.equations
    is_concave = all(e.name in equations.log_concave and not e.linked for e in layout.maps)
    return equations.multimodal and (layout.has_priors or not is_concave)


def needs_restarts(batch: Batch, maximum: Maximum) -> Mask:
    """The multistart criterion: an irregular Hessian, or a vague estimate of some parameter."""
    x, factor = maximum.x.T, maximum.factor
    variance = np.where(maximum.inside, np.einsum("ijn,ijn->jn", factor, factor), 0.0).T
    # A variance is nearly always vague, and yet seldom has a second maximum.
    judged = np.ones(x.shape[1], dtype=bool)
    for entry in batch.layout.maps:
        judged[entry.offset : entry.offset + entry.size] = not entry.squared
    if (bounded := np.flatnonzero(maximum.on_bound[judged].any(axis=0) & maximum.regular)).size:
        variance[bounded] = _freed_variance(batch.take(bounded), x[bounded])
    size = np.abs(x) + np.abs(batch.field(".start"))
    for entry in batch.layout.maps:
        size[:, entry.offset : entry.offset + entry.size] += entry.linked or entry.scale == "plain"
    return np.asarray(~maximum.regular | ~(variance <= (VAGUE * size) ** 2)[:, judged].all(axis=1))
