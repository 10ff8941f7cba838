"""Try a user's own equations once, so that a slip gets a message in place of a trace from JAX."""

from collections.abc import Iterator, Mapping
from typing import Any

import jax
import numpy as np

from jaxtag.engine.backend.compiler import precise
from jaxtag.engine.families import Family, Multinomial
from jaxtag.engine.problem import Arrays, Problem, is_ours, unwrapped
from jaxtag.errors import InputError


def _fits(shape: tuple[int, ...], target: tuple[int, ...]) -> bool:
    """Whether `shape` broadcasts to `target`."""
    pairs = zip(shape[::-1], target[::-1], strict=False)
    return len(shape) <= len(target) and all(size in (1, wanted) for size, wanted in pairs)


def _block_errors(name: str, block: Any, cells: tuple[int, ...]) -> Iterator[str]:
    if not isinstance(block, Family):
        yield (
            f"expected must return a dict in which {name!r} is a jt.Poisson, jt.Binomial or "
            "jt.Multinomial."
        )
        return
    for field, value in block._asdict().items():
        shape = np.shape(value)
        if field == "trials" and type(block) is Multinomial:
            is_right = shape == cells[: len(shape)]
        else:
            is_right = _fits(shape, cells)
        if not is_right:
            yield f"expected gives {name!r} a {field} of shape {shape}, but counts of {cells}."


def _errors(problem: Problem, p: Arrays, data: Arrays) -> Iterator[str]:
    equations = unwrapped(problem.equations)
    blocks = equations.expected(p, data)
    for name, counts in problem.counts.items():
        block = blocks.get(name) if isinstance(blocks, Mapping) else None
        yield from _block_errors(name, block, counts.values.shape)
    values = problem.equations.derived(p, data)
    for derived in (own for own in problem.derived if not own.mean_of):
        if derived.name not in values:
            yield f"derived returns no {derived.name!r}, which the problem lists."
        elif not _fits(shape := np.shape(values[derived.name]), derived.shape or (1,)):
            yield (
                f"derived gives {derived.name!r} the shape {shape}. Give its jt.Derived `keys` "
                "with a label for each element."
            )


def check_equations(problem: Problem) -> None:
    """Raises InputError unless the equations fit the problem. Ours are left to our tests."""
    own = unwrapped(problem.equations)
    if is_ours(own) and own is problem.equations:
        return
    equations = type(own)
    errors: list[str] = []

    def trace(levels: Arrays, data: Arrays) -> None:
        p = {
            q.name: levels[q.name][(slice(None) if q.keys else 0) if q.index is None else q.index]
            for q in problem.parameters
        }
        errors.extend(() if is_ours(own) else _errors(problem, p, data | {"levels": levels}))
        if not errors and own is not problem.equations:
            # A family that does not suit the counts says so.
            problem.equations.expected(p, data)

    data = {name: np.asarray(value) for name, value in problem.data.items()}
    data |= {name: block.values for name, block in problem.counts.items()}
    try:
        with precise():
            jax.eval_shape(trace, {q.name: np.ones(q.shape) for q in problem.parameters}, data)
    except jax.errors.JAXTypeError as error:
        raise InputError(
            f"{equations.__name__} cannot be differentiated. Use jax.numpy in place of numpy and "
            "math, and jax.numpy.where in place of `if`."
        ) from error
    if errors:
        raise InputError(f"{equations.__name__}.{error}" for error in errors)
