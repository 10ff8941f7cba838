"""Declare a model's options once, for Python, the command line and study files.

A parser takes a Python value or the text of one, and returns it in a form that it accepts again.
It raises ValueError with the rest of a sentence that begins with the option and its value.
"""

import re
from collections.abc import Callable, Iterable, Mapping
from dataclasses import MISSING, Field, dataclass, field
from math import inf, isfinite, isnan, nan
from typing import Any, Literal

import numpy as np

from jaxtag.engine.distributions import parse_prior
from jaxtag.errors import InputError, suggest
from jaxtag.tables.schema import Schema
from jaxtag.tables.table import Table

Parser = Callable[[Any], Any]
Others = Literal["labels", "keys", "variables", "remarks", "none"]
#: At this rate 2 fish in a billion survive the year. Stopping here gives the search a bound.
MAX_RATE = 20.0
#: The lower limit of a share such as retention. At 0, no return could be explained.
LEAST = 1e-6


def option(parse: Parser, help: str, default: Any = None) -> Any:
    """A field of a model. None always means that the option was not given."""
    return field(default=default, metadata={"parse": parse, "help": help})


def required(parse: Parser, help: str) -> Any:
    return field(default=MISSING, metadata={"parse": parse, "help": help})


def parse_all(values: Mapping[str, tuple[Parser, Any]], prefix: str = "") -> dict[str, Any]:
    """Each value through its parser. Raises one error that lists all that fail."""
    parsed, errors = {}, []
    for name, (parse, value) in values.items():
        try:
            parsed[name] = parse(value)
        except InputError as error:
            errors += error.problems
        except ValueError as error:
            stop = "" if str(error).endswith("?") else "."
            errors.append(f"{prefix}{name} = {repr(value)[:80]} {error}{stop}")
    if errors:
        raise InputError(errors)
    return parsed


def respelling(value: Any) -> str:
    """The hint for a number written as a spreadsheet shows it, as 0,2 or 20%. Otherwise nothing."""
    written = value.strip() if isinstance(value, str) else ""
    if re.fullmatch(r"-?0,\d+", written):
        return f"Options take a decimal point: write {written.replace(',', '.')}"
    if match := re.fullmatch(r"(\d+(?:[.,]\d+)?) ?%", written):
        return f"For {written}, write {float(match[1].replace(',', '.')) / 100:g}"
    return ""


def number(low: float = -inf, high: float = inf, *, whole: bool = False) -> Parser:
    def parse(value: Any) -> float:
        try:
            if isinstance(value, bool):
                raise TypeError
            parsed = float(value)
        except (TypeError, ValueError, OverflowError):
            several = "To fit at several values, use `vary`" if len(items(value)) > 1 else ""
            hint = respelling(value) or several
            raise ValueError(f"is not a number. {hint}".rstrip(". ")) from None
        if not (isfinite(parsed) and low <= parsed <= high):
            percent = high == 1 and 1 < parsed <= 100
            hint = f". For {parsed:g}%, write {parsed / 100:g}" if percent else ""
            allowed = f"between {low:g} and {high:g}" if high < inf else f"at least {low:g}"
            raise ValueError(f"must be {allowed if low > -inf else 'finite'}{hint}")
        if whole and not parsed.is_integer():
            raise ValueError("must be a whole number")
        return int(parsed) if whole else parsed

    return parse


def items(value: Any) -> list[Any]:
    """The entries of a list, or of text with commas, or the one value."""
    if isinstance(value, str):
        return [entry.strip() for entry in value.split(",")]
    return list(value) if isinstance(value, Iterable) else [value]


def is_gap(value: Any) -> bool:
    if isinstance(value, str):
        return value.lower() in ("na", "nan")
    return value is None or (isinstance(value, float) and isnan(value))


def numbers(each: Parser, *, gaps: bool = False) -> Parser:
    """A list of numbers. With `gaps`, NA or None stands for one to estimate."""

    def parse(value: Any) -> tuple[float, ...]:
        if not (entries := items(value)):
            raise ValueError("is empty")
        return tuple(nan if gaps and is_gap(entry) else each(entry) for entry in entries)

    return parse


def named(each: Parser) -> Parser:
    """A dict, or text such as ``gillnet=1,trawl=2.5``."""

    def parse(value: Any) -> dict[str, Any]:
        if isinstance(value, str) and all("=" in entry for entry in items(value)):
            value = dict(entry.rsplit("=", 1) for entry in items(value))
        if not isinstance(value, Mapping):
            raise ValueError("must pair names with values, as in first=1,second=2.5")
        return {str(name).strip(): each(entry) for name, entry in value.items()}

    return parse


