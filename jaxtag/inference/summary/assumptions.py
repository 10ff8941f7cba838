"""What a model estimates and what it takes as known, in words."""

from collections.abc import Iterator
from dataclasses import MISSING
from typing import Any

from jaxtag.inference.summary.values import Values, is_fixed
from jaxtag.models.base import Model, options_of, shared_option
from jaxtag.models.options import label_of
from jaxtag.models.registry import KINDS
from jaxtag.models.structure import is_formula
from jaxtag.tables.brief import listed

#: The values at which a correction does nothing, and what they then assume.
NEUTRAL = {
    "shedding": (0, "no tag shedding"),
    "retention": (1, "no tag loss at release"),
    "tagging_mortality": (0, "no tagging mortality"),
    "hooking_mortality": (0, "no hooking mortality"),
    "high_reward_reporting": (1, "all high-reward tags reported"),
}


def model_name(model: Model) -> str:
    """What goes before "model", such as "tag-loss". A user's own model has its class's name."""
    own = type(model).__name__
    return own if KINDS.get(model.kind) != own or own == "Brownie" else model.kind


def setting(value: Any, most: int = 60) -> str:
    """An option's value on part of a line."""
    text = f"{value:.10g}" if isinstance(value, float) else str(label_of(value))
    if isinstance(value, list | tuple) and len(value) > 1:
        text = f"({', '.join(map(setting, value))})"
    return text if len(text) <= most else f"{text[: most - 3]}..."


def _structure(values: Values, name: str) -> str:
    fit = values.fits[0]
    spec = getattr(fit.model, name) if name in options_of(fit.model) else None
    if name in fit._settings.vary:
        return name
    if is_formula(spec):
        return f"{name} ~ {spec.lstrip()[1:].strip()}"
    if isinstance(spec, str) and spec.startswith("blocks:"):
        return f"{name} in blocks from {listed(spec.removeprefix('blocks:').split(','))}"
    if spec == "effort":
        return f"{name} in proportion to effort"
    keys = [key for key in values.keys(values.by_name[name]) if key not in fit._keys]
    if isinstance(spec, str) and spec in fit._table and spec not in fit._keys:
        keys = [spec]
    if keys:
        return f"{name} by {listed(keys)}"
    return (
        f"a constant {name}" if spec == "constant" and name in ("F", "M", "S", "f", "r") else name
    )


def estimated(values: Values) -> list[str]:
    """For instance ["F by year", "a constant M"]. Derived values are left out."""
    problems = (fitted.batch.problems[0] for fitted in values.fits[0]._fitted)
    own = {parameter.name for problem in problems for parameter in problem.parameters}
    model = values.fits[0].model
    own |= {name for name in options_of(model) if getattr(model, name) is not None}
    if model.kind == "single-release":
        # It is fitted as u, and people think of it as F.
        own = own - {"u"} | {"F"}
    own = {name for name in own if not values.describes_effects(name)}
    found = values.by_name.items()
    return [_structure(values, name) for name, rows in found if name in own and not is_fixed(rows)]


def _fixed(values: Values) -> Iterator[str]:
    varied = values.fits[0]._settings.vary
    for name, rows in values.by_name.items():
        if name in varied or not is_fixed(rows):
            continue
        low, high = rows["estimate"].min(), rows["estimate"].max()
        if low != high:
            yield f"{name} from {low:.4g} to {high:.4g} by {listed(values.keys(rows))}"
        elif values.labels and NEUTRAL.get(name, (None,))[0] == low:
            yield NEUTRAL[name][1]
        else:
            yield f"{name} = {low:.4g}"


def _unstated(values: Values) -> Iterator[str]:
    """What a built-in model assumes where it has no parameter to say so."""
    model: Any = values.fits[0].model
    if model.kind == "rates":
        for name in ("shedding", "retention", "tagging_mortality"):
            if name not in values.by_name:
                yield NEUTRAL[name][1]
        table, name = values.fits[0]._table, "high_reward_reporting"
        if "reward" in table and "high" in table["reward"] and name not in values.by_name:
            yield NEUTRAL[name][1]
        untimed = all(getattr(model, name) is None for name in ("timing", "effort", "catch"))
        if untimed and "timing" not in values.fits[0]._settings.vary:
            yield "fishing all year round"
        if model.F_first is None:
            yield "full mixing from release"
    if model.kind == "single-release":
        yield "F constant after each release"


def stated(model: Model) -> dict[str, Any]:
    """The options that are not at their defaults."""
    found = {}
    for name, option in options_of(model).items():
        value = getattr(model, name)
        is_default = type(value) is type(option.default) and value == option.default
        if value is not None and (option.default is MISSING or not is_default):
            found[name] = value
    return found


def assumed(values: Values) -> list[str]:
    """For instance ["reporting = 0.18", "no tag shedding"]."""
    return [*_fixed(values), *_unstated(values)]


def priors(values: Values) -> list[str]:
    """The user's own, such as "M ~ lognormal(0.2, 0.3)"."""
    given = shared_option(values.fits[0].model, "priors") or {}
    return [f"{name} ~ {prior}" for name, prior in given.items()]


def other_settings(values: Values) -> dict[str, Any]:
    """The options that were set, and are neither parameters nor varied."""
    fit = values.fits[0]
    said = {*values.by_name, *fit._settings.vary, *(["priors"] if priors(values) else [])}
    return {name: value for name, value in stated(fit.model).items() if name not in said}


def other_options(values: Values) -> list[str]:
    """The options that were set or varied, and are not parameters."""
    fit = values.fits[0]
    varied = []
    for name in fit._settings.vary:
        levels = [setting(level, 30) for level in fit.statistics[name].unique()]
        shown = levels if len(levels) <= 6 else [*levels[:2], "...", levels[-1]]
        varied.append(f"{name} = {', '.join(shown)} in turn")
    given = other_settings(values).items()
    return [*varied, *(name if own is True else f"{name} = {setting(own)}" for name, own in given)]


def model_in_words(values: Values) -> str:
    parts = {
        "Estimated": estimated(values),
        "Assumed": assumed(values),
        "Priors": priors(values),
        "Options": other_options(values),
    }
    return " ".join(f"{heading}: {'; '.join(own)}." for heading, own in parts.items() if own)
