"""The selectivity model's options."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

from jaxtag.errors import InputError
from jaxtag.models.base import Model, NestedTest
from jaxtag.models.designs import TAG_COUNTS, design_rows
from jaxtag.models.facts import COMMON_LABELS, ReleaseColumns
from jaxtag.models.options import choice, number, numbers, option, parse_all, switch, table
from jaxtag.models.selectivity.classes import Binned, in_classes
from jaxtag.models.selectivity.schema import GROWTH, SCHEMA

if TYPE_CHECKING:
    import pandas as pd

    from jaxtag.engine.problem import Problem
    from jaxtag.tables.table import Table

LENGTH = number(0)


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Selectivity(Model):
    """The selectivity of each gear by length, from the returns of many experiments.

    Myers and Hoenig (1996). Returns are binomial, with the chance f[experiment] x
    selectivity[length], and the largest selectivity is 1. Each gear and period is a fit.
    """

    kind = "selectivity"
    example = "example:selectivity --top 85"
    compared = "example:selectivity --top 85 --model curve=logistic --model curve=dome"
    schema = SCHEMA
    parameter_labels = COMMON_LABELS | {
        "selectivity": ("", "largest = 1"),
        "slope": ("", "per unit of length"),
    }
    release_columns = ReleaseColumns()
    splits = ("gear", "period")

    curve: str = option(
        choice("classes", "logistic", "dome", "trend", "flat"),
        "classes gives each length class its own value. logistic rises to 1, dome is a normal "
        "curve, trend is log-linear, and flat has no length effect.",
        "classes",
    )
    width: float | None = option(
        number(1e-6), "Bin lengths into classes of this width, each named by its lower edge."
    )
    top: float | None = option(LENGTH, "Join this length and all longer ones in one open class.")
    min_length: float | None = option(LENGTH, "Leave out fish shorter than this.")
    min_classes: int = option(
        number(1, 1000, whole=True),
        "Drop experiments with returns in fewer length classes than this. The paper uses 2.",
        1,
    )
    pool_periods: bool = option(switch, "Fit one curve to all the periods of a gear.", False)
    trend_from: float | None = option(
        LENGTH, "Also test for a linear trend in log selectivity, from this length up."
    )
    growth: Any = option(
        table(GROWTH, "the growth table", may_lack=True),
        "A table of length and recapture_length, to check growth at liberty.",
    )
    experiment_effects: bool = option(
        switch, "Also report f, each experiment's recovery rate at a selectivity of 1.", False
    )

    def conflicts(self) -> Iterator[str]:
        for name in ("min_length", "trend_from"):
            if self.top is not None and (getattr(self, name) or 0) >= self.top > 0:
                yield f"{name} must be less than top, or only one length class is left."

    def table(self, data: Any) -> Table:
        checked = super().table(data.unbinned if isinstance(data, Binned) else data)
        if self.trend_from is not None:
            longer = in_classes(checked, self.width, self.top, self._trend_start())
            if len(set(longer["length"])) < 2:
                raise InputError(f"trend_from = {self.trend_from:g} leaves only one length class.")
        return in_classes(checked, self.width, self.top, self.min_length)

    def _trend_start(self) -> float:
        return max(self.trend_from or 0, self.min_length or 0)

    def split_by(self, table: Table) -> Sequence[str]:
        return [n for n in super().split_by(table) if not (n == "period" and self.pool_periods)]

    def problem(self, rows: Table) -> Problem:
        from jaxtag.models.selectivity.arrays import pose

        return pose(self, rows)

    def tests(self, table: Table) -> Sequence[NestedTest]:
        flat, classes = replace(self, curve="flat"), replace(self, curve="classes")
        tests = [NestedTest("length effect", flat, classes if self.curve == "flat" else self)]
        if self.curve not in ("classes", "flat"):
            tests.append(NestedTest("departure from the curve", self, classes))
        if "period" in table and len(set(table["period"])) > 1 and self.curve != "flat":
            pooled, apart = (replace(self, pool_periods=pool) for pool in (True, False))
            tests.append(NestedTest("change between periods", pooled, apart))
        if self.trend_from is not None:
            null = replace(flat, min_length=self._trend_start())
            name = f"trend from {self.trend_from:g}"
            tests.append(NestedTest(name, null, replace(null, curve="trend")))
        return tests

    def details(self, table: Table) -> Mapping[str, pd.DataFrame]:
        from jaxtag.models.selectivity.details import dropped, growth

        frames = {"dropped": dropped(table, self.split_by(table), self.min_classes)}
        return frames if self.growth is None else frames | {"growth": growth(self.growth)}

    def advice(self, unidentified: Sequence[str]) -> str:
        if self.curve != "classes":
            return 'The returns do not show the shape of this curve: try curve="classes".'
        return "Experiments must overlap in the lengths that came back. Wider classes may help."

    def design_table(self, **design: Any) -> pd.DataFrame:
        import pandas as pd

        given = {"experiments": (number(1, 900, whole=True), design.pop("experiments", 1))}
        experiments = pd.DataFrame(
            {"experiment": range(parse_all(given, "design.")["experiments"])}
        )
        classes = design_rows(design, length=(numbers(LENGTH), ...), released=(TAG_COUNTS, ...))
        return (experiments + 1).merge(classes, how="cross").assign(returns=0)
