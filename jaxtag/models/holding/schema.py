"""The holding table: a row for each batch of tagged fish that was kept in a pen."""

from collections.abc import Iterator

import numpy as np

from jaxtag.models.rows import at_most
from jaxtag.tables.schema import Column, Schema
from jaxtag.tables.table import Fault, Table


def _shed_by_survivors(table: Table) -> Iterator[Fault]:
    if "shed" in table:
        alive = table["held"] - table["died"]
        for row in np.flatnonzero((table["shed"] > alive) & (alive >= 0)):
            yield Fault(row, "shed", f"is more than the {alive[row]:.0f} fish that survived")


SCHEMA = Schema(
    [
        Column("gear", "text", required=False, synonyms=("gear_type",)),
        Column("held", "count", synonyms=("tagged", "caged", "penned")),
        Column("died", "count", synonyms=("dead", "deaths")),
        Column("shed", "count", required=False, synonyms=("lost", "lost_tag", "tags_lost")),
    ],
    checks=[at_most("died", "held"), _shed_by_survivors],
)
