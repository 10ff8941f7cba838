"""The distributions that counts come from. A count of NaN is unobserved and adds nothing.

A family, such as `Poisson`, is what a model's equations return for one data set, and gives the
log-likelihood in JAX. Its `block` pairs a batch's counts with their fitted means in NumPy, and
gives the family's residuals, deviance and random draws.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from math import lgamma
from typing import Any, ClassVar, NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln
from jaxtyping import Array, Float
from numpy.typing import NDArray

Floats = NDArray[np.float64]

# Rounding may take a sum of probabilities this far past 1.
ROUNDING = 1e-12
# An expected count below this is 0. A rate at its cap, or a link run to its end, leaves less.
NIL = 1e-7
# In a draw, a group with no overdispersion gets this much, beside those that have some.
LEAST_EXCESS = 1e-16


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

    def block(self, counts: Floats) -> "Block":
        shape = (len(counts), -1, counts.shape[-1] if counts.ndim > 1 else 1)
        return PoissonBlock(counts.reshape(shape), self.mean.reshape(shape))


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

    def block(self, counts: Floats) -> "Block":
        return BinomialBlock.of(counts, self.trials, self.p)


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

    def block(self, counts: Floats) -> "Block":
        return MultinomialBlock.of(counts, self.trials, self.p)


class Measured(NamedTuple):
    """Values from outside the tags, such as a harvest, with lognormal errors of known size.

    They are taken as given, and so add nothing to the likelihood or to a test of fit. Their errors
    reach the values that are derived from them. Cells with the same `source` share one error.
    """

    value: Any
    cv: Any
    source: Any  # counted from 0

    def over(self, counts: Array) -> "Measured":
        return self._replace(value=observed(counts, self.value), source=self.source * 1.0)

    def kernel(self, counts: Array) -> Float[Array, ""]:
        return jnp.zeros(())

    def factorials(self, counts: Array) -> Float[Array, ""]:
        return jnp.zeros(())

    def block(self, counts: Floats) -> "Block":
        values, cv, source = (array[:, None] for array in self)
        return MeasuredBlock(counts[:, None], values, cv=cv, source=source.astype(np.int64))


Family = Poisson | Binomial | Multinomial | Measured


def safe_ratio(top: Floats, bottom: Floats) -> Floats:
    """top / bottom, but 0 in cells that are unobserved or agree exactly."""
    with np.errstate(all="ignore"):
        return np.where(np.abs(top) > 1e-12, top / bottom, 0.0)


def deviance_terms(counts: Floats, means: Floats) -> Floats:
    with np.errstate(all="ignore"):
        terms = np.where(counts > 0, counts * np.log(counts / means), 0.0) - (counts - means)
    return 2 * np.maximum(np.where(np.isnan(counts), 0.0, terms), 0.0)


def pearson_terms(counts: Floats, means: Floats) -> Floats:
    return safe_ratio((counts - means) ** 2, means)


_LOG_FACTORIALS = np.array([lgamma(count + 1) for count in range(1024)])


def _log_factorial(counts: Floats) -> Floats:
    """From a table where that has the count, and 0 for NaN."""
    counts = np.fmax(counts, 0.0)
    listed = np.minimum(counts, len(_LOG_FACTORIALS) - 1).astype(int)
    found, is_other = _LOG_FACTORIALS[listed], listed != counts
    distinct, inverse = np.unique(counts[is_other], return_inverse=True)
    found[is_other] = np.array([lgamma(count + 1) for count in distinct])[inverse]
    return np.asarray(found)


@dataclass(frozen=True)
class Block:
    """Counts and their means, as data set by group by cell. A group is a row or a cohort."""

    counts: Floats
    means: Floats
    trials: Any = None  # by data set and group, in the families that have them
    #: Whether neighbouring cells may be added up in a test of fit.
    pools: ClassVar[bool] = True

    def take(self, sets: slice) -> Self:
        return type(self)(
            *(a[sets] for a in (self.counts, self.means, self.trials) if a is not None)
        )

    def rest(self) -> tuple[Floats, Floats]:
        """The count and the mean of what each group did not show."""
        return np.zeros(self.counts.shape[:2]), np.zeros(self.counts.shape[:2])

    def is_cell(self) -> NDArray[np.bool_]:
        """The cells that were observed and could have held a count."""
        return ~np.isnan(self.counts)

    def exhausted(self) -> NDArray[np.bool_]:
        """The cohorts of which every tag is expected back, so that their total cannot vary."""
        return np.zeros(self.counts.shape[:2], dtype=bool)

    def all_returned(self) -> NDArray[np.bool_]:
        """The cohorts of which every tag came back."""
        return np.zeros(self.counts.shape[:2], dtype=bool)

    def variances(self) -> Floats | None:
        """What Pearson's statistic divides by, if not the means."""
        return None

    def cell_terms(self, terms: Callable[[Floats, Floats], Floats]) -> Floats:
        """Each cell's share of a statistic. `terms` is `pearson_terms` or `deviance_terms`."""
        return terms(self.counts, self.means)

    def rest_terms(self, terms: Callable[[Floats, Floats], Floats]) -> Floats:
        return terms(*self.rest())

    def squared_residuals(self, terms: Callable[[Floats, Floats], Floats]) -> Floats:
        return self.cell_terms(terms)

    def given(self, held: Floats) -> Self:
        """The distribution of the other cells, given the counts in `held` that are not NaN."""
        return replace(self, means=np.where(np.isnan(held), self.means, 0.0))

    def factorials(self) -> Floats:
        """The constant of each data set's log-likelihood."""
        raise NotImplementedError

    def draw(self, n: int, stream: np.random.Generator, dispersion: Any) -> NDArray[Any]:
        """`n` draws with `dispersion` times the variance, from one data set or from each of `n`."""
        raise NotImplementedError


