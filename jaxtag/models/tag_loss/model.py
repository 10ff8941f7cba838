"""The tag-loss model's options, and the problem that it builds from a table."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxtag.engine.problem import Arrays, Counts, Problem
from jaxtag.errors import InputError
from jaxtag.models.base import Model
from jaxtag.models.designs import TAG_COUNTS, design_rows
from jaxtag.models.facts import COMMON_LABELS
from jaxtag.models.options import LEAST, MAX_RATE, choice, number, numbers, option
from jaxtag.models.rows import row_grid
from jaxtag.models.structure import Structure, structure, variables_in
from jaxtag.models.tag_loss.schema import MAX_YEARS, NO_TIMES, SCHEMA, double_tags
from jaxtag.tables.table import Fault, Table

if TYPE_CHECKING:
    import pandas as pd

REGRESSION = (
    "The regression's shedding is the rate at which a fish loses either of its two tags: about "
    "twice the rate for one tag."
)
SINGLE_FISH = "With a row for each fish, the deviance and c_hat say nothing about the fit."


def double_tag_block(
    rows: Table, retention: Structure | None, shedding: Structure | None, keys: Sequence[str] = ()
) -> tuple[Counts, Arrays]:
    """The returns with two tags, and their known inputs. The rates are numbers where fixed."""
    if "time" not in rows and shedding != 0:
        raise InputError(f"{rows.source} {NO_TIMES}")
    time = rows["time"] if "time" in rows else np.zeros(len(rows))
    if retention == 1:
        reason = (
            "is impossible if retention is 1 and no tag has had time to be shed. Estimate retention"
        )
        impossible = (rows["one_tag"] > 0) & ((time == 0) | (shedding == 0))
        rows.refuse(Fault(row, "one_tag", reason) for row in np.flatnonzero(impossible))
    returned = rows["one_tag"] + rows["two_tags"]
    labels = [name for name in dict.fromkeys([*keys, "time"]) if name in rows]
    counts = rows.counts("two_tags", keys=labels, complement="one_tag")
    counts = replace(counts, values=np.where(returned > 0, counts.values, np.nan))
    return counts, {"time": time, "returned": returned}


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class TagLoss(Model):
    """Initial retention and the rate of shedding, from fish released with two tags.

    Brattey and Cadigan (1998), equation 5. Each tag stays on with the chance
    retention x exp(-shedding x time), whatever becomes of the other.
    """

    kind = "tag-loss"
    example = "example:placentia-double-tags"
    compared = "example:placentia-double-tags --model retention=constant --model retention=1"
    schema = SCHEMA
    parameter_labels = COMMON_LABELS

    retention: Structure | None = option(
        structure(LEAST, 1),
        "The share of tags that stay on at first: a number, constant, a column or a formula. "
        "By default constant, or 1 in the regression.",
    )
    shedding: Structure = option(
        structure(0, MAX_RATE),
        "The later rate of loss, per year: a number, constant, a column or a formula.",
        "constant",
    )
    method: str = option(
        choice("likelihood", "regression"),
        "likelihood follows each tag. regression is the paper's: the log of the share of returns "
        "with both tags, against time.",
        "likelihood",
    )

    def table(self, data: Any) -> Table:
        return double_tags(data)

    def problem(self, rows: Table) -> Problem:
        from jaxtag.models.tag_loss.fast import ConstantTagLossEquations, FastTagLossEquations

        regression = self.method == "regression"
        retention = self.retention or (1.0 if regression else "constant")
        grid, every = row_grid(rows, ("one_tag", "two_tags")), np.ones(len(rows), dtype=bool)
        parameters = [
            grid.parameter("retention", retention, every, scale="logit", start=0.9),
            grid.parameter(
                "shedding", self.shedding, every, scale="log", start=0.2, bounds=(0, MAX_RATE)
            ),
        ]
        keys = [*variables_in(retention), *variables_in(self.shedding)]
        counts, data = double_tag_block(rows, retention, self.shedding, keys)
        notes = [REGRESSION] if regression else []
        if data["returned"].max() == 1:
            notes.append(SINGLE_FISH)
        return Problem(
            (FastTagLossEquations if keys else ConstantTagLossEquations)(regression),
            parameters=parameters,
            counts={"two_tags": counts},
            data=data | {f"knows_{p.name}": float(p.is_fixed) for p in parameters},
            released=data["returned"].sum(),
            note=" ".join(notes),
            needs_counts=False,
        )

    def advice(self, unidentified: Sequence[str]) -> str:
        return "Returns at several times at liberty would help. Or fix retention or shedding."

    def design_table(self, **design: Any) -> pd.DataFrame:
        rows = design_rows(
            design, time=(numbers(number(0, MAX_YEARS)), ...), returns=(TAG_COUNTS, ...)
        )
        return rows.rename(columns={"returns": "two_tags"}).assign(one_tag=0)
