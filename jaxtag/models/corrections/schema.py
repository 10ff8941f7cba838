"""The columns that give an experiment known rates of its own."""

from jaxtag.models.options import LEAST, MAX_RATE
from jaxtag.tables.schema import Column

KNOWN_RATES = [
    Column("reporting", required=False, low=LEAST, high=1, synonyms=("reporting_rate", "lambda")),
    Column("shedding", required=False, low=0, high=MAX_RATE, synonyms=("shedding_rate",)),
    Column("retention", required=False, low=LEAST, high=1),
    Column("tagging_mortality", required=False, low=0, high=1 - LEAST),
]
