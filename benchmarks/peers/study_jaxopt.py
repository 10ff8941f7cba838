"""The high-reward design with `vmap` of jaxopt's BFGS, on the log and logit scales."""

import warnings
from time import perf_counter

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from benchmarks.peers.files import read_study, report

with warnings.catch_warnings():
    warnings.simplefilter("ignore", DeprecationWarning)
    import jaxopt

# A chunk runs until its slowest fit ends, so very large ones are slower.
CHUNK = 100

jax.config.update("jax_enable_x64", True)
released, returns = read_study()
years = returns.shape[2]
high, cohort = np.divmod(np.arange(len(released)), years)
at_liberty = np.arange(years) >= cohort[:, None]


def natural(z: Array) -> Array:
    return jnp.append(jnp.exp(z[:-1]), jax.nn.sigmoid(z[-1]))


def loglik(x: Array, counts: Array) -> Array:
    F, Z = x[:years], x[:years] + x[years]
    before = jnp.cumsum(Z) - Z
    reported = jnp.where(high, 1.0, x[-1])[:, None]
    p = jnp.exp(before[cohort, None] - before) * reported * F / Z * -jnp.expm1(-Z)
    never_seen = (released - counts.sum(axis=1)) @ jnp.log1p(-(p * at_liberty).sum(axis=1))
    return jnp.sum(counts * jnp.log(p)) + never_seen


def fit(counts: Array) -> tuple[Array, Array, Array]:
    size = counts.sum()
    solver = jaxopt.BFGS(lambda z: -loglik(natural(z), counts) / size, tol=1e-6, verbose=False)
    x = natural(solver.run(np.log([0.4] * years + [0.2, 0.25 / 0.75])).params)
    return loglik(x, counts), x, jax.hessian(loglik)(x, counts)


chunk = min(CHUNK, len(returns))
began = perf_counter()
fit_chunk = jax.jit(jax.vmap(fit)).lower(returns[:chunk]).compile()
compiled = perf_counter()
parts = [fit_chunk(returns[first : first + chunk]) for first in range(0, len(returns), chunk)]
values, x, hessians = map(np.concatenate, zip(*parts, strict=True))
with np.errstate(invalid="ignore"):
    se = np.sqrt(np.diagonal(np.linalg.pinv(-np.nan_to_num(hessians)), axis1=1, axis2=2))
report(np.column_stack([values, x, se]), perf_counter() - compiled, compiled - began)
