"""From a study's grid and named scenarios to a list of complete settings."""

import inspect
import os
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import product
from math import prod
from pathlib import Path
from typing import Any

import numpy as np

from jaxtag.errors import InputError, suggest
from jaxtag.models.base import Model, build, options_of
from jaxtag.models.options import holds_table, label_of, parse_all
from jaxtag.models.registry import model_class
from jaxtag.studies.spec.settings import DEPTHS, PARSERS, SINGLE
from jaxtag.tables.reader import read

MAX_SCENARIOS = 10_000
Settings = dict[str, Any]


@dataclass(frozen=True, eq=False)
class Scenario:
    """The whole study, with one choice for everything that it varies."""

    label: int | str
    varied: Mapping[str, Any]  # the labels of the varied settings
    settings: Settings
    folder: Path | None  # where the study's relative paths start

    def __getitem__(self, name: str) -> Any:
        return self.settings[name]

    def changed(self, changes: Mapping[str, Any]) -> "Scenario":
        varied = {**self.varied, **{name: label_of(value) for name, value in changes.items()}}
        return replace(self, varied=varied, settings=_with(self.settings, changes))

    def path(self, value: Any) -> Any:
        """A table as the reader takes it. `{file = ..., where = ...}` gives options of `read`."""
        if isinstance(value, Mapping) and "file" in value:
            options = {name: each for name, each in value.items() if name != "file"}
            known = list(inspect.signature(read).parameters)[1:]
            if unknown := [name for name in options if name not in known]:
                raise InputError(
                    f"A table has no option {unknown[0]!r}. {suggest(unknown[0], known)}"
                )
            return read(self.path(value["file"]), **options)
        if self.folder and isinstance(value, str) and not value.startswith("example:"):
            return self.folder / os.path.expanduser(value)
        return value

    @staticmethod
    def kind(spec: Mapping[str, Any]) -> Model | type[Model]:
        if "kind" not in spec:
            raise InputError('The model needs a kind, as in kind = "rates".')
        return spec["kind"] if isinstance(spec["kind"], Model) else model_class(spec["kind"])

    def model(self, spec: Mapping[str, Any]) -> Model:
        """The model of a kind and its options."""
        kind = self.kind(spec)
        known, options = options_of(kind), {k: v for k, v in spec.items() if k != "kind"}
        for name in options.keys() & known.keys():
            value = options[name]
            is_file = isinstance(value, str) and os.path.splitext(value)[1][1:].isalpha()
            if holds_table(known[name]) or (is_file and os.path.isfile(self.path(value))):
                options[name] = self.path(value)
        return kind if isinstance(kind, Model) and not options else build(kind, options)

    def specs(self) -> dict[str, Settings]:
        """The models to fit, by name. A study's only model has no name."""
        base = self["model"]
        return {name: over(base, own) for name, own in self["models"].items()} or {"": base}

    def files(self) -> Iterator[str]:
        """Everything that may be an input file."""
        for spec in (self["design"], self["truth"], *self.specs().values()):
            values = (v.get("file") if isinstance(v, Mapping) else v for v in spec.values())
            named = (value for value in values if isinstance(value, str | os.PathLike))
            yield from (os.fspath(self.path(value)) for value in named)


def over(base: Mapping[str, Any], own: Mapping[str, Any]) -> Settings:
    """A model's settings: changes to `base`, unless they name another kind."""
    same = "kind" not in own or (isinstance(own["kind"], str) and own["kind"] == base.get("kind"))
    return {**base, **own} if same else dict(own)


def _parts(name: str) -> list[str]:
    return name.split(".", DEPTHS.get(name.partition(".")[0], 1) - 1)


