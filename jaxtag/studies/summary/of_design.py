"""A design told answer first: what to tag, and what that gives."""

from collections.abc import Iterator

import pandas as pd

from jaxtag.inference.summary.advice import see_more
from jaxtag.inference.summary.numerals import label, numeral
from jaxtag.studies.search.phrases import heading
from jaxtag.studies.summary.of_simulation import (
    about_faults,
    measure_table,
    monte_carlo,
    more_replicates,
    wide_measures,
)
from jaxtag.studies.summary.performance import (
    about_power,
    least_precise,
    power_table,
    span,
    value_table,
    values_and_tests,
)
from jaxtag.studies.summary.results import Designed
from jaxtag.studies.summary.scenarios import (
    assumed,
    fitted_models,
    places,
    scenario_columns,
    seeds,
    tags_of,
    value_names,
    warnings_of,
)
from jaxtag.tables.brief import Brief, Exhibit, counted

AMOUNTS = {
    "total_tags": "tags in all",
    "high_reward_tags": "high-reward tags",
    "_returns": "expected returns",
    "cost": "cost",
}
#: What precedes the name of a goal, by its measure.
GOALS = {"cv": "CV of ", "power": "power of "}
APPROXIMATE = (
    "These figures come from the expected information. They assume large samples, and can be too "
    "hopeful where returns are few or an estimate is near a bound."
)


def _wide(design: Designed) -> tuple[pd.DataFrame, pd.DataFrame]:
    rows = design.approximation
    rows = rows.assign(_name=value_names(design, rows, "truth"), _place=places(design, rows))
    values, tests = values_and_tests(rows)
    return values[values["flag"] != "fixed"], tests


def _value_table(design: Designed, values: pd.DataFrame, roomy: bool) -> Iterator[Exhibit]:
    # A wrong model's estimates centre away from the truth, and only then is that worth a column.
    is_biased = ((values["estimate"] - values["truth"]).abs() > 0.01 * values["se"]).any()
    values = values.assign(bias=values["estimate"] - values["truth"])
    measures = ["truth", *["bias"] * int(is_biased), "se", "cv"]
    return value_table(
        design, values, measures, "The precision to expect, by approximation.", roomy
    )


def _adds_high_rewards(design: Designed) -> bool:
    """Whether their total says anything. With one release, it is the setting over again."""
    total = design.scenarios["high_reward_tags"]
    return bool(total.any() and total.ne(design.scenarios.get("design.high_reward", 0)).any())


def _tag_table(design: Designed) -> Exhibit:
    rows = design.scenarios
    rows = rows.assign(_returns=rows["returns"] + rows["high_reward_returns"])
    frame = scenario_columns(design, rows)
    for name in (own.name for found in design._found[:1] for own in found.search.request.ranges):
        frame[heading(name)] = rows[name].map(label)
    for name, header in AMOUNTS.items():
        if name in rows and (name != "high_reward_tags" or _adds_high_rewards(design)):
            frame[header] = rows[name].map("{:,.0f}".format)
    return Exhibit("What to tag." if design._found else "What each design tags.", frame)


def _what_to_tag(design: Designed, values: pd.DataFrame) -> Iterator[str]:
    """Scenarios that differ only in their truth leave nothing to choose."""
    scenarios = design.scenarios.set_index("scenario")
    one_design = len(scenarios[["tags", "high_reward_tags"]].drop_duplicates()) == 1
    if one_design:
        yield f"The design releases {tags_of(scenarios.iloc[0].to_dict())}."
    if values.empty:
        return
    rows = least_precise(values)
    name, measure = rows["_name"].iloc[0], "cv" if rows["cv"].notna().any() else "se"
    if rows[measure].isna().all():
        yield "The approximation gives no standard errors for it. The warnings say why."
        return
    if not one_design:
        best = rows.loc[rows[measure].idxmin()]
        tags = tags_of(scenarios.loc[best["scenario"]].to_dict())
        yield f"The most precise scenario ({best['_place']}) releases {tags}."
    which = ", the least precise value," if values["_name"].nunique() > 1 else ""
    what = "CV" if measure == "cv" else "standard error"
    yield f"The {what} of {name}{which} {span(rows, measure)}."


