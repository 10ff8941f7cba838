"""The columns of the tables of releases, recaptures and landings."""

from collections.abc import Sequence
from dataclasses import replace

from jaxtag.tables.schema import Column, Schema


def _optional(name: str, kind: str, synonyms: str = "", **rules: object) -> Column:
    """An optional column. A blank in it is no error: the row is left out, and listed."""
    others = tuple(synonyms.split())
    return Column(name, kind, required=False, blank=True, synonyms=others, **rules)  # type: ignore[arg-type]


TAG_NUMBER = Column(
    "tag_number",
    "text",
    blank=True,
    synonyms=(
        "tag_id", "tag_no", "tag_nr", "tag_num", "tag_code", "tag_1", "tag_number_1", "fish_id",
        "band_number", "ring_number", "tag",
    ),
)  # fmt: skip
SECOND_TAG = _optional("second_tag_number", "text", "tag_2 tag_number_2 tag_id_2 second_tag")
NUMBERS = ("tag_number", "second_tag_number")
AT_LIBERTY = ("days_at_liberty", "months_at_liberty")

#: These take the place of tag numbers where the releases are counts of fish.
RELEASED = Column("released", "count", blank=True, synonyms=("count", "number", "number_of_fish"))
RETURNS = _optional("returns", "count", "number number_of_fish")
BATCH = _optional("batch", "text", "batch_id batch_no batch_code batch_number lot release_id")

RELEASES = [
    _optional(
        "release_date",
        "date range",
        "date_released date_of_release tagging_date tag_date date_tagged rel_date banding_date "
        "date_banded ringing_date date_ringed date dato",
    ),
    _optional("experiment", "text"),
    _optional("tag_type", "text", "tag"),
    _optional("second_tag_type", "text", "tag_type_2 tag_2_type"),
    _optional("tags", "count", "n_tags number_of_tags tags_released", low=1, high=2),
    _optional("reward", "text", choices=("standard", "high")),
    _optional("length", "number", "release_length length_at_release fork_length length_cm", low=0),
    _optional("region", "text", "release_region release_area area"),
    _optional("group", "text"),
    _optional("age", "text"),
    _optional("period", "text"),
    _optional("gear", "text", "gear_type"),
]
RECAPTURES = [
    _optional(
        "recapture_date",
        "date range",
        "date_recaptured date_of_recapture recovery_date date_recovered return_date recap_date "
        "date_returned catch_date date_caught encounter_date date dato",
    ),
    _optional("days_at_liberty", "number", "days_at_large days_out", low=0, high=36_525),
    _optional("months_at_liberty", "number", "months_at_large months_out", low=0, high=1200),
    _optional("tags_returned", "count", "tags tags_at_recapture n_tags", low=1, high=2),
    _optional("tag_kept", "text"),
    _optional("fate", "text", choices=("harvested", "released")),
    _optional("source", "text", choices=("voluntary", "solicited")),
    _optional("gear", "text", "gear_type recapture_gear"),
    _optional("region", "text", "recapture_region recapture_area area"),
    _optional("recapture_length", "number", "length_at_recapture length length_cm", low=0),
]
#: For fish held in pens, the second table gives their fates.
LOSSES = [_optional("fate", "text", "outcome event", choices=("died", "shed", "survived"))]

LANDINGS = Schema(
    [
        Column("date", "date", blank=True, synonyms=("landing_date", "date_landed", "day")),
        _optional("catch", "number", "catch_numbers numbers_caught", low=0),
        _optional("weight", "number", "landed_weight", low=0),
    ]
)
REGIONAL_LANDINGS = Schema(
    [*LANDINGS.columns, Column("region", "text", blank=True, synonyms=("area",))]
)


def in_use(columns: Sequence[Column], listed: str) -> list[Column]:
    """The columns that a kind lists. A name that ends in ? or ~ is of an optional one."""
    uses = [name.rstrip("?~") for name in listed.split()]
    chosen = [replace(c, required=c.name in listed.split()) for c in columns if c.name in uses]
    return [TAG_NUMBER, SECOND_TAG, *chosen]


def fleet_column(name: str) -> Column:
    """The column of the recaptures that the user names for the fleets."""
    synonyms = next((column.synonyms for column in RECAPTURES if column.name == name), ())
    return Column(name, "text", blank=True, synonyms=synonyms)


def as_carried(described: Sequence[Column], own: Sequence[Column]) -> list[Column]:
    """Columns of the releases as a recapture gives them, under no header that its `own` take."""
    taken = {name for column in own for name in (column.name, *column.synonyms)}
    return [
        replace(
            column,
            name=f"release_{column.name.removeprefix('release_')}",
            required=False,
            synonyms=tuple(name for name in (column.name, *column.synonyms) if name not in taken),
        )
        for column in described
    ]
