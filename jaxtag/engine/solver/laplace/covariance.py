"""The random effects' covariance K, block by block, and its derivatives in the solver's vector.

K is a sum of components times fixed patterns: a variance for each term, and a covariance for each
pair of correlated terms. Each component is a product of entries of the vector.
"""

from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from itertools import permutations

import numpy as np

from jaxtag.engine.effects import Effects
from jaxtag.engine.layout import Layout
from jaxtag.engine.problem import Floats, Ints
from jaxtag.engine.solver.laplace.kernels import by_block


@dataclass(frozen=True)
class Paired:
    """Matrices in which each effect meets only itself, and the one that it is correlated with.

    They multiply arrays by data set, block, place and column. Their entries are such columns.
    """

    diagonal: Floats
    off_diagonal: Floats
    partner: Ints | None  # the place of each one's partner, or its own. None without any pair.

    def _of_partner(self, columns: Floats) -> Floats:
        assert self.partner is not None
        return np.take_along_axis(columns, self.partner, axis=2)

    def __matmul__(self, columns: Floats) -> Floats:
        product = self.diagonal * columns
        if self.partner is not None:
            product += self.off_diagonal * self._of_partner(columns)
        return product

    def solve(self, columns: Floats) -> Floats:
        """For a triangular matrix. A place with 0 on the diagonal gets 0."""
        inverse = np.divide(1, self.diagonal, out=0 * self.diagonal, where=self.diagonal != 0)
        if self.partner is not None:
            columns = columns - self.off_diagonal * self._of_partner(inverse * columns)
        return np.asarray(inverse * columns)

    def on_both_sides(self, W: Floats) -> Floats:
        """L'WL for a symmetric W, where L is this matrix."""
        if self.partner is not None:
            return self.mT @ (self.mT @ W).mT
        product = W * self.diagonal
        product *= self.diagonal.mT
        return product

    def trace_with(self, R: Floats) -> Floats:
        """That of this matrix times R, by data set."""
        terms = self.diagonal[..., 0] * np.diagonal(R, axis1=2, axis2=3)
        if self.partner is not None:
            terms += (self.off_diagonal * np.take_along_axis(R, self.partner, axis=3))[..., 0]
        return np.asarray(np.ascontiguousarray(terms).reshape(len(R), -1).sum(axis=1))

    @property
    def mT(self) -> "Paired":
        if self.partner is None:
            return self
        return replace(self, off_diagonal=self._of_partner(self.off_diagonal))

    def take(self, rows: Ints) -> "Paired":
        return Paired(self.diagonal[rows], self.off_diagonal[rows], self.partner)


def _paired(effects: Effects, diagonal: Floats, off_diagonal: Floats) -> Paired:
    """From rows of effects."""
    partner = effects.partner.copy()
    for pair in effects.pairs:
        partner[list(pair.first)] = pair.second
    places = by_block((partner // effects.blocks)[None], effects) if effects.pairs else None
    own, other = (by_block(np.atleast_2d(rows), effects) for rows in (diagonal, off_diagonal))
    return Paired(own, other, places)


@lru_cache(maxsize=64)
def _patterns(effects: Effects) -> list[Paired]:
    none = effects.marks(())
    own = [_paired(effects, effects.marks(term.places), none) for term in effects.terms]
    return own + [_paired(effects, none, effects.marks(p.first + p.second)) for p in effects.pairs]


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

    def root(self) -> Paired:
        """L, with K = LL'."""
        return _paired(self.effects, *self.effects.root(self.layout.deviations(self.x)))

    def double_traces(self, R: Floats) -> Floats:
        """tr(P R Q R) for a symmetric R, by data set and by each two patterns P and Q."""
        if self.effects.pairs:
            products = [R @ (pattern @ R) for pattern in self.patterns]
            traces = [[own.trace_with(other) for own in self.patterns] for other in products]
            return np.array(traces).T.copy()
        marks = np.concatenate([pattern.diagonal for pattern in self.patterns], axis=3)
        return np.asarray((marks.mT @ (R**2 @ marks)).sum(axis=1))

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
