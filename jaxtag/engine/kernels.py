"""The functions that are compiled. Each works on one chunk, with the data sets on the last axis."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxtag.engine import newton
from jaxtag.engine.lanes import over_lanes, total
from jaxtag.engine.layout import Layout, derivatives
from jaxtag.engine.problem import Arrays


class Fitted(NamedTuple):
    x: Any
    loglik: Any  # without factorials
    converged: Any
    regular: Any
    iterations: Any
    estimated: Any  # how many parameters were free, bounds included
    on_bound: Any  # whether any of those is on its bound
    values: Any
    se: Any  # 0 for a value that is fixed, and NaN for one that rests on bounds alone


class Curvature(NamedTuple):
    gradient: Any
    hessian: Any
    values: Any
    jacobian: Any  # parameter by quantity
    lower: Any
    upper: Any


def _climb(
    layout: Layout,
    design: Array,
    counts: Array,
    given: Array,
    controls: Array,
    penalty: Callable[[Array, Arrays, Array], Array] | None = None,
    extra: Array | None = None,
) -> tuple[newton.Maximum, newton.Box, Arrays]:
    def prepare(design: Array, counts: Array, given: Array) -> Any:
        data = layout.data(design, counts)
        return data, layout.summarise(data), layout.begin(given, data)

    def evaluate(x: Array, data: Arrays, statistics: Arrays | None, extra: Array) -> Any:
        def objective(x: Array) -> Array:
            loglik = layout.loglik(x, data, statistics)
            return loglik if penalty is None else loglik - penalty(x, data, extra)

        return derivatives(objective, x)

    data, statistics, (start, lower, upper) = over_lanes(prepare)(design, counts, given)
    box = newton.Box(lower, upper, data[".start"])
    maximum = newton.maximise(
        lambda x: over_lanes(evaluate)(x, data, statistics, extra), start, box, *controls
    )
    return maximum, box, data


def _linearised(layout: Layout, x: Array, data: Arrays) -> tuple[Array, Array]:
    """The quantities and their derivatives, parameter by quantity."""

    def along(direction: Array) -> tuple[Array, Array]:
        return jax.jvp(lambda x: layout.values(x, data), (x,), (direction,))

    return jax.vmap(along, out_axes=(None, 0))(jnp.eye(layout.size))


def fit(layout: Layout, design: Array, counts: Array, given: Array, controls: Array) -> Fitted:
    """Maximise from `given`, and carry the covariance to every quantity by the delta method."""
    maximum, box, data = _climb(layout, design, counts, given, controls)
    x, free = maximum.x, box.lower < box.upper
    inside = (x > box.lower) & (x < box.upper)
    on_bound = free & ~inside
    values, jacobian = over_lanes(lambda x, data: _linearised(layout, x, data))(x, data)
    slopes = jnp.where(inside[:, None], jacobian, 0.0)
    variance = total(slopes * total(maximum.covariance[:, :, None] * slopes[:, None]))
    leans = total(jnp.where(on_bound[:, None] & (jacobian != 0), 1.0, 0.0)) > 0
    return Fitted(
        x=x,
        loglik=maximum.loglik,
        converged=maximum.converged,
        regular=maximum.regular,
        iterations=maximum.iterations,
        estimated=total(jnp.where(free, 1.0, 0.0)),
        on_bound=total(jnp.where(on_bound, 1.0, 0.0)) > 0,
        values=values,
        se=jnp.where((variance == 0) & leans, jnp.nan, jnp.sqrt(variance)),
    )


def pull(
    layout: Layout,
    design: Array,
    counts: Array,
    inputs: Array,
    controls: Array,
    names: tuple[str, ...],
) -> tuple[Array, Array, Array, Array]:
    """Maximise with a spring on one of the quantities in `names`.

    `inputs` holds the start, then the quantity's position, the spring's rest point and its
    stiffness. Wherever the spring leaves the quantity, the result lies exactly on its profile.
    Returns x, the log-likelihood without the spring, whether it converged, and all quantities.
    """

    def spring(x: Array, data: Arrays, setting: Array) -> Array:
        values = layout.values(x, data, names)
        chosen = jnp.where(jnp.arange(len(values)) == setting[0], values, 0.0).sum()
        return 0.5 * setting[2] * (chosen - setting[1]) ** 2

    def finish(x: Array, data: Arrays, setting: Array) -> tuple[Array, Array]:
        return spring(x, data, setting), layout.values(x, data)

    given, setting = inputs[: layout.size], inputs[layout.size :]
    maximum, _, data = _climb(layout, design, counts, given, controls, spring, setting)
    energy, values = over_lanes(finish)(maximum.x, data, setting)
    return maximum.x, maximum.loglik + energy, maximum.converged, values


def predict(layout: Layout, design: Array, counts: Array, x: Array, controls: Array) -> Any:
    """The distribution of each block of counts at `x`, and the quantities."""

    def one(design: Array, counts: Array, x: Array) -> Any:
        data = layout.data(design, counts)
        return layout.families(x, data), layout.values(x, data)

    return jax.vmap(one, in_axes=-1, out_axes=-1)(design, counts, x)


def curvature(layout: Layout, design: Array, counts: Array, x: Array, controls: Array) -> Any:
    """Derivatives of the log-likelihood and of the quantities at `x`."""

    def one(design: Array, counts: Array, x: Array) -> Curvature:
        data = layout.data(design, counts)
        statistics = layout.summarise(data)
        _, gradient, hessian = derivatives(lambda x: layout.loglik(x, data, statistics), x)
        _, lower, upper = layout.begin(x, data)
        return Curvature(gradient, hessian, *_linearised(layout, x, data), lower, upper)

    return jax.vmap(one, in_axes=-1, out_axes=-1)(design, counts, x)
