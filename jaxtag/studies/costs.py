"""What a design costs: its tags, and the rewards that are expected to be paid."""

import numpy as np
import pandas as pd

from jaxtag.studies.plan import Plan
from jaxtag.studies.programme import RELEASES, count_columns

#: Rows that differ only in these columns hold returns from the same release.
RECAPTURE = ("fate", "source", "pulse", "region", "year", "season", "tags_returned")
#: The columns in which `high` marks a row of high-reward tags.
REWARD = ("reward", "tag")


def amounts(plan: Plan) -> dict[str, float]:
    """The tags that the design adds to those observed, and their expected returns."""
    table, source = plan.truth.programme.table, plan.job.source
    high = np.zeros(len(table), dtype=bool)
    for name in (name for name in REWARD if name in table):
        high |= table[name] == "high"
    place = {row: position for position, row in enumerate(table.rows.tolist())}
    returns = [0.0, 0.0]
    for (option, row, column, _), at in source.columns.items():
        if not option and at not in source.held:
            returns[bool(column.startswith("high_reward") or (row >= 0 and high[place[row]]))] += (
                source.means[at]
            )

    ignored = count_columns(table, plan.truth.problems) | set(RECAPTURE)
    releases = pd.DataFrame({name: table[name] for name in table.columns if name not in ignored})
    new = ~np.isin(table.rows, [row for row, _ in plan.truth.programme.observed])
    if any(name in table for name in ("release_year", "release_time")):
        planted = table["source"] == "planted" if "source" in table else False
        new &= ~releases.assign(planted=planted).duplicated().to_numpy()
    tags = [0.0, 0.0]
    for name in (name for name in RELEASES if name in table):
        is_high = high | name.startswith("high_reward")
        tags = [
            tags[0] + table[name][new & ~is_high].sum(),
            tags[1] + table[name][new & is_high].sum(),
        ]
    if not any(name in table for name in RELEASES):
        tags[0] = sum(problem.released or 0.0 for problem in plan.truth.problems)
    names = ("tags", "high_reward_tags", "returns", "high_reward_returns")
    return dict(zip(names, map(float, (*tags, *returns)), strict=True))


def priced(plan: Plan) -> dict[str, float]:
    """The amounts, and their cost if the study has prices."""
    found, costs = amounts(plan), plan.scenario["costs"]
    if not costs:
        return found
    tag, reward = costs.get("tag", 0.0), costs.get("reward", 0.0)
    prices = (tag, costs.get("high_reward_tag", tag), reward, costs.get("high_reward", reward))
    cost = sum(price * amount for price, amount in zip(prices, found.values(), strict=True))
    return found | {"cost": cost + costs.get("fixed", 0.0)}
