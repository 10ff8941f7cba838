"""From a study file to its settings."""

import os
import re
import tomllib
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from jaxtag.errors import InputError, suggest
from jaxtag.models.options import number, parse_all
from jaxtag.tables.formats.decoding import as_text
from jaxtag.tables.sources import Source

#: The newest version of the study file that this release reads. It reads every older one.
FORMAT = 1
MAX_FILE_BYTES = 2**22
EXAMPLES = Path(__file__).parent / "examples"
#: The keys that stand before the first table.
LEADING = (
    "format seed replicates parameters intervals bootstrap_replicates level c_hat by quantiles"
).split()
#: Habits from R, Excel and word processors, and what TOML wants in their place.
HABITS = {
    "[\u2018\u2019\u201c\u201d]": 'Use plain quotes, as in "rates".',
    "[\xa0\u2013\u2212]": "Type its spaces and minus signs again: they came from a word processor.",
    r"\\": 'Write a path with forward slashes, as in "C:/data/tags.csv".',
    "<-": "Set a value with =.",
    r"\b(c|seq|rep|list)\(|=\s*\d+:\d+": "Write out a list in square brackets, as in [1, 2, 3].",
    r"=\s*(TRUE|FALSE|True|False|T|F)\s*$": "Write true and false in small letters.",
    r"^[^=\"']*\w\[[^=]*=": 'Put the name of a row in quotes, as in "F[3]" = 0.2.',
    r"[=\[,]\s*-?\.\d": "Start a number with a digit, as in 0.5.",
    r"\d\s*%": "Write a share as a fraction, as in 0.05.",
    r"=\s*\d+,\d|\d,0\d\d\b": "Write numbers as 0.5 and 10000, and a list as [1, 2, 3].",
    r"=\s*[A-Za-z~]": 'Put text in quotes, as in kind = "rates".',
}


def example_studies() -> dict[str, Path]:
    return {path.stem: path for path in sorted(EXAMPLES.glob("*.toml"))}


def _locate(name: str) -> Path:
    if not name.startswith("example:"):
        return Path(os.path.expanduser(name))
    known, name = example_studies(), name.removeprefix("example:")
    if name not in known:
        raise InputError(f"There is no example study called {name!r}. {suggest(name, known)}")
    return known[name]


def _text(path: Path) -> str:
    try:
        with path.open("rb") as file:
            content = file.read(MAX_FILE_BYTES + 1)
    except (OSError, ValueError) as error:
        raise InputError(f"{path} cannot be read: {getattr(error, 'strerror', error)}.") from None
    if len(content) > MAX_FILE_BYTES:
        raise InputError(f"{path} is over {MAX_FILE_BYTES >> 20} MB, too large for a study file.")
    try:
        return as_text(Source(str(path), content), None, []).decode()
    except InputError:
        raise InputError(
            f"{path} is empty, or is not plain text. A study is a TOML file, saved as UTF-8: "
            "`jaxtag example high-reward` prints one."
        ) from None


def _hint(text: str, error: str) -> str:
    """The line that TOML refused, and a hint."""
    if not (at := re.search(r"at line (\d+)", error)):
        return "Look for a quote or a bracket that is not closed."
    line = text.split("\n")[int(at[1]) - 1].strip()[:200]
    if re.search("overwrite|twice", error):
        return f"The line {line!r} repeats a key or a table: give each once."
    hints = (hint for habit, hint in HABITS.items() if re.search(habit, line.partition("#")[0]))
    return f"The line is {line!r}. {next(hints, '')}".strip()


def _misplaced(settings: Mapping[str, Any]) -> Iterator[str]:
    """TOML puts a key that is added at the end of a file into the last table."""
    for table in ("model", "design", "truth", "costs"):
        if isinstance(keys := settings.get(table), Mapping):
            yield from (
                f"{name} is under [{table}]. Move it to the top of the file, above every table."
                for name in LEADING
                if name in keys
            )


def read_study(file: str | os.PathLike[str]) -> tuple[Path, dict[str, Any]]:
    """Where the file lies, and its keys and tables."""
    path = _locate(os.fspath(file))
    text = _text(path)
    try:
        settings = tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path} is not valid TOML: {error}. {_hint(text, str(error))}") from None
    version = parse_all({"format": (number(1, whole=True), settings.pop("format", FORMAT))})
    if version["format"] > FORMAT:
        raise InputError(
            f"{path} has format {version['format']}, and this release reads up to {FORMAT}. "
            "Upgrade jaxtag."
        )
    if misplaced := [f"{path}: {error}" for error in _misplaced(settings)]:
        raise InputError(misplaced)
    return path, settings
