"""Keep XLA from computing a value again for each of its readers.

XLA merges cheap operations into whatever reads them, however many times that repeats them. In a
Hessian, every term would be worked out anew for each direction.
"""

from collections import Counter
from collections.abc import Callable
from math import prod
from typing import Any

import jax
from jax import lax
from jax.experimental.xla_metadata import set_xla_metadata

from jaxtag.engine.backend.jaxpr import bind, flattened, interpret, needed

# A value is stored if that saves this many operations for each of its elements.
WORTH_STORING = 16

ELEMENTWISE = frozenset(
    """abs add add_any and convert_element_type div eq exp expm1 ge gt integer_pow is_finite le log
    log1p logistic lt max min mul ne neg not or pow select_n sign sqrt square sub""".split()
)
REARRANGING = frozenset(
    "broadcast_in_dim convert_element_type neg reshape slice squeeze transpose".split()
)
NEVER_REPEATED = frozenset("div exp log log1p scan sqrt while".split())
# These choose among their operands by a branch, and a loop that does arithmetic inside a branch
# is not vectorised.
BRANCHING = frozenset(["concatenate", "pad", "stack"])

_copy = jax.jit(lambda value: lax.neg(lax.neg(value)))


def stored(value: Any) -> Any:
    if jax.__version_info__ >= (0, 12):
        return lax.optimization_barrier(value)
    # Older releases drop barriers before they merge, but cannot merge across a call.
    return set_xla_metadata(_copy(value), inlineable="false")


def _size(variable: Any) -> int:
    return max(prod(variable.aval.shape), 1)


def _terms(equation: Any) -> int:
    """How many elements of its operand go into each element of a sum. Otherwise 1."""
    is_sum = equation.primitive.name == "reduce_sum"
    return _size(equation.invars[0]) // _size(equation.outvars[0]) if is_sum else 1


def worth_storing(jaxpr: Any) -> set[int]:
    """The ids of the variables to store."""
    equations = needed(jaxpr)
    reads = Counter({id(variable): _size(variable) for variable in jaxpr.outvars})
    for equation in reversed(equations):
        name, result = equation.primitive.name, equation.outvars[0]
        for variable in equation.invars:
            own = _size(result if name in ELEMENTWISE else variable)
            reads[id(variable)] += reads[id(result)] if name in REARRANGING else own

    costs: dict[int, float] = {}
    chosen = set()
    for equation in equations:
        name, result = equation.primitive.name, equation.outvars[0]
        if name in NEVER_REPEATED:
            continue
        cost = sum(costs.get(id(variable), 0) for variable in equation.invars)
        if name not in REARRANGING:
            cost = (cost + 1) * _terms(equation)
            repeats = reads[id(result)] / _size(result) - 1
            if cost * repeats >= WORTH_STORING and result.aval.dtype == float:  # type: ignore[attr-defined]
                chosen.add(id(result))
                continue
        costs[id(result)] = cost
    return chosen | _before_branches(equations, chosen)


def _before_branches(equations: list[Any], chosen: set[int]) -> set[int]:
    """The operands of a branch whose arithmetic XLA would otherwise move into it."""
    steps: dict[int, int] = {}
    found = set()
    for equation in equations:
        name, result = equation.primitive.name, equation.outvars[0]
        own = [steps.get(id(variable), 0) for variable in equation.invars]
        if name in BRANCHING and result.aval.dtype == float:
            found |= {id(v) for v, n in zip(equation.invars, own, strict=True) if n > 2}
        elif id(result) not in chosen and name not in ("scan", "while"):
            count = (sum(own) + (name not in REARRANGING)) * _terms(equation)
            steps |= dict.fromkeys(map(id, equation.outvars), min(count, WORTH_STORING))
    return found


def with_stored(equation: Any, results: list[Any], chosen: set[int]) -> list[Any]:
    both = zip(equation.outvars, results, strict=True)
    return [stored(value) if id(variable) in chosen else value for variable, value in both]


def without_repeats(function: Callable[..., Any], *arrays: Any) -> Any:
    """``function(*arrays)``, with the values stored that are worth it."""
    traced, shapes = jax.make_jaxpr(function, return_shape=True)(*arrays)
    program = flattened(traced)
    chosen = worth_storing(program.jaxpr)

    def apply(equation: Any, inputs: list[Any]) -> list[Any]:
        return with_stored(equation, bind(equation, inputs), chosen)

    return jax.tree.unflatten(jax.tree.structure(shapes), interpret(program, arrays, apply))
