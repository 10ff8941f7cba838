"""Read a file into a DataFrame that remembers its source and line numbers."""

import os

import pandas as pd

from jaxtag.errors import InputError

IDENTIFIERS = ("experiment", "tag", "group")


def read(source: str | os.PathLike[str]) -> pd.DataFrame:
    """Read a table from a CSV file, or ``example:NAME``."""
    name = os.fspath(source)
    if name.startswith("example:"):
        from jaxtag.tables.examples import example

        return example(name.removeprefix("example:"))
    try:
        frame = pd.read_csv(name, dtype=dict.fromkeys(IDENTIFIERS, str))
    except (OSError, ValueError) as error:
        raise InputError(f"{name} cannot be read: {error}") from None
    frame.index = pd.RangeIndex(2, len(frame) + 2, name="line")
    frame.attrs["source"] = name
    return frame
