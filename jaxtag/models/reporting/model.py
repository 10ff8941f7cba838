"""The reporting model's options, and the problems that it builds from a table."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxtag.engine.problem import Counts, Floats, Parameter, Problem
from jaxtag.errors import InputError, suggest
from jaxtag.models.base import Model, NestedTest
from jaxtag.models.designs import TAG_COUNTS, design_rows
from jaxtag.models.facts import COMMON_LABELS, ReleaseColumns
from jaxtag.models.options import Parser, choice, items, option
from jaxtag.models.reporting.schema import SCHEMA
from jaxtag.models.rows import by_formula, in_order
from jaxtag.models.structure import is_formula, or_formula
from jaxtag.tables.table import Fault, Table

if TYPE_CHECKING:
    import pandas as pd

POOLED = "pooled"
REWARDS = np.array(["standard", "high"])
RELEASED = np.array(["standard_released", "high_reward_released"])
RETURNED = np.array(["standard_returned", "high_reward_returned"])
HIGH_REWARD = ("high_reward_released", "high_reward_returned")
RELEASE_COLUMNS = ReleaseColumns(tuple(RELEASED.tolist()), high_reward_counts=HIGH_REWARD)


def reward_block(rows: Table) -> tuple[Counts, Floats]:
    """The returns and the releases, each as experiment by reward."""
    released, returns = (np.array([rows[n] for n in names]).T for names in (RELEASED, RETURNED))
    counts = Counts(
        np.where(released > 0, returns, np.nan),
        keys={"experiment": rows["experiment"][:, None], "reward": REWARDS},
        rows=rows.rows[:, None],
        columns=RETURNED,
    )
    return counts, released


def reward_design(design: dict[str, Any], **more: tuple[Parser, Any]) -> pd.DataFrame:
    rows = design_rows(design, released=(TAG_COUNTS, ...), **more)
    rows = rows.rename(columns=dict(zip(("released", "high_reward"), RELEASED, strict=True)))
    returned = (n for n, released in zip(RETURNED, RELEASED, strict=True) if released in rows)
    return rows.assign(experiment=np.arange(len(rows)) + 1, **dict.fromkeys(returned, 0))


def _labels(value: Any) -> tuple[str, ...]:
    return tuple(str(label) for label in items(value))


def _caution(returns: Floats, released: Floats) -> str:
    """Why equation 1 gives no rate, or one above 1. Both arguments are by reward."""
    if not released.all():
        return " ".join(
            f"No {reward}-reward tags were released." for reward in REWARDS[released == 0]
        )
    standard, high = returns / released
    if standard <= high:
        return ""
    return (
        f"Standard tags came back more often than high-reward ones ({standard:.1%} against "
        f"{high:.1%}), and the rate cannot pass 1."
    )


def _build_problem(counts: Counts, released: Floats, **keys: str) -> Problem:
    """One reporting rate for the experiments in `counts`."""
    from jaxtag.models.reporting.equations import ReportingEquations

    experiments = {"experiment": np.asarray(counts.keys["experiment"])[:, 0]}
    return Problem(
        ReportingEquations(),
        parameters=[
            # The rate is a ratio, so its interval is on the log scale. Logit errors diverge near 1.
            Parameter("reporting", start=0.7, bounds=(0, 1)),
            Parameter("f", start=0.1, keys=experiments, report=False),
        ],
        counts={"returns": counts},
        data={"released": released},
        released=released.sum(),
        keys=keys,
        note=_caution(np.nansum(counts.values, axis=0), released.sum(axis=0)),
    )


def _pooled(rows: Table) -> Problem:
    """The paper pools by adding up the releases and the returns."""
    counts, released = reward_block(rows)
    # The sums are not cells of the user's table. Naming another keeps studies from drawing them.
    summed = Counts(
        counts.values.sum(axis=0, keepdims=True),
        keys={"experiment": np.array([[POOLED]], dtype=object), "reward": REWARDS},
        rows=rows.rows[0],
        columns=RETURNED,
        table=POOLED,
    )
    return _build_problem(summed, released.sum(axis=0, keepdims=True), experiment=POOLED)


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Reporting(Model):
    """The reporting rate of standard tags, from high-reward tags that are all reported.

    Brattey and Cadigan (1998), equations 1 and 2.
    """

    kind = "reporting"
    example = "example:placentia-rewards --exclude 9701"
    compared = "example:placentia-rewards --model reporting=experiment --model reporting=constant"
    schema = SCHEMA
    parameter_labels = COMMON_LABELS
    release_columns = RELEASE_COLUMNS

    reporting: str = option(
        or_formula(choice("both", "experiment", "constant")),
        "experiment gives each its own rate. both adds the paper's pooled rate, from the summed "
        "counts. constant fits one rate, while each experiment keeps its own recovery rate. "
        'So does a formula, such as "~ (1 | experiment)".',
        "both",
    )
    exclude: Sequence[str] | None = option(
        _labels, "Experiments to leave out of the pooled or constant rate, as in 9701,9702."
    )

    def table(self, data: Any) -> Table:
        table = super().table(data)
        known = dict.fromkeys(table["experiment"])
        if unknown := [label for label in self.exclude or () if label not in known]:
            raise InputError(
                f"{table.source} has no experiment {label!r} to exclude. {suggest(label, known)}"
                for label in unknown
            )
        reason = "is the label of the pooled rate. Leave the row of totals out"
        totals = (row for row, label in enumerate(table["experiment"]) if label.lower() == POOLED)
        table.refuse(Fault(row, "experiment", reason) for row in totals)
        return table

    def _poolable(self, rows: Table) -> Table:
        """The experiments with both kinds of tag, less those excluded."""
        paired = (rows["standard_released"] > 0) & (rows["high_reward_released"] > 0)
        return rows.take(paired & ~np.isin(rows["experiment"], self.exclude or ()))

    def problems(self, rows: Table) -> Iterator[Problem]:
        rows = in_order(rows, "experiment")
        pool = self._poolable(rows)
        left_out = [label for label in rows["experiment"] if label not in pool["experiment"]]
        note = f"This rate leaves out {', '.join(left_out)}." if left_out else ""
        if self.reporting not in ("both", "experiment"):
            if len(pool):
                problem = replace(_build_problem(*reward_block(pool)), note=note)
                rate, f = problem.parameters
                if is_formula(self.reporting):
                    rate = by_formula("reporting", self.reporting, pool, start=0.7)
                yield replace(problem, parameters=[rate, f])
            return
        for row, label in enumerate(rows["experiment"]):
            if self.reporting == "both" or label not in (self.exclude or ()):
                yield _build_problem(*reward_block(rows.take([row])), experiment=label)
        if self.reporting == "both" and len(rows) > 1 and len(pool):
            yield replace(_pooled(pool), note=note)

    def tests(self, table: Table) -> Sequence[NestedTest]:
        pool = self._poolable(table)["experiment"]
        if len(set(pool)) < 2:
            return ()
        others = [label for label in table["experiment"] if label not in pool] or None
        null, apart = (
            replace(self, reporting=form, exclude=others) for form in ("constant", "experiment")
        )
        return [NestedTest("difference between experiments", null, apart)]

    def advice(self, unidentified: Sequence[str]) -> str:
        return "The rate needs releases of both standard and high-reward tags."

    def design_table(self, **design: Any) -> pd.DataFrame:
        return reward_design(design, high_reward=(TAG_COUNTS, ...))
