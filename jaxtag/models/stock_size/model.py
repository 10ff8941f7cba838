"""The stock-size model's options."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from jaxtag.errors import InputError
from jaxtag.models.corrections.model import CorrectedModel
from jaxtag.models.designs import TAG_COUNTS, design_rows
from jaxtag.models.facts import COMMON_LABELS, ReleaseColumns
from jaxtag.models.options import LEAST, number, numbers, option, required, table
from jaxtag.models.reporting.schema import SCHEMA as REWARDS
from jaxtag.models.stock_size.schema import CATCH, MAX_YEARS, SCHEMA

if TYPE_CHECKING:
    import pandas as pd

    from jaxtag.engine.problem import Problem
    from jaxtag.tables.table import Table


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class StockSize(CorrectedModel):
    """The size N0 of a closed stock, from the tag returns and catches of a pulse fishery.

    Brattey and Cadigan (1998), section 2.5. As there, deviance / df scales errors and profiles.
    """

    kind = "stock-size"
    example = (
        "example:placentia-returns --catch example:placentia-catch --shedding 0.876 "
        "--tagging-mortality 0.05"
    )
    compared = (
        "example:placentia-returns --catch example:placentia-catch "
        "--model shedding=0.454 --model shedding=0.876"
    )
    schema = SCHEMA
    parameter_labels = COMMON_LABELS | {
        "N0": ("Initial stock", "fish"),
        "N": ("Stock", "fish"),
        "biomass": ("", "units of the weights"),
    }
    release_columns = ReleaseColumns(outcomes=("pulse",))
    default_c_hat = "deviance"
    # The well-behaved cells of a joint fit's further tables would hide the returns' scatter.
    c_hat_block = ("returns", 1)

    catch: Any = required(
        table(CATCH, "the catch table"), "A table of pulse, time, and catch in numbers of fish."
    )
    availability: float | None = option(
        number(LEAST, 1),
        "The share of the stock open to the fishery. By default the catch table's column, or 1.",
    )
    mean_weight: float | None = option(
        number(1e-12), "The weight of one fish, in the unit wanted for biomass."
    )
    reporting: float | None = option(
        number(LEAST, 1), "The reporting rate. By default from rewards, or else the table's column."
    )
    rewards: Any = option(
        table(REWARDS, "the rewards table"),
        "A table of high-reward tags, to estimate the reporting rate jointly.",
    )
    N0: float | None = option(number(1), "Fix the stock at time 0, in place of estimating it.")

    def table(self, data: Any) -> Table:
        checked = super().table(data)
        if self.reporting is None and self.rewards is None and "reporting" not in checked:
            raise InputError(
                f"{checked.source} has no column 'reporting'. Add it, or give `reporting` as a "
                "number, or give `rewards` to estimate it."
            )
        return checked

    def problem(self, rows: Table) -> Problem:
        from jaxtag.models.stock_size.arrays import pose

        return pose(self, rows)

    def advice(self, unidentified: Sequence[str]) -> str:
        return "Fix the rates that the further tables say nothing about."

    def design_table(self, **design: Any) -> pd.DataFrame:
        times = numbers(number(-MAX_YEARS, MAX_YEARS))
        rows = design_rows(design, released=(TAG_COUNTS, ...), release_time=(times, (0.0,)))
        pulses = self.catch.to_frame()[["pulse"]].drop_duplicates()
        return rows.assign(experiment=rows.index + 1).merge(pulses, how="cross").assign(returns=0)
