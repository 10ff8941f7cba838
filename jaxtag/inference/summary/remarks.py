"""A result's warnings, with the notes that many fits share said once. None is left out."""

import re
from collections.abc import Sequence

import pandas as pd

from jaxtag.errors import abridged
from jaxtag.inference.summary.numerals import label
from jaxtag.inference.summary.results import Fitted
from jaxtag.tables.brief import listed
from jaxtag.tabulation.tally import is_only_a_tally

NAMED = 5
SIMULATED = "These data are simulated."
#: Notes that differ only in these, the numbers and the labels of rows, are of one kind.
PARTICULARS = re.compile(r"\[.*?\]|\d[\d.,]*")


def _kind(note: str) -> tuple[str, ...]:
    return tuple(dict.fromkeys(re.findall(r"\w+", PARTICULARS.sub("", note))))


def _fits_named(rows: pd.DataFrame, keys: Sequence[str]) -> str:
    levels = [[label(value) for value in row] for row in rows[list(keys)].to_numpy(object)[:NAMED]]
    if len(keys) == 1:
        return (
            f"{keys[0]} {abridged([*(v for (v,) in levels), *[''] * (len(rows) - NAMED)], NAMED)}"
        )
    each = [", ".join(map(" ".join, zip(keys, level, strict=True))) for level in levels[:2]]
    return "; ".join(each) + (f"; and {len(rows) - 2:,} more" if len(rows) > 2 else "")


def notes_of_fits(statistics: pd.DataFrame, keys: Sequence[str]) -> list[str]:
    """A line for each kind of note, and the fits that have it. Failures come first."""
    every = statistics["note"].astype(str)
    if len(every) > 1 and every.str.contains(SIMULATED, regex=False).all():
        rest = every.str.replace(f" ?{re.escape(SIMULATED)}", "", regex=True).str.strip()
        return [*notes_of_fits(statistics.assign(note=rest), keys), SIMULATED]
    noted = statistics[every != ""]
    notes = every[every != ""]
    if len(noted) == len(statistics) and notes.nunique() == 1:
        return [notes.iloc[0]]
    kinds: dict[tuple[str, ...], list[str]] = {}
    for note in notes.unique():
        kinds.setdefault(_kind(note), []).append(note)
    lines = []
    for alike in kinds.values():
        rows = noted[notes.isin(alike)]
        text = (
            f"{_fits_named(rows, keys)}: {'For the first of these: ' * (len(alike) > 1)}{alike[0]}"
        )
        lines.append((rows["status"].isin(["ok", "boundary"]).all(), text))
    return [text for _, text in sorted(lines, key=lambda line: line[0])]


def about_table(fit: Fitted) -> list[str]:
    """A few lost returns are counted with the data, and are no cause for a warning."""
    return [note for note in fit._table.notes if not is_only_a_tally(note)]


def about_fits(fit: Fitted) -> list[str]:
    """What reading the table assumed, and the fits' notes."""
    return [*about_table(fit), *notes_of_fits(fit.statistics, fit._keys)]


def other_notes(frame: pd.DataFrame) -> list[str]:
    """The distinct notes of a frame of tests or of models."""
    return (
        [str(note) for note in frame["note"].dropna().unique() if note] if "note" in frame else []
    )


def about_averages(averages: pd.DataFrame) -> list[str]:
    """Each note on the model averages, with the parameters that have it."""
    noted = averages[averages["note"] != ""].groupby("note", sort=False)["parameter"].unique()
    return [f"Some averages of {listed(list(names))}: {note}" for note, names in noted.items()]


def warnings_of(fit: Fitted) -> list[str]:
    listed_singly = set(fit._about_statuses())
    cautions = (text for text in fit.warnings() if text not in listed_singly)
    return [*about_fits(fit), *cautions, *other_notes(fit.tests)]
