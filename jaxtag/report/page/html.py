"""The report: one HTML page that needs no other file, no network and no script."""

from base64 import b64encode
from collections.abc import Iterable, Iterator, Mapping, Sequence
from html import escape
from pathlib import Path
from typing import NamedTuple

from jaxtag.report.page import methods
from jaxtag.report.page.methods import Collapsed, Result, Section
from jaxtag.tables.display import html_table

MAX_ROWS, UNSCROLLED_ROWS = 500, 30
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
<header><p>jaxtag report</p><h1>{title}</h1><nav>{contents}</nav></header>
<main>
{sections}
</main>
</body>
</html>
"""


class Image(NamedTuple):
    title: str
    png: bytes


def _blocks(sections: Iterable[Section], look: str = "") -> Iterator[str]:
    for section in (section for section in sections if len(section)):
        if isinstance(section, str):
            yield f"<p>{escape(section).replace(chr(10), '<br>')}</p>"
            continue
        if isinstance(section, Collapsed):
            table = "".join(_blocks([section.frame], look))
            yield f"<details><summary>{section.summary}</summary>{table}</details>"
            continue
        own = look or ("long" if len(section) > UNSCROLLED_ROWS else "")
        yield f'<div class="table {own}" tabindex="0">{html_table(section, MAX_ROWS)}</div>'
        if own == "long":
            cut = f"The first {MAX_ROWS} of " if len(section) > MAX_ROWS else ""
            yield f'<p class="aside">{cut}{len(section):,} rows: scroll within the table.</p>'


def _warnings(warnings: Sequence[str]) -> Iterator[str]:
    if not warnings:
        yield '<p class="clear">None.</p>'
        return
    yield '<ul class="warnings">'
    yield from (f"<li>{escape(warning)}</li>" for warning in warnings)
    yield "</ul>"


def _figures(images: Mapping[str, Image]) -> Iterator[str]:
    for file, (title, png) in images.items():
        source = f"data:image/png;base64,{b64encode(png).decode()}"
        yield (
            f'<figure><img alt="{escape(title)}" src="{source}">'
            f'<figcaption class="aside">{escape(file)}</figcaption></figure>'
        )


def page(result: Result, images: Mapping[str, Image], files: Iterable[str], command: str) -> str:
    warnings = result.warnings()
    results = (
        section
        for section in result._sections(MAX_ROWS)
        if not (isinstance(section, str) and set(section.split("\n")) <= set(warnings))
    )
    listed = f"Every row, at full precision, is in {', '.join(files)}."
    sections = {
        "Warnings": _warnings(warnings),
        "Fitted and assumed": _blocks(methods.assumed(result), "prose"),
        "Results": [
            '<p class="aside narrow">Wide tables scroll sideways.</p>',
            *_blocks([*results, listed]),
        ],
        "Figures": _figures(images),
        "Versions and seed": _blocks([methods.versions(result)], "prose"),
        "To repeat it": [f"<pre><code>{escape(command)}</code></pre>"],
    }
    anchors = {heading: heading.lower().replace(" ", "-") for heading in sections}
    return PAGE.format(
        policy=POLICY,
        title=escape(methods.subject(result)),
        style=Path(__file__).with_name("page.css").read_text("utf-8"),
        contents=" ".join(f'<a href="#{anchor}">{name}</a>' for name, anchor in anchors.items()),
        sections="\n".join(
            f'<section id="{anchors[name]}"><h2>{name}</h2>\n' + "\n".join(parts) + "</section>"
            for name, parts in sections.items()
        ),
    )
