"""The table of landings, and the migration model's catches that it adds up to."""

from collections.abc import Collection

import numpy as np
import pandas as pd

from jaxtag.engine.problem import Floats
from jaxtag.errors import InputError
from jaxtag.tables.checking import check
from jaxtag.tables.schema import Schema
from jaxtag.tabulation.ledger import Ledger
from jaxtag.tabulation.records import Records
from jaxtag.tabulation.schema import REGIONAL_LANDINGS
from jaxtag.tabulation.settings import Settings


def read_landings(
    records: Records, settings: Settings, schema: Schema, *, weighed: bool = False
) -> tuple[Ledger, dict[str, Floats]]:
    """The landings, and each row's `catch` in numbers. With `weighed`, its `weight` will do."""
    table = check(settings.landings, schema, own=settings.by)
    given = [name for name in ("catch", "weight") if name in table]
    needed = ["catch"] if settings.mean_weight is None else ["weight"]
    if weighed and settings.mean_weight is None:
        needed = given or needed
    if needed[0] not in table:
        raise InputError(
            f"{table.source} needs the column 'catch', in numbers of fish, or else the column "
            "'weight' together with the option mean_weight."
        )
    ledger = Ledger("landings", table)
    for name in ("date", "region", *needed, *settings.by):
        ledger.require(name)
    records.ledgers.append(ledger)
    records.notes += table.notes
    amounts = {name: table[name] for name in needed}
    if settings.mean_weight is not None:
        amounts = {"catch": table["weight"] / settings.mean_weight} | amounts
    return ledger, amounts


def catch_by_region(
    records: Records, settings: Settings, regions: Collection[str], years: range
) -> pd.DataFrame:
    """The catch of each region and period that the table of returns covers."""
    landings, amounts = read_landings(records, settings, REGIONAL_LANDINGS, weighed=True)
    table = landings.table
    year = settings.years(table["date"])
    landings.leave_out(~np.isin(year, years), "outside the years of the tags")
    landings.leave_out(~np.isin(table["region"], list(regions)), "region without tags")
    if not landings.counted.any():
        raise InputError(f"{table.source} has no landings in the regions and years of the tags.")
    if unshared := [name for name in settings.by if name not in table]:
        records.notes.append(
            f"{table.source} has no column {unshared[0]!r}, so a fit by {unshared[0]} gives each "
            "the whole catch."
        )
    keys = {name: table[name] for name in (*settings.by, "region") if name in table}
    keys |= {"year": year, "season": settings.seasons_of(table["date"])}
    rows = pd.DataFrame(keys | amounts)[landings.counted]
    return rows.groupby(list(keys), as_index=False).sum()
