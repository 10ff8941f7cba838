"""Sufficient statistics and starting values for the selectivity model.

Since log p is a sum, the returns enter the log-likelihood only through their totals by experiment
and by length class. Only the fish that did not come back (`rest`) are needed cell by cell.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxtag.engine.families import observed, xlog, xlog1m
from jaxtag.engine.problem import Arrays
from jaxtag.models.selectivity.equations import PerClass, SelectivityEquations

PerCell = Float[Array, "experiment length"]

TINY = 1e-300
#: The alternating start ends when no selectivity moves by more than this, or after MAX_SWEEPS.
SETTLED = 1e-9
MAX_SWEEPS = 2000
#: Starts for a curve's location and width, as shares of the lengths' span.
GRID = np.array(
    [(at, 3.0**-i) for i, n in enumerate((6, 11, 21, 41, 81)) for at in np.linspace(0, 1, n)]
)


def _counts(data: Arrays) -> tuple[PerCell, PerCell]:
    """The fish that came back, and those that did not."""
    returns = observed(data["returns"], data["returns"])
    return returns, observed(data["returns"], data["released"]) - returns


def _newton_step(rate: Array, other: Array, returns: PerCell, rest: PerCell) -> Array:
    """Move each row's `rate` toward its best value, given the columns' rates in `other`.

    The best value solves sum(rest x odds) = sum(returns). This is Newton's method on the
    reciprocal of both sides, in 1 / rate, where they are nearly linear and the steps cannot
    overshoot from the high side. No cell alone can exceed the sum, which caps the rate.
    """
    total, other = returns.sum(axis=1), other[None]
    cap = 1 / jnp.maximum(jnp.max((rest > 0) * other * (1 + rest / (total[:, None] + TINY)), 1), 1)
    rate = jnp.where(rate > 0, jnp.minimum(rate, cap), cap)
    p = jnp.where(rest > 0, rate[:, None] * other, 0.0)
    odds, slope = jnp.sum(rest * p / (1 - p), axis=1), jnp.sum(rest * p / (1 - p) ** 2, axis=1)
    stretch = 1 + (odds / (total + TINY) - 1) * odds / (slope + TINY)
    return jnp.where(total > 0, rate / jnp.maximum(stretch, rate / cap), 0.0)


def _rough_selectivity(data: Arrays) -> PerClass:
    """Each class's returns, relative to what its experiments' overall rates would give."""
    returns, rest = _counts(data)
    f = returns.sum(axis=1) / ((returns + rest).sum(axis=1) + TINY)
    S = returns.sum(axis=0) / (jnp.sum((returns + rest) * f[:, None], axis=0) + TINY)
    return S / (S.max() + TINY)


def _moments(weights: PerClass, length: PerClass) -> tuple[Array, Array]:
    """The weighted mean and variance of length."""
    mean = jnp.sum(weights * length) / weights.sum()
    return mean, jnp.sum(weights * (length - mean) ** 2) / weights.sum()


class FastSelectivityEquations(SelectivityEquations):
    """What all the curves share. As it stands it serves the flat one."""

    multimodal = False

    def summarise(self, p: Arrays, data: Arrays) -> Arrays:
        returns, rest = _counts(data)
        margins = {"by_experiment": returns.sum(axis=1), "by_length": returns.sum(axis=0)}
        return margins | {"rest": rest} | {name: data[name] for name in ("length", "ends")}

    def fast_loglik(self, p: Arrays, statistics: Arrays) -> Array:
        f, S = p["f"], self.selectivity(p, statistics)
        caught = xlog(statistics["by_experiment"], f).sum() + xlog(statistics["by_length"], S).sum()
        return caught + xlog1m(statistics["rest"], f[:, None] * S[None]).sum()

    def shape_start(self, S: PerClass, data: Arrays) -> Arrays:
        """The curve's parameters, from rough selectivities."""
        return {}

    def start(self, p: Arrays, data: Arrays) -> Arrays:
        shape = self.shape_start(_rough_selectivity(data), data)
        returns, rest = _counts(data)
        S = self.selectivity(p | shape, data)
        return shape | {"f": _newton_step(jnp.zeros(len(returns)), S, returns, rest)}


