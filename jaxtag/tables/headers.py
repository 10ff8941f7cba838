"""Match the headers that people write to the columns that a schema declares."""

import re
import unicodedata
from collections.abc import Iterator, Sequence
from difflib import get_close_matches
from functools import lru_cache
from typing import NamedTuple

from jaxtag.errors import suggest
from jaxtag.tables.schema import Column, Schema, Series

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
    "tag": "tag_type",
    "age": "release_age age_at_release age_class",
    "before": "bf",
    "after": "af",
    "shedding": "shedding_rate",
}
#: These stand for a column only when no plainer header does.
VAGUE = frozenset("year cohort annee ar date dato tag fish_id n count number size".split())
#: Columns that hold labels even when they look like numbers.
IDENTIFIERS = re.compile(
    r"(experiment|expt?|group|id|ch|from|to|gear|period|era|tag_type|gear_type|(\w+_)?region"
    r"|(release|recapture)_area|(second_)?(tag|band|ring)(_?(id|no|nr|num|number))?_?[12]?"
    r"|\w+_(id|no|nr|code)|(experiment|fish)_number)"
)
HOW_TO_MAP = (
    "If it has another header, give --columns {0}=HEADER "
    '(in Python, jt.read(..., columns={{"{0}": "HEADER"}})).'
)

_VOCABULARY = frozenset(
    [*SYNONYMS, *" ".join(SYNONYMS.values()).split(), *"time catch pulse length effort".split()]
)
# Only units that cannot change a column's meaning: "time (days)" is not `time`.
_UNIT = re.compile(
    r"\s*[(\[](cm|mm|in|inches|n|no\.?|#|numbers?|count|years?|yr|[dmy]{2,4}([-/.][dmy]{2,4})*)[)\]]$",
    re.IGNORECASE,
)
_TAG_NUMBER = re.compile(r"(tag|band|ring|fish)_?(id|no|nr|num|number|code)")
_UNNAMED = re.compile(r"|Unnamed: \d+|\.\.\.\d+")
_SPLIT_YEAR = re.compile(r"(\d{4})[-/_.\u2013](\d\d|\d{4})", re.ASCII)
_LETTERS = str.maketrans({"ø": "o", "æ": "ae", "#": " no "})


@lru_cache(maxsize=4096)
def key(header: str) -> str:
    """A header in lower case, with no accents, and its words joined by underscores."""
    plain = unicodedata.normalize("NFD", _UNIT.sub("", header[:200]))
    plain = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", plain).casefold().translate(_LETTERS)
    plain = "".join(letter for letter in plain if not unicodedata.combining(letter))
    return "_".join(re.findall(r"[^\W_]+|[+%<>]", plain))


def _bare(header: str) -> str:
    return key(header).replace("_", "")


def is_identifier(header: str) -> bool:
    return IDENTIFIERS.fullmatch(key(header)) is not None


def is_familiar(header: str) -> bool:
    return key(header) in _VOCABULARY or is_identifier(header)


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
    return [header for header in headers if _bare(header) == _bare(wanted) != ""]


class Match(NamedTuple):
    """How a table's headers meet a schema."""

    names: dict[str, str]  # each header that is kept, to the name of its column
    series: dict[int, str]  # ascending number to name
    problems: list[str]
    notes: list[str]


def _by_synonym(column: Column, headers: Sequence[str]) -> list[str]:
    synonyms = {*map(_bare, (*column.synonyms, *SYNONYMS.get(column.name, "").split()))}
    found = [header for header in headers if _bare(header) in synonyms]
    return [header for header in found if key(header) not in VAGUE] or found


def _is_bold(header: str, column: Column) -> bool:
    """Whether taking the header for the column is a guess that the user should hear of."""
    optional = column.default is not None or not column.required
    return optional or key(header) in ("cohort", "n", "count", "number", "size")


