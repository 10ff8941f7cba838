"""The effects that a formula's random term makes of a parameter's levels."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxtag.engine.problem import Floats, Ints, RandomTerm
from jaxtag.errors import InputError
from jaxtag.models.formulas import Random
from jaxtag.tables.table import combine


def _steps(times: Floats, walks: Ints) -> Floats:
    """Level by step. Each walk starts at 0, and a step's variance grows with the time it spans."""
    columns = []
    for walk in np.unique(walks):
        own = np.unique(times[walks == walk])
        columns.append(
            ((times[:, None] >= own[1:]) & (walks == walk)[:, None]) * np.diff(own) ** 0.5
        )
    return np.concatenate(columns, axis=1)


def _is_spanned(index: Ints, basis: Floats) -> bool:
    """Whether fixed terms already give each group of levels a value of its own."""
    if index.max() >= basis.shape[1]:
        return False
    marks = np.eye(index.max() + 1)[index]
    return bool(np.allclose(basis @ np.linalg.lstsq(basis, marks)[0], marks))


def random_term(source: str, term: Random, values: Mapping[str, Any], basis: Floats) -> RandomTerm:
    """`values` has each variable by level, `basis` the fixed terms, and `source` the formula."""
    own = [values[name] for name in term.variables]
    firsts, index = combine(own, len(basis))
    if len(firsts) < 2:
        raise InputError(
            f"{source}: {':'.join(term.variables)} has only one level here, and {term.text()} "
            "needs several to estimate their spread."
        )
    if _is_spanned(index, basis):
        raise InputError(
            f"{source}: the fixed terms already give each level of {term.text()} its own value, "
            "which leaves nothing for the random effects. Remove one or the other."
        )
    if not term.time:
        labels = tuple(zip(*(column[firsts].tolist() for column in own), strict=True))
        return RandomTerm(":".join(term.factors), labels, index, pair=term.pair)
    if own[-1].dtype.kind not in "iuf":
        raise InputError(f"{source}: {term.text()} needs numbers, which put its steps in order.")
    loadings = _steps(own[-1] * 1.0, combine(own[:-1], len(basis))[1])
    if not loadings.size:
        raise InputError(f"{source}: {term.text()} has only one {term.time} in each walk.")
    return RandomTerm(term.text(), tuple(range(loadings.shape[1])), loadings=loadings)
