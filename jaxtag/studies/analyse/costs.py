"""What a design costs: its tags, and the rewards that are expected to be paid."""

import numpy as np
import pandas as pd

from jaxtag.engine.problem import Mask
from jaxtag.models.base import release_columns_of
from jaxtag.models.facts import ReleaseColumns
from jaxtag.studies.analyse.plan import Plan
from jaxtag.studies.generate.design_table import count_columns


def _new_releases(plan: Plan, columns: ReleaseColumns) -> Mask:
    """A row for each release that the design adds to those observed."""
    table, observed = plan.truth.design.table, plan.truth.design.observed
    new = ~np.isin(table.rows, [row for row, _ in observed])
    if not columns.outcomes:
        return new
    ignored = {*count_columns(table, plan.truth.problems), *columns.outcomes}
    releases = pd.DataFrame({name: table[name] for name in table.columns if name not in ignored})
    planted = (
        table[columns.planted_marker] == "planted" if columns.planted_marker in table else False
    )
    return np.asarray(new & ~releases.assign(planted=planted).duplicated().to_numpy())


def amounts(plan: Plan) -> dict[str, float]:
    """The tags that the design adds to those observed, and the returns that it expects to draw."""
    table, generator = plan.truth.design.table, plan.job.generator
    columns = release_columns_of(plan.truth.model, table)
    high = np.zeros(len(table), dtype=bool)
    for name in (name for name in columns.high_reward_markers if name in table):
        high |= table[name] == "high"
    found = dict.fromkeys(("tags", "high_reward_tags", "returns", "high_reward_returns"), 0.0)

    new = _new_releases(plan, columns)
    for name in columns.counts:
        is_high = high | (name in columns.high_reward_counts)
        found["tags"] += table[name][new & ~is_high].sum()
        found["high_reward_tags"] += table[name][new & is_high].sum()
    if not columns.counts:
        found["tags"] = sum(problem.released or 0.0 for problem in plan.truth.problems)

    high_rows = set(table.rows[high].tolist())
    for (option, row, column, _), at in generator.columns.items():
        if not option and at not in generator.held:
            rewarded = column in columns.high_reward_counts or row in high_rows
            found["high_reward_returns" if rewarded else "returns"] += generator.means[at]
    return found


def priced(plan: Plan) -> dict[str, float]:
    """The amounts, and their cost if the study has prices."""
    found, costs = amounts(plan), plan.scenario["costs"]
    if not costs:
        return found
    tag, reward = costs.get("tag", 0.0), costs.get("reward", 0.0)
    prices = (tag, costs.get("high_reward_tag", tag), reward, costs.get("high_reward", reward))
    cost = sum(price * amount for price, amount in zip(prices, found.values(), strict=True))
    return found | {"cost": cost + costs.get("fixed", 0.0)}
