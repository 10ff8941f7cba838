"""Frames as text and HTML for reading. Labels are only ever text."""

import html
import re
from collections.abc import Iterable, Sequence
from math import floor, isinf, log10
from typing import Any

import pandas as pd

CONTROL = re.compile(r"[\x00-\x1f\x7f-\x9f]")
TWO_DECIMALS = re.compile(r"loglik|q?aicc?|delta|deviance|c_hat(_\w+)?|(pooled_)?chi_square")


def rounded(value: Any, column: str = "") -> str:
    """Four significant digits, and nothing for a missing value."""
    if value is None or value is pd.NA or value != value:
        return ""
    if not isinstance(value, float) or isinf(value):
        return CONTROL.sub(" ", str(value))
    if TWO_DECIMALS.fullmatch(column):
        return f"{value:.2f}"
    if value.is_integer() or abs(value) >= 1e4:
        return f"{value:,.0f}" if 1e4 <= abs(value) < 1e15 else f"{value + 0.0:g}"
    if abs(value) < 1e-4:
        return f"{value:.2e}"
    return f"{value:.{min(3 - floor(log10(abs(value))), 5 if abs(value) < 0.01 else 4)}f}"


def _columns(frame: pd.DataFrame, limit: int | None) -> list[tuple[str, bool, list[str]]]:
    """Each column that is not empty: its header, whether it is numeric, and its cells."""
    cut = limit is not None and len(frame) > limit
    frame = frame.head(limit) if cut and limit else frame
    columns = []
    for name in frame:
        cells = [rounded(value, str(name)) for value in frame[name].tolist()]
        if any(cells) or not cells:
            numeric = pd.api.types.is_numeric_dtype(frame[name])
            columns.append((rounded(name), numeric, cells + ["..."] * cut))
    return columns


def text_table(frame: pd.DataFrame, limit: int | None = None) -> str:
    aligned = []
    for header, numeric, cells in _columns(frame, limit):
        width = max(map(len, [header, *cells]))
        aligned.append([(str.rjust if numeric else str.ljust)(c, width) for c in [header, *cells]])
    return "\n".join("  ".join(row).rstrip() for row in zip(*aligned, strict=True))


def html_table(frame: pd.DataFrame, limit: int | None = None) -> str:
    tagged = []
    for header, numeric, cells in _columns(frame, limit):
        style = f' style="text-align:{"right" if numeric else "left"}"'
        head = f"<th{style}>{html.escape(header)}</th>"
        tagged.append([head, *(f"<td{style}>{html.escape(cell)}</td>" for cell in cells)])
    head, *body = ["<tr>" + "".join(row) + "</tr>" for row in zip(*tagged, strict=True)] or [""]
    return f"<table><thead>{head}</thead><tbody>{''.join(body)}</tbody></table>"


def count_statuses(counts: Iterable[tuple[str, int]]) -> str:
    """For instance "126 fits: 125 ok, 1 boundary"."""
    found = [(status, int(count)) for status, count in counts if count]
    total = sum(count for _, count in found)
    listed = ", ".join(f"{count:,} {status}" for status, count in found)
    return f"{total:,} fit{'s' * (total != 1)}: {listed}"


class Readable:
    """A result that prints well in a terminal and in a notebook."""

    def sections(self, limit: int | None = None) -> Sequence[str | pd.DataFrame]:
        """The paragraphs and tables of the summary, which may stop after `limit` rows each."""
        raise NotImplementedError

    def frames(self) -> dict[str, pd.DataFrame]:
        """Every frame by its name, with the main one first."""
        raise NotImplementedError

    def warnings(self) -> list[str]:
        """What a reader should know before trusting the numbers."""
        raise NotImplementedError

    def summary(self, *, rows: int | None = None) -> str:
        """The result as rounded text, with at most `rows` rows of each table."""
        return "\n\n".join(
            "\n".join(map(rounded, section.split("\n")))
            if isinstance(section, str)
            else text_table(section, rows)
            for section in self.sections(rows)
            if len(section)
        )

    def __repr__(self) -> str:
        return self.summary(rows=40)

    def _repr_html_(self) -> str:
        return "".join(
            f"<p>{html.escape(section).replace(chr(10), '<br>')}</p>"
            if isinstance(section, str)
            else html_table(section, 40)
            for section in self.sections(40)
            if len(section)
        )
