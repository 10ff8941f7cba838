"""Normal random effects on parameters' link scales, and where they stand among the unknowns.

A parameter with random terms has the levels

    link(level) = X beta + sum over terms of Z u,    u ~ N(0, K).

K is diagonal, with each term's variance, but for the covariances of two correlated terms. The
standard deviations `sd_P` and the correlations `cor_P_Q` are ordinary parameters, and `mean_P` is
the level at u = 0. The solver's vector x holds the ordinary parameters alone. A *point* is x
followed by u, and a layout takes either: without u, the effects are 0.

The solver estimates a variance in place of its standard deviation, since the likelihood has a slope
in it at 0, and so an estimate lands firmly on that bound. Correlated terms keep their standard
deviations, because their covariance has no derivative in a variance at 0.

Effects that share no count or covariance form separate blocks. They are laid out as place within
the block by block, so that one derivative serves the same place of every block.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from jaxtag.engine.problem import Arrays, Derived, Floats, Ints, Parameter, Problem, RandomTerm
from jaxtag.errors import InputError

MAX_EFFECTS = 20_000
# A block's Hessian is dense, and takes a pass over the counts for each of its effects.
MAX_IN_BLOCK = 300
# On the log or logit scale, a standard deviation of this much is typical.
TYPICAL_SD = 0.2
# At this much, a share is all or nothing. Few levels often set no other limit.
MAX_SD = 5.0


class PlacedTerm(NamedTuple):
    parameter: str
    level: int  # of its standard deviation, in `sd_<parameter>`
    places: tuple[int, ...]  # of each effect, in u
    index: tuple[int, ...] | None  # type: ignore[assignment]
    loadings: tuple[tuple[float, ...], ...] | None

    @property
    def sd(self) -> str:
        return f"sd_{self.parameter}"


class Pair(NamedTuple):
    """Two correlated terms, and the places of their effects that have the same label."""

    name: str
    terms: tuple[int, int]
    first: tuple[int, ...]
    second: tuple[int, ...]


@dataclass(frozen=True)
class Effects:
    terms: tuple[PlacedTerm, ...]
    pairs: tuple[Pair, ...]
    means: tuple[tuple[str, tuple[int, ...]], ...]  # a parameter, and a level for each of its means
    blocks: int
    width: int  # of the largest block. Smaller ones are filled out with effects of variance 0.

    @property
    def size(self) -> int:
        return self.blocks * self.width

    @property
    def names(self) -> list[str]:
        """The parameters of K."""
        return [*dict.fromkeys(term.sd for term in self.terms), *(p.name for p in self.pairs)]

    @cached_property
    def partner(self) -> Ints:
        """For the second effect of a pair the first one's place, and for the others their own."""
        partner = np.arange(self.size)
        for pair in self.pairs:
            partner[list(pair.second)] = pair.first
        return partner

    def marks(self, places: Sequence[int]) -> Floats:
        return np.isin(np.arange(self.size), places).astype(float)

    def root(self, levels: Arrays, xp: Any = np) -> tuple[Any, Any]:
        """K's Cholesky factor, as the weights of each effect's own and its partner's deviate."""
        own = sum(levels[t.sd][..., t.level, None] * self.marks(t.places) for t in self.terms)
        off_diagonal = 0 * own
        for pair in self.pairs:
            correlation = levels[pair.name] * self.marks(pair.second)
            off_diagonal = off_diagonal + own * correlation
            own = own * xp.sqrt(1 - correlation**2)
        return own, off_diagonal

    def scaled(self, z: Any, levels: Arrays, xp: Any = np) -> Any:
        """The effects u of standard normal deviates z, on the last axis."""
        own, off_diagonal = self.root(levels, xp)
        return own * z + off_diagonal * z[..., self.partner] if self.pairs else own * z


def _terms(problem: Problem) -> Iterator[tuple[Parameter, int, RandomTerm]]:
    for parameter in problem.parameters:
        for level, term in enumerate(parameter.random.terms if parameter.random else ()):
            yield parameter, level, term


def _pairs(problem: Problem) -> Iterator[tuple[str, int, int]]:
    """Each correlation's name, and the numbers of its two terms."""
    terms = list(_terms(problem))
    for pair in dict.fromkeys(term.pair for _, _, term in terms if term.pair):
        own = [number for number, (_, _, term) in enumerate(terms) if term.pair == pair]
        names = [terms[number][0].name for number in own]
        if len(own) != 2 or names[0] == names[1]:
            raise InputError(
                f"(1 | {pair} | ...) stands in the formula of {' and '.join(names)}. It correlates "
                "the effects of two parameters: write it once in each of two formulas."
            )
        if len(factors := {terms[number][2].name for number in own}) > 1:
            raise InputError(
                f"(1 | {pair} | ...) must name the same factor for {' and '.join(names)}, and has "
                f"{' and '.join(sorted(factors))}."
            )
        yield f"cor_{'_'.join(names)}", own[0], own[1]


