"""Read the numbers of a study's design, from which a model makes its table."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxtag.engine.problem import Floats
from jaxtag.errors import InputError, suggest
from jaxtag.models.options import Parser, number, numbers, parse_all

if TYPE_CHECKING:
    import pandas as pd


TAG_COUNTS = numbers(number(0, 1e9, whole=True))
FIRST_YEAR = number(1, 9000, whole=True)


def whole_tags(amounts: Floats) -> Floats:
    """Round to whole tags. Halves go up, as in a spreadsheet."""
    return np.floor(amounts + 0.5)


def read_design(design: Mapping[str, Any], **known: tuple[Parser, Any]) -> dict[str, Any]:
    """A study's design numbers, given each key's parser and default (... for a required one)."""
    errors = [
        f"design.{name} is not a setting of this model. {suggest(name, [*known, 'table'])}"
        for name in design
        if name not in known
    ]
    needed = (name for name, (_, default) in known.items() if default is ...)
    errors += [f"design.{name} is missing." for name in needed if name not in design]
    if errors:
        raise InputError(errors)
    given = parse_all({name: (known[name][0], design[name]) for name in design}, "design.")
    return {name: given.get(name, default) for name, (_, default) in known.items()}


def labels_in(key: str) -> list[str]:
    """The labels in the brackets of a key such as ``released[female, 2025]``."""
    inside = key.partition("[")[2].rstrip().removesuffix("]")
    return [label.strip() for label in inside.split(",") if label.strip()]


def split_design(
    design: Mapping[str, Any], names: Sequence[str]
) -> tuple[dict[str, Any], dict[str, Any]]:
    """The design's plain numbers, and those of `names` that it gives for some releases only.

    Such a number is 0 for the other releases, unless the design also gives it plainly.
    """
    plain: dict[str, Any] = {}
    partial: dict[str, Any] = {}
    for key, value in design.items():
        name = key.partition("[")[0].strip()
        if name in names and isinstance(value, Mapping):
            partial |= {f"{name}[{label}]": own for label, own in value.items()}
        elif name in names and "[" in key:
            partial[key] = value
        else:
            plain[key] = value
    return {key.partition("[")[0].strip(): 0 for key in partial} | plain, partial


def by_release(
    name: str, usual: Any, partial: Mapping[str, Any], releases: pd.DataFrame, parse: Parser
) -> Floats:
    """One design number for each release. The key with the most labels has the last word.

    `releases` has a row of labels for each release, and `usual` broadcasts to its rows.
    """
    values = np.array(np.broadcast_to(usual, len(releases)), dtype=float)
    if not (own := [key for key in partial if key.partition("[")[0].strip() == name]):
        return values
    text = releases.map(lambda label: f"{label:g}" if isinstance(label, float) else str(label))
    for key in sorted(own, key=lambda key: len(labels_in(key))):
        chosen = np.ones(len(releases), dtype=bool)
        for label in labels_in(key) or [""]:
            column, _, word = (part.strip() for part in label.rpartition("="))
            found = (text[[column]] if column in text else text) == word
            if not found.any(axis=None):
                hint = suggest(word, dict.fromkeys(text.to_numpy().T.ravel()))
                raise InputError(f"design.{key}: no new release has the label {word!r}. {hint}")
            if len(columns := found.columns[found.any()]) > 1:
                raise InputError(
                    f"design.{key}: {word} could be the {' or the '.join(columns)}. Say which, as "
                    f"in {name}[{columns[0]}={word}]."
                )
            chosen &= found.any(axis=1).to_numpy()
        if not chosen.any():
            raise InputError(f"design.{key}: no one release has all those labels.")
        given = np.ravel(parse_all({key: (parse, partial[key])}, "design.")[key])
        years = np.unique(releases["release_year"][chosen], return_inverse=True)[1]
        if len(given) not in (1, years.max() + 1):
            raise InputError(f"design.{key} needs one number, or one for each year of releases.")
        values[chosen] = np.broadcast_to(given, years.max() + 1)[years]
    return values


def design_rows(design: Mapping[str, Any], **known: tuple[Parser, Any]) -> pd.DataFrame:
    """A column for each of a design's lists. A single number stands for every row."""
    import pandas as pd

    lists = {n: v for n, v in read_design(design, **known).items() if v is not None}
    size = max(map(np.size, lists.values()))
    if wrong := [name for name, values in lists.items() if np.size(values) not in (1, size)]:
        raise InputError(f"design.{name} needs one number, or {size}." for name in wrong)
    return pd.DataFrame({name: np.resize(values, size) for name, values in lists.items()})
