"""The migration model of Cadigan and Brattey (1999), sections 3.1 to 3.3.

A cohort is all the fish released in one region and period, and a slot is one tag state of one of
its releases. Periods are seasons, and fill whole years. Each period applies tag loss and natural
mortality, then exploitation u, then movement. The first two are the same everywhere, so an expected
return in region j and period t is the product of two parts:

    returns ~ Poisson(reportable_jt x_jt u_jt)           (5) is its deviance
    x_(t+1) = A_t' ((1 - u_t) x_t)                       (1) to (4)
    reportable_jt = released exp(-M time) retained reporting_jt

x is the probability of being in each region and not yet caught, and starts at 1 in the region of
release. A is the period's matrix of moves, from by to. With Q = exp(-early_shedding early -
shedding (time - early)), `retained` is Q for a single or high-reward tag, Q^2 for both of two tags
and 2 Q (1 - Q) for one of two (section 3.1). The share `undated` of returns is known only by year.

The paper's aim (section 1) is the stock that each fishery meets, N_jt = catch_jt / u_jt.

p
    u, reporting, high_reward_reporting    (region, period), with size 1 where they do not vary
    M, shedding                            scalars
    If in use: double_reporting, as reporting; early_shedding, a scalar; undated, (region, year);
    and movement or movement_share, (rate,).

data
    returns              (cohort, slot, region, period)     NaN where no return can occur
    undated              (cohort, slot, region, year)
    released, state      (cohort, slot)                     the tags, and their state k
    at_liberty, early    (cohort, period)                   `time` and `early` at the period's end
    tagged               (period, cohort, region)           1 at each cohort's release
    fished               (region, period)                   1 where tagged fish meet a fishery
    may_be_undated       (cohort, year)                     0 where only one season is possible
    fixed_moves          (cycle, route, from, to)           A with the estimated rates at 0
    estimated_moves      (rate, cycle, route, from, to)     the change in A for a unit of each rate
    room, claims, most   the limits on the rates: see `parameters.movement_parameter`
    catch, weight        (..., level of u)                  if given: see `catches.py`

The moves repeat in a cycle, which is one year's seasons or else all the periods.
"""

from dataclasses import dataclass

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxtag.engine.families import Family, Poisson, observed
from jaxtag.engine.problem import Arrays, Equations
from jaxtag.models.migration.schema import STOCKS

PerCell = Float[Array, "cohort slot region period"]
PerPlace = Float[Array, "period cohort region"]

# The paper's tag states, k.
SINGLE, ONE_LEFT, BOTH, HIGH = 1.0, 2.0, 3.0, 4.0


def reportable(p: Arrays, data: Arrays) -> PerCell:
    """The paper's lambda M without fishing or movement: tags left at each period's end."""
    early, late = data["early"], data["at_liberty"] - data["early"]
    p = {"early_shedding": p["shedding"], "double_reporting": p["reporting"]} | p
    Q = jnp.exp(-p["early_shedding"] * early - p["shedding"] * late)[:, None]
    both, one_left, high = (data["state"][..., None] == k for k in (BOTH, ONE_LEFT, HIGH))
    retained = jnp.where(both, Q**2, jnp.where(one_left, 2 * Q * (1 - Q), Q))
    alive = data["released"][..., None] * jnp.exp(-p["M"] * data["at_liberty"])[:, None]
    one_tag, two_tags = p["reporting"][None, None], p["double_reporting"][None, None]
    reporting = jnp.where(both[..., None], two_tags, one_tag)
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


@dataclass(frozen=True)
class MigrationEquations(Equations):
    seasons: int
    #: How many consecutive cohorts follow each pattern of moves.
    cohorts_by_route: tuple[int, ...]

    def _years(self, cells: Array) -> Array:
        """The last axis, period, as year by season."""
        return cells.reshape(*cells.shape[:-1], -1, self.seasons)

    def _per_cohort(self, routes: Float[Array, "cycle route from to"]) -> Array:
        cycle, _, *regions = routes.shape
        blocks = [
            jnp.broadcast_to(routes[:, i : i + 1], (cycle, count, *regions))
            for i, count in enumerate(self.cohorts_by_route)
        ]
        return jnp.concatenate(blocks, axis=1)

    def _present(self, u: Float[Array, "period region"], p: Arrays, data: Arrays) -> PerPlace:
        """The chance of being in each region, uncaught, as fishing starts (equations 1 to 4)."""
        matrices = data["fixed_moves"]
        if "estimated_moves" in data:
            q = movement(p, data)[:, None, None, None, None]
            matrices = matrices + jnp.sum(q * data["estimated_moves"], axis=0)
        matrices = jnp.tile(self._per_cohort(matrices), (len(u) // len(matrices), 1, 1, 1))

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
        undated = p["undated"][None, None] * data["may_be_undated"][:, None, None]
        dated = self._years(means) * (1 - undated)[..., None]
        return {
            "returns": Poisson(dated.reshape(means.shape)),
            "undated": Poisson(self._years(means).sum(axis=-1) * undated),
        }

    def derived(self, p: Arrays, data: Arrays) -> Arrays:
        values = {"movement": movement(p, data)} if "movement_share" in p else {}
        for stock, landed in STOCKS.items():
            if landed in data:
                values[stock] = data[landed] / jnp.where(data[landed] > 0, data["levels"]["u"], 1.0)
        return values