def brief_of_design(design: Designed, roomy: bool) -> Brief:
    values, tests = _wide(design)
    power, said = list(about_power(design, tests)), list(_what_to_tag(design, values))
    scenarios = counted(len(design._plans), "scenario")
    return Brief(
        about=[
            f"The {fitted_models(design)} in {scenarios}, "
            "approximated from the expected information.",
            assumed(design),
        ],
        # With power over several sizes of design, the smallest that is enough is what to tag.
        finding=[*power[::-1], *said[-1:]] if len(power) > 1 else [*said, *power],
        tables=[
            _tag_table(design),
            *power_table(design, tests, "by approximation"),
            *_value_table(design, values, roomy),
        ],
        adequacy=[APPROXIMATE] if roomy else [],
        warnings=warnings_of(design),
        next_steps=[
            "Check these figures with jaxtag simulate (jt.simulate), or add a [search] to find the "
            "best design for a target or a budget.",
            see_more(),
        ],
    )


def _goal_table(design: Designed) -> Exhibit:
    best = design.best

    def texts(name: str, places: int = 3) -> list[str]:
        return ["" if pd.isna(value) else numeral(value, places) for value in best[name]]

    measures = best["measure"].map(GOALS)
    frame = scenario_columns(design, best).assign(
        goal=measures + best["goal"],
        reached=best["reached"].map({True: "yes", False: "NO"}),
        target=best["target"].map(label),
        simulated=[
            f"{value} ({error})" if error else value
            for value, error in zip(texts("simulated"), texts("mcse"), strict=True)
        ],
        approximate=texts("approximate"),
        size=texts("size"),
        assurance=texts("assurance", 2),
    )
    caption = "What the design gives, with Monte Carlo standard errors."
    if best["assurance"].notna().any():
        caption += " Assurance is the chance of meeting the target, given doubt about the truth."
    return Exhibit(caption, frame)


def _marginal_table(design: Designed) -> Iterator[Exhibit]:
    rows = design.marginal
    if rows.empty:
        return
    frame = scenario_columns(design, rows).assign(
        more=rows["setting"].map(heading),
        goal=rows["measure"].map(GOALS) + rows["goal"],
        change=[numeral(1000 * value, 4) for value in rows["change_per_cost"]],
    )
    yield Exhibit("What spending 1,000 more on each kind of release would change.", frame)


def _verdict(design: Designed) -> list[str]:
    best = design.best
    if len(design._plans) > 3:
        tags, missed = design.scenarios["total_tags"], best["scenario"][~best["reached"]].nunique()
        return [
            f"Release from {tags.min():,.0f} to {tags.max():,.0f} tags in all, by scenario.",
            f"A goal is not reached in {missed:,} of the {len(tags):,} scenarios."
            if missed
            else "Every goal is reached.",
        ]
    said = design.answer.split("\n")
    if best["reached"].all() and best["target"].notna().any():
        goals = "the goal" if len(best) == 1 else "every goal"
        said.append(f"That reaches {goals}, to within the simulation's error.")
    return said


def brief_of_search(design: Designed, roomy: bool) -> Brief:
    replicates, count = design.study.replicates, design.simulation._count()
    budget, *others = {found.search.request.budget for found in design._found}
    within = "" if budget is None or others else f" within a budget of {budget:,.0f}"
    tables = [_tag_table(design), _goal_table(design)]
    simulated, _ = wide_measures(design.simulation)
    if roomy:
        tables += [*_marginal_table(design), *measure_table(design.simulation, simulated, roomy)]
    steps = more_replicates(replicates)
    if not design.best["reached"].all():
        steps.insert(0, "Widen the ranges or the budget in [search], or ease the target.")
    return Brief(
        about=[
            f"The best design for the {fitted_models(design)}{within}, found by approximation and "
            f"confirmed by {counted(replicates, 'simulated replicate')} with "
            f"{seeds(design._plans)}.",
            assumed(design),
        ],
        finding=_verdict(design),
        tables=tables,
        adequacy=[*about_faults(simulated), monte_carlo(design.simulation)],
        warnings=[text for text in warnings_of(design) if roomy or text != count],
        next_steps=[*steps, see_more()],
        closing=[count],
    )
