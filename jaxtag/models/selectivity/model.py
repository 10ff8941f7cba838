"""The selectivity model: its options, and the problem that it builds from a table."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from jaxtag.engine.problem import Counts, Derived, Floats, Parameter, Problem
from jaxtag.errors import InputError
from jaxtag.models.base import Model, NestedTest
from jaxtag.models.designs import TAG_COUNTS, design_rows
from jaxtag.models.facts import COMMON_LABELS, ReleaseColumns
from jaxtag.models.options import choice, number, numbers, option, parse_all, switch, table
from jaxtag.models.selectivity.classes import (
    Binned,
    classes_with_returns,
    experiments_of,
    in_classes,
    mean_lengths,
)
from jaxtag.models.selectivity.schema import GROWTH, SCHEMA
from jaxtag.tables.table import Table

if TYPE_CHECKING:
    import pandas as pd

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
        from jaxtag.models.selectivity.fast import FAST_EQUATIONS

        rows, usable, note = _filtered(rows, self.min_classes)
        rows = rows.take(rows["released"] > 0) if rows["released"].any() else rows
        labels, experiment = experiments_of(rows)
        classes, column = np.unique(rows["length"], return_inverse=True)
        shape, at = (experiment.max() + 1, len(classes)), (experiment, column)
        released, returns, merged = np.zeros((3, *shape))
        for cells, values in (
            (released, rows["released"]),
            (returns, rows["returns"]),
            (merged, 1),
        ):
            np.add.at(cells, at, values)
        returns[(released == 0) | (not usable)] = np.nan
        places = np.full(shape, -1)
        places[at] = np.where(merged[at] == 1, rows.rows, -1)

        keys, length = {"length": classes}, mean_lengths(rows, column)
        f = Parameter("f", scale="logit", start=0.2, keys=labels, report=self.experiment_effects)
        cell_keys = {name: values[:, None] for name, values in labels.items()} | keys
        return _ScaledProblem(
            FAST_EQUATIONS[self.curve](self.curve),
            parameters=[*_curve_parameters(self.curve, keys, length), f],
            counts={"returns": Counts(returns, keys=cell_keys, rows=places, columns="returns")},
            data={"released": released, "length": length, "ends": length[[0, -1]]},
            derived=_by_class(self.curve, keys),
            released=released.sum(),
            note=note,
        )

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


class _ScaledProblem(Problem):
    """Refuses true selectivities whose maximum is below 1: every estimate would look biased."""

    def fixed_at(self, values: Mapping[str, ArrayLike]) -> Problem:
        largest = np.max(values.get("selectivity", 1.0))
        if largest < 1:
            raise InputError(
                f"The largest true selectivity is {largest:g}, but selectivities are scaled to a "
                f"maximum of 1. Divide them by {largest:g}, and multiply f by it."
            )
        return super().fixed_at(values)


def _curve_parameters(curve: str, keys: dict[str, Any], length: Floats) -> list[Parameter]:
    """The curve's parameters. Bounds keep them finite where the data do not determine them."""
    middle, span = (length[0] + length[-1]) / 2, (length[-1] - length[0]) or 1.0
    places = (length[0] - 2 * span, length[-1] + 2 * span)
    widths = (span / 200, 20 * span)
    if curve == "trend":
        return [Parameter("slope", scale="plain", start=0.0)]
    if curve in ("logistic", "dome"):
        place, width = ("L50", "selection_range") if curve == "logistic" else ("peak", "spread")
        return [
            Parameter(place, scale="plain", start=middle, bounds=places),
            Parameter(width, start=span / 4, bounds=widths),
        ]
    # A selectivity is a ratio, so its interval is on the log scale. Logit errors diverge near 1.
    fixed = 1.0 if curve == "flat" else None
    return [Parameter("selectivity", start=0.5, keys=keys, bounds=(0, 1), fixed=fixed)]


def _by_class(curve: str, keys: dict[str, Any]) -> list[Derived]:
    """A smooth curve's value in each class. A dome's is on the log scale, since it reaches 1."""
    forms: dict[str, dict[str, Any]] = {
        "trend": {"scale": "logit"},
        "logistic": {"scale": "logit", "bounds": (0, 1)},
        "dome": {"scale": "log", "bounds": (0, 1)},
    }
    return [Derived("selectivity", keys=keys, **forms[curve])] if curve in forms else []


def _filtered(rows: Table, min_classes: int) -> tuple[Table, bool, str]:
    """The rows to fit, whether any of them counts, and a note of what was dropped."""
    experiment = experiments_of(rows)[1]
    passed = classes_with_returns(rows, experiment) >= min_classes
    # A design has no returns yet, and keeps its experiments.
    if passed.all() or not rows["returns"].any():
        return rows, True, ""
    lack = (
        f"returns in fewer than {min_classes} length classes" if min_classes > 1 else "no returns"
    )
    note = f"Dropped {np.sum(~passed)} of {len(passed)} experiments, with {lack}."
    return (rows.take(passed[experiment]), True, note) if passed.any() else (rows, False, note)
