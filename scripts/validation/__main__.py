"""Rewrite the tables of docs/validation.md."""

import sys
from pathlib import Path

import numpy as np
import pandas as pd

from scripts.markdown import replace_block, table
from scripts.validation import mortality, placentia

PAGE = Path(__file__).resolve().parents[2] / "docs/validation.md"


def shown(value: float) -> str:
    return "" if np.isnan(value) else f"{value:,.0f}" if abs(value) >= 1e5 else f"{value:.7g}"


def abridged(remarks: pd.Series) -> pd.Series:
    """The remarks, with a cause that the one before also gave cut short."""
    parts = remarks[remarks != ""].str.partition(". ")
    if parts.empty:
        return remarks
    repeats = (parts[2] == parts[2].shift()) & (parts[2].str.len() > 30)
    return (parts[0][repeats] + ". As above.").combine_first(remarks)


def section(source: str, rows: pd.DataFrame) -> str:
    numbers = [name for name in ("printed", "peer", "ours") if rows[name].notna().any()]
    rows = rows.assign(**{name: rows[name].map(shown) for name in numbers})
    rows["remark"] = abridged(rows["remark"])
    columns = ["quantity", *numbers, *["remark"] * bool(rows["remark"].any())]
    return f"## {source}\n\n{table(rows[columns].to_dict('records'))}\n"


if not mortality.PEER_DATA.is_dir():
    sys.exit(f"The page is left as it is: the peers' data are not in {mortality.PEER_DATA}.")
found = pd.concat([mortality.rows(), placentia.rows()], ignore_index=True).groupby(
    "source", sort=False
)
replace_block(PAGE, "results", "\n" + "\n".join(section(*pair) for pair in found))
