"""Model formulas such as ``~ year + group``, restricted to names and operators.

formulaic evaluates Python, so it never sees the user's text: only placeholders and operators.
"""

import re
from collections.abc import Mapping
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

MAX_LENGTH = 500
# Crossing n terms makes 2^n of them.
MAX_CROSSINGS = 8
TOKEN = re.compile(
    r"\s*(?:(?:factor\(\s*(?P<factor>[^\W\d][\w.]*)\s*\)|(?P<name>[^\W\d][\w.]*)|`(?P<quoted>[^`]+)`)"
    r"(?!\s*[\w(`])|(?P<operator>[-+:()]|\*(?!\s*\*)|[01](?!\w)))"
)


class Term(NamedTuple):
    name: str
    as_factor: bool


class Parsed(NamedTuple):
    safe: str  # with v0, v1, ... in place of the terms
    terms: tuple[Term, ...]


@lru_cache(maxsize=256)
def parse(formula: str) -> Parsed:
    """Raises ValueError for anything but column names, factor(), 0, 1 and ``+ - * : ( )``."""
    body = formula.strip().removeprefix("~").strip()
    if len(body) > MAX_LENGTH or body.count("*") + body.count(":") > MAX_CROSSINGS:
        raise ValueError(
            f"is too long: the limits are {MAX_LENGTH} characters, and {MAX_CROSSINGS} of * and :"
        )
    terms: dict[Term, str] = {}
    pieces, position = [], 0
    while position < len(body):
        if not (token := TOKEN.match(body, position)):
            raise ValueError(
                f"cannot be read from {body[position:].strip()[:20]!r} on. A formula holds only "
                "column names, factor(name), 0, 1 and + - * : ( )"
            )
        position = token.end()
        if name := token["factor"] or token["name"] or token["quoted"]:
            pieces.append(terms.setdefault(Term(name, bool(token["factor"])), f"v{len(terms)}"))
        else:
            pieces.append(token["operator"])
    from formulaic import Formula

    try:
        if not pieces or not len(Formula(" ".join(pieces))):
            raise ValueError
    except Exception:
        raise ValueError("is not a complete formula, such as ~ year + group") from None
    return Parsed(" ".join(pieces), tuple(terms))


def design_matrix(parsed: Parsed, values: Mapping[Term, NDArray[Any]], rows: int) -> NDArray[Any]:
    """Independent columns that span the formula. Text is categorical, and numbers are not."""
    import pandas as pd
    from formulaic import model_matrix

    frame = pd.DataFrame({f"v{i}": values[t] for i, t in enumerate(parsed.terms)}, range(rows))
    matrix = np.asarray(model_matrix(parsed.safe, frame, context={}, na_action="raise"), float)
    # An orthogonal basis fits the same values, whatever the covariates' units and aliases.
    matrix = matrix / np.maximum(np.abs(matrix).max(axis=0), 1e-300)
    basis, sizes, _ = np.linalg.svd(matrix, full_matrices=False)
    return np.asarray(basis[:, sizes > 1e-10 * sizes[0]] * np.sqrt(rows))
