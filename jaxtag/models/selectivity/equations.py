"""Myers and Hoenig (1996): returns are binomial, with log p = log f[experiment] + log S[length].

f is the paper's R U. As there, f and S are each at most 1, so no probability passes 1. Counts are
experiment by length class.
"""

from dataclasses import dataclass
from math import log
from typing import Any, ClassVar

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
#: Starts for a curve's place and width, as shares of the lengths' span.
GRID = np.array(
    [(at, 3.0**-i) for i, n in enumerate((6, 11, 21, 41, 81)) for at in np.linspace(0, 1, n)]
)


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
class _Placed(_Smooth):
    """A curve with a place and a width. Sparse returns give it several maxima."""

    names: ClassVar[tuple[str, str]]

    def shape_start(self, S: PerClass, data: Arrays) -> Arrays:
        """The best of a grid, by how well it shares the returns among the classes."""
        returns, rest = _counts(data)
        f = returns.sum(axis=1) / (jnp.sum((returns + rest) * S[None], axis=1) + TINY)
        exposed, by_length = jnp.sum((returns + rest) * f[:, None], axis=0), returns.sum(axis=0)
        shortest, span = data["ends"][0], data["ends"][1] - data["ends"][0]

        def keep_best(best: Any, point: Any) -> tuple[Any, None]:
            shape = shortest + span * point[0], span * point[1]
            curve = self.curve(dict(zip(self.names, shape, strict=True)), data)
            height = xlog(by_length, curve / jnp.sum(exposed * curve)).sum()
            pairs = zip((height, *shape), best, strict=True)
            return tuple(jnp.where(height > best[0], new, old) for new, old in pairs), None

        first = (jnp.asarray(-np.inf), shortest + span / 2, span / 4)
        return dict(zip(self.names, lax.scan(keep_best, first, GRID)[0][1:], strict=True))


@dataclass(frozen=True)
class LogisticEquations(_Placed):
    """S rises to 1. It is a half at L50, and goes from 1/4 to 3/4 over `selection_range`."""

    names = ("L50", "selection_range")

    def curve(self, p: Arrays, data: Arrays) -> PerClass:
        return nn.sigmoid(self._logit(p, data))

    def _logit(self, p: Arrays, data: Arrays) -> Any:
        return log(9) * (data["length"] - p["L50"]) / p["selection_range"]

    def derived(self, p: Arrays, data: Arrays) -> Arrays:
        # This form keeps its slope, and so its error, where the curve rounds to 1.
        return {"selectivity": jnp.exp(nn.log_sigmoid(self._logit(p, data)))}


@dataclass(frozen=True)
class DomeEquations(_Placed):
    """S is a normal curve that reaches 1 at `peak`, with the standard deviation `spread`."""

    names = ("peak", "spread")

    def curve(self, p: Arrays, data: Arrays) -> PerClass:
        return jnp.exp(-0.5 * ((data["length"] - p["peak"]) / p["spread"]) ** 2)
