"""The form of each of a study's settings. What depends on the model is checked in its plan."""

from collections.abc import Iterable, Mapping
from os import PathLike
from typing import Any

from jaxtag.errors import InputError, suggest
from jaxtag.inference.settings import SEED, parse_level
from jaxtag.models.base import Model
from jaxtag.models.options import Parser, choice, items, number, numbers, optional, parse_all, text

MAX_ENTRIES = 100
MAX_REPLICATES = 10**9
REPLICATES = number(1, MAX_REPLICATES, whole=True)
COSTS = ("tag", "high_reward_tag", "reward", "high_reward", "fixed")
#: How many parts the name of a setting has, where it has several.
DEPTHS = {"models": 3, "tests": 3} | dict.fromkeys(
    ("model", "design", "truth", "derive", "costs", "search"), 2
)
GOALS: dict[str, Parser] = {
    "parameter": text,
    "test": text,
    "cv": number(1e-6, 100),
    "power": number(0.01, 0.9999),
    "budget": number(0),
}
SINGLE = ("intervals", "bootstrap_replicates", "level", "c_hat", "seed")


def copied(value: Any, depth: int = 6) -> Any:
    """A setting with its arrays as lists, and safe from later changes to the caller's objects."""
    if hasattr(value, "columns") and hasattr(value, "copy"):
        return value.copy()
    if getattr(value, "ndim", 0) and getattr(getattr(value, "dtype", None), "kind", "M") != "M":
        value = value.tolist()
    if depth and isinstance(value, Mapping):
        return {name: copied(entry, depth - 1) for name, entry in value.items()}
    if depth and type(value) in (list, tuple):
        return type(value)(copied(entry, depth - 1) for entry in value)
    return value


def section(value: Any) -> dict[str, Any]:
    if value is None:
        return {}
    if not isinstance(value, Mapping) or not all(isinstance(name, str) for name in value):
        raise ValueError("must be a table of names and values")
    return dict(value)


def checked(given: Mapping[str, Any], parsers: Mapping[str, Parser], prefix: str) -> dict[str, Any]:
    """The given keys through their parsers. An unknown key is refused with the nearest one."""
    if unknown := [name for name in given if name not in parsers]:
        raise InputError(
            f"There is no setting {prefix}{name}. {suggest(name, parsers)}" for name in unknown
        )
    return parse_all({name: (parsers[name], value) for name, value in given.items()}, prefix)


def _few(entries: Any) -> Any:
    if len(entries) > MAX_ENTRIES:
        raise ValueError(f"has more than {MAX_ENTRIES} entries")
    return entries


def _model(value: Any) -> dict[str, Any]:
    """A model object stands where a file has the name of a kind."""
    return {"kind": value} if isinstance(value, Model) else section(value)


def _each(name: str, parse: Parser) -> Parser:
    def parse_entries(value: Any) -> dict[str, Any]:
        entries = _few(section(value))
        return parse_all({key: (parse, entry) for key, entry in entries.items()}, f"{name}.")

    return parse_entries


def _design(value: Any) -> dict[str, Any]:
    is_table = isinstance(value, str | PathLike) or hasattr(value, "columns")
    return {"table": value} if is_table else section(value)


def _truth(value: Any) -> dict[str, Any]:
    if value is None or isinstance(value, Mapping | Model):
        given = _model(value)
        # One spelling, "future.F", lets [vary] replace what [truth] gives.
        for name in ("future", "future_sd"):
            if isinstance(given.get(name), Mapping):
                given |= {f"{name}.{key}": own for key, own in section(given.pop(name)).items()}
        return given
    from jaxtag.inference.fit import Fit

    return {"fit": value} if isinstance(value, Fit) else section(value)


def _names(value: Any) -> tuple[str, ...]:
    return tuple(map(text, [value] if isinstance(value, str) else items(value)))


def _parameters(value: Any) -> tuple[str, ...] | str:
    if not (names := _names(value)):
        raise ValueError("is empty")
    return "all" if names == ("all",) else names


def _flattened(given: Mapping[str, Any], prefix: str = "") -> Iterable[tuple[str, Any]]:
    """TOML nests a dotted key that has no quotes. Both spellings mean the same."""
    for key, value in given.items():
        parts = (prefix + key).split(".")
        if isinstance(value, Mapping) and len(parts) < DEPTHS.get(parts[0], 2):
            yield from _flattened(section(value), f"{prefix}{key}.")
        else:
            yield prefix + key, value


def _dotted(value: Any) -> dict[str, Any]:
    return dict(_flattened(section(value)))


def checked_goals(given: Mapping[str, Any]) -> dict[str, Any]:
    """``cv = { M = 0.2 }`` arrives as the key cv.M, and a power likewise."""
    named = {key: GOALS[key.split(".")[0]] for key in given if key.startswith(("cv.", "power."))}
    return checked(given, GOALS | named | {"design.released": text}, "search.")


def _search(value: Any) -> dict[str, Any]:
    """Its ranges, and whether its parts suit one another, are checked when it runs."""
    given = _dotted(value)
    goal = {name: entry for name, entry in given.items() if not name.startswith("design.")}
    checked_goals(goal)
    return given


def _scenarios(value: Any) -> list[dict[str, Any]]:
    entries = [] if value is None else value
    if not isinstance(entries, list | tuple) or not all(isinstance(e, Mapping) for e in entries):
        raise ValueError("must be a list of tables, each under [[scenarios]]")
    return [_dotted(entry) for entry in entries]


PARSERS: dict[str, Parser] = {
    "model": _model,
    "models": _each("models", _model),
    "design": _design,
    "truth": _truth,
    "vary": _dotted,
    "scenarios": _scenarios,
    "parameters": optional(_parameters),
    "derive": lambda value: _few(section(value)),
    "tests": _each("tests", section),
    "intervals": choice("auto", "wald", "profile", "bootstrap", "none"),
    "bootstrap_replicates": number(2, 1e6, whole=True),
    "level": parse_level,
    "c_hat": optional(choice("auto", "pearson", "deviance", "fletcher", otherwise=number(1))),
    "by": lambda value: () if value is None else _names(value),
    "quantiles": lambda value: tuple(sorted(set(_few(numbers(number(1e-6, 1 - 1e-6))(value))))),
    "seed": SEED,
    "costs": lambda value: checked(section(value), dict.fromkeys(COSTS, number(0, 1e15)), "costs."),
    "search": _search,
}
