"""`jaxtag example [NAME]`."""

import sys
import textwrap
from itertools import takewhile
from typing import Annotated

from cyclopts import Parameter

from jaxtag.cli.parsing import new_app
from jaxtag.errors import InputError, suggest
from jaxtag.studies.spec.study_file import example_studies
from jaxtag.tables.examples import catalogue, locate

app = new_app(
    "example",
    "List the bundled examples, or print one.\n\nExample:\n\n  jaxtag example cod > cod.csv",
)


def _about(name: str) -> str:
    entry = catalogue()[name]
    return f"{'SIMULATED. ' if entry['simulated'] else ''}{entry['about']} {entry['credit']}"


@app.default
def example(name: Annotated[str | None, Parameter(help="The example to print.")] = None, /) -> None:
    studies = {study: path.read_text(encoding="utf-8") for study, path in example_studies().items()}
    if name in studies:
        sys.stdout.write(studies[name])
        return
    if name is not None:
        if name not in catalogue():
            advice = suggest(name, [*catalogue(), *studies])
            raise InputError(f"There is no example called {name!r}. {advice}")
        sys.stdout.write(locate(name).read_text(encoding="utf-8"))
        print(f"jaxtag: {_about(name)}", file=sys.stderr)
        return
    entries = [(listed, entry["kind"], _about(listed)) for listed, entry in catalogue().items()]
    for listed, content in studies.items():
        comments = takewhile(lambda line: line.startswith("#"), content.splitlines())
        entries.append((listed, "study", " ".join(line.lstrip("# ") for line in comments)))
    for listed, kind, about in entries:
        print(f"{listed} ({kind})")
        print(textwrap.fill(about, 96, initial_indent="  ", subsequent_indent="  "))
