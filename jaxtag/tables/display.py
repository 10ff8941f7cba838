"""Frames as text and HTML for reading. Labels are escaped, and lose control codes."""

import html
import re
import shutil
import sys
import textwrap
import unicodedata
from collections.abc import Iterable, Sequence
from math import floor, isinf, log10
from typing import Any, TypeAlias

import pandas as pd

from jaxtag.tables.brief import SCREEN_ROWS, Brief, Exhibit

Section: TypeAlias = str | pd.DataFrame | Exhibit
CONTROL = re.compile(r"[\x00-\x1f\x7f-\x9f]")
#: The columns before the first of these are a frame's keys.
FIRST_VALUES = set("estimate truth status ok value tags cost power chi_square statistic".split())
#: A cell that `_columns` aligns as a number, though it is text.
NUMERAL = re.compile(r"[-<]?\d[\d,.]*(e[-+]\d+)?[%*~]?( \(.*\)[*~]?)?")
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


def _columns(frame: pd.DataFrame, limit: int | None) -> list[tuple[list[str], bool, list[str]]]:
    """Each column that is not empty: the lines of its header, whether it is numeric, and its cells.

    A header that is a tuple has a line for each of its entries.
    """
    columns: list[tuple[list[str], bool, list[str]]] = []
    for name, column in frame.iloc[:limit].items():
        cells = [rounded(value, str(name)) for value in column.tolist()]
        if any(cells) or not cells:
            numeric = pd.api.types.is_numeric_dtype(column) or (
                bool(columns) and any(map(NUMERAL.fullmatch, cells))
            )
            header = list(map(rounded, name if isinstance(name, tuple) else [name]))
            columns.append((header, numeric, cells))
    return columns


def _width(text: str) -> int:
    """Chinese, Japanese and Korean letters take two cells of a terminal."""
    return len(text) if text.isascii() else sum(map(_cells, text))


def _cells(letter: str) -> int:
    return (
        0 if unicodedata.combining(letter) else 1 + (unicodedata.east_asian_width(letter) in "WF")
    )


def _rest(frame: pd.DataFrame, limit: int | None) -> str:
    hidden = 0 if limit is None else len(frame) - limit
    return f"... and {hidden:,} more row{'s' if hidden > 1 else ''}" if hidden > 0 else ""


def text_table(frame: pd.DataFrame, limit: int | None = None, width: int | None = None) -> str:
    """Aligned text. Columns beyond `width` continue below, with the keys repeated."""
    columns, aligned = _columns(frame, limit), []
    lines = max((len(header) for header, _, _ in columns), default=1)
    for header, numeric, cells in columns:
        texts = [""] * (lines - len(header)) + header + cells
        own = max(map(_width, texts))
        padded = ((" " * (own - _width(text)), text) for text in texts)
        aligned.append([pad + text if numeric else text + pad for pad, text in padded])
    headers = [header[-1] for header, _, _ in columns]
    keys = next((at for at, header in enumerate(headers) if header in FIRST_VALUES), 1)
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
        head = f"<th{style}>{'<br>'.join(map(html.escape, header))}</th>"
        # On a narrow page an interval may go below its estimate, and a number never breaks.
        shown = (
            "<span>" + html.escape(cell).replace(" (", "</span> <span>(", 1) + "</span>"
            if NUMERAL.fullmatch(cell)
            else html.escape(cell)
            for cell in cells
        )
        tagged.append([head, *(f"<td{style}>{cell}</td>" for cell in shown)])
    head, *body = ["<tr>" + "".join(row) + "</tr>" for row in zip(*tagged, strict=True)] or [""]
    return f"<table><thead>{head}</thead><tbody>{''.join(body)}</tbody></table>"


def count_statuses(counts: Iterable[tuple[str, int]]) -> str:
    """For instance "126 fits: 125 ok, 1 boundary"."""
    found = [(status, int(count)) for status, count in counts if count]
    total = sum(count for _, count in found)
    listed = ", ".join(f"{count:,} {status}" for status, count in found)
    return f"{total:,} fit{'' if total == 1 else 's'}: {listed}"


def _paragraph(text: str, width: int | None) -> str:
    lines = map(rounded, text.split("\n"))
    if not width:
        return "\n".join(lines)
    return "\n".join(
        textwrap.fill(
            line,
            width,
            subsequent_indent="  " if line.startswith("- ") else "",
            break_long_words=False,
            break_on_hyphens=False,
        )
        for line in lines
    )


def _as_text(section: Section, limit: int | None, width: int | None) -> str:
    if isinstance(section, Exhibit):
        return f"{_paragraph(section.caption, width)}\n{text_table(section.frame, None, width)}"
    if isinstance(section, str):
        return _paragraph(section, width)
    return text_table(section, limit, width)


def _as_html(section: Section, limit: int | None) -> str:
    if isinstance(section, Exhibit):
        return _as_html(section.caption, None) + html_table(section.frame)
    if isinstance(section, str):
        return f"<p>{html.escape(section).replace(chr(10), '<br>')}</p>"
    return f"{html_table(section, limit)}<p>{_rest(section, limit)}</p>"


class Readable:
    """A result that prints well in a terminal and in a notebook."""

    def _sections(self, limit: int | None = None) -> Sequence[str | pd.DataFrame]:
        """Paragraphs, and tables of every row, which may stop after `limit` rows each."""
        raise NotImplementedError

    def _brief(self, *, roomy: bool = False) -> Brief | None:
        """The result answer first, for one screen, or for the report if `roomy`."""
        return None

    def _screen(self) -> Sequence[Section]:
        brief = self._brief()
        return self._sections(SCREEN_ROWS) if brief is None else brief.sections()

    def frames(self) -> dict[str, pd.DataFrame]:
        """Every frame by its name, with the main one first."""
        raise NotImplementedError

    def warnings(self) -> list[str]:
        """What a reader should know before trusting the numbers."""
        raise NotImplementedError

    def summary(self, *, rows: int | None = None, all: bool = False) -> str:
        """The result as text that fits about one screen.

        With ``all=True`` it gives every row of every table in its place, and with `rows` that many
        of each.
        """
        width = shutil.get_terminal_size().columns if sys.stdout and sys.stdout.isatty() else None
        if all or rows is not None:
            sections: Sequence[Section] = self._sections(rows)
        else:
            sections, rows = self._screen(), SCREEN_ROWS
        return "\n\n".join(_as_text(section, rows, width) for section in sections if len(section))

    def __repr__(self) -> str:
        return self.summary()

    def _repr_html_(self) -> str:
        content = "".join(_as_html(each, SCREEN_ROWS) for each in self._screen() if len(each))
        # Without these classes a notebook would typeset a label that holds dollar signs.
        return f'<div class="tex2jax_ignore mathjax_ignore" style="overflow-x:auto">{content}</div>'
