"""Sample one data set's posterior with BlackJAX's No-U-Turn Sampler.

The sampler (Hoffman and Gelman 2014, JMLR 15:1593) moves in an unbounded space. A log or a logit
frees each parameter from its bounds, and the density gains the Jacobian of that change. A rate that
adds to others, such as M, first takes a softplus. Its posterior often reaches 0, and on the log
scale would have a long tail and a steep wall, at which transitions diverge. Random effects follow
as standard normal deviates, so that a standard deviation near 0 makes no funnel (Papaspiliopoulos,
Roberts and Skold 2007, Statistical Science 22:59).

The chains move in coordinates that are whitened by an estimate of the posterior's covariance,
which is the same as a dense mass matrix. The curvature gives the first estimates, and then each
window of the warm-up gives one from the draws of all the chains, while dual averaging tunes each
chain's step size. The whitening and the data are arguments, so one compiled function, `Run`,
serves the warm-up and the draws of every data set with the same layout.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import lru_cache
from importlib.metadata import version
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from jaxtag.engine.backend import cache as disk
from jaxtag.engine.backend.compiler import as_one_function, compile_options, precise
from jaxtag.engine.backend.kernels import ModelKernel
from jaxtag.engine.layout import Layout, width
from jaxtag.engine.priors import log_jacobian, log_prior
from jaxtag.engine.problem import Floats, Ints
from jaxtag.engine.threads import in_threads

# Transitions in one call. Between calls the progress bar moves, and Ctrl-C is heard.
STRIDE = 100
# The transitions in each window of the warm-up. The last one tunes the step size alone.
WINDOWS = (50, 50, 100, 200, 100)
WARM_UP = sum(WINDOWS)
# The last estimate of the covariance counts as this many draws.
MEMORY = 5.0
# New correlations are halved, if they come from this many draws for each dimension.
SHRINKAGE = 3.0
# The chains start this many standard deviations apart, so that R-hat can see them disagree.
SCATTER = 1.5
# A softplus turns from a log into a straight line at this share of the typical value.
KNEE = 0.1
# The step of the gradient's differences, in the unbounded space.
DIFFERENCE = 1e-5


def bounded(free: Array, lower: Array, upper: Array) -> tuple[Array, Array]:
    """Values within the bounds, and the log of each one's Jacobian.

    A value that is held keeps a place, with a standard normal density that nothing depends on.
    """
    has_lower, has_upper = lower > -np.inf, upper < np.inf
    origin = jnp.where(has_lower, lower, jnp.where(has_upper, upper, 0.0))
    between = has_lower & has_upper
    span = jnp.where(between, upper - origin, jnp.where(has_lower, 1.0, -1.0))
    linked = jnp.where(has_lower | has_upper, free, 0.0)
    log_rest = jnp.where(between, -jnp.log1p(jnp.exp(linked)), 0.0)
    values = jnp.where(has_lower | has_upper, origin + span * jnp.exp(linked + log_rest), free)
    return values, jnp.where(lower < upper, linked + 2 * log_rest, -(free**2) / 2)


@np.errstate(all="ignore")
def unbounded(x: Floats, typical: Floats, lower: Floats, upper: Floats) -> Floats:
    """The inverse of `bounded`. A value on a bound first moves toward its typical one."""

    def inverse(x: Floats) -> Floats:
        above, below = (
            np.where(lower > -np.inf, x - lower, 1),
            np.where(upper < np.inf, upper - x, 1),
        )
        free = np.log(above / below)
        free = np.where(lower > -np.inf, free, -free)
        return np.where(np.isfinite(lower) | np.isfinite(upper), free, x)

    moved = inverse(0.95 * x + 0.05 * typical)
    free = np.where(np.abs(inverse(x) - moved) < 3, inverse(x), moved)
    return np.where(np.isfinite(free), free, 0.0)


def _additive(layout: Layout) -> list[slice]:
    own = (e for e in layout.maps if e.name in layout.equations.additive and not e.linked)
    return [slice(entry.offset, entry.offset + entry.size) for entry in own if entry.size]


def _knees(typical: Any, lower: Any, upper: Any, xp: Any) -> tuple[Any, Any]:
    """Which entries can take a softplus, and about where its knee is on the scale of `bounded`."""
    can = (lower > -np.inf) & (typical > lower) & (upper > lower)
    share = KNEE * (typical - lower) / xp.where(upper < np.inf, upper - lower, 1.0)
    return can, xp.log(xp.where(can, share, 1.0))


class Target(NamedTuple):
    """One data set's posterior: its rows of the batch, and the solver's bounds."""

    inputs: Any
    counts: Any
    lower: Any
    upper: Any


def point_at(layout: Layout, target: Target, free: Array) -> tuple[Array, Array]:
    """The layout's point, and the part of the log density that `Layout.loglik` leaves out."""
    data = layout.data(target.inputs, target.counts)
    own, rest = free[: layout.size], jnp.zeros(())
    for at in _additive(layout):
        can, knee = _knees(data[".start"][at], target.lower[at], target.upper[at], jnp)
        softplus = jnp.maximum(own[at], 0.0) + jnp.log1p(jnp.exp(-jnp.abs(own[at])))
        logged = jnp.log(jnp.where(can, softplus, 1.0))
        # The log of the slope of log(softplus), which is this step's Jacobian.
        rest += jnp.where(can, own[at] - softplus - logged, 0.0).sum()
        own = jnp.concatenate(
            [own[: at.start], jnp.where(can, knee + logged, own[at]), own[at.stop :]]
        )
    x, jacobian = bounded(own, target.lower, target.upper)
    rest += jacobian.sum() + log_jacobian(layout.maps, x, data)
    if layout.effects is None:
        return x, rest
    z = free[layout.size :]
    rest += log_prior(layout.covariance_maps, x, data) - jnp.sum(z**2) / 2
    return jnp.concatenate([x, layout.effects.scaled(z, layout.levels(x, data), jnp)]), rest


