"""The pieces that replace JAX's own `vmap` and LAPACK, held to those."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from numpy.testing import assert_allclose

from jaxtag.engine.backend.compiler import precise
from jaxtag.engine.backend.kernels import Derivatives
from jaxtag.engine.backend.vectorise import over_lanes
from jaxtag.engine.solver import cholesky


def scanned(x, y):
    def step(carry, row):
        return (carry[0] * x[0] + row[0], carry[1] + 1), (carry[0] + row[1], y[0])

    (last, count), (path, rows) = lax.scan(step, (jnp.zeros(4), 0.0), (y, np.arange(3.0)))
    long = lax.scan(lambda c, v: (c * x[1] + v, c), 1.0, y.ravel(), reverse=True)[1]
    return last.sum() * count + (path * rows).sum() + long @ np.arange(12)


FUNCTIONS = {
    "broadcasts": lambda x, y: (jnp.where(y > 0.5, x[:, None], y**2) * np.arange(4)).sum(),
    "shapes": lambda x, y: jnp.concatenate([y.T.reshape(-1), jnp.pad(x, 1)[::-1]]).cumsum()[-3],
    "long sum": lambda x, y: jnp.exp(x[:, None, None] * y).ravel().sum() ** 2,
    "scan": scanned,
    "indexing": lambda x, y: x[jnp.argmax(y[:, 0])] ** 3 + jnp.sort(x).at[1].mul(x[0]).sum(),
    "products": lambda x, y: jax.scipy.special.gammaln(x @ y).max(),
    "branch": lambda x, y: lax.cond(y[0, 0] > 0.5, jnp.prod, lambda x: x @ x, x),
}


@pytest.mark.parametrize("name", FUNCTIONS)
def test_over_lanes_equals_vmap_with_two_derivatives(name):
    def function(x, y):
        return Derivatives.of(lambda x: FUNCTIONS[name](x, y), x)

    stream = np.random.default_rng(0)
    x, y = stream.uniform(size=(3, 5)), stream.uniform(size=(3, 4, 5))
    quick = {"xla_backend_optimization_level": 0}
    with precise():
        ours = jax.jit(over_lanes(function), compiler_options=quick)(x, y)
        theirs = jax.jit(jax.vmap(function, -1, -1), compiler_options=quick)(x, y)
    for one, other in zip(ours, theirs, strict=True):
        assert_allclose(one, other, rtol=1e-12, atol=1e-12)


@pytest.mark.parametrize(("size", "traced"), [(5, True), (5, False), (cholesky.LAPACK_FROM, False)])
def test_the_inverse_cholesky_inverts_and_still_climbs_where_it_cannot(size, traced):
    factors = np.random.default_rng(size).normal(size=(3, size, size + 2))
    matrices = factors @ factors.transpose(0, 2, 1)
    matrices[2, -1, -1] = -1.0
    arguments = matrices.transpose(1, 2, 0).copy(), np.full((size, 3), 1e-12)
    with precise():
        factor, definite = (
            jax.jit(cholesky.inverse_cholesky) if traced else cholesky.inverse_cholesky
        )(*arguments)
    inverses = np.einsum("kin,kjn->nij", factor, factor)
    assert np.asarray(definite).tolist() == [True, True, False]
    assert_allclose(inverses[:2], np.linalg.inv(matrices[:2]), rtol=1e-7, atol=1e-12)
    assert (np.linalg.eigvalsh(inverses[2]) > 0).all()
