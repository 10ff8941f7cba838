"""A result told answer first. The terminal, a notebook and the report all show this one account."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import pandas as pd

#: The rows that the tables of one screen share, and the fewest that any one of them keeps.
SCREEN_ROWS, FEWEST_ROWS = 20, 6


class Exhibit(NamedTuple):
    """A table for reading, under a caption that is a sentence."""

    caption: str
    frame: pd.DataFrame
    #: Whether the best rows come first, so that a cut takes the last ones and not the middle.
    ranked: bool = False

    def cut(self, rows: int) -> "Exhibit":
        """At most `rows` rows, with a caption that says so."""
        size = len(self.frame)
        if size <= rows + 1:
            return self
        if self.ranked:
            kept, which = self.frame.head(rows), f"the first {rows}"
        else:
            first = rows // 2
            gap = pd.DataFrame("", [0], self.frame.columns)
            gap.iloc[0, 0] = "..."
            ends = self.frame.astype(object)
            kept = pd.concat([ends.head(first), gap, ends.tail(rows - first)], ignore_index=True)
            which = f"the first {first} and the last {rows - first}"
        return Exhibit(f"{self.caption} These are {which} of {size:,} rows.", kept, self.ranked)


@dataclass(kw_only=True)
class Brief:
    """The parts of the account, each of whole sentences."""

    #: What was fitted to what, and what was assumed.
    about: list[str]
    finding: list[str]
    tables: list[Exhibit]
    #: How well the model fits, or how far a study's figures can be relied on.
    adequacy: list[str] = field(default_factory=list)
    #: These are never cut to fit the screen.
    warnings: list[str]
    next_steps: list[str]
    #: The small print: the columns that were read, and the count of statuses.
    closing: list[str] = field(default_factory=list)

    def _tables_for_screen(self) -> list[Exhibit]:
        sizes = [len(table.frame) for table in self.tables]
        fitting = (
            rows
            for rows in range(SCREEN_ROWS, FEWEST_ROWS, -1)
            if sum(min(size, rows) for size in sizes) <= SCREEN_ROWS
        )
        rows = next(fitting, FEWEST_ROWS)
        return [table.cut(rows) for table in self.tables]

    def sections(self) -> list[str | Exhibit]:
        """The paragraphs and tables of one screen."""
        return [
            "\n".join(filter(None, self.about)),
            " ".join(self.finding),
            *self._tables_for_screen(),
            " ".join(self.adequacy),
            _bulleted("Warnings", self.warnings),
            _bulleted("What to try next", self.next_steps),
            "\n".join(self.closing),
        ]


def _bulleted(heading: str, items: Sequence[str]) -> str:
    return "\n- ".join([f"{heading}:", *items]) if items else ""


def listed(parts: Sequence[str]) -> str:
    """For instance "a, b and c"."""
    return " and ".join(filter(None, [", ".join(parts[:-1]), *parts[-1:]]))


def counted(number: float, noun: str) -> str:
    """For instance "1 tag" or "1,200 tags"."""
    return f"{number:,.0f} {noun}{'' if round(number) == 1 else 's'}"
