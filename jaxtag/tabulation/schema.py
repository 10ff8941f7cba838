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

RELEASES = [
    _optional(
        "release_date",
        "date",
        "date_released date_of_release tagging_date tag_date date_tagged rel_date date dato",
    ),
    _optional("experiment", "text"),
    _optional("tag_type", "text", "tag"),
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
        "date",
        "date_recaptured date_of_recapture recovery_date date_recovered return_date recap_date "
        "date_returned catch_date date_caught date dato",
    ),
    _optional("tags_returned", "count", "tags tags_at_recapture n_tags", low=1, high=2),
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


def schema_of(columns: Sequence[Column], needs: Sequence[str], uses: Sequence[str]) -> Schema:
    """A schema of only the columns in use, so that faults in others raise no error."""
    chosen = [replace(c, required=c.name in needs) for c in columns if c.name in (*needs, *uses)]
    return Schema([TAG_NUMBER, SECOND_TAG, *chosen])
