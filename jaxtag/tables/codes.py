"""The user's own codes: `ignore`, `missing`, `recode` and `where`, applied in that order.

One set of codes may serve several tables, as those of `tabulate` do. Each acts on whichever tables
have its column, so only after the last table is it known which of them found no use.
"""

import re
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from jaxtag.errors import InputError, abridged
from jaxtag.tables.matching import candidates
from jaxtag.tables.schema import Column, Schema
from jaxtag.tables.usage import MAX_CODES
from jaxtag.tables.values.cells import MISSING, Cells, spell
from jaxtag.tables.values.column_types import typed_columns
from jaxtag.tables.values.headers import find
from jaxtag.tables.values.numerals import Marks
from jaxtag.tables.values.vocabulary import stands_for

#: For each column that `where` names, the rows that it keeps.
Selections = dict[str, NDArray[np.bool_]]

_WHOLE = re.compile(r"(-?\d+)\.0+")


def _plain(word: str) -> str:
    """The form in which codes are compared: K is k, 5.0 is 5, and NA is a blank."""
    if word in MISSING:
        return ""
    return whole[1] if (whole := _WHOLE.fullmatch(word)) else word.casefold()


def _words(value: Any) -> list[str]:
    if value is None:
        return []
    is_list = isinstance(value, Iterable) and not isinstance(value, str)
    return [spell(each) for each in (value if is_list else [value])]


def _plain_words(cells: Cells) -> NDArray[np.object_]:
    return np.fromiter(map(_plain, cells.words), object, len(cells.words))


class Codes:
    """The four options, checked, and a record of what they have met in the tables so far."""

    def __init__(
        self, recode: Any = None, where: Any = None, ignore: Any = None, missing: Any = None
    ) -> None:
        recode, where = {} if recode is None else recode, {} if where is None else where
        if not isinstance(recode, Mapping) or not all(
            isinstance(each, Mapping) for each in recode.values()
        ):
            raise InputError('recode must give each column\'s codes: {"fate": {"K": "harvested"}}.')
        if not isinstance(where, Mapping):
            raise InputError('where must give the values to keep: {"condition": ["dead"]}.')
        self.recode = {
            spell(name): {spell(old): spell(new) for old, new in pairs.items()}
            for name, pairs in recode.items()
        }
        self.where = {spell(name): _words(values) for name, values in where.items()}
        self.ignore, self.missing = _words(ignore), _words(missing)
        self._met: set[tuple[str, ...]] = set()
        self._headers: dict[str, list[str]] = {}
        self._unselected: dict[str, list[str]] = {}

    def _find(
        self, option: str, name: str, frame: pd.DataFrame, schema: Schema | None
    ) -> list[str]:
        """The headers that a name stands for: its own, or those that jaxtag reads as it."""
        headers = list(frame.columns)
        declared = {column.name: column for column in schema.columns} if schema else {}
        found = find(name, headers) or candidates(declared.get(name, Column(name)), headers)
        if len(found) > 1 and option != "ignore":
            raise InputError(
                f"{frame.attrs['source']}: {option} names {name!r}, which could be "
                f"{' or '.join(map(repr, found))}. Name one of those."
            )
        if found:
            self._met.add((option, name))
        return found

    def _translated(self, cells: Cells, pairs: Mapping[str, str], *place: str) -> Cells:
        """The same object if no word changes."""
        if not pairs:
            return cells
        words, plain = cells.words.copy(), _plain_words(cells)
        for old, new in pairs.items():
            if (found := plain == _plain(old)).any():
                # Codes that differ only in case may each have a meaning.
                rivals = [other for other in pairs if other != old]
                words[[at for at in np.flatnonzero(found) if cells.words[at] not in rivals]] = new
                self._met.add((*place, old))
        return cells if (words == cells.words).all() else Cells(cells.codes, words)

    def _selected(self, name: str, versions: Iterable[Cells], label: str) -> NDArray[np.bool_]:
        """The rows with a wanted value, as it was written, recoded or commonly coded."""
        kept: Any = False
        for cells in versions:
            kept = kept | np.zeros(len(cells.codes), dtype=bool)
            plain = _plain_words(cells)
            for value in self.where[name]:
                found = plain == _plain(value)
                if len(plain) <= MAX_CODES:
                    found |= np.array([stands_for(word, value) for word in cells.words], dtype=bool)
                if found.any():
                    kept |= found[cells.codes]
                    self._met.add(("where", name, value))
        if len(kept) and not kept.any():
            held = abridged([repr(word) for word in dict.fromkeys(cells.words)], 8)
            self._unselected.setdefault(name, []).append(f"{label} holds {held}")
        return np.asarray(kept)

    def apply(
        self, frame: pd.DataFrame, schema: Schema | None = None
    ) -> tuple[pd.DataFrame, Selections]:
        """A frame from `read` in jaxtag's words, with all its rows, and the rows to keep."""
        source = frame.attrs["source"]
        self._headers[source] = list(frame.columns)
        if not (self.recode or self.where or self.ignore or self.missing):
            return frame, {}
        ignored = [h for name in self.ignore for h in self._find("ignore", name, frame, schema)]
        recoded = {h: n for n in self.recode for h in self._find("recode", n, frame, schema)}
        chosen = {h: n for n in self.where for h in self._find("where", n, frame, schema)}
        changed, selections = {}, {}
        for header in frame if self.missing else {**recoded, **chosen}:
            written = Cells.of(frame[header])
            cells = self._translated(written, dict.fromkeys(self.missing, ""), "missing")
            if header in recoded:
                name = recoded[header]
                cells = self._translated(cells, self.recode[name], "recode", name)
            if cells is not written:
                changed[header] = Cells.of(cells.text())
            if header in chosen:
                label = f"{source}, column {header!r},"
                if (kept := self._selected(chosen[header], (written, cells), label)).any():
                    selections[header] = kept

        attrs = frame.attrs
        marks = Marks(*attrs["marks"])
        frame = frame.copy(deep=False)
        for header, values in typed_columns(changed, marks, None, source, [])[0].items():
            frame[header] = values
        frame = frame.drop(columns=ignored)
        uses = dict.fromkeys(ignored, "") | dict.fromkeys(selections, "where")
        frame.attrs = attrs | {"uses": attrs.get("uses", {}) | uses}
        return frame, selections

    def _errors(self) -> Iterator[str]:
        for option in ("ignore", "recode", "where"):
            for name in getattr(self, option):
                if (option, name) not in self._met:
                    listed = " ".join(
                        f"{source} has {abridged([*map(repr, headers)], 20)}."
                        for source, headers in self._headers.items()
                    )
                    yield f"{option} names {name!r}, and there is no such column. {listed}"
        for name, held in self._unselected.items():
            if not any(("where", name, value) in self._met for value in self.where[name]):
                wanted = ",".join(self.where[name])
                yield f"where {name}={wanted} keeps no row: {', and '.join(held)}."

    def leftovers(self) -> list[str]:
        """Notes on the codes that no table held. A column that none had is an error."""
        if errors := list(self._errors()):
            raise InputError(errors)
        given = {("missing",): self.missing}
        given |= {("recode", name): list(pairs) for name, pairs in self.recode.items()}  # type: ignore[misc]
        given |= {("where", name): values for name, values in self.where.items()}  # type: ignore[misc]
        notes = [
            f"{' '.join(place)}: no cell holds {abridged(absent, 8)}."
            for place, words in given.items()
            if (absent := [repr(word) for word in words if (*place, word) not in self._met])
        ]
        for name, held in self._unselected.items():
            notes += [f"where {name} is not applied to one table: {each}." for each in held]
        return notes