def is_named(value: Any) -> bool:
    """Whether the value is in the form that `named` parses."""
    return isinstance(value, Mapping) or (isinstance(value, str) and "=" in value)


def looked_up(option: str, values: Mapping[str, float], labels: Iterable[str]) -> list[float]:
    """The value of each label, from an option that names them."""
    if missing := [label for label in dict.fromkeys(labels) if label not in values]:
        raise InputError(f"{option} has no value for {n!r}. {suggest(n, values)}" for n in missing)
    return [values[label] for label in labels]


def choice(*words: str, otherwise: Parser | None = None) -> Parser:
    def parse(value: Any) -> Any:
        if isinstance(value, str) and value in words:
            return value
        if otherwise is None or (isinstance(value, str) and value[:1].isalpha()):
            raise ValueError(f"is not known. {suggest(value, words).rstrip('.')}")
        return otherwise(value)

    return parse


def switch(value: Any) -> bool:
    words = {"true": True, "yes": True, "false": False, "no": False}
    if str(value).lower() not in words:
        raise ValueError("must be true or false")
    return words[str(value).lower()]


def text(value: Any) -> str:
    if not isinstance(value, str):
        raise ValueError("must be text")
    return value


def priors(value: Any) -> dict[str, str] | None:
    """A dict, or text such as ``M=lognormal(0.2,0.3), F[1960]=gamma(2,4)``."""
    if isinstance(value, str) and "=" in value:
        entries = [entry.partition("=") for entry in re.split(r"(?<=\))\s*[,;]", value)]
        if len(value := {name.strip(): own for name, _, own in entries}) < len(entries):
            raise ValueError("gives the same name twice")
    if not isinstance(value, Mapping) or not all(isinstance(name, str) for name in value):
        raise ValueError("""must pair names with priors, as in {"M": "lognormal(0.2, 0.3)"}""")
    given = {name.strip(): (parse_prior, own) for name, own in value.items()}
    return {name: str(own) for name, own in parse_all(given, "The prior ").items()} or None


@dataclass(frozen=True)
class TableParser:
    """A second table: a file, a DataFrame, or a list of dicts, as a study file writes one."""

    check: Callable[[Any], Table]
    name: str  # for messages about one that has no file
    may_lack: bool = False  # whether a group that is fitted apart may have no rows in it
    reads: tuple[str, ...] = ()  # the columns that the model gives a meaning
    #: What further columns are. "labels" pick the rows for a data set, "variables" serve formulas,
    #: "keys" match rows to the main table's, "remarks" describe the rows, and with "none" each one
    #: gets a warning.
    others: Others = "remarks"

    def __call__(self, value: Any) -> Table:
        import pandas as pd

        from jaxtag.tables.matching import without_flag
        from jaxtag.tables.reader import with_name

        if isinstance(value, list | tuple):
            if not value or not all(isinstance(row, Mapping) for row in value):
                raise ValueError("must be a table, or a list with a dict for each row")
            value = pd.DataFrame(value)
        try:
            return self.check(with_name(value, self.name))
        except InputError as error:
            raise InputError(map(without_flag, error.problems)) from None


def table(
    schema: Schema, name: str, *, may_lack: bool = False, others: Others = "remarks"
) -> Parser:
    def checked(value: Any) -> Table:
        from jaxtag.tables.checking import check

        return check(value, schema)

    return TableParser(checked, name, may_lack, tuple(c.name for c in schema.columns), others)


def holds_table(option: Field[Any]) -> bool:
    return isinstance(option.metadata.get("parse"), TableParser)


def optional(parse: Parser) -> Parser:
    return lambda value: None if value is None else parse(value)


def label_of(value: Any) -> Any:
    """A setting's value as one cell of a frame."""
    if isinstance(value, np.generic):
        return value.item()
    if value is None or isinstance(value, bool | int | float | str):
        return value
    if isinstance(value, Mapping):
        return ",".join(f"{name}={label_of(entry)}" for name, entry in value.items())
    if isinstance(value, list | tuple | np.ndarray):
        return ",".join(str(label_of(entry)) for entry in value)
    if isinstance(value, Table):
        return value.source
    if hasattr(value, "attrs"):
        return value.attrs.get("source", f"a table of {len(value)} rows")
    return str(value).partition("\n")[0]
