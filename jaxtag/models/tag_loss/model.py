"""The tag-loss model's options, and the problem that it builds from a table."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxtag.engine.problem import Arrays, Counts, Problem
from jaxtag.errors import InputError
from jaxtag.models.base import Model
from jaxtag.models.designs import TAG_COUNTS, design_rows
from jaxtag.models.facts import COMMON_LABELS
from jaxtag.models.options import LEAST, MAX_RATE, choice, items, number, numbers, option, text
from jaxtag.models.rows import row_grid
from jaxtag.models.structure import Structure, structure_or_named, variables_in
from jaxtag.models.tag_loss import unlike
from jaxtag.models.tag_loss.parameters import FORMS, MAX_DECLINE, ByType
from jaxtag.models.tag_loss.schema import (
    COUNTS,
    KEPT,
    MAX_YEARS,
    NO_TIMES,
    SCHEMA,
    TYPES,
    double_tags,
)
from jaxtag.tables.table import Fault, Table

if TYPE_CHECKING:
    import pandas as pd

    from jaxtag.models.tag_loss.equations import TagLossEquations

REGRESSION = (
    "The regression's shedding is the rate at which a fish loses either of its two tags: about "
    "twice the rate for one tag."
)
#: The 15 weeks of short-term loss in Cadigan and Brattey (1999).
EARLY_DURATION = 15 / 52
SINGLE_FISH = "With a row for each fish, the deviance and c_hat say nothing about the fit."


def parse_early_duration(value: Any) -> float:
    if (years := float(number(0)(value))) > 2:
        raise ValueError(f"is in years, and at most 2. For {years:g} weeks, write {years / 52:.3g}")
    return years


def double_tag_block(
    rows: Table, retention: Structure | None, shedding: Structure | None, keys: Sequence[str] = ()
) -> tuple[Counts, Arrays]:
    """The returns with two like tags, and their known inputs. The rates are numbers where fixed."""
    if KEPT[0] in rows:
        raise InputError(
            f"{rows.source} tells two unlike tags apart, and this model has one type. Fit it with "
            "the tag-loss model and give that type's rates, or add up first_only and second_only "
            "as one_tag if the tags are alike."
        )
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
    retention x exp(-shedding x time), whatever becomes of the other. Unlike tags each have their
    own rates, unless a formula says otherwise.
    """

    kind = "tag-loss"
    example = "example:placentia-double-tags"
    compared = "example:placentia-double-tags --model retention=constant --model retention=1"
    schema = SCHEMA
    parameter_labels = COMMON_LABELS | dict.fromkeys(
        ["decline", "early_shedding"], ("", "per year")
    )

    retention: ByType | None = option(
        structure_or_named(LEAST, 1),
        "The share of tags that stay on at first: a number, constant, a column or a formula. "
        "By default constant, or 1 in the regression.",
    )
    shedding: ByType = option(
        structure_or_named(0, MAX_RATE),
        "The later rate of loss, per year: a number, constant, a column, a formula, or known "
        "values for some tag types, as in dart=0.1.",
        "constant",
    )
    method: str = option(
        choice("likelihood", "regression"),
        "likelihood follows each tag. regression is the paper's: the log of the share of returns "
        "with both tags, against time.",
        "likelihood",
    )

    permanent: str | None = option(
        text,
        "The type that is a permanent mark, and never lost: its name in the table, or else first "
        "or second.",
    )
    decline: ByType | None = option(
        structure_or_named(0, MAX_DECLINE),
        "Lets the rate of loss fall with time, as shedding / (1 + decline x time): a number, "
        "constant, a column or a formula.",
    )
    early_shedding: ByType | None = option(
        structure_or_named(0, MAX_RATE),
        "A rate of loss of its own until early_duration, per year: a number, constant, a column "
        "or a formula.",
    )
    early_duration: float | None = option(
        parse_early_duration,
        "How long early_shedding lasts, in years. Default: 0.288, or 15 weeks.",
    )

    def conflicts(self) -> Iterator[str]:
        if self.decline is not None and self.early_shedding is not None:
            yield "decline and early_shedding are two ways for the rate to fall: choose one."
        if self.decline is not None and self.shedding == 0:
            yield "decline applies to shedding, which is fixed at 0: leave one of them out."
        if self.early_duration is not None and self.early_shedding is None:
            yield "early_duration applies only to early_shedding: give that too."

    def table(self, data: Any) -> Table:
        return double_tags(data)

    def _structures(self) -> dict[str, Any]:
        """The structure of each parameter that is in use."""
        given = {name: getattr(self, name) for name in FORMS}
        given["retention"] = self.retention or (1.0 if self.method == "regression" else "constant")
        return {name: spec for name, spec in given.items() if spec is not None}

    def problem(self, rows: Table) -> Problem:
        from jaxtag.models.tag_loss import fast

        specs, regression = self._structures(), self.method == "regression"
        varying = [spec for spec in specs.values() if not isinstance(spec, Mapping)]
        keys = [name for spec in varying for name in variables_in(spec)]
        if "time" not in rows and (self.shedding != 0 or self.early_shedding is not None):
            raise InputError(f"{rows.source} {NO_TIMES}")
        notes = [REGRESSION] if regression else []
        equations: type[TagLossEquations] = fast.RoughTagLossEquations
        if KEPT[0] in rows or self.permanent is not None:
            if regression:
                raise InputError("The regression is for two like tags. Use the likelihood.")
            parameters, counts, data = unlike.pairs(rows, specs, self.permanent, keys)
        else:
            notes += unlike.about_pooling(rows, specs)
            grid, every = row_grid(rows, COUNTS), np.ones(len(rows), dtype=bool)
            parameters = [grid.parameter(n, spec, every, **FORMS[n]) for n, spec in specs.items()]
            # An early rate can lose tags where the later one is 0.
            shedding = "constant" if self.early_shedding else specs["shedding"]
            block, data = double_tag_block(rows, specs["retention"], shedding, keys)
            counts = {"two_tags": block}
            if self.decline is None and self.early_shedding is None:
                equations = fast.FastTagLossEquations if keys else fast.ConstantTagLossEquations
                data |= {f"knows_{p.name}": float(p.is_fixed) for p in parameters}
        if self.early_shedding is not None:
            duration = EARLY_DURATION if self.early_duration is None else self.early_duration
            data["early"] = np.minimum(data["time"], duration)
        if data["returned"].max() == 1:
            notes.append(SINGLE_FISH)
        return Problem(
            equations(regression),
            parameters=parameters,
            counts=counts,
            data=data,
            released=data["returned"].sum(),
            note=" ".join(notes),
            needs_counts=False,
        )

    def advice(self, unidentified: Sequence[str]) -> str:
        if "decline" in unidentified and "shedding" not in unidentified:
            return "Where no tags are shed, the rate cannot fall: leave decline out."
        return "Returns at several times at liberty would help. Or fix retention or shedding."

    def design_table(self, **design: Any) -> pd.DataFrame:
        types = dict.fromkeys(TYPES, (lambda value: tuple(map(str, items(value))), None))
        rows = design_rows(
            design, time=(numbers(number(0, MAX_YEARS)), ...), returns=(TAG_COUNTS, ...), **types
        )
        lost = KEPT if any(name in rows for name in TYPES) else ["one_tag"]
        return rows.rename(columns={"returns": "two_tags"}).assign(**dict.fromkeys(lost, 0))
