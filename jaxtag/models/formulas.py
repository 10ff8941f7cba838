"""Model formulas such as ``~ year + group``, restricted to names and operators.

formulaic evaluates Python, so it never sees the user's text: only placeholders and operators. The
random terms, ``(1 | year)`` and ``walk(year)``, are taken out before that.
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
    r"|spline\(\s*(?P<spline>[^\W\d][\w.]*)\s*,\s*(?:df\s*=\s*)?(?P<df>\d{1,3})\s*\)"
    r"|factor\(\s*(?P<factor>[^\W\d][\w.]*)\s*\)|(?P<name>[^\W\d][\w.]*)|`(?P<quoted>[^`]+)`)"
    r"(?!\s*[\w(`])|(?P<operator>[-+:()]|\*(?!\s*\*)|[01](?!\w)))"
)
NAME = r"(?:[^\W\d][\w.]*|`[^`]+`)"
NAMES = rf"{NAME}(?:\s*:\s*{NAME})*"
RANDOM = re.compile(
    rf"\s*(?:\(\s*1\s*\|\s*(?:(?P<pair>\w+)\s*\|\s*)?(?P<factor>{NAMES})\s*\)"
    rf"|walk\(\s*(?P<walk>{NAME})\s*(?:\|\s*(?P<within>{NAMES})\s*)?\))"
)
#: How formulaic names a placeholder's column: v0, or v0[T.2] for a level of a factor.
COLUMN = re.compile(r"v(\d+)(?:\[(?:T\.)?(\d+)\])?")


class Term(NamedTuple):
    name: str
    as_factor: bool
    starts: tuple[float, ...] = ()  # of the bands in blocks(name, ...)
    df: int = 0  # of spline(name, df)

    def __str__(self) -> str:
        if self.df:
            return f"spline({self.name}, {self.df})"
        if self.starts:
            return f"blocks({self.name}, {', '.join(f'{start:g}' for start in self.starts)})"
        return f"factor({self.name})" if self.as_factor else self.name


class Random(NamedTuple):
    """``(1 | factors)``, ``(1 | pair | factors)``, or ``walk(time | factors)``."""

    factors: tuple[str, ...]
    time: str = ""
    pair: str = ""

    @property
    def variables(self) -> tuple[str, ...]:
        return (*self.factors, self.time) if self.time else self.factors

    def text(self, quote: str = "") -> str:
        factors = ":".join(f"{quote}{name}{quote}" for name in self.factors)
        if self.time:
            return f"walk({quote}{self.time}{quote}{factors and ' | '}{factors})"
        return f"(1 | {self.pair}{self.pair and ' | '}{factors})"


class Parsed(NamedTuple):
    safe: str  # with v0, v1, ... in place of the terms
    terms: tuple[Term, ...]
    random: tuple[Random, ...] = ()
    fixed: str = ""  # the user's own text, less the random terms


def _without_random(body: str) -> tuple[str, tuple[Random, ...]]:
    found: dict[tuple[str, frozenset[str]], Random] = {}
    while token := RANDOM.search(body):
        before, after = body[: token.start()].strip(), body[token.end() :].strip()
        is_nested = before.count("(") != before.count(")")
        if is_nested or before[-1:] not in "+" or after[:1] not in "+-":
            raise ValueError(f"must add {token[0].strip()} to its other terms with +")
        names = re.findall(NAME, token["factor"] or token["within"] or "")
        factors = tuple(dict.fromkeys(name.strip("`") for name in names))
        term = Random(factors, (token["walk"] or "").strip("`"), token["pair"] or "")
        if found.setdefault((term.time, frozenset(factors)), term) is not term:
            raise ValueError(f"has {term.text()} twice")
        body = f"{before[:-1] if before else '1'} {after}"
    return body.strip(), tuple(found.values())


def within(formula: str, column: str) -> str:
    """The formula with all its effects, fixed and random, apart for each value of a column."""
    parsed = parse(formula)
    fixed = f"`{column}` * ({parsed.fixed})" if parsed.terms else f"`{column}`"
    random = (term._replace(factors=(column, *term.factors)).text("`") for term in parsed.random)
    return "~ " + " + ".join([fixed, *random])


@lru_cache(maxsize=256)
def parse(formula: str) -> Parsed:
    """Raises ValueError for anything but the names, functions and operators that it lists."""
    body = formula.strip().removeprefix("~").strip()
    if len(body) > MAX_LENGTH or body.count("*") + body.count(":") > MAX_CROSSINGS:
        raise ValueError(
            f"is too long: the limits are {MAX_LENGTH} characters, and {MAX_CROSSINGS} of * and :"
        )
    body, random = _without_random(body)
    terms: dict[Term, str] = {}
    pieces, position = [], 0
    while position < len(body):
        if not (token := TOKEN.match(body, position)):
            raise ValueError(
                f"cannot be read from {body[position:].strip()[:20]!r} on. A formula holds only "
                "column names, factor(name), blocks(name, 3, 6), spline(name, 4), (1 | name), "
                "walk(name), 0, 1 and + - * : ( )"
            )
        position = token.end()
        if token["spline"]:
            if not int(token["df"]):
                raise ValueError("must give a spline 1 degree of freedom or more")
            term = Term(token["spline"], False, df=int(token["df"]))
            pieces.append(terms.setdefault(term, f"v{len(terms)}"))
        elif name := token["blocks"] or token["factor"] or token["name"] or token["quoted"]:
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
    return Parsed(" ".join(pieces), tuple(terms), random, body)


def natural_spline(values: Floats, df: int) -> Floats:
    """A natural cubic spline's columns, with knots at quantiles of the distinct values.

    They span what R's ``ns`` does. Each coefficient is the rise from the first knot to a later one.
    """
    from scipy.interpolate import CubicSpline

    knots = np.quantile(np.unique(values), np.linspace(0, 1, df + 1))
    return np.asarray(CubicSpline(knots, np.eye(df + 1), bc_type="natural")(values))[:, 1:]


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

    columns, splines = {}, {}
    labels: dict[int, Any] = {}
    for number, term in enumerate(parsed.terms):
        if term.df:
            splines[f"v{number}"] = natural_spline(values[term] * 1.0, term.df)
            labels[number] = range(1, term.df + 1)
        elif term in factors:
            levels, codes = factorise(values[term])
            columns[f"v{number}"] = pd.Categorical(codes)
            labels[number] = [f"{v:.15g}" if isinstance(v, float) else v for v in as_labels(levels)]
        else:
            columns[f"v{number}"] = values[term] * 1.0

    def named(column: re.Match[str]) -> str:
        number = int(column[1])
        return f"{parsed.terms[number]}{labels[number][int(column[2])] if column[2] else ''}"

    frame = pd.DataFrame(columns, range(rows))
    matrix = model_matrix(parsed.safe, frame, context=splines, na_action="raise")
    names = ["(Intercept)" if n == "Intercept" else COLUMN.sub(named, n) for n in matrix.columns]
    numbers = np.asarray(matrix, float)
    return ModelMatrix(np.array(names, dtype=object), numbers, np.array(_aliased(numbers)))


def orthogonal_basis(matrix: Floats) -> Floats:
    """Columns that fit the same values, whatever the covariates' units and aliases."""
    matrix = matrix / np.maximum(np.abs(matrix).max(axis=0), 1e-300)
    basis, sizes, _ = np.linalg.svd(matrix, full_matrices=False)
    return np.asarray(basis[:, sizes > 1e-10 * sizes[0]] * np.sqrt(len(matrix)))
