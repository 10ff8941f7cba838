"""Frames as text and HTML for reading. Labels are escaped, and lose control codes."""

import html
import re
import shutil
import sys
from collections.abc import Iterable, Sequence
from math import floor, isinf, log10
from typing import Any

import pandas as pd

CONTROL = re.compile(r"[\x00-\x1f\x7f-\x9f]")
#: The columns before the first of these are a frame's keys.
FIRST_VALUES = set("estimate truth status ok value tags cost power chi_square statistic".split())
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
    frame = frame.iloc[:limit]
    columns = []
    for name in frame:
        cells = [rounded(value, str(name)) for value in frame[name].tolist()]
        if any(cells) or not cells:
            numeric = pd.api.types.is_numeric_dtype(frame[name])
            columns.append((rounded(name), numeric, cells))
    return columns


def _rest(frame: pd.DataFrame, limit: int | None) -> str:
    hidden = 0 if limit is None else len(frame) - limit
    return f"... and {hidden:,} more row{'s' if hidden > 1 else ''}" if hidden > 0 else ""


def text_table(frame: pd.DataFrame, limit: int | None = None, width: int | None = None) -> str:
    """Aligned text. Columns beyond `width` continue below, with the keys repeated."""
    columns, aligned = _columns(frame, limit), []
    for header, numeric, cells in columns:
        own = max(map(len, [header, *cells]))
        aligned.append([(str.rjust if numeric else str.ljust)(c, own) for c in [header, *cells]])
    headers = [header for header, _, _ in columns]
    keys = next((at for at, header in enumerate(headers) if header in FIRST_VALUES), 0)
    parts = [aligned[:keys]]
    for column in aligned[keys:]:
        needed = sum(len(each[0]) + 2 for each in parts[-1]) + len(column[0])
        if width and needed > width and len(parts[-1]) > keys:
            parts.append(aligned[:keys])
        parts[-1].append(column)
    tables = ("\n".join("  ".join(row).rstrip() for row in zip(*p, strict=True)) for p in parts)
    return "\n".join(filter(None, ["\n\n".join(tables), _rest(frame, limit)]))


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
    return f"{total:,} fit{'' if total == 1 else 's'}: {listed}"


class Readable:
    """A result that prints well in a terminal and in a notebook."""

    def _sections(self, limit: int | None = None) -> Sequence[str | pd.DataFrame]:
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
        width = shutil.get_terminal_size().columns if sys.stdout and sys.stdout.isatty() else None
        return "\n\n".join(
            "\n".join(map(rounded, section.split("\n")))
            if isinstance(section, str)
            else text_table(section, rows, width)
            for section in self._sections(rows)
            if len(section)
        )

    def __repr__(self) -> str:
        return self.summary(rows=40)

    def _repr_html_(self) -> str:
        content = "".join(
            f"<p>{html.escape(section).replace(chr(10), '<br>')}</p>"
            if isinstance(section, str)
            else f"{html_table(section, 40)}<p>{_rest(section, 40)}</p>"
            for section in self._sections(40)
            if len(section)
        )
        # Without these classes a notebook would typeset a label that holds dollar signs.
        return f'<div class="tex2jax_ignore mathjax_ignore" style="overflow-x:auto">{content}</div>'
