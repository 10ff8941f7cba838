"""Digests of what decides a result. Folders hold them, so their form must not change."""

import hashlib
import inspect
import json
from collections.abc import Mapping
from dataclasses import MISSING, Field, fields
from functools import cache
from typing import Any

import numpy as np

from jaxtag.engine.problem import is_ours
from jaxtag.inference.fit import Fit
from jaxtag.models.base import Model
from jaxtag.tables.table import Table


def _code(thing: Any) -> list[str]:
    """A user's class or function, by its source where Python has kept that."""
    try:
        source = inspect.getsource(thing)
    except (OSError, TypeError):
        source = ""
    return [getattr(thing, "__qualname__", type(thing).__name__), source]


@cache
def _default(option: Field[Any]) -> Any:
    """A model holds its options as they were parsed, and so its defaults too."""
    default = option.default if option.default_factory is MISSING else option.default_factory()
    if default is not MISSING and default is not None and "parse" in option.metadata:
        default = option.metadata["parse"](default)
    return MISSING if default is MISSING else _plain(default)


def _plain(value: Any) -> Any:
    if isinstance(value, np.ndarray):
        value = value.astype(str).tolist() if value.dtype.kind == "M" else value.tolist()
    if value is None or isinstance(value, bool | str):
        return value
    if isinstance(value, int | float | np.number):
        return float(value)
    if isinstance(value, Mapping):
        return {str(name): _plain(entry) for name, entry in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(entry) for entry in value]
    if isinstance(value, Table):
        return {name: _plain(value[name]) for name in value.columns if name in value}
    if isinstance(value, Fit):
        return _plain([value.model, value._table, value._settings.by])
    if isinstance(value, Model):
        # Leaving out defaults lets a later release add options.
        given = ((option, _plain(getattr(value, option.name))) for option in fields(value))
        changed = {option.name: own for option, own in given if own != _default(option)}
        return [value.kind if is_ours(value) else _code(type(value)), changed]
    if hasattr(value, "to_csv"):
        return value.to_csv()
    return _code(value) if callable(value) else str(value)


def digest(value: Any) -> str:
    return hashlib.sha256(json.dumps(_plain(value), sort_keys=True).encode()).hexdigest()
