"""Write a result into a folder: its frames, its figures and its report."""

import os
import re
from collections.abc import Iterable, Sequence
from functools import partial
from pathlib import Path

from jaxtag.errors import InputError
from jaxtag.report.page.html import Image, page
from jaxtag.report.page.provenance import call, inputs
from jaxtag.report.page.settings import Result
from jaxtag.studies.execute.checkpoint import refuse_another_study
from jaxtag.studies.result import Simulation
from jaxtag.tables.writing import protect_inputs, to_csv, writing_together

REPORT = "report.html"


def _file_names(names: Iterable[str]) -> list[str]:
    """A safe, distinct CSV file name for each frame.

    A user's model names its own frames, and a name such as ../x must not lead out of the folder.
    """
    files: list[str] = []
    for name in names:
        stem = re.sub(r"[^a-z0-9_]+", "-", str(name).lower())[:60].strip("-") or "frame"
        while f"{stem}.csv" in files:
            stem += "_"
        files.append(f"{stem}.csv")
    return files


def write_folder(
    result: Result, folder: Path, *, command: str, protected: Sequence[str | os.PathLike[str]]
) -> Path:
    from jaxtag.report.catalogue import figures_of
    from jaxtag.report.figures.drawing.style import narrow_png, png, styled, without_heading
    from jaxtag.report.figures.view import View

    refuse_another_study(folder, result._plans if isinstance(result, Simulation) else ())
    found = result.frames()
    frames = dict(zip(_file_names(found), found.values(), strict=True))
    makers = {f"figures/{name}.png": maker for name, maker in figures_of(result).items()}
    paths = [folder / name for name in (*frames, *makers, REPORT)]
    protect_inputs(paths, protected)
    for place in (folder, folder / "figures"):
        if place.exists() and not place.is_dir():
            raise InputError(f"{place} is a file, and must be a folder. Choose another folder.")
    (folder / "figures").mkdir(parents=True, exist_ok=True)
    with writing_together(paths) as write:
        # Write the tables first, so that they are kept if a figure fails.
        for name, frame in frames.items():
            write(folder / name, to_csv(frame))
        images = {}
        for name, maker in makers.items():
            with styled():
                spec = maker(View())
                figure = spec.render()
            write(folder / name, whole := png(figure))
            # A figure of single values is only a table, and the page has that already.
            chart = without_heading(figure, whole) if figure.axes else b""
            narrow = partial(narrow_png, spec.render_narrow)
            images[Path(name).stem] = Image(spec.title, figure.caption, chart, narrow)
        content = page(result, images, frames, command)
        write(folder / REPORT, content.encode(errors="backslashreplace"))
    return folder / REPORT


def write_report(result: Result, out: str | os.PathLike[str]) -> Path:
    """Write what ``--out`` writes: each frame as CSV, the figures, and ``report.html``.

    Parameters
    ----------
    result : Fit, Posterior, Comparison, Simulation or Design
    out : path
        The folder, which is made if need be. Earlier files of the same names are replaced,
        unless the result was read from them.

    Returns
    -------
    Path
        The report, which holds its figures and can be sent on alone.
    """
    if not isinstance(result, Result):
        raise InputError(
            "write_report needs the result of fit, sample, compare, simulate or design."
        )
    if not isinstance(out, str | os.PathLike) or os.fspath(out).lower().endswith(".html"):
        raise InputError('`out` names a folder, as in "results". The report.html goes inside it.')
    return write_folder(
        result, Path(out).expanduser(), command=call(result), protected=inputs(result)
    )
