"""Sufficient statistics and starting values for the migration model.

A cohort's slots share their probability of capture. So where mortality, tag loss and reporting are
all known, the returns and the reportable tags can be summed over the slots once, before the fit.
"""

from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import jacfwd, lax
from jaxtyping import Array, Float

from jaxtag.engine.families import observed, xlog
from jaxtag.engine.problem import Arrays
from jaxtag.models.migration import equations
from jaxtag.models.migration.equations import PerCell, PerPlace, movement, reportable
from jaxtag.models.migration.paths import Paths

#: Rounds of the alternating start. Each costs a small part of one Newton step.
START_ROUNDS = 8
NEGLIGIBLE, TINY = 1e-9, 1e-300


def _by_period(cells: PerCell) -> PerPlace:
    return cells.sum(axis=1).transpose(2, 0, 1)


@dataclass(frozen=True)
class FastMigrationEquations(equations.MigrationEquations):
    #: Whether `reportable` has nothing to estimate, which lets the slots be summed.
    tags_known: bool
    #: A quicker form of `_caught`, for a small design.
    paths: Paths | None

    def _statistics(self, p: Arrays, data: Arrays) -> Arrays:
        returns, tags = observed(data["returns"], data["returns"]), reportable(p, data)
        shared = ("fished", "tagged", "fixed_moves", "estimated_moves", "room", "claims")
        statistics = {name: data[name] for name in shared if name in data} | {
            "returns": _by_period(returns),
            "reportable": _by_period(tags),
            "constant": xlog(returns, tags).sum(),
        }
        if "undated" in p:
            may_be_undated = data["may_be_undated"][:, None]
            undated = observed(data["undated"], data["undated"])
            # Slot by year by cohort by region, with the season before them where it applies.
            statistics |= {
                "undated": undated.transpose(1, 3, 0, 2),
                "weights": self._years(tags).transpose(4, 1, 3, 0, 2),
                "all_undated": undated.sum(axis=(0, 1)),
                "all_dated": (self._years(returns).sum(axis=(1, 4)) * may_be_undated).sum(axis=0),
            }
        return statistics

    def _by_season(self, places: Array) -> Array:
        """The first axis, period, as season by year."""
        return places.reshape(-1, self.seasons, *places.shape[1:]).swapaxes(0, 1)

    def _columns(self, values: Float[Array, "... year cohort region"]) -> Array:
        """The last three axes as one, less the columns that `paths` leaves out."""
        flat = values.reshape(*values.shape[:-3], -1)
        if self.paths is None:
            return flat
        # As a loop, this compiles several times as fast as slices do, and needs no gather.
        wanted = np.ravel_multi_index(tuple(np.transpose(self.paths.columns)), values.shape[-3:])
        return lax.scan(
            lambda picked, now: (jnp.where(now[0], now[1][..., None], picked), None),
            jnp.zeros((*flat.shape[:-1], len(wanted))),
            (np.arange(flat.shape[-1])[:, None] == wanted, jnp.moveaxis(flat, -1, 0)),
        )[0]

    def summarise(self, p: Arrays, data: Arrays) -> Arrays | None:
        if not self.tags_known:
            return None
        s = self._statistics(p, data)
        s |= {name: self._columns(self._by_season(s[name])) for name in ("returns", "reportable")}
        return s | {name: self._columns(s[name]) for name in ("undated", "weights") if name in s}

    def fast_loglik(self, p: Arrays, statistics: Arrays) -> Array:
        s = statistics
        if self.paths is None:
            caught = self._columns(self._by_season(self._caught(p, s)))
        else:
            q = movement(p, s) if "estimated_moves" in s else jnp.zeros(0)
            caught = self.paths.caught((p["u"] * s["fished"]).T, q)
        loglik = s["constant"] + jnp.sum(xlog(s["returns"], caught) - s["reportable"] * caught)
        if "undated" not in p:
            return loglik
        whole_year = jnp.sum(s["weights"] * caught[:, None], axis=0)
        dating = xlog(s["all_undated"], p["undated"]) + xlog(s["all_dated"], 1 - p["undated"])
        return loglik + xlog(s["undated"], whole_year).sum() + dating.sum()

    def _allocated(self, caught: PerPlace, s: Arrays) -> PerPlace:
        """The returns, with the undated ones spread over their year as `caught` expects."""
        if "undated" not in s:
            return jnp.asarray(s["returns"])
        # A fishery with no dated return probably has u = 0, so it gets undated returns only if no
        # other season can take them.
        has_dated = jnp.where(s["returns"].sum(axis=1, keepdims=True) > 0, 1.0, NEGLIGIBLE**2)
        means = self._by_season(s["reportable"] * caught * has_dated)
        spread = s["undated"].sum(axis=0)[None] * means / (means.sum(axis=0) + TINY)[None]
        return jnp.asarray(s["returns"] + spread.swapaxes(0, 1).reshape(caught.shape))

    def start(self, p: Arrays, data: Arrays) -> Arrays:
        """u as returns over tags at risk, in turn with a step of Fisher scoring for each move."""
        s = self._statistics(p, data)
        name = next((name for name in ("movement", "movement_share") if name in p), "")

        def present(u: Array, logits: Array) -> PerPlace:
            return self._present(u, {name: rates(logits)}, data)

        def rates(logits: Array) -> Array:
            if not name:
                return logits
            return jnp.where(data["most"] > 0, data["most"] / (1 + jnp.exp(-logits)), p[name])

        def improve(guess: tuple[Array, Array], moving: Any) -> tuple[tuple[Array, Array], None]:
            u, logits = guess
            here = present(u, logits)
            returns = self._allocated(here * u[:, None], s)
            at_risk = s["reportable"] * here
            u = jnp.minimum(returns.sum(axis=1) / (at_risk.sum(axis=1) + TINY), 0.8)
            if name:
                slopes = jacfwd(present, 1)(guess[0], logits) / (here + TINY)[..., None]
                logits += moving * _scoring_step(returns, at_risk * u[:, None], slopes)
            return (u, logits), None

        first = 0.1 * data["fished"].T, jnp.full(len(p.get(name, ())), -0.5)
        # The last round only brings u into line with the moves.
        u, logits = lax.scan(improve, first, np.arange(START_ROUNDS)[::-1].clip(max=1.0))[0]
        start = {"u": jnp.where(data["fished"] > 0, (u * (u > NEGLIGIBLE)).T, jnp.nan)}
        if name:
            start[name] = rates(jnp.clip(logits, -5, 3))
        if "undated" in p:
            undated, dated = s["all_undated"].sum(), s["all_dated"].sum()
            start["undated"] = jnp.full(p["undated"].shape, undated / (undated + dated))
        return start


def _scoring_step(
    returns: PerPlace, means: PerPlace, slopes: Float[Array, "period cohort region rate"]
) -> Float[Array, " rate"]:
    """A step of Fisher scoring for each rate's logit, with a diagonal information matrix.

    `slopes` are the derivatives of the log means. A fishery's u absorbs any change that is common
    to its cohorts, so only the contrasts among cohorts inform.
    """
    weights = means[..., None]
    common = (weights * slopes).sum(axis=1) / (weights.sum(axis=1) + TINY)
    contrasts = slopes - common[:, None]
    score = jnp.sum((returns - means)[..., None] * contrasts, axis=(0, 1, 2))
    information = jnp.sum(weights * contrasts**2, axis=(0, 1, 2))
    return jnp.clip(score / (information + 0.5), -1.5, 1.5)
