"""The selectivity table: a row for each experiment and length, and for each gear and period."""

from jaxtag.models.rows import at_most
from jaxtag.tables.schema import Column, Schema

PERIOD = Column("period", "text", required=False, synonyms=("era",))
LENGTH = Column(
    "length",
    low=0,
    synonyms=("length_class", "release_length", "length_at_release", "fork_length", "size"),
)

SCHEMA = Schema(
    [
        Column("gear", "text", required=False, synonyms=("gear_type",)),
        PERIOD,
        Column("experiment", "text", default="1", synonyms=("expt", "exp")),
        LENGTH,
        Column("mean_length", required=False, low=0),
        Column("released", "count", synonyms=("tagged", "marked", "releases")),
        Column("returns", "count", synonyms=("returned", "recaptured", "recaptures", "recovered")),
    ],
    checks=[at_most("returns", "released")],
)

#: A row for each fish that was measured at release and at recapture.
GROWTH = Schema(
    [
        PERIOD,
        LENGTH,
        Column("recapture_length", low=0, blank=True, synonyms=("length_at_recapture",)),
    ]
)
