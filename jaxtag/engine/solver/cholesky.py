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
LAPACK_FROM = 20


def _at(array: Array, position: Any) -> Array:
    return lax.dynamic_index_in_dim(array, position, keepdims=False)


def _traced(matrix: Array, floor: Array) -> tuple[Array, Array]:
    """A row at a time, which stays in the processor's cache while the rows above act on it."""
    positions = np.arange(len(matrix))[:, None]

    def finish_row(k: Any, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        factor, definite = carry

        def eliminate(j: Any, row: Array) -> Array:
            # A finished row holds W as far as the diagonal, and L' beyond it.
            above, acts = _at(factor, j), (positions <= j) | (positions >= k)
            return row - jnp.where(acts, _at(above, k)[None] * above, 0.0)

        row = lax.fori_loop(0, k, eliminate, jnp.where(positions >= k, _at(matrix, k), 0.0))
        pivot, least = _at(row, k), _at(floor, k)
        scale = 1 / jnp.sqrt(jnp.maximum(jnp.abs(pivot), least))
        row = jnp.where(positions == k, 1.0, row) * scale[None]
        return lax.dynamic_update_index_in_dim(factor, row, k, 0), definite & (pivot > least)

    first = matrix, jnp.ones_like(floor[0], bool)
    factor, definite = lax.fori_loop(0, len(floor), finish_row, first)
    return jnp.where((positions >= positions.T)[..., None], factor, 0.0), definite


def _eliminated(matrix: Floats, floor: Floats) -> tuple[Floats, Mask]:
    matrix, definite = matrix.copy(), np.ones(floor.shape[1], bool)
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

    factors, failed = np.moveaxis(matrix, -1, 0).copy(), np.zeros(floor.shape[1], bool)
    # To LAPACK, which goes by columns, the transpose is an array that it can work on in place.
    for lane, own in enumerate(factors.mT):
        failed[lane] = dpotrf(own, overwrite_a=True)[1] or dtrtri(own, overwrite_c=True)[1]
    with np.errstate(all="ignore"):
        failed |= ~(np.diagonal(factors, axis1=1, axis2=2) ** -2.0 > floor.T).all(axis=1)
    factor, definite = np.moveaxis(factors, 0, -1), ~failed
    if failed.any():
        factor[..., failed], definite[failed] = _eliminated(matrix[..., failed], floor[:, failed])
    return factor, definite


def inverse_cholesky(matrix: Any, floor: Any) -> tuple[Any, Any]:
    """W, which is lower triangular, and whether every pivot was above its floor."""
    if not isinstance(matrix, np.ndarray):
        return _traced(matrix, floor)
    return (_factorised if len(matrix) >= LAPACK_FROM else _eliminated)(matrix, floor)
