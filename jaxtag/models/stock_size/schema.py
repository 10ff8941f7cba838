"""The returns table, with a row for each experiment and pulse, and the table of catches."""

from collections.abc import Callable, Iterator

import numpy as np

from jaxtag.models.corrections.schema import KNOWN_RATES
from jaxtag.models.reporting.schema import EXPERIMENT
from jaxtag.models.rows import at_most
from jaxtag.tables.schema import Column, Schema
from jaxtag.tables.table import Fault, Table

MAX_YEARS = 100
PULSE = Column("pulse", "count", synonyms=("fishing_pulse",))


def _in_years(name: str) -> Callable[[Table], Iterator[Fault]]:
    def check(table: Table) -> Iterator[Fault]:
        for row in np.flatnonzero(np.abs(table[name]) > MAX_YEARS):
            yield Fault(row, name, "must be in years since the time of N0, as 0.4 is for late May")

    return check


def _available(table: Table) -> Iterator[Fault]:
    for row in np.flatnonzero((table["availability"] == 0) & (table["catch"] > 0)):
        yield Fault(row, "catch", "is greater than any possible stock, as none of it is available")


SCHEMA = Schema(
    [
        EXPERIMENT,
        Column("release_time", synonyms=("tagging_time",)),
        Column("released", "count", synonyms=("tagged", "marked", "releases")),
        *KNOWN_RATES,
        PULSE,
        Column("returns", "count", blank=True, synonyms=("returned", "recaptured", "recaptures")),
    ],
    checks=[at_most("returns", "released"), _in_years("release_time")],
)

CATCH = Schema(
    [
        PULSE,
        Column("time", low=0, synonyms=("pulse_time",)),
        Column("catch", low=0, synonyms=("catch_numbers", "numbers_caught")),
        Column("availability", default=1.0, low=0, high=1, synonyms=("available",)),
    ],
    checks=[_in_years("time"), _available],
)
