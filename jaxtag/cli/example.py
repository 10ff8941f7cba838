"""`jaxtag example [NAME]`."""

import sys
import textwrap
from typing import Annotated

from cyclopts import Parameter

from jaxtag.cli.parsing import new_app
from jaxtag.tables.examples import catalogue, locate

app = new_app(
    "example",
    "List the bundled examples, or print one.\n\nExample:\n\n  jaxtag example cod > cod.csv",
)


def _about(name: str) -> str:
    entry = catalogue()[name]
    return f"{'SIMULATED. ' * entry['simulated']}{entry['about']} {entry['credit']}"


@app.default
def example(name: Annotated[str | None, Parameter(help="The example to print.")] = None, /) -> None:
    if name is not None:
        sys.stdout.write(locate(name).read_text(encoding="utf-8"))
        print(f"jaxtag: {_about(name)}", file=sys.stderr)
        return
    for listed, entry in catalogue().items():
        print(f"{listed} ({entry['kind']})")
        print(textwrap.fill(_about(listed), 96, initial_indent="  ", subsequent_indent="  "))
