"""The distributions that a prior may have. This file does not import JAX.

Every one of them has a log density of the same form, so a prior is a row of numbers, and a new
prior compiles nothing:

    constant - (weight (v - centre))^2 / 2 - (log_weight (log v - log_centre))^2 / 2
             + power log v + rest_power log(1 - v) - rate v

A prior's text is matched against a pattern. It is never handed to `eval`.
"""

import re
from math import inf, isfinite, lgamma, log, pi
from typing import Any, NamedTuple

import numpy as np

from jaxtag.engine.problem import Floats
from jaxtag.errors import suggest

#: The arguments of each, in R's order.
ARGUMENTS = {
    "normal": ("mean", "sd"),
    "lognormal": ("median", "sd of the log"),
    "halfnormal": ("sd",),
    "beta": ("shape1", "shape2"),
    "gamma": ("shape", "rate"),
    "uniform": ("min", "max"),
}
SIGNED = ("mean", "min", "max")
# Beyond these sizes, the squares in a log density would overflow.
LEAST, MOST = 1e-100, 1e100
LOG_ROOT_2PI = log(2 * pi) / 2


class LogDensity(NamedTuple):
    """The numbers in the form above. With all of them 0 there is no prior."""

    constant: Any = 0.0
    weight: Any = 0.0
    centre: Any = 0.0
    log_weight: Any = 0.0
    log_centre: Any = 0.0
    power: Any = 0.0
    rest_power: Any = 0.0
    rate: Any = 0.0

    def at(self, xp: Any, v: Any) -> Any:
        """`xp` is NumPy or jax.numpy. A term that is absent adds 0, even at an end of the range."""
        log_v = xp.log(xp.where((self.log_weight != 0) | (self.power != 0), v, 1.0))
        log_rest = xp.log1p(-xp.where(self.rest_power != 0, v, 0.0))
        squares = (self.weight * (v - self.centre)) ** 2
        squares += (self.log_weight * (log_v - self.log_centre)) ** 2
        powers = self.power * log_v + self.rest_power * log_rest
        return self.constant - squares / 2 + powers - self.rate * v


class Prior(NamedTuple):
    name: str
    a: float
    b: float = 0.0

    def __str__(self) -> str:
        given = (self.a, self.b)[: len(ARGUMENTS[self.name])]
        return f"{self.name}({', '.join(f'{value:.15g}' for value in given)})"

    @property
    def support(self) -> tuple[float, float]:
        own = {"normal": (-inf, inf), "beta": (0.0, 1.0), "uniform": (self.a, self.b)}
        return own.get(self.name, (0.0, inf))

    @property
    def typical(self) -> float:
        """Its median or its mean, whichever has a closed form."""
        name, a, b = self
        if name in ("beta", "gamma"):
            return a / (a + b) if name == "beta" else a / b
        return {"halfnormal": 0.6745 * a, "uniform": (a + b) / 2}.get(name, a)

    @property
    def has_mode(self) -> bool:
        """Whether its density is finite at both ends."""
        shapes = {"beta": (self.a, self.b), "gamma": (self.a,)}.get(self.name, ())
        return all(shape >= 1 for shape in shapes)

    @property
    def log_density(self) -> LogDensity:
        name, a, b = self
        if name == "normal":
            return LogDensity(-log(b) - LOG_ROOT_2PI, weight=1 / b, centre=a)
        if name == "halfnormal":
            return LogDensity(log(2 / a) - LOG_ROOT_2PI, weight=1 / a)
        if name == "lognormal":
            return LogDensity(-log(b) - LOG_ROOT_2PI, log_weight=1 / b, log_centre=log(a), power=-1)
        if name == "beta":
            return LogDensity(lgamma(a + b) - lgamma(a) - lgamma(b), power=a - 1, rest_power=b - 1)
        if name == "gamma":
            return LogDensity(a * log(b) - lgamma(a), power=a - 1, rate=b)
        return LogDensity(-log(b - a))

    def cdf(self, values: Any) -> Floats:
        from scipy.special import betainc, gammainc, ndtr

        (name, a, b), v = self, np.clip(values, *self.support)
        with np.errstate(divide="ignore"):
            if name in ("normal", "lognormal"):
                return np.asarray(ndtr((v - a if name == "normal" else np.log(v / a)) / b))
        if name in ("beta", "gamma"):
            return np.asarray(betainc(a, b, v) if name == "beta" else gammainc(a, b * v))
        return np.asarray(2 * ndtr(v / a) - 1 if name == "halfnormal" else (v - a) / (b - a))


def parse_prior(text: Any) -> Prior:
    """From text such as ``lognormal(0.2, 0.3)``. Raises ValueError with the rest of a sentence."""
    match = isinstance(text, str) and re.fullmatch(r"\s*([\w-]+)\s*\(([^()]*)\)\s*", text)
    if not match:
        raise ValueError("is not a distribution with its numbers, such as 'lognormal(0.2, 0.3)'")
    if (name := match[1].lower()) not in ARGUMENTS:
        raise ValueError(f"has an unknown distribution. {suggest(name, ARGUMENTS).rstrip('.')}")
    try:
        given = dict(zip(ARGUMENTS[name], map(float, match[2].split(",")), strict=True))
    except ValueError:
        raise ValueError(f"must give plain numbers: {name}({', '.join(ARGUMENTS[name])})") from None
    for argument, value in given.items():
        if argument not in SIGNED and not value >= LEAST:
            hint = ". It is the median itself, and not its log" if argument == "median" else ""
            raise ValueError(f"needs a positive {argument}{hint}")
        if not (isfinite(value) and abs(value) <= MOST):
            raise ValueError(f"needs a finite {argument}")
    if name == "uniform" and given["min"] >= given["max"]:
        raise ValueError("needs its min below its max")
    return Prior(name, *given.values())
