"""`jaxtag example [NAME]`."""

import sys
import textwrap
from itertools import takewhile
from pathlib import Path
from typing import Annotated

from cyclopts import Parameter

from jaxtag.cli.parsing import new_app
from jaxtag.errors import InputError, suggest
from jaxtag.studies.spec.study_file import example_studies
from jaxtag.tables.examples import every_example, is_workbook, locate

app = new_app(
    "example",
    "List the bundled examples, or print one.\n\nExample:\n\n  jaxtag example cod > cod.csv",
)


def _about(name: str) -> str:
    entry = every_example()[name]
    return f"{'SIMULATED. ' if entry['simulated'] else ''}{entry['about']} {entry['credit']}"


def _save(content: bytes, out: Path) -> None:
    from jaxtag.tables.writing import write_atomically

    # People type their own numbers into an example, so a file that differs is their work.
    if out.exists() and not (out.is_file() and out.read_bytes() == content):
        raise InputError(f"{out} is already there, and is not replaced. Choose another --out.")
    write_atomically(out, content)


def _deliver(name: str, out: Path | None) -> None:
    studies = example_studies()
    if name not in (known := [*every_example(), *studies]):
        raise InputError(f"There is no example called {name!r}. {suggest(name, known)}")
    file = studies[name] if name in studies else locate(name)
    if out is not None:
        _save(file.read_bytes(), out)
    elif is_workbook(name):
        raise InputError(f"{name} is a workbook, and cannot be printed. Add --out {name}.xlsx.")
    else:
        sys.stdout.write(file.read_text(encoding="utf-8"))
    if name not in studies:
        print(f"jaxtag: {_about(name)}", file=sys.stderr)


@app.default
def example(
    name: Annotated[str | None, Parameter(help="The example to print.")] = None,
    /,
    *,
    out: Annotated[Path | None, Parameter(help="Save the example as this file.")] = None,
) -> None:
    if name is not None:
        _deliver(name, out)
        return
    if out is not None:
        raise InputError("Name the example to save. `jaxtag example` lists them.")
    studies = {study: path.read_text(encoding="utf-8") for study, path in example_studies().items()}
    entries = [(listed, entry["kind"], _about(listed)) for listed, entry in every_example().items()]
    for listed, content in studies.items():
        comments = takewhile(lambda line: line.startswith("#"), content.splitlines())
        entries.append((listed, "study", " ".join(line.lstrip("# ") for line in comments)))
    for listed, kind, about in entries:
        print(f"{listed} ({kind})")
        print(textwrap.fill(about, 96, initial_indent="  ", subsequent_indent="  "))
