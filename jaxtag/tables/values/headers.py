"""What a header says, however it is spelt: a familiar column, an identifier or a year."""

import re
import unicodedata
from collections import Counter
from collections.abc import Sequence
from functools import lru_cache

#: Other headers for a column of this name, in any schema. A column may declare more.
SYNONYMS = {
    "experiment": "expt exp experiment_id experiment_no experiment_number",
    "release_year": "year_released year_of_release tagging_year tag_year year_tagged banding_year "
    "year_banded cohort rel_year annee_de_marquage merkear year annee ar",
    "released": "releases tagged marked banded ringed number_released n_released no_released "
    "num_released number_tagged n_tagged no_tagged number_marked number_banded tags_released "
    "fish_released total_released total_tagged rls marques antall_merket merket n",
    "returns": "returned recaptures recaptured recoveries recovered tag_returns number_returned "
    "number_recovered number_recaptured n_returned n_recovered gjenfangster count n",
    "date": "release_date tagging_date date_released date_tagged date_of_release dato",
    "never_recovered": "never_seen never_recaptured not_seen not_recovered",
    "tag": "tag_type",
    "age": "release_age age_at_release age_class age_at_banding age_at_ringing banding_age "
    "ringing_age euring_age age_euring euring_age_code age_euring_code age_code_euring",
    "fate": "disposition fish_disposition recapture_disposition recapture_fate fish_fate "
    "kept_released kept_or_released harvested_released harvested_or_released",
    "reward": "reward_type reward_level reward_class reward_category reward_value reward_amount "
    "tag_reward",
    "before": "bf",
    "after": "af",
    "shedding": "shedding_rate",
}
#: Columns that hold labels even when they look like numbers.
IDENTIFIERS = re.compile(
    r"(experiment|expt?|group|id|ch|from|to|gear|period|era|tag_type|gear_type|batch|lot|(\w+_)?region"
    r"|(release|recapture)_area|(second_)?(tag|band|ring)(_?(id|no|nr|num|number))?_?[12]?"
    r"|\w+_(id|no|nr|code)|(experiment|fish)_number)"
)

_VOCABULARY = frozenset(
    [
        *SYNONYMS,
        *" ".join(SYNONYMS.values()).split(),
        *"time catch pulse length effort recapture_date tag_number tag_no tag_id".split(),
    ]
)
# Only units that cannot change a column's meaning: "time (days)" is not `time`.
_UNIT = re.compile(
    r"\s*[(\[](cm|mm|in|inches|n|no\.?|#|numbers?|count|years?|yr|[dmy]{2,4}([-/.][dmy]{2,4})*)[)\]]$",
    re.IGNORECASE,
)
_UNNAMED = re.compile(r"|Unnamed: \d+|\.\.\.\d+")
_PLACE = re.compile(r" \[column \d+\]$")
_SPLIT_YEAR = re.compile(r"(\d{4})[-/_.\u2013](\d\d|\d{4})", re.ASCII)
_LETTERS = str.maketrans({"ø": "o", "æ": "ae", "#": " no "})


def told_apart(headers: Sequence[str]) -> list[str]:
    """Repeated headers with their places added. They stop the work only if one is needed."""
    counts = Counter(headers)
    return [f"{h} [column {n}]" if counts[h] > 1 else h for n, h in enumerate(headers, 1)]


def as_written(header: str) -> str:
    """A header without the place that `told_apart` added."""
    return _PLACE.sub("", header)


@lru_cache(maxsize=4096)
def key(header: str) -> str:
    """A header in lower case, with no accents, and its words joined by underscores."""
    plain = unicodedata.normalize("NFD", _UNIT.sub("", as_written(header)[:200]))
    plain = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", plain).casefold().translate(_LETTERS)
    plain = "".join(letter for letter in plain if not unicodedata.combining(letter))
    return "_".join(re.findall(r"[^\W_]+|[+%<>]", plain))


def bare(header: str) -> str:
    return key(header).replace("_", "")


def is_identifier(header: str) -> bool:
    return IDENTIFIERS.fullmatch(key(header)) is not None


def is_common_name(header: str) -> bool:
    return key(header) in _VOCABULARY


def is_familiar(header: str) -> bool:
    return is_common_name(header) or is_identifier(header)


def is_unnamed(header: str) -> bool:
    return _UNNAMED.fullmatch(header) is not None


def first_year(word: str) -> str:
    """1960 for a tagging year written as 1960/61. Any other word stays as it is."""
    match = _SPLIT_YEAR.fullmatch(word)
    return match[1] if match and str(int(match[1]) + 1).endswith(match[2]) else word


def series_number(header: str, prefix: str = "") -> int | None:
    """The number in a header such as 1960, X1960, 1960/61, y3 or Year 3."""
    lead = "" if prefix else "|x|y|returns|recoveries|recaptures"
    plain = re.sub(r"\d{4}_\d+$", lambda match: first_year(match[0]), key(header))
    match = re.fullmatch(rf"(?:{re.escape(prefix)}|year|yr{lead})_?([0-9]{{1,4}})(?:_0)?", plain)
    return int(match[1]) if match else None


def find(wanted: str, headers: Sequence[str]) -> list[str]:
    """The header that is `wanted`, or else those that differ from it only in case and spacing."""
    if wanted in headers:
        return [wanted]
    return [header for header in headers if bare(header) == bare(wanted) != ""]
