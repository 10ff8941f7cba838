"""Model formulas such as ``~ year + group``, restricted to names and operators.

formulaic evaluates Python, so it never sees the user's text: only placeholders and operators.
"""

import re
from collections.abc import Collection, Mapping
from functools import lru_cache
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from jaxtag.engine.problem import Floats, ModelMatrix
from jaxtag.tables.table import as_labels, factorise

MAX_LENGTH = 500
# Crossing n terms makes 2^n of them.
MAX_CROSSINGS = 8
TOKEN = re.compile(
    r"\s*(?:(?:blocks\(\s*(?P<blocks>[^\W\d][\w.]*)(?P<starts>(?:\s*,\s*\d{1,6}(?:\.\d+)?)+)\s*\)"
    r"|factor\(\s*(?P<factor>[^\W\d][\w.]*)\s*\)|(?P<name>[^\W\d][\w.]*)|`(?P<quoted>[^`]+)`)"
    r"(?!\s*[\w(`])|(?P<operator>[-+:()]|\*(?!\s*\*)|[01](?!\w)))"
)
#: How formulaic names a placeholder's column: v0, or v0[T.2] for a level of a factor.
COLUMN = re.compile(r"v(\d+)(?:\[(?:T\.)?(\d+)\])?")


class Term(NamedTuple):
    name: str
    as_factor: bool
    starts: tuple[float, ...] = ()  # of the bands in blocks(name, ...)

    def __str__(self) -> str:
        if self.starts:
            return f"blocks({self.name}, {', '.join(f'{start:g}' for start in self.starts)})"
        return f"factor({self.name})" if self.as_factor else self.name


class Parsed(NamedTuple):
    safe: str  # with v0, v1, ... in place of the terms
    terms: tuple[Term, ...]


@lru_cache(maxsize=256)
def parse(formula: str) -> Parsed:
    """Raises ValueError for anything but names, factor(), blocks(), 0, 1 and operators."""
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
                "column names, factor(name), blocks(name, 3, 6), 0, 1 and + - * : ( )"
            )
        position = token.end()
        if name := token["blocks"] or token["factor"] or token["name"] or token["quoted"]:
            starts = tuple(map(float, (token["starts"] or "").split(",")[1:]))
            if any(later <= earlier for earlier, later in pairwise(starts)):
                raise ValueError("must list the first value of each block in rising order")
            term = Term(name, bool(token["factor"] or starts), starts)
            pieces.append(terms.setdefault(term, f"v{len(terms)}"))
        else:
            pieces.append(token["operator"])
    from formulaic import Formula

    try:
        if not pieces or not len(Formula(" ".join(pieces))):
            raise ValueError
    except Exception:
        raise ValueError("is not a complete formula, such as ~ year + group") from None
    return Parsed(" ".join(pieces), tuple(terms))


def _aliased(matrix: Floats) -> list[bool]:
    """The columns that are combinations of earlier ones. R leaves out the same."""
    spanned, aliased = np.zeros((len(matrix), 0)), []
    for column in matrix.T:
        rest = column - spanned @ (spanned.T @ column)
        rest -= spanned @ (spanned.T @ rest)  # a second pass removes the first one's rounding
        aliased.append(bool(np.linalg.norm(rest) <= 1e-10 * np.linalg.norm(column)))
        if not aliased[-1]:
            spanned = np.column_stack([spanned, rest / np.linalg.norm(rest)])
    return aliased


def design_matrix(
    parsed: Parsed, values: Mapping[Term, NDArray[Any]], factors: Collection[Term], rows: int
) -> ModelMatrix:
    """The formula's columns, with treatment contrasts and the names that R would give them."""
    import pandas as pd
    from formulaic import model_matrix

    columns, labels = {}, {}
    for number, term in enumerate(parsed.terms):
        if term in factors:
            levels, codes = factorise(values[term])
            columns[f"v{number}"] = pd.Categorical(codes)
            labels[number] = [f"{v:.15g}" if isinstance(v, float) else v for v in as_labels(levels)]
        else:
            columns[f"v{number}"] = values[term] * 1.0

    def named(column: re.Match[str]) -> str:
        number = int(column[1])
        return f"{parsed.terms[number]}{labels[number][int(column[2])] if column[2] else ''}"

    frame = pd.DataFrame(columns, range(rows))
    matrix = model_matrix(parsed.safe, frame, context={}, na_action="raise")
    names = ["(Intercept)" if n == "Intercept" else COLUMN.sub(named, n) for n in matrix.columns]
    numbers = np.asarray(matrix, float)
    return ModelMatrix(np.array(names, dtype=object), numbers, np.array(_aliased(numbers)))


def orthogonal_basis(matrix: Floats) -> Floats:
    """Columns that fit the same values, whatever the covariates' units and aliases."""
    matrix = matrix / np.maximum(np.abs(matrix).max(axis=0), 1e-300)
    basis, sizes, _ = np.linalg.svd(matrix, full_matrices=False)
    return np.asarray(basis[:, sizes > 1e-10 * sizes[0]] * np.sqrt(len(matrix)))
