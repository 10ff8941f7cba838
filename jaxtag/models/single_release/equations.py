"""The single-release model of Myers, Barrowman and Hoenig (1995).

Returns are Poisson. N tags of one type are released with the share t of the year left. They are
shed at the rate phi, and a fishery at each mid-year takes the share u = 1 - exp(-F).

    E_0 = N theta u0 exp(-(M + phi) max(t - 1/2, 0))                      (2) and (3)
    E_y = N theta (1 - u0) (1 - u)^(y-1) u exp(-(M + phi) (t + y - 1/2))  (4)
    u0 = u (1 - h)
    h = (a u + 1 - sqrt((a u + 1)^2 - 4 a^2 u)) / (2 a u)                 (7)

a, the paper's alpha, is the share of a year's returns that precede the date of tagging, and h the
share of the fishing that does.

Tag types differ in theta, by a constant ratio, and in phi. The paper takes both from a separate
analysis. They may instead be estimated here, since the types in one experiment share its u.

p, each (experiment,), or (1,) for a theta that they all share
    u or F, theta, M (fixed), and a if it is estimated
    relative_theta, shedding    (experiment, tag)    if they are estimated

data
    tagged           (experiment, tag)          N times the tag type's relative theta
    t, shedding      (experiment, tag)          t and phi
    a                (experiment,)
    returns          (experiment, tag, year)    from year 0, with NaN where unobserved
    before, dated    (experiment, tag)          to estimate a: before ~ Binomial(dated, a)
    compared         (experiment, tag)          1 for the types whose values are estimated
"""

from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxtag.engine.families import Binomial, Family, Poisson
from jaxtag.engine.problem import Arrays, Equations

PerExperiment = Float[Array, " experiment"]
PerCell = Float[Array, "experiment tag year"]


def first_year_exploitation(u: PerExperiment, a: PerExperiment) -> PerExperiment:
    """u (1 - h), where h is the share of the year's fishing done before tagging (equation 7)."""
    # At a = 1 nothing is left to catch, and the square root has no derivative at u = 1.
    before = jnp.where(a < 1, a, 0.0)
    b = before * u + 1
    # Equation 7 with its numerator rationalised, which keeps it finite at a = 0 and at u = 0.
    h = 2 * before / (b + jnp.sqrt(b**2 - 4 * before**2 * u))
    return jnp.where(a < 1, u * (1 - h), 0.0)


def exploitation(p: Arrays) -> PerExperiment:
    return p["u"] if "u" in p else -jnp.expm1(-p["F"])


def with_tag_types(p: Arrays, data: Arrays) -> Arrays:
    """The data, with the estimates for the compared tag types in place of known values."""
    data = dict(data)
    if "relative_theta" in p:
        # A place without tags has no counts. Giving it one tag keeps the log's derivatives finite.
        tagged = jnp.where(data["tagged"] > 0, data["tagged"], 1.0)
        data["tagged"] = tagged * jnp.where(data["compared"] > 0, p["relative_theta"], 1.0)
    if "shedding" in p:
        data["shedding"] = jnp.where(data["compared"] > 0, p["shedding"], data["shedding"])
    return data


def log_available(M: PerExperiment, data: Arrays) -> PerCell:
    """The log of the tags that would reach each mid-year fishery if none were caught."""
    year = np.arange(data["returns"].shape[-1])
    at_liberty = jnp.maximum(data["t"][..., None] + year - 0.5, 0.0)
    Z = M[:, None] + data["shedding"]
    return jnp.log(jnp.maximum(data["tagged"], 1e-300))[..., None] - Z[..., None] * at_liberty


@dataclass(frozen=True)
class SingleReleaseEquations(Equations):
    pads = True
    separable = True
    #: Whether a is a parameter, estimated from the returns before and after the date of tagging.
    estimates_a: bool = False

    def _first_year(self, p: Arrays, data: Arrays) -> PerExperiment:
        return first_year_exploitation(exploitation(p), p["a"] if self.estimates_a else data["a"])

    def expected(self, p: Arrays, data: Arrays) -> dict[str, Family]:
        """Equations 2 to 4."""
        data = with_tag_types(p, data)
        u, theta, u0 = exploitation(p), p["theta"], self._first_year(p, data)
        caught, escaped = [u0], 1 - u0
        for _ in range(data["returns"].shape[-1] - 1):
            caught.append(escaped * u)
            escaped = escaped * (1 - u)
        reported = theta[:, None] * jnp.stack(caught, axis=-1)
        returns = Poisson(jnp.exp(log_available(p["M"], data)) * reported[:, None, :])
        if self.estimates_a:
            return {"returns": returns, "before": Binomial(data["dated"], p["a"][:, None])}
        return {"returns": returns}

    def derived(self, p: Arrays, data: Arrays) -> Arrays:
        if "F" in p:
            return {"u": exploitation(data["levels"])}
        return {"F": -jnp.log1p(-p["u"])}


class LogLinearEquations(Equations):
    """The paper's check without year 0: log E_y is linear in y, with the slope -(F + M + phi).

    `p` has F, M and f, the recovery rate in year 1, for each experiment.
    """

    pads = True
    multimodal = False

    def expected(self, p: Arrays, data: Arrays) -> dict[str, Family]:
        data = with_tag_types(p, data)
        since_first = np.maximum(np.arange(data["returns"].shape[-1]) - 1, 0)
        loss = (p["F"] + p["M"])[:, None] + data["shedding"]
        first = p["f"][:, None] * data["tagged"] * jnp.exp(-data["shedding"] * (data["t"] + 0.5))
        return {"returns": Poisson(first[..., None] * jnp.exp(-loss[..., None] * since_first))}

    def derived(self, p: Arrays, data: Arrays) -> Arrays:
        return {"Z": p["F"] + p["M"]}
