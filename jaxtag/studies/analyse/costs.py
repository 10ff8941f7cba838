"""What a design's new releases cost: their tags, and the rewards that are expected to be paid."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxtag.engine.problem import Mask
from jaxtag.models.base import release_columns_of
from jaxtag.models.facts import ReleaseColumns
from jaxtag.studies.analyse.plan import Plan
from jaxtag.studies.generate.design_table import count_columns


class Amount(NamedTuple):
    """Of standard and of high-reward tags."""

    standard: float
    high: float


def _new_releases(plan: Plan, columns: ReleaseColumns) -> Mask:
    """A row for each release that the design adds to those observed."""
    table = plan.truth.design.table
    new = ~np.isin(table.rows, list(plan.truth.design.earlier))
    if not columns.outcomes:
        return new
    ignored = {*count_columns(table, plan.truth.problems), *columns.outcomes}
    releases = pd.DataFrame({name: table[name] for name in table.columns if name not in ignored})
    planted = (
        table[columns.planted_marker] == "planted" if columns.planted_marker in table else False
    )
    return np.asarray(new & ~releases.assign(planted=planted).duplicated().to_numpy())


def _amounts(plan: Plan) -> Iterator[Amount]:
    """The new tags, the returns to come, and the part of those returns that the new tags give."""
    design, generator = plan.truth.design, plan.job.generator
    table, columns = design.table, release_columns_of(plan.truth.model, design.table)
    high = np.zeros(len(table), dtype=bool)
    for name in (name for name in columns.high_reward_markers if name in table):
        high |= table[name] == "high"

    new, tags = _new_releases(plan, columns), np.zeros(2)
    for name in columns.counts:
        is_high = high | (name in columns.high_reward_counts)
        tags += table[name][new & ~is_high].sum(), table[name][new & is_high].sum()
    if not columns.counts:
        tags[0] = sum(problem.released or 0.0 for problem in plan.truth.problems)

    high_rows, returns, of_new = set(table.rows[high].tolist()), np.zeros(2), np.zeros(2)
    for (option, row, column, _), at in generator.columns.items():
        if not option and at not in generator.held:
            kind = int(column in columns.high_reward_counts or row in high_rows)
            returns[kind] += generator.means[at]
            if row not in design.earlier:
                of_new[kind] += generator.means[at]
    return (Amount(*own.tolist()) for own in (tags, returns, of_new))


def priced(plan: Plan) -> dict[str, float]:
    """The tags and the expected returns, and their cost if the study has prices."""
    (tags, returns, rewarded), costs = _amounts(plan), plan.scenario["costs"]
    found = {"tags": tags.standard, "high_reward_tags": tags.high}
    found |= {"returns": returns.standard, "high_reward_returns": returns.high}
    if costs:
        tag, reward = costs.get("tag", 0.0), costs.get("reward", 0.0)
        prices = (tag, costs.get("high_reward_tag", tag), reward, costs.get("high_reward", reward))
        cost = sum(price * amount for price, amount in zip(prices, (*tags, *rewarded), strict=True))
        found["cost"] = cost + costs.get("fixed", 0.0)
    return found | {"total_tags": sum(tags)}