def log_posterior(layout: Layout, target: Target) -> Callable[[Array], Array]:
    """The log density in the unbounded space, but for a constant."""
    data = layout.data(target.inputs, target.counts)
    statistics = layout.summarise(data)

    def density(free: Array) -> Array:
        point, rest = point_at(layout, target, free)
        value = layout.loglik(point, data, statistics) + rest
        return jnp.where(jnp.isfinite(value), value, -jnp.inf)

    return density


class Transitions(NamedTuple):
    free: Any
    points: Any
    divergent: Any
    steps: Any  # the gradients that each one took


@dataclass(frozen=True)
class Run:
    """Up to `STRIDE` transitions of one chain."""

    layout: Layout
    # Part of the name under which the compiled code is stored.
    blackjax: str = field(default_factory=lambda: version("blackjax"))

    @property
    def is_ours(self) -> bool:
        return ModelKernel(self.layout).is_ours

    def __call__(
        self,
        target: Target,
        centre: Array,
        root: Array,
        whitened: Array,
        tuning: Array,
        settings: Array,
    ) -> Any:
        """`tuning` is the state of dual averaging. With an acceptance rate of 0 it stands still.

        Returns the transitions, the tuning, and the density and its gradient where the chain ends.
        """
        from blackjax.adaptation import step_size  # type: ignore[import-untyped]
        from blackjax.mcmc import nuts  # type: ignore[import-untyped]

        seed, count, acceptance = settings
        posterior, kernel = log_posterior(self.layout, target), nuts.build_kernel()
        update = step_size.dual_averaging_adaptation(acceptance)[1]

        def free_of(whitened: Array) -> Array:
            return centre + jnp.sum(root * whitened, axis=1)

        def density(whitened: Array) -> Array:
            return posterior(free_of(whitened))

        def transition(i: Any, carried: Any) -> Any:
            state, tuning, found = carried
            key = jax.random.fold_in(jax.random.key(seed.astype(int), impl="threefry2x32"), i)
            size = jnp.exp(jnp.where(acceptance > 0, tuning[0], tuning[1]))
            state, info = kernel(key, state, density, size, jnp.ones(len(whitened)))
            tuned = update(step_size.DualAveragingAdaptationState(*tuning), info.acceptance_rate)
            free = free_of(state.position)
            point = point_at(self.layout, target, free)[0]
            own = Transitions(free, point, info.is_divergent, info.num_integration_steps)
            found = jax.tree.map(lambda every, one: every.at[i].set(one), found, own)
            return state, jnp.where(acceptance > 0, jnp.stack(tuned), tuning), found

        # XLA aborts if its single function has an unused argument, so the filler reads the data.
        rows = jnp.full((STRIDE, len(whitened)), sum(array[0] for array in target))
        empty = Transitions(rows, rows, jnp.zeros(STRIDE, bool), jnp.zeros(STRIDE, int))
        first = nuts.init(whitened, density), tuning, empty
        state, tuning, found = lax.fori_loop(0, count.astype(int), transition, first)
        return found, tuning, state.logdensity, state.logdensity_grad


