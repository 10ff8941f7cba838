"""Families with more variance than the multinomial's or the Poisson's, for any model.

In the Dirichlet-multinomial, each cohort draws its own chances from a Dirichlet distribution with
the parameters alpha0 p. A cohort of N tags then has (N + alpha0) / (1 + alpha0) times the
multinomial's variance (Mosimann 1962, Biometrika 49:65). The negative binomial is a Poisson count
whose mean is gamma. Its variance is mu + mu^2 / size, or mu (1 + phi) in its first type (Cameron
and Trivedi 1986, J. Applied Econometrics 1:29).

The solver works with theta = 1 / alpha0, 1 / size or phi, so that no overdispersion is the ordinary
bound theta = 0. With R(n, t) = log(1 + t) + ... + log(1 + (n - 1) t), the log-likelihoods are

    Dirichlet-multinomial    the multinomial's + sum over cells R(n, theta / p) - R(N, theta)
    negative binomial        n log mu + R(n, t) - (n + 1 / t) log(1 + mu t) - log n!

where t = 1 / size. Each keeps the constant of the family that it extends, and equals it at 0.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from numpy.typing import NDArray

from jaxtag.engine.families import (
    Binomial,
    BinomialBlock,
    Block,
    Floats,
    Multinomial,
    MultinomialBlock,
    Poisson,
    PoissonBlock,
    deviance_terms,
    observed,
    safe_ratio,
    xlog,
)
from jaxtag.engine.problem import Arrays, Derived, Equations, Parameter, Problem
from jaxtag.errors import InputError

# Stirling's series for log gamma, in odd powers of 1 / argument. It is used from the argument
# SHIFT on, where its error is under 5e-10.
STIRLING = (1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188)
SHIFT = 4
# Below this, the derivatives of log(1 + x) / x lose digits, and its series takes over.
SERIES_BELOW = 0.02
MAX_THETA = 1e4
#: For each family, the parameter that is reported, the one that is solved for, and its usual size.
DISPERSIONS = {
    "dirichlet-multinomial": ("alpha0", "1/alpha0", 0.003),
    "negative-binomial": ("size", "1/size", 0.05),
    "negative-binomial-1": ("phi", "phi", 0.5),
}


def _polynomial(coefficients: Any, x: Any) -> Any:
    value = coefficients[-1]
    for coefficient in coefficients[-2::-1]:
        value = coefficient + x * value
    return value


def _log1p_over(x: Array) -> Array:
    """log(1 + x) / x, with sound derivatives down to x = 0."""
    small = x < SERIES_BELOW
    series = _polynomial([(-1) ** k / (k + 1) for k in range(9)], jnp.where(small, x, 0.0))
    large = jnp.where(small, 1.0, x)
    return jnp.where(small, series, jnp.log1p(large) / large)


def _by_element(function: Callable[[Any, Any], Array]) -> Callable[[Any, Any], Array]:
    """A function of counts and values of one shape, with its derivatives taken element by element.

    Otherwise a Hessian would carry each parameter's direction through all of its many steps.
    """
    wrapped = jax.custom_jvp(function)

    def slope(n: Any, t: Any) -> Array:
        return jnp.asarray(jax.jvp(lambda t: function(n, t), (t,), (jnp.ones_like(t),))[1])

    wrapped.defjvp(lambda at, along: (wrapped(*at), _by_element(slope)(*at) * along[1]))
    return wrapped


@_by_element
def log_rising(n: Any, t: Any) -> Array:
    """R(n, t), which is lgamma(1 / t + n) - lgamma(1 / t) + n log t.

    Written that way it has no value at t = 0, and no correct digits near it. So the recurrence of
    the gamma function moves the argument to 1 / s = 1 / t + SHIFT, and the large terms of
    Stirling's series are cancelled by hand.
    """
    s = t / (1 + SHIFT * t)
    moved = s / (1 + n * s)
    series = moved * _polynomial(STIRLING, moved**2) - s * _polynomial(STIRLING, s**2)
    stirling = (n + (n - 0.5) * n * s) * _log1p_over(n * s) - n + series
    recurrence = 1 + n * t
    for step in range(1, SHIFT):
        recurrence *= 1 + n * t / (1 + step * t)
    return stirling + n * jnp.log1p(SHIFT * t) - jnp.log(recurrence)


class DirichletMultinomial(NamedTuple):
    """A multinomial, or a binomial, whose chances vary from one cohort to the next."""

    plain: Multinomial | Binomial
    theta: Any

    def over(self, counts: Array) -> "DirichletMultinomial":
        return DirichletMultinomial(self.plain.over(counts), self.theta)

    def kernel(self, counts: Array) -> Float[Array, ""]:
        (trials, p), seen = self.plain.over(counts), observed(counts, counts)
        cells = tuple(range(trials.ndim, p.ndim))

        # The cells, the tags never seen and the cohorts go in one vector, which compiles faster.
        parts = (seen, p), (trials - seen.sum(cells), 1 - p.sum(cells)), (trials, 1 + 0 * trials)
        n, chance = (jnp.concatenate([a.ravel() for a in own]) for own in zip(*parts, strict=True))
        terms = log_rising(n, self.theta / jnp.where(n > 0, chance, 1.0))
        sign = np.where(np.arange(n.size) < n.size - trials.size, 1.0, -1.0)
        return self.plain.kernel(counts) + jnp.sum(sign * terms)

    def factorials(self, counts: Array) -> Float[Array, ""]:
        return self.plain.factorials(counts)

    def block(self, counts: Floats) -> Block:
        plain = self.plain.block(counts)
        kind = BetaBinomialBlock if isinstance(self.plain, Binomial) else DirichletBlock
        theta = np.broadcast_to(self.theta.reshape(-1, 1), plain.trials.shape)
        return kind(plain.counts, plain.means, plain.trials, theta=theta)


class NegativeBinomial(NamedTuple):
    """Independent counts with the variance mean + theta mean^2. Each may have its own theta."""

    mean: Any
    theta: Any

    def over(self, counts: Array) -> "NegativeBinomial":
        return NegativeBinomial(observed(counts, self.mean), observed(counts, self.theta))

    def kernel(self, counts: Array) -> Float[Array, ""]:
        (mean, theta), n = self.over(counts), observed(counts, counts)
        spread = (1 + n * theta) * mean * _log1p_over(mean * theta)
        return jnp.sum(xlog(n, mean) + log_rising(n, theta) - spread)

    def factorials(self, counts: Array) -> Float[Array, ""]:
        return Poisson(self.mean).factorials(counts)

    def block(self, counts: Floats) -> Block:
        plain = Poisson(self.mean).block(counts)
        theta = self.theta.reshape(plain.means.shape)
        return NegativeBinomialBlock(plain.counts, plain.means, theta=theta)


@dataclass(frozen=True, kw_only=True)
class OverdispersedBlock(Block):
    theta: Floats

    def take(self, sets: slice) -> Self:
        trials = None if self.trials is None else self.trials[sets]
        return type(self)(self.counts[sets], self.means[sets], trials, theta=self.theta[sets])


class DirichletBlock(OverdispersedBlock, MultinomialBlock):
    """`theta` is by data set and cohort."""

    def inflation(self) -> Floats:
        return np.asarray(1 + np.maximum(self.trials - 1, 0) * self.theta / (1 + self.theta))

    def cell_terms(self, terms: Callable[[Floats, Floats], Floats]) -> Floats:
        return super().cell_terms(terms) / self.inflation()[..., None]

    def rest_terms(self, terms: Callable[[Floats, Floats], Floats]) -> Floats:
        return super().rest_terms(terms) / self.inflation()

    def variances(self) -> Floats:
        return self.means * self.inflation()[..., None]

    def given(self, held: Floats) -> Self:
        # The other cells keep their Dirichlet parameters, whose sum is then smaller.
        gone = safe_ratio(np.where(np.isnan(held), 0.0, self.means).sum(axis=2), self.trials)
        return replace(super().given(held), theta=self.theta / np.maximum(1 - gone, 1e-12))

    def draw(self, n: int, stream: np.random.Generator, dispersion: float) -> NDArray[Any]:
        return super().draw(n, stream, dispersion * self.inflation())


class BetaBinomialBlock(DirichletBlock, BinomialBlock):
    pass


class NegativeBinomialBlock(OverdispersedBlock, PoissonBlock):
    """`theta` is by data set, row and cell."""

    def variances(self) -> Floats:
        return self.means * (1 + self.theta * self.means)

    def cell_terms(self, terms: Callable[[Floats, Floats], Floats]) -> Floats:
        if terms is not deviance_terms:
            return super().cell_terms(terms) / (1 + self.theta * self.means)
        # The family's own deviance is the Poisson's, less that of the counts plus `size`.
        size = 1 / np.maximum(self.theta, 1e-300)
        gap = np.nan_to_num((self.counts - self.means) / (self.means + size))
        shifted = 2 * (self.means + size) * ((1 + gap) * np.log1p(np.maximum(gap, 1e-16 - 1)) - gap)
        return np.asarray(np.maximum(super().cell_terms(terms) - shifted, 0.0))

    def draw(self, n: int, stream: np.random.Generator, dispersion: float) -> NDArray[Any]:
        return super().draw(n, stream, dispersion * (1 + self.theta * self.means))


def _means(block: Any, counts: Array) -> Array:
    """A cohort's returns as independent counts, with no cell for the tags never seen."""
    if isinstance(block, Poisson):
        return jnp.asarray(block.mean)
    trials, p = block.over(counts)
    return jnp.asarray(trials.reshape(trials.shape + (1,) * (p.ndim - trials.ndim)) * p)


