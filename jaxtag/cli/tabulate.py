"""`jaxtag tabulate KIND RELEASES RECAPTURES`."""

import sys
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal

from cyclopts import Parameter

from jaxtag.cli.output import out_folder
from jaxtag.cli.parsing import new_app
from jaxtag.cli.reading import FileOptions, described, headers
from jaxtag.models.registry import KINDS

if TYPE_CHECKING:
    from jaxtag.tabulation.tabulating import Tabulation

SHOWN_ROWS = 20
app = new_app(
    "tabulate",
    "Build a model's table from records with one row a fish.\n\nExample:\n\n"
    "  jaxtag tabulate rates releases.csv recaptures.csv --year-start 4 > returns.csv",
)


def _about(help: str, metavar: str = "VALUE") -> Parameter:
    return Parameter(help=help, metavar=metavar)


def _file(help: str) -> Parameter:
    return Parameter(help=f"{help} book.xlsx#NAME is a sheet.", allow_leading_hyphen=True)


Text = str | None
Texts = list[str] | None
Headers = Annotated[Texts, described("As --release-columns.", "NAME=HEADER")]


@Parameter(name="*")
@dataclass(frozen=True, kw_only=True)
class TabulateOptions:
    by: Annotated[Texts, _about("A column of the releases to keep apart.", "COLUMN")] = None
    year_start: Annotated[Text, _about("The month in which the tagging year starts.", "MONTH")] = (
        None
    )
    last_year: Annotated[Text, _about("The last year in which returns were collected.")] = None
    min_length: Annotated[Text, _about("Leave out fish that were shorter at release.")] = None
    width: Annotated[Text, _about("selectivity, rates: the width of the length classes.")] = None
    top: Annotated[Text, _about("selectivity, rates: join this length and all longer ones.")] = None
    window: Annotated[
        Text, _about("Leave out recaptures after this many years. Default: 1 for selectivity.")
    ] = None
    seasons: Annotated[
        Text, _about("migration, rates: the number of seasons, or each one's share of the year.")
    ] = None
    landings: Annotated[
        Text, _about("stock-size, migration: a table of date and catch.", "FILE")
    ] = None
    pulses: Annotated[Text, _about("stock-size: the first day of each pulse.", "DATES")] = None
    mean_weight: Annotated[Text, _about("The weight of one fish, for landings by weight.")] = None
    fleets: Annotated[Text, _about("rates: the recaptures' column of fleets.", "COLUMN")] = None


def _write(result: "Tabulation", folder: Path, inputs: list[str]) -> None:
    from jaxtag.tables.sources import warnings_file
    from jaxtag.tables.writing import protect_inputs, to_csv, writing_together

    files = {folder / f"{name}.csv": frame for name, frame in result.frames().items()}
    protect_inputs(files, inputs)
    folder.mkdir(parents=True, exist_ok=True)
    with writing_together(list(files)) as write:
        for path, frame in files.items():
            write(path, to_csv(frame))
        # A CSV file has no place for what a fit of it should repeat.
        beside = warnings_file(folder / "table.csv")
        if notes := result.table.attrs.get("notes"):
            write(beside, "".join(f"{line}\n" for line in notes))
        else:
            beside.unlink(missing_ok=True)


def _remarks(result: "Tabulation", written: bool) -> list[str]:
    """What standard output lacks: the rows left out, the warnings, and the further tables."""
    from jaxtag.tabulation.tally import is_only_a_tally

    if written:
        return []
    lines = [
        f"{table}, row {row}{f', tag {tag!r}' if tag else ''}: {reason}."
        for table, row, tag, reason in result.left_out.groupby(["table", "reason"], sort=False)
        .head(3)
        .to_numpy()[:SHOWN_ROWS]
    ]
    if hidden := len(result.left_out) - len(lines):
        lines.append(f"... and {hidden:,} more. --out DIR lists them all in left_out.csv.")
    if not all(map(is_only_a_tally, result.table.attrs.get("notes", ()))):
        lines.append(
            "A pipe or > does not carry these warnings into the fit and its report. For that, give "
            "--out DIR, and fit DIR/table.csv."
        )
    further = [name for name in ("catch", "growth") if name in result.frames()]
    return lines + [
        f"--out DIR also writes {name}.csv, for the fit's --{name}." for name in further
    ]


@app.default
def tabulate(
    kind: Annotated[str, Parameter(help=f"One of {', '.join(KINDS)}.")],
    releases: Annotated[str, _file("A row for each fish: tag_number, release_date.")],
    recaptures: Annotated[str, _file("A row for each return: tag_number, recapture_date.")],
    /,
    *,
    counting: TabulateOptions = TabulateOptions(),
    format: Annotated[
        Literal["csv", "table", "json"],
        Parameter(help="csv is the model's table, table is for reading, json is every frame."),
    ] = "csv",
    out: Annotated[Path | None, _about("A folder for every frame as CSV.", "DIR")] = None,
    all: Annotated[bool, Parameter(help="Print every row of --format table.")] = False,
    release_columns: Annotated[
        Texts, described("Your header for a column: tag_number=Mark.", "NAME=HEADER")
    ] = None,
    recapture_columns: Headers = None,
    landing_columns: Headers = None,
    file_options: FileOptions = FileOptions(),
) -> None:
    from jaxtag.tables.reader import read
    from jaxtag.tables.writing import to_csv, to_json
    from jaxtag.tabulation import tabulating

    out = out_folder(out)
    files = {
        "releases": (releases, release_columns, "--release-columns"),
        "recaptures": (recaptures, recapture_columns, "--recapture-columns"),
        "landings": (counting.landings, landing_columns, "--landing-columns"),
    }
    tables: dict[str, Any] = {}
    for name, (file, mapped, flag) in files.items():
        if file is not None:
            tables[name] = read(file, columns=headers(mapped, flag), **file_options.spelling())
    result = tabulating.tabulate(kind, **vars(counting) | tables, **file_options.coding())

    if out is not None:
        _write(result, out, [file for file, _, _ in files.values() if file])
    if format == "table":
        print(result.summary(all=all))
    else:
        sys.stdout.write(to_csv(result.table) if format == "csv" else to_json(result.frames()))
    accounts = [] if format == "table" else result.warnings()
    columns = [] if format == "table" else result._columns
    for line in [*accounts, *_remarks(result, out is not None or format == "json"), *columns]:
        print(f"jaxtag: {line}", file=sys.stderr)
