"""The parameters of tag loss, and how a structure gives each tag type its own."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from jaxtag.engine.problem import Mask, Parameter
from jaxtag.errors import InputError, suggest
from jaxtag.models.grid import Grid
from jaxtag.models.options import MAX_RATE
from jaxtag.models.structure import Structure
from jaxtag.tables.table import combine

#: A structure, or known values for some of the tag types.
ByType = Structure | Mapping[str, float]
#: At this decline the rate has halved within four days, which retention describes as well.
MAX_DECLINE = 100.0
RATE: dict[str, Any] = {"scale": "log", "start": 0.2, "bounds": (0, MAX_RATE)}
FORMS: dict[str, dict[str, Any]] = {
    "retention": {"scale": "logit", "start": 0.9},
    "shedding": RATE,
    "decline": {"scale": "log", "start": 1.0, "bounds": (0, MAX_DECLINE)},
    "early_shedding": RATE,
}


def _known_by_type(name: str, known: Mapping[str, float], grid: Grid, used: Mask) -> Parameter:
    parameter = grid.parameter(name, "tag", used, **FORMS[name])
    types = np.asarray(parameter.keys["tag"]).tolist()
    if unknown := [tag for tag in known if tag not in types]:
        raise InputError(
            f"{name} gives a value for {tag!r}, which is no tag that can be lost. "
            f"{suggest(tag, types)}"
            for tag in unknown
        )
    return parameter.fixed_at([known.get(tag, np.nan) for tag in types])


def for_each_type(name: str, spec: ByType, grid: Grid, used: Mask) -> Parameter:
    """The parameter on a grid of rows by their two tags. Numbers and formulas stand as written."""
    if isinstance(spec, Mapping):
        return _known_by_type(name, spec, grid, used)
    pooled = grid.parameter(name, spec, used, **FORMS[name])
    if not isinstance(spec, str) or spec.startswith("~"):
        return pooled
    keys = grid.keys_for(["tag", *pooled.keys])
    cells, index = grid.distinct(keys, used, used.shape)
    level = np.broadcast_to(np.asarray(pooled.index), used.shape).ravel()[cells]
    labels = {key: grid.at(key, used.shape, cells) for key in keys}
    within = level if pooled.shared is None else pooled.shared[level]
    shared = combine([labels["tag"], within], len(cells))[1]
    return replace(pooled, keys=labels, index=index, shared=shared)
