"""A user's own derived values: arithmetic on reported quantities, or a Python function.

An expression is parsed and walked here. It is never handed to `eval`.
"""

import ast
import operator
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxtag.engine.backend.compiler import precise
from jaxtag.engine.problem import Arrays, Derived, DerivedExpression, Parameter, Problem
from jaxtag.errors import InputError, suggest
from jaxtag.inference.labels import elements, is_coefficients, name_of, shown

MAX_LENGTH = 500
REFERENCE = re.compile(r"(?<![\w.])([^\W\d]\w*)(?:\s*\[([^\]]*)\]|\b(?!\s*\())")
FUNCTIONS: dict[str, Callable[[Any], Any]] = {
    "log": jnp.log,
    "exp": jnp.exp,
    "sqrt": jnp.sqrt,
    "mean": jnp.mean,
    "sum": jnp.sum,
}
OPERATORS: dict[type, Callable[..., Any]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.Pow: operator.pow,
    ast.USub: operator.neg,
    ast.UAdd: operator.pos,
}


def _walk(node: ast.AST, values: Arrays) -> Any:
    match node:
        case ast.Constant(value=int() | float() as value):
            return jnp.asarray(value, float)
        case ast.Name(id=name) if name in values:
            return values[name]
        case ast.BinOp(left, op, right) if type(op) in OPERATORS:
            return OPERATORS[type(op)](_walk(left, values), _walk(right, values))
        case ast.UnaryOp(op, operand) if type(op) in OPERATORS:
            return OPERATORS[type(op)](_walk(operand, values))
        case ast.Call(func=ast.Name(id=name), args=[argument], keywords=[]) if name in FUNCTIONS:
            return FUNCTIONS[name](_walk(argument, values))
    raise ValueError(f"it may hold only numbers, estimates, + - * / ^ and {', '.join(FUNCTIONS)}")


@dataclass(frozen=True)
class Arithmetic:
    """An expression whose references have become v0, v1 and so on."""

    text: str

    def __call__(self, values: Arrays) -> Any:
        return _walk(ast.parse(self.text, mode="eval").body, values)


def _pick(label: str, quantity: Parameter | Derived, key: str | None) -> tuple[Any, Arrays]:
    """A `DerivedExpression`'s pick of all of a quantity, or of one key of it, and their labels."""
    positions, labels = elements(quantity.keys, shown(quantity), not is_coefficients(quantity))
    chosen = [
        tuple(map(int, place))[: len(quantity.shape)] for place in zip(*positions, strict=True)
    ]
    if key is None or not labels:
        # A constant has the same value in every year, so that one contrast serves several models.
        return (label, quantity.name, tuple(chosen), len(chosen) == 1), labels
    names = [name_of(quantity.name, row) for row in zip(*labels.values(), strict=True)]
    wanted = name_of(quantity.name, [part.strip(" '\"") for part in key.split(",")])
    if wanted not in names:
        if is_coefficients(quantity) and key.strip(" '\"") in np.ravel(quantity.keys["term"]):
            raise ValueError(f"{wanted} is aliased with earlier terms, and so has no estimate")
        raise ValueError(f"there is no {wanted}. {suggest(wanted, names)}")
    return (label, quantity.name, (chosen[names.index(wanted)],), True), {}


def _bind(name: str, definition: Any, problem: Problem) -> tuple[DerivedExpression, Derived]:
    known = {q.name: q for q in problem.quantities if shown(q).any()}
    picked: list[tuple[Any, Arrays]] = []

    def substitute(match: re.Match[str]) -> str:
        if match[1] not in known:
            raise ValueError(f"there is no {match[1]!r}. {suggest(match[1], known)}")
        picked.append(_pick(f"v{len(picked)}", known[match[1]], match[2]))
        return f"v{len(picked) - 1}"

    if name in {quantity.name for quantity in problem.quantities}:
        raise ValueError("the model already reports that name")
    if callable(definition):
        picked += [_pick(label, quantity, None) for label, quantity in known.items()]
    elif isinstance(definition, str) and len(definition) <= MAX_LENGTH:
        definition = Arithmetic(REFERENCE.sub(substitute, definition.strip()).replace("^", "**"))
    else:
        raise ValueError(f"it must be a function, or text of at most {MAX_LENGTH} characters")
    picks = tuple(pick for pick, _ in picked)
    with precise():
        shapes = {label: np.ones(() if one else len(at)) for label, _, at, one in picks}
        shape = jax.eval_shape(definition, shapes).shape
    if len(shape) > 1:
        raise ValueError("it must give one number, or a vector")
    keys: Arrays = {}
    if shape:
        alike = (labels for pick, labels in picked if labels and len(pick[2]) == shape[0])
        keys = next(alike, {"element": np.arange(1, shape[0] + 1)})
    return DerivedExpression(name, definition, picks), Derived(name, scale="plain", keys=keys)


def with_derived(problem: Problem, derive: Mapping[str, Any]) -> Problem:
    """The problem with the user's values among its derived ones."""
    for name, definition in derive.items():
        try:
            formula, derived = _bind(name, definition, problem)
        except jax.errors.JAXTypeError:
            raise InputError(
                f"The derived value {name!r} cannot be differentiated. Use arithmetic and "
                "jax.numpy in it, in place of numpy, math and `if`."
            ) from None
        except (ValueError, TypeError, SyntaxError, LookupError, OverflowError) as error:
            cause = {
                SyntaxError: "it is not a complete expression",
                KeyError: f"there is no {error}",
            }
            reason = cause.get(type(error), str(error)).rstrip(".")
            stop = "" if reason.endswith("?") else "."
            raise InputError(f"The derived value {name!r} cannot be used: {reason}{stop}") from None
        problem = replace(
            problem, formulas=(*problem.formulas, formula), derived=[*problem.derived, derived]
        )
    return problem
