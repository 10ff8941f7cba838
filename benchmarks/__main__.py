"""Time jaxtag beside SciPy, jaxopt and TMB, on the same data sets, and check that they agree.

It needs Linux and a machine with nothing else running.
"""

import argparse
import platform
import tempfile
from importlib.metadata import version
from pathlib import Path

from benchmarks.baseline import against
from benchmarks.places import ROOT
from benchmarks.sections import SECTIONS
from scripts.markdown import replace_block, table

PAGES = sorted((ROOT / "docs").glob("*.md"))


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("sections", nargs="*", help=f"any of {', '.join(SECTIONS)}; default: all")
    parser.add_argument("--write", action="store_true", help="put the tables in the manual")
    parser.add_argument(
        "--baseline", type=Path, metavar="CHECKOUT", help="compare with this other checkout instead"
    )
    options = parser.parse_args()
    if options.baseline and not (options.baseline / "jaxtag").is_dir():
        parser.error(f"{options.baseline} is no checkout of jaxtag")
    if unknown := set(options.sections) - set(SECTIONS):
        parser.error(f"there is no section {unknown.pop()!r}")
    python = ".".join(platform.python_version_tuple()[:2])
    print(f"Python {python}, JAX {version('jax')}, SciPy {version('scipy')}\n")
    if options.baseline:
        print(table(list(against(options.baseline.resolve()))), end="\n\n", flush=True)
    with tempfile.TemporaryDirectory() as scratch:
        for name in options.sections or ([] if options.baseline else SECTIONS):
            text = table(list(SECTIONS[name](Path(scratch))))
            print(f"{name}\n\n{text}\n", flush=True)
            if options.write and not any(
                replace_block(page, f"{name}, Python {python}", text) for page in PAGES
            ):
                print(f"The manual has no place for this table on Python {python}.\n")


main()
