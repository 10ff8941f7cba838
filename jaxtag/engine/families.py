"""The distributions that counts come from. A count of NaN is unobserved and adds nothing."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax.scipy.special import gammaln
from jaxtyping import Array, Float

# Rounding may take a sum of probabilities this far past 1.
ROUNDING = 1e-12


def xlog(count: Any, value: Any) -> Array:
    """count * log(value), with finite derivatives where count is 0."""
    return count * jnp.log(jnp.where(count > 0, value, 1.0))


def xlog1m(count: Any, p: Any) -> Array:
    """count * log(1 - p). A probability above 1 is impossible even where count is 0."""
    term = count * jnp.log1p(-jnp.where(count > 0, p, 0.0))
    return jnp.where(p > 1 + ROUNDING, -jnp.inf, term)


def observed(counts: Any, values: Any) -> Array:
    """`values` where a count was observed, and 0 elsewhere."""
    return jnp.where(jnp.isnan(counts), 0.0, values)


class Poisson(NamedTuple):
    """Independent counts with the given means."""

    mean: Any

    def over(self, counts: Array) -> "Poisson":
        return Poisson(observed(counts, self.mean))

    def kernel(self, counts: Array) -> Float[Array, ""]:
        mean = observed(counts, self.mean)
        return jnp.sum(xlog(observed(counts, counts), mean) - mean)

    def factorials(self, counts: Array) -> Float[Array, ""]:
        return -jnp.sum(gammaln(observed(counts, counts) + 1))


class Binomial(NamedTuple):
    """Successes in `trials`, each with probability `p`."""

    trials: Any
    p: Any

    def over(self, counts: Array) -> "Binomial":
        return Binomial(observed(counts, self.trials), observed(counts, self.p))

    def kernel(self, counts: Array) -> Float[Array, ""]:
        (trials, p), successes = self.over(counts), observed(counts, counts)
        return jnp.sum(xlog(successes, p) + xlog1m(trials - successes, p))

    def factorials(self, counts: Array) -> Float[Array, ""]:
        trials, successes = observed(counts, self.trials), observed(counts, counts)
        return jnp.sum(
            gammaln(trials + 1) - gammaln(successes + 1) - gammaln(trials - successes + 1)
        )


class Multinomial(NamedTuple):
    """`trials` spread over the further axes of `p`. The rest are never seen."""

    trials: Any
    p: Any

    def over(self, counts: Array) -> "Multinomial":
        return Multinomial(jnp.asarray(self.trials, float), observed(counts, self.p))

    def kernel(self, counts: Array) -> Float[Array, ""]:
        (trials, p), seen = self.over(counts), observed(counts, counts)
        cells = tuple(range(trials.ndim, p.ndim))
        never_seen = xlog1m(trials - seen.sum(cells), p.sum(cells))
        return jnp.sum(xlog(seen, p).sum(cells) + never_seen)

    def factorials(self, counts: Array) -> Float[Array, ""]:
        # MARK and fishmethods leave the constant out, and users compare with them.
        return jnp.zeros(())


Family = Poisson | Binomial | Multinomial
