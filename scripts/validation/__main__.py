"""Rewrite the tables of docs/validation.md."""

import sys
from math import ceil, log10
from pathlib import Path

import pandas as pd

from scripts.markdown import replace_block, table
from scripts.validation import mortality, placentia
from scripts.validation.result import UNKNOWN

PAGE = Path(__file__).resolve().parents[2] / "docs/validation.md"


def shown(value: float, within: float) -> str:
    """To the digits at which the two values are compared, but never more than a reader can use."""
    decimals = ceil(-log10(2 * within) - 1e-9) if within else 0
    return f"{value:.{min(decimals, 2 if abs(value) >= 1000 else 4)}f}"


def section(source: str, rows: pd.DataFrame) -> str:
    numbers = [name for name in ("printed", "peer", "ours") if rows[name].notna().any()]
    rows = rows.assign(**{name: [*map(shown, rows[name], rows["within"])] for name in numbers})
    remarks = rows["remark"]
    repeats = (remarks == remarks.shift()) & ~remarks.isin(["", UNKNOWN])
    rows["remark"] = remarks.mask(repeats, "As above.")
    columns = ["quantity", *numbers, *["remark"] * bool(remarks.any())]
    return f"### {source}\n\n{table(rows[columns].to_dict('records'))}\n"


if not mortality.PEER_DATA.is_dir():
    sys.exit(f"The page is left as it is: the peers' data are not in {mortality.PEER_DATA}.")
found = pd.concat([mortality.rows(), placentia.rows()], ignore_index=True)
for block, column in (("papers", "printed"), ("peers", "peer")):
    sources = found[found[column].notna()].groupby("source", sort=False)
    replace_block(PAGE, block, "\n" + "\n".join(section(*pair) for pair in sources))
