"""The compiled-in form of a batch: how flat rows of numbers become a model's arguments."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from math import prod
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxtag.engine.effects import Effects, PlacedTerm
from jaxtag.engine.families import Family
from jaxtag.engine.problem import RANGES, Arrays, DerivedExpression, Equations, Scale

TILE_BYTES, LARGEST_TILE = 2**22, 8000
# The most work (about parameters squared) for each number of lanes.
LANES = (20, 120), (1500, 40), (12_000, 32), (150_000, 16)
# From this many parameters, data sets are taken one at a time, and LAPACK solves Newton's system.
MANY_PARAMETERS = 64
# This many blocks of random effects fill the vector lanes, so data sets are taken one at a time.
MANY_BLOCKS = 64
# From this many choices, a gather costs less than comparing each index with them all.
GATHER_FROM = 200

INVERSE_LINKS: dict[str, Callable[[Any], Any]] = {
    "log": jnp.exp,
    "logit": lambda value: 1 / (1 + jnp.exp(-value)),
    "plain": lambda value: value,
}


class Field(NamedTuple):
    """A named array inside a flat row."""

    name: str
    shape: tuple[int, ...]
    dtype: str = "float64"


class ParameterMap(NamedTuple):
    """How one parameter comes from the solver's vector.

    `shared` and `index` are compiled in when all data sets of the batch agree on them, and are
    None when each data set carries its own.
    """

    name: str
    scale: Scale
    offset: int
    size: int
    linked: bool
    shared: tuple[int, ...] | None
    index: tuple[int, ...] | None  # type: ignore[assignment]
    shape: tuple[int, ...]
    squared: bool = False  # whether the solver's vector holds its square


class Tiling(NamedTuple):
    """How many data sets a kernel takes at a time."""

    lanes: int  # in a chunk: enough to fill the vector units, few enough to stay in cache
    tile: int  # in one call


def spans(fields: Sequence[Field]) -> dict[str, slice]:
    """Where each field lies in the flat row."""
    ends = np.cumsum([0, *(prod(field.shape) for field in fields)]).tolist()
    return {field.name: slice(*ends[i : i + 2]) for i, field in enumerate(fields)}


def width(fields: Sequence[Field]) -> int:
    return sum(prod(field.shape) for field in fields)


def unpack(fields: Sequence[Field], rows: Any) -> Arrays:
    """Cut the last axis of `rows` into its fields."""
    where = spans(fields)
    return {
        name: rows[..., where[name]].reshape(rows.shape[:-1] + shape).astype(dtype, copy=False)
        for name, shape, dtype in fields
    }


def _matches(index: Any, size: int) -> Any:
    """One-hot form of `index`, with the choices on the first axis."""
    return np.arange(size).reshape(-1, *[1] * index.ndim) == index[None]


def take(vector: Array, index: Any) -> Array:
    """``vector[index]`` without a gather, whose derivative would be a slow scatter."""
    if isinstance(index, np.ndarray):
        if np.array_equal(index.ravel(), np.arange(index.size)):
            return vector[: index.size].reshape(index.shape)
        if (index == index.flat[0]).all():
            return jnp.broadcast_to(vector[int(index.flat[0])], index.shape)
        if len(vector) >= GATHER_FROM:
            return vector[index]
    choices = vector.reshape(-1, *[1] * index.ndim)
    return jnp.where(_matches(index, len(vector)), choices, 0.0).sum(0)


def _average(values: Any, index: Any, size: int) -> Array:
    """Undo `take`: the mean of the finite values that each of `size` choices feeds."""
    values = jnp.asarray(values, float)
    shape = jnp.broadcast_shapes(values.shape, index.shape)
    values = jnp.broadcast_to(values, shape)
    if size >= GATHER_FROM:
        fed = jnp.where(jnp.isfinite(values) & (index >= 0), index, size).astype(int)
        total, count = (jnp.zeros(size).at[fed].add(own, mode="drop") for own in (values, 1.0))
        return total / count
    index = index.reshape((1,) * (len(shape) - index.ndim) + index.shape)
    used = _matches(index, size) & jnp.isfinite(values)[None]
    axes = tuple(range(1, used.ndim))
    return jnp.where(used, values[None], 0.0).sum(axes) / jnp.where(used, 1.0, 0.0).sum(axes)


def _predictor(entry: ParameterMap, x: Array, data: Arrays) -> Array:
    own = x[entry.offset : entry.offset + entry.size]
    return jnp.sum(data[f".basis.{entry.name}"] * own[None], axis=1)


def _root(square: Array) -> Array:
    """The square root, with a finite slope at 0."""
    return jnp.where(square > 0, jnp.sqrt(jnp.where(square > 0, square, 1.0)), square)


def _link(levels: Array, scale: Scale) -> Array:
    """The link function in JAX, which `INVERSE_LINKS` undoes."""
    if scale == "plain":
        return levels
    return jnp.log(levels / (1 - levels) if scale == "logit" else levels)


def _offsets(term: PlacedTerm, u: Array) -> Array:
    """What one random term adds to each level of its parameter: Z u."""
    places = np.array(term.places)
    own, places = u[places.min() : places.max() + 1], places - places.min()
    if term.index is not None:
        return take(own, places[list(term.index)])
    return jnp.sum(np.array(term.loadings) * take(own, places)[None], axis=1)


def _coefficients(entry: ParameterMap, x: Array, levels: Array, data: Arrays) -> Array:
    """A formula's coefficients. One that depends on a level at an end of its range is infinite."""
    projection = data[f".projection.{entry.name}"]
    if entry.linked or entry.scale == "plain":
        linear = _predictor(entry, x, data) if entry.linked else levels
        return jnp.sum(projection * linear[None], axis=1)
    low, high = RANGES[entry.scale]
    inside = (levels > low) & (levels < high)
    # The link sees a harmless value at the ends, which keeps the other derivatives finite.
    safe = jnp.where(inside, levels, 0.5)
    linear = _link(safe, entry.scale)
    linear += jnp.where(inside, 0.0, jnp.where(levels > low, jnp.inf, -jnp.inf))
    return jnp.sum(projection * jnp.where(projection != 0, linear[None], 0.0), axis=1)