class PoissonBlock(Block):
    def factorials(self) -> Floats:
        return np.asarray(-_log_factorial(self.counts).sum(axis=2).sum(axis=1))

    def draw(self, n: int, stream: np.random.Generator, dispersion: Any) -> NDArray[Any]:
        means, shape = np.maximum(self.means, 0.0), (n, *self.means.shape[1:])
        if np.any(dispersion > 1):
            # A gamma mixture makes the counts negative binomial.
            excess = np.maximum(dispersion - 1, LEAST_EXCESS)
            means = stream.gamma(means / excess, excess, shape)
        return stream.poisson(means, shape)


class MultinomialBlock(Block):
    @classmethod
    def of(cls, counts: Floats, trials: Floats, p: Floats) -> Self:
        trials = trials.reshape(len(counts), -1)
        shape = (*trials.shape, -1)
        return cls(counts.reshape(shape), trials[..., None] * p.reshape(shape), trials)

    def rest(self) -> tuple[Floats, Floats]:
        mean = np.maximum(self.trials - self.means.sum(axis=2), 0.0)
        return self.trials - np.nansum(self.counts, axis=2), mean

    def is_cell(self) -> NDArray[np.bool_]:
        return super().is_cell() & (self.trials > 0)[..., None]

    def exhausted(self) -> NDArray[np.bool_]:
        return np.asarray(self.is_cell().any(axis=2) & (self.rest()[1] < NIL))

    def all_returned(self) -> NDArray[np.bool_]:
        return np.asarray((self.trials > 0) & (self.rest()[0] == 0) & self.pools)

    def given(self, held: Floats) -> Self:
        means, left = super().given(held).means, self.trials - np.nansum(held, axis=2)
        expected_left = np.maximum(self.trials - (self.means - means).sum(axis=2), 1e-300)
        return replace(self, means=means * (left / expected_left)[..., None], trials=left)

    def factorials(self) -> Floats:
        return np.zeros(len(self.counts))

    def draw(self, n: int, stream: np.random.Generator, dispersion: Any) -> NDArray[Any]:
        trials, shape = np.round(self.trials).astype(np.int64), (n, self.means.shape[1])
        never_seen = self.rest()[1] + (trials == 0)
        p = np.concatenate([np.maximum(self.means, 0.0), never_seen[..., None]], axis=2)
        p /= p.sum(axis=2, keepdims=True)
        if np.any(dispersion > 1):
            # A Dirichlet-multinomial with this precision has `dispersion` times the variance.
            excess = np.maximum(dispersion - 1, LEAST_EXCESS)
            precision = np.maximum((trials - dispersion) / excess, 0.05)[..., None]
            shares = stream.gamma(precision * p, size=(*shape, p.shape[2]))
            p = np.where(shares.sum(axis=2, keepdims=True) > 0, shares, p)
            p /= p.sum(axis=2, keepdims=True)
        if p.shape[2] == 2:
            return stream.binomial(trials, p[..., 0], shape)
        return stream.multinomial(trials, p, shape)[..., :-1]


class BinomialBlock(MultinomialBlock):
    """Each count is a group of its own, so its residual covers its failures too."""

    pools = False

    def squared_residuals(self, terms: Callable[[Floats, Floats], Floats]) -> Floats:
        return self.cell_terms(terms) + self.rest_terms(terms)[..., None]

    def factorials(self) -> Floats:
        terms = -_log_factorial(self.counts).sum(axis=2)
        terms += _log_factorial(self.trials) - _log_factorial(self.rest()[0])
        return np.asarray(terms.sum(axis=1))


@dataclass(frozen=True, kw_only=True)
class MeasuredBlock(Block):
    cv: Floats
    source: NDArray[np.int64]

    def take(self, sets: slice) -> Self:
        own = {name: getattr(self, name)[sets] for name in ("counts", "means", "cv", "source")}
        return replace(self, **own)

    def draw(self, n: int, stream: np.random.Generator, dispersion: float) -> NDArray[Any]:
        errors = stream.normal(size=(n, *self.means.shape[1:]))
        return np.asarray(self.means * np.exp(self.cv * np.take_along_axis(errors, self.source, 2)))
