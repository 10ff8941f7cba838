"""Deliver a result: one format to standard output, and files if a folder is named."""

from __future__ import annotations

import os
import sys
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Literal

from cyclopts import Parameter

from jaxtag.cli.parsing import command_line
from jaxtag.errors import InputError

if TYPE_CHECKING:
    from jaxtag.report.page.settings import Result


def out_folder(given: Path | None) -> Path | None:
    # The shell does not expand ~ on Windows, nor anywhere in --out=~/DIR.
    folder = given and Path(os.path.expanduser(given))
    if folder and folder.exists() and not folder.is_dir():
        raise InputError(f"--out names a folder, and {folder} is a file.")
    return folder


@Parameter(name="*")
@dataclass(frozen=True, kw_only=True)
class Output:
    format: Annotated[
        Literal["table", "csv", "json"],
        Parameter(
            help="table is a summary for reading, csv is the main frame, json is every frame."
        ),
    ] = "table"
    out: Annotated[
        Path | None,
        Parameter(
            help="A folder for every frame as CSV, the figures and report.html.", metavar="DIR"
        ),
    ] = None
    all: Annotated[bool, Parameter(help="Print every row, in place of the summary.")] = False

    def __post_init__(self) -> None:
        object.__setattr__(self, "out", out_folder(self.out))

    def deliver(self, result: Result, main: str, inputs: Sequence[str]) -> None:
        """`main` names the frame that CSV prints. `inputs` are files that must not be replaced."""
        from jaxtag.tables.writing import to_csv, to_json

        if self.out is not None:
            from jaxtag.report.folder import write_folder

            write_folder(result, self.out, command=command_line.get(), protected=inputs)
        if self.format == "table":
            print(result.summary(all=self.all))
            return
        for warning in result.warnings():
            print(f"jaxtag: {warning}", file=sys.stderr)
        text = to_csv(getattr(result, main)) if self.format == "csv" else to_json(result.frames())
        sys.stdout.write(text)