def _match_columns(headers: Sequence[str], schema: Schema, source: str, match: Match) -> None:
    for by_name in (True, False):
        for column in (c for c in schema.columns if c.name not in match.names.values()):
            free = [header for header in headers if header not in match.names]
            found = find(column.name, free) if by_name else _by_synonym(column, free)
            if len(found) > 1:
                match.problems.append(
                    f"{source}: the columns {found[0]!r} and {found[1]!r} could each be "
                    f"{column.name!r}. Choose with --columns {column.name}=HEADER, or rename one."
                )
            elif found and not by_name and _is_bold(found[0], column):
                match.notes.append(f"{source}: the column {found[0]!r} is read as {column.name!r}.")
            match.names.update(dict.fromkeys(found[:1], column.name))


def _match_series(headers: Sequence[str], series: Series, source: str, match: Match) -> list[str]:
    """Returns the headers of totals, which would otherwise be taken for labels."""
    found: dict[int, str] = {}
    free = [header for header in headers if header not in match.names]
    for header in free:
        if (number := series_number(header, series.prefix)) in found:
            same = f"the columns {found[number]!r} and {header!r} are for the same year"
            match.problems.append(f"{source}: {same}.")
        elif number is not None:
            found[number] = header
    for number, header in sorted(found.items()):
        match.names[header] = match.series[number] = f"{series.prefix}{number}"
    # A damaged header would turn a year of returns into a label.
    shape = rf"{re.escape(series.prefix)}_?(\d|.$)" if series.prefix else r"x?\d|.{0,2}\d{3}"
    for header in (h for h in free if found and series_number(h, series.prefix) is None):
        if re.match(shape, key(header)) and key(header) != "yr":
            match.problems.append(
                f"{source}: the header {header!r} is nearly that of a year of returns. Write it "
                f"as in {series.example}, or give the column a name in words."
            )
    if found and (gaps := sorted({*range(min(found), max(found))} - {*found})):
        listed = ", ".join(f"{series.prefix}{number}" for number in gaps[:5])
        more = ", ..." * (len(gaps) > 5)
        match.notes.append(f"{source} has no column for {listed}{more}: unobserved, not 0.")
    return [header for header in free if found and re.match(r"(total|sum)[st]?(_|$)", key(header))]


def _absences(free: Sequence[str], schema: Schema, source: str, match: Match) -> Iterator[str]:
    for column in (c for c in schema.columns if c.name not in match.names.values()):
        if column.required and column.default is None:
            near = suggest(column.name, free) + " " if free else ""
            yield f"{source} has no column {column.name!r}. {near}{HOW_TO_MAP.format(column.name)}"
            continue
        for header in free:
            if get_close_matches(key(header), [column.name], cutoff=0.85) or (
                len(column.name) > 3 and key(header.partition("(")[0]) == column.name
            ):
                match.notes.append(
                    f"{source}: the column {header!r} is not read as {column.name!r}. "
                    "If it should be, rename it."
                )
    if schema.series and not match.series:
        yield f"{source} has no columns of returns, with headers such as {schema.series.example}."


def match_headers(headers: Sequence[str], schema: Schema, source: str) -> Match:
    """Declared columns take their declared names, and the user's own keep theirs."""
    match = Match({}, {}, [], [])
    _match_columns(headers, schema, source, match)
    totals = _match_series(headers, schema.series, source, match) if schema.series else []
    free = [header for header in headers if header not in match.names and header not in totals]
    match.problems.extend(_absences(free, schema, source, match))
    takes_fish = any(column.name == "tag_number" for column in schema.columns)
    if match.problems and not takes_fish and any(_TAG_NUMBER.fullmatch(key(h)) for h in free):
        match.problems.append(
            f"If {source} has one row a fish, first build the model's table from it with "
            "`jaxtag tabulate` (in Python, jt.tabulate)."
        )
    for header in free:
        if is_unnamed(header):
            match.notes.append(f"{source}: a column with no header is left out.")
        else:
            match.names[header] = header
    return match
