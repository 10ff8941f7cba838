"""The inverse Cholesky factor W of a symmetric matrix A, for which W'W = inv(A), with lanes last.

With A = LL', W is inv(L). Gaussian elimination forms both at once, in place (Golub and Van Loan
2013, section 4.2). It is a modified Cholesky factorisation (Nocedal and Wright 2006, section 3.4):
each pivot is replaced by its absolute value, and by at least `floor`, so that a Newton step goes
uphill even where A is not positive definite.

XLA's own batched LAPACK calls are slow and can deadlock, hence the plain arithmetic.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from jaxtag.engine.problem import Floats, Mask

# From this size, one LAPACK call for each data set beats arithmetic across the lanes.
LAPACK_FROM = 40


def _traced(matrix: Array, floor: Array) -> tuple[Array, Array]:
    positions = np.arange(len(matrix))[:, None]

    def eliminate(k: Any, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        matrix, definite = carry
        row = lax.dynamic_index_in_dim(matrix, k, keepdims=False)
        pivot = lax.dynamic_index_in_dim(row, k, keepdims=False)
        least = lax.dynamic_index_in_dim(floor, k, keepdims=False)
        is_k = positions == k
        row = jnp.where(is_k, 1.0, row) * (1 / jnp.sqrt(jnp.maximum(jnp.abs(pivot), least)))[None]
        below = jnp.where(is_k[None], 0.0, matrix) - row[:, None] * row[None]
        done = jnp.where(is_k[:, None], row[None], matrix)
        return jnp.where((positions > k)[:, None], below, done), definite & (pivot > least)

    factor, definite = lax.fori_loop(
        0, len(floor), eliminate, (matrix, jnp.ones_like(floor[0], bool))
    )
    return jnp.where((positions >= positions.T)[..., None], factor, 0.0), definite


def _eliminated(matrix: Floats, floor: Floats) -> tuple[Floats, Mask]:
    """Overwrites `matrix`."""
    definite = np.ones(floor.shape[1], bool)
    for k, (row, least) in enumerate(zip(matrix, floor, strict=True)):
        definite &= row[k] > least
        scale = 1 / np.sqrt(np.maximum(np.abs(row[k]), least))
        row[k], matrix[k + 1 :, k] = 1.0, 0.0
        row *= scale
        matrix[k + 1 :] -= row[k + 1 :, None] * row[None]
        row[k + 1 :] = 0.0
    return matrix, definite


def _factorised(matrix: Floats, floor: Floats) -> tuple[Floats, Mask]:
    from scipy.linalg.lapack import dpotrf, dtrtri

    definite = np.ones(floor.shape[1], bool)
    for lane in range(len(definite)):
        factor, failed = dpotrf(matrix[..., lane], lower=True)
        if not failed and (np.diagonal(factor) ** 2 > floor[:, lane]).all():
            matrix[..., lane] = dtrtri(factor, lower=True)[0]
        else:
            own = matrix[..., [lane]].copy()
            matrix[..., [lane]], definite[[lane]] = _eliminated(own, floor[:, [lane]])
    return matrix, definite


def inverse_cholesky(matrix: Any, floor: Any) -> tuple[Any, Any]:
    """W, which is lower triangular, and whether every pivot was above its floor."""
    if not isinstance(matrix, np.ndarray):
        return _traced(matrix, floor)
    return (_factorised if len(matrix) >= LAPACK_FROM else _eliminated)(matrix, floor)
