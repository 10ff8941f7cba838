"""Walk a traced function, one operation at a time."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
from jax import lax
from jax.extend import core

INLINED = {"jit": "jaxpr", "pjit": "jaxpr", "custom_jvp_call": "call_jaxpr"}
# A loop of this many steps or fewer runs faster written out, and compiles no slower.
SHORT_LOOP = 4


def needed(jaxpr: Any) -> list[core.JaxprEqn]:
    """The operations that reach an output. Autodiff leaves many that do not."""
    wanted = {id(variable) for variable in jaxpr.outvars}
    found = []
    for equation in reversed(jaxpr.eqns):
        if any(id(variable) in wanted for variable in equation.outvars):
            wanted.update(map(id, equation.invars))
            found.append(equation)
    return found[::-1]


def interpret(
    program: Any,
    inputs: Sequence[Any],
    apply: Callable[[core.JaxprEqn, list[Any]], Sequence[Any]],
    constant: Callable[[Any], Any] = lambda value: value,
) -> list[Any]:
    """The program's outputs, if `apply` does each operation and `constant` wraps each constant."""
    jaxpr = program.jaxpr
    known = dict(zip(jaxpr.invars, inputs, strict=True))
    known.update(zip(jaxpr.constvars, map(constant, program.consts), strict=True))

    def read(variable: Any) -> Any:
        return constant(variable.val) if isinstance(variable, core.Literal) else known[variable]

    for equation in needed(jaxpr):
        outputs = apply(equation, [read(variable) for variable in equation.invars])
        known.update(zip(equation.outvars, outputs, strict=True))
    return [read(variable) for variable in jaxpr.outvars]


def bind(equation: core.JaxprEqn, values: Sequence[Any]) -> list[Any]:
    primitive = equation.primitive
    result = primitive.bind(*values, **primitive.get_bind_params(equation.params))
    return result if primitive.multiple_results else [result]


def split_scan(equation: core.JaxprEqn, inputs: list[Any]) -> tuple[list[Any], ...]:
    """A scan's constants, carry and scanned inputs. JAX's own record of them varies by release."""
    body = equation.params["jaxpr"].jaxpr

    def unscanned(outer: Sequence[Any], inner: Sequence[Any]) -> int:
        return sum(a.aval.ndim == b.aval.ndim for a, b in zip(outer, inner, strict=True))

    last = unscanned(equation.invars, body.invars)
    first = last - unscanned(equation.outvars, body.outvars)
    return inputs[:first], inputs[first:last], inputs[last:]


def _written_out(equation: core.JaxprEqn, inputs: list[Any]) -> list[Any]:
    params, rows = equation.params, {}
    constants, carry, scanned = split_scan(equation, inputs)
    for step in range(params["length"])[:: -1 if params["reverse"] else 1]:
        own = [lax.index_in_dim(value, step, keepdims=False) for value in scanned]
        results = interpret(params["jaxpr"], [*constants, *carry, *own], _inline)
        carry, rows[step] = results[: len(carry)], results[len(carry) :]
    columns = zip(*(rows[step] for step in sorted(rows)), strict=True)
    return [*carry, *(lax.concatenate([lax.broadcast(v, [1]) for v in c], 0) for c in columns)]


def _inline(equation: core.JaxprEqn, inputs: list[Any]) -> list[Any]:
    name = equation.primitive.name
    if name in INLINED:
        return interpret(equation.params[INLINED[name]], inputs, _inline)
    if name == "scan" and 0 < equation.params["length"] <= SHORT_LOOP:
        return _written_out(equation, inputs)
    return bind(equation, inputs)


def flattened(program: Any) -> Any:
    """The same program with its calls and short loops written out."""
    return jax.make_jaxpr(lambda *inputs: interpret(program, inputs, _inline))(*program.in_avals)
