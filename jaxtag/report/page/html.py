"""The report: one HTML page that needs no other file, no network and no script."""

import re
from base64 import b64encode
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from html import escape
from itertools import count
from pathlib import Path
from typing import NamedTuple

import pandas as pd

from jaxtag.inference.comparing.comparison import Comparison
from jaxtag.inference.fit import Fit
from jaxtag.inference.posteriors.posterior import Posterior
from jaxtag.inference.summary.adequacy import is_saturated
from jaxtag.inference.summary.data import (
    data_in_words,
    data_table,
    further_tables,
    left_out_tables,
    untabulated,
)
from jaxtag.inference.summary.of_fit import columns_read
from jaxtag.report.page.methods import methods
from jaxtag.report.page.references import cited_in
from jaxtag.report.page.settings import Result, settings, subject, versions
from jaxtag.studies.design import Design
from jaxtag.studies.result import Simulation
from jaxtag.tables.brief import Brief, Exhibit
from jaxtag.tables.display import html_table

#: The rows of a table in the body of the report, and of one in its appendix.
BODY_ROWS, MAX_ROWS = 60, 500
#: A table with more columns than this is set in smaller type, so that it fits a printed page.
MANY_COLUMNS = 7
#: The figures that go with the words on the fit's adequacy.
OF_ADEQUACY = ("residuals", "expected", "outcomes", "trace", "predictive")
# Labels are escaped. This content security policy is a second defence: the page can run no script
# and fetch nothing.
POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
PAGE = """\
<!DOCTYPE html>
<html lang="en">
<head>
<meta charset="utf-8">
<meta http-equiv="Content-Security-Policy" content="{policy}">
<meta name="viewport" content="width=device-width, initial-scale=1">
<title>{title}</title>
<style>
{style}</style>
</head>
<body>
<header><p>jaxtag report</p><h1>{title}</h1><nav>{contents}</nav>
<p class="narrow">Wide tables scroll sideways.</p></header>
<main>
{sections}
</main>
</body>
</html>
"""


class Image(NamedTuple):
    title: str
    caption: str
    #: It is empty where the figure has no chart.
    png: bytes
    #: Draws it again for a phone, which only a figure that the page shows is worth.
    narrow: Callable[[], bytes]


def _text(text: str) -> str:
    """Escaped, with what messages put in backticks set as code."""
    return re.sub("`([^`]+)`", r"<code>\1</code>", escape(text))


def _cells(frame: pd.DataFrame) -> str:
    """A table in which an interval takes two lines at most."""
    return re.sub(r"(?<=\d) to (?=-?\d)", "&nbsp;to ", html_table(frame))


class Writer:
    """Paragraphs, tables and figures as HTML. It numbers the last two in the order written."""

    def __init__(self) -> None:
        self._tables, self._figures = count(1), count(1)

    def table(self, exhibit: Exhibit, look: str = "") -> str:
        caption, frame, _ = exhibit.cut(MAX_ROWS if look else BODY_ROWS)
        look += " dense" * (frame.shape[1] > MANY_COLUMNS)
        return (
            f'<figure class="table {look}"><figcaption><b>Table {next(self._tables)}.</b> '
            f'{_text(caption)}</figcaption><div tabindex="0">{_cells(frame)}</div></figure>'
        )

    def figure(self, image: Image) -> str:
        # The style sheet chooses between them. From a <picture>, Chromium prints the narrow one.
        pictures = "".join(
            f'<img class="{look}" alt="{escape(image.title)}" '
            f'src="data:image/png;base64,{b64encode(png).decode()}">'
            for look, png in (("wide", image.png), ("narrow", image.narrow()))
        )
        return (
            f"<figure>{pictures}<figcaption><b>Figure {next(self._figures)}. "
            f"{escape(image.title)}.</b> {escape(image.caption)}</figcaption></figure>"
        )


def _paragraph(*sentences: str, look: str = "") -> str:
    text = _text(" ".join(filter(None, sentences))).replace("\n", "<br>")
    return text and f'<p class="{look}">{text}</p>'


def _items(items: Iterable[str], look: str) -> str:
    return f'<ul class="{look}">' + "".join(f"<li>{_text(item)}</li>" for item in items) + "</ul>"


def _command(command: str) -> str:
    text = re.sub(r"(?<= )--[\w-]+", r"<span>\g<0></span>", escape(command))
    return f"<pre><code>{text}</code></pre>"


