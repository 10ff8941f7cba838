"""Delimited text to a grid of cells."""

import csv
import io
import re
from array import array
from collections import Counter
from functools import cache
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from jaxtag.errors import InputError
from jaxtag.tables.formats.layout import Grid
from jaxtag.tables.sources import refuse_size

#: In order of preference. The comma is last, since it may be a decimal mark.
SEPARATORS = "\t;|,"
USUAL_MARK = {",": "point", ";": "comma"}
SAMPLE_BYTES = 2**16

_DECLARED = re.compile(rb'"?sep=([\t;|, ])"?[\t;|,]*\n', re.IGNORECASE)


def _separator(content: bytes) -> str:
    """The one that cuts the most lines into the same number of cells."""
    sample = content[:SAMPLE_BYTES].decode(errors="replace")
    lines = sample.split("\n")[:200]

    @cache
    def agreement(separator: str) -> int:
        if separator not in sample:
            return 0
        rows = csv.reader(lines, delimiter=separator, skipinitialspace=True)
        return max(Counter(len(row) for row in rows if len(row) > 1).values(), default=0)

    best = max(SEPARATORS, key=agreement)
    if agreement(best) or agreement(" ") < 2:
        return best if agreement(best) else ","
    return " "


def _shape(content: bytes, separator: str, name: str) -> tuple[NDArray[Any], NDArray[Any]]:
    """Each record's number of cells and its last line, which pandas does not tell."""
    if b'"' not in content and separator != " ":
        raw = np.frombuffer(content, dtype=np.uint8)
        line_ends, marks = (np.flatnonzero(raw == ord(mark)) for mark in ("\n", separator))
        counts = np.diff(np.searchsorted(marks, line_ends), prepend=0)
        is_empty = np.diff(line_ends, prepend=-1) == 1
        return counts + ~is_empty, np.arange(len(line_ends)) + 1
    stream = io.TextIOWrapper(io.BytesIO(content), encoding="utf-8")
    records = csv.reader(stream, delimiter=separator, skipinitialspace=True, strict=True)
    widths, ends = array("q"), array("q")
    try:
        for record in records:
            widths.append(len(record))
            ends.append(records.line_num)
    except csv.Error:
        raise InputError(
            f"{name}, row {ends[-1] + 1 if ends else 1}: a cell is far too long, or opens a "
            'quotation mark (") that does not close at the end of the cell.'
        ) from None
    return np.asarray(widths), np.asarray(ends)


def read_delimited(content: bytes, name: str) -> Grid:
    if declared := _DECLARED.match(content):
        separator, content = declared[1].decode(), content[declared.end() - 1 :]
    else:
        separator = _separator(content)
    mark = separator.encode()
    if separator == " ":
        content = b"\n".join(line.strip() for line in content.split(b"\n"))
    elif b'" ' in content:
        content = re.sub(rb'" +(?=[%b\n])' % mark, b'"', content)
    content = content.rstrip(b"\n") + b"\n"
    refuse_size(name, content.count(b"\n"), 2)
    widths, ends = _shape(content, separator, name)
    width = max(int(widths.max()), 2)
    refuse_size(name, len(widths), width)
    if len(short := np.flatnonzero(widths < width)):
        # pandas' parser can overflow on short lines, so it is given a rectangle.
        lines = content.split(b"\n")
        for end, filled in zip(ends[short].tolist(), widths[short].tolist(), strict=True):
            lines[end - 1] += (b"" if filled else b'""') + (mark + b'""') * (width - max(filled, 1))
        content = b"\n".join(lines)
    try:
        cells = pd.read_csv(
            io.BytesIO(content),
            sep=separator,
            header=None,
            dtype=object,
            na_filter=False,
            skip_blank_lines=False,
            skipinitialspace=True,
        ).to_numpy()
    except ValueError as error:
        raise InputError(f"{name} cannot be read as a table: {str(error).strip()}.") from None
    if len(cells) != len(widths):
        raise InputError(f"{name} cannot be read as a table: check its quotation marks.")
    starts = np.concatenate([[1], ends[:-1] + 1])
    return Grid(name, cells, starts, widths, USUAL_MARK.get(separator, ""))
