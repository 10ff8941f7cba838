"""Small models whose answers are known, for testing the engine without any biology."""

from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np

from jaxtag.engine.batch import stack
from jaxtag.engine.families import Binomial, Poisson
from jaxtag.engine.problem import Counts, Derived, Equations, Parameter, Problem


@dataclass(frozen=True)
class Decay(Equations):
    pads = True

    def expected(self, p, data):
        return {"y": Poisson(data["size"] * p["a"] * jnp.exp(-p["b"] * data["time"]))}

    def derived(self, p, data):
        return {"area": p["a"] / (1 + p["b"])}


def decay(counts, size=100.0, **fixed):
    return Problem(
        Decay(),
        parameters=[
            Parameter("a", scale="logit", fixed=fixed.get("a")),
            Parameter("b", fixed=fixed.get("b")),
        ],
        derived=[Derived("area")],
        data={"size": size, "time": np.arange(len(counts), dtype=float)},
        counts={"y": Counts(np.array(counts, float))},
    )


def drawn_decays(seed, n, cells=4):
    """From empty data sets to large ones, with many on a bound."""
    stream = np.random.default_rng(seed)
    sizes = np.exp(stream.uniform(0, 7, n))
    shapes = stream.uniform(0.05, 1.1, (n, 1)) * np.exp(
        -stream.uniform(-0.1, 2, (n, 1)) * np.arange(cells)
    )
    return [decay(stream.poisson(s * shape), s) for s, shape in zip(sizes, shapes, strict=True)]


@dataclass(frozen=True)
class Shares(Equations):
    def expected(self, p, data):
        return {"y": Binomial(data["trials"], p["share"])}


def shares(successes, trials):
    levels = Parameter("share", scale="logit", keys={"level": np.arange(len(successes))})
    counts = {"y": Counts(np.array(successes, float))}
    data = {"trials": np.array(trials, float)}
    return stack([Problem(Shares(), parameters=[levels], data=data, counts=counts)])
