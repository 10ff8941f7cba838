"""Keep the generated tables of a docs page up to date."""

import re
from collections.abc import Mapping, Sequence
from pathlib import Path


def table(rows: Sequence[Mapping[str, object]]) -> str:
    columns = list(dict.fromkeys(name for row in rows for name in row))
    cells = [["" if row.get(name) is None else str(row[name]) for name in columns] for row in rows]
    lines = [columns, ["---"] * len(columns), *cells]
    return "\n".join(
        "| " + " | ".join(c.replace("|", r"\|") for c in line) + " |" for line in lines
    )


def replace_block(page: Path, name: str, text: str) -> bool:
    """Put `text` between ``<!-- name -->`` and ``<!-- end -->``, if the page has that place."""
    block = re.compile(rf"(<!-- {re.escape(name)} -->\n).*?(<!-- end -->)", re.DOTALL)
    updated, found = block.subn(lambda m: f"{m[1]}{text}\n{m[2]}", page.read_text("utf-8"))
    page.write_text(updated, "utf-8")
    return bool(found)