def _build(run: Run) -> Any:
    layout, n = run.layout, run.layout.point_size
    target = Target(
        *map(np.zeros, (width(layout.inputs), width(layout.counts), *[layout.size] * 2))
    )
    arguments = np.zeros(n), np.zeros((n, n)), np.zeros(n), _tuning(1.0), np.zeros(3)
    gradient = jax.make_jaxpr(lambda own, free: jax.grad(log_posterior(layout, own))(free))
    jaxpr = gradient(target, np.zeros(n)).jaxpr

    def whole(*arguments: Any) -> Any:
        return as_one_function(jax.jit(run)(*arguments), jaxpr)

    return jax.jit(whole).lower(target, *arguments).compile(compile_options())


@lru_cache(maxsize=64)
def compiled_run(layout: Layout) -> Any:
    with precise():
        return disk.load_or_build(Run(layout), _build)


def _tuning(size: float) -> Floats:
    """BlackJAX's state of dual averaging: log step size, its mean, count, error and goal."""
    return np.array([np.log(size), np.log(size), 1.0, 0.0, np.log(10 * size)])


class Plan(NamedTuple):
    chains: int
    draws: int
    acceptance: float  # the rate that sets the step size
    thinning: int = 1  # the transitions for each draw
    gives_up: bool = False  # whether the draws end soon after a divergence


