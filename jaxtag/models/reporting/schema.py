"""The rewards table: a row for each experiment, with its standard and high-reward tags."""

from jaxtag.models.rows import at_most
from jaxtag.tables.schema import Column, Schema

EXPERIMENT = Column("experiment", "text", synonyms=("expt", "exp"))
# Each one's last synonym is the paper's symbol.
STANDARD = [
    Column("standard_released", "count", synonyms=("standard_tagged", "released", "Ms")),
    Column(
        "standard_returned", "count", synonyms=("standard_returns", "returns", "returned", "Rs")
    ),
]
HIGH_REWARD = [
    Column(
        "high_reward_released",
        "count",
        synonyms=("high_reward_tags", "high_released", "reward_released", "Mh"),
    ),
    Column(
        "high_reward_returned",
        "count",
        synonyms=("high_reward_returns", "high_returned", "reward_returned", "Rh"),
    ),
]

SCHEMA = Schema(
    [EXPERIMENT, *STANDARD, *HIGH_REWARD],
    checks=[
        at_most("standard_returned", "standard_released"),
        at_most("high_reward_returned", "high_reward_released"),
    ],
)
