"""The bundled tables. The TOML files beside them describe and credit each one."""

import tomllib
from pathlib import Path
from typing import Any

from jaxtag.errors import InputError, suggest

FOLDER = Path(__file__).parent / "data"
#: Ends the name of a simulated table, and so follows it into every message and title.
SIMULATED = " (simulated data)"


def every_example() -> dict[str, dict[str, Any]]:
    papers = (tomllib.loads(path.read_text(encoding="utf-8")) for path in FOLDER.glob("*.toml"))
    return dict(sorted(entry for paper in papers for entry in paper.items()))


def is_workbook(name: str) -> bool:
    return every_example().get(name, {}).get("kind") == "workbook"


def catalogue() -> dict[str, dict[str, Any]]:
    """The examples that are one table each."""
    return {name: entry for name, entry in every_example().items() if entry["kind"] != "workbook"}


def locate(name: str) -> Path:
    if name not in (known := every_example()):
        raise InputError(f"There is no example called {name!r}. {suggest(name, known)}")
    return FOLDER / f"{name}.{'xlsx' if is_workbook(name) else 'csv'}"
