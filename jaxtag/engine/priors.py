"""The log prior, which a penalised fit and the sampler add to the log-likelihood.

A prior is a density of a *target*, on the target's own scale. A parameter has as many targets as
it has places in the solver's vector, so no value gets its prior twice. Most often they are its
distinct levels. Under a formula they are its coefficients, and in place of the intercept the mean
of its levels on the link scale, carried back to its own scale. A dispersion is solved for as a
reciprocal, such as 1/alpha0, and its target is alpha0. A variance's target is its square root.

The priors are data. A problem has, for each parameter with a prior:

    .prior.NAME      (8, target)          the numbers of each `LogDensity`
    .targets.NAME    (target, place)      under a formula, the targets on the link scale
    .is_mean.NAME    (target,)            under a formula, marks the mean
"""

from collections.abc import Iterator, Sequence
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxtag.engine.distributions import LogDensity
from jaxtag.engine.problem import Arrays

RECIPROCAL = "1/"
# This share of its typical value is added to a variance, so that its root has a slope at 0.
OFFSET = 1e-10


def targets(maps: Sequence[Any], x: Any, data: Arrays, xp: Any = jnp) -> Iterator[tuple[Any, ...]]:
    """For each parameter with a prior: its name, its targets, and the logs of their Jacobians.

    `maps` are a layout's. With NumPy, `x` may hold several points, with the places last.
    """
    for entry in (entry for entry in maps if f".prior.{entry.name}" in data):
        places = slice(entry.offset, entry.offset + entry.size)
        own = x[..., places]
        if f".targets.{entry.name}" in data:
            linear = xp.sum(data[f".targets.{entry.name}"] * own[..., None, :], axis=-1)
            is_mean = data[f".is_mean.{entry.name}"] & (entry.scale != "plain")
            mean = xp.where(is_mean, linear, 0.0)
            log_rest = -xp.log1p(xp.exp(mean)) if entry.scale == "logit" else 0.0
            values = xp.where(is_mean, xp.exp(mean + log_rest), linear)
            yield entry.name, values, xp.where(is_mean, mean + 2 * log_rest, 0.0)
        elif entry.squared:
            deviation = xp.sqrt(own + OFFSET * data[".start"][places])
            yield entry.name, deviation, -xp.log(deviation)
        elif entry.name.startswith(RECIPROCAL):
            # Without a prior the reciprocal may be 0, and must not spoil the sum.
            own = xp.where((data[f".prior.{entry.name}"] != 0).any(axis=0), own, 1.0)
            yield entry.name, 1 / own, -2 * xp.log(own)
        else:
            yield entry.name, own, xp.zeros_like(own)


def log_prior(maps: Sequence[Any], x: Any, data: Arrays, xp: Any = jnp) -> Float[Array, ""]:
    """The sum of the targets' log densities. It is 0 for a problem without priors."""
    total: Any = 0.0
    for name, values, _ in targets(maps, x, data, xp):
        total += LogDensity(*data[f".prior.{name}"]).at(xp, values).sum(axis=-1)
    return total  # type: ignore[no-any-return]


def log_jacobian(maps: Sequence[Any], x: Array, data: Arrays) -> Float[Array, ""]:
    """What turns `log_prior` into a density of `x`, but for a constant."""
    return sum((logs.sum() for _, _, logs in targets(maps, x, data)), jnp.zeros(()))