class _Ensemble:
    """Several chains that share their whitening."""

    def __init__(
        self, layout: Layout, target: Target, centre: Floats, stream: np.random.Generator
    ) -> None:
        self.run, self.target, self.stream = compiled_run(layout), target, stream
        self.centre, self.root = centre, np.eye(len(centre))
        self.free = self.tunings = np.zeros((0, 0))

    def at(self, free: Floats) -> tuple[float, Floats]:
        """The density and its gradient."""
        with precise():
            given = free, np.eye(len(free)), 0 * free, _tuning(1.0), np.zeros(3)
            *_, value, gradient = self.run(self.target, *given)
        return float(value), np.asarray(gradient)

    def whiten_at(self, centre: Floats) -> None:
        """By the curvature there."""
        self.centre, gradient = centre, self.at(centre)[1]
        moved = np.array([self.at(centre + DIFFERENCE * axis)[1] for axis in np.eye(len(centre))])
        information = np.nan_to_num((gradient - moved) / DIFFERENCE, posinf=0, neginf=0)
        sizes, vectors = np.linalg.eigh((information + information.T) / 2)
        # Along a flat direction, the first windows find the width.
        self.root = vectors / np.sqrt(np.maximum(np.abs(sizes), 1.0))

    def start(self, chains: int) -> bool:
        """Scatter the chains about the centre. False if that is impossible."""
        value, n = self.at(self.centre)[0], len(self.centre)
        if not np.isfinite(value):
            return False
        self.whiten_at(self.centre)
        self.free, self.tunings = np.empty((chains, n)), np.tile(_tuning(0.3), (chains, 1))
        for free in self.free:
            away = SCATTER * self.root @ self.stream.standard_normal(n)
            while not self.at(self.centre + away)[0] > value - 10 * (n + 5):
                away /= 2
            free[:] = self.centre + away
        return True

    def advance(
        self,
        length: int,
        acceptance: float,
        threads: int,
        count: Callable[[int], None],
        gives_up: bool = False,
    ) -> Transitions:
        """By chain and transition."""
        inverse, parts = np.linalg.inv(self.root), []
        for size in np.diff([*range(0, length, STRIDE), length]):
            seeds = self.stream.integers(2**53, size=len(self.free))

            def stride(chain: int, size: int = size, seeds: Ints = seeds) -> Transitions:
                whitened = inverse @ (self.free[chain] - self.centre)
                state = whitened, self.tunings[chain], np.array([seeds[chain], size, acceptance])
                with precise():
                    found, tuning, *_ = self.run(self.target, self.centre, self.root, *state)
                own = Transitions._make(np.asarray(each)[:size] for each in found)
                self.free[chain], self.tunings[chain] = own.free[-1], tuning
                return own

            chains = in_threads(stride, range(len(self.free)), threads)
            parts.append([np.array(same) for same in zip(*chains, strict=True)])
            count(int(size) * len(self.free))
            if gives_up and any(chain.divergent.any() for chain in chains):
                break
        return Transitions._make(np.concatenate(same, axis=1) for same in zip(*parts, strict=True))

    def learn(self, free: Floats, is_first: bool) -> None:
        """Whiten by a window's draws, and begin to tune the step sizes again."""
        draws = free[:, free.shape[1] // 5 :].reshape(-1, free.shape[2])
        self.centre, n = draws.mean(axis=0), draws.shape[1]
        if is_first and np.isfinite(self.at(self.centre)[0]):
            self.whiten_at(self.centre)
        else:
            whitened = np.linalg.solve(self.root, (draws - self.centre).T)
            covariance = (whitened @ whitened.T + MEMORY * np.eye(n)) / (len(draws) + MEMORY)
            trust = np.where(np.eye(n), 1.0, len(draws) / (len(draws) + SHRINKAGE * n))
            self.root = self.root @ np.linalg.cholesky(covariance * trust)
        self.tunings[:] = _tuning(np.exp(np.median(self.tunings[:, 1])))


def sample_chains(
    layout: Layout,
    target: Target,
    start: Floats,
    typical: Floats,
    plan: Plan,
    stream: np.random.Generator,
    threads: int,
    count: Callable[[int], None],
) -> Transitions | None:
    """The draws, by chain and draw. None if neither `start` nor `typical` has any density.

    `count` is told of the progress, in transitions of the warm-up and in draws.
    """
    can, knee = _knees(typical, target.lower, target.upper, np)
    for x in (start, typical):
        centre = np.zeros(layout.point_size)
        free = unbounded(x, typical, target.lower, target.upper)
        softplus = np.exp(free - knee)
        for at in _additive(layout):
            free[at] = np.where(can, softplus + np.log(-np.expm1(-softplus)), free)[at]
        centre[: layout.size] = free
        if (ensemble := _Ensemble(layout, target, centre, stream)).start(plan.chains):
            break
    else:
        return None
    for number, window in enumerate(WINDOWS[:-1]):
        ensemble.learn(ensemble.advance(window, plan.acceptance, threads, count).free, number == 0)
    ensemble.advance(WINDOWS[-1], plan.acceptance, threads, count)
    every = plan.thinning
    found = ensemble.advance(
        plan.draws * every, 0.0, threads, lambda done: count(done // every), plan.gives_up
    )
    divergent = found.divergent.reshape(plan.chains, -1, every).any(axis=2)
    return Transitions._make(field[:, ::every] for field in found)._replace(divergent=divergent)
