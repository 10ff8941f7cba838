"""Which fits may be only local maxima, and so are checked from other starts.

The rule comes from the sparse data sets in benchmarks/: nearly every fit that another start
bettered was vague, or had run along a ridge into an upper bound.
"""

import numpy as np
from numpy.typing import NDArray

from jaxtag.engine.batch import Batch
from jaxtag.engine.delta import Fitted
from jaxtag.engine.diagnosis import curvature
from jaxtag.engine.problem import Floats
from jaxtag.engine.roots import inverse_root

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