def _every_row(result: Result) -> Iterator[str]:
    yield "<details><summary>Every row of the main tables</summary>"
    for section in (section for section in result._sections(MAX_ROWS) if len(section)):
        if isinstance(section, str):
            yield _paragraph(section)
            continue
        yield f'<div class="long" tabindex="0">{html_table(section, MAX_ROWS)}</div>'
        if len(section) > MAX_ROWS:
            yield _paragraph(
                f"These are the first {MAX_ROWS} of {len(section):,} rows.", look="aside"
            )
    yield "</details>"


def _data(result: Result, writer: Writer) -> Iterator[str]:
    if isinstance(result, Simulation | Design):
        return
    if isinstance(result, Comparison):
        fit = next(iter(result.fits.values()))
    else:
        fit = result._fit if isinstance(result, Posterior) else result
    yield _paragraph(
        f"The data, from {fit._data}, are {data_in_words(fit)}.",
        untabulated(fit),
        further_tables(fit),
    )
    yield from map(writer.table, [*data_table(fit), *left_out_tables(fit)])
    yield _paragraph(*columns_read(fit), look="aside")


def _opening(
    brief: Brief, exhibits: Sequence[Exhibit], main: Sequence[Image], writer: Writer
) -> Iterator[str]:
    yield _paragraph(*brief.finding, look="finding")
    if brief.warnings:
        # The figure may push the warnings off the first screen.
        which = "warning" if len(brief.warnings) == 1 else f"{len(brief.warnings)} warnings"
        link = f'<a href="#warnings">{which}</a>'
        yield f'<p class="flag">Read the {link} before using these results.</p>'
    yield _paragraph(*brief.about, look="aside")
    yield from map(writer.table, exhibits)
    yield from map(writer.figure, main)


def page(result: Result, images: Mapping[str, Image], files: Iterable[str], command: str) -> str:
    """`images` are by the figures' names, with the main one first."""
    brief, writer, text = result._brief(roomy=True), Writer(), methods(result)
    main = [image for image in list(images.values())[:1] if image.png]
    charts = {name: image for name, image in list(images.items())[1:] if image.png}
    if isinstance(result, Design) and result._found:
        # The confirming simulation's measures are in a table, and their figures are in the folder.
        charts = {name: image for name, image in charts.items() if name == "power"}
    if isinstance(result, Fit) and is_saturated(result):
        charts = {name: image for name, image in charts.items() if name not in OF_ADEQUACY}
    # A design opens with what to tag, and a search adds what that gives. With no chart to open
    # with, the first table takes its place.
    leading = 1 + bool(result._found) if isinstance(result, Design) else 0 if main else 1
    is_study = isinstance(result, Simulation | Design)
    sections = {
        "Finding": [*_opening(brief, brief.tables[:leading], main, writer)],
        "Warnings": [
            _items(brief.warnings, "warnings")
            if brief.warnings
            else _paragraph("None.", look="clear")
        ],
        "Results" if is_study else "Estimates": [
            *map(writer.table, brief.tables[leading:]),
            *(writer.figure(image) for name, image in charts.items() if name not in OF_ADEQUACY),
        ],
        "Data": [*_data(result, writer)],
        "Reliability" if is_study else "Adequacy of the fit": [
            _paragraph(*brief.adequacy),
            *(writer.figure(image) for name, image in charts.items() if name in OF_ADEQUACY),
        ],
        "Methods": [_paragraph(text), _items(cited_in(text), "references")],
        "Settings": [
            *(writer.table(exhibit, "prose") for exhibit in settings(result)),
            _paragraph(versions(result), "This repeats the analysis:"),
            _command(command),
            _paragraph(f"Every row, at full precision, is in {', '.join(files)}.", look="aside"),
            *_every_row(result),
        ],
    }
    sections = {name: parts for name, parts in sections.items() if any(parts)}
    anchors = {heading: heading.lower().replace(" ", "-") for heading in sections}
    return PAGE.format(
        policy=POLICY,
        title=escape(subject(result)),
        style=Path(__file__).with_name("page.css").read_text("utf-8"),
        contents=" ".join(f'<a href="#{anchor}">{name}</a>' for name, anchor in anchors.items()),
        sections="\n".join(
            f'<section id="{anchors[name]}"><h2>{name}</h2>\n' + "\n".join(parts) + "</section>"
            for name, parts in sections.items()
        ),
    )
