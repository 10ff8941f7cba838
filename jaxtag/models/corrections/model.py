"""The options for losses of tagged fish, each known or estimated jointly from its own table."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from jaxtag.engine.problem import Arrays, Counts, Parameter
from jaxtag.errors import abridged
from jaxtag.models.base import Model
from jaxtag.models.holding.model import holding_block
from jaxtag.models.holding.schema import SCHEMA as HOLDING
from jaxtag.models.options import LEAST, MAX_RATE, TableParser, number, option, table
from jaxtag.models.tag_loss.model import double_tag_block
from jaxtag.models.tag_loss.schema import LIKE_TAG_COLUMNS, double_tags
from jaxtag.tables.table import Table

LOSSES = ("shedding", "retention", "tagging_mortality")
#: Each rate's default, at which it has no effect, and the parameter that estimates it.
RATES = {
    "reporting": (1.0, Parameter("reporting", start=0.7, bounds=(0, 1))),
    "shedding": (0.0, Parameter("shedding", start=0.2, bounds=(0, MAX_RATE))),
    "retention": (1.0, Parameter("retention", scale="logit", start=0.95)),
    "tagging_mortality": (0.0, Parameter("tagging_mortality", scale="logit", start=0.05)),
}


def rate(name: str, given: Any, experiments: Table, estimable: bool) -> Parameter:
    """A rate for each experiment: as given, or estimated, or from its column, or of no effect."""
    neutral, form = RATES[name]
    if given is None and not estimable and name in experiments:
        given = experiments[name]
    if np.ndim(given):
        return replace(form, keys={"experiment": experiments["experiment"]}, fixed=given)
    fixed = neutral if given is None and not estimable else given
    return replace(form, fixed=fixed, index=np.zeros(len(experiments), dtype=np.int64))


def known_rates(parameters: list[Parameter]) -> Arrays | None:
    """The fixed parameters' values, or None if any of the rates is estimated."""
    known = {p.name: np.asarray(p.fixed) for p in parameters if p.is_fixed}
    return known if set(RATES) <= set(known) else None


class Corrections(NamedTuple):
    """What the losses add to a problem."""

    parameters: list[Parameter]
    counts: dict[str, Counts]
    data: Arrays
    fish: float  # in the auxiliary tables, for the sample size
    note: str


def double_tags_option() -> Any:
    return option(
        TableParser(double_tags, "the double-tag table", reads=LIKE_TAG_COLUMNS),
        "A tag-loss table, to estimate shedding and retention jointly.",
    )


def holding_option() -> Any:
    return option(
        table(HOLDING, "the holding table"),
        "A holding table, to estimate tagging mortality and retention jointly.",
    )


def measured_losses(double_tags: Table | None, holding: Table | None) -> set[str]:
    """Those of LOSSES that the auxiliary tables measure."""
    measured = set() if double_tags is None else {"shedding", "retention"}
    if holding is not None:
        measured |= (
            {"tagging_mortality", "retention"} if "shed" in holding else {"tagging_mortality"}
        )
    return measured


def auxiliary(
    double_tags: Table | None, holding: Table | None, given: Mapping[str, Any]
) -> Corrections:
    """The auxiliary tables' counts and data. In `given`, each of LOSSES is a number if fixed."""
    data: Arrays = {}
    counts, fish, note = {}, 0.0, ""
    if double_tags is not None:
        block, known = double_tag_block(double_tags, given["retention"], given["shedding"])
        counts["double_tags"] = replace(block, table="double_tags")
        data |= {f"double_{name}": values for name, values in known.items()}
        fish += known["returned"].sum()
    if holding is not None:
        block = holding_block(holding, given["tagging_mortality"], given["retention"])
        counts["holding"] = replace(block, table="holding")
        data["held"] = holding["held"]
        fish += data["held"].sum()
        gears = [*dict.fromkeys(holding["gear"])] if "gear" in holding else []
        if len(gears) > 1 and given["tagging_mortality"] in (None, "constant"):
            note = (
                f"One tagging mortality is fitted to the pens of {abridged(gears, 5)}. Keep only "
                "those that were treated like the released fish."
            )
    return Corrections([], counts, data, fish, note)


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class CorrectedModel(Model):
    """The base of the models that correct returns for deaths and for lost tags."""

    M: float = option(number(0, MAX_RATE), "Natural mortality, per year.", 0.2)
    shedding: float | None = option(
        number(0, MAX_RATE),
        "Tag loss, per year. By default from double_tags, or else the table's column, or else 0.",
    )
    retention: float | None = option(
        number(LEAST, 1),
        "The share of tags that stay on at first. By default from double_tags and holding, or "
        "else the table's column, or else 1.",
    )
    tagging_mortality: float | None = option(
        number(0, 1 - LEAST),
        "The share of fish that tagging kills. By default from holding, or else the table's "
        "column, or else 0.",
    )
    double_tags: Any = double_tags_option()
    holding: Any = holding_option()

    def _corrections(self, experiments: Table) -> Corrections:
        """The losses of the experiments, which have a row each."""
        given = {name: getattr(self, name) for name in LOSSES}
        measured = measured_losses(self.double_tags, self.holding)
        parameters = [rate(name, given[name], experiments, name in measured) for name in LOSSES]
        parameters.append(Parameter("M", fixed=self.M))
        return auxiliary(self.double_tags, self.holding, given)._replace(parameters=parameters)