def with_effects(problem: Problem) -> Problem:
    """The problem with the standard deviations, correlations and means of its random terms."""
    parameters, means = [], []
    for own in problem.parameters:
        if own.random is None:
            continue
        terms = own.random.terms
        size = np.abs(own.start).mean() or 1.0 if own.scale == "plain" else 1.0  # type: ignore[arg-type]
        parameters.append(
            Parameter(
                f"sd_{own.name}",
                start=TYPICAL_SD * size,
                bounds=None if own.scale == "plain" else (0.0, MAX_SD),
                keys={"effect": np.array([t.name for t in terms], object)} if terms[1:] else {},
                squared=not any(term.pair for term in terms),
            )
        )
        means.append(
            Derived(
                f"mean_{own.name}", scale=own.scale, keys=own.random.mean_keys, mean_of=own.name
            )
        )
    for name, *_ in _pairs(problem):
        if any(name == own.name for own in parameters):
            raise InputError(f"Only one pair of terms may give {name}: leave the others apart.")
        parameters.append(Parameter(name, scale="plain", start=0.0, bounds=(-1.0, 1.0)))
    whole = replace(
        problem, parameters=[*problem.parameters, *parameters], derived=[*means, *problem.derived]
    )
    effects_of(whole)
    return whole


def _blocks(problem: Problem, starts: Ints, pairs: Sequence[tuple[Ints, Ints]]) -> Ints:
    """Each effect's block: those that meet in a unit or in a correlation are in the same one."""
    terms = list(_terms(problem))
    if not problem.equations.separable or any(term.index is None for _, _, term in terms):
        return np.zeros(starts[-1], dtype=np.int64)
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import connected_components

    links = list(pairs)
    for start, (parameter, _, term) in zip(starts, terms, strict=False):
        levels = np.arange(parameter.shape[0]) if parameter.index is None else parameter.index
        units = np.indices(levels.shape)[0].ravel()
        links.append((start + np.asarray(term.index)[levels.ravel()], starts[-1] + units))
    ends = np.concatenate(links, axis=1)
    graph = coo_array((np.ones(ends.shape[1]), ends), shape=(ends.max() + 1,) * 2)
    components = connected_components(graph, directed=False)[1][: starts[-1]]
    return np.unique(components, return_inverse=True)[1]


def effects_of(problem: Problem) -> Effects | None:
    if not problem.has_effects:
        return None
    terms = list(_terms(problem))
    starts = np.cumsum([0, *(len(term.labels) for _, _, term in terms)])
    named, matched = list(_pairs(problem)), []
    for name, *both in named:
        first, second = (
            {label: starts[own] + at for at, label in enumerate(terms[own][2].labels)}
            for own in both
        )
        if len(common := [label for label in first if label in second]) < 3:
            raise InputError(f"{name} needs at least 3 levels that both of its terms have.")
        matched.append(
            (np.array([first[c] for c in common]), np.array([second[c] for c in common]))
        )
    block = _blocks(problem, starts, matched)
    sizes = np.bincount(block)
    if starts[-1] > MAX_EFFECTS or sizes.max() > MAX_IN_BLOCK:
        raise InputError(
            f"One fit would have {starts[-1]:,} random effects, of which {sizes.max():,} act on "
            f"the same counts. The limits are {MAX_EFFECTS:,} and {MAX_IN_BLOCK}. Use coarser "
            "factors, or split the table with `by`."
        )
    within, order = np.empty_like(block), np.argsort(block, kind="stable")
    within[order] = np.arange(len(block)) - (np.cumsum(sizes) - sizes)[block[order]]
    places = within * len(sizes) + block
    placed = tuple(
        PlacedTerm(
            parameter.name,
            level,
            tuple(places[start : start + len(term.labels)].tolist()),
            None if term.index is None else tuple(term.index.tolist()),
            None if term.loadings is None else tuple(map(tuple, term.loadings.tolist())),
        )
        for start, (parameter, level, term) in zip(starts, terms, strict=False)
    )
    pairs = tuple(
        Pair(name, (one, other), *(tuple(places[own].tolist()) for own in both))
        for (name, one, other), both in zip(named, matched, strict=True)
    )
    means = tuple(
        (own.name, tuple(np.unique(own.random.mean_of, return_index=True)[1].tolist()))
        for own in problem.parameters
        if own.random
    )
    return Effects(placed, pairs, means, len(sizes), int(sizes.max()))
