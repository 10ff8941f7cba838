"""The holding experiment's options, and the problem that it builds from a table."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxtag.engine.problem import Counts, Problem
from jaxtag.models.base import Model, NestedTest
from jaxtag.models.designs import TAG_COUNTS, design_rows
from jaxtag.models.facts import COMMON_LABELS, ReleaseColumns
from jaxtag.models.holding.schema import SCHEMA
from jaxtag.models.options import LEAST, option
from jaxtag.models.rows import row_grid
from jaxtag.models.structure import Structure, structure, variables_in
from jaxtag.tables.table import Fault, Table

if TYPE_CHECKING:
    import pandas as pd

FATES = np.array(["died", "shed"])


def holding_block(
    rows: Table,
    tagging_mortality: Structure | None,
    retention: Structure | None,
    keys: Sequence[str] = (),
) -> Counts:
    """The deaths and lost tags of each batch. The rates are numbers where fixed."""
    values = np.array([rows[n] if n in rows else np.full(len(rows), np.nan) for n in FATES]).T
    fixed = {"tagging_mortality is 0": tagging_mortality == 0, "retention is 1": retention == 1}
    rows.refuse(
        Fault(row, str(fate), f"is impossible if {claim}. Leave that option out")
        for fate, counts, (claim, made) in zip(FATES, values.T, fixed.items(), strict=True)
        for row in np.flatnonzero((counts > 0) & made)
    )
    values[rows["held"] == 0] = np.nan
    labels = {name: rows[name][:, None] for name in ("gear", *keys) if name in rows}
    return Counts(values, keys=labels | {"fate": FATES}, rows=rows.rows[:, None], columns=FATES)


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Holding(Model):
    """Tagging mortality and initial tag retention, from tagged fish held in pens.

    Brattey and Cadigan (1998), sections 2.2 and 3.8. Retention is counted among the survivors.
    """

    kind = "holding"
    example = "example:placentia-holding"
    compared = (
        "example:placentia-holding --model tagging_mortality=gear "
        "--model tagging_mortality=constant"
    )
    schema = SCHEMA
    parameter_labels = COMMON_LABELS
    release_columns = ReleaseColumns(counts=("held",))

    tagging_mortality: Structure | None = option(
        structure(0, 1 - LEAST),
        "The share that dies: a number, constant, a column or a formula. By default gear, if the "
        "table has that column, and otherwise constant.",
    )
    retention: Structure = option(
        structure(LEAST, 1),
        "The share of survivors that keep their tag: a number, constant, a column or a formula.",
        "constant",
    )

    def _mortality(self, table: Table) -> Structure:
        default = "gear" if "gear" in table else "constant"
        return default if self.tagging_mortality is None else self.tagging_mortality

    def problem(self, rows: Table) -> Problem:
        from jaxtag.models.holding.equations import HoldingEquations

        grid, every = row_grid(rows, FATES), np.ones(len(rows), dtype=bool)
        mortality, counted = self._mortality(rows), "shed" in rows
        retention = self.retention if counted else 1.0
        keys = [*variables_in(mortality), *variables_in(retention)]
        return Problem(
            HoldingEquations(),
            parameters=[
                grid.parameter("tagging_mortality", mortality, every, scale="logit", start=0.1),
                grid.parameter(
                    "retention", retention, every, scale="logit", start=0.95, report=counted
                ),
            ],
            counts={"holding": holding_block(rows, mortality, retention, keys)},
            data={"held": rows["held"]},
            released=rows["held"].sum(),
            needs_counts=False,
        )

    def tests(self, table: Table) -> Sequence[NestedTest]:
        names = variables_in(self._mortality(table))
        if not any(len(set(table[name])) > 1 for name in names):
            return ()
        constant = replace(self, tagging_mortality="constant")
        return [NestedTest("difference in tagging mortality", constant, self)]

    def design_table(self, **design: Any) -> pd.DataFrame:
        return design_rows(design, held=(TAG_COUNTS, ...)).assign(died=0, shed=0)
