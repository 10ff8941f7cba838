"""Sparse and awkward data sets: few tags, extreme rates, and more noise than the models allow.

Each function makes `n` data sets in one table, told apart by its `set` column.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

import jaxtag as jt
from benchmarks.reference import (
    brownie,
    migration,
    rates,
    selectivity,
    single_release,
    stock_size,
    tag_loss,
)
from benchmarks.reference.optimise import Floats, Likelihood

Stream = np.random.Generator


class Awkward(NamedTuple):
    model: jt.Model
    data: pd.DataFrame | jt.Draws
    reference: Callable[[pd.DataFrame], Likelihood]


def _between(stream: Stream, low: float, high: float, *shape: int) -> Floats:
    """Uniform on the log scale."""
    return np.exp(stream.uniform(np.log(low), np.log(high), shape))


def _noisy(stream: Stream, chances: Floats) -> Floats:
    """Chances that the model does not quite describe, adding to less than 1 on the last axis."""
    chances = chances * stream.gamma(8, 1 / 8, chances.shape)
    return chances / np.maximum(chances.sum(axis=-1, keepdims=True) / 0.98, 1)


def _returns(stream: Stream, released: Any, chances: Floats) -> Floats:
    chances = _noisy(stream, chances)
    rest = 1 - chances.sum(axis=-1, keepdims=True)
    return stream.multinomial(released, np.concatenate([chances, rest], axis=-1))[..., :-1]


def _frame(shape: tuple[int, ...], **columns: Any) -> pd.DataFrame:
    """A row for each element of `shape`, whose first axis is the data set."""
    sets = np.arange(shape[0]).reshape(-1, *[1] * (len(shape) - 1))
    columns = {"set": sets, **columns}
    return pd.DataFrame({name: np.broadcast_to(v, shape).ravel() for name, v in columns.items()})


def single_releases(stream: Stream, n: int) -> Awkward:
    released = _between(stream, 15, 600, n).astype(int)
    u, theta = stream.uniform(0.03, 0.9, (n, 1)), stream.uniform(0.05, 1, (n, 1))
    a, year = stream.uniform(0, 0.9, (n, 1)), np.arange(6)
    first = u * (1 - a)
    caught = np.where(year == 0, first, (1 - first) * u * (1 - u) ** (year - 1))
    returns = _returns(stream, released, theta * caught * np.exp(-0.29 * year))
    dated = returns[:, 1:].sum(axis=1)
    before = stream.binomial(dated, a[:, 0])
    counts = {f"y{y}": returns[:, y] for y in year}
    fixed = {"date": "1980-06-15", "shedding": 0.09, "relative_theta": 1.0, "last_year": 1992}
    table = _frame((n,), experiment="1", released=released, before=before, after=dated - before)
    return Awkward(
        jt.SingleRelease(M=0.2), table.assign(**fixed, **counts), single_release.likelihood
    )


def _cohorts(stream: Stream, n: int, years: int, high_reward: bool, known: float | None) -> Any:
    F, M = _between(stream, 0.05, 1.5, n, 1, 1, 1), _between(stream, 0.02, 0.8, n, 1, 1, 1)
    F = F * _between(stream, 0.5, 2, n, 1, 1, years)
    reporting = stream.uniform(0.05, 0.95, (n, 1, 1, 1)) if known is None else known
    released = _between(stream, 15, 1500, n, 1, 1) * stream.uniform(0.5, 1.5, (n, 1, years))
    if high_reward:
        reporting = np.concatenate([reporting, np.ones((n, 1, 1, 1))], axis=1)
        released = np.concatenate(
            [released, 1 + released * _between(stream, 0.002, 0.05, n, 1, 1)], 1
        )
    cohort, Z = np.arange(years), F + M
    at_liberty = cohort >= cohort[:, None]
    alive = np.exp(-(np.cumsum(Z * at_liberty, axis=-1) - Z)) * at_liberty
    returns = _returns(stream, released.astype(int), alive * reporting * F / Z * -np.expm1(-Z))
    returns = np.where(at_liberty, returns, np.nan)
    columns = {str(2000 + year): returns[..., year] for year in cohort}
    columns |= {"reward": np.array([["standard"], ["high"]])} if high_reward else {}
    return _frame(
        released.shape, release_year=2000 + cohort, released=released.astype(int), **columns
    )


def high_reward_rates(stream: Stream, n: int) -> Awkward:
    model = jt.Rates(F="year", M="constant", reporting="constant")
    return Awkward(model, _cohorts(stream, n, 3, True, None), rates.likelihood)


def unaided_rates(stream: Stream, n: int) -> Awkward:
    """Reporting is estimated from changes in F alone, on a long and often two-peaked ridge."""
    model = jt.Rates(F="year", M="constant", reporting="constant")
    return Awkward(model, _cohorts(stream, n, 4, False, None), rates.likelihood)


def known_reporting_rates(stream: Stream, n: int) -> Awkward:
    model = jt.Rates(F="year", M="constant", reporting=0.4)
    reference = partial(rates.likelihood, reporting=0.4)
    return Awkward(model, _cohorts(stream, n, 4, False, 0.4), reference)


def brownies(stream: Stream, n: int) -> Awkward:
    model = jt.Brownie(S="year", f="year")
    return Awkward(
        model, _cohorts(stream, n, 4, False, None), partial(brownie.likelihood, floor=1e-300)
    )


def selectivities(stream: Stream, n: int) -> Awkward:
    shape = (n, 4, 5)
    released = _between(stream, 3, 100, n, 4, 1) * stream.uniform(0.4, 1.6, shape)
    chances = stream.uniform(0.02, 0.9, (n, 4, 1)) * stream.uniform(0, 1, (n, 1, 5))
    returns = _returns(stream, released.astype(int), chances[..., None])[..., 0]
    keys = {"experiment": np.arange(4)[:, None], "length": 40 + 10 * np.arange(5)}
    table = _frame(shape, **keys, released=released.astype(int), returns=returns)
    return Awkward(jt.Selectivity(), table, partial(selectivity.likelihood, capped=True))


def tag_losses(stream: Stream, n: int) -> Awkward:
    time = np.array([0.05, 0.2, 0.5, 1, 2, 4])
    on = np.minimum(stream.uniform(0.6, 1.2, (n, 1)), 1) * np.exp(
        -_between(stream, 0.005, 2, n, 1) * time
    )
    returned = stream.poisson(_between(stream, 0.5, 30, n, 1) * np.exp(-0.4 * time))
    two = stream.binomial(returned, on / (2 - on))
    table = _frame((n, 6), time=time, one_tag=returned - two, two_tags=two)
    return Awkward(jt.TagLoss(), table, tag_loss.likelihood)


def stock_sizes(stream: Stream, n: int) -> Awkward:
    catch = jt.example("placentia-catch")
    released = _between(stream, 10, 500, n, 3).astype(int)
    u = catch["catch"].to_numpy() / _between(stream, 3e6, 3e8, n, 1, 1)
    returns = _returns(stream, released, np.broadcast_to(0.6 * u, (n, 3, 3)))
    keys = {"experiment": np.arange(3)[:, None], "release_time": 0.28, "pulse": np.arange(1, 4)}
    table = _frame((n, 3, 3), **keys, released=released[..., None], reporting=0.6, returns=returns)
    return Awkward(jt.StockSize(catch=catch), table, partial(stock_size.likelihood, catch=catch))


def migrations(stream: Stream, n: int) -> Awkward:
    """A fifth of the example's tags, as replicates: a table's rows follow its returns."""
    known = {"shedding": 0.1, "early_shedding": 0.45, "reporting": 0.7, "double_reporting": 0.8}
    known |= {"moves": jt.example("migration-moves")}
    table = jt.example("migration")
    table = table.assign(released=table["released"] // 5 + 1)
    table["returns"] = stream.binomial(table["returns"], 0.2)
    draws = jt.fit(jt.Migration(**known), table).simulate(n, dispersion=1.5)
    return Awkward(jt.Migration(**known), draws, partial(migration.likelihood, **known))


FAMILIES: dict[str, Callable[[Stream, int], Awkward]] = {
    "single release": single_releases,
    "rates, few high-reward tags": high_reward_rates,
    "rates, no high-reward tags": unaided_rates,
    "rates, reporting known": known_reporting_rates,
    "Brownie": brownies,
    "selectivity": selectivities,
    "tag loss": tag_losses,
    "stock size": stock_sizes,
    "migration": migrations,
}
