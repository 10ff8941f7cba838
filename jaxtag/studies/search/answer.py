"""A search's answer in words: what to tag, what it costs and what it gives."""

import numpy as np

from jaxtag.studies.search.confirmation import Found, Outcome
from jaxtag.studies.search.phrases import phrase
from jaxtag.tables.brief import counted, listed
from jaxtag.tables.display import rounded


def _tags(found: Found) -> str:
    amounts = found.chosen.amounts
    if not amounts["total_tags"]:
        return "no new tags"
    total = f"{counted(amounts['total_tags'], 'tag')} in all"
    if high_rewards := bool(amounts["high_reward_tags"]):
        total += (
            f", {amounts['tags']:,.0f} standard and {amounts['high_reward_tags']:,.0f} high-reward"
        )
    # A design's numbers apply to every cohort and class, so they are given where they differ from
    # the totals.
    said = {"design.released": amounts["tags"], "design.high_reward": amounts["high_reward_tags"]}
    settings = [
        phrase(span.name, f"{value:.10g}", high_rewards=high_rewards)
        for span, value in zip(found.search.request.ranges, found.chosen.point, strict=True)
        if value != said.get(span.name)
    ]
    return f"{total} ({listed(settings)})" if settings else total


def _gives(outcome: Outcome) -> str:
    goal = outcome.goal
    if np.isnan(outcome.simulated):
        return f"no {goal.noun.removeprefix('a ')} for {goal.name}"
    beside = {"target": goal.target, "real size": outcome.size, "assurance": outcome.assurance}
    known = [f"{name} {v:.3g}" for name, v in beside.items() if v is not None and not np.isnan(v)]
    text = f"{goal.noun} of {outcome.simulated:.3g} for {goal.name}"
    return f"{text} ({', '.join(known)})" if known else text


def answer(found: Found) -> str:
    price, gives = float(found.chosen.cost), listed(list(map(_gives, found.outcomes)))
    cost = f"{price:,.0f}" if price >= 100 else rounded(price)
    missed = [own.goal.name for at, own in enumerate(found.outcomes) if not found.is_reached(at)]
    if missed:
        opening = f"The goal is not reached ({', '.join(missed)}). The nearest design releases"
    else:
        opening = "Release"
    return f"{opening} {_tags(found)}, which costs {cost} and in simulation gives {gives}."
