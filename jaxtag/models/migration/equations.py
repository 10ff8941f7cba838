"""Cadigan and Brattey (1999), sections 3.1 to 3.3.

A cohort is all the fish released in one region and period, and a slot is one of its tag states.
Periods are seasons, and fill whole years. Tag loss and natural mortality are the same everywhere,
so an expected return is a product: the chance of capture there and then, which all of a cohort's
slots share, times the tags that would be reported if every fish were caught.
"""

from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxtag.engine.families import Family, Poisson, observed, xlog
from jaxtag.engine.problem import Arrays, Equations

PerCell = Float[Array, "cohort slot region period"]
PerPlace = Float[Array, "period cohort region"]

# Rounds of proportional fitting. Each costs a small part of one Newton step.
START_ROUNDS = 10


def reportable(p: Arrays, data: Arrays) -> PerCell:
    """The paper's lambda M without fishing or movement: tags left at each period's end."""
    early, late = data["early"], data["at_liberty"] - data["early"]
    Q = jnp.exp(-p.get("early_shedding", p["shedding"]) * early - p["shedding"] * late)[:, None]
    both, one_left, high = (data[state][..., None] for state in ("both", "one_left", "high"))
    retained = jnp.where(both, Q**2, jnp.where(one_left, 2 * Q * (1 - Q), Q))
    alive = data["released"][..., None] * jnp.exp(-p["M"] * data["at_liberty"])[:, None]
    two_tags = p.get("double_reporting", p["reporting"])
    reporting = jnp.where(both[..., None], two_tags[None, None], p["reporting"][None, None])
    reporting = jnp.where(high[..., None], p["high_reward_reporting"][None, None], reporting)
    return observed(data["returns"], (alive * retained)[:, :, None] * reporting)


def movement(p: Arrays, data: Arrays) -> Float[Array, " rate"]:
    """The estimated rates. Those that leave one region each take a share of the fish left."""
    if "movement_share" not in p:
        return jnp.asarray(p["movement"])

    def take_share(left: Array, rate: tuple[Array, Array]) -> tuple[Array, Array]:
        share, claims = rate
        q = share * jnp.min(jnp.where(claims > 0, left / jnp.maximum(claims, 1.0), 1.0))
        return left - claims * q, q

    return lax.scan(take_share, data["room"], (p["movement_share"], data["claims"]))[1]


def _by_period(cells: PerCell) -> PerPlace:
    return cells.sum(axis=1).transpose(2, 0, 1)


