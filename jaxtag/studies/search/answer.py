"""A search's answer in words: what to tag, what it costs and what it gives."""

import numpy as np

from jaxtag.studies.search.confirmation import Found, Outcome
from jaxtag.tables.brief import listed
from jaxtag.tables.display import rounded


def _tags(found: Found) -> str:
    amounts = found.chosen.amounts
    if not amounts["total_tags"]:
        return "no new tags"
    total = f"{amounts['total_tags']:,.0f} {'tag' if amounts['total_tags'] == 1 else 'tags'} in all"
    if amounts["high_reward_tags"]:
        total += (
            f", {amounts['tags']:,.0f} standard and {amounts['high_reward_tags']:,.0f} high-reward"
        )
    numbers = zip(found.search.request.ranges, found.chosen.point, strict=True)
    settings = (f"{span.name.removeprefix('design.')} = {value:.10g}" for span, value in numbers)
    # A design's numbers apply to every cohort and class, and a crew must not take them for totals.
    pairs = zip(found.search.request.ranges, found.chosen.point, strict=True)
    is_each = any(s.name == "design.released" and 0 < n < amounts["tags"] / 1.5 for s, n in pairs)
    return f"{total} ({', '.join(settings)}{', in each release' if is_each else ''})"


def _gives(outcome: Outcome) -> str:
    goal = outcome.goal
    if np.isnan(outcome.simulated):
        return f"no {goal.noun.removeprefix('a ')} for {goal.name}"
    beside = {"target": goal.target, "real size": outcome.size, "assurance": outcome.assurance}
    known = [f"{name} {v:.3g}" for name, v in beside.items() if v is not None and not np.isnan(v)]
    text = f"{goal.noun} of {outcome.simulated:.3g} for {goal.name}"
    return f"{text} ({', '.join(known)})" if known else text


def answer(found: Found) -> str:
    cost, gives = rounded(float(found.chosen.cost)), listed(list(map(_gives, found.outcomes)))
    missed = [own.goal.name for at, own in enumerate(found.outcomes) if not found.is_reached(at)]
    if missed:
        opening = f"The goal is not reached ({', '.join(missed)}). The nearest design releases"
    else:
        opening = "Release"
    return f"{opening} {_tags(found)}, which costs {cost} and in simulation gives {gives}."