@dataclass(frozen=True)
class InFamily(Equations):
    """A model's equations, with another family for its main counts.

    Those are the first block, and any others of its kind in the main table. Side experiments,
    such as planted tags or a holding study, keep their own family.
    """

    wrapped: Equations
    family: str
    main_table: tuple[str, ...]  # the names of its blocks

    def __getattribute__(self, name: str) -> Any:
        # What the model declares about itself holds under any family.
        is_declared = name in Equations.__annotations__
        return getattr(self.wrapped, name) if is_declared else object.__getattribute__(self, name)

    def _converted(self, block: Any, counts: Array, p: Arrays) -> Any:
        theta: Any = p[DISPERSIONS[self.family][1]] if self.family in DISPERSIONS else None
        if self.family.endswith("multinomial"):
            if isinstance(block, Poisson):
                raise InputError(
                    f"family = {self.family!r} is for cohorts, and this model's counts are "
                    "Poisson. For overdispersion, use 'negative-binomial'."
                )
            return block if theta is None else DirichletMultinomial(block, theta)
        if isinstance(block, Binomial):
            raise InputError(
                f"family = {self.family!r} is for counts with no upper limit, and this model's "
                "are binomial. For overdispersion, use 'dirichlet-multinomial'."
            )
        mean = observed(counts, _means(block, counts))
        if self.family == "negative-binomial-1":
            return NegativeBinomial(mean, theta / jnp.where(mean > 0, mean, 1.0))
        return Poisson(mean) if theta is None else NegativeBinomial(mean, theta)

    def expected(self, p: Arrays, data: Arrays) -> Mapping[str, Any]:
        blocks = dict(self.wrapped.expected(p, data))
        kind = type(blocks[self.main_table[0]])
        main = [name for name in self.main_table if type(blocks[name]) is kind]
        return blocks | {name: self._converted(blocks[name], data[name], p) for name in main}

    def derived(self, p: Arrays, data: Arrays) -> Arrays:
        reported, solved, _ = DISPERSIONS.get(self.family, ("", "", 0.0))
        own = {reported: 1 / p[solved]} if reported != solved else {}
        return self.wrapped.derived(p, data) | own

    def start(self, p: Arrays, data: Arrays) -> Arrays:
        """A dispersion that adds half to the variance of a usual cohort, or of a usual count."""
        start, name = self.wrapped.start(p, data), self.main_table[0]
        if self.family == "dirichlet-multinomial":
            sizes = jnp.asarray(self.wrapped.expected(p, data)[name].over(data[name])[0])
        elif self.family == "negative-binomial":
            sizes = observed(data[name], data[name])
        else:
            return start
        return start | {DISPERSIONS[self.family][1]: 0.5 * sizes.sum() / (sizes**2).sum()}

    def anchor(self, p: Arrays, data: Arrays) -> Arrays:
        return self.wrapped.anchor(p, data)


def in_family(problem: Problem, family: str) -> Problem:
    """The problem under that family, with its parameter of dispersion."""
    first = next(iter(problem.counts.values()))
    blocks = tuple(name for name, block in problem.counts.items() if block.table == first.table)
    problem = replace(problem, equations=InFamily(problem.equations, family, blocks))
    if family not in DISPERSIONS:
        return problem
    reported, solved, usual = DISPERSIONS[family]
    if any(quantity.name == reported for quantity in problem.quantities):
        raise InputError(f"family = {family!r} reports {reported!r}, and so does the model.")
    theta = Parameter(solved, start=usual, bounds=(0.0, MAX_THETA), report=reported == solved)
    derived = [] if reported == solved else [Derived(reported, via=solved)]
    return replace(
        problem, parameters=[*problem.parameters, theta], derived=[*problem.derived, *derived]
    )
