"""A parameter's structure, written the same way for every model.

A number, or one for each year, fixes it. ``constant``, a variable's name such as ``year``,
``blocks:1991,2000`` and a formula such as ``~ year + group`` estimate it.
"""

from collections.abc import Mapping, Sequence
from itertools import pairwise
from typing import Any, TypeGuard

from jaxtag.models import formulas
from jaxtag.models.options import (
    Parser,
    is_gap,
    is_named,
    items,
    named,
    number,
    numbers,
    respelling,
)

Structure = float | str | Sequence[float | None]


def _is_number(entry: Any) -> bool:
    try:
        float(entry)
    except (TypeError, ValueError, OverflowError):
        return is_gap(entry)
    return True


def block_starts(text: str) -> tuple[int, ...]:
    try:
        starts = numbers(number(0, 9999, whole=True))(text.removeprefix("blocks:"))
    except ValueError:
        raise ValueError("must list each block's first year, as in blocks:1991,2000") from None
    if any(later <= earlier for earlier, later in pairwise(starts)):
        raise ValueError("must list the blocks' first years in rising order")
    return tuple(starts)


def structure(low: float, high: float) -> Parser:
    """The parser of a structure whose fixed values lie between `low` and `high`."""

    def parse(value: Any) -> Structure:
        entries = items(value)
        if isinstance(value, Mapping):
            raise ValueError("must be a number, a list with one for each year, or text")
        # With two years of data, 0,2 would otherwise pass for a value in each.
        if hint := respelling(value):
            raise ValueError(f"is not a number. {hint}")
        if not isinstance(value, str) or all(map(_is_number, entries)):
            fixed = numbers(number(low, high), gaps=len(entries) > 1)(entries)
            return fixed if len(fixed) > 1 else fixed[0]
        value = value.strip()
        if value.startswith("blocks:"):
            block_starts(value)
        elif value.startswith("~"):
            formulas.parse(value)
        elif not value or any(sign in value for sign in "+*:,()"):
            raise ValueError(
                "is not a structure. Write a number, one for each year, constant, year, "
                "blocks:1991,2000, or a formula that starts with ~"
            )
        return value

    return parse


def structure_or_named(low: float, high: float) -> Parser:
    """A structure, or known values by name as in ``north=0.6,south=0.7``."""
    by_name, by_structure = named(number(low, high)), structure(low, high)
    return lambda value: by_name(value) if is_named(value) else by_structure(value)


def is_formula(value: Any) -> TypeGuard[str]:
    return isinstance(value, str) and value.lstrip().startswith("~")


def or_formula(parse: Parser) -> Parser:
    """`parse`, for an option that takes no other structure than a formula."""
    return lambda value: structure(0, 1)(value) if is_formula(value) else parse(value)


def variables_in(spec: Structure | None, time: str = "year") -> tuple[str, ...]:
    """The names of the variables that a structure depends on."""
    if spec is None or isinstance(spec, float | int) or spec == "constant":
        return ()
    if not isinstance(spec, str) or spec.startswith("blocks:"):
        return (time,)
    if spec.startswith("~"):
        parsed = formulas.parse(spec)
        random = (name for term in parsed.random for name in term.variables)
        return tuple(dict.fromkeys([*(term.name for term in parsed.terms), *random]))
    return (spec,)
