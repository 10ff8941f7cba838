"""A simulation told answer first."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from jaxtag.inference.labels import keys_before
from jaxtag.inference.summary.advice import see_more
from jaxtag.studies.summary.performance import (
    about_power,
    least_precise,
    power_table,
    span,
    value_table,
    values_and_tests,
)
from jaxtag.studies.summary.results import Simulated
from jaxtag.studies.summary.scenarios import (
    assumed,
    fitted_models,
    places,
    scenario_columns,
    seeds,
    value_names,
    warnings_of,
)
from jaxtag.tables.brief import Brief, Exhibit, counted

MEASURES = ["truth", "bias", "empirical_se", "model_se", "rmse", "coverage"]
#: With fewer replicates, a coverage or a power is uncertain by over 0.01.
ENOUGH_REPLICATES = 2000


def wide_measures(result: Simulated) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The values and the tests, with a column for each measure."""
    frame = result.measures
    record = frame.groupby(keys_before(frame, "measure"), sort=False, dropna=False).ngroup()
    rows = frame[~record.duplicated()].set_axis(record.unique())
    rows = rows.assign(_name=value_names(result, rows, "measure"), _place=places(result, rows))
    wide = frame.assign(_record=record, measure=frame["measure"].astype(str)).pivot(
        index="_record", columns="measure", values="value"
    )
    rows = rows.drop(columns=list(wide), errors="ignore").join(wide)
    return values_and_tests(rows)


def _about_values(result: Simulated, values: pd.DataFrame) -> Iterator[str]:
    if values.empty:
        return
    if values["empirical_se"].isna().all():
        yield "Too few replicates gave an estimate to measure its spread."
        return
    rows = least_precise(values)
    which = ", the least precise value," if values["_name"].nunique() > 1 else ""
    yield f"The standard error of {rows['_name'].iloc[0]}{which} {span(rows, 'empirical_se')}."


def about_faults(values: pd.DataFrame) -> Iterator[str]:
    """The worst bias and coverage, wherever they are, since a table may be cut."""
    if values.empty:
        return
    parts = []
    relative = (values["bias"] / values["empirical_se"]).abs().replace(np.inf, np.nan)
    if relative.notna().any():
        worst = values.loc[relative.idxmax()]
        where = ", ".join(filter(None, worst[["_name", "_place"]]))
        parts.append(f"the largest bias is {relative.max():.2f} standard errors ({where})")
    if "coverage" in values and values["coverage"].notna().any():
        worst = values.loc[values["coverage"].idxmin()]
        where = ", ".join(filter(None, worst[["_name", "_place"]]))
        parts.append(f"the lowest coverage of an interval is {worst['coverage']:.0%} ({where})")
    if text := ", and ".join(parts):
        yield f"T{text[1:]}."


def measure_table(result: Simulated, values: pd.DataFrame, roomy: bool) -> Iterator[Exhibit]:
    caption = "The simulated bias and precision of the estimates, and their intervals' coverage."
    if any(plan.job.generator.held for plan in result._plans):
        caption += (
            " Only future returns are drawn, so the actual se leaves out the error of past ones, "
            "and coverage runs high. The reported se is the precision to expect."
        )
    return value_table(result, values, MEASURES, caption, roomy)


def outcome_table(result: Simulated) -> Iterator[Exhibit]:
    frame = result.outcomes
    keys = [name for name in ("scenario", "model") if name in frame]
    shares = frame["count"] / frame.groupby(keys, dropna=False)["count"].transform("sum")
    seen = frame["status"][frame["count"] > 0].unique()
    if set(seen) != {"ok"}:
        table = scenario_columns(result, frame[frame["status"] == "ok"])
        own = {str(s): shares[frame["status"] == s].map("{:.1%}".format).to_numpy() for s in seen}
        yield Exhibit("The share of the fits with each status.", table.assign(**own))


def monte_carlo(result: Simulated) -> str:
    replicates = result.study.replicates
    power = f"at most {0.5 / replicates**0.5:.3f} for a power, " if result.study.tests else ""
    return (
        f"With {counted(replicates, 'replicate')}, the Monte Carlo standard error is {power}"
        f"{(0.0475 / replicates) ** 0.5:.3f} for a coverage near 95%, and {replicates**-0.5:.2f} "
        "of a standard error for a bias."
    )


def more_replicates(replicates: int) -> list[str]:
    if replicates >= ENOUGH_REPLICATES:
        return []
    return [
        f"Firm up the figures: --replicates {ENOUGH_REPLICATES} (replicates={ENOUGH_REPLICATES})."
    ]


def brief_of_simulation(result: Simulated, roomy: bool) -> Brief:
    (values, tests), replicates = wide_measures(result), result.study.replicates
    power = list(about_power(result, tests))
    precision = [] if len(power) > 1 else _about_values(result, values)
    count, scenarios = result._count(), counted(len(result._plans), "scenario")
    return Brief(
        about=[
            f"The {fitted_models(result)} fitted to "
            f"{counted(replicates, 'simulated replicate')} of "
            f"{'each of ' * (len(result._plans) > 1)}{scenarios}, with {seeds(result._plans)}.",
            assumed(result),
        ],
        finding=[*power, *precision, *about_faults(values)],
        tables=[
            *power_table(result, tests, "by simulation"),
            *measure_table(result, values, roomy),
            *(outcome_table(result) if roomy else ()),
        ],
        adequacy=[monte_carlo(result)],
        warnings=[text for text in warnings_of(result) if roomy or text != count],
        next_steps=[*more_replicates(replicates), see_more()],
        closing=[count],
    )
