"""What a model states about itself, for figures and for the costs of a study."""

from typing import NamedTuple

from jaxtag.tables.table import Table

#: The meaning and the unit of the quantities that several models share. The meaning is empty
#: where the name says it.
COMMON_LABELS = {
    "F": ("Fishing mortality", "per year"),
    "M": ("Natural mortality", "per year"),
    "Z": ("Total mortality", "per year"),
    "S": ("Survival", "share"),
    "u": ("Exploitation", "share"),
    "f": ("Recovery rate", "share"),
    "shedding": ("", "per year"),
    **dict.fromkeys(["reporting", "retention", "tagging_mortality"], ("", "share")),
}
USUAL_RELEASES = ("released", "standard_released", "high_reward_released", "held")


class ReleaseColumns(NamedTuple):
    """How a table records its releases. A table need not have every column that is named."""

    #: The columns that count tagged animals.
    counts: tuple[str, ...] = ("released",)
    #: Rows that differ only in these columns repeat one release, whose tags count once.
    outcomes: tuple[str, ...] = ()
    #: The columns, of releases or of returns, that count only high-reward tags.
    high_reward_counts: tuple[str, ...] = ()
    #: The columns in which `high` marks a row of high-reward tags.
    high_reward_markers: tuple[str, ...] = ("reward", "tag")
    #: The outcome column in which `planted` marks a batch of its own, put into the catch.
    planted_marker: str = ""


def usual_release_columns(table: Table) -> ReleaseColumns:
    """For a model that states nothing: columns mean what they do in the built-in models.

    Users' models rely on these rules, so a new built-in model states its own and adds none here.
    """
    repeated = {
        "release_region": ("region", "year", "season", "tags_returned"),
        "release_time": ("pulse",),
        "release_year": ("fate", "source"),
    }
    outcomes = next((columns for name, columns in repeated.items() if name in table), ())
    high = tuple(name for name in table.columns if name.startswith("high_reward"))
    return ReleaseColumns(USUAL_RELEASES, outcomes, high, planted_marker="source")