class FastClassEquations(FastSelectivityEquations):
    """A selectivity for each class, of which the largest is held at 1."""

    def start(self, p: Arrays, data: Arrays) -> Arrays:
        """Improve f and S in turn until they settle.

        A rough start will not do: it also names the class that is held at 1, and with the wrong
        one held the maximum would lie outside the bounds.
        """
        returns, rest = _counts(data)

        def sweep(state: tuple[Any, ...]) -> tuple[Any, ...]:
            count, _, f, S = state
            f = _newton_step(f, S, returns, rest)
            # Only the product of max f and max S is bounded by 1. Rescale so that max f is 1, which
            # leaves S its whole range, and scale back afterwards.
            top = f.max() + TINY
            raw = _newton_step(S * top, f / top, returns.T, rest.T)
            peak = raw.max() + TINY
            change = jnp.maximum(jnp.abs(raw / peak - S).max(), jnp.abs(peak - top))
            return count + 1, change, f / top * peak, raw / peak

        def unsettled(state: tuple[Any, ...]) -> Array:
            return (state[0] < MAX_SWEEPS) & (state[1] > SETTLED)

        first = (0, jnp.ones(()), jnp.zeros(len(returns)), _rough_selectivity(data))
        f, S = lax.while_loop(unsettled, sweep, first)[2:]
        # Division may leave the largest a rounding error short of 1.
        return {"f": f, "selectivity": jnp.where((S > 0) & (S.max() == S), 1.0, S)}

    def anchor(self, p: Arrays, data: Arrays) -> Arrays:
        S = self.start(p, data)["selectivity"]
        return {"selectivity": np.arange(len(S)) == jnp.argmax(S)}


class FastTrendEquations(FastSelectivityEquations):
    def shape_start(self, S: PerClass, data: Arrays) -> Arrays:
        """The slope of log S on length, by least squares weighted by the returns."""
        weights = _counts(data)[0].sum(axis=0)
        mean, variance = _moments(weights, data["length"])
        covariance = jnp.sum((data["length"] - mean) * xlog(weights, S)) / weights.sum()
        return {"slope": jnp.nan_to_num(covariance / (variance + 1e-9))}


class FastTwoParameterEquations(FastSelectivityEquations):
    """A logistic curve or a dome, with a location and a width. Sparse data give several maxima."""

    multimodal = True

    def shape_start(self, S: PerClass, data: Arrays) -> Arrays:
        """The best of a grid, by how well it shares the returns among the classes."""
        returns, rest = _counts(data)
        f = returns.sum(axis=1) / (jnp.sum((returns + rest) * S[None], axis=1) + TINY)
        exposed, by_length = jnp.sum((returns + rest) * f[:, None], axis=0), returns.sum(axis=0)
        names = ("L50", "selection_range") if self.curve == "logistic" else ("peak", "spread")
        shortest, span = data["ends"][0], data["ends"][1] - data["ends"][0]

        def keep_best(best: Any, point: Any) -> tuple[Any, None]:
            shape = shortest + span * point[0], span * point[1]
            curve = self.selectivity(dict(zip(names, shape, strict=True)), data)
            loglik = xlog(by_length, curve / jnp.sum(exposed * curve)).sum()
            pairs = zip((loglik, *shape), best, strict=True)
            return tuple(jnp.where(loglik > best[0], new, old) for new, old in pairs), None

        first = (jnp.asarray(-np.inf), shortest + span / 2, span / 4)
        return dict(zip(names, lax.scan(keep_best, first, GRID)[0][1:], strict=True))


FAST_EQUATIONS = {
    "flat": FastSelectivityEquations,
    "classes": FastClassEquations,
    "trend": FastTrendEquations,
    **dict.fromkeys(["logistic", "dome"], FastTwoParameterEquations),
}