@dataclass(frozen=True)
class Layout:
    """Everything that decides what is compiled. Equal layouts share their compiled code.

    A data set is two flat rows. Its inputs hold the known values and, under names that start
    with a dot, the engine's own arrays. Its counts are apart, because draws change only them.
    """

    equations: Equations
    size: int
    maps: tuple[ParameterMap, ...]
    inputs: tuple[Field, ...]
    counts: tuple[Field, ...]
    quantities: tuple[Field, ...]
    expressions: tuple[DerivedExpression, ...]
    effects: Effects | None = None

    @property
    def point_size(self) -> int:
        """The solver's vector and the random effects together."""
        return self.size + (self.effects.size if self.effects else 0)

    @property
    def covariance_maps(self) -> tuple[ParameterMap, ...]:
        """The random effects' standard deviations and correlations."""
        return tuple(w for w in self.maps if self.effects and w.name in self.effects.names)

    @property
    def hessian_size(self) -> int:
        """The numbers in one data set's second derivatives."""
        return (self.size + (self.effects.width if self.effects else 0)) * self.point_size

    @cached_property
    def tiling(self) -> Tiling:
        directions = self.hessian_size / self.point_size
        work = directions * max(self.point_size, width(self.counts) / 8)
        lanes = next((n for most, n in LANES if work <= most and self.size < MANY_PARAMETERS), 1)
        lanes = 1 if self.effects and self.effects.blocks >= MANY_BLOCKS else lanes
        # With random effects the solver's own matrices are small, and each call costs more.
        matrices = self.hessian_size * (1 if self.effects else 4)
        floats = max(width(self.inputs) + width(self.counts), matrices)
        # Few distinct tiles let models share the solver's kernel. Odd ones spread over the cache.
        most = min(TILE_BYTES // (8 * floats), LARGEST_TILE) // lanes
        chunks = next((n for n in (99, 65, 33, 17, 7, 3) if n <= most), 1)
        return Tiling(lanes, lanes * chunks)

    @cached_property
    def counted(self) -> tuple[Field, ...]:
        """The blocks of counts that the likelihood fits, which measurements are not."""
        return tuple(field for field in self.counts if field.name not in self.equations.measured)

    @property
    def has_priors(self) -> bool:
        return any(field.name.startswith(".prior.") for field in self.inputs)

    def data(self, inputs: Array, counts: Array) -> Arrays:
        return unpack(self.inputs, inputs) | unpack(self.counts, counts)

    def _maps(self, entry: ParameterMap, data: Arrays) -> tuple[Any, Any]:
        shared = data[f".shared.{entry.name}"] if entry.shared is None else np.array(entry.shared)
        if entry.index is None:
            return shared, data[f".index.{entry.name}"]
        return shared, np.array(entry.index).reshape(entry.shape)

    def _before_effects(self, x: Array, data: Arrays) -> Arrays:
        levels = {}
        for entry in self.maps:
            own = x[entry.offset : entry.offset + entry.size]
            if entry.size == 0:
                levels[entry.name] = data[f".fixed.{entry.name}"]
            elif entry.linked:
                levels[entry.name] = INVERSE_LINKS[entry.scale](_predictor(entry, x, data))
            else:
                levels[entry.name] = take(
                    _root(own) if entry.squared else own, self._maps(entry, data)[0]
                )
        return levels

    def levels(self, x: Float[Array, " parameter"], data: Arrays) -> Arrays:
        """Each parameter as it is reported. `x` may go on with the random effects."""
        levels = self._before_effects(x, data)
        for entry in self.maps if self.effects and len(x) > self.size else ():
            if terms := [t for t in self.effects.terms if t.parameter == entry.name]:  # type: ignore[union-attr]
                name, scale = entry.name, entry.scale
                mean = _predictor(entry, x, data) if entry.linked else _link(levels[name], scale)
                offsets = sum(_offsets(term, x[self.size :]) for term in terms)
                levels[name] = INVERSE_LINKS[scale](mean + offsets)
        return levels

    def deviations(self, x: Any) -> Arrays:
        """The effects' estimated standard deviations and correlations, from rows of vectors."""
        return {
            entry.name: x[:, entry.offset : entry.offset + entry.size]
            ** (0.5 if entry.squared else 1)
            for entry in self.covariance_maps
            if entry.size
        }

    def spread(self, levels: Arrays, data: Arrays) -> Arrays:
        """Each parameter as the equations receive it."""
        return {w.name: take(levels[w.name], self._maps(w, data)[1]) for w in self.maps}

    def parameters(self, x: Array, data: Arrays) -> Arrays:
        return self.spread(self.levels(x, data), data)

    def families(self, x: Array, data: Arrays) -> dict[str, Family]:
        blocks = self.equations.expected(self.parameters(x, data), data)
        return {name: blocks[name].over(data[name]) for name, _, _ in self.counts}

    def summarise(self, data: Arrays) -> Arrays | None:
        return self.equations.summarise(self.parameters(data[".start"], data), data)

    def loglik(self, x: Array, data: Arrays, statistics: Arrays | None) -> Float[Array, ""]:
        """The log-likelihood without its factorials, plus the log prior of what it depends on."""
        value = self._loglik(x, data, statistics)
        if any(name.startswith(".prior.") for name in data):
            from jaxtag.engine.priors import log_prior

            value += log_prior([w for w in self.maps if w not in self.covariance_maps], x, data)
        return value

    def _loglik(self, x: Array, data: Arrays, statistics: Arrays | None) -> Float[Array, ""]:
        p = self.parameters(x, data)
        if statistics is not None:
            return jnp.asarray(self.equations.fast_loglik(p, statistics))
        blocks = self.equations.expected(p, data)
        return sum((blocks[name].kernel(data[name]) for name, _, _ in self.counts), jnp.zeros(()))

    def values(self, x: Array, data: Arrays, names: Sequence[str] | None = None) -> Array:
        """The reported quantities, or those in `names`, in one flat row."""
        levels = self.levels(x, data)
        p = self.spread(levels, data)
        values = self.equations.derived(p, data | {"levels": levels}) | levels
        shapes = {name: shape for name, shape, _ in self.quantities}
        if self.effects:
            levels = self._before_effects(x, data)
            for name, firsts in self.effects.means:
                if (mean := f"mean_{name}") in shapes:
                    values[mean] = take(levels[name], np.reshape(firsts, shapes[mean]))
        for entry in self.maps:
            if f".projection.{entry.name}" in data:
                values[f"beta_{entry.name}"] = _coefficients(entry, x, levels[entry.name], data)
        for expression in self.expressions:
            picked = {}
            for label, name, elements, scalar in expression.picks:
                whole = jnp.broadcast_to(values[name], shapes[name])
                chosen = [whole[element] for element in elements]
                picked[label] = chosen[0] if scalar else jnp.stack(chosen)
            values[expression.name] = expression.function(picked)
        wanted = shapes if names is None else names
        return jnp.concatenate([jnp.broadcast_to(values[n], shapes[n]).ravel() for n in wanted])

    def _gather(self, given: Arrays, data: Arrays, as_masks: bool = False) -> Array:
        """Per-parameter arrays as one vector like the solver's, with NaN where none is given."""
        pieces = []
        for entry in (entry for entry in self.maps if entry.size):
            if entry.name in given and not entry.linked:
                shared, index = self._maps(entry, data)
                slots = shared[index] if isinstance(index, np.ndarray) else take(shared, index)
                pieces.append(_average(given[entry.name], slots, entry.size))
            elif entry.name in given and self.effects and not as_masks:
                # Each step of a marginal likelihood is costly, so start from a regression.
                levels = _average(
                    given[entry.name],
                    self._maps(entry, data)[1],
                    len(basis := data[f".basis.{entry.name}"]),
                )
                linear = _link(levels, entry.scale)
                known = jnp.isfinite(linear)
                mean = jnp.where(known, linear, 0.0).sum() / jnp.where(known, 1.0, 0.0).sum()
                pieces.append(
                    (basis * jnp.where(known, linear, mean)[:, None]).sum(0) / (basis**2).sum(0)
                )
            else:
                pieces.append(jnp.full(entry.size, jnp.nan))
        return jnp.concatenate(pieces) if pieces else jnp.full(self.size, jnp.nan)

    def begin(self, given: Array, data: Arrays) -> tuple[Array, Array, Array]:
        """A start and the bounds. The start is `given`, or from the data where that is NaN."""
        lower, upper, default = data[".lower"], data[".upper"], data[".start"]
        p = self.parameters(default, data)
        guess = self._gather(self.equations.start(p, data), data)
        guess = jnp.clip(jnp.where(jnp.isnan(guess), default, guess), lower, upper)
        if anchors := self.equations.anchor(p, data):
            held = self._gather(anchors, data, as_masks=True) > 0
            lower, upper = jnp.where(held, guess, lower), jnp.where(held, guess, upper)
        return jnp.clip(jnp.where(jnp.isnan(given), guess, given), lower, upper), lower, upper
