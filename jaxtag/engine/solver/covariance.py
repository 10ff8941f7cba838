"""The random effects' covariance K, block by block, and its derivatives in the solver's vector.

K is a sum of components times fixed patterns: a variance for each term, and a covariance for each
pair of correlated terms. Each component is a product of entries of the vector.
"""

from collections.abc import Sequence
from functools import cached_property, lru_cache
from itertools import permutations

import numpy as np

from jaxtag.engine.effects import Effects
from jaxtag.engine.layout import Layout
from jaxtag.engine.problem import Floats


@lru_cache(maxsize=64)
def _patterns(effects: Effects) -> list[Floats]:
    def pattern(rows: Sequence[int], columns: Sequence[int]) -> Floats:
        marks = np.zeros((effects.blocks, effects.width, effects.width))
        (row, block), column = np.divmod(rows, effects.blocks), np.array(columns) // effects.blocks
        marks[block, row, column] = marks[block, column, row] = 1.0
        return marks

    own = [pattern(term.places, term.places) for term in effects.terms]
    return own + [pattern(pair.first, pair.second) for pair in effects.pairs]


class Covariance:
    """K at the rows of `x`."""

    def __init__(self, layout: Layout, x: Floats) -> None:
        assert layout.effects is not None
        self.layout, self.effects, self.x = layout, layout.effects, x
        self.patterns = _patterns(self.effects)

    @cached_property
    def _factors(self) -> list[list[int]]:
        """For each component, the entries whose product it is."""
        maps, terms = {entry.name: entry for entry in self.layout.maps}, self.effects.terms
        slots = [maps[term.sd].offset + term.level for term in terms]
        own = [[at] * (1 if maps[t.sd].squared else 2) for at, t in zip(slots, terms, strict=True)]
        pairs = self.effects.pairs
        return own + [[maps[pair.name].offset, *(slots[t] for t in pair.terms)] for pair in pairs]

    def root(self) -> Floats:
        """L, with K = LL', as data set by block by place by place."""
        effects = self.effects
        own, off_diagonal = effects.root(self.layout.deviations(self.x))
        place, block = np.divmod(np.arange(effects.size), effects.blocks)
        L = np.zeros((len(self.x), effects.blocks, effects.width, effects.width))
        L[:, block, place, effects.partner // effects.blocks] = off_diagonal
        L[:, block, place, place] = own
        return L

    def _without(self, factors: list[int], *omitted: int) -> Floats:
        others = [slot for at, slot in enumerate(factors) if at not in omitted]
        return np.asarray(self.x[:, others].prod(axis=1))

    @cached_property
    def slopes(self) -> Floats:
        """By data set, component and entry of the vector."""
        slopes = np.zeros((len(self.x), len(self._factors), self.x.shape[1]))
        for component, factors in enumerate(self._factors):
            for at, slot in enumerate(factors):
                slopes[:, component, slot] += self._without(factors, at)
        return slopes

    def weighted_hessian(self, weights: Floats) -> Floats:
        """The Hessian of the components' sum, with these weights."""
        hessian = np.zeros((*self.x.shape, self.x.shape[1]))
        for weight, factors in zip(weights.T, self._factors, strict=True):
            for one, other in permutations(range(len(factors)), 2):
                hessian[:, factors[one], factors[other]] += weight * self._without(
                    factors, one, other
                )
        return hessian
