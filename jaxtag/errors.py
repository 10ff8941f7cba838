"""The one error that bad input raises, and the wording that its messages share."""

from collections.abc import Callable, Iterable
from difflib import get_close_matches
from typing import Any, TypeVar

SHOWN_ERRORS = 20
Result = TypeVar("Result")


class InputError(ValueError):
    """A table, an option or a study that jaxtag cannot use.

    Attributes
    ----------
    problems : list of str
        Every problem found. The message shows the first 20 and counts the rest.
    """

    def __init__(self, problems: str | Iterable[str]) -> None:
        self.problems = [problems] if isinstance(problems, str) else list(problems)
        super().__init__(self.problems)

    def __str__(self) -> str:
        lines = self.problems[:SHOWN_ERRORS]
        hidden = len(self.problems) - len(lines)
        return "\n".join([*lines, f"... and {hidden:,} more"] if hidden else lines)


def all_of(*steps: Callable[[], Result]) -> list[Result]:
    """The steps' results, or one error with the messages of all that failed."""
    results, errors = [], []
    for step in steps:
        try:
            results.append(step())
        except InputError as error:
            errors += error.problems
    if errors:
        raise InputError(dict.fromkeys(errors))
    return results


def abridged(entries: Any, most: int) -> str:
    """Such as "3, 4, 9 and 12 more", from a list or an array."""
    hidden = len(entries) - most
    return ", ".join(map(str, entries[:most])) + (f" and {hidden:,} more" if hidden > 0 else "")


def suggest(word: object, valid: Iterable[object]) -> str:
    """A sentence that offers the nearest valid name, or lists them."""
    names = [str(name) for name in valid]
    folded = {name.casefold(): name for name in reversed(names)}
    nearest = get_close_matches(str(word).casefold(), folded, n=1)
    if nearest:
        return f"Did you mean {folded[nearest[0]]!r}?"
    return f"Choose from: {abridged(names, SHOWN_ERRORS)}."
