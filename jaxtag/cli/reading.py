"""The options that say how to read a file."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Annotated, Any, Literal

from cyclopts import Group, Parameter

from jaxtag.cli.parsing import pairs
from jaxtag.models.base import Model, options_of
from jaxtag.models.options import holds_table

if TYPE_CHECKING:
    import pandas as pd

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

    def open(self, file: str, **own: Any) -> "pd.DataFrame":
        from jaxtag.tables.reader import read

        return read(file, dates=self.dates, decimal=self.decimal, encoding=self.encoding, **own)

    def with_tables(self, kind: type[Model], options: Mapping[str, Any]) -> dict[str, Any]:
        """The model's options, with those that name files read as the main file is."""
        files = [n for n, o in options_of(kind).items() if holds_table(o)]
        return {n: self.open(v) if n in files and v else v for n, v in options.items()}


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
        str | None, described("The number of groups in an .inp file, or their names.", "NAMES")
    ] = None
    first_year: Annotated[
        int | None, described("The year in which an .inp file or histories start.", "YEAR")
    ] = None

    def read(self, file: str) -> "pd.DataFrame":
        columns = headers(self.columns, "--columns")
        return self.open(
            file, sheet=self.sheet, columns=columns, groups=self.groups, first_year=self.first_year
        )
