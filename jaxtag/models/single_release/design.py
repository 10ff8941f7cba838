"""A single-release table with no returns yet, from the numbers of a study's design."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import pandas as pd

from jaxtag.models.designs import read_design
from jaxtag.models.options import MAX_RATE, number, text

if TYPE_CHECKING:
    from jaxtag.models.single_release.model import SingleRelease


def design_table(model: SingleRelease, design: dict[str, Any]) -> pd.DataFrame:
    settings = read_design(
        design,
        released=(number(1, 1e9, whole=True), ...),
        date=(lambda value: text(str(value)), "2001-01-01"),
        a=(number(0, 1), 0.0),
        shedding=(number(0, MAX_RATE), 0.0),
    )
    returns = {f"y{year}": 0 for year in range(model.years + 1)}
    return pd.DataFrame([{"experiment": "1", **settings, **returns}])
