"""Myers and Hoenig (1996): returns are binomial, with log p = log f[experiment] + log S[length].

f is the paper's R U. As there, f and S are each at most 1, so no probability passes 1. Counts are
experiment by length class.
"""

from dataclasses import dataclass
from math import log
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax, nn
from jaxtyping import Array, Float

from jaxtag.engine.families import Binomial, Family, observed, xlog, xlog1m
from jaxtag.engine.problem import Arrays, Equations

PerClass = Float[Array, " length"]
PerCell = Float[Array, "experiment length"]

TINY = 1e-300
SETTLED = 1e-9
MAX_SWEEPS = 2000


def _counts(data: Arrays) -> tuple[PerCell, PerCell]:
    """The fish that came back, and those that did not."""
    returns = observed(data["returns"], data["returns"])
    return returns, observed(data["returns"], data["released"]) - returns


def _improve(rate: Array, other: Array, returns: PerCell, rest: PerCell) -> Array:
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


def _rough(data: Arrays) -> PerClass:
    """Each class's returns, relative to what its experiments' overall rates would give."""
    returns, rest = _counts(data)
    f = returns.sum(axis=1) / ((returns + rest).sum(axis=1) + TINY)
    S = returns.sum(axis=0) / (jnp.sum((returns + rest) * f[:, None], axis=0) + TINY)
    return S / (S.max() + TINY)


@dataclass(frozen=True)
class _Multiplicative(Equations):
    pads = True
    multimodal = False

    def curve(self, p: Arrays, data: Arrays) -> PerClass:
        return p["selectivity"]  # type: ignore[no-any-return]

    def shape_start(self, S: PerClass, data: Arrays) -> Arrays:
        """The curve's parameters, from rough selectivities."""
        return {}

    def expected(self, p: Arrays, data: Arrays) -> dict[str, Family]:
        return {"returns": Binomial(data["released"], p["f"][:, None] * self.curve(p, data)[None])}

    def summarise(self, p: Arrays, data: Arrays) -> Arrays:
        returns, rest = _counts(data)
        margins = {"by_experiment": returns.sum(axis=1), "by_length": returns.sum(axis=0)}
        return margins | {"rest": rest} | {name: data[name] for name in ("length", "ends")}

    def fast_loglik(self, p: Arrays, statistics: Arrays) -> Any:
        f, S = p["f"], self.curve(p, statistics)
        caught = xlog(statistics["by_experiment"], f).sum() + xlog(statistics["by_length"], S).sum()
        return caught + xlog1m(statistics["rest"], f[:, None] * S[None]).sum()

    def start(self, p: Arrays, data: Arrays) -> Arrays:
        shape = self.shape_start(_rough(data), data)
        returns, rest = _counts(data)
        S = self.curve(p | shape, data)
        return shape | {"f": _improve(jnp.zeros(len(returns)), S, returns, rest)}


@dataclass(frozen=True)
class FlatEquations(_Multiplicative):
    """No length effect: the selectivities are fixed at 1."""


@dataclass(frozen=True)
class ClassEquations(_Multiplicative):
    """A selectivity for each class, of which the largest is held at 1."""

    def start(self, p: Arrays, data: Arrays) -> Arrays:
        """Improve f and S in turn until they settle.

        A rough start will not do: it also names the class that is held at 1, and with the wrong
        one held the maximum would lie outside the bounds.
        """
        returns, rest = _counts(data)

        def sweep(state: Any) -> Any:
            count, _, f, S = state
            f = _improve(f, S, returns, rest)
            # Only max f x max S is bounded, so each side in turn gets all the room there is.
            top = f.max() + TINY
            raw = _improve(S * top, f / top, returns.T, rest.T)
            peak = raw.max() + TINY
            change = jnp.maximum(jnp.abs(raw / peak - S).max(), jnp.abs(peak - top))
            return count + 1, change, f / top * peak, raw / peak

        def unsettled(state: Any) -> Any:
            return (state[0] < MAX_SWEEPS) & (state[1] > SETTLED)

        first = (0, jnp.ones(()), jnp.zeros(len(returns)), _rough(data))
        f, S = lax.while_loop(unsettled, sweep, first)[2:]
        # Division may leave the largest a rounding error short of 1.
        return {"f": f, "selectivity": jnp.where((S > 0) & (S.max() == S), 1.0, S)}

    def anchor(self, p: Arrays, data: Arrays) -> Arrays:
        S = self.start(p, data)["selectivity"]
        return {"selectivity": np.arange(len(S)) == jnp.argmax(S)}


@dataclass(frozen=True)
class _Smooth(_Multiplicative):
    multimodal = True

    def derived(self, p: Arrays, data: Arrays) -> Arrays:
        return {"selectivity": self.curve(p, data)}


def _moments(weights: PerClass, length: PerClass) -> tuple[Array, Array]:
    mean = jnp.sum(weights * length) / weights.sum()
    return mean, jnp.sum(weights * (length - mean) ** 2) / weights.sum()


@dataclass(frozen=True)
class TrendEquations(_Smooth):
    """log S is linear in length, and 0 at whichever end is the higher."""

    multimodal = False

    def curve(self, p: Arrays, data: Arrays) -> PerClass:
        shortest, longest = data["ends"][0], data["ends"][1]
        highest = jnp.where(p["slope"] > 0, longest, shortest)
        return jnp.exp(p["slope"] * (jnp.clip(data["length"], shortest, longest) - highest))

    def shape_start(self, S: PerClass, data: Arrays) -> Arrays:
        weights = _counts(data)[0].sum(axis=0)
        mean, variance = _moments(weights, data["length"])
        covariance = jnp.sum((data["length"] - mean) * xlog(weights, S)) / weights.sum()
        return {"slope": jnp.nan_to_num(covariance / (variance + 1e-9))}


@dataclass(frozen=True)
class LogisticEquations(_Smooth):
    """S rises to 1. It is a half at L50, and goes from 1/4 to 3/4 over `selection_range`."""

    def curve(self, p: Arrays, data: Arrays) -> PerClass:
        return nn.sigmoid(log(9) * (data["length"] - p["L50"]) / p["selection_range"])

    def shape_start(self, S: PerClass, data: Arrays) -> Arrays:
        shortest, longest = data["ends"][0], data["ends"][1]
        weights = _counts(data)[0].sum(axis=0)
        plateau = jnp.sum(weights * S) / weights.sum()
        rising = (plateau / 2 > S) & (data["length"] < _moments(weights, data["length"])[0])
        last_low = jnp.where(rising, data["length"], shortest).max()
        span = longest - shortest
        return {"L50": jnp.maximum(last_low, shortest) + span / 20, "selection_range": span / 5}


@dataclass(frozen=True)
class DomeEquations(_Smooth):
    """S is a normal curve that reaches 1 at `peak`, with the standard deviation `spread`."""

    def curve(self, p: Arrays, data: Arrays) -> PerClass:
        return jnp.exp(-0.5 * ((data["length"] - p["peak"]) / p["spread"]) ** 2)

    def shape_start(self, S: PerClass, data: Arrays) -> Arrays:
        peak, variance = _moments(S, data["length"])
        span = data["ends"][1] - data["ends"][0]
        return {"peak": peak, "spread": jnp.maximum(jnp.sqrt(variance), span / 10)}