def _misnamed(names: Iterable[str], base: Settings) -> Iterator[str]:
    for name in names:
        first, *rest = _parts(name)
        if first not in (*DEPTHS, *SINGLE) or len(rest) != DEPTHS.get(first, 1) - 1:
            known = [f"{part}.{key}" for part in DEPTHS for key in base[part]]
            near = [full for full in known if full.endswith(f".{name}")]
            hint = f"Did you mean {near[0]!r}?" if near else suggest(name, [*known, *SINGLE])
            yield f'{name!r} is not a setting that can vary, as "truth.M" is. {hint}'
        elif len(rest) == 2 and rest[0] not in base[first]:
            yield f"{name!r} names no entry of [{first}]. {suggest(rest[0], base[first])}"


def _overruled(names: Iterable[str], base: Settings) -> Iterator[str]:
    """A varied option of [model] that reaches no fit would give the same results each time."""
    models = base["models"].values()
    for first, _, option in (name.partition(".") for name in names):
        if first == "model" and models and all(option in own for own in models):
            yield (
                f"model.{option} is varied, but every entry of [models] sets its own {option}. "
                f"Vary models.NAME.{option} or truth.{option}."
            )


def _with(settings: Settings, changes: Mapping[str, Any]) -> Settings:
    changed = dict(settings)
    for name, value in changes.items():
        *way, last = _parts(name)
        inner = changed
        for step in way:
            inner[step] = dict(inner[step])
            inner = inner[step]
        is_list = isinstance(inner.get(last), list | tuple | range)
        if way == ["design"] and np.isscalar(value) and is_list:
            # One number of tags in place of a list must not shorten the programme to one year.
            value = [value] * len(inner[last])
        inner[last] = value
    touched = {_parts(name)[0] for name in changes}
    return changed | parse_all({name: (PARSERS[name], changed[name]) for name in touched})


def _value(settings: Any, name: str) -> Any:
    for step in _parts(name):
        settings = settings.get(step)
    return settings


def _length(values: Any) -> int:
    return len(values[: MAX_SCENARIOS**2]) if getattr(values, "ndim", 1) else 0


def _grid(vary: Mapping[str, Any], named: int) -> list[dict[str, Any]]:
    for name, values in vary.items():
        if not isinstance(values, list | tuple | range | np.ndarray) or not _length(values):
            raise InputError(f"vary.{name} must be a list of the values to try.")
    if (size := prod(map(_length, vary.values())) * max(named, 1)) > MAX_SCENARIOS:
        raise InputError(
            f"The study has {min(size, 10**18):,} scenarios, and the limit is {MAX_SCENARIOS:,}. "
            "Vary fewer values, or split it into several studies."
        )
    for name, values in vary.items():
        plain = [label_of(v) for v in values if isinstance(v, int | float | str | list | tuple)]
        if len(set(plain)) < len(plain):
            raise InputError(f"vary.{name} gives the same value twice.")
    return [dict(zip(vary, values, strict=True)) for values in product(*vary.values())]


def expand(
    base: Settings,
    vary: Mapping[str, Any],
    named: Sequence[Mapping[str, Any]],
    folder: Path | None,
) -> list[Scenario]:
    """Each named scenario at each point of the grid. The last varied setting changes fastest."""
    grid = _grid(vary, len(named))
    own = list(dict.fromkeys(name for entry in named for name in entry if name != "name"))
    errors = [*_misnamed([*own, *vary], base), *_overruled([*own, *vary], base)]
    errors += [f"{name!r} is in both [vary] and a scenario." for name in own if name in vary]
    labels = [entry.get("name") for entry in named]
    if not all(isinstance(name, str) and name for name in labels) or len({*labels}) < len(labels):
        errors.append('Each of [[scenarios]] needs a name of its own, as in name = "low F".')
    if errors:
        raise InputError(errors)

    scenarios = []
    for entry, (position, point) in product(named or [{}], enumerate(grid, 1)):
        changes = {name: value for name, value in entry.items() if name != "name"} | point
        label = entry.get("name", position)
        varied = {name: label_of(changes.get(name, _value(base, name))) for name in (*own, *vary)}
        label = f"{label} {position}" if named and vary else label
        scenarios.append(Scenario(label, varied, _with(base, changes), folder))
    return scenarios