@dataclass(frozen=True)
class MigrationEquations(Equations):
    seasons: int
    #: How many consecutive cohorts follow each pattern of moves.
    cohorts_by_route: tuple[int, ...]
    #: Whether `reportable` has nothing to estimate, which lets the slots be summed.
    tags_known: bool

    def _years(self, cells: Array) -> Array:
        """The last axis, period, as year by season."""
        return cells.reshape(*cells.shape[:-1], -1, self.seasons)

    def _per_cohort(self, routes: Float[Array, "season route from to"]) -> Array:
        seasons, _, *regions = routes.shape
        blocks = [
            jnp.broadcast_to(routes[:, i : i + 1], (seasons, count, *regions))
            for i, count in enumerate(self.cohorts_by_route)
        ]
        return jnp.concatenate(blocks, axis=1)

    def _present(self, u: Float[Array, "period region"], p: Arrays, data: Arrays) -> PerPlace:
        """The chance of being in each region, uncaught, as its fishing starts (equations 1 to 4)."""
        matrices = data["fixed_moves"]
        if "estimated_moves" in data:
            q = movement(p, data)[:, None, None, None, None]
            matrices = matrices + jnp.sum(q * data["estimated_moves"], axis=0)
        matrices = jnp.tile(self._per_cohort(matrices), (len(u) // self.seasons, 1, 1, 1))

        def period(arrived: Array, now: tuple[Array, Array, Array]) -> tuple[Array, Array]:
            tagged, u, matrix = now
            present = arrived + tagged
            escaped = present * (1 - u)[None]
            return jnp.sum(escaped[..., None] * matrix, axis=1), present

        tagged = data["tagged"]
        return lax.scan(period, jnp.zeros(tagged.shape[1:]), (tagged, u, matrices))[1]

    def _caught(self, p: Arrays, data: Arrays) -> PerPlace:
        u = (p["u"] * data["fished"]).T
        return self._present(u, p, data) * u[:, None]

    def expected(self, p: Arrays, data: Arrays) -> dict[str, Family]:
        means = reportable(p, data) * self._caught(p, data).transpose(1, 2, 0)[:, None]
        if "undated" not in p:
            return {"returns": Poisson(means)}
        undated = p["undated"][None, None] * data["season_in_doubt"][:, None, None]
        dated = self._years(means) * (1 - undated)[..., None]
        return {
            "returns": Poisson(dated.reshape(means.shape)),
            "undated": Poisson(self._years(means).sum(axis=-1) * undated),
        }

    def derived(self, p: Arrays, data: Arrays) -> Arrays:
        return {"movement": movement(p, data)} if "movement_share" in p else {}

    def _statistics(self, p: Arrays, data: Arrays) -> Arrays:
        returns, tags = observed(data["returns"], data["returns"]), reportable(p, data)
        shared = ("fished", "tagged", "fixed_moves", "estimated_moves", "room", "claims")
        statistics = {name: data[name] for name in shared if name in data} | {
            "returns": _by_period(returns),
            "reportable": _by_period(tags),
            "constant": xlog(returns, tags).sum(),
        }
        if "undated" in p:
            in_doubt = data["season_in_doubt"][:, None]
            undated = observed(data["undated"], data["undated"])
            # Year by slot by cohort by region, with the season before them where it applies.
            statistics |= {
                "undated": undated.transpose(3, 1, 0, 2),
                "weights": self._years(tags).transpose(4, 3, 1, 0, 2),
                "all_undated": undated.sum(axis=(0, 1)),
                "all_dated": (self._years(returns).sum(axis=(1, 4)) * in_doubt).sum(axis=0),
            }
        return statistics

    def summarise(self, p: Arrays, data: Arrays) -> Arrays | None:
        return self._statistics(p, data) if self.tags_known else None

    def _by_season(self, places: PerPlace) -> Float[Array, "season year cohort region"]:
        return places.reshape(-1, self.seasons, *places.shape[1:]).swapaxes(0, 1)

    def fast_loglik(self, p: Arrays, statistics: Arrays) -> Any:
        s, caught = statistics, self._caught(p, statistics)
        loglik = s["constant"] + jnp.sum(xlog(s["returns"], caught) - s["reportable"] * caught)
        if "undated" not in p:
            return loglik
        whole_year = jnp.sum(s["weights"] * self._by_season(caught)[:, :, None], axis=0)
        dating = xlog(s["all_undated"], p["undated"]) + xlog(s["all_dated"], 1 - p["undated"])
        return loglik + xlog(s["undated"], whole_year).sum() + dating.sum()

    def _allocated(self, caught: PerPlace, s: Arrays) -> PerPlace:
        """The returns, with the undated ones spread over their year as `caught` expects."""
        if "undated" not in s:
            return jnp.asarray(s["returns"])
        means = self._by_season(s["reportable"] * caught)
        spread = s["undated"].sum(axis=1)[None] * means / (means.sum(axis=0) + 1e-300)[None]
        return jnp.asarray(s["returns"] + spread.swapaxes(0, 1).reshape(caught.shape))

    def _odds_ratio(self, returns: PerPlace, means: PerPlace, data: Arrays) -> Array:
        """For each rate, the surplus of returns where its moves end, over that where they start."""
        moves = jnp.stack([self._per_cohort(rate) for rate in data["estimated_moves"]])
        ends = jnp.stack([jnp.maximum(moves, 0).sum(axis=3), jnp.maximum(-moves, 0).sum(axis=3)])
        # A move at the end of one season shows in the next, among fish that were already out.
        already_out = 1 - data["tagged"].sum(axis=2, keepdims=True)

        def total(counts: PerPlace) -> Array:
            after = jnp.roll(self._by_season(counts * already_out).sum(axis=1), -1, axis=0)
            return jnp.sum(ends * after[None, None], axis=(2, 3, 4)) + 0.5

        arriving, staying = total(returns) / total(means)
        return arriving / staying

    def start(self, p: Arrays, data: Arrays) -> Arrays:
        """u as returns over tags at risk, in turn with moves that share the returns out."""
        s = self._statistics(p, data)
        names = [name for name in ("movement", "movement_share") if name in p]
        most = data.get("most_movement", 1.0)

        def improve(guess: Arrays, _: None) -> tuple[Arrays, None]:
            present = self._present(guess["u"], guess, data)
            returns = self._allocated(present * guess["u"][:, None], s)
            at_risk = s["reportable"] * present
            u = jnp.minimum(returns.sum(axis=1) / (at_risk.sum(axis=1) + 1e-300), 0.8)
            better = {"u": u}
            for name in names:
                ratio, share = self._odds_ratio(returns, at_risk * u[:, None], data), guess[name]
                share = share * ratio / (most + share * (ratio - 1))
                better[name] = most * jnp.clip(share, 0.005, 0.95)
            return better, None

        first = {"u": 0.1 * data["fished"].T} | {name: 0.3 * most + 0 * p[name] for name in names}
        start = lax.scan(improve, first, length=START_ROUNDS)[0]
        start["u"] = jnp.where(data["fished"] > 0, start["u"].T, jnp.nan)
        if "undated" in p:
            undated, dated = s["all_undated"].sum(), s["all_dated"].sum()
            start["undated"] = jnp.full(p["undated"].shape, undated / (undated + dated))
        return start
