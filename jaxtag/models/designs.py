"""Read the numbers of a study's design, from which a model makes its table."""

from __future__ import annotations

from collections.abc import Mapping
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


def design_rows(design: Mapping[str, Any], **known: tuple[Parser, Any]) -> pd.DataFrame:
    """A column for each of a design's lists. A single number stands for every row."""
    import pandas as pd

    lists = {n: v for n, v in read_design(design, **known).items() if v is not None}
    size = max(map(np.size, lists.values()))
    if wrong := [name for name, values in lists.items() if np.size(values) not in (1, size)]:
        raise InputError(f"design.{name} needs one number, or {size}." for name in wrong)
    return pd.DataFrame({name: np.resize(values, size) for name, values in lists.items()})
