"""The bundled tables. The TOML files beside them describe and credit each one."""

import tomllib
from pathlib import Path
from typing import TYPE_CHECKING, Any

from jaxtag.errors import InputError, suggest

if TYPE_CHECKING:
    import pandas as pd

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


def example(name: str | None = None) -> "pd.DataFrame":
    """A bundled table, or without a name the list of them.

    The table's ``attrs["credit"]`` names the people who gathered the data.
    """
    import pandas as pd

    from jaxtag.tables.reader import read

    if name is None:
        return pd.DataFrame([{"name": name, **entry} for name, entry in catalogue().items()])
    frame = read(locate(name))
    entry = catalogue()[name]
    label = f"example:{name}" + SIMULATED * entry["simulated"]
    frame.attrs.update(source=label, credit=entry["credit"], simulated=entry["simulated"])
    return frame
