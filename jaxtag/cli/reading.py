"""The options that say how to read a file."""

import csv
import re
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Annotated, Any, Literal

from cyclopts import Group, Parameter

from jaxtag.cli.parsing import pairs
from jaxtag.errors import InputError
from jaxtag.models.base import Model, options_of
from jaxtag.models.options import holds_table

if TYPE_CHECKING:
    import pandas as pd

    from jaxtag.tables.codes import Codes
    from jaxtag.tables.schema import Schema

READING_GROUP = Group("Reading files", sort_key=3)

File = Annotated[
    str,
    Parameter(
        help="The table: a file, - for standard input, or example:NAME.", allow_leading_hyphen=True
    ),
]


def described(help: str, metavar: str | None = None) -> Parameter:
    return Parameter(help=help, metavar=metavar, group=READING_GROUP)


def headers(entries: list[str] | None, option: str) -> dict[str, str]:
    """NAME=HEADER pairs, given one at a time or with commas between them."""
    split = [
        part
        for entry in entries or ()
        for part in (entry.split(",") if all("=" in p for p in entry.split(",")) else [entry])
    ]
    return pairs(split, option, "'released=Fish out'")


def _by_column(entries: list[str] | None, option: str, example: str) -> list[tuple[str, str]]:
    split = [entry.partition("=") for entry in entries or ()]
    if not all(name.strip() and sign for name, sign, _ in split):
        raise InputError(f"Write {option} as in {option} {example}.")
    return [(name.strip(), text) for name, _, text in split]


def _translations(entries: list[str] | None) -> dict[str, dict[str, str]]:
    """A code may hold commas, as $1,000 does, and either side of a colon may be blank."""
    example, found = "fate=K:harvested,R:released", dict[str, dict[str, str]]()
    for name, text in _by_column(entries, "--recode", example):
        pair = r"([^:]*):([^:,]*)(?:,|$)"
        if not re.fullmatch(f"(?:{pair})+", text):
            raise InputError(f"Write --recode as in --recode {example}.")
        found.setdefault(name, {}).update(re.findall(pair, text))
    return found


def _listed(entries: list[str] | None) -> list[str]:
    """Words with commas between them. One that holds a comma goes in double quotes."""
    return [
        word for row in csv.reader(entries or (), skipinitialspace=True) for word in row or [""]
    ]


@Parameter(name="*")
@dataclass(frozen=True, kw_only=True)
class FileOptions:
    """The options that hold for every file of a command."""

    dates: Annotated[
        Literal["dmy", "mdy", "ymd"] | None,
        described("The order of day, month and year, where the dates do not show it."),
    ] = None
    decimal: Annotated[
        Literal["point", "comma"] | None,
        described("The decimal mark, where the numbers do not show it."),
    ] = None
    encoding: Annotated[
        str | None, described("For text that is not UTF-8, UTF-16 or Windows-1252.", "NAME")
    ] = None
    recode: Annotated[
        list[str] | None,
        described("Your codes, as in fate=K:harvested,R:released.", "COLUMN=CODES"),
    ] = None
    where: Annotated[
        list[str] | None,
        described("Keep these rows, as in condition=dead.", "COLUMN=VALUES"),
    ] = None
    ignore: Annotated[list[str] | None, described("Columns not to read.", "COLUMNS")] = None
    missing: Annotated[
        list[str] | None,
        Parameter(
            help="Further words for a missing value.",
            metavar="WORDS",
            group=READING_GROUP,
        ),
    ] = None

    def coding(self) -> dict[str, Any]:
        """The user's codes, as Python's functions take them."""
        where: dict[str, list[str]] = {}
        for name, text in _by_column(self.where, "--where", "condition=dead"):
            where.setdefault(name, []).extend(_listed([text]))
        return {
            "recode": _translations(self.recode),
            "where": where,
            "ignore": _listed(self.ignore),
            "missing": _listed(self.missing),
        }

    def spelling(self) -> dict[str, Any]:
        return {"dates": self.dates, "decimal": self.decimal, "encoding": self.encoding}


@Parameter(name="*")
@dataclass(frozen=True, kw_only=True)
class ReadOptions(FileOptions):
    sheet: Annotated[
        str | None, described("A workbook's sheet, by name or counting from 1.", "NAME")
    ] = None
    columns: Annotated[
        list[str] | None,
        described("Your header for a column, as in 'released=Fish out'.", "NAME=HEADER"),
    ] = None
    groups: Annotated[
        str | None,
        described(
            "The names of stacked tables or an .inp file's groups, or their number.", "NAMES"
        ),
    ] = None
    first_year: Annotated[
        int | None,
        described("The year in which an .inp file, histories or a matrix start.", "YEAR"),
    ] = None

    @cached_property
    def _codes(self) -> "Codes":
        from jaxtag.tables.codes import Codes

        return Codes(**self.coding())

    def _open(self, file: str, schema: "Schema | None" = None, **own: Any) -> "pd.DataFrame":
        from jaxtag.tables.reader import read_coded

        return read_coded(file, self._codes, schema, **self.spelling(), **own)

    def with_tables(self, kind: type[Model], options: Mapping[str, Any]) -> dict[str, Any]:
        """The model's options, with those that name files read as the main file is."""
        files = [n for n, o in options_of(kind).items() if holds_table(o)]
        return {n: self._open(v) if n in files and v else v for n, v in options.items()}

    def read(self, kind: type[Model], file: str) -> "pd.DataFrame":
        """The main table. It is read last, and so gets the notes on codes that no file held."""
        frame = self._open(
            file,
            kind.schema,
            sheet=self.sheet,
            columns=headers(self.columns, "--columns"),
            groups=self.groups,
            first_year=self.first_year,
        )
        frame.attrs["notes"] += self._codes.leftovers()
        return frame
