"""The bundled tables. The TOML files beside them describe and credit each one."""

import tomllib
from pathlib import Path
from typing import Any

from jaxtag.errors import InputError, suggest

FOLDER = Path(__file__).parent / "data"
#: Ends the name of a simulated table, and so follows it into every message and title.
SIMULATED = " (simulated data)"


def catalogue() -> dict[str, dict[str, Any]]:
    papers = (tomllib.loads(path.read_text(encoding="utf-8")) for path in FOLDER.glob("*.toml"))
    return dict(sorted(entry for paper in papers for entry in paper.items()))


def locate(name: str) -> Path:
    if name not in catalogue():
        raise InputError(f"There is no example called {name!r}. {suggest(name, catalogue())}")
    return FOLDER / f"{name}.csv"
